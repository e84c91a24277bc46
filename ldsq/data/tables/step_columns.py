"""Columns whose names number the steps, such as t1, t2, t3 or a run of dates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ldsq.data.cells import is_number
from ldsq.data.tables.names import has_role, is_step_prefix, key, numbered_names
from ldsq.data.tables.stamps import is_stamp
from ldsq.data.tables.table import Column


@dataclass(frozen=True)
class StepColumns:
    columns: list[Column]
    channels: list[str]
    """For each column, its name without the step: "x" for "x_12"."""
    times: list[str]

    @property
    def timed(self) -> bool:
        """Whether the names can be nothing but times."""
        stems = set(self.channels)
        return len(stems) == 1 and all(key(s) in ("", "h") or has_role(s, "time") for s in stems)

    @property
    def certain(self) -> bool:
        """Whether the names are those that people give to steps rather than to trajectories."""
        stems = set(self.channels)
        return len(stems) > 1 or is_step_prefix(self.channels[0])


def named_steps(columns: Sequence[Column]) -> StepColumns | None:
    """The columns that name steps, if those are most of `columns`."""
    families: dict[str, list[tuple[Column, str]]] = {}
    spelling: dict[str, str] = {}
    numbered = numbered_names([column.name for column in columns])
    for column, parts in zip(columns, numbered, strict=True):
        if is_number(column.name) or is_stamp(column.name):
            stem, time = "", column.name
        elif parts:
            stem, time = parts[0], f"{parts[1]:.15g}"
        else:
            continue
        stem = spelling.setdefault(stem.casefold(), stem)
        families.setdefault(stem, []).append((column, time))
    largest = max(map(len, families.values()), default=0)
    members = [
        (column, stem, time)
        for stem, family in families.items()
        if 2 * len(family) > largest
        for column, time in family
    ]
    if largest < 2 or 2 * len(members) <= len(columns):
        return None
    return StepColumns(*map(list, zip(*members, strict=True)))
