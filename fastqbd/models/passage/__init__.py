"""Models whose questions are about the time to reach a level."""
