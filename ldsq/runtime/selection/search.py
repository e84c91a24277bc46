"""The walk over candidates: along one axis at a time, until the winner stays put."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ldsq.dsl.build import variant
from ldsq.dsl.problem import Problem
from ldsq.errors import ProblemError, Refusal
from ldsq.runtime.monitor import Monitor
from ldsq.runtime.selection.criteria import Criterion, Score, Solver, winner

# A size up to the first is always tried; a larger one while it is within the second of the best.
_ALWAYS_TRIED = 8
_PATIENCE = 3

Point = tuple[Any, ...]


@dataclass(frozen=True)
class Axis:
    name: str
    values: Sequence[Any]
    start: Any
    is_size: bool
    """Whether smaller values make simpler models, as with K and n."""


@dataclass(frozen=True, eq=False)
class Trial:
    point: Point
    score: Score | None
    failure: str | None = None
    infeasible: bool = False


def worth_trying(size: int, smaller: Sequence[Trial]) -> bool:
    """Whether to go on to `size`, after the trials of the sizes below it."""
    scores = [(trial.score.value, k) for k, trial in enumerate(smaller, 1) if trial.score]
    return size <= _ALWAYS_TRIED or not scores or len(smaller) - min(scores)[1] < _PATIENCE


def _is_enough(count: int, by_count: dict[int, Score]) -> bool:
    """Whether no larger K gains more than cutting up a homogeneous cluster would.

    Further cuts of one cloud gain less and less: in all, about the square root of their number.
    """
    value, gain = by_count[count].value, by_count[count].split_gain or 0.0
    return all(
        value - score.value <= gain * math.sqrt(more - count) + score.allowance
        for more, score in by_count.items()
        if more > count
    )


class Search:
    def __init__(
        self,
        problem: Problem,
        axes: Sequence[Axis],
        criterion: Criterion,
        solve: Solver,
        *,
        label_constraints: bool = True,
    ) -> None:
        self._label_constraints = label_constraints
        self._problem, self._criterion, self._solve = problem, criterion, solve
        self.axes = axes
        self.trials: dict[Point, Trial] = {}
        self.cut_short = False

    def overrides(self, point: Point) -> dict[str, Any]:
        return {axis.name: value for axis, value in zip(self.axes, point, strict=True)}

    def describe(self, point: Point) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.overrides(point).items())

    def best(self) -> Trial | None:
        scored = [(trial, trial.score) for trial in self.trials.values() if trial.score]
        if not scored:
            return None
        if scored[0][1].split_gain is not None:
            # K is the first coordinate. Of its trials, the best comes last and so stays.
            by_count = {
                trial.point[0]: score
                for trial, score in sorted(scored, key=lambda pair: -pair[1].value)
            }
            enough = min(count for count in by_count if _is_enough(count, by_count))
            scored = [(trial, score) for trial, score in scored if trial.point[0] <= enough]
        sizes = [
            tuple(value for axis, value in zip(self.axes, trial.point, strict=True) if axis.is_size)
            for trial, _ in scored
        ]
        return scored[winner([score for _, score in scored], sizes)][0]

    def run(self, monitor: Monitor) -> None:
        """However short the time, it goes on until a candidate has a score, unless interrupted."""
        point, tried = tuple(axis.start for axis in self.axes), -1
        while len(self.trials) > tried:
            tried = len(self.trials)
            for place in range(len(self.axes)):
                self._scan(point, place, monitor)
                best = self.best()
                point = best.point if best else self._largest(point, place)

    def _largest(self, point: Point, place: int) -> Point:
        """With nothing feasible so far, more states are the likeliest cure."""
        later = zip(self.axes[place + 1 :], point[place + 1 :], strict=True)
        return (*point[: place + 1], *(a.values[-1] if a.is_size else value for a, value in later))

    def _scan(self, point: Point, place: int, monitor: Monitor) -> None:
        axis, line = self.axes[place], list[Trial]()
        for value in axis.values:
            if axis.is_size and not worth_trying(value, line):
                return
            candidate = (*point[:place], value, *point[place + 1 :])
            if candidate not in self.trials:
                if monitor.expired and (self.best() or (self.trials and monitor.interrupted)):
                    self.cut_short = True
                    return
                monitor.progress(f"trying {self.describe(candidate)}")
                self.trials[candidate] = self._try(candidate, monitor.within(self._share(monitor)))
            line.append(self.trials[candidate])

    def _share(self, monitor: Monitor) -> float:
        """Small candidates come first and need less, so each may take twice an even share."""
        lines = [min(len(axis.values), _ALWAYS_TRIED) for axis in self.axes]
        expected = sum(lines) + (lines[0] if len(lines) > 1 else 0)
        return monitor.remaining * min(1, 2 / max(expected - len(self.trials), 1))

    def _try(self, point: Point, monitor: Monitor) -> Trial:
        try:
            candidate = variant(
                self._problem, self.overrides(point), label_constraints=self._label_constraints
            )
            outcome = self._criterion.score(candidate, self._solve, monitor)
        except (ProblemError, Refusal) as error:
            return Trial(point, None, error.message)
        if not isinstance(outcome, Score):
            self.cut_short |= monitor.expired
            reason = outcome.message or outcome.status
            return Trial(point, None, reason, infeasible=outcome.status == "infeasible")
        self.cut_short |= outcome.cut_short
        if not math.isfinite(outcome.value):
            return Trial(point, None, "the score is not finite")
        return Trial(point, outcome)
