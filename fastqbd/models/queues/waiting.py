"""The wait of an admitted customer in the BMAP/PH/c/K queue, as the time until a chain is absorbed."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastqbd import memory
from fastqbd.blocks.dense import Dense, product
from fastqbd.blocks.matrices import dense, row_sums
from fastqbd.blocks.protocol import Array
from fastqbd.distributions.absorption import AbsorptionTime
from fastqbd.distributions.algebra import Parts
from fastqbd.distributions.level import LevelDistribution
from fastqbd.errors import warn_accuracy
from fastqbd.models.queues.queue_blocks import QueueBlocks
from fastqbd.qbd.stationary import warn_if_nearly_null

RAREST = 1e-300


class TrimmedTime(AbsorptionTime):
    """A wait or a sojourn whose longest queues are too rare for a double, and so are missing from its start."""

    def logsf(self, x: Any) -> Any:
        values = super().logsf(x)
        if (np.less(values, math.log(RAREST)) & np.isfinite(x)).any():
            warn_accuracy(f"logsf: queues rarer than {RAREST:g} are left out, so this value is only a lower bound")
        return values


def finite_wait(blocks: QueueBlocks, law: LevelDistribution) -> Parts:
    """The chain counts down the departures that the customer still needs, and follows the busy servers."""
    assert blocks.capacity is not None
    # A generous capacity has many levels whose probability underflows.
    occupied = min(blocks.capacity, int(law.isf(5e-324)) + 1)
    pool, places = blocks.pool, min(blocks.capacity, occupied + blocks.largest_batch) - blocks.servers
    size, turnover = pool.size(blocks.servers), pool.turnover()
    memory.require(200 * places * size, f"The wait for {places:,} places")
    initial = np.zeros((max(places, 1), size))
    for n in range(max(blocks.servers + 1 - blocks.largest_batch, 0), occupied):
        vector = law.level(n)
        for j in range(max(n, blocks.servers) + 1, min(n + blocks.largest_batch, blocks.capacity) + 1):
            flow = (vector @ blocks.block(n, j)).reshape(-1, size).sum(axis=0)
            initial[max(n - blocks.servers, 0) : j - blocks.servers] += flow
    count = len(initial)
    rates = sp.kron(sp.eye_array(count), pool.moves(blocks.servers)) + sp.kron(sp.eye_array(count, k=-1), turnover)
    exits = np.append(row_sums(turnover), np.zeros((count - 1) * size))
    prompt = _prompt_rate(blocks, law)
    total = prompt + initial.sum()
    return Parts(initial.ravel() / total, sp.csr_array(rates), exits, prompt / total)


def infinite_wait(blocks: QueueBlocks, law: LevelDistribution, g: Array, tol: float) -> Parts:
    """A chain whose order does not grow with the load, from G of the levels at which all servers are busy.

    The wait that a newcomer would face is a fluid level. It falls at rate 1, and each customer who leaves no server
    idle raises it by one more time between departures. The density of its rising states, which are the customers left
    in the batch and the phase, is ``entries @ exp(K x)``; a wait is the level at which a customer's rise begins.
    """
    pool, servers, batch, size = blocks.pool, blocks.servers, blocks.largest_batch, len(g)
    memory.require(64.0 * (batch * size) ** 2, f"The wait with {size:,} phases and batches of {batch:,}")
    same = sp.eye_array(blocks.arrivals.shape[1])
    moves, turnover = (dense(sp.csr_array(sp.kron(same, part))) for part in (pool.moves(servers), pool.turnover()))
    arriving = np.hstack([dense(blocks.block(servers, servers + k)) for k in range(1, batch + 1)])
    returns = [product(g, arriving)]
    while len(returns) < batch:
        returns.append(product(g, returns[-1]))
    beginning = np.vstack(returns) + np.kron(np.eye(batch, k=-1), turnover)
    rates, begins = beginning + np.kron(np.eye(batch), moves), beginning.sum(axis=1)

    entries = np.zeros((batch, size))
    for n in range(max(servers - batch, 0), servers):
        for j in range(servers, n + batch + 1):
            entries[j - servers] += law.level(n) @ blocks.block(n, j)
    # Weighing each state by the waits that it leads to turns K into the generator of an absorbing chain.
    weights = Dense(rates).factor(np.tile(turnover.sum(axis=1), batch) - begins).solve(begins)
    warn_if_nearly_null(float(weights.max()), tol)
    inverse = np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)
    initial, prompt = entries.ravel() * weights, _prompt_rate(blocks, law)
    total = prompt + initial.sum()
    return Parts(initial / total, sp.csr_array(rates * weights * inverse[:, None]), begins * inverse, prompt / total)


def _prompt_rate(blocks: QueueBlocks, law: LevelDistribution) -> float:
    """The rate of the customers who find a server free."""
    return sum(
        customer_rate(blocks, law, n, np.minimum(blocks.admitted(n), blocks.servers - n)) for n in range(blocks.servers)
    )


def customer_rate(blocks: QueueBlocks, law: LevelDistribution, n: int, counted: Array) -> float:
    """The rate of the customers who arrive at level `n`, if ``counted[k]`` of each batch of k are counted."""
    phases = law.level(n).reshape(blocks.arrivals.shape[1], -1).sum(axis=1)
    return float(counted[1:] @ blocks.arrivals[1:].sum(axis=2) @ phases)
