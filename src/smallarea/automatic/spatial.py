"""A spatial effect as a regression on the smoothest patterns of a map."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import eigsh

from smallarea.base.arrays import Floats
from smallarea.base.types import Sparse
from smallarea.numerics.random import generator

MOST_PATTERNS = 150
_DENSE = 1000  # areas


def spatial_basis(adjacency: Sparse) -> Floats | None:
    """B (M, k), for which BB′ is the covariance of an intrinsic autoregression with a mean variance of 1.

    On a large map the roughest patterns are left to the independent effects. None if no areas are linked.
    """
    links = sparse.csr_array(((adjacency + adjacency.T) != 0).astype(float))
    linked = np.flatnonzero(np.diff(links.indptr))
    if not len(linked):
        return None
    links = links[linked][:, linked]
    precision, constants = laplacian(links), connected_components(links)[0]
    wanted = constants + MOST_PATTERNS + 1
    if len(linked) <= max(_DENSE, 2 * wanted):
        values, vectors = np.linalg.eigh(precision.toarray())
    else:
        start = generator(0).standard_normal(len(linked))
        values, vectors = eigsh(sparse.csc_array(precision), wanted, sigma=-1e-4, v0=start)
    order = np.argsort(values)[constants:wanted]
    if len(order) > MOST_PATTERNS:  # Of patterns that are equally smooth, keep all or none.
        order = order[values[order] < values[order[-1]] * (1 - 1e-6)]
    if not len(order):
        return None
    basis = np.zeros((adjacency.shape[0], len(order)))
    basis[linked] = vectors[:, order] / np.sqrt(values[order])
    return basis / float(np.sqrt(np.sum(basis**2) / len(linked)))
