"""The rows of a large table.

Fresh memory costs more than parsing does, so the text of the cells is not kept: one pass gathers
the view of each column that is likely to be wanted, and only a wrong guess splits the text again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ldsq.arrays import BoolArray, FloatArray, IntArray
from ldsq.data.cells import within_limit
from ldsq.data.tables.large.blocks import Block, Irregular, Span, Splitter
from ldsq.data.tables.large.views import Gatherer, View, converted
from ldsq.data.tables.names import has_role
from ldsq.data.tables.table import SAMPLE_SIZE, Coded, Column, Instants


class Body:
    def __init__(
        self, splitter: Splitter, spans: Sequence[Span], line_count: int, names: Sequence[str]
    ) -> None:
        self._splitter, self._spans, self._line_count = splitter, spans, line_count
        self.heads = _heads(splitter, spans)
        commas = any(_likely_view("", head, False) is View.COMMA_FLOATS for head in self.heads[:50])
        guesses = [_likely_view(*pair, commas) for pair in zip(names, self.heads, strict=True)]
        gatherers = [Gatherer(view, line_count) for view in guesses]
        has_row = np.zeros(line_count, dtype=bool)

        def gather(k: int) -> tuple[list[int], list[int]]:
            block = splitter.split(spans[k])
            has_row[block.lines] = True
            for j, gatherer in enumerate(gatherers if block.cells.num_rows else ()):
                gatherer.add(k, block.lines, block.cells[j].chunk(0))
            return block.skipped, block.short

        odd_lines = _on_all_cores(gather, len(spans))
        self.skipped = [line for skipped, _ in odd_lines for line in skipped]
        self.short = [line for _, short in odd_lines for line in short]
        self.count = int(np.count_nonzero(has_row))
        self._kept: slice | BoolArray = slice(None) if has_row.all() else has_row
        self._views = {(j, view): gatherers[j].result(self._kept) for j, view in enumerate(guesses)}

    def lines(self) -> IntArray:
        return np.arange(self._line_count)[self._kept]

    def view(self, j: int, view: View) -> Any:
        if (j, view) in self._views:
            return self._views[j, view]
        if view is not View.CODES and converted(self.heads[j], view) is None:
            return None
        gatherer = Gatherer(view, self._line_count)
        for k, block in enumerate(self._blocks):
            if block.cells.num_rows:
                gatherer.add(k, block.lines, block.cells[j].chunk(0))
        return gatherer.result(self._kept)

    @cached_property
    def _blocks(self) -> list[Block]:
        return _on_all_cores(lambda k: self._splitter.split(self._spans[k]), len(self._spans))


class LargeColumn(Column):
    def __init__(self, name: str, number: int, body: Body) -> None:
        super().__init__(name, number)
        self._body, self._place = body, number - 1

    def _encode(self) -> Coded:
        coded: Coded = self._body.view(self._place, View.CODES)
        return coded

    def _head(self) -> Sequence[str]:
        return list(self._body.heads[self._place].to_pylist())

    def _floats(self) -> FloatArray | None:
        return self._numbers(View.FLOATS)

    def comma_floats(self) -> FloatArray | None:
        return self._numbers(View.COMMA_FLOATS)

    def _numbers(self, view: View) -> FloatArray | None:
        values = self._body.view(self._place, view)
        return None if values is None else within_limit(values)

    def instants(self) -> Instants | None:
        dates: Instants | None = self._body.view(self._place, View.DATES)
        return self._body.view(self._place, View.ZONED_DATES) if dates is None else dates


def _heads(splitter: Splitter, spans: Sequence[Span]) -> list[Any]:
    """The first cells of each column: as many as of a small file, however long the lines are."""
    tables, count = [], 0
    for span in spans:
        tables.append(splitter.split(span).cells)
        count += tables[-1].num_rows
        if count >= SAMPLE_SIZE:
            break
    if not count:
        raise Irregular
    return [column.combine_chunks() for column in pa.concat_tables(tables)[:SAMPLE_SIZE].columns]


def _likely_view(name: str, head: Any, commas: bool) -> View:
    if any(has_role(name, role) for role in ("id", "label", "variable")):
        return View.CODES
    views = [View.FLOATS, View.COMMA_FLOATS, View.DATES, View.ZONED_DATES][commas:]
    return next((view for view in views if converted(head, view) is not None), View.CODES)


def _on_all_cores(task: Callable[[int], Any], count: int) -> list[Any]:
    """pyarrow releases the interpreter's lock, so threads suffice."""
    if pa.cpu_count() == 1:
        return list(map(task, range(count)))
    pool = ThreadPoolExecutor(pa.cpu_count())
    try:
        return list(pool.map(task, range(count)))
    finally:
        pool.shutdown(cancel_futures=True)
