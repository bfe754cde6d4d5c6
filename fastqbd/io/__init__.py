"""Model files, matrix files, and the measures that a model file may ask for."""
