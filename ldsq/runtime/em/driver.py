"""The one EM loop, with restarts, over any `Model`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np

from ldsq.runtime.em.model import (
    Expectation,
    Fit,
    InfeasibleError,
    Model,
    StartFailedError,
    Statistics,
)
from ldsq.runtime.monitor import Monitor
from ldsq.runtime.settings import Settings
from ldsq.runtime.solution import Solution

_MOST_ACCEPTED_MOVES = 20


@dataclass(frozen=True, eq=False)
class Descent(Generic[Fit, Statistics]):
    fit: Fit
    expectation: Expectation[Statistics]
    losses: list[float]


def run_em(model: Model[Any, Any], settings: Settings, monitor: Monitor) -> Solution:
    """The best of the restarts. The first always runs one iteration, however short the time."""
    best: Descent[Any, Any] | None = None
    traces: list[list[float]] = []
    failure = "no start found a feasible point"
    sign = -1.0 if model.maximises else 1.0
    for restart in range(settings["restarts"]):
        if restart and monitor.expired:
            break
        rng = np.random.default_rng([settings.seed, restart])
        try:
            descent = descend(model, model.start(restart, rng, monitor), None, settings, monitor)
        except InfeasibleError as error:
            return Solution("infeasible", "native", "EM", message=str(error))
        except StartFailedError as error:
            failure = str(error)
            continue
        traces.append(descent.losses)
        if best is None or descent.losses[-1] < best.losses[-1]:
            best = descent
        monitor.progress(
            f"EM start {restart + 1} of {settings['restarts']}, best {sign * best.losses[-1]:.6g}"
        )
    if best is None:
        return Solution("failed", "native", "EM", message=failure)
    best = _after_moves(model, best, traces, settings, monitor)
    solution = model.solution(best.fit, best.expectation)
    details = {"em_traces": [[sign * loss for loss in trace] for trace in traces]}
    status = "limit" if monitor.expired else solution.status
    return replace(solution, status=status, details={**solution.details, **details})


def descend(
    model: Model[Fit, Statistics],
    expectation: Expectation[Statistics],
    fit: Fit | None,
    settings: Settings,
    monitor: Monitor,
) -> Descent[Fit, Statistics]:
    """Alternate the two steps. An iteration that would raise the loss is not taken."""
    losses: list[float] = []
    for _ in range(settings["iterations"]):
        candidate = model.maximise(expectation, fit, monitor)
        after = model.expect(candidate, expectation)
        if not np.isfinite(after.loss) or (losses and after.loss > losses[-1]):
            break
        before, fit, expectation = expectation, candidate, after
        losses.append(after.loss)
        if monitor.expired or model.settled(before, after, _tolerance(model, settings)):
            break
    if fit is None or not losses:
        raise StartFailedError("the objective was not finite at any start")
    return Descent(fit, expectation, losses)


def _tolerance(model: Model[Any, Any], settings: Settings) -> float:
    return float(settings["tolerance"] or model.tolerance)


def _after_moves(
    model: Model[Fit, Statistics],
    best: Descent[Fit, Statistics],
    traces: list[list[float]],
    settings: Settings,
    monitor: Monitor,
) -> Descent[Fit, Statistics]:
    rng = np.random.default_rng([settings.seed, settings["restarts"]])
    for _ in range(_MOST_ACCEPTED_MOVES):
        if monitor.expired:
            break
        for start, fit in model.moves(best.fit, best.expectation, rng, monitor):
            try:
                descent = descend(model, start, fit, settings, monitor)
            except StartFailedError:
                continue
            gain = best.losses[-1] - descent.losses[-1]
            if gain > 0:
                traces.append(descent.losses)
                best = descent
            if monitor.expired or gain > _tolerance(model, settings) * abs(best.losses[-1]):
                break
        else:
            break
    return best
