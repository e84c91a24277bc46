"""`ldsq check` on real heartbeats, against Python starting and importing NumPy."""

from __future__ import annotations

import subprocess
import sys
from functools import partial

from benchmarks.support import public, report, side_by_side


def main() -> None:
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    check = [sys.executable, "-m", "ldsq", "check", str(public("problems/centroid.ldsq"))]
    ours, numpy = side_by_side(
        partial(run, check), partial(run, [sys.executable, "-c", "import numpy"]), repeats=15
    )
    print(f"ldsq check {ours:.3f} s, import numpy {numpy:.3f} s")
    report("ldsq check / import numpy", ours / numpy, at_most=3)


if __name__ == "__main__":
    main()
