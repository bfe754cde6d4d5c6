"""Fluid queues, by phases, regimes and method."""

import numpy as np

import fastqbd as fq
from fastqbd import gallery


class Fluid:
    params = ([4, 64, 1024], ["doubling", "schur"])
    param_names = ("phases", "method")

    def setup(self, phases, method):
        self.model = gallery.fluid(phases)
        fq.FluidQueue(**gallery.fluid(8)).stationary(method=method).sf(1.0)

    def time_stationary_mean(self, phases, method):
        fq.FluidQueue(**self.model).stationary(method=method).mean()

    def time_thousand_tails(self, phases, method):
        fq.FluidQueue(**self.model).stationary(method=method).sf(np.linspace(0, 10, 1000))


class Sources:
    params = ([1000, 5000, 20000],)
    param_names = ("sources",)
    number, repeat, rounds, warmup_time = 1, (1, 5, 10.0), 1, 0

    def setup(self, sources):
        self.model = gallery.sources(sources)
        fq.FluidQueue(**gallery.sources(600)).stationary().sf(1.0)

    def time_busy(self, sources):
        fq.FluidQueue(**self.model).stationary().sf(0)

    def time_thousand_tails(self, sources):
        fq.FluidQueue(**self.model).stationary().sf(np.linspace(0, 10, 1000))

    def peakmem_busy(self, sources):
        fq.FluidQueue(**self.model).stationary().sf(0)


class Regimes:
    params = ([(4, 3), (20, 10), (20, 100), (20, 1000), (100, 20)], ["doubling", "schur"])
    param_names = ("phases_and_regimes", "method")

    def setup(self, shape, method):
        self.model = gallery.regimes(*shape)
        fq.MultiRegimeFluidQueue(**gallery.regimes(4, 3)).stationary(method=method).cdf(1.5)

    def time_stationary(self, shape, method):
        return fq.MultiRegimeFluidQueue(**self.model).stationary(method=method)
