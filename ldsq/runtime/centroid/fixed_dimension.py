"""The M-step for a fixed dimension: Newton's method on G and F from several starts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ldsq.arrays import FloatArray
from ldsq.compilers.em.plans import LeastSquaresPlan
from ldsq.runtime.centroid import guesses
from ldsq.runtime.centroid.fitter import ClusterFitter, ClusterSystem, Target
from ldsq.runtime.centroid.guesses import Guess
from ldsq.runtime.centroid.interior import Interior, entry_bounds, largest_norm
from ldsq.runtime.centroid.newton import Program, iterate
from ldsq.runtime.centroid.smoother import Cost, smooth, workspace
from ldsq.runtime.monitor import Monitor

_FLOPS_A_CALL = 2e8
_NEGLIGIBLE_STATE_WEIGHT = 1e-10
_EXACT_FIT = 1e-22


@dataclass(frozen=True)
class _Effort:
    tolerance: float
    iterations: int


_SCREEN = _Effort(1e-3, 40)
_STEP = _Effort(1e-7, 60)
_FINISH = _Effort(1e-10, 400)


@dataclass(eq=False)
class _Run:
    """One descent, which can be taken further."""

    point: FloatArray
    value: float
    pressure: float
    damping: float


class FixedDimensionFitter(ClusterFitter):
    route = "Newton steps on G and F, with the states eliminated"

    def __init__(self, plan: LeastSquaresPlan, width: int) -> None:
        assert plan.dimension is not None
        self._n, self._weights = plan.dimension, plan.weights
        shape, bounds = (self._n, width), plan.observation_bounds
        self._gain = largest_norm(bounds, shape) or 1.0
        self._unbounded = math.isinf(self._gain)
        if self._unbounded:
            self._gain = _gain_that_frees_the_states(plan, width)
            bounds = replace(bounds, frobenius=self._gain)
        self._transition = Interior(plan.transition_bounds, (self._n, self._n), 1.0, "G")
        self._observation = Interior(bounds, shape, self._gain, "F")
        self._boxed = bounds.lower is not None or plan.transition_bounds.lower is not None

    def fit(self, target: Target, monitor: Monitor) -> ClusterSystem:
        program, scale = self._program(target)
        runs = self._screened(program, islice(self._guesses(program.cost), 2), monitor)
        self._advance(program, runs[0], _STEP, monitor)
        return self._system(program, runs[0], scale)

    def refit(self, target: Target, near: ClusterSystem, monitor: Monitor) -> ClusterSystem:
        program, scale = self._program(target)
        run = self._begin(program, self._guess_of(near), 1e-4)
        self._advance(program, run, _STEP, monitor)
        return self._system(program, run, scale)

    def search(self, target: Target, best: ClusterSystem, monitor: Monitor) -> ClusterSystem:
        program, scale = self._program(target)
        runs = self._screened(program, islice(self._guesses(program.cost), 16), monitor)[:3]
        runs.append(self._begin(program, self._guess_of(best), 1e-4))
        for run in runs:
            self._advance(program, run, _FINISH, monitor)
        return self._system(program, min(runs, key=lambda run: run.value), scale)

    def _guess_of(self, system: ClusterSystem) -> Guess:
        return system.transition, system.observation / self._gain

    def _guesses(self, cost: Cost) -> Iterator[Guess]:
        path = guesses.without_gaps(cost.mean, cost.weight)
        rng = np.random.default_rng(0)
        for horizon in guesses.horizons(*path.shape, self._n):
            yield guesses.subspace_guess(path, self._n, horizon)
        while True:
            yield guesses.modal_guess(path, self._n, rng)

    def _screened(self, program: Program, starts: Iterable[Guess], monitor: Monitor) -> list[_Run]:
        runs = []
        for guess in starts:
            runs.append(self._begin(program, guess, 1e-2))
            self._advance(program, runs[-1], _SCREEN, monitor)
            if monitor.expired:
                break
        return sorted(runs, key=lambda run: run.value)

    def _program(self, target: Target) -> tuple[Program, float]:
        """Scaled so that the mean, the weights and F are of order 1; also the unit of φ."""
        size = float(np.abs(target.mean).max()) or 1.0
        heaviest = float(target.weight.max()) or 1.0
        weights, unit = self._weights, heaviest * self._gain * self._gain
        cost = Cost(
            target.mean / size,
            target.weight / heaviest,
            weights.process / unit,
            weights.initial / unit,
            weights.state / unit,
        )
        free = np.append(self._transition.free, self._observation.free)
        work = workspace(len(cost.mean), *self._observation.free.shape)
        program = Program(cost, self._transition.limits, self._observation.limits, free, work)
        return program, size / self._gain

    def _begin(self, program: Program, guess: Guess, margin: float) -> _Run:
        g = self._transition.pulled_in(guess[0], margin)
        f = self._observation.pulled_in(guess[1], margin)
        point = np.append(g, f)
        value = smooth(program.cost, *self._matrices(point), program.work)
        return _Run(point, value, margin * value, margin * value)

    def _advance(self, program: Program, run: _Run, effort: _Effort, monitor: Monitor) -> None:
        size, steps = len(run.point), len(program.cost.mean)
        chunk = 1 + int(_FLOPS_A_CALL / (size * size * (size + steps * self._n)))
        floor = _EXACT_FIT * steps
        if self._unbounded:
            floor += _NEGLIGIBLE_STATE_WEIGHT * 10 * float(np.square(program.cost.mean).sum())
        for done in range(0, effort.iterations, chunk):
            run.value, run.pressure, run.damping, converged = iterate(
                program,
                run.point,
                run.pressure,
                run.damping,
                effort.tolerance,
                floor,
                min(chunk, effort.iterations - done),
            )
            if converged or monitor.expired:
                break

    def _matrices(self, point: FloatArray) -> Guess:
        n = self._n
        return point[: n * n].reshape(n, n), point[n * n :].reshape(n, -1)

    def _system(self, program: Program, run: _Run, scale: float) -> ClusterSystem:
        g, f = self._matrices(run.point)
        g, f = self._transition.restored(g), self._observation.restored(f)
        smooth(program.cost, g, f / self._gain, program.work)
        return ClusterSystem(g, f, program.work.states * scale)


def _gain_that_frees_the_states(plan: LeastSquaresPlan, width: int) -> float:
    """Without a bound on F the infimum is approached as F grows; this size is near enough."""
    assert plan.dimension is not None
    weights = plan.weights
    lightest = min(weights.fit, weights.observation) or 1.0
    heaviest = max(weights.process, weights.initial, weights.state)
    sides = np.abs(entry_bounds(plan.observation_bounds, (plan.dimension, width)))
    stated = math.hypot(*sides[np.isfinite(sides)])
    return max(math.sqrt(heaviest / lightest / _NEGLIGIBLE_STATE_WEIGHT), 10 * stated, 1.0)
