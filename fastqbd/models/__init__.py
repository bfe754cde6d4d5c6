"""Applied models. Each takes keywords, holds the engine's model at ``.process``, and names its measures."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastqbd.models.fluid.speed_scaling import SpeedScaling
    from fastqbd.models.queues.queue import Queue
    from fastqbd.models.queues.tandem import TandemQueue

_HOMES = {
    "SpeedScaling": "fluid.speed_scaling",
    "Queue": "queues.queue",
    "TandemQueue": "queues.tandem",
}

__all__ = [
    "Queue",
    "SpeedScaling",
    "TandemQueue",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fastqbd.models' has no attribute {name!r}")
    return getattr(import_module(f"fastqbd.models.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
