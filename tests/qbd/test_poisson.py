import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastqbd as fq
from fastqbd import gallery


def test_the_single_server_queue_has_quadratic_values():
    solution = fq.QBD(down=4.0, local=-7.0, up=3.0).poisson(lambda n: n)
    assert solution.average == pytest.approx(3, rel=1e-13)
    for n in (0, 1, 5, 400):  # n (n + 1) / (2 (4 - 3)), less its mean
        assert solution.level(n) == pytest.approx([n * (n + 1) / 2 - 12], rel=1e-11)


@pytest.mark.parametrize(("size", "representation"), [(3, "dense"), (140, "banded"), (140, "hierarchical")])
def test_the_values_satisfy_the_equation(size, representation):
    blocks = gallery.tandem(size, (3.0, 2.5))
    down, local, up = (blocks[name] for name in ("down", "local", "up"))
    chain, cost = fq.QBD(**blocks), lambda n: n**2 + np.cos(np.arange(size))
    solution = chain.poisson(cost, representation=representation)
    h = [solution.level(n) for n in range(30)]
    assert_allclose(local @ h[0] + down.sum(axis=1) * h[0] + up @ h[1], solution.average - cost(0), atol=1e-6)
    for n in range(1, 29):
        assert_allclose(down @ h[n - 1] + local @ h[n] + up @ h[n + 1], solution.average - cost(n), atol=1e-6)
    assert chain.stationary(accuracy="entrywise").expect(solution.level) == pytest.approx(0, abs=1e-7)


def test_a_cost_far_above_the_bulk_is_seen_from_below():
    """With cost 1 at level 60 alone, h(1) - h(0) is the average over the arrival rate."""
    solution = fq.QBD(down=2.0, local=-3.0, up=1.0).poisson(lambda n: n == 60)
    assert solution.average == pytest.approx(2.0**-61, rel=1e-12, abs=0)
    assert solution.level(1) - solution.level(0) == pytest.approx([2.0**-61], rel=1e-9, abs=0)


def test_a_faulty_cost_names_the_level():
    with pytest.raises(fq.ModelError, match="level 3: ZeroDivisionError"):
        fq.QBD(down=2.0, local=-3.0, up=1.0).poisson(lambda n: 1 / (n - 3))


def test_huge_costs_do_not_overflow_on_the_way():
    queue = fq.QBD(down=np.eye(2), local=[[0, 1], [2, 0]], up=0.9 * np.eye(2), fill_diagonal=True)
    assert_allclose(queue.stationary().expect(lambda n: [1e300 * n] * 2), 9e300, rtol=1e-12)
    assert_allclose(queue.poisson(lambda n: 1e250 * n).level(3), 1e250 * queue.poisson(float).level(3), rtol=1e-10)
