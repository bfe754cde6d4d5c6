"""Probability laws: phase-type distributions, arrival processes, and the results that solves return."""
