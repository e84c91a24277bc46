"""A small problem on drawn data, and one on a file."""

import numpy as np

MODEL = """
param weight = 20
clusters K = 2
dimension n = 1
indicator l
matrix G[c] : (n, n)
matrix F[c] : (n, m)
state phi[c, t] : n
noise w[c, t] : n
phi[c, t] == G[c] * phi[c, t-1] + w[c, t]
norm(F[c]) <= 1
opnorm(G[c]) <= 1
minimize sum(i, t: sumsq(X[i, t] - F[l[i]]' * phi[l[i], t]))
    + weight * sum(c, t: sumsq(w[c, t])) + 0.1 * sum(c: sumsq(phi[c, 1]))
solve em(restarts = 2)
"""
SIMULATED = f"""param length = 8
data X = simulate(G = [[[0.9]], [[0.7]]], F = [[[1]], [[1]]], per_cluster = 5, length = length,
    observation_noise = 0.3){MODEL}"""
FROM_FILE = f'param file = "data.csv"\ndata X = load(file){MODEL}'


def write(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def decays(count=8, steps=6, channels=1, seed=0):
    """Slow and quick decays in turn."""
    rates = np.resize([0.95, 0.4], count)[:, None, None]
    noise = np.random.default_rng(seed).normal(size=(count, steps, channels))
    return 3 * rates ** np.arange(steps)[:, None] + 0.1 * noise


def write_table(path, values, labels=None, ids=None):
    lines = ["id,t,x" + ",label" * bool(labels)]
    for i, series in enumerate(values[:, :, 0]):
        name, label = ids[i] if ids else f"s{i + 1}", f",{labels[i]}" if labels else ""
        lines += [f"{name},{t},{value}{label}" for t, value in enumerate(series, 1)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def timeless(rows):
    return [{name: value for name, value in row.items() if name != "seconds"} for row in rows]
