"""The public model classes: each validates its input, picks an engine and wraps the answer."""
