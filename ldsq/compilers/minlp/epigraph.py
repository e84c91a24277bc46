"""Makes the objective linear, as a global solver wants it, and adds a known bound as a cut."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import NegationExpression, ProductExpression, SumExpression

from ldsq.compilers.minlp.builder import Auxiliary, as_entries, current_values
from ldsq.compilers.minlp.model import Compiled


def with_linear_objective(compiled: Compiled, floor: float | None = None) -> Compiled:
    """Change the model so that a variable stands for each nonlinear summand of the objective.

    With one variable for the whole, a solver could not see that clusters are independent once the
    labels are known, and would search the product of their trees.
    """
    model, objective = compiled.model, compiled.objective
    linear: list[Any] = []
    nonlinear: list[Any] = []
    for weight, summand in _summands(1.0, objective.expr):
        is_linear = isinstance(summand, int | float) or summand.polynomial_degree() <= 1
        (linear if is_linear else nonlinear).append(weight * summand)
    summands = as_entries(nonlinear)
    index = pyo.RangeSet(len(summands))
    values = _added(model, "summand", pyo.Var(index))
    rows = _added(model, "summand_is", pyo.Constraint(index))
    for key, summand in zip(index, summands, strict=True):
        rows[key] = summand <= values[key]
        if compiled.form.big_m:
            values[key].bounds = compute_bounds_on_expr(summand)
    objective.expr = pyo.quicksum([*linear, *values.values()])
    if floor is not None and not objective.expr.is_constant():
        _added(model, "known_bound", pyo.Constraint(expr=objective.expr >= floor))
    variables = as_entries(values.values())
    added = Auxiliary(variables, np.ones(len(values), dtype=bool), lambda: current_values(summands))
    return replace(compiled, auxiliaries=(*compiled.auxiliaries, added))


def _added(model: Any, name: str, component: Any) -> Any:
    model.add_component(unique_component_name(model, name), component)
    return component


def _summands(weight: float, expression: Any) -> Iterator[tuple[float, Any]]:
    if isinstance(expression, SumExpression):
        for argument in expression.args:
            yield from _summands(weight, argument)
    elif isinstance(expression, NegationExpression):
        yield from _summands(-weight, expression.arg(0))
    elif isinstance(expression, ProductExpression) and isinstance(expression.arg(0), int | float):
        yield from _summands(weight * expression.arg(0), expression.arg(1))
    else:
        yield weight, expression
