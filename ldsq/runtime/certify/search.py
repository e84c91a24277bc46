"""An anytime search for a bound on the global optimum of a centroid problem."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ldsq.dsl.problem import Problem
from ldsq.errors import Refusal
from ldsq.runtime.certify import enumeration, pairs
from ldsq.runtime.certify.costs import ClusterCosts
from ldsq.runtime.certify.incumbent import Incumbent
from ldsq.runtime.certify.ledger import Ledger
from ldsq.runtime.certify.scatter import membership
from ldsq.runtime.certify.scope import caveats, centroid_plan, no_bound_warning
from ldsq.runtime.monitor import Monitor
from ldsq.runtime.settings import Settings
from ldsq.runtime.solution import Solution

# Without a time limit the search gets the longer budget, or the shorter once the gap is small.
LONG_BUDGET = 60.0
SHORT_BUDGET = 10.0
SMALL_GAP = 0.01

_QUICK_SECONDS = 3.0
_QUICK_STEPS = 15
_QUICK_TRAJECTORIES = 300


def certify(problem: Problem, solution: Solution, settings: Settings, monitor: Monitor) -> Solution:
    """`solution`, or a better one, with the best bound that the time allows."""
    if solution.labels is None:
        return solution
    try:
        plan = centroid_plan(problem)
    except Refusal as refusal:
        warning = no_bound_warning(problem, solution, refusal)
        return replace(solution, warnings=(*solution.warnings, warning))
    solution = replace(solution, warnings=(*solution.warnings, *caveats(problem, solution)))
    unlimited = math.isinf(monitor.remaining)
    stage = monitor.within(LONG_BUDGET if unlimited else math.inf)
    incumbent = Incumbent(problem, plan, solution, settings, stage)
    costs = ClusterCosts(plan, problem.data.values, stage)
    ledger = Ledger(costs, plan.rules, solution.labels, incumbent.objective, incumbent.improve)
    if solution.bound is not None:
        ledger.raise_unsettled(solution.bound)
    trace = _Trace(ledger, monitor)
    for _ in _steps(ledger, stage):
        trace.update()
        content = unlimited and stage.elapsed >= SHORT_BUDGET and ledger.gap <= SMALL_GAP
        if ledger.finished or stage.expired or content:
            break
    return _concluded(incumbent.solution, ledger, trace.finish(), monitor, stage)


def quick_bound(problem: Problem, monitor: Monitor) -> float | None:
    """A bound that needs no solution and a few seconds at most; None outside the family."""
    try:
        plan = centroid_plan(problem)
    except Refusal:
        return None
    stage = monitor.within(min(_QUICK_SECONDS, monitor.remaining / 4))
    costs = ClusterCosts(plan, problem.data.values, stage.within(stage.remaining / 2))
    costs.learn(np.ones((1, problem.data.count)))
    kmeans = costs.kmeans()
    bounds = kmeans.spectral_bounds()
    if plan.clusters < problem.data.count <= _QUICK_TRAJECTORIES:
        tighter = itertools.islice(pairs.root_bounds(kmeans, plan.rules), _QUICK_STEPS)
        bounds = itertools.chain(bounds, tighter)
    best = plan.constant
    for bound in bounds:
        best = max(best, bound)
        if stage.expired:
            break
    return best


def _steps(ledger: Ledger, monitor: Monitor) -> Iterator[None]:
    """Raise the ledger's bound in short steps, cheapest first."""
    costs, count = ledger.costs, len(ledger.labels)
    for bound in costs.kmeans().spectral_bounds():
        ledger.raise_unsettled(bound)
        yield
    ledger.settle(ledger.labels)
    if len(ledger.rules.least) in (1, count):  # There is no other partition.
        ledger.raise_unsettled(math.inf)
    yield
    costs.learn(np.vstack([np.ones(count), membership(ledger.labels)]))
    kmeans = costs.kmeans(ledger.labels)
    searches: list[Iterator[float]]
    searches = [itertools.chain(kmeans.spectral_bounds(), pairs.branch_and_cut(kmeans, ledger))]
    if count <= enumeration.MOST_TRAJECTORIES and kmeans.clusters <= enumeration.MOST_CLUSTERS:
        searches.append(enumeration.Enumeration(ledger).search())
    for bound in _in_turns(searches, monitor):
        ledger.raise_unsettled(bound)
        yield


def _in_turns(searches: list[Iterator[float]], monitor: Monitor) -> Iterator[float]:
    """Give the searches equal time: which of them does better depends on the data."""
    spent = dict.fromkeys(searches, 0.0)
    while spent:
        search, started = min(spent, key=spent.__getitem__), monitor.elapsed
        bound = next(search, None)
        spent[search] += monitor.elapsed - started
        if bound is None:
            del spent[search]
        else:
            yield bound


class _Trace:
    """Shows the gap, and records it whenever it has shrunk noticeably."""

    def __init__(self, ledger: Ledger, monitor: Monitor) -> None:
        self._ledger, self._monitor = ledger, monitor
        self._rows: list[list[float]] = []
        self._gap, self._shown_at = math.inf, -math.inf

    def update(self) -> None:
        ledger, now = self._ledger, self._monitor.elapsed
        gap = ledger.gap
        if gap < 0.98 * self._gap or not self._rows:
            self._gap = gap
            self._rows.append([now, ledger.objective, ledger.bound])
        if now - self._shown_at > 0.2:
            self._shown_at = now
            self._monitor.progress(
                f"certifying: best {ledger.objective:.6g}, bound {ledger.bound:.6g}, gap {gap:.2%}"
            )

    def finish(self) -> list[list[float]]:
        return [*self._rows, [self._monitor.elapsed, self._ledger.objective, self._ledger.bound]]


def _concluded(
    solution: Solution, ledger: Ledger, trace: list[list[float]], run: Monitor, stage: Monitor
) -> Solution:
    details = {**solution.details, "partition_proven": ledger.partition_proven, "gap_trace": trace}
    solution = replace(solution, bound=ledger.bound, details=details)
    if ledger.bound >= ledger.enough:
        return replace(solution, message=None)
    if run.expired and not ledger.finished:
        return replace(solution, status="limit")
    if ledger.finished or stage.elapsed < SHORT_BUDGET or math.isfinite(run.remaining):
        message = "the search for a bound ended: more time would not raise it"
    else:
        message = "the search for a bound used its default time; --time-limit gives it more"
    return replace(solution, message=solution.message or message)
