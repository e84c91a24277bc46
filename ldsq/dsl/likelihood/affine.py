"""A statement as numbers: an affine function of one trajectory's data, state and noises."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ldsq.arrays import FloatArray
from ldsq.dsl import expressions as ex
from ldsq.dsl.evaluator import Evaluator
from ldsq.dsl.problem import Problem

DATA = ""


class Signal(NamedTuple):
    name: str
    """A variable of the trajectory, or `DATA`."""
    runs: bool
    step: int
    """The offset from t if it runs, and else the position."""


@dataclass(frozen=True, eq=False)
class Affine:
    slopes: dict[Signal, FloatArray]
    constants: FloatArray
    """(T, rows): for each t at which the statement holds."""
    steps: range

    def shifted(self, steps: int) -> Affine:
        """With `t + steps` in place of t."""
        slopes = {
            signal._replace(step=signal.step + steps * signal.runs): slope
            for signal, slope in self.slopes.items()
        }
        later = range(self.steps.start - steps, self.steps.stop - steps)
        return Affine(slopes, np.roll(self.constants, -steps, axis=0), later)

    def without(self, signal: Signal, equation: Affine) -> Affine:
        """This function on the points where `equation` is zero, with `signal` solved for."""
        times = self.slopes[signal] @ np.linalg.inv(equation.slopes[signal])
        slopes = {
            other: self.slopes.get(other, 0.0) - times @ equation.slopes[other]
            if other in equation.slopes
            else self.slopes[other]
            for other in {**self.slopes, **equation.slopes}
            if other != signal
        }
        return Affine(slopes, self.constants - equation.constants @ times.T, self.steps)


class ClusterView:
    """Evaluates statements for a trajectory of one cluster."""

    def __init__(self, problem: Problem, variables: Mapping[str, FloatArray], cluster: int) -> None:
        self._problem = problem
        self._evaluator = Evaluator(problem, variables, np.array([cluster]))

    def constant(self, node: ex.Expression) -> FloatArray:
        """The value of an expression in parameters alone."""
        return np.asarray(self._evaluator.value(node, [ex.Range("i", 0, 1)])[0, 0, 0])

    def difference(
        self, left: ex.Expression, right: ex.Expression, ranges: tuple[ex.Range, ...]
    ) -> Affine:
        at = next((span for span in ranges if span.name == "t"), None)
        value = self._sum([self._dual(left, at), _negated(self._dual(right, at))])
        level = value.pop(None)
        constants = np.zeros((self._problem.data.steps, level.shape[1]))
        steps = range(at.start, at.stop) if at else range(1)
        constants[slice(steps.start, steps.stop) if at else slice(None)] = level[:, :, 0]
        slopes = {s: slope[:, :, 0].T for s, slope in value.items() if s and slope.any()}
        return Affine(slopes, constants, steps)

    def _dual(self, node: ex.Expression, at: ex.Range | None) -> _Dual:
        if not any(map(self._signal, ex.walk(node))):
            ranges = [ex.Range("i", 0, 1), *([at] if at else [])]
            return {None: self._evaluator.value(node, ranges)[0, 0]}
        if signal := self._signal(node):
            rows = int(node.shape[0])
            return {None: np.zeros((1, rows, 1)), signal: np.eye(rows)[:, :, None]}
        parts = [self._dual(child, at) for child in ex.children(node)]
        if isinstance(node, ex.Add | ex.Entry):
            return self._sum(parts)
        if isinstance(node, ex.Transpose):
            return {key: value.mT for key, value in parts[0].items()}
        assert isinstance(node, ex.Multiply)
        left, right = parts
        times = np.multiply if ex.SCALAR in (node.left.shape, node.right.shape) else np.matmul
        return {key: times(left[None], value) for key, value in right.items()} | {
            key: times(value, right[None]) for key, value in left.items()
        }

    @staticmethod
    def _sum(parts: list[_Dual]) -> _Dual:
        zero = np.zeros(np.broadcast_shapes(*(part[None].shape[1:] for part in parts)))
        keys = dict.fromkeys(key for part in parts for key in part)
        return {key: sum((part[key] for part in parts if key in part), zero) for key in keys}

    def _signal(self, node: ex.Expression) -> Signal | None:
        indices: tuple[str, ...]
        if isinstance(node, ex.Observation):
            name, indices = DATA, ("i", "t")
        elif isinstance(node, ex.Reference) and "i" in self._problem.variables[node.name].indices:
            name, indices = node.name, self._problem.variables[node.name].indices
        else:
            return None
        step = node.subscripts[indices.index("t")] if "t" in indices else None
        if isinstance(step, ex.Running):
            return Signal(name, True, step.offset)
        return Signal(name, False, step.position if isinstance(step, ex.Fixed) else 0)


_Dual = dict[Signal | None, FloatArray]
"""Under None the value for each t, and under a signal the derivative by each of its entries."""


def _negated(value: _Dual) -> _Dual:
    return {key: -part for key, part in value.items()}
