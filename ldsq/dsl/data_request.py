"""What a `data` statement asks of the readers."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import ldsq.data
from ldsq.data.trajectories import Trajectories


class DataRequest(NamedTuple):
    function: str
    arguments: list[Any]
    options: Mapping[str, Any]
    folder: Path
    seed: int

    def fetch(self, cache: dict[Any, Any] | None = None) -> Trajectories:
        return ldsq.data.fetch(
            self.function,
            self.arguments,
            dict(self.options),
            folder=self.folder,
            seed=self.seed,
            cache=cache,
        )

    def gives_the_same(self, other: DataRequest, drawn: bool) -> bool:
        return (
            (self.function, self.folder) == (other.function, other.folder)
            and (self.seed == other.seed or not drawn)
            and list(self.options) == list(other.options)
            and _same(self.arguments, other.arguments)
            and _same(list(self.options.values()), list(other.options.values()))
        )


def _same(first: Any, second: Any) -> bool:
    """Arrays and tables are the same only as objects: comparing them would cost a full pass."""
    if first is second:
        return True
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    return type(first) is type(second) and isinstance(first, str | int | float) and first == second
