"""Models that are solved as fluid queues."""
