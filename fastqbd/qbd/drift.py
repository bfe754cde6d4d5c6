"""The mean drift of the level, and the recurrence that follows from it."""

from typing import NamedTuple

import numpy as np

from fastqbd.blocks.classes import closed_classes, stationary_vector
from fastqbd.blocks.matrices import row_sums
from fastqbd.blocks.protocol import Array
from fastqbd.qbd.rates import Repeating
from fastqbd_kernels.cyclic import mean_drift


class PhaseClass(NamedTuple):
    """A closed class of phases, its stationary law, and the mean rates of the level within it."""

    states: Array
    law: Array
    drift: float
    traffic: float
    """The mean rate up plus the mean rate down."""


def phase_classes(rates: Repeating) -> list[PhaseClass]:
    """The closed classes of ``down + local + up``, the one of largest drift first."""
    generator = rates.phase_rates()
    falls, rises = row_sums(rates.down), row_sums(rates.up)
    classes = []
    for states in closed_classes(generator):
        law = stationary_vector(generator, states) if len(states) > 1 else np.ones(1)
        classes.append(PhaseClass(states, law, *mean_drift(law, falls[states], rises[states])))
    return sorted(classes, key=lambda found: -found.drift)


def recurrence(drift: float) -> str:
    """``"positive"``, ``"null"`` or ``"transient"``."""
    return "positive" if drift < 0 else "null" if drift == 0 else "transient"
