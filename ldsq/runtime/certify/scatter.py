"""Counts, means and sums of squares of many sets of trajectories at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ldsq.arrays import FloatArray, IntArray

# Sums of squares are taken as differences, which lose about this share of the total.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Sets:
    counts: FloatArray
    """(sets, entries): how many members have each entry; (sets, 1) where there are no gaps."""
    means: FloatArray
    """(sets, entries), about the centre of the data."""
    scatter: FloatArray
    """(sets,): the sum of squares about the mean."""


@dataclass(frozen=True, eq=False)
class Tallies:
    """What each trajectory, or each group of them, adds to a set."""

    centre: FloatArray
    counts: FloatArray
    sums: FloatArray
    squares: FloatArray

    @classmethod
    def of_rows(cls, rows: FloatArray) -> Tallies:
        """`rows` has NaN at the gaps."""
        missing = np.isnan(rows)
        counts = (~missing).astype(float) if missing.any() else np.ones((len(rows), 1))
        sums = np.where(missing, 0.0, rows)
        centre = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        sums -= centre
        sums[missing] = 0.0
        return cls(centre, counts, sums, np.einsum("ij,ij->i", sums, sums))

    @property
    def complete(self) -> bool:
        return bool(self.counts.shape[1] == 1 and self.counts.all())

    def merged(self, groups: IntArray) -> Tallies:
        members = membership(groups)
        parts = (members @ part for part in (self.counts, self.sums, self.squares))
        return Tallies(self.centre, *parts)

    def sets(self, members: FloatArray) -> Sets:
        """Each row of `members` marks a set with ones."""
        counts, sums = members @ self.counts, members @ self.sums
        means = sums / np.maximum(counts, 1)
        scatter = members @ self.squares * (1 - ROUNDING) - np.einsum("ij,ij->i", sums, means)
        return Sets(counts, means, np.maximum(scatter, 0))


def membership(labels: IntArray) -> FloatArray:
    """(K, N): a row of ones and zeros for each cluster."""
    return np.asarray(labels == np.arange(labels.max() + 1)[:, None], dtype=float)
