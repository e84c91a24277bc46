"""Loading a long CSV, against `pandas.read_csv`, which only splits it into columns."""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.support import peak_bytes, report
from ldsq.data import load

STEPS = 1000
KINDS = ("plain", "dates", "gaps", "semicolons", "by-time", "shuffled")


def write_sample(path: Path, rows: int, kind: str) -> None:
    rng = np.random.default_rng(0)
    owners, steps = np.divmod(np.arange(rows), STEPS)
    if kind in ("by-time", "shuffled"):
        order = rng.permutation(rows) if kind == "shuffled" else np.argsort(steps, kind="stable")
        owners, steps = owners[order], steps[order]
    names = pa.array([f"unit-{i:05}" for i in range(owners.max() + 1)])
    times = np.datetime64("2024-01-01T00:00:00") + 60 * steps if kind == "dates" else steps + 1
    gaps = rng.random(rows) < 0.01 if kind == "gaps" else None
    values = pa.array(rng.standard_normal(rows).round(6), mask=gaps)
    table = pa.table({"id": names.take(owners), "time": times, "value": values})
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
    if kind == "semicolons":
        path.write_bytes(path.read_bytes().translate(bytes.maketrans(b",.", b";,")))


def timed(run: Callable[[], object]) -> tuple[float, float]:
    wall, processor = time.perf_counter(), time.process_time()
    run()
    return time.perf_counter() - wall, time.process_time() - processor


def compare(rows: int, kind: str, repeats: int) -> None:
    dialect = {"sep": ";", "decimal": ","} if kind == "semicolons" else {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        write_sample(path, rows, kind)
        runs = (lambda: load(path), lambda: pd.read_csv(path, **dialect))
        ours, theirs = np.min([[timed(run) for run in runs] for _ in range(repeats)], axis=0)
        print(f"{kind}: {rows:,} rows, {path.stat().st_size / 1e6:.0f} MB")
    for k, clock in enumerate(("wall", "processor")):
        what = f"  {clock} time, {ours[k]:.2f} s against {theirs[k]:.2f} s for pandas"
        report(what, ours[k] / theirs[k], at_most=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=["plain"])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for kind in arguments.kinds:
        compare(arguments.rows, kind, arguments.repeats)
    array = np.random.default_rng(0).standard_normal((100_000, 140))
    report(
        "memory to load an array, as a share of it", peak_bytes(lambda: load(array)) / array.nbytes
    )


if __name__ == "__main__":
    main()
