"""The applied queues, at sizes that a practitioner would call large."""

import numpy as np

import fastqbd as fq
from fastqbd import models


def bursts(rate, phases=2):
    moves = np.eye(phases, k=1) + np.eye(phases, k=-1)
    return fq.MAP.mmpp(0.1 * (moves - np.diag(moves.sum(axis=1))), np.linspace(0.8, 1.2, phases) * rate)


def call_centre(agents):
    queue = models.Queue(arrivals=bursts(0.95 * agents), service=1.0, servers=agents, patience=0.5)
    return queue.abandonment_probability(), queue.service_level(0.1), queue.waiting_time("served").mean()


def qbd_sojourn(phases):
    arrivals, service = bursts(0.9, phases), bursts(1.0, phases)
    same = np.eye(phases)
    waiting = np.kron(arrivals.D0, same)
    blocks = {"down": np.kron(same, service.D1), "up": np.kron(arrivals.D1, same), "local0": waiting}
    return fq.QBD(**blocks, local=waiting + np.kron(same, service.D0)).sojourn_time().ppf(0.99)


def classes(discipline, phases):
    arrivals = fq.MMAP.split(bursts(0.9, phases), [0.2] * 5)
    priorities = None if discipline == "fcfs" else [5, 4, 3, 2, 1]
    service = [fq.PH.from_mean_scv(1.0, scv) for scv in (0.25, 0.5, 1, 2, 4)]
    queue = models.MulticlassQueue(arrivals=arrivals, service=service, discipline=discipline, priorities=priorities)
    return [(queue.sojourn_time(c).sf(5.0), queue.queue_length(c).sf(3)) for c in range(5)]


def batches(largest):
    sizes = np.full(largest, 1 / largest)
    arrivals, service = (fq.BMAP.compound(bursts(rate, 5), sizes) for rate in (0.9, 1.0))
    return models.SemiMarkovQueue(arrivals=arrivals, service=service).waiting_time().ppf(0.99)


def constant_patience(servers):
    service = fq.PH.erlang(2, 2.0)
    queue = models.ImpatientQueue(arrivals=bursts(servers), service=service, servers=servers, patience_time=0.5)
    return queue.abandonment_probability(), queue.waiting_time().mean()


def polling(room):
    service = [fq.PH.erlang(2, 4.0), fq.PH.from_mean_scv(0.4, 3)]
    sizes = {"limits": [5, 5], "capacities": [room, room], "patience": [0.02, 0.05]}
    queue = models.PollingQueue(arrival_rates=[1, 1], service=service, switchover=[5, 5], **sizes)
    return queue.abandonment_probability(0), queue.waiting_time(1, "served").mean()


def ring(nodes, jobs):
    service = [[1 + 0.2 * i, 2.5 - 0.15 * i] for i in range(nodes - 1)]
    last = [fq.PH.from_mean_scv(1.0, 2), fq.PH.from_mean_scv(0.5, 5)]
    return models.ClosedNetwork(service=[*service, last], populations=[jobs // 3, 2 * jobs // 3]).solve()


class Queues:
    def setup(self):
        call_centre(5), classes("fcfs", 2), constant_patience(2), polling(5)

    def time_call_centre_of_2000(self):
        call_centre(2000)

    def time_sojourn_in_a_qbd_of_36_phases(self):
        qbd_sojourn(6)

    def time_five_classes_in_order(self):
        classes("fcfs", 8)

    def time_five_priorities(self):
        classes("nonpreemptive", 4)

    def time_batches_of_20_on_both_sides(self):
        batches(20)

    def time_constant_patience_at_60_servers(self):
        constant_patience(60)

    def time_polling_with_room_for_40(self):
        polling(40)

    def time_ring_of_4_with_60_jobs(self):
        ring(4, 60)
