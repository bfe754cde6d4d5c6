"""Random finite level chains with their whole generators, for brute-force answers about time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

import fastqbd as fq


class Chain(NamedTuple):
    model: fq.LevelQBD | fq.LevelMG1
    generator: np.ndarray
    levels: np.ndarray
    """The level of each state."""

    def start(self, level, phase=0):
        return np.eye(len(self.levels))[np.flatnonzero(self.levels == level)[phase]]

    def kept(self, start, t, allowed):
        """The law at time t of the paths that stay in the `allowed` states."""
        block, law = self.generator[np.ix_(allowed, allowed)], np.zeros(len(start))
        discrete = self.model.time == "discrete"
        law[allowed] = start[allowed] @ (
            np.linalg.matrix_power(block + np.eye(len(block)), t) if discrete else expm(block * t)
        )
        return law


def random_chain(seed, count=9, jump=1, discrete=False, killing=None):
    rng = np.random.default_rng(seed)
    levels = np.repeat(np.arange(count), rng.integers(1, 4, count))
    steps = levels - levels[:, None]
    rates = rng.uniform(0.2, 1, steps.shape) * ((steps >= -1) & (steps <= jump)) / (16 if discrete else 1)
    np.fill_diagonal(rates, 0)
    np.fill_diagonal(rates, -rates.sum(axis=1) - (killing or 0))
    given = rates + discrete * np.eye(len(rates))

    def block(i, j):
        return given[np.ix_(levels == i, levels == j)]

    shared = {"levels": count, "killing": killing, "time": "discrete" if discrete else "continuous"}
    if jump > 1:
        return Chain(fq.LevelMG1(block=block, max_jump=jump, **shared), rates, levels)
    blocks = {name: lambda n, k=k: block(n, n + k) for k, name in enumerate(("down", "local", "up"), -1)}
    return Chain(fq.LevelQBD(**blocks, **shared), rates, levels)
