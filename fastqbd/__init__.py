"""Fast, tail-accurate solvers for structured Markov models.

Each public name is imported on first use, so a job loads only the engines that it calls.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastqbd.errors import AccuracyWarning, ConvergenceError, ModelError, ResourceError, UnstableError
from fastqbd.report import Report

if TYPE_CHECKING:
    from fastqbd.distributions.arrivals import BMAP, MAP, MMAP
    from fastqbd.distributions.inversion import invert_laplace
    from fastqbd.distributions.matrix_exponential import ME
    from fastqbd.distributions.phase_type import PH
    from fastqbd.processes.qbd import QBD
    from fastqbd.processes.stack import solve_stack

__version__ = "0.1.0"

_HOMES = {
    "BMAP": "distributions.arrivals",
    "MAP": "distributions.arrivals",
    "ME": "distributions.matrix_exponential",
    "MMAP": "distributions.arrivals",
    "PH": "distributions.phase_type",
    "invert_laplace": "distributions.inversion",
    "QBD": "processes.qbd",
    "solve_stack": "processes.stack",
}

__all__ = [
    "BMAP",
    "MAP",
    "ME",
    "MMAP",
    "PH",
    "QBD",
    "AccuracyWarning",
    "ConvergenceError",
    "ModelError",
    "Report",
    "ResourceError",
    "UnstableError",
    "invert_laplace",
    "solve_stack",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fastqbd' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"fastqbd.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
