"""Solves a program's equations for some of its unknowns, which leaves inequalities alone."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ldsq.arrays import FloatArray
from ldsq.compilers.npa.semidefinite import Program

_Row = dict[int, float]
_NEGLIGIBLE = 1e-12


class Elimination:
    def __init__(self, original: Program) -> None:
        self._original = original
        self._solved: dict[int, _Row] = {}
        self._equations: list[int] = []
        """The independent ones, in the order of `_solved`."""
        contradictions = [k for k in range(original.zeros) if not self._absorb(k)]
        substitution = self._substitution()
        failing = -abs(original.rows[contradictions] @ substitution)
        rows = sparse.vstack([failing, original.rows[original.zeros :] @ substitution], "csr")
        rows.eliminate_zeros()
        cost = original.cost @ substitution
        # Solvers reject an unknown that occurs nowhere.
        kept = np.unique(np.r_[0, rows.indices, np.flatnonzero(cost)])
        self._to_original, self._added = substitution[:, kept], len(contradictions)
        self.program = Program(
            cost[kept],
            rows[:, kept],
            0,
            original.nonnegatives + len(contradictions),
            original.orders,
            lambda objective: original.magnitudes(objective)[kept],
        )

    def point(self, reduced: FloatArray) -> FloatArray:
        return np.asarray(self._to_original @ reduced)

    def multipliers(self, reduced: FloatArray) -> FloatArray:
        """With those of the equations that leave no residual on the unknowns solved for."""
        original, solved = self._original, list(self._solved)
        multipliers: FloatArray = np.r_[np.zeros(original.zeros), reduced[self._added :]]
        if solved and np.isfinite(reduced).all():
            residual = original.cost - original.rows.T @ (original.multiplicities * multipliers)
            pivots = original.rows[self._equations][:, solved]
            multipliers[self._equations] = spsolve(pivots.T.tocsc(), residual[solved])
        return multipliers

    def _absorb(self, number: int) -> bool:
        """Solve one equation for an unknown; False if it contradicts those before it."""
        rows = self._original.rows
        entries = slice(rows.indptr[number], rows.indptr[number + 1])
        row = self._reduced(dict(zip(rows.indices[entries], rows.data[entries], strict=True)))
        if not row.keys() - {0}:
            return not row
        pivot = max(row.keys() - {0}, key=lambda unknown: (abs(row[unknown]), unknown))
        scale = row.pop(pivot)
        self._solved[pivot] = {unknown: -value / scale for unknown, value in row.items()}
        self._equations.append(number)
        return True

    def _reduced(self, row: _Row) -> _Row:
        size = max(map(abs, row.values()), default=0.0)
        while pending := row.keys() & self._solved.keys():
            for unknown in pending:
                factor = row.pop(unknown)
                for other, value in self._solved[unknown].items():
                    row[other] = row.get(other, 0.0) + factor * value
        return {unknown: value for unknown, value in row.items() if abs(value) > _NEGLIGIBLE * size}

    def _substitution(self) -> sparse.csr_array:
        """The original unknowns in terms of those that remain."""
        count = len(self._original.cost)
        for pivot in reversed(self._solved):
            self._solved[pivot] = self._reduced(self._solved[pivot])
        terms = [(k, *term) for k in range(count) for term in self._solved.get(k, {k: 1.0}).items()]
        rows, columns, values = zip(*terms, strict=True)
        return sparse.csr_array((values, (rows, columns)), (count, count))
