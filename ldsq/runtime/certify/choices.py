"""Which clusters the next group of a node may join."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ldsq.arrays import BoolArray, IntArray
from ldsq.compilers.em.plans import LabelRules
from ldsq.runtime.certify.frontier import Nodes
from ldsq.runtime.certify.links import Links, group_options
from ldsq.runtime.certify.scatter import Tallies


class Choices:
    """The choices under the rules.

    Of labellings that differ by a swap of interchangeable clusters, or of identical groups, only
    the first in lexical order is allowed.
    """

    def __init__(self, rules: LabelRules, links: Links, tallies: Tallies) -> None:
        self._least, self._most, self._sizes = rules.least, rules.most, links.sizes
        self._apart = links.apart if links.apart.any() else None
        self._options = group_options(rules, links.groups)
        self._after = self._sizes.sum() - np.cumsum(self._sizes)
        self._twin_cluster = _previous_twins(rules.least, rules.most, self._options.T)
        traits = tallies.sums, tallies.counts, self._sizes, self._options, links.apart
        self._twin_group = _previous_twins(*traits)

    def __call__(self, nodes: Nodes) -> BoolArray:
        members = nodes.labels[:, None, :] == np.arange(len(self._least))[:, None]
        sizes = members @ self._sizes
        joining = self._sizes[nodes.depths, None]
        lacking = np.maximum(self._least - sizes, 0)
        still_lacking = lacking.sum(axis=1, keepdims=True) - np.minimum(lacking, joining)
        choices = self._options[nodes.depths] & (sizes + joining <= self._most)
        choices &= still_lacking <= self._after[nodes.depths, None]
        choices &= (self._twin_cluster < 0) | (sizes[:, self._twin_cluster] > 0)
        twins = self._twin_group[nodes.depths]
        lowest = np.where(twins < 0, 0, nodes.labels[np.arange(len(nodes)), twins])
        choices &= np.arange(len(self._least)) >= lowest[:, None]
        if self._apart is not None:
            choices &= ~(members & self._apart[nodes.depths, None, :]).any(axis=2)
        return np.asarray(choices)


def _previous_twins(*traits: NDArray[np.generic]) -> IntArray:
    """For each row, the nearest one before it that is equal in all traits, or -1."""
    latest: dict[bytes, int] = {}
    twins = []
    for index, row in enumerate(np.column_stack(traits)):
        twins.append(latest.get(row.tobytes(), -1))
        latest[row.tobytes()] = index
    return np.array(twins)


def any_cluster(nodes: Nodes) -> BoolArray:
    """The choices without rules: a cluster in use, or the first empty one."""
    return np.asarray(np.arange(nodes.costs.shape[1]) <= nodes.labels.max(axis=1)[:, None] + 1)
