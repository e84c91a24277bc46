import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.likelihood.support import (
    FULL,
    TEMPLATE,
    assert_never_falls,
    oscillators,
    solve,
    with_gaps,
)

VALUES, LABELS = oscillators(count=10, steps=40)
TEXTS = {"normal": FULL, "student": TEMPLATE}


def changed(where, value):
    values = VALUES.copy()
    values[where] = value
    return values


def triple_integrator():
    noise = np.random.default_rng(0).normal(size=(2, 10, 100, 1))
    return noise[0].cumsum(axis=1).cumsum(axis=1).cumsum(axis=1) + 0.1 * noise[1]


HARD = {
    "a constant trajectory": (changed(0, 3.0), 2),
    "a duplicated channel": (np.concatenate([VALUES, VALUES[:, :, :1]], axis=2), 2),
    "n far too large": (VALUES[::2, :12, :1], 16),
    "a triple integrator": (triple_integrator(), 3),
    "one huge outlier": (changed((3, 7, 0), 1e12), 2),
    "an outlier in every channel": (changed((3, 7), 1e9), 2),
}
ODD = {
    "all zeros": np.zeros((4, 6, 2)),
    "all the same": np.full((4, 6, 2), 7.0),
    "a constant channel": changed((..., 1), 5.0),
    "a channel that one cluster lacks": changed((slice(10), ..., 1), np.nan),
    "one step": VALUES[:, :1],
    "two steps": VALUES[:, :2],
    "a trajectory of one step": [VALUES[0, :1], *VALUES[1:]],
    "as many trajectories as clusters": VALUES[[0, -1]],
    "more channels than steps": np.random.default_rng(0).normal(size=(4, 3, 20)),
    "no noise": np.cos(np.arange(30) * np.repeat([0.3, 0.9], 3)[:, None] + np.arange(6)[:, None]),
    "an explosion": VALUES * 1.8 ** np.arange(40)[:, None],
}


def assert_sound(result):
    assert result.status == "local", result.message
    assert np.isfinite(result.objective)
    assert all(np.isfinite(value).all() for value in result.variables.values())
    for name in "PQR":
        for covariance in result.variables[name]:
            eigenvalues = np.linalg.eigvalsh(covariance)
            assert eigenvalues[0] >= -1e-14 * eigenvalues[-1]
    assert_never_falls(result)
    reached = max(trace[-1] for trace in result.details["em_traces"])
    assert result.objective == pytest.approx(reached, rel=1e-3)


@pytest.mark.parametrize("case", HARD)
def test_results_stay_finite_over_300_iterations(case):
    values, n = HARD[case]
    assert_sound(solve(FULL, values, {"n": n}, iterations=300, tolerance=1e-300))


@pytest.mark.parametrize("case", HARD)
def test_student_results_stay_finite(case):
    values, n = HARD[case]
    assert_sound(solve(TEMPLATE, values, {"n": n}, iterations=30))


@pytest.mark.parametrize("case", ODD)
def test_degenerate_data_gives_a_sound_result(case):
    assert_sound(solve(TEMPLATE, ODD[case], restarts=3, iterations=8))


def test_a_start_does_not_cluster_by_the_channels_that_are_missing():
    values, labels = oscillators((0.3, 1.2), count=10, steps=40, width=3)
    values[::3, :, 0] = np.nan
    result = solve(FULL, values, iterations=3)
    assert adjusted_rand_score(labels, result.assignment) == 1


def test_a_channel_that_a_cluster_never_shows_is_not_taken_to_be_exact():
    result = solve(FULL, ODD["a channel that one cluster lacks"], iterations=3)
    assert np.diagonal(result.variables["R"], axis1=1, axis2=2).min() > 1e-3


def test_a_spare_cluster_takes_a_huge_outlier():
    result = solve(TEMPLATE, changed((3, 7, 0), 1e12), {"K": 3}, restarts=2, iterations=20)
    others = np.arange(len(LABELS)) != 3
    assert adjusted_rand_score(LABELS[others], result.assignment[others]) == 1


@pytest.mark.parametrize(("family", "gaps"), [("normal", True), ("student", False)])
def test_units_and_origin_do_not_change_the_partition(family, gaps):
    values = oscillators(angles=(0.3, 0.45, 0.6), count=8, steps=16)[0]  # the clusters overlap
    series = with_gaps(values) if gaps else list(values)
    count = sum(np.isfinite(each).sum() for each in series)

    def fitted(scale, shift):
        moved = [scale * each + shift for each in series]
        return solve(TEXTS[family], moved, {"K": 3}, restarts=3, iterations=15)

    plain = fitted(1, 0)
    for scale, shift in ((1e6, 0), (1e-6, 0), (1, 1e4)):
        result = fitted(scale, shift)
        assert list(result.assignment) == list(plain.assignment)
        assert result.objective + count * np.log(scale) == pytest.approx(plain.objective, abs=1e-3)
        assert result.max_violation < 1e-6


def test_data_that_underflows_fails_with_a_reason():
    result = solve(FULL, 1e-200 * VALUES)
    assert result.status == "failed"
    assert "rescale the data" in result.message
