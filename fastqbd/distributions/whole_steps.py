"""What the laws of a number of steps share."""

from typing import Any

import numpy as np

from fastqbd.blocks.protocol import Array
from fastqbd.distributions.continuous import ContinuousDistribution, plain
from fastqbd.distributions.quantiles import first_whole_number

_ROUNDING = 4 * float(np.finfo(float).eps)


class WholeSteps(ContinuousDistribution):
    """A law on 0, 1, 2, ... whose ``pdf`` is its ``pmf``, and whose quantiles are whole."""

    def pmf(self, n: Any, by_phase: bool = False) -> Any:
        """P(N = n)."""
        return self.pdf(n, by_phase)

    def _quantiles(self, below: Array, above: Array) -> Any:
        lower, upper = below.ravel(), above.ravel()

        def reached(points: Array, chosen: Array) -> Array:
            enough = self._cdf(points, False) >= lower[chosen] * (1 - _ROUNDING)
            little = self._sf(points, False) <= upper[chosen] * (1 + _ROUNDING)
            return np.where(lower[chosen] <= 0.5, enough, little)

        endless = np.where(lower <= 0.5, lower >= self._finite_mass(False), upper <= self._infinite_mass()) & (
            lower > 0
        )
        points = first_whole_number(reached, ~endless)
        points[endless] = self._largest()
        return plain(points.reshape(below.shape))
