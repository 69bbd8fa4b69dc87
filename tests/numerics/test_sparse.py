import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from smallarea.numerics.sparse import SparsePattern


def precision(size, density, seed=0):
    """At a low density this has islands and several components."""
    root = sparse.random_array((size, size), density=density, rng=np.random.default_rng(seed))
    return sparse.csr_array(root.T @ root + sparse.eye_array(size))


@pytest.mark.parametrize(("size", "density"), [(1, 0), (70, 0), (5, 1), (400, 0.002), (700, 0.003)])
@pytest.mark.parametrize("inverted", [False, True])
def test_factor_matches_dense_algebra(size, density, inverted):
    matrix = precision(size, density)
    pattern = SparsePattern(matrix, inverted=inverted)
    factor = pattern.factorize(pattern.values(matrix))
    inverse = np.linalg.inv(matrix.toarray())
    assert_allclose(factor.logdet, np.linalg.slogdet(matrix.toarray())[1], atol=1e-10)
    assert_allclose(factor.selected_inverse, inverse[pattern.rows, pattern.columns], atol=1e-13)
    assert_allclose(factor.inverse_diagonal, np.diag(inverse))
    assert_allclose(pattern.trace(factor.selected_inverse, factor.values), size)
    for shape in [(size,), (size, 0), (size, 3), (size, 60)]:
        columns = np.random.default_rng(1).normal(size=shape)
        assert_allclose(factor.solve(columns), inverse @ columns, atol=1e-12)
    draws = factor.sample(np.eye(size))
    assert_allclose(draws.T @ draws, inverse, atol=1e-13)


def test_factors_of_one_pattern_are_independent_and_keep_structural_zeros():
    matrix = precision(200, 0.01)
    pattern = SparsePattern(matrix)
    values = pattern.values(matrix)
    diagonal = pattern.factorize(pattern.plus_diagonal(0 * values, 4.0))
    assert_allclose(diagonal.inverse_diagonal, 0.25)
    for scale in (1, 2, 3):
        factor = pattern.factorize(scale * values)
        assert_allclose(factor.inverse_diagonal, np.diag(np.linalg.inv(matrix.toarray())) / scale)
        assert_allclose(scale * matrix @ factor.solve(np.ones(200)), 1)
    assert_allclose(diagonal.solve(np.ones(200)), 0.25)
    assert_allclose(pickle.loads(pickle.dumps(factor)).selected_inverse, factor.selected_inverse)


@pytest.mark.parametrize("scale", [0, -1, np.nan])
@pytest.mark.parametrize("used_before", [False, True])
@pytest.mark.parametrize("size", [30, 150])
def test_a_matrix_that_is_not_positive_definite_is_refused(size, scale, used_before):
    matrix = precision(size, 0.05)
    pattern = SparsePattern(matrix)
    if used_before:
        pattern.factorize(pattern.values(matrix))
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factorize(scale * pattern.values(matrix))


def test_the_inverse_of_a_matrix_of_blocks():
    matrix, mix = precision(400, 0.004), np.array([[2.0, 0.3], [0.3, 1.0]])
    pattern, skew = SparsePattern(matrix), 0.01 * sparse.triu(matrix, 1)
    whole = np.kron(matrix.toarray(), mix) + np.kron((skew - skew.T).toarray(), [[0, 1], [-1, 0]])
    given, inverse = (
        each.reshape(400, 2, 400, 2)[pattern.rows, :, pattern.columns]
        for each in (whole, np.linalg.inv(whole))
    )
    assert_allclose(pattern.block_inverse(given), inverse, atol=1e-13)
