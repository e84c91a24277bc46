"""Best-first search over the labels, one linked group after another.

A cluster costs at least what its members so far cost, dynamics included, plus the sum of squares
of those still to come. So a node's bound is the cost of its partial clusters plus the k-means
optimum of the unlabelled groups. Those optima come from the same search, run first on the last
K + 1 groups, then on the last K + 2, and so on, each run using the ones before it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ldsq.arrays import BoolArray, FloatArray, IntArray
from ldsq.compilers.em.plans import LabelRules
from ldsq.runtime.certify.ledger import Ledger
from ldsq.runtime.certify.links import Links, group_options
from ldsq.runtime.certify.scatter import Tallies, membership

MOST_TRAJECTORIES = 300
MOST_CLUSTERS = 30
_MOST_BYTES = 10**8
_ENTRIES_PER_STEP = 10**6
_LEAST_BATCH = 2000
_LEAVES_PER_BATCH = 256
_MOST_TAIL_NODES = 300_000
_MOST_ROUGH_TAILS = 12


@dataclass(frozen=True, eq=False)
class _Nodes:
    labels: NDArray[np.int8]
    """(nodes, groups), and -1 where there is none yet."""
    depths: IntArray
    costs: FloatArray
    """(nodes, K): a bound on the cost of each partial cluster."""
    floors: FloatArray

    def __len__(self) -> int:
        return len(self.floors)

    def __getitem__(self, which: BoolArray | IntArray | slice) -> _Nodes:
        return _Nodes(self.labels[which], self.depths[which], self.costs[which], self.floors[which])

    @property
    def lowest(self) -> float:
        return float(self.floors.min(initial=math.inf))

    def split(self, count: int) -> tuple[_Nodes, _Nodes]:
        """The `count` lowest and the others."""
        chosen = np.ones(len(self), dtype=bool)
        if count < len(self):
            chosen[np.argpartition(self.floors, count)[count:]] = False
        return self[chosen], self[~chosen]


def _joined(parts: list[_Nodes]) -> _Nodes:
    columns = zip(*((p.labels, p.depths, p.costs, p.floors) for p in parts), strict=True)
    return _Nodes(*map(np.concatenate, columns))


class _Rules:
    """Which clusters a group may join. Of interchangeable empty ones, only the first."""

    def __init__(self, rules: LabelRules, links: Links) -> None:
        self._least, self._most, self._sizes = rules.least, rules.most, links.sizes
        self._apart = links.apart if links.apart.any() else None
        self._options = group_options(rules, links.groups)
        self._after = self._sizes.sum() - np.cumsum(self._sizes)
        traits = np.vstack([rules.least, rules.most, self._options]).T
        alike = np.tril((traits[:, None] == traits).all(axis=2), -1)
        self._twin = np.array([max(np.flatnonzero(row), default=-1) for row in alike])

    def choices(self, nodes: _Nodes) -> BoolArray:
        members = nodes.labels[:, None, :] == np.arange(len(self._least))[:, None]
        sizes = members @ self._sizes
        joining = self._sizes[nodes.depths, None]
        lacking = np.maximum(self._least - sizes, 0)
        still_lacking = lacking.sum(axis=1, keepdims=True) - np.minimum(lacking, joining)
        choices = self._options[nodes.depths] & (sizes + joining <= self._most)
        choices &= still_lacking <= self._after[nodes.depths, None]
        choices &= (self._twin < 0) | (sizes[:, self._twin] > 0)
        if self._apart is not None:
            choices &= ~(members & self._apart[nodes.depths, None, :]).any(axis=2)
        return np.asarray(choices)


def _any_cluster(nodes: _Nodes) -> BoolArray:
    """The choices without rules: a cluster in use, or the first empty one."""
    return np.asarray(np.arange(nodes.costs.shape[1]) <= nodes.labels.max(axis=1)[:, None] + 1)


class _Frontier:
    """The open nodes and the leaves of one search."""

    def __init__(
        self,
        start: int,
        clusters: int,
        tails: FloatArray,
        choices: Callable[[_Nodes], BoolArray],
        costs: Callable[[FloatArray], FloatArray],
        width: int,
    ) -> None:
        self._tails, self._choices, self._costs = tails, choices, costs
        groups = len(tails) - 1
        labels = np.full((1, groups), -1, dtype=np.int8)
        self.open = _Nodes(labels, np.array([start]), np.zeros((1, clusters)), tails[[start]])
        self.leaves = self.open[:0]
        self.dropped = math.inf
        """The lowest of the nodes that there was no room for."""
        self.expanded = 0
        self._room = _MOST_BYTES // (groups + 8 * clusters + 16)
        self._step = max(1, _ENTRIES_PER_STEP // (clusters * (groups + width)))

    @property
    def floor(self) -> float:
        return min(self.open.lowest, self.leaves.lowest, self.dropped)

    def advance(self, cutoff: float) -> Iterator[None]:
        """Replace the lowest nodes by their children under `cutoff`, pausing on the way."""
        batch, waiting = self.open.split(max(_LEAST_BATCH, len(self.open) // 6))
        inner, leaves = [waiting], [self.leaves]
        for first in range(0, len(batch), self._step):
            children = self._children(batch[first : first + self._step])
            kept = children.floors < min(cutoff, self.dropped)
            complete = children.depths == len(self._tails) - 1
            inner.append(children[kept & ~complete])
            leaves.append(children[kept & complete])
            yield
        self.expanded += len(batch)
        self.open, self.leaves = self._trimmed(_joined(inner)), self._trimmed(_joined(leaves))

    def _children(self, nodes: _Nodes) -> _Nodes:
        parents, clusters = np.nonzero(self._choices(nodes))
        children, each = nodes[parents], np.arange(len(parents))
        children.labels[each, children.depths] = clusters
        children.depths[:] += 1
        members = children.labels == clusters.astype(np.int8)[:, None]
        grown = self._costs(members.astype(float))
        children.costs[each, clusters] = np.maximum(children.costs[each, clusters], grown)
        floors = children.costs.sum(axis=1) + self._tails[children.depths]
        np.maximum(children.floors, floors, out=children.floors)
        return children

    def _trimmed(self, nodes: _Nodes) -> _Nodes:
        if len(nodes) > self._room:
            nodes, rest = nodes.split(self._room * 3 // 4)
            self.dropped = min(self.dropped, rest.lowest)
        return nodes


class Enumeration:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._costs = ledger, ledger.costs
        self._clusters = len(ledger.rules.least)
        links = Links.implied_by(ledger.rules, len(ledger.labels))
        order = _farthest_first(self._costs.tallies.merged(links.groups))
        self._links = Links(np.argsort(order)[links.groups], links.apart[np.ix_(order, order)])
        self._tallies = self._costs.tallies.merged(self._links.groups)
        self._tails = np.zeros(len(order) + 1)
        """At d, a bound on the k-means cost of the groups from d on."""

    def search(self) -> Iterator[float]:
        """Rising bounds on the partitions that the ledger has not settled."""
        labels = np.full(len(self._tails) - 1, -1)
        rough = 0
        for start in range(len(labels) - 1, 0, -1):
            labels, frontier = self._extended(labels, start), self._frontier(start)
            ceiling = float(self._scatter(membership(labels)).sum())
            while frontier.open.lowest < ceiling and frontier.expanded < _MOST_TAIL_NODES:
                for _ in frontier.advance(ceiling):
                    yield self._costs.constant + self._tails[start]
                if frontier.leaves.lowest < ceiling:
                    best = frontier.leaves.split(1)[0]
                    labels, ceiling = best.labels[0].astype(np.int64), best.lowest
            self._tails[: start + 1] = max(self._tails[start], min(ceiling, frontier.floor))
            # With many groups to go and the tails out of reach, the relaxation does better.
            rough += frontier.expanded >= _MOST_TAIL_NODES
            if rough and rough + start > _MOST_ROUGH_TAILS * 2:
                return
        yield from self._search_all()

    def _frontier(self, start: int) -> _Frontier:
        width = self._tallies.sums.shape[1]
        return _Frontier(start, self._clusters, self._tails, _any_cluster, self._scatter, width)

    def _scatter(self, members: FloatArray) -> FloatArray:
        return self._costs.scatter(self._tallies.sets(members))

    def _extended(self, labels: IntArray, group: int) -> IntArray:
        """`labels` with `group` in the cluster to which it adds least."""
        members = np.asarray(labels == np.arange(self._clusters)[:, None], dtype=float)
        before = self._scatter(members)
        members[:, group] = 1
        labels[group] = (self._scatter(members) - before).argmin()
        return labels

    def _search_all(self) -> Iterator[float]:
        ledger, constant = self._ledger, self._costs.constant
        frontier = _Frontier(
            0,
            self._clusters,
            self._tails + constant,
            _Rules(ledger.rules, self._links).choices,
            lambda members: self._costs.quick(self._tallies.sets(members)),
            self._tallies.sums.shape[1],
        )
        while (floor := frontier.floor) < min(ledger.objective, frontier.dropped):
            if frontier.leaves.lowest == floor:
                yield from self._settle_lowest(frontier)
            else:
                for _ in frontier.advance(ledger.objective):
                    yield floor
        yield min(floor, ledger.objective)

    def _settle_lowest(self, frontier: _Frontier) -> Iterator[float]:
        """Settle the lowest leaves, but put back those that newer duals have lifted."""
        batch, frontier.leaves = frontier.leaves.split(_LEAVES_PER_BATCH)
        elsewhere, ledger = frontier.floor, self._ledger
        duals = None
        while batch.lowest <= elsewhere and batch.lowest < ledger.objective:
            if duals != self._costs.duals_found:
                duals = self._costs.duals_found
                members = batch.labels[:, None, :] == np.arange(self._clusters)[:, None]
                sets = self._tallies.sets(members.reshape(-1, members.shape[2]).astype(float))
                costs = self._costs.quick(sets, thorough=True).reshape(len(batch), -1)
                np.maximum(batch.floors, self._costs.constant + costs.sum(axis=1), out=batch.floors)
                continue
            lowest = batch.floors.argmin()
            ledger.settle(batch.labels[lowest, self._links.groups].astype(np.int64))
            batch.floors[lowest] = math.inf
            yield min(batch.lowest, elsewhere, ledger.objective)
        frontier.leaves = _joined([frontier.leaves, batch[batch.floors < ledger.objective]])


def _farthest_first(tallies: Tallies) -> IntArray:
    """Spread-out groups come first, so that a wrong label is dear near the root."""
    means = tallies.sums / np.maximum(tallies.counts, 1)
    nearest, order = (means**2).sum(axis=1), []
    for _ in range(len(means)):
        order.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, ((means - means[order[-1]]) ** 2).sum(axis=1))
        nearest[order[-1]] = -1
    return np.array(order)
