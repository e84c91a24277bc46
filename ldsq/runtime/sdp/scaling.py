"""Rescales a program so that its entries lie in [-1, 1].

A solver equilibrates rows itself, but must give all rows of a matrix one factor. In a moment
matrix they differ by orders of magnitude, and SCS then gets nowhere.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ldsq.compilers.npa.semidefinite import Program
from ldsq.runtime.sdp.answer import Answer


def solved_in_scale(
    program: Program, objective: float, solve: Callable[[Program], Answer]
) -> Answer:
    """`objective` is near the optimum; any value gives an answer to the program as it was."""
    units = program.magnitudes(objective)
    units = np.where(np.isfinite(units) & (units > 0), units, 1.0)
    sizes = abs(program.rows) @ units
    factors = 1 / np.where(sizes > 0, sizes, 1.0)
    for rows in program.stacks():
        roots = np.sqrt(factors[rows.diagonal(axis1=1, axis2=2)])
        factors[rows] = roots[:, :, None] * roots[:, None]
    scaled = sparse.diags_array(factors) @ program.rows @ sparse.diags_array(units)
    answer = solve(replace(program, cost=program.cost * units, rows=scaled.tocsr()))
    return replace(answer, point=answer.point * units, multipliers=answer.multipliers * factors)
