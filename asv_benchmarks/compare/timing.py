"""What a row of the comparison is, and how it is timed."""

import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

from threadpoolctl import threadpool_info, threadpool_limits


class Contest(NamedTuple):
    """One question put to fastqbd and to its peers. Each call goes from arrays to the answer."""

    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    error: Callable[[Any], float]
    """The error of an answer, ours or a peer's."""
    peer_factor: float = 1.0
    """For a peer that is run on a smaller case: what its time is multiplied by. The row is marked."""
    peer_error: Callable[[Any], float] | None = None
    """The error of a peer's answer, where `error` does not apply to it."""


class Row(NamedTuple):
    """A contest, built only if it is run, and the ratio of the fastest peer's time to ours that we aim for."""

    name: str
    target: float
    contest: Callable[[], Contest]


class Goal(NamedTuple):
    """A figure with no peer. `measure` returns it in words, and whether its target is met, if it has one."""

    name: str
    measure: Callable[[], tuple[str, bool | None]]


def best_time(call: Callable[[], Any], budget: float = 1.5) -> tuple[float, Any]:
    """The shortest of repeated warm runs, and the answer. A run that outlasts the budget is made once more."""
    best, runs, deadline = float("inf"), 0, time.perf_counter() + budget
    while runs < 2 or (runs < 3 and best < budget) or time.perf_counter() < deadline:
        started = time.perf_counter()
        answer = call()
        best, runs = min(best, time.perf_counter() - started), runs + 1
        if best > 40 * budget:
            break
    return best, answer


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """What a module-level function returns in a process of its own, and that process's peak memory in GB."""
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, threads, function, *arguments).result()


def _with_peak(threads: int, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded before it can be limited.

    with threadpool_limits(threads):
        result = function(*arguments)
    try:  # On Linux, `ru_maxrss` starts from the parent's peak.
        with open("/proc/self/status") as status:
            return result, next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024e-9
    except OSError:
        return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9
