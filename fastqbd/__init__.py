"""Fast, tail-accurate solvers for structured Markov models.

Each public name is imported on first use, so a job loads only the engines that it calls.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastqbd.errors import AccuracyWarning, ConvergenceError, ModelError, ResourceError, UnstableError
from fastqbd.report import Report

if TYPE_CHECKING:
    from fastqbd.batch.sweep import merge, sweep
    from fastqbd.distributions.arrivals import BMAP, MAP, MMAP
    from fastqbd.distributions.inversion import invert_laplace
    from fastqbd.distributions.matrix_exponential import ME
    from fastqbd.distributions.phase_type import PH
    from fastqbd.io.results import load, save
    from fastqbd.processes.birth_death import BirthDeath
    from fastqbd.processes.fluid import FluidQueue
    from fastqbd.processes.gim1 import GIM1
    from fastqbd.processes.level_mg1 import LevelMG1
    from fastqbd.processes.level_qbd import LevelQBD
    from fastqbd.processes.markov_chain import MarkovChain
    from fastqbd.processes.mg1 import MG1
    from fastqbd.processes.multi_regime import MultiRegimeFluidQueue
    from fastqbd.processes.qbd import QBD
    from fastqbd.processes.stack import solve_stack

__version__ = "0.1.0"

_HOMES = {
    "MarkovChain": "processes.markov_chain",
    "load": "io.results",
    "merge": "batch.sweep",
    "save": "io.results",
    "sweep": "batch.sweep",
    "BMAP": "distributions.arrivals",
    "FluidQueue": "processes.fluid",
    "MAP": "distributions.arrivals",
    "ME": "distributions.matrix_exponential",
    "MMAP": "distributions.arrivals",
    "MultiRegimeFluidQueue": "processes.multi_regime",
    "PH": "distributions.phase_type",
    "invert_laplace": "distributions.inversion",
    "BirthDeath": "processes.birth_death",
    "GIM1": "processes.gim1",
    "LevelMG1": "processes.level_mg1",
    "LevelQBD": "processes.level_qbd",
    "MG1": "processes.mg1",
    "QBD": "processes.qbd",
    "solve_stack": "processes.stack",
}

__all__ = [
    "BMAP",
    "GIM1",
    "MAP",
    "ME",
    "MG1",
    "MMAP",
    "PH",
    "QBD",
    "AccuracyWarning",
    "BirthDeath",
    "ConvergenceError",
    "FluidQueue",
    "LevelMG1",
    "LevelQBD",
    "MarkovChain",
    "ModelError",
    "MultiRegimeFluidQueue",
    "Report",
    "ResourceError",
    "UnstableError",
    "invert_laplace",
    "load",
    "merge",
    "save",
    "solve_stack",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name in ("gallery", "models"):
        return import_module(f"fastqbd.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'fastqbd' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"fastqbd.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
