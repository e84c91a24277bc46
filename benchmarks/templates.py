"""The ARI of `ldsq init` without --template, unedited, beside k-means on the public sets."""

from __future__ import annotations

import argparse
import time

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import ldsq
from benchmarks.support import public, report
from ldsq.data import Trajectories, load
from ldsq.studies.templates.starter import starter


def kmeans_ari(data: Trajectories, clusters: int, seed: int) -> float:
    """Unequal trajectories are first stretched to the longest."""
    grid = np.linspace(0, 1, data.steps)
    rows = [
        np.ravel([np.interp(grid, np.linspace(0, 1, length), channel) for channel in x[:length].T])
        for x, length in zip(data.values, data.lengths, strict=True)
    ]
    labels = KMeans(clusters, n_init=10, random_state=seed).fit_predict(np.array(rows))
    return float(adjusted_rand_score(data.labels, labels))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="names of sets (default: all)")
    parser.add_argument("--seeds", type=int, default=1, help="take the median over this many")
    arguments = parser.parse_args()
    for name in arguments.sets or sorted(path.name for path in public("data/sets").iterdir()):
        files = [str(path) for path in sorted(public(f"data/sets/{name}").iterdir(), reverse=True)]
        data = load(files)
        clusters, seeds = len(set(data.labels or ())), range(arguments.seeds)
        started = time.process_time()
        made = starter(data, clusters, file=files)
        seconds = time.process_time() - started
        ours = np.median([ldsq.parse(made.text).solve(seed=seed).scores["ari"] for seed in seeds])
        theirs = np.median([kmeans_ari(data, clusters, seed) for seed in seeds])
        print(f"{name}: {made.template}, chosen in {seconds:.1f} s")
        print(f"  ARI {ours:.3f}, k-means {theirs:.3f}")
        report("  ARI less that of k-means", ours - theirs, at_least=-0.03)


if __name__ == "__main__":
    main()
