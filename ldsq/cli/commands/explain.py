"""`ldsq explain`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ldsq.cli.arguments import add_problem_arguments, problem_from
from ldsq.report.explanation import explanation, latex_document


def configure(parser: ArgumentParser) -> None:
    add_problem_arguments(parser)
    parser.add_argument("--latex", action="store_true", help="print a LaTeX document")


def run(arguments: Namespace) -> int:
    problem = problem_from(arguments)
    print(latex_document(problem) if arguments.latex else explanation(problem))
    return 0
