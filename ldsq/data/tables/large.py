"""Splitting large delimited text with pyarrow.

Only the splitting differs from that of small files. Where pyarrow might split in another way
than the csv module, `read_large` gives up and leaves the file to that.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ldsq.arrays import FloatArray, IntArray
from ldsq.data.cells import GAPS, within_limit
from ldsq.data.tables.delimited import lines_of, split_rows
from ldsq.data.tables.framing import (
    HEAD_ROWS,
    Heading,
    Row,
    find_heading,
    footer_size,
    heading_notes,
    is_blank,
    without_margins,
)
from ldsq.data.tables.table import Coded, Column, Instants, Table
from ldsq.errors import DataError

_TAIL_LINES = 40
_MOST_ODD_ROWS = 100_000


class ArrowColumn(Column):
    def __init__(self, name: str, number: int, cells: Any) -> None:
        super().__init__(name, number)
        self._cells = cells

    def _encode(self) -> Coded:
        chunks = pc.dictionary_encode(self._cells).chunks
        codes = np.concatenate([chunk.indices.to_numpy() for chunk in chunks], dtype=np.int64)
        return Coded(codes, chunks[-1].dictionary.to_pylist())

    def _head(self, count: int) -> Sequence[str]:
        return list(self._cells[:count].to_pylist())

    def _floats(self) -> FloatArray | None:
        return _as_floats(self._cells)

    def comma_floats(self) -> FloatArray | None:
        if pc.any(pc.match_substring(self._cells, ".")).as_py():
            return None
        return _as_floats(pc.replace_substring(self._cells, ",", "."))

    def instants(self) -> Instants | None:
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                return np.asarray(_cast(self._cells, pa.timestamp("us", zone)))
        return None


def _cast(cells: Any, kind: Any) -> Any:
    # A failing cast is slow, so it goes chunk by chunk and stops at the first that fails.
    cells[:100].cast(kind)
    return np.concatenate([chunk.cast(kind).to_numpy(False) for chunk in cells.chunks])


def _as_floats(cells: Any) -> FloatArray | None:
    with suppress(pa.ArrowInvalid):
        return within_limit(_cast(cells, pa.float64()))
    with suppress(pa.ArrowInvalid):
        _cast(_gaps_as_nulls(cells[:100]), pa.float64())
        return within_limit(_cast(_gaps_as_nulls(cells), pa.float64()))
    return None


def _gaps_as_nulls(cells: Any) -> Any:
    cells = pc.ascii_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(sorted(GAPS))), None, cells)


def read_large(text: str, path: str, delimiter: str, header: int | None) -> Table | None:
    head = list(islice(split_rows(lines_of(text), delimiter, path), HEAD_ROWS))
    has_quotes = '"' in text
    if (header or 0) > HEAD_ROWS or not delimiter.isascii() or (has_quotes and ' "' in text):
        return None
    heading = find_heading(head, header, path)
    if heading.size >= len(head):
        return None
    first = head[heading.size]
    start = sum(len(line) + 1 for line in islice(lines_of(text), first.line - 1))
    names = heading.names or [""] * len(first.cells)
    try:
        end, footer = _footer(text, start, delimiter, path)
        body = _parse(text, start, end, delimiter, len(names))
    except (pa.ArrowInvalid, DataError):
        return None

    @cache
    def lines() -> IntArray:
        return np.fromiter(_filled_lines(text[start:end], first.line), np.int64)

    odd = _odd_rows(body, heading)
    if odd is None or (has_quotes and _spans_lines(body)):
        return None
    if heading.names and not names[-1] and pc.max(pc.binary_length(body.columns[-1])).as_py():
        return None
    skipped = [int(lines()[row]) for row, cells in odd.items() if not is_blank(cells)]
    dropped = sorted(odd)
    if odd:
        body = body.filter(np.isin(np.arange(body.num_rows), dropped, invert=True))
    if not body.num_rows:
        return None
    columns: list[Column] = [ArrowColumn(name, j + 1, body[j]) for j, name in enumerate(names)]
    return Table(
        without_margins(columns),
        body.num_rows,
        path,
        lambda: np.delete(lines(), dropped),
        heading.line,
        delimiter=delimiter,
        notes=heading_notes(heading, skipped + footer),
    )


def _footer(text: str, start: int, delimiter: str, path: str) -> tuple[int, list[int]]:
    """Where the data ends, and the lines of the footer."""
    offset = len(text)
    for _ in range(_TAIL_LINES):
        offset = max(start - 1, text.rfind("\n", start, max(offset, start)))
    lines = text[offset + 1 :].split("\n")
    rows: list[Row] = list(split_rows(lines, delimiter, path))
    footer = rows[len(rows) - footer_size(rows) :]
    if not footer:
        return len(text), []
    before = text.count("\n", 0, offset + 1)
    end = offset + 1 + sum(len(line) + 1 for line in lines[: footer[0].line - 1])
    return end, [before + row.line for row in footer]


def _parse(text: str, start: int, end: int, delimiter: str, width: int) -> Any:
    content = memoryview(text.encode())
    content = content[len(text[:start].encode()) : len(content) - len(text[end:].encode())]
    names = [str(j) for j in range(width)]
    return pyarrow.csv.read_csv(
        pa.py_buffer(content),
        # Blocks grow with the width, so that each holds many rows.
        pyarrow.csv.ReadOptions(column_names=names, block_size=min(2**28, 2**20 + 2**14 * width)),
        pyarrow.csv.ParseOptions(delimiter=delimiter),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )


def _filled_lines(text: str, first: int) -> Iterator[int]:
    return (number for number, line in enumerate(lines_of(text), first) if line)


def _spans_lines(body: Any) -> bool:
    def has_break(chunk: Any) -> bool:
        characters = chunk.buffers()[2]
        return characters is not None and b"\n" in characters.to_pybytes()

    return any(has_break(chunk) for column in body.columns for chunk in column.chunks)


def _odd_rows(body: Any, heading: Heading) -> dict[int, list[str]] | None:
    """The rows that are blank, comments or the header again; None if there may be very many."""
    openings = pc.unique(body[0])
    bare = pc.utf8_trim(pc.utf8_trim_whitespace(openings), "\ufeff")
    known = pa.array(["", heading.names[0] if heading.names else ""])
    suspects = openings.filter(
        pc.or_(pc.is_in(bare, known), pc.match_substring_regex(bare, "^[#`]"))
    )
    if not len(suspects):
        return {}
    rows = np.flatnonzero(pc.is_in(body[0], suspects))
    if len(rows) > _MOST_ODD_ROWS:
        return None
    records = zip(*(column.to_pylist() for column in body.take(rows).columns), strict=True)
    return {
        int(row): list(cells)
        for row, cells in zip(rows, records, strict=True)
        if is_blank(cells) or heading.is_filler(cells)
    }
