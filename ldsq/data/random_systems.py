"""Random stable systems that differ enough to be told apart."""

from __future__ import annotations

import numpy as np

from ldsq.arrays import FloatArray


def random_systems(
    count: int, dimension: int, channels: int, seed: int
) -> tuple[list[FloatArray], list[FloatArray]]:
    """The transition matrices G (n x n) and observation matrices F (n x m) of `count` systems."""
    rng = np.random.default_rng(seed)
    # Each system draws from its own slice of (0, 1), so no two have like poles.
    places = (np.arange(count) + rng.uniform(0.35, 0.65, count)) / count
    transitions = [_transition(dimension, place, rng) for place in places]
    observations = [rng.standard_normal((dimension, channels)) for _ in places]
    return transitions, [matrix / np.linalg.norm(matrix, axis=0) for matrix in observations]


def _transition(dimension: int, place: float, rng: np.random.Generator) -> FloatArray:
    """Damped rotations, and a real pole if the dimension is odd, in a random orthonormal basis."""
    modes = np.zeros((dimension, dimension))
    pairs = dimension // 2
    for pair in range(pairs):
        angle = (0.1 + 0.8 * (pair + place) / pairs) * np.pi / 2
        cos, sin = np.cos(angle), np.sin(angle)
        block = slice(2 * pair, 2 * pair + 2)
        modes[block, block] = rng.uniform(0.93, 0.98) * np.array([[cos, -sin], [sin, cos]])
    if dimension % 2:
        modes[-1, -1] = 0.98 * np.cos(np.pi * place)
    basis = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
    return np.asarray(basis @ modes @ basis.T)
