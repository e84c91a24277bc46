"""Names that every solver file accepts: `φ[2, 10, 1]` is written `phi_2_10_1`."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from ldsq.dsl.problem import Problem

_LONGEST_STEM = 36
"""GAMS takes 63 characters, with the indices."""


def stems(names: Iterable[str], *, caseless: bool) -> dict[str, str]:
    """Distinct ASCII stems, none of which ends like an index. Earlier names keep theirs.

    GAMS and BARON do not tell `F` from `f`. A stem that is changed for them differs from all those
    of the other formats, so a solution can be read without knowing its format.
    """
    names = list(names)
    exact = _distinct({name: _ascii(name) for name in names}, set(), caseless=False)
    if not caseless:
        return exact
    return _distinct(exact, {stem.lower() for stem in exact.values()}, caseless=True)


def declared_names(problem: Problem) -> list[str]:
    """In the order in which the model holds them."""
    return [problem.indicator, *problem.variables]


def entry_name(stem: str, index: tuple[int, ...]) -> str:
    """A scalar counts as entry 1, so that no name is a keyword of a format."""
    return "_".join([stem, *map(str, index or (1,))])


def split_entry_name(name: str) -> tuple[str, tuple[int, ...]]:
    parts = name.split("_")
    start = len(parts)
    while start > 1 and re.fullmatch("[0-9]{1,9}", parts[start - 1]):
        start -= 1
    return "_".join(parts[:start]), tuple(map(int, parts[start:]))


def _distinct(wanted: dict[str, str], avoided: set[str], *, caseless: bool) -> dict[str, str]:
    fold = str.lower if caseless else str
    given: dict[str, str] = {}
    taken: set[str] = set()
    for name, stem in wanted.items():
        candidate, number = stem, 1
        while fold(candidate) in taken or (number > 1 and fold(candidate) in avoided):
            number += 1
            candidate = f"{stem}_v{number}"
        given[name] = candidate
        taken.add(fold(candidate))
    return given


def _ascii(name: str) -> str:
    text = "".join(map(_spelled, name))[:_LONGEST_STEM]
    text = re.sub("_(?=[0-9]*$)", "_n", text)
    # In an LP file, `e1` after a number reads as an exponent.
    return text if re.match("(?![eE][0-9eE])[A-Za-z]", text) else f"x{text}"


def _spelled(character: str) -> str:
    if character.isascii() and (character.isalnum() or character == "_"):
        return character
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] == ["GREEK"] and words[-2:-1] == ["LETTER"]:
        return words[-1].capitalize() if character.isupper() else words[-1].lower()
    return f"u{ord(character):04x}"
