"""Sparse symmetric positive definite matrices that are factorised many times on one pattern.

A matrix on a `SparsePattern` is a plain vector of its upper-triangle entries, so that sums and multiples of
matrices are sums and multiples of vectors.
"""

from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from smallarea.base.arrays import Floats
from smallarea.numerics.supernodes import Supernodes

# From this many right-hand sides on, dense panels beat one sparse solve per column.
_MANY_COLUMNS = 24


class SparsePattern:
    """The diagonal and every place where one of some sparse n × n matrices, or its transpose, has an entry.

    Entry k lies at (`rows[k]`, `columns[k]`), and `diagonal` holds the k of the n diagonal entries.
    """

    def __init__(self, *matrices: Any) -> None:
        self.size: int = matrices[0].shape[0]
        union = sum((abs(sparse.csc_array(matrix)) for matrix in matrices), sparse.eye_array(self.size))
        upper = sparse.triu(union + union.T, format="csc")
        upper.sort_indices()
        self.rows, self._starts = upper.indices, upper.indptr
        self.columns = np.repeat(np.arange(self.size), np.diff(upper.indptr))
        self.diagonal = upper.indptr[1:] - 1
        self._idle: list[Any] = []
        self._supernodes: Supernodes | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": [], "_supernodes": None}

    def values(self, matrix: Any) -> Floats:
        """The entries of a symmetric sparse matrix that lies on the pattern."""
        return np.asarray(sparse.csr_array(matrix)[self.rows, self.columns], dtype=float)

    def matrix(self, values: Floats) -> Any:
        """The symmetric CSR matrix with these entries."""
        upper = sparse.csc_array((values, self.rows, self._starts), shape=(self.size, self.size))
        return sparse.csr_array(upper + sparse.triu(upper, 1).T)

    def plus_diagonal(self, values: Floats, diagonal: Floats | float) -> Floats:
        """The entries of A + diag(`diagonal`)."""
        total = values.copy()
        total[self.diagonal] += diagonal
        return total

    def trace(self, first: Floats, second: Floats) -> float:
        """tr(AB). One of the two may be a selected inverse."""
        return float(2 * (first @ second) - first[self.diagonal] @ second[self.diagonal])

    def factorize(self, values: Floats) -> "SparseFactor":
        """The factor of a matrix. Raises `numpy.linalg.LinAlgError` unless it is positive definite."""
        return SparseFactor(self, values)

    def _solver(self, values: Floats) -> Any:
        """A solver that holds the factor. One that is no longer in use brings its ordering with it."""
        upper = sparse.csc_matrix((values, self.rows, self._starts), shape=(self.size, self.size))
        try:
            solver = self._idle.pop()
        except IndexError:
            return qdldl.Solver(upper, upper=True)
        solver.update(upper, upper=True)
        return solver


class SparseFactor:
    """Q = PLDL′P′ with its `logdet`. Factors of one pattern are independent, and they pickle."""

    def __init__(self, pattern: SparsePattern, values: Floats) -> None:
        self.pattern, self.values = pattern, values
        try:
            self._solver = pattern._solver(values)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("The sparse matrix is singular.") from error
        self._lower, self._pivots, self._order = self._solver.factors()
        if not np.all((self._pivots > 0) & np.isfinite(self._pivots)):
            raise np.linalg.LinAlgError("The sparse matrix is not positive definite.")
        self.logdet = float(np.log(self._pivots).sum())

    def __del__(self) -> None:
        if hasattr(self, "_solver") and len(self.pattern._idle) < 2:
            self.pattern._idle.append(self._solver)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseFactor, (self.pattern, self.values)

    def solve(self, columns: Floats) -> Floats:
        """Q⁻¹ @ columns, for shape (n,) or (n, k)."""
        if columns.ndim == 1:
            return self._solver.solve(columns)
        if columns.shape[1] < _MANY_COLUMNS:
            solved = np.empty(columns.shape)
            for k, column in enumerate(np.ascontiguousarray(columns.T)):
                solved[:, k] = self._solver.solve(column)
            return solved
        work = np.ascontiguousarray(columns[self._order], dtype=float)
        self._supernodes().forward(self._lower.data, work)
        work /= self._pivots[:, None]
        return self._finish(work)

    def sample(self, normals: Floats) -> Floats:
        """Draws from N(0, Q⁻¹), shape (k, n), from standard normals of that shape.

        The draws depend on the order of Q's rows, so give those in an order that the labels fix.
        """
        return self._finish(normals.T[self._order] / np.sqrt(self._pivots)[:, None]).T

    @cached_property
    def selected_inverse(self) -> Floats:
        """The entries of Q⁻¹ on the pattern."""
        return self._supernodes().selected_inverse(self._lower.data, self._pivots)

    @property
    def inverse_diagonal(self) -> Floats:
        """diag Q⁻¹, shape (n,)."""
        return self.selected_inverse[self.pattern.diagonal]

    def _finish(self, work: Floats) -> Floats:
        """PL′⁻¹ @ work."""
        self._supernodes().backward(self._lower.data, work)
        solved = np.empty_like(work)
        solved[self._order] = work
        return solved

    def _supernodes(self) -> Supernodes:
        pattern = self.pattern
        if pattern._supernodes is None:
            place = np.argsort(self._order)
            pattern._supernodes = Supernodes(self._lower, place[pattern.rows], place[pattern.columns])
        return pattern._supernodes
