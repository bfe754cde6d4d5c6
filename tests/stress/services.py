"""Queues with batches, phases of service and patience, and the passage models, against their listed states."""

import numpy as np
from oracles.extended import inverse, unique_law
from oracles.whole_chain import explore

import fastqbd as fq
from stress.applied import arrival_process, arrival_rates
from stress.finite import check_passage
from stress.trial import off_diagonal

LONGEST = 60


def service_law(trial, style):
    """The law, which starts in phase 0, its moves and its exits."""
    size = trial.pick(1, 2)
    moves, exits = off_diagonal(trial.rates(size, size, **style)), trial.rates(size, 1, **style | {"pattern": "full"})
    return fq.PH(np.eye(size)[0], moves - np.diag(moves.sum(axis=1) + exits[:, 0]), exits[:, 0]), moves, exits[:, 0]


def batch_queue(trial):
    """BMAP/PH/c, whose states are the number waiting, the arrival phase and the sorted phases of the busy servers."""
    size, servers, style = trial.pick(1, 2), trial.pick(1, 2), trial.style()
    (hidden, single), (service, stages, exits) = arrival_rates(trial, size, style), service_law(trial, style)
    batches = np.array([single, *trial.rates(trial.pick(0, 2), size, size, **style)])
    batches *= trial.pick(0.1, 1e-3, 1e-9) * exits.min() / batches.max()
    capacity, whole = trial.pick(None, None, servers + 3), trial.pick(True, False)
    patience = trial.pick(0, 1) * trial.pick(*exits) * trial.pick(1e-6, 1.0, 1e6)
    room = capacity or LONGEST
    trial.context += f", {size} phases, {servers} servers, room {capacity}, {len(batches)} sizes, patience {patience}"

    def seated(waiting, phase, busy):
        free = min(waiting, servers - len(busy))
        return waiting - free, phase, tuple(sorted([*busy, *[0] * free]))

    def admitted(state, batch):
        free = room - state[0] - len(state[2])
        return 0 if whole and batch > free else min(batch, free)

    def progress(waiting, phase, busy):
        yield (max(waiting - 1, 0), phase, busy), waiting * patience
        for k, stage in enumerate(busy):
            others = busy[:k] + busy[k + 1 :]
            yield seated(waiting, phase, others), exits[stage]
            yield from ((seated(waiting, phase, (*others, j)), rate) for j, rate in enumerate(stages[stage]))

    def moves(state):
        waiting, phase, busy = state
        yield from progress(*state)
        for batch, block in enumerate([hidden, *batches]):
            yield from ((seated(waiting + admitted(state, batch), j, busy), block[phase, j]) for j in range(size))

    states, rates = explore(moves, (0, 0, ()))
    exact, levels = unique_law(rates), np.array([waiting + len(busy) for waiting, _, busy in states])
    by_level = np.bincount(levels, exact, room + 1)
    if not capacity and by_level[-3:].sum() > 1e-12 * by_level[7:].sum():
        return
    # A customer who waits is followed by the number ahead, which later arrivals do not change.
    arrived, at_once, lost = {}, 0.0, 0.0
    for (waiting, phase, busy), chance in zip(states, exact, strict=True):
        for batch, rate in enumerate(batches[:, phase].sum(axis=1), 1):
            lost += chance * rate * (batch - (entering := admitted((waiting, phase, busy), batch)))
            for ahead in range(entering):
                place = seated(waiting + ahead, 0, busy)
                at_once += chance * rate * (len(place[2]) < servers)
                arrived[place] = arrived.get(place, 0.0) + chance * rate * (len(place[2]) == servers)

    def countdown(state):
        if state == "arrival":
            return arrived.items()
        return [] if len(state[2]) < servers else progress(*state)

    places, steps = explore(countdown, "arrival")
    waits = np.array([place != "arrival" and len(place[2]) == servers for place in places])
    initial, served = steps[0, waits], steps[waits][:, ~waits].sum(axis=1)
    times = inverse(steps[waits][:, waits].astype(np.longdouble), served + patience)
    total, spent = at_once + initial.sum(), initial @ times
    arrivals = fq.BMAP([hidden - np.diag((hidden + batches.sum(axis=0)).sum(axis=1)), *batches])
    given = {"capacity": capacity, "patience": patience or None, "admission": "whole" if whole else "partial"}
    if not (queue := trial.run(lambda: fq.models.Queue(arrivals=arrivals, service=service, servers=servers, **given))):
        return
    trial.check("queue_length", lambda: queue.queue_length().pmf(range(servers + 4)), by_level[: servers + 4])
    trial.check("blocking", queue.blocking_probability, lost / (lost + total) * bool(capacity))
    trial.check("abandonment", queue.abandonment_probability, patience * spent.sum() / (lost + total))
    trial.check("sojourn", lambda: queue.sojourn_time().mean(), exact @ levels / total)
    if wait := trial.run(queue.waiting_time):
        expected = np.array([initial.sum(), spent.sum(), 2 * (spent @ times).sum()]) / total
        trial.check("wait", lambda: [wait.sf(0), wait.mean(), wait.moment(2)], expected)
        expected = spent @ times @ served / (at_once + spent @ served)
        trial.check("wait if served", lambda: queue.waiting_time("served").mean(), expected)
    if patience and spent.sum() > 1e-200:
        expected = (spent @ times).sum() / spent.sum()
        trial.check("wait if abandoned", lambda: queue.waiting_time("abandoned").mean(), expected)


