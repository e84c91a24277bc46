"""Files that state different models, each with its matrices for the dense joint Gaussian."""

import numpy as np

from tests.likelihood.support import FULL, HEAD, PARAMETERS, edited, replaced, shared, student

EYE, NONE = np.eye(2), np.zeros((2, 2))
FIRST = "phi[i, 1] ~ normal(start[l[i]], P[l[i]])"
DYNAMICS = "phi[i, t] == G[l[i]] * phi[i, t-1] + w[i, t]"
OBSERVATION = "X[i, t] == F[l[i]]' * phi[i, t] + offset[l[i]] + v[i, t]"
OWN_PATH = replaced("offset", "vector path[c, t] : m", "path[l[i], t]")
NO_P = (PARAMETERS["P"], "")
STATELESS = {"G": NONE, "C": NONE, "start": 0, "P": NONE, "Q": NONE}


def same(own):
    return {}


FORMULATIONS = {
    "everything for each cluster": (FULL, same),
    "shared covariances": (edited(*shared("P", "Q", "R")), same),
    "shared matrices": (edited(*shared("G", "F")), same),
    "shared vectors": (edited(*shared("start", "offset")), same),
    "only G for each cluster": (edited(*shared("F", "start", "offset", "P", "Q", "R")), same),
    "diagonal and isotropic": (
        edited(
            *replaced("R", "vector r[c] : m", "diag(r[l[i]])"),
            *replaced("Q", "scalar q[c]", "q[l[i]]"),
            *replaced("P", "scalar p", "2 * p * eye(n)"),
        ),
        lambda own: {"R": np.diag(own["r"]), "Q": own["q"] * EYE, "P": 2 * own["p"] * EYE},
    ),
    "constant covariances": (
        edited(*replaced("Q", "", "1"), *replaced("P", "param P = [[2, 1], [1, 3]]", "P")),
        lambda own: {"Q": EYE, "P": np.array([[2.0, 1], [1, 3]])},
    ),
    "one variance for everything": (
        edited(
            *replaced("P", "scalar s", "s"), *replaced("Q", "", "s"), *replaced("R", "", "s / 2")
        ),
        lambda own: {"P": own["s"] * EYE, "Q": own["s"] * EYE, "R": own["s"] * EYE / 2},
    ),
    "known matrices": (
        edited(*replaced("G", "param G = [[1, 1], [0, 1]]", "G"), *replaced("F", "", "eye(n)")),
        lambda own: {"G": np.array([[1.0, 1], [0, 1]]), "C": EYE},
    ),
    "diagonal transition about the identity": (
        edited(*replaced("G", "vector g[c] : n", "(eye(n) - 0.5 * diag(g[l[i]]))")),
        lambda own: {"G": EYE - 0.5 * np.diag(own["g"])},
    ),
    "one output added to every channel": (
        edited(("F[l[i]]' * phi[i, t]", "phi[i, t]' * h"), (PARAMETERS["F"], "param h = [1, 2]")),
        lambda own: {"C": np.array([[1.0, 2], [1, 2]])},
    ),
    "drift": (
        edited(("+ w[i, t]", "+ d[l[i]] + w[i, t]"), *replaced("offset", "vector d[c] : n", "0.5")),
        lambda own: {"drift": own["d"], "offset": 0.5},
    ),
    "own path": (edited(*OWN_PATH), lambda own: {"offset": own["path"]}),
    "own path and one system": (
        edited(
            *OWN_PATH, *shared("G", "F", "P", "Q", "R"), *replaced("start", "", "0"), student(4)
        ),
        lambda own: {"offset": own["path"], "start": 0, "dof": 4},
    ),
    "shared path": (
        edited(("+ v[i, t]", "+ path[t] + v[i, t]"), add="vector path[t] : m"),
        lambda own: {"offset": own["offset"] + own["path"]},
    ),
    "student": (edited(student(5)), lambda own: {"dof": 5}),
    "learned dof": (
        edited(student("nu[l[i]]"), add="scalar nu[c]"),
        lambda own: {"dof": own["nu"]},
    ),
    "exact first state": (
        edited((FIRST, "phi[i, 1] == start[l[i]]"), NO_P),
        lambda own: {"P": NONE},
    ),
    "first state with process noise": (
        edited((FIRST, "phi[i, 1] == start[l[i]] + w[i, 1]"), NO_P, student(4)),
        lambda own: {"P": own["Q"], "dof": 4},
    ),
    "no noise variables": (
        edited(
            ("noise w[i, t] : n\nnoise v[i, t] : m\n", ""),
            ("w[i, t] ~ normal(0, Q[l[i]])\nv[i, t] ~ normal(0, R[l[i]])\n", ""),
            (DYNAMICS, "phi[i, t] ~ normal(G[l[i]] * phi[i, t-1], Q[l[i]])"),
            (OBSERVATION, "X[i, t] ~ normal(C[l[i]] * phi[i, t] + offset[l[i]], R[l[i]])"),
            (PARAMETERS["F"], "matrix C[c] : (m, n)"),
        ),
        lambda own: {"C": own["C"]},
    ),
    "regrouped": (
        edited(
            (DYNAMICS, "2 * (phi[i, t+1] - G[l[i]] * phi[i, t]) + w[i, t] == 0"),
            (OBSERVATION, "f[i, t] == F[l[i]]' * phi[i, t]\n3 * v[i, t] == f[i, t] - X[i, t]"),
            ("v[i, t] ~ normal(0,", "v[i, t] ~ normal(offset[l[i]],"),
            add="output f[i, t] : m",
        ),
        lambda own: {"Q": own["Q"] / 4, "R": 9 * own["R"], "offset": -3 * own["offset"]},
    ),
    "the step as the first index": (
        edited(
            ("phi[i, t]", "phi[t, i]"),
            ("phi[i, t-1]", "phi[t-1, i]"),
            ("phi[i, 1]", "phi[1, i]"),
            ("+ w[i, t]", "+ w[i, t-1]"),
        ),
        same,
    ),
    "noisy output": (
        edited(("X[i, t] ==", "f[i, t] =="), add="output f[i, t] : m\nX[i, t] == f[i, t]"),
        same,
    ),
    "independent states": (
        edited(
            (FIRST, ""), NO_P, (DYNAMICS, "phi[i, t] == w[i, t]"), (PARAMETERS["G"], "")
        ).replace(PARAMETERS["start"], ""),
        lambda own: {"G": NONE, "start": 0, "P": own["Q"]},
    ),
    "a level for each trajectory": (
        HEAD
        + """vector path[c, t] : m
covariance P : m
covariance R : m
state level[i] : m
level[i] ~ student(4, 0, P)
X[i, t] ~ student(4, path[l[i], t] + level[i], R)
""",
        lambda own: {"G": EYE, "C": EYE, "start": 0, "Q": NONE, "offset": own["path"], "dof": 4},
    ),
    "a line for each trajectory": (
        edited(
            (DYNAMICS, "phi[i, t] == G * phi[i, t-1]"),
            (PARAMETERS["G"], "param G = [[1, 1], [0, 1]]"),
            (PARAMETERS["Q"], ""),
            ("noise w[i, t] : n\n", ""),
            ("w[i, t] ~ normal(0, Q[l[i]])\n", ""),
        ),
        lambda own: {"G": np.array([[1.0, 1], [0, 1]]), "Q": NONE},
    ),
    "no state": (
        HEAD + "vector path[c, t] : m\nscalar s\nX[i, t] ~ normal(path[l[i], t], s)\n",
        lambda own: {**STATELESS, "R": own["s"] * EYE, "offset": own["path"]},
    ),
    "bounded matrices": (
        edited(add="opnorm(G[c]) <= 0.7\nnorm(F[c]) <= 1\nG[c][1, 1] >= 0.1"),
        same,
    ),
    "a bounded shared transition": (
        edited(*shared("G"), add="abs(G) <= 0.4\nG[2, 1] == 0"),
        same,
    ),
    "bounded variances": (
        edited(*replaced("R", "vector r[c] : m", "diag(r[l[i]])"), add="r[c] >= 0.2"),
        lambda own: {"R": np.diag(own["r"])},
    ),
}
