"""Labels near a partition where EM has stalled.

The E-step holds the paths still. It misses a move that pays only once the path that gains a
member has bent towards it, and the path that loses one has sprung back.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ldsq.arrays import FloatArray, IntArray
from ldsq.compilers.em.plans import LabelRules
from ldsq.runtime.em.assignment import assign, obeys

_DOUBT = 0.1
"""A move is tried if it looks to lose less than this share of what its members cost now."""


def nearby_labels(
    distances: FloatArray, labels: IntArray, rules: LabelRules, most: int
) -> Iterator[IntArray]:
    """Up to `most` other labellings that meet the rules, the most promising first."""
    everyone = np.arange(len(labels))
    costs = _costs_with_free_paths(distances, labels)
    own = costs[everyone, labels]
    changes = costs - own[:, None]
    seen = {labels.tobytes()}
    for candidate in _candidates(changes, labels, rules, 3 * most):
        change = changes[everyone, candidate].sum()
        if candidate.tobytes() not in seen and change < _DOUBT * own[candidate != labels].sum():
            seen.add(candidate.tobytes())
            yield candidate
        if len(seen) > most:
            return


def _costs_with_free_paths(distances: FloatArray, labels: IntArray) -> FloatArray:
    """Hartigan's costs, exact for k-means and hopeful where dynamics hold a path back."""
    sizes = np.bincount(labels, minlength=distances.shape[1])
    member = labels[:, None] == np.arange(len(sizes))
    return distances * np.where(member, sizes / np.maximum(sizes - 1, 1), sizes / (sizes + 1))


def _candidates(
    changes: FloatArray, labels: IntArray, rules: LabelRules, most: int
) -> Iterator[IntArray]:
    """All moves that look to pay at once; then each alone, with the others that it forces."""
    yield assign(changes, rules)
    staying = labels[:, None] == np.arange(changes.shape[1])
    reluctant = np.where(staying, 0.0, np.maximum(changes, 0.0) + 1e-6 * np.abs(changes).mean())
    open_moves = ~staying if rules.allowed is None else ~staying & rules.allowed
    order = np.argsort(changes[open_moves], kind="stable")[:most]
    for trajectory, cluster in np.argwhere(open_moves)[order]:
        moved = labels.copy()
        moved[trajectory] = cluster
        if not obeys(moved, rules):
            costs = reluctant.copy()
            costs[trajectory, cluster] = -reluctant.max(axis=1).sum()
            moved = assign(costs, rules)
        yield moved
