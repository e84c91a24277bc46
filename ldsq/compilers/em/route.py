"""Which M-step EM uses for a problem."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

from ldsq.compilers.em.least_squares import least_squares_plan
from ldsq.dsl.problem import Problem
from ldsq.errors import Refusal


class EmRoute(NamedTuple):
    family: Literal["centroid", "trajectory", "free_dimension", "likelihood", "general"]
    plan: Any
    description: str


def em_route(problem: Problem) -> EmRoute:
    """Each family's compiler loads only once it is the candidate, to keep `check` quick."""
    if problem.is_likelihood:
        from ldsq.compilers.likelihood.plan import likelihood_plan

        likelihood = likelihood_plan(problem)
        return EmRoute("likelihood", likelihood, likelihood.route)
    try:
        plan = least_squares_plan(problem)
    except Refusal as refusal:
        return _general_route(problem, refusal)
    if plan.dimension is None:
        from ldsq.compilers.npa.route import free_em_route

        return EmRoute("free_dimension", plan, free_em_route(plan, problem))
    if plan.per_trajectory:
        return EmRoute("trajectory", plan, "native kernel with a state for each trajectory")
    return EmRoute("centroid", plan, "native centroid kernel")


def _general_route(problem: Problem, unrecognised: Refusal) -> EmRoute:
    if problem.dimension.mode == "free":
        message = f"with a free dimension EM needs the centroid family: {unrecognised.message}"
        raise Refusal(message, unrecognised.span, f"give `{problem.dimension.name}` a value")
    from ldsq.compilers.minlp.route import general_em_route

    line = f"line {unrecognised.span.line}: " if unrecognised.span else ""
    return EmRoute("general", None, f"{general_em_route(problem)} ({line}{unrecognised.message})")


def route(problem: Problem) -> str:
    return em_route(problem).description


def size(problem: Problem) -> str:
    clusters, data = problem.clusters.value, problem.data
    return f"{data.count:,} x {clusters} assignment costs an iteration"
