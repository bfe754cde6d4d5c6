"""Arithmetic on hierarchically off-diagonal low-rank (HODLR) matrices."""
