"""The optimum by enumeration and dense linear algebra, with no code of ldsq's."""

import itertools

import numpy as np
from scipy.optimize import minimize

_FREQUENCIES = np.linspace(0, np.pi, 60)


def path_covariances(case, transitions, observations):
    """For each (G, F), the inverse of the quadratic form that the states charge for a path."""
    (count, order, width), steps = observations.shape, case.values.shape[1]
    noise = np.tile(np.eye(steps * order), (count, 1, 1))
    blocks = noise.reshape(count, steps, order, steps, order)
    for t in range(1, steps):
        blocks[:, t, :, t - 1] = -transitions
    weights = np.repeat([case.initial] + [case.process] * (steps - 1), order)
    form = noise.mT @ (weights[:, None] * noise) + case.state * np.eye(steps * order)
    output = np.einsum("st,knj->ksntj", np.eye(steps), observations)
    output = output.reshape(count, steps * order, steps * width)
    return output.mT @ np.linalg.solve(form, output)


def systems(case, points):
    """Any real numbers give a feasible (G, F)."""
    order = order_of(case)
    transitions = points[:, : order**2].reshape(-1, order, order)
    observations = points[:, order**2 :].reshape(len(points), order, -1)
    norms = np.linalg.norm(transitions, 2, axis=(1, 2), keepdims=True)
    sizes = np.linalg.norm(observations, axis=(1, 2), keepdims=True)
    return case.radius * transitions / np.maximum(norms, 1), case.gain * observations / sizes


def order_of(case):
    return 2 if case.dimension == "free" else case.dimension


class Cluster:
    def __init__(self, case, members):
        self.case = case
        rows = case.values[list(members)].reshape(len(members), -1)
        counts = (~np.isnan(rows)).sum(axis=0)
        mean = np.nansum(rows, axis=0) / np.maximum(counts, 1)
        self.scatter = case.fit * np.nansum((rows - mean) ** 2)
        self.roots = np.sqrt(case.fit * counts / (1 + case.fit * counts / case.observation))
        self.target = self.roots * mean

    def duals(self, covariances):
        matrices = np.eye(len(self.roots)) + covariances * np.outer(self.roots, self.roots)
        return np.linalg.solve(matrices, self.target)

    def costs(self, covariances):
        return self.scatter + self.duals(covariances) @ self.target

    def at(self, points):
        return self.costs(path_covariances(self.case, *systems(self.case, points)))

    def polished(self, point):
        def with_slope(point):
            values = self.at(np.vstack([point, point + 1e-7 * np.eye(len(point))]))
            return values[0], (values[1:] - values[0]) / 1e-7

        return minimize(with_slope, point, jac=True, method="L-BFGS-B", options={"maxfun": 30}).fun

    def of_many_rotations(self):
        """One channel seen through a direct sum of rotations, which share the norm of F."""
        cos, sin = np.cos(_FREQUENCIES), np.sin(_FREQUENCIES)
        rotations = self.case.radius * np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
        observations = np.tile([[self.case.gain], [0]], (len(cos), 1, 1))
        parts = path_covariances(self.case, rotations, observations)
        shares = np.full(len(parts), 1 / len(parts))
        for _ in range(300):
            dual = self.roots * self.duals(np.tensordot(shares, parts, 1))
            shares *= np.sqrt(parts @ dual @ dual + 1e-300)
            shares /= shares.sum()
        return self.costs(np.tensordot(shares, parts, 1))


def random_points(case, count):
    order = order_of(case)
    return np.random.default_rng(0).standard_normal((count, order * (order + case.values.shape[2])))


def clusters_of(labels):
    return [tuple(np.flatnonzero(np.array(labels) == c)) for c in sorted(set(labels))]


def feasible_labellings(case):
    every = itertools.product(range(case.clusters), repeat=len(case.values))
    return [labels for labels in every if case.allows(labels)]


def enumerated_optimum(case):
    """Every partition under sampled systems, then the best one with its systems polished.

    The value is attained, so no valid bound exceeds it.
    """
    points = random_points(case, 120)
    covariances = path_covariances(case, *systems(case, points))
    partitions = {frozenset(clusters_of(labels)) for labels in feasible_labellings(case)}
    clusters = {members: Cluster(case, members) for members in set().union(*partitions)}
    sampled = {members: cluster.costs(covariances) for members, cluster in clusters.items()}
    costs = {members: values.min() for members, values in sampled.items()}
    best = min(partitions, key=lambda parts: sum(costs[members] for members in parts))
    for members in best:
        cluster = clusters[members]
        costs[members] = min(costs[members], cluster.polished(points[sampled[members].argmin()]))
        if case.dimension == "free" and case.values.shape[2] == 1:
            costs[members] = min(costs[members], cluster.of_many_rotations())
    return case.constant + sum(costs[members] for members in best)


def sum_of_squares(rows, labels):
    return sum(
        np.nansum((rows[list(part)] - _mean(rows[list(part)])) ** 2) for part in clusters_of(labels)
    )


def _mean(rows):
    return np.nansum(rows, axis=0) / np.maximum((~np.isnan(rows)).sum(axis=0), 1)
