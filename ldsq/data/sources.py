"""Finding the files or the object that a source stands for, and the reader for each."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ldsq.data.formats.arff import read_arff
from ldsq.data.formats.numpy_files import read_npy, read_npz
from ldsq.data.formats.ts import read_ts
from ldsq.data.memory import from_array
from ldsq.data.options import Reading
from ldsq.data.pooling import pool
from ldsq.data.selection import keep_channels
from ldsq.data.trajectories import Trajectories
from ldsq.files import decode, read_bytes


def read_source(source: Any, options: Reading, folder: Path) -> Trajectories:
    if isinstance(source, Trajectories):
        options.allow("trajectories that are already loaded")
        return keep_channels(source, options.channels)
    names = source if isinstance(source, list | tuple) else [source]
    if names and all(isinstance(name, str | os.PathLike) for name in names):
        paths = [str(folder / name) for name in names]
        parts = [_read_file(path, options) for path in paths]
        return parts[0] if len(parts) == 1 else pool(parts, paths)
    return from_array(source, options)


def _read_file(path: str, options: Reading) -> Trajectories:
    content = read_bytes(path)
    suffix = Path(path).suffix.lower()
    if suffix in (".npy", ".npz"):
        data = (read_npy if suffix == ".npy" else read_npz)(content, path, options)
    elif suffix in (".ts", ".arff"):
        data = (read_ts if suffix == ".ts" else read_arff)(decode(content, path)[0], path, options)
    else:
        import numpy as np

        from ldsq.data.assembly import assemble

        rows = np.loadtxt(path, ndmin=2)
        data = assemble(rows[:, 1:, None], labels=map(str, rows[:, 0]), path=path)
    return replace(data, files=(os.path.abspath(path),))
