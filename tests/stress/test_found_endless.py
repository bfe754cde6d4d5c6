"""Small models of the faults that the stress test has found on chains with no last level."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastqbd as fq


@pytest.mark.parametrize("first", [None, 1])
def test_a_phase_that_the_law_never_holds_does_not_set_its_decay(first):
    blocks = {"down": np.eye(2), "local": [[0, 1e-3], [0, 0]], "up": np.diag([0.9, 0.25])}
    law = fq.LevelQBD(
        **blocks | {"down": lambda n: blocks["down"]}, homogeneous_from=first, fill_diagonal=True
    ).stationary()
    assert_allclose(law.decay_exponent, np.log(4), rtol=1e-13)


def test_a_rare_long_climb_counts_in_a_truncated_passage():
    """Phase 1 is entered once in 1e14 passages, and then climbs for 1,000 levels."""
    blocks = {"down": np.diag([1.0, 0]), "local": [[0, 1e-14], [1e-3, 0]], "up": np.diag([0.01, 1.0])}
    exact = fq.QBD(**blocks, local0="block", fill_diagonal=True).first_passage((1, 0), 0)
    chain = fq.LevelQBD(**blocks | {"down": lambda n: blocks["down"]}, fill_diagonal=True)
    passage = chain.first_passage((1, 0), 0)
    assert_allclose([passage.mean(), passage.moment(3)], [exact.mean(), exact.moment(3)], rtol=1e-11)
    with pytest.warns(fq.AccuracyWarning, match="rare paths"):
        chain.first_passage((1, 0), 0, max_levels=128).laplace(0)


def test_a_rare_long_climb_counts_in_a_truncated_transform():
    blocks = {"down": np.diag([1.0, 0]), "local": [[0, 2e-11], [1e-4, 0]], "up": np.diag([0.01, 1.0])}
    exact = fq.QBD(**blocks, local0="block", fill_diagonal=True).first_passage((1, 0), 0)
    passage = fq.LevelQBD(**blocks | {"down": lambda n: blocks["down"]}, fill_diagonal=True).first_passage((1, 0), 0)
    assert_allclose(passage.laplace(1e-4), exact.laplace(1e-4), rtol=1e-12)


@pytest.mark.parametrize("rare", [1e-8, 1e-12, 1e-20])
def test_relative_values_where_one_level_holds_nearly_all_the_mass(rare):
    """Levels 0 and 2 are rare, so the average cost is 1 to within its rounding error."""
    queue = fq.QBD(down=rare, local=0.0, up=rare**2, local0=0.0, up0=1.0, down1=rare, fill_diagonal=True)
    found = queue.poisson(float)
    ratio = Fraction(rare**2) / Fraction(rare)
    busy = 1 / (1 + Fraction(rare) * (1 - ratio))
    assert_allclose(found.level(1) - found.level(0), float(busy / (1 - ratio)), rtol=1e-12)
