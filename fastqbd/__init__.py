"""Fast, tail-accurate solvers for structured Markov models.

Each public name is imported on first use, so a job loads only the engines that it calls.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastqbd.errors import AccuracyWarning, ConvergenceError, ModelError, ResourceError, UnstableError
from fastqbd.report import Report

if TYPE_CHECKING:
    from fastqbd.batch.sweep import merge, sweep
    from fastqbd.blocks.kronecker import kron, kron_sum
    from fastqbd.chains.extinction import least_fixed_point
    from fastqbd.distributions.arrivals import BMAP, MAP, MMAP
    from fastqbd.distributions.inversion import invert_laplace
    from fastqbd.distributions.markov_renewal import MarkovRenewal
    from fastqbd.distributions.matrix_exponential import ME
    from fastqbd.distributions.phase_type import PH
    from fastqbd.io.results import load, save
    from fastqbd.processes.additive import MarkovAdditive
    from fastqbd.processes.birth_death import BirthDeath
    from fastqbd.processes.control import ControlledQBD
    from fastqbd.processes.fluid import FluidQueue
    from fastqbd.processes.gim1 import GIM1
    from fastqbd.processes.lattice_additive import LatticeMarkovAdditive
    from fastqbd.processes.level_mg1 import LevelMG1
    from fastqbd.processes.level_qbd import LevelQBD
    from fastqbd.processes.markov_chain import MarkovChain
    from fastqbd.processes.mg1 import MG1
    from fastqbd.processes.multi_regime import MultiRegimeFluidQueue
    from fastqbd.processes.orders import is_block_monotone, is_block_smaller, stays_block_smaller, transient_shape
    from fastqbd.processes.qbd import QBD
    from fastqbd.processes.stack import solve_stack

__version__ = "0.1.0"

_HOMES = {
    "least_fixed_point": "chains.extinction",
    "transient_shape": "processes.orders",
    "stays_block_smaller": "processes.orders",
    "is_block_smaller": "processes.orders",
    "is_block_monotone": "processes.orders",
    "kron_sum": "blocks.kronecker",
    "kron": "blocks.kronecker",
    "ControlledQBD": "processes.control",
    "MarkovChain": "processes.markov_chain",
    "load": "io.results",
    "merge": "batch.sweep",
    "save": "io.results",
    "sweep": "batch.sweep",
    "BMAP": "distributions.arrivals",
    "FluidQueue": "processes.fluid",
    "MAP": "distributions.arrivals",
    "MarkovRenewal": "distributions.markov_renewal",
    "ME": "distributions.matrix_exponential",
    "MMAP": "distributions.arrivals",
    "MultiRegimeFluidQueue": "processes.multi_regime",
    "PH": "distributions.phase_type",
    "invert_laplace": "distributions.inversion",
    "BirthDeath": "processes.birth_death",
    "GIM1": "processes.gim1",
    "MarkovAdditive": "processes.additive",
    "LatticeMarkovAdditive": "processes.lattice_additive",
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
    "ControlledQBD",
    "ConvergenceError",
    "FluidQueue",
    "LatticeMarkovAdditive",
    "LevelMG1",
    "LevelQBD",
    "MarkovAdditive",
    "MarkovChain",
    "MarkovRenewal",
    "ModelError",
    "MultiRegimeFluidQueue",
    "Report",
    "ResourceError",
    "UnstableError",
    "invert_laplace",
    "is_block_monotone",
    "is_block_smaller",
    "kron",
    "kron_sum",
    "least_fixed_point",
    "load",
    "merge",
    "save",
    "solve_stack",
    "stays_block_smaller",
    "sweep",
    "transient_shape",
]


def __getattr__(name: str) -> Any:
    if name in ("fitting", "gallery", "models"):
        return import_module(f"fastqbd.{name}")
    if name not in _HOMES:
        applied = name in import_module("fastqbd.models").__all__
        raise AttributeError(f"module 'fastqbd' has no attribute {name!r}" + f": use fastqbd.models.{name}" * applied)
    value = globals()[name] = getattr(import_module(f"fastqbd.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
