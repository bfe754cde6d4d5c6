"""Solve a tandem queue with 8,192 phases a level, and set the answers beside Jackson's product form."""

import time

from fastqbd import models

ARRIVALS, SERVICES, PHASES = 1.0, (1.25, 1.1), 8192


def tandem(phases: int) -> models.TandemQueue:
    return models.TandemQueue(arrival_rate=ARRIVALS, service_rates=SERVICES, second_capacity=phases - 1)


print("Loading the kernels. The first run compiles them, which takes about a minute.", flush=True)
tandem(1024).queue_length(0, representation="hierarchical").mean()

started = time.perf_counter()
queue = tandem(PHASES)
first, second = (queue.queue_length(node, representation="hierarchical") for node in (0, 1))
seconds = time.perf_counter() - started
print(f"\n{queue}\nsolved in {seconds:.2f} s\n\n{first.report}\n")

# The buffer is full with probability below 1e-300, so each queue is that of an M/M/1.
load1, load2 = (ARRIVALS / rate for rate in SERVICES)
print(f"{'':28}{'fastqbd':>18}{'exact':>18}{'error':>10}")
for name, value, exact in [
    ("mean of the first queue", first.mean(), load1 / (1 - load1)),
    ("variance of the first queue", first.var(), load1 / (1 - load1) ** 2),
    ("P(first queue > 20)", first.sf(20), load1**21),
    ("mean of the second queue", second.mean(), load2 / (1 - load2)),
    ("P(second queue > 50)", second.sf(50), load2**51),
]:
    print(f"{name:28}{value:18.12f}{exact:18.12f}{abs(value - exact):10.0e}")
