"""The rate at which far levels decay, found from the blocks, since R's eigenvalues can be ill-conditioned."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from fastqbd.blocks.choice import choose
from fastqbd.blocks.matrices import row_sums, scale_rows
from fastqbd.blocks.protocol import Array, SingularBlockError
from fastqbd.qbd.rates import Repeating

_SMALLEST, _LARGEST = 1e-300, 700.0


def decay_exponent(rates: Repeating, occupied: Array) -> float:
    """Minus the logarithm of R's spectral radius, among the phases that can be reached from `occupied`.

    For a stable QBD, ``-(up e^t + local + down e^-t)`` is a nonsingular M-matrix exactly when t lies between 0
    and that exponent. So bisect on whether its factorisation succeeds.
    """
    if not occupied.any():
        return math.inf
    graph = sp.csr_array(rates.phase_rates() > 0)
    kept = np.flatnonzero(np.isfinite(dijkstra(graph, indices=np.flatnonzero(occupied), min_only=True)))
    down, local, up = (matrix[kept][:, kept] for matrix in rates[:3])
    scale = 1 / row_sums(down + local + up)
    down, local, up = (scale_rows(matrix, scale) for matrix in (down, local, up))
    falls, rises = row_sums(down), row_sums(up)
    banded = len(kept) > 128 and graph.nnz < 0.05 * rates.size**2
    layout = choose([down, local, up], "banded" if banded else "dense", tol=1e-300)

    def decays_faster_than(t: float) -> bool:
        block = layout.block(up * math.exp(t) + local + down * math.exp(-t))
        try:
            block.factor(layout.inward(-math.expm1(-t) * (falls - rises - math.expm1(t) * rises)))
        except SingularBlockError:
            return False
        return True

    if decays_faster_than(_LARGEST):
        return math.inf
    low, high = _SMALLEST, _LARGEST
    while low < (middle := math.sqrt(low) * math.sqrt(high) if high > 2 * low else (low + high) / 2) < high:
        low, high = (middle, high) if decays_faster_than(middle) else (low, middle)
    return high
