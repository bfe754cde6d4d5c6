"""Seeded models of any size, for demos, tests and benchmarks. Each function gives a constructor's keywords."""

from fastqbd.gallery.qbd import dense, tandem, walk

__all__ = ["dense", "tandem", "walk"]
