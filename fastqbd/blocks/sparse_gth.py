"""The stationary vector of a sparse generator, each entry right relative to its own size."""

import numpy as np
import scipy.sparse as sp

from fastqbd import memory
from fastqbd.blocks.ordering import extents, find_hubs, narrow_order, neighbours
from fastqbd.blocks.protocol import Array
from fastqbd_kernels.band.stationary import eliminate, substitute


def stationary(rates: sp.csr_array) -> Array:
    """The stationary vector of an irreducible generator, given its off-diagonal `rates`.

    Banded GTH, in O(m b²) for m states that some order puts in a band of width b. A few states may be joined
    to all the others. Entries more than 1e308 below the largest underflow to 0. The diagonal is ignored.
    """
    size = rates.shape[0]
    graph = neighbours(rates)
    hubs = find_hubs(graph)
    order = narrow_order(graph)
    if order is None:
        order = np.argsort(hubs, kind="stable")
    if (np.diff(order) != 1).any():
        rates, graph = rates[order][:, order], graph[order][:, order]
    core = size - np.count_nonzero(hubs)
    first, last = np.zeros(size, np.int64), np.full(size, core)
    first[:core], last[:core] = extents(graph[:core, :core] if core < size else graph)
    starts = np.concatenate([[0], np.cumsum(last - first + size - core)])
    memory.require(8.0 * starts[-1], f"The stationary vector of {size:,} phases, by banded elimination,")
    factors = np.empty(starts[-1])
    indptr, indices = rates.indptr.astype(np.int64), rates.indices.astype(np.int64)
    pivots = eliminate(indptr, indices, rates.data.astype(float), first, last, starts, factors)
    law = np.empty(size)
    law[order] = substitute(first, starts, factors, pivots)
    return law / law.sum()
