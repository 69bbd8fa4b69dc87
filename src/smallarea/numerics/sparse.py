"""Sparse symmetric positive definite matrices that are factorised many times on one pattern.

A matrix on a `SparsePattern` is a plain vector of its upper-triangle entries, so that sums and multiples of
matrices are sums and multiples of vectors. qdldl orders the rows, and factorises a matrix with little fill
column by column. Small matrices, and those with much fill, go by dense panels.
"""

from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.types import Sparse
from smallarea.numerics.supernodes import Panels, Supernodes

# From this many right-hand sides on, or operations for each column of the factor, dense panels are quicker.
_MANY_COLUMNS, _MUCH_FILL = 24, 6000
_SMALL = 100


class SparsePattern:
    """The diagonal and every place where one of some sparse n × n matrices, or its transpose, has an entry.

    Entry k lies at (`rows[k]`, `columns[k]`), and `diagonal` holds the k of the n diagonal entries.
    `inverted` says that most factors will be asked for their selected inverse, which needs their panels.
    """

    def __init__(self, *matrices: Sparse, inverted: bool = False) -> None:
        self.size: int = matrices[0].shape[0]
        keys = [np.arange(self.size) * (self.size + 1)]
        for rows, columns, _ in map(_entries, matrices):
            keys.append(np.maximum(rows, columns) * self.size + np.minimum(rows, columns))
        every = np.sort(np.concatenate(keys))
        self._keys = every[np.append(True, every[1:] > every[:-1])]
        self.columns, self.rows = np.divmod(self._keys, self.size)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self._starts, self._inverted = np.append(0, self.diagonal + 1), inverted
        self._idle: list[Any] = []

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_idle": []}

    def values(self, matrix: Sparse) -> Floats:
        """The entries of a sparse matrix at the places of the pattern: all of one that is symmetric."""
        rows, columns, values = _entries(matrix)
        keys = columns * self.size + rows
        at = np.searchsorted(self._keys, keys)
        return np.bincount(at, np.where(self._keys[at] == keys, values, 0), len(self._keys)).astype(float)

    def matrix(self, values: Floats) -> Sparse:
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

    def block_inverse(self, blocks: Floats) -> Floats:
        """The selected inverse of the matrix that has a block in the place of each entry; shape (k, b, b)."""
        nodes = self._supernodes.widened(blocks.shape[1])
        return nodes.selected_inverse(nodes.factorize(blocks.ravel())[0]).reshape(blocks.shape)

    @cached_property
    def _by_panels(self) -> bool:
        if self._inverted or self.size <= _SMALL:
            return True
        return bool(np.mean(np.diff(self._analysis[0].indptr) ** 2.0) > _MUCH_FILL)

    @cached_property
    def _analysis(self) -> tuple[Sparse, Ints]:
        """The pattern of the factor, and the order of its rows."""
        self._idle.append(solver := self._solver(self.plus_diagonal(np.zeros(len(self.rows)), 1.0)))
        lower, _, order = solver.factors()
        return lower, order

    @cached_property
    def _supernodes(self) -> Supernodes:
        nodes = Supernodes.of(*self._analysis, self.rows, self.columns)
        if self._by_panels:
            del self._analysis, self._idle[:]
        return nodes

    @cached_property
    def _sources(self) -> list[tuple[Ints, Ints]]:
        return self._supernodes.sources(*self._analysis)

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
    """Q = PLL′P′ with its `logdet`. Factors of one pattern are independent, and they pickle."""

    _solver = None

    def __init__(self, pattern: SparsePattern, values: Floats) -> None:
        self.pattern, self.values = pattern, values
        if pattern._by_panels:
            self._panels, self.logdet = pattern._supernodes.factorize(values)
        else:
            try:
                self._solver = pattern._solver(values)
            except (RuntimeError, ValueError) as error:
                raise np.linalg.LinAlgError("The sparse matrix is singular.") from error
            self._lower, self._pivots, _ = self._solver.factors()
            self.logdet = float(np.log(self._pivots).sum()) if (self._pivots > 0).all() else np.nan
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The sparse matrix is not positive definite.")

    def __del__(self) -> None:
        if self._solver is not None and len(self.pattern._idle) < 2:
            self.pattern._idle.append(self._solver)

    def __reduce__(self) -> tuple[object, ...]:
        return SparseFactor, (self.pattern, self.values)

    def solve(self, columns: Floats) -> Floats:
        """Q⁻¹ @ columns, for shape (n,) or (n, k)."""
        if self._solver is None or columns.size >= _MANY_COLUMNS * len(columns):
            return self.pattern._supernodes.solve(self._panels, columns)
        if columns.ndim == 1:
            return self._solver.solve(columns)
        solved = np.empty(columns.shape)
        for k, column in enumerate(np.ascontiguousarray(columns.T)):
            solved[:, k] = self._solver.solve(column)
        return solved

    def sample(self, normals: Floats) -> Floats:
        """Draws from N(0, Q⁻¹), shape (k, n), from standard normals of that shape.

        The draws depend on the order of Q's rows, so give those in an order that the labels fix.
        """
        return self.pattern._supernodes.solve(self._panels, normals.T, root=True).T

    @cached_property
    def selected_inverse(self) -> Floats:
        """The entries of Q⁻¹ on the pattern."""
        return self.pattern._supernodes.selected_inverse(self._panels)

    @cached_property
    def inverse_diagonal(self) -> Floats:
        """diag Q⁻¹, shape (n,)."""
        return self.selected_inverse[self.pattern.diagonal]

    @cached_property
    def _panels(self) -> Panels:
        pattern = self.pattern
        pivots = np.empty(pattern.size)
        pivots[pattern._analysis[1]] = self._pivots
        return pattern._supernodes.gathered(pattern._sources, self._lower.data, pivots)


def _entries(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of the entries that are not zero."""
    packed = (
        matrix if sparse.issparse(matrix) and matrix.format in ("csr", "csc") else sparse.csr_array(matrix)
    )
    kept = packed.data != 0
    major = np.repeat(np.arange(len(packed.indptr) - 1), np.diff(packed.indptr))[kept]
    minor, values = packed.indices[kept].astype(np.intp), packed.data[kept]
    return (major, minor, values) if packed.format == "csr" else (minor, major, values)
