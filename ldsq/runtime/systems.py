"""Each cluster's linear system, read off the user's equations whatever method solved them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldsq.arrays import FloatArray
from ldsq.compilers.em.normal_form import (
    Factor,
    Form,
    Product,
    difference,
    linear_form,
    step_offset,
)
from ldsq.dsl import expressions as ex
from ldsq.dsl.problem import Problem


@dataclass(frozen=True, eq=False)
class System:
    """state[t] = transition · state[t-1] + noise, and output[t] = observation · state[t] + noise.

    An equation with several lags is in companion form, the latest state first.
    """

    transition: FloatArray
    observation: FloatArray
    path: FloatArray | None
    """(T, m): the path that the cluster's members follow, if the model has one."""

    @property
    def poles(self) -> NDArray[np.complex128]:
        """The eigenvalues of the transition, the largest first."""
        poles = np.linalg.eigvals(self.transition).astype(np.complex128)
        return poles[np.lexsort((-poles.imag, -np.abs(poles)))]

    def to_dlti(self, dt: float = 1.0) -> Any:
        """A `scipy.signal.dlti` whose inputs are the process noise."""
        from scipy.signal import dlti

        inputs = np.eye(len(self.transition))
        return dlti(self.transition, inputs, self.observation, 0 * self.observation, dt=dt)


class _NotLinearError(Exception):
    """A factor is not a matrix that each cluster has one of."""


def read_systems(
    problem: Problem, variables: Mapping[str, FloatArray], dimensions: Sequence[int] | None = None
) -> tuple[System, ...]:
    """One a cluster; none if no equation is a linear recurrence in a state."""
    forms = list(_equations(problem))
    for form in forms:
        for state in [product[0].name for product in form if len(product) == 1]:
            if len(_lagged(form, state)) < 2 or state not in variables:
                continue
            readers = [_Reader(problem, variables, c) for c in range(problem.clusters.value)]
            sizes = dimensions or [0] * len(readers)
            try:
                return tuple(
                    reader.system(forms, form, str(state), size)
                    for reader, size in zip(readers, sizes, strict=True)
                )
            except _NotLinearError:
                continue
    return ()


def _equations(problem: Problem) -> Iterator[Form]:
    for constraint in problem.constraints:
        if constraint.relation == "==":
            yield difference(constraint.left, constraint.right)
    for law in problem.distributions:
        yield difference(law.subject, law.mean)
    for node in ex.walk(*(term.expression for term in problem.objective.terms)):
        if isinstance(node, ex.Apply):
            yield linear_form(node.operand)


def _lagged(form: Form, state: object) -> dict[int, Form]:
    """The terms in the state, by their step's offset."""
    terms: dict[int, Form] = {}
    for product, coefficient in form.items():
        offset = step_offset(product[-1]) if product and product[-1].name == state else None
        if offset is not None:
            terms.setdefault(offset, {})[product[:-1]] = coefficient
    return terms


@dataclass(frozen=True)
class _Reader:
    problem: Problem
    variables: Mapping[str, FloatArray]
    cluster: int

    def system(self, forms: list[Form], dynamics: Form, state: str, own_size: int) -> System:
        size = int((*self.problem.variables[state].shape, 1)[0])
        kept = own_size or size
        lagged = _lagged(dynamics, state)
        latest, order = max(lagged), max(lagged) - min(lagged)
        if list(lagged[latest]) != [()]:
            raise _NotLinearError
        blocks = [
            self._matrix(lagged.get(latest - lag, {}), size)[:kept, :kept]
            for lag in range(1, order + 1)
        ]
        transition = np.eye(order * kept, k=-kept)
        transition[:kept] = -np.hstack(blocks) / lagged[latest][()]
        observed = self._observation(forms, state, size)[:, :kept]
        observation = np.pad(observed, ((0, 0), (0, (order - 1) * kept)))
        return System(transition, observation, self._path(forms))

    def _observation(self, forms: list[Form], state: str, size: int) -> FloatArray:
        for form in forms:
            lagged = _lagged(form, state)
            outputs = [p for p in form if len(p) == 1 and self._is_output(p[0], state)]
            if len(lagged) == 1 and outputs:
                output = min(outputs, key=lambda product: product[0].kind != "data")
                return -self._matrix(next(iter(lagged.values())), size) / form[output]
        raise _NotLinearError

    def _is_output(self, factor: Factor, state: str) -> bool:
        if factor.kind != "variable":
            return factor.kind == "data"
        variable = self.problem.variables[str(factor.name)]
        return variable.name != state and variable.kind != "noise" and "t" in variable.indices

    def _path(self, forms: list[Form]) -> FloatArray | None:
        """What the data is compared with, without the parts that differ by trajectory."""
        for form in forms:
            data = [k for p, k in form.items() if len(p) == 1 and p[0].kind == "data"]
            common = {p: k for p, k in form.items() if p and not any(map(self._is_own, p))}
            if data and any(step_offset(product[-1]) == 0 for product in common):
                try:
                    return np.asarray(-self._matrix(common, 1)[..., 0] / data[0])
                except _NotLinearError:
                    continue
        return None

    def _is_own(self, factor: Factor) -> bool:
        return ex.Running("i") in factor.subscripts

    def _matrix(self, form: Form, columns: int) -> FloatArray:
        terms = [k * self._product(product, columns) for product, k in form.items()]
        return sum(terms[1:], terms[0]) if terms else np.zeros((columns, columns))

    def _product(self, product: Product, columns: int) -> FloatArray:
        def times(right: FloatArray, left: FloatArray) -> FloatArray:
            is_scaling = (1, 1) in (left.shape[-2:], right.shape[-2:])
            return left * right if is_scaling else left @ right

        return reduce(times, map(self._factor, reversed(product)), np.eye(columns))

    def _factor(self, factor: Factor) -> FloatArray:
        """Its value in this cluster: a matrix, after an axis of steps if it has one."""
        node = factor.node
        if isinstance(node, ex.Constant):
            value = node.value
        elif isinstance(node, ex.Reference):
            value = self.variables[node.name][tuple(map(self._pick, factor.subscripts))]
            steps = value.shape[:1] if ex.Running("t") in factor.subscripts else ()
            value = np.reshape(value, (*steps, *map(int, node.shape)))
        elif isinstance(node, ex.Apply) and node.function == "diag" and node.operand.shape[1] == 1:
            value = np.diagflat(self._matrix(linear_form(node.operand), 1))
        else:
            raise _NotLinearError
        return value.mT if factor.transposed else value

    def _pick(self, subscript: ex.Subscript) -> int | slice:
        if subscript in (ex.Running("c"), ex.ClusterOf(ex.Running("i"))):
            return self.cluster
        if subscript == ex.Running("t"):
            return slice(None)
        raise _NotLinearError
