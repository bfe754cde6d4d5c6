"""The compiled expectation step, against matrix exponentials."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet

from fastqbd.fitting.expectation import Sequences, Spells


def chain(rng, size):
    rates, losses = rng.exponential(size=(size, size)) * (1 - np.eye(size)), rng.exponential(0.3, size)
    return rates, losses, rates - np.diag(rates.sum(axis=1) + losses)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(0, 10**6))
def test_spells_match_one_exponential_for_each(size, seed):
    rng = np.random.default_rng(seed)
    rates, losses, generator = chain(rng, size)
    starts, ends, weights = rng.random((2, size)), rng.random((3, size)), rng.random(30)
    first, last, times = rng.integers(2, size=30), rng.integers(3, size=30), np.round(rng.exponential(2, 30) ** 2, 1)
    found = Spells(first, times, last, weights).expect(rates, losses, starts, ends)
    value, slopes, of_starts, of_ends = 0.0, np.zeros_like(rates), np.zeros_like(starts), np.zeros_like(ends)
    for i, t, j, weight in zip(first, times, last, weights, strict=True):
        transposed, integral = expm_frechet(generator.T * t, np.outer(starts[i], ends[j]) * t)
        density = ends[j] @ transposed @ starts[i]
        value, slopes = value + weight * np.log(density), slopes + weight * integral / density
        of_starts[i] += weight * ends[j] @ transposed / density
        of_ends[j] += weight * transposed @ starts[i] / density
    for ours, exact in zip(found, (value, slopes, of_starts, of_ends), strict=False):
        np.testing.assert_allclose(ours, exact, rtol=1e-10)


def test_sequences_match_products_of_exponentials():
    rng = np.random.default_rng(1)
    rates, losses, generator = chain(rng, 3)
    start, end, marks = rng.random((1, 3)), rng.random((1, 3)), rng.random((2, 3, 3))
    gaps, kinds = rng.exponential(2, 9), rng.integers(2, size=9)

    def exact(generator, marks):
        steps = [expm(generator * gap) @ marks[kind] for gap, kind in zip(gaps, kinds, strict=True)]
        first, second = (np.linalg.multi_dot([start, *part, end.T]).item() for part in (steps[:4], steps[4:]))
        return 2 * np.log(first) + 3 * np.log(second)

    found = Sequences(np.array([4, 5]), gaps, kinds, 0, np.array([2.0, 3.0])).expect(rates, losses, start, end, marks)
    assert found.log_likelihood == pytest.approx(exact(generator, marks), rel=1e-13)
    turn, shift = rng.random((3, 3)), rng.random((2, 3, 3))
    slope = exact(generator + 1e-30j * turn, marks + 1e-30j * shift).imag * 1e30
    assert (found.generator * turn).sum() + (found.marks * shift).sum() == pytest.approx(slope, rel=1e-11)


@pytest.mark.parametrize("time", [1e-14, 1e-9, 1.0, 1e6, 1e11])
def test_a_stiff_density_is_right_in_both_tails(time):
    speeds = [1e9, 1.0, 1e-6]
    found = Spells(0, np.array([time]), 0, np.ones(1)).expect(
        np.diag(speeds[:2], 1), np.array([0, 0, speeds[2]]), np.eye(3)[:1], np.array([[0, 0, speeds[2]]])
    )
    with mpmath.workdps(80):
        rates = [mpmath.mpf(speed) for speed in speeds]
        terms = (a * mpmath.exp(-a * time) * mpmath.fprod(b / (b - a) for b in rates if b != a) for a in rates)
        assert found.log_likelihood == pytest.approx(float(mpmath.log(mpmath.fsum(terms))), rel=1e-13)
    assert found.generator.trace() == pytest.approx(time, rel=1e-10)
