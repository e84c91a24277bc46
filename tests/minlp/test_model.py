"""What a user sees of the Pyomo model, and what the compiler refuses."""

import numpy as np
import pyomo.environ as pyo
import pytest

from ldsq.compilers.minlp.formulation import Formulation, NoBoundError
from ldsq.compilers.minlp.model import Point, compile_problem, to_pyomo
from ldsq.compilers.minlp.route import route
from ldsq.compilers.minlp.symmetry import is_symmetric
from ldsq.errors import LdsqError, Refusal
from tests.minlp.support import (
    CENTROID,
    FIT,
    MEANS,
    TRAJECTORY,
    decays,
    partitions,
    problem,
    worst_violation,
)

FORWARD = "2 * phi[c, t+1] - G[c] * phi[c, t] == 2 * w[c, t+1]"


def test_names_and_indices_are_the_users_and_the_dynamics_hold_at_every_step():
    model = to_pyomo(problem(CENTROID, decays(0, steps=4), n=2))
    assert list(model.l) == [(i, c) for i in (1, 2, 3, 4) for c in (1, 2)]
    assert len(model.G) == 8 and len(model.phi) == 16
    assert list(model.dynamics) == [(c, t, j) for c in (1, 2) for t in (2, 3, 4) for j in (1, 2)]
    assert "G[2,1,2]*phi[2,2,2]" in str(model.dynamics[2, 3, 1].body)
    assert model.w[1, 1, 1].fixed and not model.w[1, 2, 1].fixed


def test_a_name_that_pyomo_or_the_compiler_uses_is_kept_apart():
    text = "data X\nclusters K = 2\nindicator l\nscalar name\nscalar objective\n"
    model = to_pyomo(problem(text + "name: name >= 1\nminimize name^2 + objective^2", decays(0)))
    assert model.objective.ctype is pyo.Var and model.name_2.ctype is pyo.Var
    assert len(list(model.component_objects(pyo.Objective))) == 1


def test_bounds_follow_from_constraints_and_from_a_cutoff():
    X = np.array([0.0, 1, 10, 11]).reshape(4, 1, 1).repeat(2, axis=1)
    stated = problem(CENTROID, X)
    assert to_pyomo(stated).G[1, 1, 1].bounds == (-1, 1)
    assert to_pyomo(stated).f[1, 1, 1].bounds == (None, None)
    model = to_pyomo(stated, cutoff=400.0)
    assert model.w[1, 2, 1].bounds == pytest.approx((-20, 20), abs=1e-3)
    assert model.phi[1, 2, 1].bounds == pytest.approx((-40, 40), abs=1e-3)
    # Some trajectory is in the cluster, so its output lies within 20 of one of them.
    assert model.f[2, 1, 1].bounds == pytest.approx((-20, 31), abs=1e-3)


@pytest.mark.parametrize(
    ("text", "cutoff", "name"), [(CENTROID, None, "`f`"), (TRAJECTORY, 5.0, "`G` and `phi`")]
)
def test_the_big_m_form_names_the_variable_that_needs_a_bound(text, cutoff, name):
    with pytest.raises(NoBoundError, match=f"needs a bound on {name}") as caught:
        to_pyomo(problem(text, decays(0)), form="bigm", cutoff=cutoff)
    assert "l[i]" in problem(text, decays(0)).source.excerpt(caught.value.span)


@pytest.mark.parametrize(
    ("statement", "symmetric"),
    [
        ("size(c) >= 1", True),
        ("l[1] != l[2]", True),
        ("f[l[1], 1] <= 9", True),
        ("l[3] == 1", False),
        ("size(1) <= 1", False),
        ("f[2, t] <= 9", False),
        ("f[c, 1] <= f[c-1, 1]", False),
        ("param cap = [1, 3]\nsize(c) <= cap[c]", False),
        ("param cap = [1, 3]\nf[l[i], 1] <= cap[l[i]]", False),
    ],
)
def test_symmetry_is_broken_only_where_there_is_one(statement, symmetric):
    stated = problem(f"{MEANS}{statement}\nminimize {FIT}", decays(0))
    assert is_symmetric(stated) == symmetric
    assert hasattr(to_pyomo(stated), "symmetry") == symmetric
    assert not hasattr(to_pyomo(stated, break_symmetry=False), "symmetry")


def test_symmetry_breaking_keeps_one_numbering_of_each_partition():
    model = to_pyomo(problem(f"{MEANS}minimize {FIT}", decays(0, count=5), K=3))
    kept = 0
    for labels in partitions(5, 3):
        for (i, c), indicator in model.l.items():
            indicator.value = int(labels[i - 1] == c - 1)
        kept += worst_violation(model) <= 0
    assert kept == 25  # The Stirling number S(5, 3).


def test_a_covariance_is_positive_semidefinite():
    stated = problem(f"{MEANS}covariance P : 2\nminimize {FIT} + trace(P)", decays(0))
    compiled = compile_problem(stated, Formulation())
    for matrix, allowed in (([[2, 1], [1, 1]], True), ([[1, 2], [2, 1]], False)):
        compiled.load(Point({"f": np.zeros((2, 3, 1)), "P": matrix}, np.array([0, 1, 0, 1])))
        assert (worst_violation(compiled.model) < 1e-9) == allowed


def test_a_free_or_open_dimension_is_refused_at_its_line():
    for line in ("dimension n free", "dimension n <= 3"):
        stated = problem(CENTROID.replace("dimension n = 1", line), decays(0))
        with pytest.raises(Refusal) as caught:
            to_pyomo(stated)
        assert stated.source.line(caught.value.span.line) == line


def test_a_model_too_large_to_build_is_refused_with_figures():
    with pytest.raises(Refusal, match=r"4,000 binary .* over the limit of 10,000,000"):
        route(problem(TRAJECTORY, np.ones((2000, 200, 1)), n=6))


@pytest.mark.parametrize("options", [{"form": "cubic"}, {"cutoff": np.nan}, {"solver": "scip"}])
def test_a_wrong_option_is_an_error(options):
    with pytest.raises(LdsqError, match=f"`{next(iter(options))}`"):
        to_pyomo(problem(CENTROID, decays(0)), **options)


@pytest.mark.parametrize(
    ("text", "gain"),
    [
        (CENTROID, 1.0),
        (CENTROID.replace("opnorm(G[c]) <= 1", "norm(G[c]) <= 1.1"), 1.1),
        (CENTROID.replace("phi[c, t] == G[c] * phi[c, t-1] + w[c, t]", FORWARD), 0.5),
    ],
)
def test_a_state_s_bounds_grow_with_the_norm_of_its_matrix_and_hold_on_the_worst_path(text, gain):
    steps, cutoff = 40, 9.0
    model = to_pyomo(problem(text, decays(0, steps=steps), n=3), cutoff=cutoff)
    # The first state and the noises share the cutoff, and all push one entry the same way.
    reached = np.sqrt(cutoff * np.cumsum(gain ** (2 * np.arange(steps))))
    bounds = np.array([model.phi[2, t + 1, 1].ub for t in range(steps)], dtype=float)
    assert (reached <= bounds).all() and (bounds <= 12 * reached).all()
