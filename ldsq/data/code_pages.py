"""Noticing names that were read in the wrong code page."""

from __future__ import annotations

import re
from contextlib import suppress

from ldsq.data.trajectories import Trajectories
from ldsq.data.wording import quoted
from ldsq.errors import DataError
from ldsq.files import LEGACY_ENCODING

_OTHERS = ("cp1251", "cp1250", "cp1253", "gbk", "cp932", "cp949", "mac_roman")
# Western words have a few accented letters. Other scripts come out as runs of them, or as signs.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÿŒœŠšŽž\xa0°µ€£§²³ºª–—‘’“”«»·®©™]")


def check_western(data: Trajectories, content: bytes) -> None:
    """Refuse ids and labels that a guess of Windows-1252 has visibly garbled."""
    name = next(filter(_NOT_WESTERN.search, (*data.ids, *(data.labels or ()))), None)
    if name is None:
        return
    raw = b"".join(c.encode("latin-1" if ord(c) < 256 else LEGACY_ENCODING, "ignore") for c in name)
    readings = [f'"cp1252" gives {quoted(name)}']
    for encoding in _OTHERS:
        with suppress(UnicodeDecodeError):
            readings.append(f'"{encoding}" {quoted(raw.decode(encoding))}')
    place = content.find(name.encode())
    raise DataError(
        f"the file is not UTF-8, and {quoted(name)} does not look like Western text",
        f"save it as UTF-8, or set `encoding = ...`: {', '.join(readings)}",
        line=content.count(b"\n", 0, place) + 1 if place >= 0 else None,
        option="encoding",
    )
