"""Models that no native kernel recognises."""

import numpy as np
import pytest

import ldsq
from tests.selection.support import simulated, template_text

SECOND_ORDER = """
data Y
clusters K = 2
dimension n = 1
indicator z
scalar a[c]
scalar b[c]
state s[c, t] : n
noise e[c, t] : n
s[c, t+1] - a[c] * s[c, t] - e[c, t+1] == b[c] * s[c, t-1]
minimize max(c: 3 * sum(i, t: (z[i] == c) * sumsq(Y[i, t] - s[c, t])) + 10 * sum(t: sumsq(e[c, t])))
"""

AUTOREGRESSION = """
data X
clusters K = 2
dimension n = 1
indicator l
scalar a[c]
minimize sum(i, t: norm1(X[i, t] - a[l[i]] * X[i, t-1]))
"""


def sample(seed):
    return simulated([0.9, -0.8], 2, 6, in_phase=True, process=0.03, noise=0.03, seed=seed)[0]


def test_costs_are_the_users_own_terms_and_forecasts_follow_the_equations():
    result, new = ldsq.parse(SECOND_ORDER, Y=sample(0)).solve(restarts=1), sample(1)
    a, b, s = (result.variables[name] for name in "abs")
    prediction = result.predict(new, forecast=2)
    np.testing.assert_allclose(prediction.costs, 3 * ((new[:, None] - s) ** 2).sum(axis=(2, 3)))
    c = prediction.assignment[0] - 1
    first = a[c] * s[c, -1] + b[c] * s[c, -2]
    np.testing.assert_allclose(prediction.forecast[0], [first, a[c] * first + b[c] * s[c, -1]])


def test_a_model_without_states_takes_any_length():
    result = ldsq.parse(AUTOREGRESSION, X=sample(0)).solve(restarts=2)
    new, a = np.random.default_rng(0).normal(size=(3, 11)), result.variables["a"]
    prediction = result.predict(new, forecast=2)
    expected = np.abs(new[:, None, 1:] - a[:, None] * new[:, None, :-1]).sum(axis=2)
    np.testing.assert_allclose(prediction.costs, expected)
    own = a[prediction.assignment - 1, None]
    np.testing.assert_allclose(prediction.forecast[:, :, 0], new[:, -1:] * own ** [1, 2])


def test_each_new_trajectory_gets_its_own_states_under_the_constraints():
    text = template_text("trajectory") + "abs(v[i, t]) <= 0.2\nabs(w[i, t]) <= 0.3\n"
    values = sample(0)
    result = ldsq.parse(text, X=values, n=1).solve(restarts=2)
    prediction = result.predict(values, forecast=1)
    assert prediction.assignment.tolist() == result.assignment.tolist()
    assert prediction.costs.min(axis=1).sum() == pytest.approx(result.objective, rel=1e-4)
    assert np.isinf(prediction.costs.max(axis=1)).all()
    np.testing.assert_allclose(prediction.forecast, result.forecast(1), atol=1e-4)
    with pytest.raises(ldsq.DataError, match="fits no cluster"):
        result.predict([[0, 9, 9, 0, 0, 9]])


def test_a_term_about_one_fitted_trajectory_is_refused():
    text = AUTOREGRESSION.rstrip() + " + sumsq(X[1, 2] - a[1])\n"
    result = ldsq.parse(text, X=sample(0)).solve(restarts=1)
    with pytest.raises(ldsq.ProblemError, match="singles out a trajectory"):
        result.predict(sample(1))
