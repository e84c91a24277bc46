"""Units in which a solver's absolute tolerances suit a model, whatever the units of the data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

_GOOD_SIZE = 16.0
_TOLERATED = 16.0
"""A size within this factor of the good one stays as it is."""


@contextmanager
def rescaled(model: Any, objective: float) -> Iterator[None]:
    """Inside, the NL writer can scale `model`, whose optimum is near `objective`.

    Variables and rows are measured by their bounds. Those without any keep their units.
    """
    factors = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.add_component("scaling_factor", factors)
    try:
        for variable in model.component_data_objects(pyo.Var):
            if not (variable.fixed or variable.is_binary()):
                factors[variable] = _factor(*variable.bounds)
        for row in model.component_data_objects(pyo.Constraint, active=True):
            factors[row] = _factor(*compute_bounds_on_expr(row.body))
        for goal in model.component_data_objects(pyo.Objective, active=True):
            factors[goal] = _factor(objective, objective)
        yield
    finally:
        model.del_component(factors)


def _factor(low: float | None, high: float | None) -> float:
    """A power of two, so that scaling rounds nothing."""
    size = 0.0 if low is None or high is None else max(abs(low), abs(high))
    if size == 0 or _GOOD_SIZE / _TOLERATED <= size <= _GOOD_SIZE * _TOLERATED:
        return 1.0
    return float(2.0 ** round(math.log2(_GOOD_SIZE / size)))
