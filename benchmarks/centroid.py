"""The centroid model beside tslearn's DTW k-means and scikit-learn's KMeans, on heartbeats."""

from __future__ import annotations

import argparse

import numpy as np
from sklearn.cluster import KMeans
from tslearn.clustering import TimeSeriesKMeans

import ldsq
import ldsq.data
from benchmarks.support import peak_bytes, public, report, side_by_side

RESTARTS = 10


def small() -> None:
    problem = ldsq.load(public("problems/centroid.ldsq"), length=140)
    peer = TimeSeriesKMeans(n_clusters=2, metric="dtw", random_state=0)
    ours, theirs = side_by_side(
        lambda: problem.solve(restarts=RESTARTS), lambda: peer.fit(problem.data.values), repeats=5
    )
    print(f"N = 30, T = 140: {ours:.3f} s for {RESTARTS} restarts; one DTW k-means {theirs:.3f} s")
    report("time over DTW k-means", ours / theirs, at_most=0.25)


def large(count: int, clusters: int, repeats: int) -> None:
    """Heartbeats of all five classes, drawn with replacement, plus noise."""
    beats = ldsq.data.load(public("data/ECG5000_TRAIN.arff")).values
    rng = np.random.default_rng(0)
    values = beats[rng.integers(len(beats), size=count)]
    values += rng.normal(scale=0.3, size=values.shape)
    peer = KMeans(n_clusters=clusters, n_init=RESTARTS, random_state=0)

    def solve(data: np.ndarray = values) -> object:
        problem = ldsq.load(public("problems/centroid.ldsq"), X=data, K=clusters)
        return problem.solve(restarts=RESTARTS)

    solve(values[:100])
    ours, theirs = side_by_side(
        solve, lambda: peer.fit(values[:, :, 0]), repeats=repeats, warm_up=False
    )
    print(f"N = {count:,}, T = 140, K = {clusters}: {ours:.2f} s; KMeans {theirs:.2f} s")
    report("time over KMeans", ours / theirs, at_most=3)
    report("peak memory over the data's, with it", 1 + peak_bytes(solve) / values.nbytes, at_most=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--clusters", type=int, nargs="+", default=[2, 5])
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    small()
    for clusters in arguments.clusters:
        large(arguments.count, clusters, arguments.repeats)


if __name__ == "__main__":
    main()