def overflow(trial, style):
    size, servers, top = trial.pick(1, 2, 3), trial.pick(1, 3), trial.pick(2, 9)
    hidden, arriving = arrival_rates(trial, size, style)
    speeds, levels = trial.rates(size, 1, **style)[:, 0], np.arange(top + 1)
    rates = np.kron(np.diag(np.minimum(levels[1:], servers), -1), np.diag(speeds))
    rates += np.kron(np.eye(top + 1), hidden) + np.kron(np.eye(top + 1, k=1), arriving)
    given = {"arrivals": arrival_process(hidden, arriving), "service_rate": speeds, "servers": servers}
    if passage := trial.run(lambda: fq.models.ManyServerOverflow(**given).overflow_time(top, (1, 0))):
        check_passage(trial, passage, rates, size, np.repeat(levels == top, size), np.zeros(len(rates), bool))


def abandonment(trial, style):
    servers, levels = trial.pick(1, 3), np.arange(36)
    service, patience = trial.rates(2, 1, **style | {"pattern": "full"})[:, 0] * [1, trial.pick(0, 1)]
    arrival = servers * service * trial.pick(0.1, 1e-9)
    deaths = np.minimum(levels, servers) * service + np.maximum(levels - servers, 0) * patience
    rates = np.diag(deaths[1:], -1) + arrival * np.eye(len(levels), k=1)
    queue = fq.models.AbandonmentQueue(arrival_rate=arrival, service_rate=service, servers=servers, patience=patience)
    if passage := trial.run(lambda: queue.delay(2, arrival)):
        (target, taboo), kept = (levels == servers - 1, levels < servers - 1), slice(servers + 15)
        if arrival < 1e-3 * service:
            check_passage(trial, passage, rates[kept, kept], servers + 2, target[kept], taboo[kept])
        times = inverse(rates[servers:, servers:], rates[servers:, servers - 1])
        trial.check("means", lambda: [queue.busy_period().mean(), passage.mean()], times[[0, 2]].sum(axis=1))


def first_excess(trial, style):
    marks, threshold = trial.rates(1, 5, **style | {"pattern": "sparse"})[0], trial.pick(1, 3, 20)
    marks[trial.pick(1, 4)] += 10.0 ** -trial.rng.uniform(0, style["decades"])
    marks /= marks.sum()
    rates = sum(chance * np.eye(threshold + 4, k=k) for k, chance in enumerate(marks))[:threshold]
    visits = inverse(rates[:, :threshold], (beyond := rates[:, threshold:]).sum(axis=1))[0]
    if stock := trial.run(lambda: fq.models.FirstExcess(marks=marks, threshold=threshold, gaps=2.0)):
        trial.check("excess", lambda: stock.excess().pmf(range(4)), visits @ beyond)
        trial.check("before", lambda: stock.level_before().pmf(range(threshold)), visits * beyond.sum(axis=1))
        trial.check("means", lambda: [stock.index().mean(), 2 * stock.time().mean()], [visits.sum()] * 2)


def bulk_service(trial, style):
    (service, stages, exits), quorum = service_law(trial, style), trial.pick(1, 3)
    capacity, rate = quorum + trial.pick(0, 2), exits.min() * trial.pick(0.05, 1e-9)
    sizes = trial.rates(1, 4, **style | {"pattern": "full"})[0]
    sizes /= sizes.sum()

    def started(waiting):
        return (max(waiting - capacity, 0), 0) if waiting >= quorum else (waiting, None)

    def moves(state):
        waiting, stage = state
        for k, chance in enumerate(sizes):
            yield started(waiting + k) if stage is None else (min(waiting + k, LONGEST), stage), rate * chance
        if stage is not None:
            yield started(waiting), exits[stage]
            yield from (((waiting, j), move) for j, move in enumerate(stages[stage]))

    states, rates = explore(moves, (0, None))
    exact, waiting = unique_law(rates), np.array([state[0] for state in states])
    given = {"quorum": quorum, "capacity": capacity, "group_sizes": sizes}
    if queue := trial.run(lambda: fq.models.BulkServiceQueue(arrival_rate=rate, service=service, **given)):
        trial.check("queue_length", lambda: queue.queue_length().pmf(range(8)), np.bincount(waiting, exact)[:8])
        trial.check("wait", queue.mean_waiting_time, exact @ waiting / (rate * sizes @ np.arange(4)))


def passage_model(trial):
    model, style = trial.pick(overflow, abandonment, first_excess, bulk_service), trial.style()
    trial.context += f", {model.__name__}"
    model(trial, style)
