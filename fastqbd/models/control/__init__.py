"""Queues under control, and the detection of change."""
