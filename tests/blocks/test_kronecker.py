import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import fastqbd as fq


@pytest.mark.parametrize("size", [2, 70])
def test_products_and_sums_match_numpy(size):
    rng = np.random.default_rng(size)
    a, b, row = rng.random((size, size)), rng.random((3, 3)), rng.random((1, 2))
    product, total = fq.kron(sp.csr_array(a), b, row), fq.kron_sum(a, b.tolist())
    assert sp.issparse(product) == sp.issparse(total) == (size > 2)
    assert_allclose(sp.csr_array(product).toarray(), np.kron(np.kron(a, b), row))
    assert_allclose(sp.csr_array(total).toarray(), np.kron(a, np.eye(3)) + np.kron(np.eye(size), b))


def test_bad_factors():
    with pytest.raises(fq.ModelError, match=r"factor 1 .* must be square"):
        fq.kron_sum(1, [[1, 2]])
    with pytest.raises(fq.ResourceError, match="Kronecker"):
        fq.kron(sp.eye_array(10**6), sp.eye_array(10**6))
