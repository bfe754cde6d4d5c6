"""Sweeps over grids of parameters, on any executor, that survive being killed."""
