"""The sparse SDPA format: minimise c'x subject to Σ x_k F_k - F_0 being positive semi-definite."""

from __future__ import annotations

import numpy as np

from ldsq.compilers.npa.elimination import Elimination
from ldsq.compilers.npa.semidefinite import Program


def sdpa_text(program: Program) -> str:
    """The format has no equations and no constant term.

    The first are eliminated. The second is the lower limit of one more unknown, of cost 1.
    """
    program = Elimination(program).program
    last, diagonal = len(program.cost), program.nonnegatives + 1
    places = [np.c_[np.ones(diagonal - 1), np.arange(1, diagonal), np.arange(1, diagonal)]]
    for block, order in enumerate(program.orders, start=2):
        high, low = np.tril_indices(order)
        places.append(np.c_[np.full(len(low), block), low + 1, high + 1])
    entries = program.rows.tocsc().tocoo()
    where = np.concatenate(places).astype(int)[entries.row].tolist()
    values = np.where(entries.col == 0, -entries.data, entries.data).tolist()
    lines = [
        '"The optimum of this semidefinite relaxation, written by ldsq, is a lower bound.',
        str(last),
        str(1 + len(program.orders)),
        " ".join(map(str, (-diagonal, *program.orders))),
        " ".join(map(repr, (*program.cost[1:].tolist(), 1.0))),
        f"0 1 {diagonal} {diagonal} {float(program.cost[0])!r}",
        *(
            f"{matrix} {block} {row} {column} {value!r}"
            for matrix, (block, row, column), value in zip(entries.col, where, values, strict=True)
        ),
        f"{last} 1 {diagonal} {diagonal} 1.0",
    ]
    return "\n".join(lines) + "\n"
