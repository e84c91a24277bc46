"""A semidefinite program in the one form that the solvers and the file writers read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ldsq.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost·y with y_0 = 1, where `rows @ y` lies in a product of cones.

    The rows are `zeros` equations, `nonnegatives` inequalities, and then the lower triangle, row
    by row, of a positive semi-definite matrix of each of the `orders`.
    """

    cost: FloatArray
    rows: sparse.csr_array
    zeros: int
    nonnegatives: int
    orders: tuple[int, ...]
    magnitudes: Callable[[float], FloatArray]
    """Limits on |y| where y stands for a feasible point of the problem that was relaxed, with an
    objective of at most the argument. They are infinite where none is known."""

    @property
    def linear(self) -> slice:
        """The rows of the inequalities."""
        return slice(self.zeros, self.zeros + self.nonnegatives)

    @property
    def rows_by_columns(self) -> IntArray:
        """The order of the rows in which each lower triangle is listed column by column."""
        places = np.arange(self.rows.shape[0])
        for rows in self.stacks():
            places[rows[:, *np.tril_indices(len(rows[0]))]] = rows[
                :, *np.triu_indices(len(rows[0]))
            ]
        return places

    def triangles(self) -> Iterator[tuple[int, slice]]:
        """The order and the rows of each matrix."""
        start = self.linear.stop
        for order in self.orders:
            yield order, slice(start, start := start + order * (order + 1) // 2)

    def stacks(self) -> Iterator[IntArray]:
        """For the matrices of each order: the row of each entry, as (matrices, order, order)."""
        orders = np.array(self.orders, dtype=np.int64)
        sizes = orders * (orders + 1) // 2
        starts = self.linear.stop + np.cumsum(sizes) - sizes
        for order in np.unique(orders):
            yield starts[orders == order, None, None] + triangle_places(order)

    @property
    def multiplicities(self) -> FloatArray:
        """For each row, how many entries it stands for: 2 off the diagonal of a matrix."""
        counts = np.full(self.rows.shape[0], 2.0)
        counts[: self.linear.stop] = 1
        for rows in self.stacks():
            counts[rows.diagonal(axis1=1, axis2=2)] = 1
        return counts


def triangle_places(order: int) -> IntArray:
    """(order, order): where each entry of a symmetric matrix is in its lower triangle."""
    low, high = np.sort(np.indices((order, order)), axis=0)
    return np.asarray(high * (high + 1) // 2 + low)


class Builder:
    """Affine expressions are sparse matrices, with a row an entry and a column for each of y."""

    def __init__(self, unknowns: int) -> None:
        self._identity = sparse.eye_array(1 + unknowns, format="csr")
        self._used = 1
        self.zero: list[sparse.csr_array] = []
        self.nonnegative: list[sparse.csr_array] = []
        self._triangles: list[sparse.csr_array] = []
        self._orders: list[int] = []

    def unknowns(self, count: int) -> IntArray:
        self._used += count
        return np.arange(self._used - count, self._used)

    def symmetric(self, order: int) -> IntArray:
        return self.unknowns(order * (order + 1) // 2)[triangle_places(order)]

    def of(self, unknowns: IntArray) -> sparse.csr_array:
        return self._identity[np.ravel(unknowns)]

    def constant(self, values: FloatArray) -> sparse.csr_array:
        return sparse.csr_array(np.reshape(values, (-1, 1))) @ self._identity[[0]]

    def semidefinite(self, entries: sparse.csr_array) -> None:
        """`entries` lists a whole symmetric matrix, row by row."""
        order = round(entries.shape[0] ** 0.5)
        self._triangles.append(entries[np.flatnonzero(np.tri(order))])
        self._orders.append(order)

    def two_by_two(
        self, first: sparse.csr_array, between: sparse.csr_array, second: sparse.csr_array
    ) -> None:
        """Entry by entry, first * second >= between², and neither is negative."""
        count, stacked = first.shape[0], sparse.vstack([first, between, second], format="csr")
        self._triangles.append(stacked[np.arange(3 * count).reshape(3, count).T.ravel()])
        self._orders += [2] * count

    def program(self, cost: FloatArray, magnitudes: Callable[[float], FloatArray]) -> Program:
        rows = sparse.vstack([*self.zero, *self.nonnegative, *self._triangles], format="csr")
        rows.eliminate_zeros()
        zeros, nonnegatives = (sum(e.shape[0] for e in x) for x in (self.zero, self.nonnegative))
        return Program(cost, rows, zeros, nonnegatives, tuple(self._orders), magnitudes)
