"""Solving for the adjustments that make estimates meet linear constraints."""

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Floats
from smallarea.base.types import Sparse

RANK_TOLERANCE = 1e-11  # of eigenvalues, in a matrix with a unit diagonal
_RAKING_STEPS = 100


def generalized_inverse(matrix: Sparse) -> Sparse:
    """A generalised inverse of a positive semidefinite matrix. A sparse diagonal one stays so.

    Overlapping groupings repeat a constraint (each gives the overall mean), so the matrix is often singular.
    It is brought to a unit diagonal first, so that the rank does not depend on units or sizes.
    """
    diagonal = matrix.diagonal()
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    if sparse.issparse(matrix):
        if matrix.count_nonzero() == np.count_nonzero(diagonal):
            return sparse.diags_array(inverse, format="csr")
        matrix = matrix.toarray()
    scale = np.sqrt(inverse)
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > RANK_TOLERANCE
    vectors = vectors[:, kept] * scale[:, None]
    return (vectors / values[kept]) @ vectors.T


def raking_spread(estimate: Floats, shares: Sparse, members: Sparse, targets: Floats) -> Floats | None:
    """The spread a for which adding a ∘ Zλ equals multiplying by one factor per group; None if none does.

    The raked values θ exp(Zλ) minimise a convex function of λ (Deville and Särndal 1992), here by Newton's
    method. `members` Z (M, G) must make S′diag(θ)Z symmetric. The spread is the logarithmic mean of each
    value before and after, so that the raking is written as the other, linear methods are.
    """
    logs = np.zeros(len(estimate))
    for _ in range(_RAKING_STEPS):
        raked = estimate * np.exp(logs)
        gap = targets - shares.T @ raked
        step = members @ (generalized_inverse(shares.T @ (sparse.diags_array(raked) @ members)) @ gap)
        largest = np.abs(step).max()
        logs += step / max(largest, 1.0)
        if largest < 1e-9:
            return estimate * np.divide(np.expm1(logs), logs, out=np.ones(len(logs)), where=logs != 0)
    return None
