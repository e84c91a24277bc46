"""The functions of a problem's `data` statement."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ldsq.data.loading import LOAD_OPTIONS, Cache, cached, load_from
from ldsq.data.options import Selection, check_names, read_options, summaries
from ldsq.data.simulation import Simulation, simulate
from ldsq.data.trajectories import Trajectories
from ldsq.data.ucr import Archive, ucr
from ldsq.data.wording import suggestion
from ldsq.errors import DataError

SIGNATURES: Mapping[str, Mapping[str, str]] = MappingProxyType(
    {
        "load": LOAD_OPTIONS,
        "ucr": {**summaries(Archive, Selection), "channels": LOAD_OPTIONS["channels"]},
        "simulate": summaries(Simulation),
    }
)


def fetch(
    function: str,
    arguments: Sequence[Any],
    options: Mapping[str, Any],
    *,
    folder: Path,
    seed: int,
    cache: Cache | None = None,
) -> Trajectories:
    """Run `function(*arguments, **options)`, with paths relative to `folder`.

    A caller that draws many samples from one source passes the same `cache`, to read it once.
    """
    if function not in SIGNATURES:
        hint = suggestion(function, SIGNATURES, "functions")
        raise DataError(f"there is no data function `{function}`", hint)
    check_names(function, options, SIGNATURES[function])
    if function == "simulate":
        if arguments:
            raise DataError("simulate takes named options only", "write simulate(G = ..., F = ...)")
        return simulate(read_options(Simulation, options), seed)
    if function == "ucr":
        if len(arguments) != 1 or not isinstance(arguments[0], str):
            raise DataError("ucr takes the name of one data set", 'write ucr("ECG5000")')
        name, archive = arguments[0], read_options(Archive, options)
        source = cached(cache, (name, archive), lambda: ucr(name, archive))
    elif len(arguments) == 1:
        source = arguments[0]
    else:
        hint = 'write load("a.csv") or load(["a.csv", "b.csv"]), then options by name'
        raise DataError("load takes one path or one list of paths", hint)
    return load_from(source, options, folder, seed, cache)
