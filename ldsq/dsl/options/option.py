"""What an option of `solve` is, and the ones that every method takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Values:
    """The values an option takes, in words and as a test."""

    description: str
    accepts: Callable[[Any], bool]


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    values: Values
    summary: str


def whole(least: int, most: int = 10**9) -> Values:
    return Values(
        f"a whole number from {least} to {most:,}",
        lambda value: type(value) is int and least <= value <= most,
    )


def one_of(*words: str) -> Values:
    return Values(
        " or ".join(f'"{word}"' for word in words),
        lambda value: isinstance(value, str) and value in words,
    )


POSITIVE = Values(
    "a positive number", lambda value: type(value) in (int, float) and 0 < value < math.inf
)
BOOLEAN = Values("true or false", lambda value: isinstance(value, bool))
TEXT = Values("a string", lambda value: isinstance(value, str))

COMMON = (
    Option("seed", 0, whole(0, 2**32 - 1), "seeds the starts and random draws from the data"),
    Option("time_limit", None, POSITIVE, "seconds after which the best solution so far returns"),
    Option("certify", False, BOOLEAN, "also search for a bound on the global optimum"),
    Option("jobs", 1, whole(1, 4096), "local cores to use"),
    Option("scheduler", None, TEXT, "the address of a Dask scheduler"),
)
