"""Block elimination of a band, one panel at a time."""

import numpy as np

from fastqbd_kernels import gth
from fastqbd_kernels.band.arithmetic import add_product
from fastqbd_kernels.band.panels import HEIGHT, Band, load, store, weight
from fastqbd_kernels.blas import gemm
from fastqbd_kernels.jit import Array, kernel
from fastqbd_kernels.pivoted import invert


@kernel
def _invert_pivot(tile: Array, exits: Array, inverse: Array) -> int:
    """Invert ``-tile``, which is stored by columns; by GTH if its row sums, `exits`, are given."""
    size = len(tile)
    pivot, plain = np.empty((size, size), tile.dtype), np.zeros((size, size), tile.dtype)
    for i in range(size):
        plain[i, i] = 1.0
        for j in range(size):
            pivot[i, j] = -tile[j, i]
    if len(exits):
        failed = gth.factor(pivot, exits)
        gth.solve(pivot, plain)
    else:
        failed, plain = invert(pivot), pivot
    for j in range(HEIGHT):
        for i in range(HEIGHT):
            inverse[j, i] = plain[i, j] if max(i, j) < size else 0.0
    return failed


@kernel(reorder=True)
def factor(
    band: Band, size: int, row_sums: Array, cut: float, work: Array, lower: Band, pivots: Band, upper: Band
) -> int:
    """Write ``-band`` as ``inv(pivots) @ (I - lower) @ (I - upper)``, with `pivots` diagonal by panels.

    With `row_sums`, which are overwritten, the diagonal is ignored and the rows of ``-band`` have those
    sums. For an M-matrix all three factors are then nonnegative and nothing is subtracted. If `row_sums` is
    empty, the band is taken as it stands, with pivoting inside each panel only. The factors have room for
    the band's filled envelope. Returns the first row that has no pivot, or -1.
    """
    inverse, exits = np.empty((HEIGHT, HEIGHT), work.dtype), np.zeros(HEIGHT, work.dtype)
    scaled = np.zeros(work.shape, work.dtype)
    lower_used = pivots_used = upper_used = np.int64(0)
    for panel in range(len(band.table)):
        top, bottom = panel * HEIGHT, min((panel + 1) * HEIGHT, size)
        low, high = load(band, panel, work, top, bottom)
        for earlier in range(low // HEIGHT, panel):
            first, stop = max(low, earlier * HEIGHT), (earlier + 1) * HEIGHT
            scale = 0.0
            for j in range(first, stop):
                scale = max(scale, weight(work[j]))
            high = add_product(work[first:stop], scale, first % HEIGHT, upper, earlier, cut, work, low, high)[
                1
            ]
        sums = row_sums[top:bottom]
        # By now the earlier row sums are the chances of exit before the next panel is reached.
        for j in range(low, top if len(sums) else low):
            for i in range(len(sums)):
                sums[i] += work[j, i] * row_sums[j]
        for i in range(len(sums)):
            exits[i] = sums[i]
        for j in range(bottom, high):
            for i in range(HEIGHT):
                exits[i] += work[j, i]
        failed = _invert_pivot(work[top:bottom], exits[: len(sums)], inverse)
        if failed >= 0:
            return top + failed
        for i in range(len(sums)):
            exits[i], sums[i] = sums[i], 0.0
        for j in range(len(sums)):
            for i in range(len(sums)):
                sums[i] += inverse[j, i] * exits[j]
        gemm(1.0, work[low:high], inverse, 0.0, scaled[low:high])
        for j in range(bottom - top):
            for i in range(HEIGHT):
                scaled[top + j, i] = inverse[j, i]
        for j in range(low, high):
            for i in range(HEIGHT):
                work[j, i] = 0.0
        lower_used = store(scaled, low, top, 0.0, lower, panel, lower_used)
        pivots_used = store(scaled, top, bottom, 0.0, pivots, panel, pivots_used)
        upper_used = store(scaled, bottom, high, 0.0, upper, panel, upper_used)
    return -1
