"""Finding the ids and labels of a wide table that no name or option gives away."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from ldsq.data.tables import names
from ldsq.data.tables.evidence import (
    has_fractions,
    is_even,
    is_index,
    is_whole,
    looks_like_classes,
    mostly_repeats,
    repeats,
    stands_out,
)
from ldsq.data.tables.roles import Roles
from ldsq.data.tables.step_columns import named_steps
from ldsq.data.tables.table import Column, Table
from ldsq.data.tables.values import rough_numbers
from ldsq.data.wording import listed
from ldsq.errors import DataError

_ARCHIVE_NAME = re.compile(r"_(TRAIN|TEST)\b", re.IGNORECASE)


def complete_wide(roles: Roles) -> None:
    table = roles.table
    if roles["id"] and repeats(roles["id"]):
        roles.offer("variable", roles.named("variable"))
    texts = [column for column in roles.free() if not roles.is_numeric(column)]
    roles.offer("id", [column for column in texts if not mostly_repeats(column)][:1])
    roles.offer("id", [c for c in roles.free()[:1] if is_index(c, table)])
    first = roles.free()[:1]
    if not table.has_names:
        _offer_headerless_label(roles)
    elif steps := named_steps(roles.free()):
        if first[0] not in steps.columns and roles.can_be_key(first[0]) and not repeats(first):
            roles.offer("id", first)
        # R and pandas number all the columns of a headerless file, that of the labels too.
        if steps.times[0] in ("0", "1") and all(map(names.is_automatic_prefix, steps.channels)):
            _check_ends(roles, steps.columns)
    else:
        numeric = [column for column in roles.free() if roles.is_numeric(column)]
        _check_ends(roles, [column for column in numeric if not names.role_of(column.name)])


def _check_ends(roles: Roles, columns: Sequence[Column]) -> None:
    """Refuse to take a first or last column that looks like labels as a step."""
    if "label" in roles.taken or not columns:
        return
    middle = columns[len(columns) // 2]
    for column in (columns[0], columns[-1]):
        if looks_like_classes(column) and has_fractions(middle) and stands_out(column, middle):
            raise _label_or_value(roles.table, column)


def _offer_headerless_label(roles: Roles) -> None:
    table, free = roles.table, roles.free()
    roles.offer("label", [c for c in free[:1] + free[-1:] if not roles.is_numeric(c)])
    if "label" in roles.taken or len(free) < 2:
        return
    first, last = free[0], free[-1]
    archive_format = Path(table.path or "").suffix.lower() in (".tsv", ".txt")
    if not roles["id"] and (
        has_archive_name(table) or (archive_format and looks_like_classes(first))
    ):
        roles.offer("label", [first])
        return
    for column in (first, last):
        if stands_out(column, free[len(free) // 2]) and not (roles["id"] and not repeats([column])):
            raise _label_or_value(table, column)


def _label_or_value(table: Table, column: Column) -> DataError:
    silent = "its name does not say" if column.name else "no header says"
    time = f" `time = {column}`," if is_even(rough_numbers(column)) else ""
    return table.fault(
        f"column {column} holds whole numbers ({listed(column.coded.texts, 4)}), and {silent} "
        "whether they are labels, ids or values",
        f"set `label = {column}`, `id = {column}`,{time} or `label = false` for values",
        row=0,
        column=column,
        option="label",
    )


def has_archive_name(table: Table) -> bool:
    named = _ARCHIVE_NAME.search(Path(table.path or "").name)
    return bool(named) and is_whole(rough_numbers(table.columns[0]))
