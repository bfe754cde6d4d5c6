"""Simulated fluid buffers: many independent copies, moved in small exact steps and seen at one late time."""

import numpy as np


def stretches(generator, copies, horizon, seed):
    """The phase of each copy and how long it lasts, until all have reached `horizon`. The phases last."""
    rng, generator = np.random.default_rng(seed), np.array(generator, float)
    rates = -generator.diagonal()
    bounds = (generator / rates[:, None] + np.eye(len(rates))).cumsum(axis=1)
    phase, left = np.zeros(copies, int), np.full(copies, float(horizon))
    while left.any():
        length = np.minimum(rng.exponential(size=copies) / rates[phase], left)
        yield phase, length
        left = left - length
        phase = np.where(left > 0, (rng.random((copies, 1)) > bounds[phase, :-1]).sum(axis=1), phase)


def two_levels(generator, drift, second_drift, thresholds=(0, np.inf), copies=40_000, horizon=60, seed=0):
    """Samples of X, Y and the phase. ``second_drift[place, phase]`` has the places 0, each regime, and the top."""
    drift, table, ends = np.array(drift, float), np.array(second_drift, float), np.array(thresholds, float)
    x, y = np.zeros((2, copies))
    for phase, length in stretches(generator, copies, horizon, seed):
        speed, left = drift[phase], length
        while left.any():
            place = np.where(speed > 0, ends.searchsorted(x, "right"), ends.searchsorted(x, "left"))
            place[(x == ends[-1]) & (speed == 0)] = len(ends)
            moving = (place > 0) & (place < len(ends)) & (speed != 0)
            goal = ends[np.clip(place - (speed < 0), 0, len(ends) - 1)]
            needed = np.divide(goal - x, speed, out=np.full(copies, np.inf), where=moving)
            step = np.minimum(needed, left)
            x = np.where(needed <= left, goal, x + moving * speed * step)
            y, left = np.maximum(y + table[place, phase] * step, 0), left - step
    return x, y, phase


def agrees(value, samples, errors=4.5):
    """Whether `value` is within so many standard errors of the mean of `samples`."""
    return abs(value - np.mean(samples)) <= errors * np.std(samples) / np.sqrt(len(samples))
