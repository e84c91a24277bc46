"""The numbers in a table's columns, and the decimal mark that they use."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ldsq.arrays import FloatArray
from ldsq.data.cells import Notation, is_number, number
from ldsq.data.options import Reading
from ldsq.data.tables.stamps import is_stamp
from ldsq.data.tables.table import Column, Table
from ldsq.data.wording import quoted
from ldsq.errors import DataError

_ENOUGH_VOTES = 200
_STARTS_AS_NUMBER = re.compile(r"[-+−(<>~'$€£¥\s]*[.,]?\d|[-+]?inf(inity)?$", re.IGNORECASE)


def holds_numbers(column: Column, notation: Notation) -> bool:
    """Whether a column is meant to hold numbers, even if some cells are mistyped."""
    if column.starts_plain:
        return True
    cells = [cell for cell in set(column.sample) if cell.lower() not in notation.gaps]
    numeric = sum(
        is_number(c) or (bool(_STARTS_AS_NUMBER.match(c)) and not is_stamp(c)) for c in cells
    )
    return 3 * numeric >= len(cells)


def holds_stamps(column: Column) -> bool:
    if column.starts_plain:
        return False
    cells = column.sample[:20]
    return 2 * sum(map(is_stamp, cells)) > len(cells)


def rough_numbers(column: Column) -> FloatArray:
    """The values under either decimal mark, NaN for all else: enough to tell a column's role."""
    if (quick := column.comma_floats() if column.floats is None else column.floats) is not None:
        return quick
    values = [number(text, "," if "," in text else ".") for text in column.coded.texts]
    return np.array(values, dtype=np.float64)[column.coded.codes]


def numbers(
    table: Table, column: Column, notation: Notation, option: str | None = None
) -> FloatArray:
    if not notation.has_numeric_gaps:
        quick = column.floats if notation.decimal == "." else column.comma_floats()
        if quick is not None:
            return quick
    coded = column.coded

    def locate(code: int, problem: str, hint: str | None) -> DataError:
        text = coded.texts[code]
        message = f"{quoted(text)} in column {column} {problem}"
        blamed = "decimal" if is_number(text) and number(text, notation.decimal) is None else option
        return table.fault(message, hint, row=coded.first_row(code), column=column, option=blamed)

    return notation.read(coded.texts, locate)[coded.codes]


def find_notation(table: Table, columns: Sequence[Column], options: Reading) -> Notation:
    decimal = table.decimal or options.decimal or _find_decimal(table, columns)
    if decimal == ",":
        table.notes.append("Numbers have a decimal comma.")
    return Notation.of(options, decimal)


def _find_decimal(table: Table, columns: Sequence[Column]) -> str:
    if decimal := decimal_by_vote(cell for column in columns for cell in column.sample):
        return decimal
    # 1.234 may be a whole number where semicolons part the cells, or if 987 stands above it.
    point_is_usual = table.delimiter != ";" and not any(map(_crosses_a_thousand, columns))
    if point_is_usual and all(column.floats is not None for column in columns):
        return "."
    decimal = decimal_by_vote(text for column in columns for text in column.coded.texts)
    if decimal:
        return decimal
    for column in columns:
        for code, text in enumerate(column.coded.texts):
            if is_ambiguous(text) and ("," in text or not point_is_usual):
                raise table.fault(
                    *ambiguity(text),
                    row=column.coded.first_row(code),
                    column=column,
                    option="decimal",
                )
    return "."


def _crosses_a_thousand(column: Column) -> bool:
    cells = [cell.lstrip("-") for cell in column.sample]
    return any("." in cell for cell in cells) and any(len(c) == 3 and c.isdigit() for c in cells)


def decimal_by_vote(cells: Iterable[str]) -> str | None:
    """The mark that most cells need in order to be numbers at all."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if number(cell, mark) is not None]
            votes.update(marks if len(marks) == 1 else ())
            if votes.total() >= _ENOUGH_VOTES:
                break
    return votes.most_common(1)[0][0] if votes else None


def is_ambiguous(cell: str) -> bool:
    point, comma = number(cell), number(cell, ",")
    return point is not None and comma is not None and point != comma


def ambiguity(cell: str) -> tuple[str, str]:
    """The message and hint for a number that no other cell explains."""
    return (
        f"{quoted(cell)} can be {number(cell):g} or {number(cell, ','):g}",
        'state the decimal mark with `decimal = "."` or `decimal = ","`',
    )
