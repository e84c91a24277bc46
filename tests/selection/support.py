"""Simulated data and problem texts for the tests of selection, templates and prediction."""

import numpy as np

import ldsq
from ldsq.data import load
from ldsq.studies.templates.starter import starter


def rotation(angle, radius=0.97):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def simulated(transitions, count, steps, *, in_phase=False, process=0.1, noise=0.1, seed=0):
    """`count` trajectories of each system, seen through its first state, and their clusters."""
    rng, values = np.random.default_rng(seed), []
    for G in map(np.atleast_2d, transitions):
        state = np.ones((count, len(G))) if in_phase else rng.standard_normal((count, len(G)))
        path = []
        for _ in range(steps):
            path.append(state[:, :1] + noise * rng.standard_normal((count, 1)))
            state = state @ G.T + process * rng.standard_normal(state.shape)
        values.append(np.stack(path, axis=1))
    return np.concatenate(values), np.repeat(np.arange(len(transitions)), count)


def template_text(name):
    return starter(load(np.random.default_rng(0).normal(size=(4, 20))), 2, name).text


def template_problem(name, values, extra="", **overrides):
    return ldsq.parse(template_text(name) + extra, X=values, **overrides)


def same_partition(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))
