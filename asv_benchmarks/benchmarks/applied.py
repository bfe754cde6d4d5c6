"""Models of stock, clusters, control and tails, each at a size that is large in practice."""

import numpy as np
import scipy.stats

import fastqbd as fq
from fastqbd import models

BURSTY = fq.MAP.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.5, 2.5])


class Applied:
    timeout = 300

    def time_inventory(self):
        models.InfiniteServerInventory(
            arrivals=BURSTY.with_rate(40), service_rate=1, reorder_point=30, max_stock=100, replenishment_rate=1
        ).queue_length().sf(100)

    def time_multiserver_jobs(self):
        demand = np.bincount([0, 7, 31, 63], [0.4, 0.3, 0.2, 0.1])
        models.MultiserverJobQueue(arrivals=1.5, service=1, demand=demand).mean_waiting_time()

    def time_service_rate_control(self):
        rates = np.linspace(0.5, 3, 11)
        models.ServiceRateControl(arrivals=BURSTY, service_rates=rates, operating_cost=30 * rates**2).policy()

    def time_hysteresis(self):
        models.HystereticQueue(
            arrivals=[BURSTY.with_rate(0.6), BURSTY.with_rate(0.5)],
            service=fq.PH.erlang(5, 5.0),
            lower=1000,
            upper=2000,
            capacity=3000,
        ).blocking_probability(0)

    def time_page_hinkley(self):
        scores = np.arange(-60, 41) / 10
        before = scipy.stats.norm(-1).pdf(scores)
        detector = models.PageHinkley(threshold=100, scores=scores, before=before / before.sum(), spacing=0.1)
        detector.false_alarm_rate(), detector.run_length("before").mean()

    def time_two_demands(self):
        models.TwoDemandQueue(arrivals=BURSTY, service_rates=(2.0, 1.8)).stationary().sf(30, 30)

    def time_jackson_bounds(self):
        services = [fq.PH.erlang(3, 3 * rate) for rate in (2.0, 1.8, 2.2, 1.6, 2.4, 1.9)]
        routing = 0.9 * np.eye(6, k=1) + 0.1 * np.eye(6, k=-1)
        models.GeneralizedJacksonNetwork(arrivals=[BURSTY] + [0] * 5, service=services, routing=routing).decay_bounds(3)

    def time_batch_tandem(self):
        models.BatchTandemQueue(
            arrival_rate=0.46, batch_sizes=[0, 0.4, 0.2, 0.4], service_rates=(1.0, 1.1)
        ).queue_length(1).mean()

    def time_shortest_queue(self):
        models.QuadrantWalk.shortest_queue(arrival_rate=1.998, service_rate=1).stationary().sf(np.arange(1000))

    def time_block_monotone(self):
        fq.is_block_monotone(fq.LevelQBD(**fq.gallery.shared_link(), levels=1000), "convex")
