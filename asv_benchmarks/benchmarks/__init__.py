"""The asv benchmarks, one module for each engine. A `setup` runs a small case, so that compiling is not timed."""
