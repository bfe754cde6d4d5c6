"""Kernels for fluid queues. They work on fluxes: the density of each phase times its speed."""
