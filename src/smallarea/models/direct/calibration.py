"""Calibration (Deville and Särndal 1992): weights d F(x′λ) whose totals of x meet their targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.special import expit

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.types import Sparse
from smallarea.models.direct.sampling import inner, sums

MET = 1e-8  # a target is met when it is missed by less than this, relative to Σ|wx|
_CONVERGED = 1e-13
_REDUNDANT = 1e-11
_FLAT = 1e-8  # the slope that a ratio keeps at its bound, so that it can leave again
_STEPS = 100


@dataclass(frozen=True)
class Distance:
    """The ratio F of new to old weights, with F(0) = F′(0) = 1, between the bounds `lower` and `upper`."""

    method: str
    lower: float = -np.inf
    upper: float = np.inf

    def ratios(self, u: Floats) -> tuple[Floats, Floats]:
        """F(u) and F′(u)."""
        if self.method == "logit":
            width, below, above = self.upper - self.lower, 1 - self.lower, self.upper - 1
            steepness = width / (below * above)
            share = expit(steepness * u + np.log(below / above))
            return self.lower + width * share, np.maximum(steepness * width * share * (1 - share), _FLAT)
        free = 1 + u if self.method == "linear" else np.exp(np.minimum(u, 50))
        ratio = np.clip(free, self.lower, self.upper)
        return ratio, np.where(ratio == free, 1.0 if self.method == "linear" else free, _FLAT)


@dataclass(frozen=True, eq=False)
class Equations:
    """Σ d F(x′λ) x = `targets` (p,). Rows with the same x share a `cell` (n,).

    A cell's x marks its category of each margin, `codes` (m, cells) among so many `sizes`, and ends with its
    `values` (cells, q).
    """

    codes: Ints
    sizes: Sequence[int]
    values: Floats
    cell: Ints
    targets: Floats

    @cached_property
    def x(self) -> Sparse:
        """Shape (cells, p)."""
        (cells, numbers), starts = self.values.shape, np.cumsum([0, *self.sizes])
        data, columns = (
            np.ones((cells, len(self.sizes) + numbers)),
            np.empty((cells, len(self.sizes) + numbers), np.int32),
        )
        data[:, len(self.sizes) :], columns[:, len(self.sizes) :] = (
            self.values,
            starts[-1] + np.arange(numbers),
        )
        columns[:, : len(self.sizes)] = self.codes.T + starts[:-1]
        rows = np.arange(cells + 1) * data.shape[1]
        return sparse.csr_array((data.ravel(), columns.ravel(), rows), shape=(cells, len(self.targets)))

    def solve(self, weights: Floats, distance: Distance) -> Floats:
        """Each cell's ratio, by Newton's method on the dual problem. `misses` says whether it succeeded.

        Columns that the others determine, as a margin's last category, take no part.
        """
        d = self.cell_sums(weights)
        free = _independent(self.gram(np.abs(d)))
        scale = self._scale(d)[free]
        u, step = np.zeros(len(d)), np.zeros(len(self.targets))
        ratio, slope = distance.ratios(u)
        gap = self.targets - self.x.T @ d
        for _ in range(_STEPS):
            if (np.abs(gap[free]) <= _CONVERGED * scale).all():
                break
            try:
                step[free] = np.linalg.solve(self.gram(d * slope)[np.ix_(free, free)], gap[free])
            except np.linalg.LinAlgError:
                break
            change, descent, worst = self.x @ step, step @ gap, np.abs(gap[free] / scale).max()
            # The dual is convex, so its slope along the step says whether the step has gone too far.
            for length in 0.5 ** np.arange(60):
                ratio, slope = distance.ratios(u + length * change)
                gap = self.targets - self.x.T @ (d * ratio)
                if step @ gap >= -0.5 * abs(descent) or worst < MET / 100:
                    break
            u += length * change
            if worst / 2 < np.abs(gap[free] / scale).max() < MET / 100:  # Only rounding errors are left.
                break
        return ratio

    def misses(self, weights: Floats, ratio: Floats) -> Floats:
        """By how much the cells' ratios miss each target, relative to the size of its sum."""
        w = self.cell_sums(weights) * ratio
        return np.nan_to_num(np.abs(self.targets - self.x.T @ w) / self._scale(w), nan=np.inf)

    def coefficients(self, weights: Floats, products: Floats) -> Floats:
        """A solution B of X′DX B = `products` (p, M)."""
        gram = self.gram(self.cell_sums(weights))
        free, solution = _independent(gram), np.zeros(products.shape)
        solution[free] = np.linalg.solve(gram[np.ix_(free, free)], products[free])
        return solution

    def cell_sums(self, weights: Floats) -> Floats:
        return sums(self.cell, weights, self.x.shape[0])

    def fingerprint(self) -> Floats:
        """A number for each row that tells its x from the others, whatever the order of the rows."""
        return (self.x @ np.sqrt(np.arange(2, len(self.targets) + 2)))[self.cell]

    def gram(self, d: Floats) -> Floats:
        """X′DX for weights by cell, from the cross-tabulations of the margins."""
        gram, starts = np.zeros((len(self.targets),) * 2), np.cumsum([0, *self.sizes])
        for a, b in combinations(range(len(self.sizes)), 2):
            shape = self.sizes[a], self.sizes[b]
            table = sums(self.codes[a] * shape[1] + self.codes[b], d, shape[0] * shape[1])
            gram[starts[a] : starts[a + 1], starts[b] : starts[b + 1]] = table.reshape(shape)
        weighted = self.values * d[:, None]
        for codes, size, start in zip(self.codes, self.sizes, starts, strict=False):
            gram[np.arange(start, start + size), np.arange(start, start + size)] = sums(codes, d, size) / 2
            for place, column in enumerate(weighted.T):
                gram[start : start + size, starts[-1] + place] = sums(codes, column, size)
        gram[starts[-1] :, starts[-1] :] = weighted.T @ self.values / 2
        return gram + gram.T

    def _scale(self, weights: Floats) -> Floats:
        """Σ|wx|, and the target's own size."""
        sizes = self.x.T @ np.abs(weights)
        sizes[sum(self.sizes) :] = np.abs(weights) @ np.abs(self.values)
        return np.maximum(sizes + np.abs(self.targets), np.finfo(float).tiny)


