"""Seeded models of any size, for demos, tests and benchmarks. Each function gives a constructor's keywords."""

from fastqbd.gallery.chains import network
from fastqbd.gallery.fluid import fluid, regimes, sources
from fastqbd.gallery.level_dependent import levels, retrial
from fastqbd.gallery.qbd import dense, tandem, walk

__all__ = ["dense", "fluid", "levels", "network", "regimes", "retrial", "sources", "tandem", "walk"]
