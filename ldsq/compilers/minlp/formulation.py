"""The choices that decide which of several equivalent models a problem becomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ldsq.errors import Refusal, Span


@dataclass(frozen=True)
class Formulation:
    """By default: products with indicators, and nothing but what the problem states."""

    big_m: bool = False
    """Switch rows off by big-M terms, in place of multiplying by indicators."""
    quadratic: bool = False
    """Name sub-expressions by variables until no degree exceeds 2."""
    derive_bounds: bool = False
    cutoff: float | None = None
    """An objective that some feasible point reaches, so that bounds may exclude worse points."""
    break_symmetry: bool = False

    @staticmethod
    def named(
        form: str, *, quadratic: bool = False, cutoff: float | None = None, symmetry: bool = True
    ) -> Formulation:
        """The form "product" or "bigm", with all that helps a global solver."""
        big_m = form == "bigm"
        return Formulation(big_m, quadratic or big_m, True, cutoff, symmetry)

    def __str__(self) -> str:
        return "big-M form" if self.big_m else "product form"


class NoBoundError(Refusal):
    """The big-M form needs bounds on `names`, and none follow from the problem."""

    def __init__(self, names: Sequence[str], span: Span | None) -> None:
        super().__init__(
            f"the big-M form needs a bound on {listed(names)} here, and none can be derived",
            span,
            f'add a constraint on abs({names[0]}...) or norm({names[0]}...), or use form = "product"'
            if names
            else 'use form = "product"',
        )
        self.names = tuple(names)
        self.args = (self.names, span)


def listed(names: Sequence[str]) -> str:
    quoted = [f"`{name}`" for name in names] or ["the size of these terms"]
    return f"{', '.join(quoted[:-1])} and {quoted[-1]}" if len(quoted) > 1 else quoted[0]
