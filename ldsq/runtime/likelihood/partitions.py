"""Cheap clusterings, from which starts and splits begin."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ldsq.arrays import FloatArray, IntArray
from ldsq.compilers.em.plans import LabelRules
from ldsq.compilers.likelihood.plan import LikelihoodPlan
from ldsq.runtime.em.assignment import assign
from ldsq.runtime.em.distances import as_rows, squared_distances
from ldsq.runtime.em.starts import lloyd_centres, seed_centres
from ldsq.runtime.likelihood.autoregression import Autoregressions
from ldsq.runtime.likelihood.sample import Sample


@dataclass(frozen=True, eq=False)
class Partition:
    labels: IntArray
    gain: float
    """Over a single cluster, by the clustering's own measure."""


def no_rules(count: int, clusters: int) -> LabelRules:
    least, most = np.ones(clusters, dtype=np.int64), np.full(clusters, count, dtype=np.int64)
    return LabelRules(least, most, (), (), None, ())


@dataclass(frozen=True)
class ByMeans:
    """k-means on the values as they stand."""

    def __call__(self, sample: Sample, clusters: int, rng: np.random.Generator) -> Partition:
        relative = sample.scales / sample.scales.max()
        rows = as_rows(np.where(sample.alive[:, :, None], sample.values * relative, np.nan))
        distances = squared_distances(rows, lloyd_centres(rows, seed_centres(rows, clusters, rng)))
        whole = squared_distances(rows, lloyd_centres(rows, np.nan_to_num(rows[:1])))
        return Partition(_cheapest(distances), float(whole.sum() - distances.min(axis=1).sum()))


@dataclass(frozen=True)
class ByAutoregression:
    """The better of two mixtures of autoregressions: one from seeds, one from random shares."""

    plan: LikelihoodPlan
    order: int

    def __call__(self, sample: Sample, clusters: int, rng: np.random.Generator) -> Partition:
        order = min(self.order, int(np.median(sample.lengths)) // 3)
        models, count = Autoregressions(self.plan, sample, order), len(sample.lengths)
        beginnings = (models.seeded(clusters, rng), rng.dirichlet(np.ones(clusters), count))
        logs, total = max(map(models.fitted, beginnings), key=lambda outcome: outcome[1])
        return Partition(_cheapest(-logs), total - models.pooled_log_likelihood())


Clustering = ByMeans | ByAutoregression


def clusterings(plan: LikelihoodPlan) -> list[Clustering]:
    """Those that suit the model, the most promising first."""
    width = len(plan.noise.constant)
    order = math.ceil(plan.dimension / width)
    moving = plan.transition.constant.any() or plan.transition.unknown is not None
    orders = (order, 0, 2 * order + 1) if moving else (0,)
    first, *others = (ByAutoregression(plan, order) for order in orders)
    if plan.path.own:
        return [ByMeans(), first, ByMeans(), *others[:1]]
    return [first, *others[:1], ByMeans(), *others[1:]]


def _cheapest(costs: FloatArray) -> IntArray:
    return assign(costs, no_rules(*costs.shape))
