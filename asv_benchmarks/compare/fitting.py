"""One expectation step of a PH fit, against one exponential for each observation, which gives only the likelihood."""

from functools import partial

import numpy as np
from scipy.linalg import expm

from asv_benchmarks.benchmarks.fitting import sample
from asv_benchmarks.compare.passage import growth
from asv_benchmarks.compare.timing import Contest, Goal, Row
from fastqbd.fitting.samples import sample_likelihood

RATES = np.random.default_rng(1).random((10, 10)) * (1 - np.eye(10))
LAW = {"initial": np.full(10, 0.1), "rates": RATES, "exits": np.linspace(0.1, 2, 10)}


def step(times):
    """The step as a function, with the sample sorted once, as in a fit."""
    likelihood = sample_likelihood({name: part > 0 for name, part in LAW.items()}, times, times, np.ones(len(times)))
    return lambda: likelihood.evaluate(likelihood.pack(LAW))[0]


def step_contest():
    times, generator = sample(100_000), RATES - np.diag(RATES.sum(axis=1) + LAW["exits"])

    def exponentials(part):
        return sum(np.log(LAW["initial"] @ expm(generator * time) @ LAW["exits"]) for time in part)

    exact = exponentials(times)
    return Contest(step(times), {"expm": partial(exponentials, times)}, lambda value: abs(value / exact - 1))


def step_growth():
    steps = {size: step(sample(size)) for size in (10**5, 10**6)}
    return growth(lambda size: steps[size](), 10**5, 10**6, 12)


ROWS = [
    Row("PH fit step, 10 phases, 100,000 times", 20, step_contest),
    Goal("PH fit step, by size of the sample", step_growth),
]
