"""Fluid levels as walks with steps of 1e-22 of the least scale, doubled without subtraction in extended precision."""

from typing import NamedTuple

import numpy as np
from oracles.extended import inverse

LEAK = np.finfo(np.longdouble).tiny ** 0.45


class Slab(NamedTuple):
    """By the moving phase of entry: that of the exit, the chance of none, and the integrals of 1, x and x**2."""

    exits: np.ndarray
    lost: np.ndarray
    totals: np.ndarray


def pauses(rates, held, killing=0.0):
    """By the phase that a pause in the `held` phases starts from: how it ends, and the time in each phase."""
    rates = np.array(rates, np.longdouble)
    times, ends = np.zeros_like(rates), np.eye(len(rates), dtype=np.longdouble)
    times[np.ix_(held, held)] = inverse(rates[held][:, held], rates[held][:, ~held].sum(axis=1) + killing)
    ends[held] = (times @ rates * ~held)[held]
    return ends, times


def slab(rates, speeds, width, killing=0.0):
    moving, rising = speeds != 0, speeds[speeds != 0] > 0
    ends, times = pauses(rates, ~moving, killing)
    pace = 1 / np.abs(speeds[moving]).astype(np.longdouble)
    moves, paused = (rates @ ends)[moving][:, moving] * pace[:, None], (rates @ times)[moving].sum(axis=1)
    lost = pace * (killing + paused * (killing + LEAK))
    doublings = int(np.log2(max(width * (moves.sum(axis=1) + lost).max(), 1))) + 72
    step = np.ldexp(np.longdouble(width), -doublings)
    exits = step * moves + np.diag(1 - step * (moves.sum(axis=1) + lost))
    totals = np.outer(step * pace * (1 + paused), [1, step / 2, step**2 / 3])
    table, size, same = np.column_stack([exits, step * lost, totals]), len(rising), rising[:, None] == rising
    for _ in range(doublings):
        raised = np.column_stack([table[:, :-3], shifted(table[:, -3:], step)])
        # From the middle, a rising phase enters the upper half. From outside, it enters the lower one.
        middle, outside = np.where(rising[:, None], raised, table), np.where(rising[:, None], table, raised)
        turning, crossing = middle[:, :size] * ~same, outside[:, :size] * same
        middle[:, :size] *= same
        outside[:, :size] *= ~same
        table = outside + crossing @ inverse(turning, middle[:, : size + 1].sum(axis=1)) @ middle
        table[:, : size + 1] /= table[:, : size + 1].sum(axis=1, keepdims=True)
        step *= 2
    return Slab(table[:, :size], table[:, size], table[:, -3:])


def shifted(totals, height):
    return totals @ np.array([[1, height, height**2], [0, 1, 2 * height], [0, 0, 1]])


def junctions(slabs, speeds):
    """The chain of (edge, moving phase) through a pile of slabs, its losses, and the slab that each state enters."""
    rising = speeds[speeds != 0] > 0
    size, count = len(rising), len(slabs) + 1
    moves, lost = np.zeros((count, size, count, size), np.longdouble), np.zeros((count, size), np.longdouble)
    for k, piece in enumerate(slabs):
        for i, up in enumerate(rising):
            moves[k + (not up), i, k + rising, np.arange(size)] = piece.exits[i]
            lost[k + (not up), i] = piece.lost[i]
    return moves, lost, np.arange(count)[:, None] - ~rising


def climb(rates, speeds, depth, height, taboo, killing=0.0):
    """By the phases at each end: the chances to rise by `height`, from `depth` above a floor or a taboo."""
    moving, size = speeds != 0, np.count_nonzero(speeds)
    rising = speeds[moving] > 0
    moves, lost, _ = junctions([slab(rates, speeds, width, killing) for width in (depth, height)], speeds)
    ends, times = (part[moving] for part in pauses(rates, speeds <= 0, killing))
    moves[0, ~rising, 0] = ends[~rising][:, moving] * (not taboo)
    lost[0, ~rising] = 1 if taboo else times[~rising].sum(axis=1) * (killing + LEAK)
    lost[2, rising] = 1
    visits = inverse(moves.reshape(3 * size, -1), lost.ravel())[size : 2 * size, 2 * size :]
    return pauses(rates, ~moving, killing)[0][:, moving] @ (visits * rising)


def stationary(generators, drifts, edges):
    """The atoms at the two ends, the mass between each two edges, and two moments. Drifts keep their signs."""
    speeds, edges = drifts[0], np.array(edges, np.longdouble)
    moving, rising = speeds != 0, speeds[speeds != 0] > 0
    slabs = [slab(*regime) for regime in zip(generators, drifts, np.diff(edges), strict=True)]
    moves, _, entered = junctions(slabs, speeds)
    stays = []
    for edge, held, arriving in ((0, speeds <= 0, ~rising), (-1, speeds >= 0, rising)):
        ends, times = (part[moving] for part in pauses(generators[edge], held))
        moves[edge, arriving, edge] = ends[arriving][:, moving]
        stays.append(times)
    moves = moves.reshape(entered.size, -1)
    # A rare restart from the floor keeps the law unique, and extended precision keeps its range.
    flows = inverse(moves, np.full(len(moves), LEAK**0.5))[0].reshape(entered.shape)
    totals = [
        np.where(entered == k, flows, 0).sum(axis=0) @ shifted(piece.totals, edges[k]) for k, piece in enumerate(slabs)
    ]
    atoms, totals = np.array([flows[0] @ stays[0], flows[-1] @ stays[1]]), np.array(totals)
    mass = atoms.sum() + totals[:, 0].sum()
    return (
        atoms / mass,
        totals[:, 0] / mass,
        (totals[:, 1:].sum(axis=0) + atoms[1].sum() * edges[-1] ** np.array([1, 2])) / mass,
    )
