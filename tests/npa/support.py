"""Small problems, and references that share no code with the relaxations."""

import itertools

import numpy as np
from scipy.optimize import minimize

import ldsq

HEAD = """
param lambda = 2
param mu = 0.5
data X
clusters K = 2
dimension n free
indicator l
matrix G[c] : (n, n)
matrix F[c] : (n, m)
state phi[c, t] : n
output f[c, t] : m
noise w[c, t] : n
noise v[c, t] : m
phi[c, t] == G[c] * phi[c, t-1] + w[c, t]
f[c, t] == F[c]' * phi[c, t] + v[c, t]
"""
BOUNDS = "norm(F[c]) <= 1\nopnorm(G[c]) <= 1\n"
OBJECTIVE = """minimize sum(i, t: sumsq(X[i, t] - f[l[i], t]))
    + lambda * sum(c, t: sumsq(w[c, t]) + sumsq(v[c, t]))
    + mu * sum(c: sumsq(phi[c, 1]))
"""


def centroid(values, extra="", bounds=BOUNDS, objective=OBJECTIVE, **overrides):
    return ldsq.parse(HEAD + bounds + objective + extra, X=values, **overrides)


def two_groups(seed, count=4, steps=3, width=1):
    rng = np.random.default_rng(seed)
    centres = 1.5 * rng.normal(size=(2, steps, width))
    return centres[np.arange(count) % 2] + 0.3 * rng.normal(size=(count, steps, width))


def partitions(count, clusters=2):
    for labels in itertools.product(range(clusters), repeat=count):
        if len(set(labels)) == clusters:
            yield np.array(labels)


def scatter(values, labels):
    groups = (values[labels == cluster] for cluster in set(labels))
    return sum(np.sum((group - group.mean(axis=0)) ** 2) for group in groups)


def kmeans_value(values):
    return min(scatter(values, labels) for labels in partitions(len(values)))


def enumerated_optimum(values, clusters=2, allowed=lambda labels: True, **overrides):
    """Over all partitions, with each cluster's exact value."""
    known = {}

    def cost(members):
        if members not in known:
            result = centroid(values[list(members)], K=1, **overrides).solve("npa")
            known[members] = result.bound
        return known[members]

    return min(
        sum(cost(tuple(np.flatnonzero(labels == c))) for c in range(clusters))
        for labels in partitions(len(values), clusters)
        if allowed(labels)
    )


def local_search(problem, size, seed):
    """The value of a `PathProblem` at some system of one size, by SciPy on the plain formula."""
    steps, width = problem.mean.shape

    def value(point):
        g, f, states = np.split(point, [size * size, size * (size + width)])
        g, f, states = g.reshape(size, size), f.reshape(size, width), states.reshape(steps, size)
        g = g / max(1, np.linalg.norm(g, 2) / problem.contraction)
        f = f / max(
            1, np.linalg.norm(f) / problem.frobenius, np.linalg.norm(f, 2) / problem.spectral
        )
        return (
            np.sum(problem.weights * (problem.mean - states @ f) ** 2)
            + problem.process * np.sum((states[1:] - states[:-1] @ g.T) ** 2)
            + problem.initial * np.sum(states[0] ** 2)
            + problem.state * np.sum(states**2)
        )

    start = np.random.default_rng(seed).normal(size=size * (size + width + steps))
    return minimize(value, start, method="L-BFGS-B", options={"maxiter": 60}).fun
