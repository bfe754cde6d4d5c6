"""The rate at which far levels decay, found from the blocks, since R's eigenvalues can be ill-conditioned."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from fastqbd.blocks.choice import choose
from fastqbd.blocks.matrices import row_sums, scale_rows
from fastqbd.blocks.protocol import Array, Matrix, SingularBlockError
from fastqbd.qbd.rates import Repeating

_SMALLEST, _LARGEST = 1e-300, 700.0


def decay_exponent(rates: Repeating, occupied: Array) -> float:
    """Minus the logarithm of R's spectral radius, among the phases that can be reached from `occupied`."""
    return jump_decay_exponent(rates[:3], occupied)


def jump_decay_exponent(blocks: Sequence[Matrix], occupied: Array | None = None, lowest: int = -1) -> float:
    """The same for blocks A(k) that move the level by k = `lowest`, ``lowest + 1``, and so on.

    For a stable chain, minus the sum of ``A(k) e^(k t)`` is a nonsingular M-matrix exactly when t lies between 0
    and that exponent. So bisect on whether its factorisation succeeds.
    """
    size = blocks[0].shape[0]
    occupied = np.ones(size, bool) if occupied is None else occupied
    if not occupied.any():
        return math.inf
    graph = sp.csr_array(sum(blocks[1:], blocks[0]) > 0)
    kept = np.flatnonzero(np.isfinite(dijkstra(graph, indices=np.flatnonzero(occupied), min_only=True)))
    blocks = [matrix[kept][:, kept] for matrix in blocks]
    scale = 1 / row_sums(sum(blocks[1:], blocks[0]))
    blocks = [scale_rows(matrix, scale) for matrix in blocks]
    sums, steps = np.array([row_sums(matrix) for matrix in blocks]), np.arange(len(blocks)) + float(lowest)
    banded = len(kept) > 128 and graph.nnz < 0.05 * size**2
    layout = choose(blocks, "banded" if banded else "dense", tol=1e-300)

    def decays_faster_than(t: float) -> bool:
        powers = np.minimum(steps * t, _LARGEST)
        terms = [matrix * math.exp(power) for matrix, power in zip(blocks, powers, strict=True)]
        block = layout.block(sum(terms[1:], terms[0]))
        try:
            block.factor(layout.inward(-np.expm1(powers) @ sums))
        except SingularBlockError:
            return False
        return True

    if decays_faster_than(_LARGEST):
        return math.inf
    low, high = _SMALLEST, _LARGEST
    while low < (middle := math.sqrt(low) * math.sqrt(high) if high > 2 * low else (low + high) / 2) < high:
        low, high = (middle, high) if decays_faster_than(middle) else (low, middle)
    return high
