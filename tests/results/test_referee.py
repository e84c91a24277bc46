"""The referee believes the variables, and nothing else that a method says."""

from dataclasses import replace

import numpy as np
import pytest

import ldsq
from ldsq.runtime.referee import referee
from ldsq.runtime.solution import Solution
from tests.language.support import BASE, edited


@pytest.fixture(scope="module")
def solved():
    return ldsq.parse(BASE).solve()


def judged(result, **claims):
    solution = Solution("optimal", "outside", "", result.assignment - 1, result.variables)
    return referee(result.problem(), replace(solution, **claims), method="em", seconds=0)


def test_optimal_needs_a_bound_that_closes_the_gap(solved):
    assert judged(solved).status == "local"
    loose = judged(solved, bound=solved.objective / 2)
    assert (loose.status, loose.gap) == ("local", pytest.approx(0.5))
    assert judged(solved, bound=solved.objective * (1 - 1e-5)).status == "optimal"


def test_a_bound_above_a_feasible_value_is_dropped(solved):
    result = judged(solved, bound=2 * solved.objective)
    assert (result.status, result.bound) == ("local", None)
    assert "dropped" in result.warnings[0]


def test_an_infeasible_point_is_no_solution(solved):
    result = judged(solved, variables={**solved.variables, "F": 2 * solved.variables["F"]})
    assert result.status == "failed"
    assert "violates" in result.message


def test_idle_steps_are_zero(solved):
    w = solved.variables["w"].copy()
    w[:, 0] = 5
    result = judged(solved, variables={**solved.variables, "w": w})
    assert result.objective == solved.objective
    assert not result.variables["w"][:, 0].any()


def test_poles_are_those_of_the_simulated_systems(solved):
    poles = sorted((system.poles[0] for system in solved.systems), key=np.real)
    assert poles == pytest.approx([-0.9 + 0.3j, 0.9 + 0.3j], abs=0.05)
    assert solved.systems[0].path == pytest.approx(solved.variables["f"][0])


def test_two_lags_give_the_roots_of_the_recurrence():
    lags = "G[c] * phi[c, t-1] - 0.5 * phi[c, t-2]"
    problem = ldsq.parse(edited("G[c] * phi[c, t-1]", lags), n=1)
    variables = {name: np.zeros(problem.array_shape(name)) for name in problem.variables}
    variables["G"] += 0.8
    solution = Solution("local", "outside", "", np.arange(8) % 2, variables)
    (system, _) = referee(problem, solution, method="em", seconds=0).systems
    assert np.sort(system.poles) == pytest.approx(np.sort(np.roots([1, -0.8, 0.5])))


def test_labels_change_nothing_but_the_scores(solved):
    data = solved.problem().data
    other = solved.problem().variant(X=replace(data, labels=tuple("abababab"))).solve()
    assert other.to_dict()["variables"] == solved.to_dict()["variables"]
    assert other.scores != solved.scores
