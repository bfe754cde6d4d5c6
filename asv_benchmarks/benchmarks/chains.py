"""General sparse chains: queues in series."""

import fastqbd as fq
from fastqbd import gallery


class Network:
    params = (["700^2", "25^3", "45^3"],)
    param_names = ("states",)
    number, repeat, rounds, warmup_time = 1, (1, 3, 10.0), 1, 0

    def setup(self, states):
        self.given = gallery.network(*map(int, states.split("^")))
        for method in ("direct", "amg"):
            fq.MarkovChain(**gallery.network(10)).stationary(method=method)

    def time_stationary(self, states):
        fq.MarkovChain(**self.given).stationary()

    def peakmem_stationary(self, states):
        fq.MarkovChain(**self.given).stationary()
