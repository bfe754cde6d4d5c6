"""The one place that picks a representation."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from fastqbd import memory
from fastqbd.blocks.banded import Banded
from fastqbd.blocks.dense import Dense
from fastqbd.blocks.hierarchical import Hierarchical, HighRankError
from fastqbd.blocks.layout import Layout
from fastqbd.blocks.ordering import band_order
from fastqbd.blocks.protocol import Block, Matrix
from fastqbd.errors import ModelError

__all__ = ["REPRESENTATIONS", "Layout", "choose"]

REPRESENTATIONS = ("auto", "dense", "banded", "hierarchical")

DENSE_UP_TO = 128
_HIERARCHICAL_FROM = 400
_WIDEST_BAND = 250
"""The stored entries a row beyond which hierarchical arithmetic is quicker."""
_FULLEST_BAND = 0.9
"""The stored share of a row beyond which dense arithmetic is quicker."""
_PHASES_PER_RANK = 12
_HIGHEST_RANK = 512
_LARGEST_SAMPLE = 96
_DENSE_COPIES = 12
"""How many dense matrices a solve holds at once."""


def choose(matrices: Sequence[Matrix], representation: str = "auto", tol: float = 1e-12) -> Layout:
    """The layout for square matrices of one size m, whose rows are scaled alike.

    A forced representation is kept to the end. For ``"auto"``, the first line that applies decides:

    ====================================================  ============
    m is at most 128                                      dense
    a sample of an off-diagonal block has full rank       dense
    some order gives a band within m / 8 of the diagonal  banded
    off-diagonal ranks are at most m / 12, and 512        hierarchical
    otherwise                                             dense
    ====================================================  ============

    Structured layouts use the reverse Cuthill-McKee order if it is clearly narrower than the caller's.
    Under ``"auto"``, `hand_over` revises the choice as the blocks fill.
    """
    if not isinstance(representation, str) or representation not in REPRESENTATIONS:
        raise ModelError(f"representation must be one of {REPRESENTATIONS}, not {representation!r}")
    size, auto = int(matrices[0].shape[0]), representation == "auto"
    if representation == "dense" or (auto and (size <= DENSE_UP_TO or any(map(_looks_dense, matrices)))):
        return _dense_layout(size)
    order, reach = band_order(matrices)
    if not auto:
        return Layout(representation, size, tol / 10, order)
    layout = Layout("banded", size, tol / 10, order, hand_over)
    if reach <= size / 8:
        return layout
    if size >= _HIERARCHICAL_FROM and all(
        _has_low_ranks(layout.arranged(a, layout), layout) for a in matrices
    ):
        return dataclasses.replace(layout, representation="hierarchical")
    return _dense_layout(size)


def hand_over(blocks: Sequence[Block]) -> Sequence[Block]:
    """The blocks in a more general representation, once their band or their ranks have outgrown their use."""
    size = max(max(block.shape) for block in blocks)
    width = max((block.width for block in blocks if isinstance(block, Banded)), default=0.0)
    rank = max(block.max_rank or 0 for block in blocks)
    if width > _WIDEST_BAND and size >= _HIERARCHICAL_FROM:
        try:
            limit = size // _PHASES_PER_RANK
            return [
                Hierarchical.of(b, b.threshold, b.cuts, limit) if isinstance(b, Banded) else b for b in blocks
            ]
        except HighRankError:
            pass
    outgrown = width > _FULLEST_BAND * size or rank > 1.5 * size / _PHASES_PER_RANK
    if outgrown and memory.fits(_dense_bytes(size)):
        return [block if isinstance(block, Dense) else Dense(block.toarray()) for block in blocks]
    return blocks


def _dense_bytes(size: int) -> float:
    return 8.0 * _DENSE_COPIES * size**2


def _dense_layout(size: int) -> Layout:
    if not memory.fits(_dense_bytes(size)):
        remedy = "Larger models need a banded or hierarchical representation, and blocks that suit it."
        memory.require(_dense_bytes(size), f"A dense solve with {size:,} phases", remedy)
    return Layout("dense", size)


def _looks_dense(matrix: Matrix) -> bool:
    """Whether an even sample of an array's upper right quarter has full rank. It takes microseconds."""
    if sp.issparse(matrix):
        return False
    half = len(matrix) // 2
    count = min(len(matrix) // _PHASES_PER_RANK + 1, _LARGEST_SAMPLE)
    step = half // count
    pivots = np.abs(
        lapack.dgetrf(matrix[: count * step : step, half : half + count * step : step])[0].diagonal()
    )
    return bool(pivots.min() > 1e-9 * pivots.max())


def _has_low_ranks(matrix: Matrix, layout: Layout) -> bool:
    try:
        Hierarchical.of(
            matrix, layout.threshold, max_rank=min(layout.size // _PHASES_PER_RANK, _HIGHEST_RANK)
        )
    except HighRankError:
        return False
    return True
