"""The values of a .ts file with time stamps, which are a long table written in pairs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ldsq.arrays import FloatArray
from ldsq.data.formats.lines import Line
from ldsq.data.options import Reading
from ldsq.data.tables.layouts import read_table
from ldsq.data.tables.table import Column, Table, TextColumn
from ldsq.data.wording import quoted

_PAIR = re.compile(r"\s*\(([^()]*),([^(),]*)\)\s*(?:,|$)")


def stamped_values(
    lines: Sequence[Line], records: Sequence[Sequence[str]], options: Reading, notes: list[str]
) -> FloatArray:
    rows: list[tuple[str, ...]] = []
    numbers: list[int] = []
    for i, (line, fields) in enumerate(zip(lines, records, strict=True), 1):
        channels = [list(_pairs(line, field)) for field in fields]
        if not any(channels):
            raise line.fault(f'trajectory "{i}" has no values', "remove it from the data")
        some_time = next(pairs for pairs in channels if pairs)[0][0]
        for j, pairs in enumerate(channels, 1):
            rows += [(str(i), str(j), *pair) for pair in pairs or [(some_time, "")]]
        numbers += [line.number] * (len(rows) - len(numbers))
    names = ("id", "channel", "time", "value")
    cells = zip(names, zip(*rows, strict=True), strict=True)
    columns: list[Column] = [TextColumn(name, 0, column) for name, column in cells]
    table = Table(columns, len(rows), lines[0].path, lambda: np.array(numbers), decimal=".")
    data = read_table(
        table,
        Reading(
            layout="long",
            id="id",
            time="time",
            variable="channel",
            missing=options.missing,
            day_first=options.day_first,
            step=options.step,
            align=options.align,
        ),
    )
    notes += data.notes[1:]
    return data.values


def _pairs(line: Line, field: str) -> Iterator[tuple[str, str]]:
    field, position = field.strip(), 0
    while position < len(field) and field != "?":
        match = _PAIR.match(field, position)
        if not match:
            raise line.fault(f"expected (time,value), not {quoted(field[position:])}")
        yield match[1], match[2]
        position = match.end()
