"""Taking the effects of clusters and households out of a posterior, which a result must not hold.

Given the other variables u, independent effects with precision D and links B are N(−D⁻¹Bu, D⁻¹). So they
leave behind a change of the targets' loadings on u, and some noise of the targets' own.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from smallarea.base.arrays import Floats, Ints
from smallarea.base.notes import warn
from smallarea.base.types import Sparse
from smallarea.models.multilevel.joint import SparseNormal
from smallarea.models.multilevel.system import System


class Reduction:
    """For targets with these `loadings`, without the effects of some `terms`. The finest go first.

    The `system` may have a wider pattern than the model's `plain` one, which alone says what is linked.
    """

    def __init__(self, plain: System, system: System, loadings: Sparse, terms: Iterable[int]) -> None:
        self._system, self._loadings = system, loadings
        self._gone: list[Ints] = []
        linked = plain.pattern.matrix(np.ones(len(plain.halves)))
        for term in sorted(terms, key=lambda term: (-system.terms[term].structure.size, term)):
            own = np.arange(system.starts[term], system.starts[term + 1])
            if linked[own][:, own].nnz == len(own):
                self._gone.append(own)
                linked = sparse.csr_array(linked + linked[:, own] @ linked[own])
            else:
                warn(
                    f"The effects that go with {system.terms[term].variance.name} have a structure or cross "
                    "other clusters, so a "
                    "saved result holds a figure for each. If they are households or persons, do not pass "
                    "that file on."
                )
        self._kept = np.setdiff1d(np.arange(system.size), np.concatenate([[], *self._gone]))

    def kept(self, matrix: Sparse) -> Sparse:
        """The columns of the variables that are left. If none is, one that nothing loads on stands in."""
        return matrix[:, self._kept] if len(self._kept) else sparse.csr_array((matrix.shape[0], 1))

    def normal(self, entries: Floats, factor: Floats, sd: Floats) -> SparseNormal:
        """The targets' Gaussian, from the `entries` of the whole precision."""
        precision, loadings = self._system.pattern.matrix(entries), self._loadings
        left, noise = np.arange(self._system.size), sparse.csr_array((len(sd), len(sd)))
        for gone in self._gone:
            out = np.isin(left, gone)
            inverse, side = sparse.diags_array(1 / precision.diagonal()[out]), precision[out][:, ~out]
            through = loadings[:, out] @ inverse
            noise, loadings = noise + through @ loadings[:, out].T, loadings[:, ~out] - through @ side
            precision, left = sparse.csr_array(precision[~out][:, ~out] - side.T @ inverse @ side), left[~out]
        precision.eliminate_zeros()
        upper = sparse.triu(precision, format="csr") if len(left) else sparse.eye_array(1, format="csr")
        if not noise.nnz:
            return SparseNormal(upper, factor, sd)
        return SparseNormal(
            upper, factor, sd, sparse.csr_array(loadings) if len(left) else None, _root(noise)
        )


def _root(matrix: Sparse) -> Sparse:
    """The symmetric root of a semi-definite matrix that falls into small blocks."""
    block = connected_components(matrix, directed=False)[1]
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    root, matrix = sparse.csr_array(matrix.shape), sparse.csr_array(matrix)
    for size in np.unique(sizes):
        own = order[sizes[block[order]] == size].reshape(-1, size)
        rows, columns = np.repeat(own, size, axis=1).ravel(), np.tile(own, size).ravel()
        values, vectors = np.linalg.eigh(matrix[rows, columns].reshape(-1, size, size))
        values = np.where(values > 1e-12 * values[:, -1:], values, 0)
        roots = (vectors * np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1)
        root = root + sparse.csr_array((roots.ravel(), (rows, columns)), shape=matrix.shape)
    return root
