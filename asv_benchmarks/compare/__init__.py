"""Timings of fastqbd beside its peers, in one run. Each engine's module lists its rows in ``ROWS``."""
