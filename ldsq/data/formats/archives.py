"""Limits on what compressed files may expand to."""

from __future__ import annotations

import gzip
import io
import zipfile

from ldsq.data.formats.library_errors import reading_as
from ldsq.errors import DataError
from ldsq.files import MAX_FILE_BYTES

MAX_EXPANSION = 200
# Below this size any ratio is harmless, and constant data does compress a thousandfold.
ALWAYS_ALLOWED_BYTES = 2**26


def expansion_limit(packed_bytes: int) -> int:
    return min(MAX_FILE_BYTES, max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * packed_bytes))


def check_expansion(packed_bytes: int, unpacked_bytes: int, path: str) -> None:
    limit = expansion_limit(packed_bytes)
    if unpacked_bytes > limit:
        raise DataError(
            f"the file expands to more than {limit / 2**20:.0f} MiB, "
            f"the limit for its {packed_bytes:,} bytes",
            "save it without compression",
            path=path,
        )


def gunzip(content: bytes, path: str) -> bytes:
    with reading_as("gzip", path), gzip.open(io.BytesIO(content)) as stream:
        unpacked = bytearray()
        while block := stream.read(2**22):
            unpacked += block
            check_expansion(len(content), len(unpacked), path)
    return bytes(unpacked)


def open_zip(content: bytes, path: str) -> zipfile.ZipFile:
    """The archive, whose members zipfile never reads past their declared sizes."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_expansion(len(content), sum(member.file_size for member in archive.infolist()), path)
    return archive
