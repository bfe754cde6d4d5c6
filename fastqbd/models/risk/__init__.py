"""Insurance risk: the chance, the time and the cost of ruin."""
