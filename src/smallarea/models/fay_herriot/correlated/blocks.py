"""A covariance V that is block diagonal by area: Vᵢ = Σ[sampled, sampled] + Ψᵢ.

Cells lie on a grid of A areas by T slots (periods or responses). Data on the grid have shape (A, T, c) and
are zero where nothing was sampled, so that areas with missing cells need no code of their own.
"""

from functools import cached_property

import numpy as np

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.numerics.kernel import Normals


class Cells:
    """Where the M cells lie on the grid, and the covariance Ψ of their sampling errors.

    `errors` holds the m sampling variances, or each area's covariance matrix, shape (A, T, T).
    """

    def __init__(self, area: Ints, slot: Ints, sampled: Bools, errors: Floats) -> None:
        self.area, self.slot, self.sampled = area, slot, sampled
        self.shape = (int(area.max()) + 1, int(slot.max()) + 1)
        self._all = area * self.shape[1] + slot
        self._seen = self._all[sampled]
        self.observed: Bools = self.pad(np.ones((len(self._seen), 1)))[..., 0] > 0
        self.pairs: Bools = self.observed[:, :, None] & self.observed[:, None, :]
        if errors.ndim == 1:
            errors = self.pad(errors[:, None]) * np.eye(self.shape[1])
        self.errors = np.where(self.pairs, errors, 0.0)
        self.variances = np.einsum("itt->it", self.errors)
        self.typical = np.array([_median_positive(column) for column in self.variances.T])

    @property
    def exact(self) -> Bools:
        """Which of the M cells were measured without error."""
        return (self.observed & (self.variances == 0))[self.area, self.slot]

    def pad(self, columns: Floats, everywhere: bool = False) -> Floats:
        """Put values of the sampled cells (m, c), or of all cells (M, c), on the grid."""
        grid = np.zeros((self.shape[0] * self.shape[1], columns.shape[1]))
        grid[self._all if everywhere else self._seen] = columns
        return grid.reshape(*self.shape, -1)

    def of_all(self, grid: Floats) -> Floats:
        """The values of the M cells."""
        return grid.reshape(-1, *grid.shape[2:])[self._all]

    def of_sampled(self, grid: Floats) -> Floats:
        """The values of the m sampled cells."""
        return grid.reshape(-1, *grid.shape[2:])[self._seen]

    @cached_property
    def error_root(self) -> Floats:
        """F with FF′ = Ψᵢ, shape (A, T, T)."""
        return root(self.errors)

    def simulate_errors(self, normals: Normals) -> Floats:
        """Sampling errors, shape (n, m)."""
        return self.of_sampled(self.error_root @ self.pad(normals.cells().T[self.sampled])).T

    def effect_root(self, sigma: Floats) -> Floats:
        """F with FF′ = Σ on the cells that each area has, shape (A, T, T)."""
        present = self.pad(np.ones((len(self.area), 1)), everywhere=True)
        return root(sigma * present * present.mT)


