"""`ldsq check`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from ldsq.cli.arguments import add_problem_arguments, problem_from
from ldsq.compilers.routes import refused, verdict
from ldsq.dsl.options import METHODS
from ldsq.report.overview import overview


def configure(parser: ArgumentParser) -> None:
    add_problem_arguments(parser)


def run(arguments: Namespace) -> int:
    problem = problem_from(arguments)
    verdicts = {method: verdict(problem, method) for method in METHODS}
    print(overview(problem, verdicts.values()))
    if not any(found.route for found in verdicts.values()):
        refusal = verdicts[problem.method].refusal
        assert refusal is not None
        raise refused(problem, problem.method, refusal)
    return 0
