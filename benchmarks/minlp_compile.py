"""Compile time against the same Pyomo model written by hand, and its growth with N and T."""

from __future__ import annotations

import argparse
import gc
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

import ldsq
from benchmarks.support import report, side_by_side

PROBLEM = """
data X
clusters K = 2
dimension n = 4
indicator l
matrix G[c] : (n, n)
matrix F[c] : (n, m)
state phi[c, t] : n
output f[c, t] : m
noise w[c, t] : n
noise v[c, t] : m
dynamics: phi[c, t] == G[c] * phi[c, t-1] + w[c, t]
observation: f[c, t] == F[c]' * phi[c, t] + v[c, t]
gain: norm(F[c]) <= 1
stable: opnorm(G[c]) <= 1
minimize sum(i, t: sumsq(X[i, t] - f[l[i], t]))
    + 270 * sum(c, t: sumsq(w[c, t]) + sumsq(v[c, t])) + sum(c: sumsq(phi[c, 1]))
"""
CUTOFF = 1e5


def by_hand(X: np.ndarray, form: str) -> pyo.ConcreteModel:
    """With plain lists for the data and, like the compiler, without garbage collection."""
    x = X[..., 0].tolist()
    N, T, C, J = range(len(X)), range(X.shape[1]), range(2), range(4)
    with PauseGC():
        m = pyo.ConcreteModel()
        m.l = pyo.Var(N, C, domain=pyo.Binary)
        m.G, m.F = pyo.Var(C, J, J, bounds=(-1, 1)), pyo.Var(C, J, bounds=(-1, 1))
        m.L = pyo.Var([(c, j, k) for c in C for j in J for k in J if j <= k], bounds=(-1, 1))
        m.phi, m.w = pyo.Var(C, T, J), pyo.Var(C, T[1:], J)
        m.f, m.v = pyo.Var(C, T), pyo.Var(C, T)

        @m.Constraint(C, T[1:], J)
        def dynamics(m, c, t, j):
            return (
                m.phi[c, t, j] == sum(m.G[c, j, k] * m.phi[c, t - 1, k] for k in J) + m.w[c, t, j]
            )

        @m.Constraint(C, T)
        def observation(m, c, t):
            return m.f[c, t] == sum(m.F[c, j] * m.phi[c, t, j] for j in J) + m.v[c, t]

        @m.Constraint([(c, j, k) for c in C for j in J for k in J if j <= k])
        def stable(m, c, j, k):
            gram = sum(m.G[c, r, j] * m.G[c, r, k] for r in J)
            return gram + sum(m.L[c, r, j] * m.L[c, r, k] for r in range(j + 1)) == int(j == k)

        m.gain = pyo.Constraint(C, rule=lambda m, c: sum(m.F[c, j] ** 2 for j in J) <= 1)
        m.one = pyo.Constraint(N, rule=lambda m, i: sum(m.l[i, c] for c in C) == 1)
        m.filled = pyo.Constraint(C, rule=lambda m, c: sum(m.l[i, c] for i in N) >= 1)

        def cost(i, c):
            return sum((x[i][t] - m.f[c, t]) ** 2 for t in T)

        if form == "product":
            fit = sum(m.l[i, c] * cost(i, c) for i in N for c in C)
        else:
            reach = np.maximum(X - X.min(axis=0), X.max(axis=0) - X) + CUTOFF**0.5
            big = (reach**2).sum(axis=(1, 2)).tolist()
            m.d = pyo.Var(N, bounds=(0, None))
            m.switch = pyo.Constraint(
                N, C, rule=lambda m, i, c: cost(i, c) <= m.d[i] + big[i] * (1 - m.l[i, c])
            )
            fit = sum(m.d.values())
        noise = sum(e**2 for e in (*m.w.values(), *m.v.values()))
        start = sum(m.phi[c, 0, j] ** 2 for c in C for j in J)
        m.objective = pyo.Objective(expr=fit + 270 * noise + start)
    return m


def compiler(X: np.ndarray, form: str):
    options = {"cutoff": CUTOFF} if form == "bigm" else {}
    return partial(ldsq.parse(PROBLEM, X=X).to_pyomo, form=form, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    X = np.random.default_rng(0).normal(size=(1000, 280, 1))
    base = X[:500, :140]
    for form in ("product", "bigm"):
        runs = [compiler(data, form) for data in (base, X[:, :140], X[:500])]
        runs.append(partial(by_hand, base, form))
        # A collection after each run keeps it from paying for the garbage of the one before.
        times = side_by_side(*(r for run in runs for r in (run, gc.collect)), repeats=repeats)
        ours, twice_n, twice_t, theirs = times[::2]
        print(f"{form} form, N = 500, T = 140, n = 4: {ours:.3f} s, by hand {theirs:.3f} s")
        report("  time relative to the model written by hand", ours / theirs, at_most=1.5)
        report("  time with N doubled", twice_n / ours, at_most=2.5)
        report("  time with T doubled", twice_t / ours, at_most=2.5)


if __name__ == "__main__":
    main()
