"""Choose what a problem leaves open, and solve it at that choice."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from ldsq.dsl.build import variant
from ldsq.dsl.problem import Problem
from ldsq.runtime.monitor import Monitor
from ldsq.runtime.selection.cluster_dimensions import (
    CommonDimension,
    OutOfTime,
    Refinement,
    Refiner,
)
from ldsq.runtime.selection.request import criterion_for, open_axes
from ldsq.runtime.selection.search import Search, Trial
from ldsq.runtime.selection.table import selection_table
from ldsq.runtime.settings import Settings
from ldsq.runtime.solution import Solution, Status

Run = Callable[[Problem, Settings, Monitor], Solution]

# Of a time limit. The rest is for the final fit and for each cluster's dimension.
_SEARCH_SHARE = 0.6
_CUT_SHORT = "stopped before every candidate had been fitted in full, so the choice may be off"


def choose(problem: Problem, settings: Settings, monitor: Monitor, run: Run) -> Solution:
    """EM compares the candidates whatever the method, which then solves the winner."""
    return _Choice(problem, settings, monitor, run).solution()


class _Choice:
    def __init__(self, problem: Problem, settings: Settings, monitor: Monitor, run: Run) -> None:
        self._problem, self._settings, self._monitor, self._run = problem, settings, monitor, run
        axes = open_axes(problem, settings)
        self._criterion = criterion_for(problem, settings)
        self._inner = settings if settings.method == "em" else settings.for_stage(problem, "em")
        self._search = Search(problem, axes, self._criterion, self._compare)
        self._notes: list[str] = []
        if settings.method != "em":
            self._notes.append(
                f"EM compared the candidates, and {settings.method} solved the winner."
            )

    def _compare(self, candidate: Problem, monitor: Monitor) -> Solution:
        return self._run(candidate, self._inner, monitor)

    def solution(self) -> Solution:
        self._search.run(self._monitor.within(_SEARCH_SHARE * self._monitor.remaining))
        while best := self._search.best():
            solution = self._solved(best)
            if solution.status != "infeasible":
                return self._completed(best, solution)
            # Hiding steps loosens the constraints, so a winner can fail on the whole data.
            failure = solution.message or solution.status
            self._search.trials[best.point] = Trial(best.point, None, failure, infeasible=True)
        return self._failure()

    def _fixed(self, trial: Trial) -> Problem:
        return variant(self._problem, self._search.overrides(trial.point))

    def _solved(self, trial: Trial) -> Solution:
        if trial.score and trial.score.solution and self._settings.method == "em":
            return trial.score.solution
        self._monitor.progress(f"solving with {self._search.describe(trial.point)}")
        monitor = self._monitor
        if self._problem.dimension.mode == "chosen" and self._settings.method == "em":
            monitor = monitor.within(monitor.remaining / 2)
        return self._run(self._fixed(trial), self._settings, monitor)

    def _failure(self) -> Solution:
        trials = list(self._search.trials.values())
        proven = all(trial.infeasible for trial in trials) and not self._search.cut_short
        last = trials[-1]
        example = f"with {self._search.describe(last.point)}: {last.failure}"
        status: Status = "infeasible" if proven else "failed"
        return Solution(status, "native", "EM", message=f"no candidate has a solution; {example}")

    def _completed(self, best: Trial, solution: Solution) -> Solution:
        chosen, dimension = self._search.overrides(best.point), self._problem.dimension
        refinement, warnings = None, solution.warnings
        if dimension.mode == "chosen":
            refinement = self._refinement(best, solution)
            dimensions = (chosen[dimension.name],) * self._fixed(best).clusters.value
            if refinement and refinement.solution:
                solution, dimensions = refinement.solution, refinement.dimensions
            chosen[dimension.name] = max(dimensions)
            solution = replace(solution, dimensions=dimensions)
        warnings = tuple(dict.fromkeys((*warnings, *solution.warnings, *self._warnings(chosen))))
        if self._search.cut_short and solution.labels is not None:
            solution = replace(solution, status="limit", message=_CUT_SHORT)
        if solution.bound is not None or self._settings["certify"]:
            self._notes.append("The bound holds for the chosen values, not for the choice.")
        table = selection_table(
            self._search, self._criterion, best, refinement, dimension.name, self._notes
        )
        details = {**solution.details, "selection": table}
        return replace(
            solution, chosen={**solution.chosen, **chosen}, warnings=warnings, details=details
        )

    def _refinement(self, best: Trial, solution: Solution) -> Refinement | None:
        problem, bound = self._fixed(best), self._problem.dimension.value
        if problem.clusters.value == 1 or bound == 1 or solution.labels is None:
            return None
        common = f"All clusters have the same {problem.dimension.name}"
        try:
            if self._settings.method != "em":
                raise CommonDimension(f"{self._settings.method} does not fit unequal dimensions")
            if self._monitor.expired:
                raise OutOfTime
            refiner = Refiner(problem, bound, self._criterion, self._compare, self._inner)
            refinement = refiner.refine(solution, self._monitor)
        except CommonDimension as reason:
            self._search.cut_short |= isinstance(reason, OutOfTime)
            self._notes.append(f"{common}: {reason}.")
            return None
        assert best.score is not None
        limit = best.score.value + best.score.allowance
        if refinement.solution and not (refinement.score and refinement.score.value <= limit):
            self._notes.append(f"{common}: with each cluster's best, the whole scored worse.")
            return replace(refinement, solution=None)
        return refinement

    def _warnings(self, chosen: dict[str, float]) -> Iterator[str]:
        for axis in self._search.axes:
            name, value = axis.name, chosen[axis.name]
            if axis.is_size and 1 < value == axis.values[-1] != self._problem.data.count:
                yield f"{name} = {value} is at its bound; a larger one may be better"
        param = self._settings["choose"]
        if param in self._problem.origin.overrides and self._settings["among"]:
            yield f"the value given for `{param}` has no effect: `choose` sets it"
