"""Which methods can honour every statement of a problem, and how they would go about it."""

from __future__ import annotations

from importlib import import_module
from typing import NamedTuple

from ldsq.dsl.build import variant
from ldsq.dsl.options import METHODS
from ldsq.dsl.problem import Problem
from ldsq.errors import Diagnostic, ProblemError, Refusal


class Verdict(NamedTuple):
    method: str
    route: str | None
    refusal: Refusal | None


def largest_instance(problem: Problem) -> Problem:
    """The problem with a K or n that is to be chosen fixed at its bound."""
    counts = (problem.clusters, problem.dimension)
    bounds = {count.name: count.value for count in counts if count.mode == "chosen"}
    return variant(problem, bounds) if bounds else problem


def verdict(problem: Problem, method: str) -> Verdict:
    try:
        route = import_module(f"ldsq.compilers.{method}.route").route(largest_instance(problem))
    except Refusal as refusal:
        return Verdict(method, None, refusal)
    return Verdict(method, route, None)


def compiled_size(problem: Problem, method: str) -> str:
    """In words, for a method that applies. Nothing is built."""
    return str(import_module(f"ldsq.compilers.{method}.route").size(largest_instance(problem)))


def require(problem: Problem, method: str) -> None:
    if refusal := verdict(problem, method).refusal:
        raise refused(problem, method, refusal)


def refused(problem: Problem, method: str, refusal: Refusal) -> ProblemError:
    """The refusal at its line, with the methods that would do."""
    others = [other for other in METHODS if other != method and verdict(problem, other).route]
    hints = [refusal.hint] if refusal.hint else []
    unnamed = [other for other in others if f"--method {other}" not in (refusal.hint or "")]
    if unnamed:
        hints.append(" or ".join(f"--method {other}" for other in unnamed) + " can solve it")
    elif not others:
        hints.append("no other method takes the problem as it stands")
    message = f"the method {method} cannot solve this problem: {refusal.message}"
    span = refusal.span or problem.objective.span
    return ProblemError([Diagnostic(message, problem.source, span, "; ".join(hints))])
