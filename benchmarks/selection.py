"""How often `K <= 5` and `n <= 4` recover simulated systems with random phases."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

import ldsq
from benchmarks.support import report
from ldsq.data import fetch
from ldsq.studies.templates.starter import starter


def random_systems(rng: np.random.Generator) -> list[np.ndarray]:
    """Two to four, each a decay, an oscillation or both, with frequencies apart."""
    systems = []
    for place in rng.permutation(4)[: rng.integers(2, 5)]:
        angle, radius = 0.3 + 0.4 * place + rng.uniform(0, 0.1), rng.uniform(0.9, 0.98)
        turn = radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        decay = np.array([[(0.95, -0.9, 0.6, -0.5)[place]]])
        systems.append((decay, turn, turn, block_diag(turn, [[-0.9]]))[rng.integers(4)])
    return systems


def trial(seed: int, each: int) -> tuple[bool, bool, bool, float]:
    """Whether K, the partition and each n are right, and the largest error of a pole."""
    systems = random_systems(np.random.default_rng(seed))
    size = max(map(len, systems))
    options = {
        "G": [np.pad(G, (0, size - len(G))).tolist() for G in systems],
        "F": [[[float(k < len(G) and k != 1)] for k in range(size)] for G in systems],
        "per_cluster": each,
        "length": 100,
        "process_noise": 0.1,
        "start": "random",
    }
    data = fetch("simulate", [], options, folder=Path(), seed=seed)
    text = starter(data, None, "likelihood").text
    result = ldsq.parse(text, X=data, K="<=5", n="<=4").solve(seed=seed)
    found = [
        result.systems[np.bincount(part).argmax() - 1]
        for part in result.assignment.reshape(-1, each)
    ]
    error = max(
        np.abs(system.poles - pole).min()
        for G, system in zip(systems, found, strict=True)
        for pole in np.linalg.eigvals(G)
    )
    dimensions = [len(system.poles) for system in found]
    true = [len(G) for G in systems]
    print(f"seed {seed}: n = {true}, found {dimensions}, poles within {error:.3f}")
    right_size = len(result.systems) == len(systems)
    return right_size, result.scores["ari"] == 1, dimensions == true, error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=6)
    parser.add_argument("--each", type=int, default=100, help="trajectories of each system")
    arguments = parser.parse_args()
    outcomes = np.array([trial(seed, arguments.each) for seed in range(arguments.trials)])
    for what, right in zip(("K", "the partition", "every n"), outcomes.T, strict=False):
        report(f"share of trials with {what} right", right.mean(), at_least=1)
    report("largest error of a pole", outcomes[:, 3].max(), at_most=0.02)


if __name__ == "__main__":
    main()
