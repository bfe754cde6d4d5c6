"""Branching processes, epidemics, order statistics and counts."""

import numpy as np
import scipy.stats

import fastqbd as fq
from fastqbd import models


def litters(types, growth, seed=0):
    """Offspring of three random litters for each type, with the same mean number of children for all."""
    rng = np.random.default_rng(seed)
    return [
        [(1 - growth / 2, [])]
        + [(p * growth / 2, rng.integers(types, size=2).tolist()) for p in rng.dirichlet([1] * 3)]
        for _ in range(types)
    ]


class Extinction:
    params = ([1.2, 1 + 1e-9],)
    param_names = ("growth",)

    def setup(self, growth):
        self.offspring = litters(2000, growth)
        models.BranchingProcess(offspring=litters(300, growth)).extinction_probability()

    def time_two_thousand_types(self, growth):
        models.BranchingProcess(offspring=self.offspring).extinction_probability()


class Populations:
    def time_control(self):
        actions = zip(litters(300, 1.1), litters(300, 1.15, 1), strict=True)
        models.BranchingControl(actions=list(actions)).policy("minimize")

    def time_final_size(self):
        models.StagedEpidemic(
            susceptibles=2000,
            infectives=[1, 0],
            contact_rates=1.5,
            entry=[1, 0],
            stage_rates=[[0, 2], [0, 0]],
            removal_rates=[0, 2],
        ).final_size()

    def time_final_size_with_a_lognormal_stage(self):
        models.StagedEpidemic.semi_markov(
            susceptibles=2000,
            infectives=1,
            contact_rates=1.5,
            entry=1,
            stage_probabilities=0,
            removal_probabilities=1,
            durations=[scipy.stats.lognorm(0.5)],
        ).final_size()

    def time_order_statistics(self):
        models.OrderStatistics([fq.PH.erlang(2, 1.0 + k) for k in range(10)]).covariance()

    def time_counts(self):
        fq.BMAP.compound(fq.MAP.mmpp([[-1, 1], [2, -2]], [1, 4]), [0.5, 0.5]).counts(500.0).sf(2000)
