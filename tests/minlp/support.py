"""Small problems, and what they come to by means that share nothing with the compiler."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

from ldsq.dsl.build import parse_problem

DECLARATIONS = """
data X
clusters K = 2
dimension n = 1
indicator l
matrix G[c] : (n, n)
matrix F[c] : (n, m)
state phi[c, t] : n
output f[c, t] : m
noise w[c, t] : n
noise v[c, t] : m
dynamics: phi[c, t] == G[c] * phi[c, t-1] + w[c, t]
observation: f[c, t] == F[c]' * phi[c, t] + v[c, t]
"""
BOUNDS = """
gain: norm(F[c]) <= 1
stable: opnorm(G[c]) <= 1
"""
FIT = "sum(i, t: sumsq(X[i, t] - f[l[i], t]))"
NOISE = "sum(c, t: sumsq(w[c, t]) + sumsq(v[c, t])) + sum(c: sumsq(phi[c, 1]))"
CENTROID = f"{DECLARATIONS}{BOUNDS}minimize {FIT} + {NOISE}\n"
MEANS = """
data X
clusters K = 2
indicator l
output f[c, t] : m
"""
TRAJECTORY = """
data X
clusters K = 2
dimension n = 1
indicator l
matrix G[c] : (n, n)
matrix F[c] : (n, m)
state phi[i, t] : n
noise w[i, t] : n
noise v[i, t] : m
phi[i, t] == G[l[i]] * phi[i, t-1] + w[i, t]
X[i, t] == F[l[i]]' * phi[i, t] + v[i, t]
norm(F[c]) <= 1
minimize sum(i, t: sumsq(w[i, t]) + sumsq(v[i, t]))
"""


def problem(text, X, **overrides):
    return parse_problem(text, {"X": X, **overrides})


def decays(seed, count=4, steps=3, rates=(0.9, -0.6), noise=0.2):
    """(count, steps, 1): trajectory i decays at rate i % len(rates)."""
    rng = np.random.default_rng(seed)
    paths = 2 * np.resize(rates, count)[:, None] ** np.arange(steps)
    return (paths + noise * rng.standard_normal(paths.shape))[..., None]


def partitions(count, clusters=2):
    every = map(np.array, itertools.product(range(clusters), repeat=count))
    return [labels for labels in every if len(set(labels)) == clusters]


def cluster_optimum(members):
    """Of CENTROID with n = m = 1: least squares in (phi, f), over a grid of (G, F) refined."""
    members = members[..., 0]
    steps = members.shape[1]
    seen = ~np.isnan(members)
    eye, none = np.eye(steps), np.zeros((steps, steps))
    picks = np.nonzero(seen)[1]

    def cost(system):
        g, gain = system
        rows = np.block([[eye - g * np.eye(steps, k=-1), none], [-gain * eye, eye]])
        rows = np.vstack([rows, np.hstack([none, eye])[picks]])
        target = np.concatenate([np.zeros(2 * steps), members[seen]])
        return np.sum((rows @ np.linalg.lstsq(rows, target)[0] - target) ** 2)

    start = min(itertools.product(np.linspace(-1, 1, 11), (0.5, 1.0)), key=cost)
    return minimize(cost, start, bounds=[(-1, 1), (0, 1)], tol=1e-13).fun


def enumerated_optimum(X, allowed=lambda labels: True):
    return min(
        cluster_optimum(X[labels == 0]) + cluster_optimum(X[labels == 1])
        for labels in partitions(len(X))
        if labels[0] == 0 and allowed(labels)
    )


def worst_violation(model):
    """Over all rows and bounds, at the model's current values."""
    rows = model.component_data_objects(pyo.Constraint, active=True)
    worst = max(-min(row.lslack(), row.uslack()) for row in rows)
    for variable in model.component_data_objects(pyo.Var):
        low, high = variable.bounds
        worst = max(worst, 0 if low is None else low - variable.value)
        worst = max(worst, 0 if high is None else variable.value - high)
    return worst
