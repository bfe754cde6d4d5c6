"""The rate at which the tail of a stable fluid queue decays."""

import math
from collections.abc import Callable

from fastqbd.blocks.protocol import Array, Factorization, SingularBlockError


def decay_exponent(factor: Callable[[Array], Factorization], signs: Array, totals: Array) -> float:
    """The largest x for which ``-(T + x diag(signs))`` is an M-matrix. `factor` takes its row sums.

    That is minus the Perron root of K. Bisection on the signs of the pivots finds it even where K is so far from normal
    that an eigenvalue solver cannot. `totals` are the rates of leaving each phase.
    """
    high = float(totals[signs > 0].min())
    low = high * 2.0**-200
    while low < (middle := math.sqrt(low) * math.sqrt(high)) < high:
        try:
            factor(-middle * signs)
            low = middle
        except SingularBlockError:
            high = middle
    return high