class BlockCovariance:
    """V at one Σ, with the `derivatives` Eₐ = ∂ₐΣ, shape (k, T, T).

    N = V⁻¹ is zero outside the sampled cells. Sampling variances are raised to `least`, shape (T,).
    `targets`, shape (J, T), are the combinations of an area's cells whose prediction errors are wanted.
    """

    def __init__(self, cells: Cells, sigma: Floats, derivatives: Floats, least: Floats) -> None:
        self.cells, self.sigma, self.derivatives, self.least = cells, sigma, derivatives, least
        self._errors = cells.errors.copy()
        np.einsum("itt->it", self._errors)[...] = np.where(
            cells.observed, np.maximum(cells.variances, least), 1
        )
        lower = np.linalg.cholesky(sigma * cells.pairs + self._errors)
        self.logdet = 2 * float(np.log(np.einsum("itt->it", lower)).sum())
        half = _invert_lower(lower)
        self.inverse: Floats = (half.mT @ half) * cells.pairs

    def shifted(self, change: Floats) -> "BlockCovariance":
        """V at Σ + `change`."""
        if not change.any():
            return self
        return BlockCovariance(self.cells, self.sigma + change, self.derivatives, self.least)

    def strain(self, change: Floats) -> float:
        """Below 1, every block stays positive definite when `change` is added to Σ or taken from it."""
        return float(np.einsum("itt->i", self.inverse).max() * np.linalg.norm(change))

    def solve(self, data: Floats) -> Floats:
        """V⁻¹ @ data."""
        return self.inverse * data if data.shape[1] == 1 else self.inverse @ data

    def predict(self, data: Floats) -> Floats:
        """L @ data with L = GV⁻¹."""
        return self.sigma @ self.solve(data)

    def products(self, data: Floats) -> Floats:
        """∂ₐG @ data, shape (k, A, T, c)."""
        return self.derivatives[:, None] @ data

    def traces(self) -> Floats:
        """tr(V⁻¹∂ₐV), shape (k,)."""
        return np.einsum("st,ast->a", self.inverse.sum(axis=0), self.derivatives)

    def inverse_blocks(self) -> Floats:
        """The diagonal blocks of V⁻¹."""
        return self.inverse

    def effect_variances(self) -> Floats:
        """diag G, shape (A, T)."""
        return np.broadcast_to(np.diag(self.sigma), self.cells.shape)

    @cached_property
    def sums(self) -> tuple[Floats, Floats, Floats]:
        """The row sums of each block of V⁻¹ (A, T), their total (A,), and their shares of it (A, T, 1)."""
        rows = self.inverse.sum(axis=2)
        total = rows.sum(axis=1)
        return rows, total, (rows / np.where(total > 0, total, 1)[:, None])[..., None]

    @cached_property
    def remainder(self) -> Floats:
        """R = I − L, shape (A, T, T)."""
        return np.eye(len(self.sigma)) - self.sigma @ self.inverse

    @cached_property
    def _conditional(self) -> Floats:
        # RΣR′ + LΨL′ equals Σ − ΣNΣ, and keeps its digits when the sampling variances are small.
        gain = self.sigma @ self.inverse
        return self.remainder @ self.sigma @ self.remainder.mT + gain @ self._errors @ gain.mT

    def conditional_times(self, data: Floats) -> Floats:
        """(G − LG) @ data, for data on all cells."""
        return self._conditional @ data

    def simulate(self, normals: Normals) -> Floats:
        """Effects, shape (n, M)."""
        cells = self.cells
        return cells.of_all(cells.effect_root(self.sigma) @ cells.pad(normals.cells().T, everywhere=True)).T

    def g1(self, targets: Floats) -> Floats:
        """The conditional variances, shape (A, J)."""
        return ((targets @ self._conditional) * targets).sum(axis=-1)

    def information(self, free: Bools) -> Floats:
        """½ tr(V⁻¹∂ₐV V⁻¹∂_bV) among the `free` parameters."""
        moves = self.derivatives[free]
        sums = [(self.inverse @ move @ self.inverse).sum(axis=0) for move in moves]
        return np.einsum("ast,bst->ab", np.reshape(sums, moves.shape), moves) / 2

    def g1_slope(self, shift: Floats, targets: Floats) -> Floats:
        """The derivative of g₁ as θ moves along `shift`, shape (A, J)."""
        remainder = targets @ self.remainder
        return ((remainder @ np.tensordot(shift, self.derivatives, 1)) * remainder).sum(axis=-1)

    def second_order(self, directions: Floats, bend: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """g₃ and g₄, each of shape (A, J).

        The estimates of θ have covariance C = `directions`′ `directions`, and `bend` is Σ C_ab ∂²_ab Σ.
        Since ∂L = R ∂G V⁻¹, each direction E adds diag(R E V⁻¹ E R′) to g₃.
        """
        remainder = targets @ self.remainder
        g3 = np.zeros(remainder.shape[:2])
        for move in np.tensordot(directions, self.derivatives, 1):
            moved = remainder @ move
            g3 += ((moved @ self.inverse) * moved).sum(axis=-1)
        return g3, ((remainder @ bend) * remainder).sum(axis=-1) / 2


def root(blocks: Floats) -> Floats:
    """Lower triangular roots of positive semidefinite matrices, in any units."""
    scale = np.sqrt(np.einsum("...tt->...t", blocks))[..., None]
    safe = np.where(scale > 0, scale, 1.0)
    return scale * np.linalg.cholesky(blocks / safe / safe.mT + 1e-12 * np.eye(blocks.shape[-1]))


def _invert_lower(lower: Floats) -> Floats:
    """Forward substitution over all areas at once, which is faster than one LAPACK call for each."""
    inverse = np.zeros_like(lower)
    for t in range(lower.shape[-1]):
        pivot = 1 / lower[:, t, t]
        inverse[:, t, :t] = (lower[:, t, None, :t] @ inverse[:, :t, :t])[:, 0] * -pivot[:, None]
        inverse[:, t, t] = pivot
    return inverse


def _median_positive(values: Floats) -> float:
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0
