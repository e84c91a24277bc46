"""The median ARI of `ldsq init --template likelihood`, unedited, on the public sets."""

from __future__ import annotations

import argparse

import numpy as np

import ldsq
from benchmarks.support import public, report
from ldsq.data import load
from ldsq.studies.templates.starter import starter

TARGETS = {"BasicMotions": 0.88, "Trace": 0.85, "JapaneseVowels": 0.80}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(TARGETS), help="names of sets")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.sets:
        files = [str(path) for path in sorted(public(f"data/sets/{name}").iterdir(), reverse=True)]
        data = load(files)
        text = starter(data, len(set(data.labels or ())), "likelihood", file=files).text
        results = (ldsq.parse(text).solve(seed=seed) for seed in range(arguments.seeds))
        scores = [result.scores["ari"] for result in results if result.scores]
        what = f"{name} (from {min(scores):.3f} to {max(scores):.3f})"
        report(what, float(np.median(scores)), at_least=TARGETS.get(name))


if __name__ == "__main__":
    main()
