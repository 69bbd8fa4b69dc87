"""A factor for sparse matrices that are diagonal but for a few rows and columns, as crossed effects give.

With P = [D B; B′ C], everything follows from the small dense matrix C − B′D⁻¹B, at the speed of BLAS.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from smallarea.base.arrays import Bools, Floats
from smallarea.numerics.sparse import SparsePattern


class Arrow:
    """A `pattern` without entries between any two of the `shaft` variables."""

    def __init__(self, pattern: SparsePattern, shaft: Bools) -> None:
        self.shaft, self.head = np.flatnonzero(shaft), np.flatnonzero(~shaft)
        self.diagonal = pattern.diagonal[self.shaft]
        place = np.where(shaft, np.cumsum(shaft), len(self.shaft) + np.cumsum(~shaft)) - 1
        rows, columns = np.sort([place[pattern.rows], place[pattern.columns]], axis=0)
        self.entries = np.flatnonzero(columns >= len(self.shaft))
        self.places = (rows * len(self.head) + columns - len(self.shaft))[self.entries]  # in [B; C]

    @staticmethod
    def suits(pattern: SparsePattern, shaft: Bools) -> bool:
        """Whether the pattern has this shape, and the dense part is small or full enough to pay."""
        head = int((~shaft).sum())
        linked = shaft[pattern.rows] & shaft[pattern.columns] & (pattern.rows != pattern.columns)
        return not linked.any() and head <= 600 and pattern.size * head <= 10_000 + 20 * len(pattern.rows)

    def factorize(self, values: Floats) -> "ArrowFactor":
        """Raises `numpy.linalg.LinAlgError` unless the matrix is positive definite."""
        return ArrowFactor(self, values)


class ArrowFactor:
    """It offers what a `SparseFactor` does."""

    def __init__(self, arrow: Arrow, values: Floats) -> None:
        self._arrow, self._count, self._pivots = arrow, len(values), values[arrow.diagonal]
        if not (np.isfinite(values).all() and (self._pivots > 0).all()):
            raise np.linalg.LinAlgError("The sparse matrix is not positive definite.")
        dense = np.zeros((len(arrow.shaft) + len(arrow.head), len(arrow.head)))
        dense.flat[arrow.places] = values[arrow.entries]
        side, corner = np.split(dense, [len(arrow.shaft)])
        self._gain = side / self._pivots[:, None]
        lower = np.linalg.cholesky(corner.T - side.T @ self._gain)  # It reads the lower triangle alone.
        self._root = dtrtri(lower, lower=1)[0].T if len(lower) else lower
        self.logdet = float(np.log(self._pivots).sum() + 2 * np.log(np.diag(lower)).sum())

    def solve(self, columns: Floats) -> Floats:
        """P⁻¹ @ columns, for shape (n,) or (n, k)."""
        shaft, head = columns[self._arrow.shaft], columns[self._arrow.head]
        return self._finish((shaft.T / self._pivots).T, self._root.T @ (head - self._gain.T @ shaft))

    def sample(self, normals: Floats) -> Floats:
        """Draws from N(0, P⁻¹), shape (k, n), from standard normals of that shape."""
        shaft, head = normals[:, self._arrow.shaft], normals[:, self._arrow.head]
        return self._finish((shaft / np.sqrt(self._pivots)).T, head.T).T

    @cached_property
    def selected_inverse(self) -> Floats:
        """The entries of P⁻¹ on the pattern."""
        corner = self._root @ self._root.T
        side, found = -self._gain @ corner, np.empty(self._count)
        found[self._arrow.entries] = np.vstack([side, corner]).take(self._arrow.places)
        found[self._arrow.diagonal] = 1 / self._pivots - np.einsum("ij,ij->i", side, self._gain)
        return found

    def _finish(self, shaft: Floats, head: Floats) -> Floats:
        solved = np.empty((len(shaft) + len(head), *shaft.shape[1:]))
        solved[self._arrow.head] = head = self._root @ head
        solved[self._arrow.shaft] = shaft - self._gain @ head
        return solved
