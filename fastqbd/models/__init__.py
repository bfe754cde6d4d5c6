"""Applied models. Each takes keywords, holds the engine's model at ``.process``, and names its measures."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastqbd.models.fluid.speed_scaling import SpeedScaling
    from fastqbd.models.passage.abandonment import AbandonmentQueue
    from fastqbd.models.passage.bulk_service import BulkServiceQueue
    from fastqbd.models.passage.first_excess import FirstExcess
    from fastqbd.models.passage.overflow import ManyServerOverflow
    from fastqbd.models.queues.queue import Queue
    from fastqbd.models.queues.tandem import TandemQueue

_HOMES = {
    "ManyServerOverflow": "passage.overflow",
    "FirstExcess": "passage.first_excess",
    "BulkServiceQueue": "passage.bulk_service",
    "AbandonmentQueue": "passage.abandonment",
    "SpeedScaling": "fluid.speed_scaling",
    "Queue": "queues.queue",
    "TandemQueue": "queues.tandem",
}

__all__ = [
    "AbandonmentQueue",
    "BulkServiceQueue",
    "FirstExcess",
    "ManyServerOverflow",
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
