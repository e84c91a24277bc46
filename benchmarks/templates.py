"""The ARI of `ldsq init` without --template, unedited, beside k-means on the public sets."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import ldsq
from benchmarks.support import public, report
from ldsq.data import Trajectories, load
from ldsq.studies.templates.starter import starter

# Sets that played no part in making the rule, with the options of `load`.
UNSEEN = {
    "GunPoint": ("formats/univariate/GunPoint_TRAIN.tsv", {}),
    "Chinatown": ("formats/univariate/Chinatown_TRAIN.tsv", {}),
    "DodgerLoopWeekend": ("formats/missing/DodgerLoopWeekend_TRAIN.tsv", {}),
    "PickupGestureWiimoteZ": ("formats/unequal/PickupGestureWiimoteZ_TRAIN.tsv", {}),
    "ECG5000": ("ECG5000_TRAIN.arff", {"classes": [1, 2]}),
}


def source(name: str) -> tuple[list[str], dict[str, Any]]:
    """The files and options of a named set, or of a folder with TRAIN and TEST files."""
    if name in UNSEEN:
        path, options = UNSEEN[name]
        return [str(public(f"data/{path}"))], options
    folder = Path(name) if Path(name).is_dir() else public(f"data/sets/{name}")
    return [str(path) for path in sorted(folder.iterdir(), reverse=True)], {}


def stretched(channel: np.ndarray, steps: int) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(channel))
    return np.interp(np.linspace(0, len(channel) - 1, steps), known, channel[known])


def kmeans_ari(data: Trajectories, clusters: int, seed: int) -> float:
    """Gaps are first bridged, and unequal trajectories stretched to the longest."""
    rows = [
        np.ravel([stretched(channel, data.steps) for channel in x[:length].T])
        for x, length in zip(data.values, data.lengths, strict=True)
    ]
    labels = KMeans(clusters, n_init=10, random_state=seed).fit_predict(np.array(rows))
    return float(adjusted_rand_score(data.labels, labels))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="names of sets, or folders (default: all)")
    parser.add_argument(
        "--unseen", action="store_true", help="the sets that did not shape the rule"
    )
    parser.add_argument("--seeds", type=int, default=1, help="take the median over this many")
    arguments = parser.parse_args()
    names = (
        UNSEEN if arguments.unseen else sorted(path.name for path in public("data/sets").iterdir())
    )
    for name in arguments.sets or names:
        files, options = source(name)
        data = load(files, **options)
        clusters, seeds = len(set(data.labels or ())), range(arguments.seeds)
        started = time.process_time()
        made = starter(data, clusters, file=files, options=options)
        seconds = time.process_time() - started
        ours = np.median([ldsq.parse(made.text).solve(seed=seed).scores["ari"] for seed in seeds])
        theirs = np.median([kmeans_ari(data, clusters, seed) for seed in seeds])
        print(f"{name}: {made.template}, chosen in {seconds:.1f} s")
        print(f"  ARI {ours:.3f}, k-means {theirs:.3f}")
        report("  ARI less that of k-means", ours - theirs, at_least=-0.03)


if __name__ == "__main__":
    main()
