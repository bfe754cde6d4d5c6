"""Entrywise accurate solves with a sparse M-matrix that need not be banded, such as an absorbing chain's."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fastqbd import memory
from fastqbd.blocks.dense import Dense
from fastqbd.blocks.ordering import find_hubs, narrow_order, neighbours
from fastqbd.blocks.protocol import Array, Block, Factorization, Operand, SingularBlockError
from fastqbd.errors import ModelError
from fastqbd_kernels import sparse_lu


class SparseRates:
    """The entries off the diagonal of a square matrix, ordered so that elimination adds few more.

    Classes of states come before those that they lead to, so an acyclic chain has no fill at all. Within a
    class the order is that of a narrow band.
    """

    def __init__(self, rates: sp.csr_array) -> None:
        graph = neighbours(rates)
        order = narrow_order(graph)
        if order is None:
            order = np.argsort(find_hubs(graph), kind="stable")
        # SciPy numbers a class only after all those that it reaches. Only speed depends on that.
        labels = connected_components(rates, connection="strong")[1]
        self._order = order[np.argsort(-labels[order], kind="stable")]
        ordered = rates[self._order][:, self._order]
        self._rates = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64), ordered.data

    def factor(self, row_sums: Array) -> Factorization:
        """As `Block.factor`: the M-matrix that has minus these entries, and whose rows have these sums."""
        size = len(self._order)
        if row_sums.shape != (size,):
            raise ModelError(f"cannot factor a matrix of order {size} with {row_sums.size} row sums")
        sums = row_sums[self._order].astype(np.result_type(float, row_sums))
        starts, middles, pivots = np.zeros(size + 1, np.int64), np.zeros(size, np.int64), np.empty_like(sums)
        columns, values, row = np.empty(0, np.int32), np.empty(0, sums.dtype), 0
        while row < size:
            more = max(len(values) // 2, len(self._rates[2]) + size)
            memory.require(20 * (len(values) + more), f"The sparse factors of a chain of {size:,} states")
            columns, values = (np.pad(part, (0, more)) for part in (columns, values))
            row, failed = sparse_lu.eliminate(self._rates, sums, (starts, middles, columns, values, pivots), row)
            if failed:
                raise SingularBlockError(int(self._order[row]))
        return SparseFactorization((starts, middles, columns, values, pivots), self._order)


class SparseFactorization(Factorization):
    """Sparse factors of a matrix whose rows and columns were both put in `order`. Solutions are dense."""

    def __init__(self, factors: sparse_lu.Factors, order: Array) -> None:
        self._factors = factors
        self._order = order

    def solve(self, b: Operand) -> Operand:
        if isinstance(b, Block):
            return Dense(self.solve(b.toarray()))
        return self._each_row(sparse_lu.solve, b.T).T

    def solve_left(self, b: Operand) -> Operand:
        if isinstance(b, Block):
            return Dense(self.solve_left(b.toarray()))
        return self._each_row(sparse_lu.solve_left, b)

    def inverse(self) -> Block:
        size = len(self._order)
        memory.require(24 * size * size, f"A dense inverse of order {size:,}")
        return Dense(self.solve_left(np.eye(size)))

    def _each_row(self, solver: Callable[[sparse_lu.Factors, Array], None], b: Array) -> Array:
        if b.ndim not in (1, 2) or b.shape[-1] != len(self._order):
            raise ModelError(f"cannot solve with a matrix of order {len(self._order)} and an array of {b.size}")
        rows = np.ascontiguousarray(b[..., self._order], np.result_type(self._factors[-1], b))
        for row in np.atleast_2d(rows):
            solver(self._factors, row)
        result = np.empty_like(rows)
        result[..., self._order] = rows
        return result