def _independent(gram: Floats) -> Ints:
    """Columns that span all, by a Cholesky factorisation with pivoting."""
    unit = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    _, order, rank, _ = lapack.dpstrf(gram / unit / unit[:, None], tol=_REDUNDANT)
    return np.sort(order[:rank] - 1)


@dataclass(frozen=True, eq=False)
class Calibration:
    """One calibration of a survey: the weights `before` it (n,), and each row's `ratio` of new to old."""

    equations: Equations
    distance: Distance
    before: Floats
    ratio: Floats
    description: str

    def fixes(self, rows: Ints, area: Ints, areas: int, scores: Floats) -> Bools:
        """The areas whose estimates, with these `scores` in these `rows`, follow from the targets."""
        equations, ratio = self.equations, np.where(self.ratio[rows] == 0, np.inf, self.ratio[rows])
        by_cell = sparse.csr_array(
            (scores / ratio, (equations.cell[rows], area)), (len(equations.values), areas)
        )
        products = inner(equations.x, by_cell)
        explained = (products * equations.coefficients(self.before, products)).sum(axis=0)
        squares = sums(area, (scores / ratio) ** 2 / self.before[rows], areas)
        return (squares != 0) & (np.abs(squares - explained) <= 1e-10 * np.abs(squares))

    def again(self, weights: Floats) -> tuple[Floats, bool]:
        """A replicate's weights calibrated anew, and whether they meet the targets in the same way.

        If they cannot, the linear method without bounds meets the targets that still have rows.
        """
        equations = self.equations
        ratio = equations.solve(weights, self.distance)
        if not (met := bool((equations.misses(weights, ratio) < MET).all())):
            ratio = equations.solve(weights, Distance("linear"))
        return weights * ratio[equations.cell], met
