"""A k-means problem whose value lies under the objective, and its spectral bound."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ldsq.arrays import FloatArray, IntArray
from ldsq.runtime.certify.scatter import ROUNDING, Tallies

_LARGEST_SPECTRAL_ORDER = 800


@dataclass(frozen=True, eq=False)
class KMeans:
    """Every partition costs at least `constant` plus its sum of squares of `points`."""

    points: FloatArray
    """(N, entries), centred, and 0 at a gap."""
    observed: FloatArray | None
    """(N, entries) ones and zeros; None without gaps."""
    clusters: int
    constant: float

    @classmethod
    def of(cls, tallies: Tallies, weight: float, clusters: int, constant: float) -> KMeans:
        observed = None if tallies.complete else tallies.counts
        constant -= ROUNDING * weight * float(tallies.squares.sum())
        points = tallies.sums if weight == 1 else np.sqrt(weight) * tallies.sums
        return cls(points, observed, clusters, constant)

    def distances(self, members: IntArray | slice = slice(None)) -> FloatArray:
        """Squared distances over the entries that both have.

        An entry's sum of squares is its sum over pairs divided by the members that have it.
        Dividing by the cluster's size instead can only lower it, so gaps keep a bound valid.
        """
        points = self.points[members]
        if self.observed is None:
            own = np.einsum("ij,ij->i", points, points)[:, None]
        else:
            own = points**2 @ self.observed[members].T
        distances = np.maximum(own + own.T - 2 * (points @ points.T), 0)
        np.fill_diagonal(distances, 0)
        return np.asarray(distances)

    def blocks(self, size: int) -> list[IntArray]:
        """A seeded split of the points. The optima of the blocks add up to at most the whole's."""
        order = np.random.default_rng(0).permutation(len(self.points))
        blocks = np.array_split(order, -(-len(order) // size))
        return [block for block in blocks if len(block) > self.clusters]

    def spectral_bounds(self) -> Iterator[float]:
        """Rising bounds: all the variance but that of the K - 1 leading principal components."""
        count, entries = self.points.shape
        if self.observed is None and entries <= min(count, _LARGEST_SPECTRAL_ORDER):
            yield self.constant + _trailing_sum(self.points.T @ self.points, self.clusters - 1)
            return
        bound = self.constant
        for block in self.blocks(_LARGEST_SPECTRAL_ORDER):
            bound += block_spectral_bound(self.distances(block), self.clusters)
            yield bound


def block_spectral_bound(distances: FloatArray, clusters: int) -> float:
    means = distances.mean(axis=0)
    return _trailing_sum((means + means[:, None] - means.mean() - distances) / 2, clusters - 1)


def _trailing_sum(gram: FloatArray, leading: int) -> float:
    """The trace without the leading eigenvalues."""
    eigenvalues = np.linalg.eigvalsh(gram)[::-1]
    rounding = ROUNDING * np.abs(eigenvalues).sum()
    return max(0.0, float(np.trace(gram) - eigenvalues[:leading].clip(0).sum() - rounding))
