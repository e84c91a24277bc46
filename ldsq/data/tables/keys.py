"""Ids and labels from the columns that hold them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ldsq.arrays import IntArray
from ldsq.data.assembly import label_text
from ldsq.data.tables.roles import Roles
from ldsq.data.tables.table import Coded, Column, Table
from ldsq.data.wording import quoted

# "none" and "-" are gaps among numbers, but fair names for a class.
_NO_LABEL = ("", "?", "na", "n/a", "nan", "null", "#n/a", "<na>")


def read_key(table: Table, columns: Sequence[Column], what: str) -> Coded:
    """The text of `columns`, joined. No row may lack it."""
    parts = [_filled(table, column, what) for column in columns]
    for part in parts[1:]:
        parts[0] = parts[0].joined(part, "/")
    return parts[0]


def _filled(table: Table, column: Column, what: str) -> Coded:
    coded = column.coded
    if "" not in coded.texts:
        return coded
    blank = coded.texts.index("")
    stated = coded.codes != blank
    # Merged cells and pivot tables state each id once, above a run of empty cells.
    if stated[0] and 2 * stated.sum() <= len(stated) and stated.sum() == len(coded.texts) - 1:
        table.notes.append(f"An empty cell in column {column} continues the one above.")
        return Coded(np.cumsum(stated) - 1, [text for text in coded.texts if text])
    message = f"the row has no {what} in column {column}"
    hint = "give one, or remove the row"
    raise table.fault(message, hint, row=coded.first_row(blank), column=column)


def read_labels(roles: Roles, owners: IntArray, ids: Sequence[str]) -> list[str | None] | None:
    """A label for each trajectory. A guessed column that varies within one loses its role."""
    if not roles["label"]:
        return None
    column, table = roles["label"][0], roles.table
    coded = column.coded.mapped(lambda text: "" if text.lower() in _NO_LABEL else label_text(text))
    stated = np.array([bool(text) for text in coded.texts])[coded.codes]
    codes = np.full(len(ids), -1)
    codes[owners[stated][::-1]] = coded.codes[stated][::-1]
    differs = stated & (coded.codes != codes[owners])
    if not differs.any():
        return [None if code < 0 else coded.texts[code] for code in codes]
    if roles.options.label is None:
        roles.taken["label"] = []
        table.notes.append(f"Column {column} changes within a trajectory, so it is not the label.")
        return None
    row = int(differs.argmax())
    first = int((stated & (owners == owners[row])).argmax())
    raise table.fault(
        f"trajectory {quoted(ids[owners[row]])} has the label {quoted(coded.at(row))} here, "
        f"but {quoted(coded.at(first))} on {table.where(first)}",
        row=row,
        column=column,
        option="label",
    )


def first_repeat(keys: IntArray, size: int) -> tuple[int, int] | None:
    """The first row whose key, below `size`, an earlier row has; and that earlier row."""
    seen = np.zeros(size, dtype=bool)
    seen[keys] = True
    if np.count_nonzero(seen) == len(keys):
        return None
    later = np.ones(len(keys), dtype=bool)
    later[np.unique(keys, return_index=True)[1]] = False
    row = int(later.argmax())
    return row, int((keys == keys[row]).argmax())
