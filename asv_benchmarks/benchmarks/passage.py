"""Transient laws, running maxima and passage times."""

import numpy as np

import fastqbd as fq
from fastqbd import gallery, models


def logistic(states=1000):
    """The rates of a Verhulst population whose births stop at the last state."""
    sizes = np.arange(states)
    return {"birth": 0.8 * sizes * (1 - sizes / (states - 1)), "death": 0.4 * sizes}


def link_table():
    link = fq.LevelQBD(**gallery.shared_link())
    return np.array([link.running_max((n, phase), 1.0).sf(15) for n in range(16) for phase in range(5)])


def stiff_mean(horizon):
    return fq.LevelQBD(**gallery.shared_link(), levels=2000).transient((1500, 0), horizon / 280).mean()


def critical_mean(level):
    arrivals = fq.MAP.mmpp([[-1, 1], [2, -2]], [2.0, 8.0]).with_rate(4 - 4e-9)
    return (
        models.ManyServerOverflow(arrivals=arrivals, service_rate=1.0, servers=4).overflow_time(level, tol=1e-6).mean()
    )


class Transient:
    def setup(self):
        link_table()

    def time_birth_death(self):
        fq.BirthDeath(**logistic()).transient(100, 1.0).pmf(140)

    def time_table_of_running_maxima(self):
        link_table()

    def time_mean_running_maximum(self):
        fq.LevelQBD(**gallery.shared_link()).running_max((0, 0), 1.0).mean()


class Stiff:
    params = ([1e6, 1e8, 1e12],)
    param_names = ("rate times horizon",)

    def setup(self, horizon):
        stiff_mean(horizon)

    def time_mean(self, horizon):
        stiff_mean(horizon)


class Overflow:
    params = ([10**3, 10**9],)
    param_names = ("level",)

    def setup(self, level):
        critical_mean(10)

    def time_mean(self, level):
        critical_mean(level)
