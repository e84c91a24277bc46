"""`ldsq export`."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace

from ldsq.cli.arguments import add_problem_arguments, named_values, problem_from
from ldsq.errors import LdsqError, printable


def configure(parser: ArgumentParser) -> None:
    add_problem_arguments(parser)
    parser.add_argument(
        "-o",
        dest="output",
        required=True,
        metavar="MODEL.EXT",
        help=".nl, .lp, .mps, .gms or .bar for the MINLP; .dat-s or .ptf for the NPA relaxation",
    )
    parser.add_argument("--seed", type=int, metavar="N", help="of random draws from the data")
    parser.add_argument(
        "-O",
        dest="options",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the format, such as -O form=product or -O level=2",
    )


def run(arguments: Namespace) -> int:
    problem, options = problem_from(arguments), named_values(arguments.options)
    for name in options.keys() & {"problem", "path"}:
        raise LdsqError(f"`{name}` is not an option of an export")
    for warning in problem.warnings:
        print(warning, file=sys.stderr)

    from ldsq.runtime.export import export

    for line in export(problem, arguments.output, **options):
        print(printable(line), file=sys.stderr)
    return 0
