"""How many parameters a mixture has, for information criteria."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ldsq.compilers.likelihood.parameters import COVARIANCE_ROLES, Parameter

_STATE_AXES = {
    "transition": (0, 1),
    "loading": (1,),
    "start": (0,),
    "drift": (0,),
    "initial": (0, 1),
    "process": (0, 1),
}


def free_parameters(parameters: Mapping[str, Parameter], dimensions: list[int]) -> int:
    counts = {}
    for role, parameter in parameters.items():
        if parameter.unknown and not _absorbed_by_path(parameters, role):
            sizes = dimensions if parameter.own else dimensions[:1]
            counts[parameter.unknown.name] = sum(_entries(parameter, role, n) for n in sizes)
    return sum(counts.values()) + len(dimensions) - 1 - _changes_of_basis(parameters, dimensions)


def _absorbed_by_path(parameters: Mapping[str, Parameter], role: str) -> bool:
    return parameters["path"].own and role in ("start", "drift", "offset")


def _entries(parameter: Parameter, role: str, dimension: int) -> int:
    assert parameter.unknown is not None
    axes = _STATE_AXES.get(role, ())
    shape = [dimension if axis in axes else n for axis, n in enumerate(parameter.constant.shape)]
    if parameter.unknown.form != "full":
        count = shape[0] if parameter.unknown.form == "diagonal" else 1
    else:
        count = math.comb(shape[0] + 1, 2) if role in COVARIANCE_ROLES else math.prod(shape)
    return count - _fixed_entries(parameter)


def _fixed_entries(parameter: Parameter) -> int:
    bounds = parameter.bounds
    return (
        0 if bounds is None or bounds.lower is None else int(np.sum(bounds.lower == bounds.upper))
    )


def _changes_of_basis(parameters: Mapping[str, Parameter], dimensions: list[int]) -> int:
    """The size of the group of maps of the state that keep the file's forms, and the likelihood."""
    matrices = [parameters["transition"], parameters["loading"]]
    size = len(matrices[0].constant)
    if any(not p.unknown or _fixed_entries(p) for p in matrices) or not _is_full(matrices[1], size):
        return 0
    covariances = [parameters["initial"], parameters["process"]]
    is_own = not any(p.shared for p in (*matrices, parameters["start"], parameters["drift"]))
    diagonal = sum(p.unknown.form == "diagonal" for p in covariances if p.unknown)

    def group(n: int, free: list[bool], scalable: bool) -> int:
        if not _is_full(matrices[0], size) or diagonal == 2:
            return n * scalable
        return n * n if all(free) else math.comb(n, 2) + (n if diagonal else 1) * scalable

    learned = all(p.unknown or not p.constant.any() for p in covariances)
    common = [_is_full(p, size) or not (p.unknown or p.constant.any()) for p in covariances]
    if not is_own:
        return group(dimensions[0], common, learned)
    apart = not any(p.shared for p in covariances)
    later = sum(group(n, [*common, apart], learned and apart) for n in dimensions[1:])
    return group(dimensions[0], common, learned) + later


def _is_full(parameter: Parameter, size: int) -> bool:
    return parameter.unknown is not None and (parameter.unknown.form == "full" or size == 1)
