import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastqbd.blocks.classes import closed_classes, stationary_vector
from fastqbd.blocks.dense import Dense
from fastqbd.blocks.protocol import SingularBlockError, combine


@pytest.mark.parametrize(("size", "shift"), [(1, 0), (8, 0), (9, 0), (40, 0), (41, 0), (257, 0), (45, 2j)])
def test_solves_from_both_sides(size, shift):
    rng = np.random.default_rng(size)
    rates, b, sums = rng.random((size, size)), rng.random((size, 5)), rng.random(size) + shift
    matrix = np.diag(sums + rates.sum(axis=1)) - rates
    for factors in (Dense(rates).factor(sums), Dense(matrix).lu()):
        assert_allclose(matrix @ factors.solve(b), b, atol=1e-11)
        assert_allclose(matrix @ factors.solve(b[:, 0]), b[:, 0], atol=1e-11)
        assert_allclose(factors.solve_left(b.T) @ matrix, b.T, atol=1e-11)
        assert_allclose(factors.solve_left(b[:, 0]) @ matrix, b[:, 0], atol=1e-11)
        assert_allclose(factors.inverse() @ matrix, np.eye(size), atol=1e-11)


def test_a_nearly_singular_matrix_keeps_its_digits():
    """The mean time to climb against odds of 10 to 1, which is about 1e99."""
    rates, exits = np.eye(100, k=1) + 10 * np.eye(100, k=-1), np.eye(100)[-1]
    expected = sum((10 ** (n + 1) - 1) // 9 for n in range(100))
    assert Dense(rates).factor(exits).solve(np.ones(100))[0] == pytest.approx(float(expected), rel=1e-13)


def test_a_singular_matrix_names_its_row():
    with pytest.raises(SingularBlockError) as caught:
        Dense(np.eye(60, k=1) * (np.arange(60) != 51)).factor(np.eye(60)[-1])
    assert caught.value.row == 50


def test_sums_of_rectangular_products():
    a, b, c = (np.random.default_rng(0).random(shape) for shape in ((7, 30), (30, 9), (7, 9)))
    assert_allclose(combine(Dense(c), (Dense(a), Dense(b)), Dense(c) * 1j).toarray(), (1 + 1j) * c + a @ b)


@pytest.mark.parametrize("size", [100, 400])
def test_a_stationary_vector_may_span_more_than_a_double(size):
    vector = stationary_vector(np.eye(size, k=1) * 1e4 + np.eye(size, k=-1))
    assert_allclose(vector[::-1][:70], (1 - 1e-4) * 1e-4 ** np.arange(70), rtol=1e-13)


def test_closed_classes():
    rates = np.zeros((5, 5))
    rates[[0, 0, 1, 3], [1, 2, 3, 1]] = 1
    assert [states.tolist() for states in closed_classes(rates)] == [[1, 3], [2], [4]]
