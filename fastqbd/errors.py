"""What fastqbd raises and warns."""

import sys
import warnings
from types import FrameType

from fastqbd.report import Report


class ModelError(ValueError):
    """The input does not describe a valid model or question."""


class UnstableError(ModelError):
    """The model has no stationary law. ``drift`` is its mean drift, where it has one."""

    def __init__(self, message: str, drift: float | None = None) -> None:
        super().__init__(message)
        self.drift = drift


class ConvergenceError(RuntimeError):
    """A solve ended without an answer that can be trusted. ``report`` says how far it came."""

    def __init__(self, message: str, report: Report | None = None) -> None:
        super().__init__(message)
        self.report = report


class ResourceError(MemoryError):
    """The work would not fit in memory, and was refused before it was allocated."""


class AccuracyWarning(UserWarning):
    """A result has fewer correct digits than were asked for."""


def warn_accuracy(message: str) -> None:
    """Give an `AccuracyWarning` that points at the first caller outside fastqbd."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("fastqbd", "functools"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, AccuracyWarning, stacklevel=depth)
