"""pyarrow's quick conversions of a column of text, gathered block by block."""

from __future__ import annotations

from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldsq.arrays import BoolArray, IntArray
from ldsq.data.cells import GAPS
from ldsq.data.tables.table import Coded

_SWAP_MARKS = bytes.maketrans(b",.", b".,")


class View(Enum):
    FLOATS = auto()
    COMMA_FLOATS = auto()
    DATES = auto()
    ZONED_DATES = auto()
    CODES = auto()


_TYPES = {View.DATES: "datetime64[us]", View.ZONED_DATES: "datetime64[us]", View.CODES: "int64"}


class Gatherer:
    """One view of one column, with an entry for each line. Blocks may come in any order."""

    def __init__(self, view: View, lines: int) -> None:
        self._view = view
        self._values = np.empty(lines, _TYPES.get(view, "float64"))
        self._encoded: dict[int, tuple[slice | IntArray, Any, Any]] = {}
        self._failed = False

    def add(self, block: int, lines: slice | IntArray, cells: Any) -> None:
        if self._view is View.CODES:
            self._encoded[block] = lines, *_encoded_runs(cells)
        elif not self._failed and (values := converted(cells, self._view)) is not None:
            self._values[lines] = values
        else:
            self._failed = True

    def result(self, kept: slice | BoolArray) -> Any:
        if self._view is not View.CODES:
            return None if self._failed else self._values[kept]
        blocks = [self._encoded[block] for block in sorted(self._encoded)]
        merged = pc.dictionary_encode(pa.concat_arrays([runs.dictionary for _, runs, _ in blocks]))
        codes, start = merged.indices.to_numpy(), 0
        for lines, runs, sizes in blocks:
            self._values[lines] = np.repeat(codes[start:][runs.indices.to_numpy()], sizes)
            start += len(runs.dictionary)
        return Coded(self._values[kept], merged.dictionary.to_pylist())


def _encoded_runs(cells: Any) -> tuple[Any, Any]:
    """Runs of equal cells, dictionary-encoded, and their sizes. Comparing beats hashing."""
    if len(cells) < 2 or cells[0] != cells[1]:
        return pc.dictionary_encode(cells), 1
    runs = pc.run_end_encode(cells)
    return pc.dictionary_encode(runs.values), np.diff(runs.run_ends.to_numpy(), prepend=0)


def converted(cells: Any, view: View) -> Any:
    """The cells as NumPy numbers or dates, or None if any is not plainly one."""
    if view in (View.DATES, View.ZONED_DATES):
        kind = pa.timestamp("us", "UTC" if view is View.ZONED_DATES else None)
        with suppress(pa.ArrowInvalid):
            return cells.cast(kind).to_numpy(zero_copy_only=False)
        return None
    gaps = [gap.encode() for gap in GAPS]
    if view is View.COMMA_FLOATS:
        cells = _with_marks_swapped(cells)
        gaps = [gap.translate(_SWAP_MARKS) for gap in gaps]
    for tidied in (_empty_as_null, partial(_gaps_as_null, gaps)):
        with suppress(pa.ArrowInvalid):
            return tidied(cells).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return None


def _with_marks_swapped(cells: Any) -> Any:
    """Commas become points, and points become commas so that their cells do not pass as plain."""
    nulls, offsets, characters = cells.buffers()
    swapped = pa.py_buffer(bytes(characters or b"").translate(_SWAP_MARKS))
    return pa.StringArray.from_buffers(len(cells), offsets, swapped, nulls, offset=cells.offset)


def _empty_as_null(cells: Any) -> Any:
    sizes = pc.binary_length(cells)
    return cells if pc.min(sizes).as_py() else pc.if_else(pc.equal(sizes, 0), None, cells)


def _gaps_as_null(gaps: list[bytes], cells: Any) -> Any:
    cells = pc.ascii_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(gaps, pa.string())), None, cells)
