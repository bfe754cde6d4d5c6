"""Fits to simulated data, and the models that go with them."""

import numpy as np

import fastqbd as fq
from fastqbd import fitting, models
from fastqbd.errors import recorded_warnings


def sample(size):
    return np.random.default_rng(0).lognormal(size=size)


class Fitting:
    timeout = 300

    def setup(self):
        self.times = sample(100_000)
        self.gaps = fq.MAP.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.5, 4]).rvs(100_000, rng=0)
        bird = models.MarkovianBinaryTree(aging_rates=0.25, birth_rates=[6, 3, 2], death_rates=[0.2, 0.4, 0.9])
        self.lives = bird.simulate(5000, 15, rng=0)
        aging = models.PhysiologicalAging.from_mortality(mortality=0.01 * 1.2 ** np.arange(15))
        self.visits = aging.simulate(2000, 50, every=1, rng=0)
        strokes = "haemorrhage", "infarction", "TIA"
        patients = [models.StrokeRecovery(age=age, stroke=stroke) for age in range(50, 100) for stroke in strokes]
        days, ways = np.concatenate(
            [one.process.rvs(60, rng=seed) for seed, one in enumerate(patients)], 1, dtype=object
        )
        self.stays = days, np.repeat(range(50, 100), 180), np.tile(np.repeat(strokes, 60), 50), ways

    def time_ten_phases(self):
        with recorded_warnings():
            fitting.phase_type(self.times, 10)

    def time_arrival_process(self):
        fitting.arrival_process(self.gaps, 2, structure="mmpp")

    def time_tree_from_lives(self):
        fitting.tree_from_lives(self.lives, 3)

    def time_stochastic_em(self):
        fitting.physiological_aging(**self.visits, ages=15, method="stochastic")

    def time_stroke_recovery(self):
        fitting.stroke_recovery(*self.stays)

    def time_life_table(self):
        models.PhysiologicalAging.from_mortality(mortality=1e-4 * 1.08 ** np.arange(111)).life_table(120)

    def time_tree_of_300_phases(self):
        tree = models.MarkovianBinaryTree(aging_rates=3, birth_rates=0.03, death_rates=np.linspace(0.001, 0.1, 300))
        tree.extinction_probability(), tree.rates_by_age(np.arange(100))
