"""The factor of an arrow-shaped matrix against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from smallarea.numerics.arrow import Arrow
from smallarea.numerics.sparse import SparsePattern


@pytest.mark.parametrize("head", [[], [0], [2, 5, 6]])
def test_it_agrees_with_the_dense_inverse(head):
    rng, shaft = np.random.default_rng(0), ~np.isin(np.arange(9), head)
    links = np.triu(rng.normal(size=(9, 9)) * (rng.random((9, 9)) < 0.7) * ~np.outer(shaft, shaft), 1)
    matrix = links + links.T + np.diag(rng.uniform(6, 9, 9))
    pattern, inverse = SparsePattern(sparse.csr_array(matrix)), np.linalg.inv(matrix)
    assert Arrow.suits(pattern, shaft)
    assert Arrow.suits(pattern, np.ones(9, dtype=bool)) == (not head)
    factor = Arrow(pattern, shaft).factorize(values := matrix[pattern.rows, pattern.columns])
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(factor.solve(np.eye(9)), inverse, atol=1e-12)
    assert_allclose(factor.solve(np.ones(9)), inverse.sum(axis=1))
    assert_allclose(factor.selected_inverse, inverse[pattern.rows, pattern.columns])
    assert_allclose(factor.sample(np.eye(9)).T @ factor.sample(np.eye(9)), inverse, atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        Arrow(pattern, shaft).factorize(-values)
