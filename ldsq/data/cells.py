"""Numbers and gaps as people write them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ldsq.arrays import FloatArray
from ldsq.data.assembly import MAX_MAGNITUDE
from ldsq.data.options import Reading
from ldsq.data.wording import quoted
from ldsq.errors import DataError

GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "null", "none", "nil", "missing", "?", "."}
    | {"-", "--", "–", "—", "#n/a", "#na", "<na>", "nat", "\\n", "(null)", "#nv"}
)

_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "－": "-", "．": ".", "٫": "."})
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}([{other}'’\s])\d{{3}}(?:\1\d{{3}})*|\d+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eEdD][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

Locate = Callable[[int, str, str | None], DataError]
"""Makes the error for the cell at an index, from what is wrong with it and a hint."""


def trimmed(cell: str) -> str:
    return cell.strip().strip(_INVISIBLE).strip()


def number(cell: str, decimal: str = ".") -> float | None:
    """The value of a trimmed cell, whose digits may be grouped in threes, or None."""
    cell = cell if cell.isascii() else cell.translate(_SIGNS)
    match = _NUMBER[decimal].fullmatch(cell)
    if not match:
        return None
    if match[1]:
        cell = cell.replace(match[1], "")
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    return number(cell) is not None or number(cell, ",") is not None


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def plain_floats(cells: Sequence[str]) -> FloatArray | None:
    """The quick way for clean cells: their values, or None if any needs a closer look."""
    if "_" in "".join(cells):  # `float` reads 1_2 as 12.
        return None
    with suppress(ValueError):
        return within_limit(np.fromiter(map(float, cells), np.float64, len(cells)))
    with suppress(ValueError):
        return within_limit(np.array([math.nan if is_gap(c.strip()) else float(c) for c in cells]))
    return None


def within_limit(values: FloatArray) -> FloatArray | None:
    low, high = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
    return values if max(-low, high) <= MAX_MAGNITUDE else None


@dataclass(frozen=True)
class Notation:
    """How one file writes its numbers."""

    decimal: str = "."
    gaps: frozenset[str] = GAPS

    @classmethod
    def of(cls, options: Reading, decimal: str = ".") -> Notation:
        more = {word.strip().lower() for word in options.missing or () if isinstance(word, str)}
        return cls(decimal, GAPS | more)

    @property
    def has_numeric_gaps(self) -> bool:
        return self.gaps != GAPS and any(map(is_number, self.gaps))

    def read(self, cells: Sequence[str], locate: Locate) -> FloatArray:
        """The cells as numbers, with NaN for a gap."""
        values = None if self.has_numeric_gaps or self.decimal != "." else plain_floats(cells)
        if values is not None:
            return values
        known: dict[str, float] = {}
        for index, cell in enumerate(cells):
            if cell not in known:
                known[cell] = self._read_one(trimmed(cell), index, locate)
        return np.array([known[cell] for cell in cells], dtype=np.float64)

    def _read_one(self, cell: str, index: int, locate: Locate) -> float:
        if cell.lower() in self.gaps:
            return math.nan
        value = number(cell, self.decimal)
        if value is not None and abs(value) <= MAX_MAGNITUDE:
            return value
        as_gap = f"correct it, or read it as a gap with `missing = [{quoted(cell)}]`"
        if value is not None:
            raise locate(index, f"is larger than the limit of {MAX_MAGNITUDE:g}", as_gap)
        if cell.lower().lstrip("+-−") in ("inf", "infinity", "∞"):
            raise locate(index, "is infinite", as_gap)
        if is_number(cell):
            hint = f'the decimal mark here is "{self.decimal}"; write all numbers in one way'
            raise locate(index, "is not a number", hint)
        raise locate(index, "is not a number", as_gap)
