"""Queues, arrival processes and free walks, against chains that are listed state by state."""

import numpy as np
from oracles.extended import evolved, inverse, unique_law, widened

import fastqbd as fq
from stress.finite import horizon
from stress.trial import off_diagonal


def arrival_rates(trial, size, style):
    """The hidden moves, which join all the phases, and the moves that bring a customer."""
    hidden = off_diagonal(trial.rates(size, size, decades=style["decades"], pattern=trial.pick("full", "periodic")))
    arriving = trial.rates(size, size, **style)
    arriving[0, 0] += 10.0 ** -trial.rng.uniform(0, style["decades"])
    return hidden, arriving


def arrival_process(hidden, arriving):
    return fq.MAP(hidden - np.diag((hidden + arriving).sum(axis=1)), arriving)


def finite_queue(trial):
    """MAP/M/c/K, with and without abandonment."""
    size, servers, style = trial.pick(1, 2, 3), trial.pick(1, 2, 5), trial.style()
    hidden, arriving = arrival_rates(trial, size, style)
    service, patience = 10.0 ** -trial.rng.uniform(-1, style["decades"] / 3, 2) * [1, trial.pick(0, 1)]
    capacity = servers + trial.pick(0, 1, 6)
    trial.context = f"{size} phases, {style}, {servers} servers, capacity {capacity}, patience {patience:.3g}"
    levels = np.arange(capacity + 1)
    waiting = np.maximum(levels - servers, 0)
    joining = np.eye(capacity + 1, k=1) + np.diag(levels == capacity)
    leaving = np.diag((levels - waiting)[1:] * service + waiting[1:] * patience, -1)
    rates = np.kron(joining, arriving) + np.kron(np.eye(capacity + 1), hidden) + np.kron(leaving, np.eye(size))
    exact = unique_law(off_diagonal(rates)).reshape(-1, size)
    offered, by_level = exact @ arriving.sum(axis=1), exact.sum(axis=1)
    given = {"service": service, "servers": servers, "capacity": capacity, "patience": patience or None}
    if queue := trial.run(lambda: fq.models.Queue(arrivals=arrival_process(hidden, arriving), **given)):
        trial.check("queue_length", lambda: queue.queue_length().pmf(levels), by_level)
        trial.check("seen", lambda: queue.queue_length(seen_by="arrivals").pmf(levels), offered / offered.sum())
        trial.check("blocking", queue.blocking_probability, offered[-1] / offered.sum())
        trial.check("abandonment", queue.abandonment_probability, patience * (by_level @ waiting) / offered.sum())
        trial.check("wait", lambda: queue.waiting_time().mean(), by_level @ waiting / offered[:-1].sum())


def arrival_counts(trial):
    size, count, style = trial.pick(1, 2, 3), 6, trial.style()
    hidden, arriving = arrival_rates(trial, size, style)
    t, start = horizon(trial, arriving.max(keepdims=True)), unique_law(off_diagonal(hidden + arriving))
    rates = np.kron(np.eye(count), hidden) + np.kron(np.eye(count, k=1), arriving)
    exits = np.kron(np.arange(count) == count - 1, arriving.sum(axis=1))
    exact = start @ evolved(rates, exits, t)[:size]
    if process := trial.run(lambda: arrival_process(hidden, arriving)):
        trial.check("counts", lambda: process.counts(t).pmf(range(count)), exact[:-1].reshape(count, size).sum(axis=1))
        trial.check("time_to", lambda: process.time_to(count).cdf(t), exact[-1])


def lattice_exit(trial):
    size, reach, top, style = trial.pick(1, 2, 3), trial.pick(1, 2, 4), trial.pick(2, 3, 12), trial.style()
    blocks = trial.rates(reach + 2, size, size, **style)
    blocks[1], start, discount = off_diagonal(blocks[1]), trial.rng.integers(1, top), trial.pick(0.0, 1e-20, 0.5)
    trial.context = f"{size} phases, falls of {reach}, {style}, from {start} to {top}, discount {discount}"
    levels = np.arange(1, top)
    inner = sum(np.kron(np.eye(top - 1, k=1 - k), block) for k, block in enumerate(blocks))
    up = np.kron(levels[:, None] == top - 1, blocks[0])
    down = sum(np.kron(levels[:, None] <= fall, block) for fall, block in enumerate(blocks[2:], 1))
    times = inverse(*widened(inner, (up + down).sum(axis=1) + discount))[(start - 1) * size : start * size]
    walk = fq.LatticeMarkovAdditive(blocks=list(blocks), fill_diagonal=True)
    if found := trial.run(lambda: walk.two_sided_exit(start, top, discount)):
        trial.check("up", lambda: found.up, times @ up)
        trial.check("down", lambda: found.down, times @ down)
