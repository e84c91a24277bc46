"""Handing each kind of source to its reader. Readers load when they are needed."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ldsq.data.assembly import numbered
from ldsq.data.memory import from_array
from ldsq.data.options import Reading
from ldsq.data.paths import find_files, suffix_of
from ldsq.data.selection import keep_channels
from ldsq.data.trajectories import Trajectories
from ldsq.errors import DataError
from ldsq.files import LEGACY_ENCODING, as_utf8, decode, read_bytes

# From this size on, pyarrow repays the time that it takes to import.
LARGE_TEXT = 2**22

_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"PAR1\x15": ".parquet",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"\x89HDF": ".h5",
    b"MATLAB 5": ".mat",
}
_NOT_READ = {
    ".xls": "old or password-protected Excel files are not read; save it as .xlsx or CSV",
    ".ods": "OpenDocument files are not read; save it as .xlsx or CSV",
    ".zip": "archives are not read; unpack it, and name the file or folder",
    ".ldsq": "this is a problem file, not data",
    **dict.fromkeys((".pkl", ".pickle"), "pickles are never loaded; save it as .npy or Parquet"),
    **dict.fromkeys(
        (".json", ".mat", ".h5", ".hdf5", ".feather", ".rds", ".xml", ".html"),
        "this format is not read; save the data as CSV, Parquet or .npy",
    ),
}
_ARCHIVE_HEADER = re.compile(
    rb"(?:\s*+[#%][^\n]*+)*+\s*+@(relation|problemname|timestamps|univariate)\s", re.IGNORECASE
)


def is_paths(source: Any) -> bool:
    names = source if isinstance(source, list | tuple) else [source]
    return bool(names) and all(isinstance(name, str | os.PathLike) for name in names)


def read_source(source: Any, options: Reading, folder: Path) -> Trajectories:
    if isinstance(source, Trajectories):
        options.allow("trajectories that are already loaded")
        return keep_channels(source, options.channels)
    if is_paths(source):
        paths, gathered = find_files(
            source if isinstance(source, list | tuple) else [source], folder
        )
        return _joined([_read_file(path, options, gathered) for path in paths], paths, options)
    if _is_frame(source):
        return _read_frame(source, options, False)
    if isinstance(source, list | tuple) and source and all(map(_is_frame, source)):
        parts = [_read_frame(frame, options, True) for frame in source]
        return _joined(parts, numbered(len(parts)), options, "data frame")
    return from_array(source, options)


def _joined(
    parts: list[Trajectories], names: Sequence[str], options: Reading, kind: str = "file"
) -> Trajectories:
    if len(parts) == 1:
        return parts[0]
    from ldsq.data.pooling import pool, without_properties

    data = pool(parts, names, kind)
    tables_without_ids = data.preprocessing.get("reading", {}).get("layout") == "long"
    return without_properties(data) if tables_without_ids and not options.channels else data


def _is_frame(source: Any) -> bool:
    """Whether this is a pandas frame, or a table of Polars or Arrow that turns into one."""
    if hasattr(source, "iloc"):
        return bool(source.ndim == 2 or source.index.nlevels > 1)
    return hasattr(source, "columns") and hasattr(source, "to_pandas")


def _read_frame(frame: Any, options: Reading, one_of_many: bool) -> Trajectories:
    from ldsq.data.tables.frames import frame_table
    from ldsq.data.tables.layouts import TABLE_OPTIONS, read_table

    options.allow("a data frame", TABLE_OPTIONS)
    table = frame_table(frame if hasattr(frame, "iloc") else frame.to_pandas())
    return read_table(table, options, one_of_many)


def _read_file(path: str, options: Reading, one_of_many: bool) -> Trajectories:
    try:
        data = _read_content(read_bytes(path), path, options, one_of_many)
    except DataError as error:
        error.path = error.path or path
        raise
    except MemoryError:
        raise DataError("there is not enough memory to read the file", path=path) from None
    return replace(data, files=(os.path.abspath(path),))


def _read_content(content: bytes, path: str, options: Reading, one_of_many: bool) -> Trajectories:
    if content.startswith(b"\x1f\x8b"):
        from ldsq.data.formats.archives import gunzip

        content = gunzip(content, path)
    if not content or content.isspace():
        raise DataError("the file is empty")
    kind = _kind(content, path)
    if kind in _NOT_READ:
        raise DataError(_NOT_READ[kind])
    if kind in (".npy", ".npz"):
        from ldsq.data.formats.numpy_files import read_npy, read_npz

        return (read_npy if kind == ".npy" else read_npz)(content, path, options)
    if kind in (".xlsx", ".parquet"):
        return _read_binary_table(content, kind, path, options, one_of_many)
    content, encoding = as_utf8(content, path, options.encoding)
    data = _read_text(content, kind, path, options, one_of_many)
    if encoding == "UTF-8":
        return data
    note = f"The text is {encoding}."
    if encoding == LEGACY_ENCODING and not options.encoding:
        from ldsq.data.code_pages import check_western

        check_western(data, content)
        note = f"The text is not UTF-8 and was read as {encoding}; `encoding` names another."
    return replace(data, notes=(*data.notes, note))


def _kind(content: bytes, path: str) -> str:
    """The format as an extension. What a file holds counts for more than its name."""
    suffix = suffix_of(path)
    if content.startswith(b"PK\x03\x04"):
        if b"xl/workbook" in content:
            return ".xlsx"
        return suffix if suffix in (".npz", ".xlsx", ".ods") else ".zip"
    marked = [kind for mark, kind in _SIGNATURES.items() if content.startswith(mark)]
    return marked[0] if marked else suffix


def _read_binary_table(
    content: bytes, kind: str, path: str, options: Reading, one_of_many: bool
) -> Trajectories:
    from ldsq.data.tables.layouts import TABLE_OPTIONS, read_table

    if kind == ".xlsx":
        from ldsq.data.tables.workbook import workbook_table

        options.allow("a workbook", [*TABLE_OPTIONS, "header", "sheet"])
        return read_table(workbook_table(content, path, options), options, one_of_many)
    from ldsq.data.tables.frames import parquet_table

    options.allow("a Parquet file", TABLE_OPTIONS)
    return read_table(parquet_table(content, path), options, one_of_many)


def _read_text(
    content: bytes, kind: str, path: str, options: Reading, one_of_many: bool
) -> Trajectories:
    if header := _ARCHIVE_HEADER.match(content):
        kind = ".arff" if header[1].lower() == b"relation" and kind != ".ts" else ".ts"
    if kind == ".ts":
        from ldsq.data.formats.ts import read_ts

        return read_ts(decode(content, path)[0], path, options)
    if kind == ".arff":
        from ldsq.data.formats.arff import read_arff

        return read_arff(decode(content, path)[0], path, options)
    from ldsq.data.tables.delimited import read_delimited
    from ldsq.data.tables.layouts import TABLE_OPTIONS, read_table

    options.allow("a text table", [*TABLE_OPTIONS, "header", "delimiter", "encoding"])
    table = None
    if len(content) >= LARGE_TEXT:
        from ldsq.data.tables.large.reader import read_large

        table = read_large(content, path, options)
    table = table or read_delimited(decode(content, path)[0], path, options)
    return read_table(table, options, one_of_many)
