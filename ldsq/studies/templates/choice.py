"""Which template suits a data set, judged without its labels.

Mean paths are the simpler account, so dynamics must beat them twice: predict the next step
significantly better, and give clusters that agree more when learnt from two halves of the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ldsq.arrays import FloatArray
from ldsq.data.trajectories import Trajectories
from ldsq.studies.templates.sketches import (
    Autoregressions,
    MeanPaths,
    Sketch,
    agreement,
    cluster,
    memberships,
)

_MOST_TRAJECTORIES = 600
_MOST_STEPS = 2000
_MOST_CHANNELS = 16
_MOST_NUMBERS = 500_000
_LEAST_STEPS = 8
_SPLITS = 10
_STANDARD_ERRORS = 2
# Lengths whose middle 80% lie within this ratio count as one clock.
_EQUAL_LENGTHS = 1.2
_GUESSED_CLUSTERS = 3


@dataclass(frozen=True)
class Advice:
    template: str
    reason: str
    """A clause that follows "because"."""


def advise(data: Trajectories, clusters: int | None) -> Advice:
    """`clusters` is None where K is open. The same values always get the same advice."""
    if np.median(data.lengths) < _LEAST_STEPS:
        return Advice("centroid", "the trajectories are too short to show their dynamics")
    rng = np.random.default_rng(0)
    # A trajectory is predicted from its cluster's other members, so there must be some.
    count = min(clusters or _GUESSED_CLUSTERS, max(data.count // 2, 1))
    values = _sample(data, count, rng)
    if not np.nanmax(np.abs(values - values[0]), initial=0) > 0:
        return Advice("centroid", "the trajectories do not differ from one another")
    paths, dynamics = MeanPaths(values), Autoregressions(_standardised(values))
    gain, error = _gain_of_dynamics(values, paths, dynamics, count, rng)
    if abs(gain) <= _STANDARD_ERRORS * error:
        return Advice(
            "centroid",
            "a mean path for each cluster, the simpler model, predicts the trajectories as well as "
            "dynamics do",
        )
    if gain < 0:
        return Advice(
            "centroid",
            "the trajectories keep in step: a mean path for each cluster predicts them better "
            f"than dynamics alone, by {-gain:.2g} nats a value",
        )
    predicts = (
        f"dynamics predict the trajectories better than mean paths, by {gain:.2g} nats a value"
    )
    short, long = np.quantile(data.lengths, [0.1, 0.9])
    if long > _EQUAL_LENGTHS * short:
        return Advice("likelihood", f"the lengths differ, and {predicts}")
    # At a wrong number of clusters nothing is reproducible, so a guess is no ground for that test.
    if count == 1 or count != clusters:
        return Advice("likelihood", predicts)
    by_path, by_dynamics = _reproducibility((paths, dynamics), len(values), count, rng)
    figures = f"(ARI between halves: {by_path:.2f} by mean path, {by_dynamics:.2f} by dynamics)"
    if by_dynamics > by_path:
        return Advice("likelihood", f"{predicts}, and give more reproducible clusters {figures}")
    return Advice("centroid", f"mean paths give clusters at least as reproducible {figures}")


def _sample(data: Trajectories, clusters: int, rng: np.random.Generator) -> FloatArray:
    """A part of the data of bounded size, centred, with the gaps bridged."""
    steps = min(data.steps, _MOST_STEPS)
    count = min(_MOST_TRAJECTORIES, _MOST_NUMBERS // (steps * data.width))
    rows = np.sort(rng.permutation(data.count)[: max(count, 8 * clusters)])
    values: FloatArray = data.values[rows, :steps]
    for trajectory, length in zip(values, data.lengths[rows], strict=True):
        for channel in trajectory[:length].T:
            gaps = np.isnan(channel)
            if gaps.any() and not gaps.all():
                known = np.flatnonzero(~gaps)
                channel[gaps] = np.interp(np.flatnonzero(gaps), known, channel[known])
    values /= np.nanmax(np.abs(values), initial=0) or 1
    counts = np.maximum((~np.isnan(values)).sum(axis=(0, 1)), 1)
    values = np.nan_to_num(values - np.nansum(values, axis=(0, 1)) / counts)
    if data.width > _MOST_CHANNELS:
        stacked = values.reshape(-1, data.width)
        values = values @ np.linalg.svd(stacked, full_matrices=False)[2][:_MOST_CHANNELS].T
    values[np.arange(steps) >= data.lengths[rows, None]] = np.nan
    return np.asarray(values)


def _standardised(values: FloatArray, like: FloatArray | None = None) -> FloatArray:
    scales = np.nanstd(values if like is None else like, axis=(0, 1))
    return np.asarray(values / np.where(scales > 1e-12 * scales.max(), scales, 1))


def _gain_of_dynamics(
    values: FloatArray,
    paths: MeanPaths,
    dynamics: Autoregressions,
    clusters: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log-likelihood a value of clusters by dynamics, less that of clusters by mean path.

    Both sides get an autoregression a cluster, so smoothness favours neither. On the second side it
    runs on what is left after the mean of the cluster's other members. The second number is the
    standard error over the trajectories.
    """
    everyone = np.ones(len(values))
    by_path = memberships(cluster(paths, everyone, clusters, rng), clusters)
    by_dynamics = memberships(cluster(dynamics, everyone, clusters, rng), clusters)
    remainders = Autoregressions(_standardised(paths.residuals(by_path), like=values))
    saved = (remainders.costs(by_path) * by_path - dynamics.costs(by_dynamics) * by_dynamics).sum(1)
    size = np.count_nonzero(~np.isnan(values))
    return float(saved.sum() / size), float(saved.std() * np.sqrt(len(saved)) / size)


def _reproducibility(
    sketches: tuple[Sketch, ...], count: int, clusters: int, rng: np.random.Generator
) -> list[float]:
    """For each sketch, the mean agreement of the partitions learnt from two disjoint halves."""
    halves = [(rng.permutation(count) < count // 2).astype(np.float64) for _ in range(_SPLITS)]

    def between(sketch: Sketch, half: FloatArray) -> float:
        return agreement(*(cluster(sketch, used, clusters, rng) for used in (half, 1 - half)))

    return [float(np.mean([between(sketch, half) for half in halves])) for sketch in sketches]
