"""The BMAP/PH/c/K queue, first come first served."""

import math
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from fastqbd.blocks.matrices import with_diagonal
from fastqbd.distributions.absorption import AbsorptionTime
from fastqbd.distributions.algebra import Parts, convolution
from fastqbd.distributions.arrivals import as_bmap
from fastqbd.distributions.base import whole_number
from fastqbd.distributions.level import LevelDistribution, seen_at_events
from fastqbd.distributions.phase_type import as_ph
from fastqbd.errors import ModelError, UnstableError
from fastqbd.models.queues.queue_blocks import QueueBlocks
from fastqbd.models.queues.servers import ServerPool
from fastqbd.models.queues.waiting import RAREST, TrimmedTime, customer_rate, finite_wait, infinite_wait
from fastqbd.options import Options, one_of
from fastqbd.processes.level_mg1 import LevelMG1
from fastqbd.processes.level_qbd import LevelQBD
from fastqbd.processes.mg1 import MG1

_ROUNDING = 16 * np.finfo(float).eps


class Queue:
    """Identical servers that take customers in their order of arrival.

    Every measure takes the options of `LevelQBD.stationary`. They default to ``accuracy="entrywise"``.

    Parameters
    ----------
    arrivals : a `MAP`, a `BMAP`, a `PH` for the gaps of a renewal process, or a Poisson rate.
    service : a `PH`, or the rate of an exponential service.
    servers : how many there are.
    capacity : the room for customers, counting those in service. By default it is unlimited.
    admission : a batch is admitted as far as it fits (``"partial"``), or only if all of it fits (``"whole"``).

    Attributes
    ----------
    process : the `LevelQBD`, or for batches the `LevelMG1`. Its phase is the pair of the arrival phase and the
        numbers of servers in each phase of service.

    Examples
    --------
    >>> round(Queue(arrivals=17.0, service=1.0, servers=20).waiting_time().sf(0), 6)
    0.385056
    """

    def __init__(
        self, *, arrivals: Any, service: Any, servers: int = 1, capacity: int | None = None, admission: str = "partial"
    ) -> None:
        self.arrivals, self.service = as_bmap(arrivals, "arrivals"), as_ph(service, "service")
        self.servers = whole_number(servers, "servers", 1)
        unlimited = capacity is None or (isinstance(capacity, float) and capacity == math.inf)
        self.capacity = None if unlimited else whole_number(capacity, "capacity", 1)
        one_of(admission, ("partial", "whole"), "admission")
        if self.capacity is not None and self.capacity < self.servers:
            raise ModelError(f"capacity counts those in service, so it must be at least {servers}, not {capacity}")
        if self.service.atom > 1e-10:
            raise ModelError(f"service has an atom of {self.service.atom:.6g} at 0: thin the arrivals instead")
        pool = ServerPool(self.service, self.servers)
        self._blocks = blocks = QueueBlocks(self.arrivals.D, pool, self.servers, self.capacity, admission == "whole")
        if not blocks.arrivals[blocks.admitted(0) > 0].any():
            raise ModelError(f"no batch fits whole into a capacity of {capacity}, so nobody is ever admitted")
        self._laws: dict[str, LevelDistribution] = {}
        extent: dict[str, Any] = (
            {"levels": self.capacity + 1} if self.capacity else {"homogeneous_from": self.servers + 1}
        )
        self.process: LevelQBD | LevelMG1
        if blocks.largest_batch == 1:
            self.process = LevelQBD(down=blocks.down, local=blocks.local, up=blocks.up, fill_diagonal=True, **extent)
        else:
            self.process = LevelMG1(block=blocks.block, max_jump=blocks.largest_batch, fill_diagonal=True, **extent)

    @property
    def load(self) -> float:
        """The work offered to each server in a unit of time."""
        return self.arrivals.rate * self.service.mean() / self.servers

    def queue_length(self, seen_by: Literal["time", "arrivals"] = "time", **options: Any) -> LevelDistribution:
        """The number in the system: over time, or as arriving customers find it, before any of their batch enters."""
        one_of(seen_by, ("time", "arrivals"), "seen_by")
        law = self._law(options)
        if seen_by == "time":
            return law
        rates = np.arange(1, len(self.arrivals.D)) @ self.arrivals.D[1:].sum(axis=2) / self.arrivals.rate
        return seen_at_events(law, lambda size: np.repeat(rates, size // len(rates)))

    def waiting_time(self, **options: Any) -> AbsorptionTime:
        """The time from an admitted customer's arrival to the start of service. It has an atom at 0."""
        return self._time(self._wait(options), options)

    def sojourn_time(self, **options: Any) -> AbsorptionTime:
        """The time from an admitted customer's arrival to the end of service."""
        service = self.service
        rates = sp.csr_array(with_diagonal(service.generator, 0.0))
        return self._time(convolution(self._wait(options), Parts(service.initial, rates, service.exits, 0.0)), options)

    def blocking_probability(self, **options: Any) -> float:
        """The share of customers who are turned away."""
        law, blocks = self._law(options), self._blocks
        if self.capacity is None:
            return 0.0
        sizes, crowded = np.arange(len(blocks.arrivals)), max(self.capacity + 1 - blocks.largest_batch, 0)
        lost = sum(customer_rate(blocks, law, n, sizes - blocks.admitted(n)) for n in range(crowded, self.capacity + 1))
        return min(lost / self.arrivals.rate, 1.0)

    def utilization(self, **options: Any) -> float:
        """The share of time that a server is busy."""
        if self.capacity is None:
            self._require_stable()
            return self.load
        return float(self._law(options).sf(np.arange(self.servers)).mean())

    def __repr__(self) -> str:
        room = "unlimited room" if self.capacity is None else f"capacity {self.capacity:,}"
        return (
            f"<Queue: arrival rate {self.arrivals.rate:.6g}, mean service {self.service.mean():.6g}, "
            f"{self.servers:,} server{'s' * (self.servers > 1)}, {room}, load {self.load:.6g}>"
        )

    def _require_stable(self) -> None:
        if self.capacity is None and self.load >= 1 - _ROUNDING:
            rate, most = self.arrivals.rate, self.servers / self.service.mean()
            raise UnstableError(
                f"the queue grows without bound: its load is {self.load:.6g}, since customers arrive at rate "
                f"{rate:.6g} and the servers can pass {most:.6g}. Add servers, or give it a capacity.",
                rate - most,
            )

    def _law(self, options: dict[str, Any]) -> LevelDistribution:
        self._require_stable()
        if (key := repr(sorted(options.items()))) not in self._laws:
            exact: dict[str, Any] = {} if "representation" in options else {"accuracy": "entrywise"}
            self._laws[key] = self.process.stationary(**exact | options)
        return self._laws[key]

    def _wait(self, options: dict[str, Any]) -> Parts:
        law, blocks = self._law(options), self._blocks
        if self.capacity is not None:
            return finite_wait(blocks, law)
        level, tol = self.servers + 1, options.get("tol", Options().tol)
        busy = [blocks.block(level, level + step) for step in range(-1, blocks.largest_batch + 1)]
        return infinite_wait(blocks, law, MG1(blocks=busy, fill_diagonal=True).solve(tol=tol).G, tol)

    def _time(self, parts: Parts, options: dict[str, Any]) -> AbsorptionTime:
        law, longest = self._law(options), self.capacity or self.servers + 1
        trimmed = longest > self.servers and -math.inf < law.logsf(longest - 2) < math.log(RAREST)
        kind = TrimmedTime if trimmed else AbsorptionTime
        return kind(parts.initial, parts.rates, parts.exits, atom=parts.atom, report=law.report)
