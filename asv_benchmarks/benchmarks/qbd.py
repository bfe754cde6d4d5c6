"""Homogeneous QBDs, by size and representation."""

import numpy as np

import fastqbd as fq
from fastqbd import gallery

LARGEST = {"dense": 1024, "banded": 4096, "hierarchical": 65536, "auto": 65536}


class Dense:
    params = ([2, 4, 8, 32, 128, 1024],)
    param_names = ("phases",)

    def setup(self, phases):
        self.blocks = gallery.dense(phases)
        fq.QBD(**gallery.dense(min(phases, 130))).stationary().mean()

    def time_g(self, phases):
        return fq.QBD(**self.blocks).solve().G

    def time_stationary_mean(self, phases):
        fq.QBD(**self.blocks).stationary().mean()

    def track_residual(self, phases):
        return fq.QBD(**self.blocks).solve().report.residual

    track_residual.unit = "residual"


class Methods:
    params = (["cyclic", "shifted", "logarithmic"],)
    param_names = ("method",)

    def setup(self, method):
        self.blocks = gallery.dense(200, load=0.9999)
        self.time_g(method)

    def time_g(self, method):
        return fq.QBD(**self.blocks).solve(method=method).G


class Structured:
    params = (["walk", "tandem"], [256, 1024, 4096, 65536], list(LARGEST))
    param_names = ("workload", "phases", "representation")
    number, repeat, rounds, warmup_time = 1, (1, 5, 10.0), 1, 0

    def setup(self, workload, phases, representation):
        if phases > LARGEST[representation]:
            raise NotImplementedError
        self.blocks = getattr(gallery, workload)(phases)
        self.options = {"representation": representation}
        fq.QBD(**getattr(gallery, workload)(min(phases, 600))).stationary(**self.options).mean()

    def time_g(self, *_):
        return fq.QBD(**self.blocks).solve(**self.options).G

    def time_stationary_mean(self, *_):
        fq.QBD(**self.blocks).stationary(**self.options).mean()

    def peakmem_stationary_mean(self, *_):
        fq.QBD(**self.blocks).stationary(**self.options).mean()

    def track_rank(self, *_):
        return fq.QBD(**self.blocks).solve(**self.options).report.max_rank or 0

    def track_residual(self, *_):
        return fq.QBD(**self.blocks).solve(**self.options).report.residual

    track_rank.unit = "rank"
    track_residual.unit = "residual"


class Stack:
    params = ([4, 16],)
    param_names = ("phases",)

    def setup(self, phases):
        members = [gallery.dense(phases, seed=seed) for seed in range(10_000)]
        self.blocks = {name: np.array([member[name] for member in members]) for name in ("down", "local", "up")}
        fq.solve_stack(**members[0] | {"up": self.blocks["up"][:1]}).G.sum()

    def time_g(self, phases):
        return fq.solve_stack(**self.blocks).G
