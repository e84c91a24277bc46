"""Quick stand-ins for the templates: k-means, and a mixture of autoregressions."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ldsq.arrays import FloatArray, IntArray

_RESTARTS = 6
_ITERATIONS = 25
_LAGGED_VALUES = 6
# Each cluster borrows this many average trajectories, which keeps its covariance invertible.
_PRIOR_TRAJECTORIES = 0.02
_JITTER = 1e-9


class Sketch(Protocol):
    def costs(self, members: FloatArray) -> FloatArray:
        """(N, K): each trajectory's cost under the clusters that the 0/1 `members` (N, K) make."""


class MeanPaths:
    """The squared distance to a cluster's mean, over the observed values."""

    def __init__(self, values: FloatArray) -> None:
        flat = values.reshape(len(values), -1)
        self._present = (~np.isnan(flat)).astype(np.float64)
        self._values = np.nan_to_num(flat)
        self._squares = np.sum(self._values**2, axis=1, keepdims=True)
        self._shape = values.shape

    def costs(self, members: FloatArray) -> FloatArray:
        means = members.T @ self._values / np.maximum(members.T @ self._present, 1)
        return np.asarray(self._squares - 2 * self._values @ means.T + self._present @ means.T**2)

    def residuals(self, members: FloatArray) -> FloatArray:
        """Each trajectory less the mean of the others in its cluster."""
        sums = members @ (members.T @ self._values) - self._values
        counts = members @ (members.T @ self._present) - self._present
        residuals = np.where(self._present, self._values - sums / np.maximum(counts, 1), np.nan)
        return residuals.reshape(self._shape)


class Autoregressions:
    """Minus the log-likelihood under a cluster's vector autoregression, up to a constant.

    The values have unit scale, and no gaps before a trajectory's end.
    """

    def __init__(self, values: FloatArray) -> None:
        count, steps, self._width = values.shape
        typical_length = int(np.median((~np.isnan(values[:, :, 0])).sum(axis=1)))
        order = max(1, min(_LAGGED_VALUES // self._width + 1, typical_length // 8))
        windows = np.lib.stride_tricks.sliding_window_view(values, order + 1, axis=1)
        rows = windows.swapaxes(2, 3).reshape(count, steps - order, -1)
        rows = np.concatenate([np.ones((count, steps - order, 1)), rows], axis=2)
        rows[np.isnan(rows).any(axis=2)] = 0
        self._grams = rows.swapaxes(1, 2) @ rows

    def costs(self, members: FloatArray) -> FloatArray:
        count, size, _ = self._grams.shape
        flat, m = self._grams.reshape(count, -1), self._width
        grams = ((members + _PRIOR_TRAJECTORIES / count).T @ flat).reshape(-1, size, size)
        moments = grams / grams[:, :1, :1] + _JITTER * np.eye(size)
        # The last rows of the inverse Cholesky factor turn a window into its whitened innovation.
        whiteners = np.linalg.inv(np.linalg.cholesky(moments))[:, -m:]
        precisions = (whiteners.swapaxes(1, 2) @ whiteners).reshape(len(grams), -1)
        log_scales = -np.log(np.diagonal(whiteners[:, :, -m:], axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(flat @ precisions.T / 2 + flat[:, :1] * log_scales)


def memberships(labels: IntArray, clusters: int) -> FloatArray:
    return np.eye(clusters)[labels]


def cluster(sketch: Sketch, used: FloatArray, clusters: int, rng: np.random.Generator) -> IntArray:
    """Labels for all trajectories, from clusters learnt on those whose entry of `used` is 1."""
    best, least = np.zeros(len(used), dtype=np.int64), np.inf
    for _ in range(_RESTARTS):
        members = _seeds(sketch, used, clusters, rng)
        for _ in range(_ITERATIONS):
            costs = sketch.costs(members)
            labels = costs.argmin(axis=1)
            members, before = memberships(labels, clusters) * used[:, None], members
            if np.array_equal(members, before):
                break
        total = float(costs.min(axis=1) @ used)
        if total < least:
            best, least = labels, total
    return best


def _seeds(sketch: Sketch, used: FloatArray, clusters: int, rng: np.random.Generator) -> FloatArray:
    """Single trajectories, each the one of a few drawn that lowers the total cost most."""
    members = np.zeros((len(used), clusters))
    nearest = np.full(len(used), np.inf)
    for c in range(clusters):
        drawn = rng.choice(np.flatnonzero(used), 6 if c else 1)
        trials = (np.arange(len(used))[:, None] == drawn).astype(np.float64)
        costs = np.minimum(sketch.costs(trials), nearest[:, None])
        best = (used @ costs).argmin()
        members[:, c], nearest = trials[:, best], costs[:, best]
    return members


def agreement(first: IntArray, second: IntArray) -> float:
    """The adjusted Rand index of two partitions; 0 where both have a single cluster."""
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), 1)
    both, rows, columns, everything = (
        float(np.sum(counts * (counts - 1)))
        for counts in (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    by_chance = rows * columns / everything
    room = (rows + columns) / 2 - by_chance
    return (both - by_chance) / room if room > 0 else 0.0
