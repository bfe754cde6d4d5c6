"""Every operation of the protocol on banded, hierarchical and permuted blocks, against NumPy."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from fastqbd.blocks.banded import Banded
from fastqbd.blocks.dense import Dense
from fastqbd.blocks.hierarchical import Hierarchical
from fastqbd.blocks.permuted import Permuted
from fastqbd.blocks.protocol import SingularBlockError, combine
from fastqbd.errors import ModelError

THRESHOLD = 1e-14


def banded(array):
    return Banded.of(array, THRESHOLD)


def hierarchical(array):
    return Hierarchical.of(array, THRESHOLD)


def from_sparse(array):
    return Hierarchical.of(sp.csr_array(array), THRESHOLD)


def permuted(array):
    rows, columns = (np.arange(size)[::-1] for size in array.shape)
    return Permuted(banded(array[::-1, ::-1]), rows, columns)


KINDS = [banded, hierarchical, from_sparse, permuted]
kinds = pytest.mark.parametrize("kind", KINDS)
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
sizes = st.sampled_from([1, 2, 15, 16, 17, 64, 65, 130, 301])


def sample(rows, columns, seed=0):
    """A nonnegative band around the main diagonal of the rectangle, with some empty rows and a far entry."""
    rng = np.random.default_rng(seed)
    distance = np.abs(np.arange(rows)[:, None] * columns / rows - np.arange(columns))
    array = rng.random((rows, columns)) * (distance <= rng.integers(0, 9))
    array[rows // 3 : rows // 3 + rng.integers(0, 40)] = 0.0
    array[-1, 0] = seed % 2
    return array


def m_matrix(rates, row_sums):
    return np.diag(rates.sum(axis=1) + row_sums) - rates


def close(found, expected, tol=1e-12):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(np.asarray(found), expected, rtol=0, atol=tol * np.abs(expected).max())


@kinds
@quick
@given(rows=sizes, columns=sizes, seed=st.integers(0, 99))
def test_one_block_acts_like_its_array(kind, rows, columns, seed):
    rng = np.random.default_rng(seed)
    array = sample(rows, columns, seed)
    block = pickle.loads(pickle.dumps(kind(array)))
    left, right = rng.normal(size=(rows, 3)), rng.normal(size=(3, columns))
    close(block, array)
    close(block.T, array.T)
    close(block @ right.T, array @ right.T)
    close(left.T @ block, left.T @ array)
    close(block @ (1j * right[0] + 1), array @ (1j * right[0] + 1))
    close(aslinearoperator(block).rmatvec(left[:, 0]), left[:, 0] @ array)
    close(block.scaled(left[:, 0], right[0]), left[:, :1] * array * right[0])
    close(block.plus_low_rank(left, right), array + left @ right)
    assert block[rows - 1, 0] == pytest.approx(array[-1, 0], abs=1e-12)
    assert block.norm() >= array.sum(axis=1).max() * (1 - 1e-12)


@quick
@given(
    rows=sizes,
    inner=sizes,
    columns=sizes,
    kinds=st.lists(st.sampled_from([*KINDS, Dense]), min_size=3, max_size=3),
)
def test_any_representations_combine(rows, inner, columns, kinds):
    a, b, c = sample(rows, inner, 1), sample(inner, columns, 2), sample(rows, columns, 3)
    blocks = [kind(array) for kind, array in zip(kinds, (a, b, c), strict=True)]
    total = combine(blocks[2], (blocks[0], blocks[1]))
    close(total, c + a @ b)
    assert total.generality == max(block.generality for block in blocks)


@kinds
@pytest.mark.parametrize("shape", [(300, 300, 300), (70, 200, 33)])
def test_long_sums_of_products(kind, shape):
    rows, inner, columns = shape
    terms = [sample(rows, columns, seed) for seed in range(4)]
    pairs = [(sample(rows, inner, seed), -sample(inner, columns, seed + 5)) for seed in range(3)]
    total = combine(*map(kind, terms), *((kind(a), kind(b)) for a, b in pairs))
    close(total, sum(terms) + sum(a @ b for a, b in pairs))


@kinds
@quick
@given(size=sizes, other=st.sampled_from([*KINDS, Dense]), seed=st.integers(0, 99), general=st.booleans())
def test_solves_from_both_sides(kind, size, other, seed, general):
    rng = np.random.default_rng(seed)
    rates, row_sums = sample(size, size, seed), rng.random(size) + 0.1
    matrix = m_matrix(rates, row_sums)
    factors = kind(matrix).lu() if general else kind(rates).factor(row_sums)
    inverse, b = np.linalg.inv(matrix), sample(size, 40 if seed % 3 else size, seed + 1)
    close(factors.inverse(), inverse)
    close(factors.solve(row_sums), np.ones(size))
    close(factors.solve_left(row_sums), row_sums @ inverse)
    for operand in (np.array, other):
        close(factors.solve(operand(b)), inverse @ b)
        close(factors.solve_left(operand(b.T)), b.T @ inverse)


@kinds
def test_diagonal_is_read_and_replaced(kind):
    array, values = sample(150, 150, 3), np.arange(150.0)
    block = kind(array)
    close(block.with_diagonal(values), array - np.diag(array.diagonal() - values))
    close(block.diagonal(), array.diagonal())


@kinds
def test_lu_pivots_where_elimination_in_order_fails(kind):
    array = np.roll(np.eye(140), 1, axis=1) + 1e-9 * np.eye(140)
    close(kind(array).lu().solve(np.arange(140.0)), np.linalg.solve(array, np.arange(140.0)))


@kinds
@pytest.mark.parametrize("row_sum", [0.0, -0.1])
def test_singular_matrices_are_refused(kind, row_sum):
    rates = np.eye(200, k=1) + np.eye(200, k=-1)
    with pytest.raises(SingularBlockError):
        kind(rates).factor(np.full(200, row_sum))
    with pytest.raises(SingularBlockError):
        kind(0 * rates).lu()


@kinds
def test_a_closed_class_without_exit_is_refused(kind):
    rates = np.diag(np.random.default_rng(0).random(199), 1) + np.eye(200, k=-1)
    rates[150, 149] = 0.0
    with pytest.raises(SingularBlockError):
        kind(rates).factor(1.0 * (np.arange(200) < 150))


@pytest.mark.parametrize("kind", [banded, hierarchical])
def test_wrong_shapes_never_reach_a_kernel(kind):
    block = kind(sample(20, 20))
    for call in (
        lambda: block @ np.ones(19),
        lambda: block.factor(np.ones(19)),
        lambda: block.with_diagonal(np.ones(21)),
        lambda: block.plus_low_rank(np.ones((19, 1)), np.ones((1, 20))),
        lambda: block.factor(np.ones(20)).solve(np.ones(21)),
        lambda: block.factor(np.ones(20)).solve_left(kind(sample(20, 21))),
        lambda: kind(sample(20, 21)).lu(),
    ):
        with pytest.raises(ModelError):
            call()


@pytest.mark.parametrize("kind", [banded, hierarchical])
@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_thresholds_follow_the_scale(kind, scale):
    rates = sample(200, 200, 2)
    inverse = kind(scale * rates).factor(np.full(200, scale)).inverse()
    close(inverse @ inverse, np.linalg.matrix_power(m_matrix(rates, 1.0), -2) / scale**2)


@pytest.mark.parametrize("kind", [banded, hierarchical])
def test_complex_entries(kind):
    rates, row_sums = sample(140, 140, 1), np.full(140, 0.5 + 2j)
    block = kind(rates)
    close(block.factor(row_sums).solve(block), np.linalg.solve(m_matrix(rates, row_sums), rates))


def test_a_band_with_threshold_zero_is_right_in_every_entry():
    """A walk that only moves right spends a geometric time in each state ahead."""
    size, leak = 300, 7.0
    factors = Banded.of(np.eye(size, k=1)).factor(np.append(np.full(size - 1, leak), 1 + leak))
    steps = np.arange(size) - np.arange(size)[:, None]
    expected = np.triu((1 + leak) ** -(np.abs(steps) + 1.0))
    np.testing.assert_allclose(factors.inverse().toarray(), expected, rtol=1e-13)


def test_a_band_with_threshold_zero_does_not_feel_a_nearly_singular_matrix():
    rates, row_sums = sample(301, 301, 0) + np.eye(301, k=1) + np.eye(301, k=-1), np.full(301, 1e-40)
    np.testing.assert_allclose(Banded.of(rates).factor(row_sums).solve(row_sums), 1.0, rtol=1e-13)


def test_bandwidth_counts_entries_not_panels():
    assert [Banded.of(np.eye(100, k=k)).bandwidth for k in (0, 3, -41, 100)] == [0, 3, 41, 0]


@pytest.mark.parametrize("threshold", [1e-4, 1e-8, 1e-12])
def test_ranks_are_close_to_the_least_and_errors_to_the_threshold(threshold):
    array = 1 / (1 + np.abs(np.subtract.outer(np.arange(512), np.arange(512))))
    block, cut = Hierarchical.of(array, threshold), threshold * array.sum(axis=1).max()
    assert block.max_rank <= np.linalg.matrix_rank(array[:256, 256:], tol=cut) + 2
    assert np.linalg.norm(block.toarray() - array, 2) <= 30 * cut


def test_a_deep_tree_whose_pieces_all_reach_far():
    size = 1100
    rates = np.eye(size, k=1) + np.eye(size, k=-1) + 1e-3
    inverse = hierarchical(rates).factor(np.full(size, 0.01)).inverse()
    close(inverse, np.linalg.inv(m_matrix(rates, 0.01)))
    assert inverse.max_rank <= 5


@pytest.mark.parametrize("kind", [banded, hierarchical])
def test_a_coarsened_block_gives_smaller_results_and_spoils_no_larger_term(kind):
    fine = kind(sample(400, 400, 4)).factor(np.full(400, 0.05)).inverse()
    coarse = fine.coarsened(1e-5)
    assert (coarse @ coarse).nbytes < (fine @ fine).nbytes
    close(fine + 1e-10 * coarse, (1 + 1e-10) * fine.toarray())


def test_a_nearly_singular_hierarchical_matrix_loses_only_what_its_condition_costs():
    rates = 0.3 ** np.abs(np.subtract.outer(np.arange(520), np.arange(520)))
    block, row_sums = Hierarchical.of(rates, 1e-10), np.full(520, 1e-11)
    np.testing.assert_allclose(block.factor(row_sums).solve(row_sums), 1.0, rtol=1e-3)
