"""How many phases the data support."""

from collections.abc import Callable, Iterable
from typing import Any

from fastqbd.errors import ModelError, recorded_warnings, warn_accuracy
from fastqbd.fitting.result import Fit


def choose_phases(fit: Callable[..., Fit], *columns: Any, phases: Iterable[int] = range(1, 6), **options: Any) -> Fit:
    """Call ``fit(*columns, phases=n, **options)`` for each n of `phases`, and return the result of least AIC.

    Its notes list every AIC. Only its own warnings are given.
    """
    tried = []
    for count in phases if isinstance(phases, Iterable) else ():
        with recorded_warnings() as warned:
            tried.append((count, fit(*columns, phases=count, **options), warned))
    if not tried:
        raise ModelError(f"phases must list the numbers to try, such as range(1, 6), not {phases!r}")
    _, best, warned = min(tried, key=lambda trial: trial[1].aic)
    best.notes.append("AIC by phases: " + ", ".join(f"{count}: {result.aic:.1f}" for count, result, _ in tried))
    for message in warned:
        warn_accuracy(message)
    return best
