"""Small phrases that messages about data share."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice

from ldsq.errors import closest


def quoted(text: object) -> str:
    shown = str(text)
    return f'"{shown[:57]}..."' if len(shown) > 60 else f'"{shown}"'


def listed(items: Iterable[object], most: int = 8) -> str:
    shown = [str(item)[:40] for item in islice(items, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def suggestion(word: str, names: Iterable[str], kind: str) -> str:
    """A hint that names the likely one of `names`, or else lists them."""
    names = list(names)
    near = closest(word, names[:1000])
    return f"did you mean {quoted(near)}?" if near else f"the {kind} are {listed(names, 24)}"
