"""Banded blocks."""

from fastqbd.blocks.sparse_gth import stationary

__all__ = ["stationary"]
