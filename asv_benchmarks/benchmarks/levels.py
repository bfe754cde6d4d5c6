"""Level-dependent chains, skip-free chains and queues."""

import numpy as np

import fastqbd as fq
from fastqbd import gallery, models


class Levels:
    params = ([(10, 10_000), (100, 1000), (4, 10**5), (4, 10**6)],)
    param_names = ("phases and levels",)

    def setup(self, shape):
        self.blocks = gallery.levels(*shape)
        fq.LevelQBD(**gallery.levels(4, 100)).stationary().mean()

    def time_stationary_mean(self, shape):
        fq.LevelQBD(**self.blocks).stationary().mean()

    def peakmem_stationary_mean(self, shape):
        fq.LevelQBD(**self.blocks).stationary().mean()


class Retrial:
    params = ([20, 2000],)
    param_names = ("servers",)

    def setup(self, servers):
        fq.LevelQBD(**gallery.retrial(servers), levels=4).stationary().mean()

    def time_stationary_mean(self, servers):
        fq.LevelQBD(**gallery.retrial(servers)).stationary().mean()


class SkipFree:
    params = ([10, 100, 1000],)
    param_names = ("jumps",)

    def setup(self, jumps):
        self.blocks = blocks = np.random.default_rng(0).random((jumps + 2, 16, 16))
        np.fill_diagonal(blocks[1], 0.0)
        blocks[2:] *= 1.8 / (jumps * (jumps + 1))
        self.time_g(jumps)

    def time_g(self, jumps):
        return fq.MG1(blocks=self.blocks, fill_diagonal=True).solve().G


class Waiting:
    params = ([1, 10, 100],)
    param_names = ("servers",)

    def setup(self, servers):
        self.time_quantile(min(servers, 10))

    def time_quantile(self, servers):
        models.Queue(arrivals=0.99 * servers, service=fq.PH.erlang(2, 2.0), servers=servers).waiting_time().ppf(0.99)
