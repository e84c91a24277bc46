"""The operator program: a problem restated so that it means the same in every dimension."""

from __future__ import annotations

from dataclasses import dataclass, field

from ldsq.compilers.npa.algebra import Algebra, Polynomial
from ldsq.errors import Span


@dataclass(frozen=True, eq=False)
class Floor:
    """Some quantity is at least weight * |polynomial ψ|^power."""

    polynomial: Polynomial
    weight: float
    power: int


@dataclass(frozen=True, eq=False)
class Definition:
    """The size of a made-up letter is at most the largest |polynomial ψ|, to this power."""

    letter: int
    polynomials: list[Polynomial]
    power: float = 1.0


@dataclass(eq=False)
class OperatorProgram:
    """Minimise <ψ, objective ψ>. Each feasible point, of any dimension, embeds with its value."""

    algebra: Algebra
    trajectories: int
    clusters: int
    objective: Polynomial = field(default_factory=dict)
    scalar_equations: list[Polynomial] = field(default_factory=list)
    """p ψ = 0, a number."""
    vector_equations: list[Polynomial] = field(default_factory=list)
    """p ψ = 0, a vector."""
    operator_equations: list[Polynomial] = field(default_factory=list)
    """p = 0 on R^n."""
    inequalities: list[Polynomial] = field(default_factory=list)
    """p ψ is a number that is not negative."""
    contractions: list[tuple[Polynomial, float]] = field(default_factory=list)
    """opnorm(p) is at most the number."""
    contradiction: Span | None = None
    """A constraint that fails whatever the variables are."""

    # These add no constraint. They tell how large the objective and the letters can be.
    least: float | None = None
    objective_floors: list[Floor] = field(default_factory=list)
    radii: list[tuple[Polynomial, float]] = field(default_factory=list)
    """|p ψ| is at most the number."""
    definitions: list[Definition] = field(default_factory=list)
