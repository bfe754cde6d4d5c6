"""Queueing systems."""
