"""Damped Newton steps on G and F along the central path of their barriers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ldsq.arrays import FloatArray
from ldsq.runtime.centroid.barrier import Limits, add_derivatives, barrier, bend
from ldsq.runtime.centroid.dense import cholesky, inner, solve
from ldsq.runtime.centroid.smoother import Cost, Smoothed, differentiate, smooth
from ldsq.runtime.jit import kernel

_PRESSURE_DROP = 0.1
_CENTRED = 0.5
_SUFFICIENT = 1e-4
_HALVINGS = 30
_MOST_DAMPING = 1e30


class Program(NamedTuple):
    cost: Cost
    transition: Limits
    observation: Limits
    free: FloatArray
    """1 for each parameter that may move, else 0."""
    work: Smoothed


@kernel
def _matrices(point: FloatArray, n: int) -> tuple[FloatArray, FloatArray]:
    return point[: n * n].reshape((n, n)), point[n * n :].reshape((n, len(point) // n - n))


@kernel
def _damped_factor(
    hessian: FloatArray, walls: FloatArray, pressure: float, damping: float, free: FloatArray
) -> tuple[FloatArray, float]:
    """The Cholesky factor under the least damping, from the given one up, that allows it."""
    factor = np.zeros(hessian.shape)
    while damping < _MOST_DAMPING:
        for p in range(len(free)):
            for q in range(p + 1):
                factor[p, q] = (hessian[p, q] + pressure * walls[p, q]) * free[p] * free[q]
            factor[p, p] += damping
        if cholesky(factor):
            break
        damping *= 4.0
    return factor, damping


@kernel
def _direction(
    factor: FloatArray, slope: FloatArray, push: FloatArray, pressure: float, free: FloatArray
) -> tuple[FloatArray, float]:
    """The Newton step, and the rate at which the merit falls along it."""
    force, step = np.zeros(len(free)), np.zeros(len(free))
    for p in range(len(free)):
        force[p] = step[p] = -(slope[p] + pressure * push[p]) * free[p]
    solve(factor, step)
    return step, inner(force, step)


@kernel
def iterate(
    program: Program,
    point: FloatArray,
    pressure: float,
    damping: float,
    tolerance: float,
    floor: float,
    iterations: int,
) -> tuple[float, float, float, bool]:
    """Move `point`, which is strictly within the bounds, downhill.

    `pressure` weighs the barriers. It ends, converged, when no more than `tolerance` times the
    cost plus `floor` is left to gain. Returns the cost, the pressure and damping to go on with,
    and whether it converged.
    """
    cost, on_g, on_f, free, work = program
    n, size = len(on_g.lower), len(point)
    trial, change, zero = np.zeros(size), np.zeros(size), np.zeros(size)
    g, f = _matrices(point, n)
    trial_g, trial_f = _matrices(trial, n)
    change_g, change_f = _matrices(change, n)
    value = smooth(cost, g, f, work)
    wall = barrier(on_g, g) + barrier(on_f, f)
    for _ in range(iterations):
        if not (floor < value < math.inf and wall < math.inf):
            return value, pressure, damping, True
        slope, hessian = differentiate(cost, g, f, work)
        push, walls = np.zeros(size), np.zeros((size, size))
        add_derivatives(on_g, g, n * 0, push, walls)
        add_derivatives(on_f, f, n * n, push, walls)
        factor, damping = _damped_factor(hessian, walls, pressure, damping, free)
        if damping >= _MOST_DAMPING:
            return value, pressure, damping, True
        step, rate = _direction(factor, slope, push, pressure, free)
        factored_at = pressure
        if rate <= _CENTRED * pressure:
            if pressure <= tolerance * value + floor:
                return value, pressure, damping, True
            # With the old factor, the step follows the tangent of the central path.
            pressure *= _PRESSURE_DROP
            step, rate = _direction(factor, slope, push, pressure, free)
        step_g, step_f = _matrices(step, n)
        bend(on_g, g, step_g, change_g)
        bend(on_f, f, step_f, change_f)
        curve = _direction(factor, zero, change, factored_at, free)[0]

        length, gain, misses = 1.0, 0.0, 0
        for _ in range(_HALVINGS):
            for p in range(size):
                trial[p] = point[p] + length * (step[p] + length * curve[p])
            trial_wall = barrier(on_g, trial_g) + barrier(on_f, trial_f)
            if trial_wall < math.inf:
                trial_value = smooth(cost, trial_g, trial_f, work)
                gain = value - trial_value + pressure * (wall - trial_wall)
                if gain >= _SUFFICIENT * length * rate:
                    break
                misses += 1
            length *= 0.5
        else:
            return value, pressure, damping, True
        for p in range(size):
            point[p] = trial[p]
        value, wall = trial_value, trial_wall
        if length < 1.0:
            damping /= length
        elif gain > 0.25 * rate:
            damping = max(0.2 * damping, 1e-12 * value)
    return value, pressure, damping, False
