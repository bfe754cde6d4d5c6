"""The inverse of a small matrix of any signs."""

import numpy as np

from fastqbd_kernels.fortran import routine
from fastqbd_kernels.jit import Array, kernel

_getrf = routine("dgetrf", "zgetrf")
_getri = routine("dgetri", "zgetri")


@kernel
def invert(a: Array) -> int:
    """Invert a square view with unit stride along its rows, in place. Returns -1, or a row with no pivot."""
    size = len(a)
    if size == 0:
        return -1
    lead = max(a.strides[0] // a.itemsize, size)
    swaps, info = np.empty(size, np.int32), np.empty(1, np.int32)
    _getrf((size, size, a, lead, swaps, info))
    if info[0] == 0:
        _getri((size, a, lead, swaps, np.empty(size, a.dtype), size, info))
    return info[0] - 1
