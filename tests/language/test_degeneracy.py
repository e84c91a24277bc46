"""The k-means warning comes exactly where the scale of the state is free."""

import pytest

import ldsq
from tests.language.support import BASE, edited

BOUND = "norm(F[c]) <= 1"
UNBOUNDED = edited(BOUND, "")
FREE_SCALE = {
    "F a vector": ("matrix F[c] : (n, m)", "vector F[c] : n"),
    "F on the right": ("F[c]' * phi[c, t]", "phi[c, t]' * F[c]"),
    "no dimension statement": ("dimension n", "param n"),
    "the data's size written as n": (
        "n = 2",
        "n = 1",
        "(n, m)",
        "(n, n)",
        "v[c, t] : m",
        "v[c, t] : n",
    ),
    "a box on the noise": ("opnorm", "-0.1 <= w[c, t] <= 0.1\nopnorm"),
    "a budget for the noise": ("opnorm", "2 * sum(t: sumsq(w[c, t])) <= 1\nopnorm"),
    "a drift": ("+ w[c, t]", "+ d[c] + w[c, t]", "noise v", "vector d[c] : n\nnoise v"),
    "a sign on F": ("opnorm", "F[c] >= 0\nopnorm"),
    "a lower bound on F": ("opnorm", "norm(F[c]) >= 1\nopnorm"),
    "a weight of 0 on F": ("minimize", "minimize 0 * sum(c: sumsq(F[c])) +"),
}
FIXED_SCALE = {
    "a box on F": ("opnorm", "-1 <= F[c] <= 1\nopnorm"),
    "a bound of 0 on F": ("opnorm", "norm(F[c]) <= 0\nopnorm"),
    "a penalty on F": ("minimize", "minimize sum(c: sumsq(F[c])) +"),
    "a pinned state": ("opnorm", "phi[c, 1] == 1\nopnorm"),
    "a floor under the state": ("opnorm", "phi[c, t] >= 1\nopnorm"),
    "a state drawn to a target": ("minimize", "minimize sum(c, t: sumsq(phi[c, t] - 1)) +"),
    "no process noise": (" + w[c, t]", " + d[c]", "noise v", "vector d[c] : n\nnoise v"),
    "a noise held at 0": ("opnorm", "w[c, t] == 0\nopnorm"),
}


def warnings_of(text, **overrides):
    return " ".join(warning.message for warning in ldsq.parse(text, **overrides).warnings)


@pytest.mark.parametrize("way", FREE_SCALE)
def test_a_free_scale_is_reported(way):
    assert "nothing bounds `F`" in warnings_of(edited(*FREE_SCALE[way], text=UNBOUNDED))


@pytest.mark.parametrize("way", FIXED_SCALE)
def test_a_fixed_scale_is_not(way):
    assert "k-means" not in warnings_of(edited(*FIXED_SCALE[way], text=UNBOUNDED))


@pytest.mark.parametrize("line", ["norm(phi[c, 1]) <= 3", "-3 <= phi[c, t] <= 3"])
def test_a_bound_on_the_state_rules_out_the_shift_register(line):
    assert "shift register" in warnings_of(BASE, n="free")
    assert not warnings_of(BASE + line, n="free")
