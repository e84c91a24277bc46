"""The arguments that several commands share."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import Any

from ldsq.dsl.build import load_problem
from ldsq.dsl.options import METHODS
from ldsq.dsl.overrides import parse_override
from ldsq.dsl.problem import Problem
from ldsq.errors import LdsqError

_FLAGS = ("solver", "restarts", "seed", "time_limit", "certify", "jobs", "scheduler")


def add_problem_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the .ldsq problem")
    parser.add_argument(
        "-D",
        dest="overrides",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="override a param, K or n",
    )


def problem_from(arguments: Namespace) -> Problem:
    """The checked problem, after printing its warnings."""
    seed = getattr(arguments, "seed", None)
    values = METHODS["em"]["seed"].values
    if seed is not None and not values.accepts(seed):
        raise LdsqError(f"--seed must be {values.description}")
    problem = load_problem(arguments.file, named_values(arguments.overrides), seed)
    for warning in problem.warnings:
        print(warning, file=sys.stderr)
    return problem


def named_values(settings: Iterable[str]) -> dict[str, Any]:
    """A later value for a name wins, so that one can be added to a recalled command."""
    return dict(map(parse_override, settings))


def add_solve_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", choices=list(METHODS), help="in place of the file's `solve` statement")
    add("--solver", help="for minlp and npa; `ldsq solvers` lists them")
    add("--restarts", type=int, metavar="N", help="starts of EM")
    add("--seed", type=int, metavar="N", help="of the starts and of random draws (default 0)")
    add("--time-limit", type=float, metavar="SECONDS", help="then return the best so far")
    add("--certify", action="store_true", default=None, help="also bound the global optimum")
    add("--jobs", type=int, metavar="N", help="local cores to use")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add(
        "-O",
        dest="options",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other option of the method, such as -O init=random",
    )


def solve_options(arguments: Namespace) -> dict[str, Any]:
    """The options that were given, without the method."""
    flags = {name: getattr(arguments, name) for name in _FLAGS}
    options = named_values(arguments.options)
    for name in options.keys() & {"method", "problem", "on_progress", "on_notice"}:
        raise LdsqError(f"`{name}` is not an option of a method", "choose the method with --method")
    return options | {name: value for name, value in flags.items() if value is not None}
