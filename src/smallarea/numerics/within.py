"""A weighted design split into what varies within groups and what varies between them.

For row weights c, group totals t = Σc and weighted group means x̄ and ȳ, any sum of squares of the form

    Σ c (y − ȳ − (x − x̄)′β)² + Σ ω (ȳ − x̄′β)²

depends on the rows only through a `Summary`. Least squares has ω = t, and every estimator of the nested
error model differs from it only in ω. After one pass over the rows, a fit costs groups × p².
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats, Ints

# A direction with a smaller share of its variation within groups is constant there, up to rounding.
_CONSTANT = 1e-13
_TABLE_CELLS = 4_000_000


@dataclass(frozen=True)
class Summary:
    """The sufficient statistics of B responses.

    `means` (B, m) are the weighted group means. The regression within groups leaves the sum of squares
    `rss` (B,), and `scores` (B, p) are the response's coordinates on its orthonormal directions.
    """

    means: Floats
    scores: Floats
    rss: Floats

    def take(self, rows: Ints) -> "Summary":
        """The statistics of some of the responses."""
        return Summary(self.means[rows], self.scores[rows], self.rss[rows])


class SplitDesign:
    """The design `x` (n, p) of full rank, with group `codes` below `groups` and positive row `weights`.

    Everything is held in the columns x @ `basis`, whose weighted cross-product is the identity and whose
    cross-product within groups is diag(`spread`²). Groups may be empty.
    """

    def __init__(self, x: Floats, codes: Ints, groups: int, weights: Floats | None = None) -> None:
        self.codes, self.rows = codes, len(codes)
        self.weights = np.ones(self.rows) if weights is None else weights
        self._roots = None if weights is None else np.sqrt(weights)
        self.totals = np.bincount(codes, weights, groups).astype(float)
        # By columns: NumPy passes over a few long columns several times as fast as over many short rows.
        means = self.group_means(x.T)
        self._deviations = self._centred(x.T, means)
        within, means = self._deviations @ self._deviations.T, means.T
        whitener = _whitener(within + (means.T * self.totals) @ means)
        shares, rotation = np.linalg.eigh(whitener.T @ within @ whitener)
        varies = shares > _CONSTANT
        self.basis = whitener @ rotation
        self.spread = np.sqrt(np.where(varies, shares, 0.0))
        self.means = means @ self.basis
        self._to_directions = self.basis * (varies / np.where(varies, self.spread, 1.0))
        occupied = int(np.count_nonzero(self.totals))
        self.within_df = self.rows - occupied - int(varies.sum())
        self.between_df = occupied - int((~varies).sum())

    @cached_property
    def shares(self) -> Floats:
        """Each row's share of its group's weight."""
        return self.weights / self.totals[self.codes]

    @cached_property
    def directions(self) -> Floats:
        """Columns (n, p), orthonormal or zero, that span the weighted deviations from the group means."""
        return (self._to_directions.T @ self._deviations).T

    def group_means(self, ys: Floats) -> Floats:
        """The weighted means of responses (B, n), shape (B, m)."""
        sums = self.group_sums((ys if self._roots is None else ys * self.weights).T).T
        return sums / np.where(self.totals > 0, self.totals, 1.0)

    def group_sums(self, values: Floats) -> Floats:
        """The plain sums of values (n,) or (n, k) in each group."""
        return group_sums(values, self.codes, len(self.totals))

    def summarize(self, ys: Floats) -> Summary:
        """The statistics of responses (B, n)."""
        means = self.group_means(ys)
        deviations = self._centred(ys, means)
        scores = deviations @ self._deviations.T @ self._to_directions
        total = np.einsum("bn,bn->b", deviations, deviations)
        rss = total - (scores**2).sum(axis=1)
        if (rss < 1e-3 * total).any():  # the difference would lose digits
            rss = ((deviations - scores @ self.directions.T) ** 2).sum(axis=1)
        return Summary(means, scores, rss)

    def deviations(self) -> Floats:
        """x − x̄ for each row, shape (n, p)."""
        scaled = self.directions * self.spread
        return scaled if self._roots is None else scaled / self._roots[:, None]

    def between(self, omega: Floats) -> Floats:
        """Σ ω x̄x̄′ for each row of ω (B, m), shape (B, p, p)."""
        return self._products(omega)

    def gram(self, omega: Floats) -> Floats:
        """The cross-product that the sum of squares has in β, shape (B, p, p)."""
        return self.between(omega) + np.diag(self.spread**2)

    def coefficients(self, summary: Summary, omega: Floats, inverse: Floats) -> Floats:
        """The β (B, p) that minimises the sum of squares, from the `inverse` of `gram(omega)`."""
        moments = summary.scores * self.spread + (omega * summary.means) @ self.means
        return (inverse @ moments[:, :, None])[:, :, 0]

    def residuals(self, summary: Summary, beta: Floats) -> Summary:
        """The statistics of y − x′β."""
        return Summary(summary.means - beta @ self.means.T, summary.scores - beta * self.spread, summary.rss)

    def least_squares(self, summary: Summary) -> Floats:
        """The β (B, p) of weighted least squares."""
        return summary.scores * self.spread + (self.totals * summary.means) @ self.means

    @cached_property
    def _products(self) -> "Products":
        return Products(self.means)

    def _centred(self, values: Floats, means: Floats) -> Floats:
        """√c (v − v̄) for values (k, n)."""
        centred = means.take(self.codes, axis=1)
        np.subtract(values, centred, out=centred)
        return centred if self._roots is None else np.multiply(centred, self._roots, out=centred)


class Products:
    """The cross-products of `x` (m, p) under many sets of weights."""

    def __init__(self, x: Floats) -> None:
        self._columns = np.ascontiguousarray(x.T)

    def __call__(self, weights: Floats) -> Floats:
        """Σ w xx′ for each row of `weights` (B, m), shape (B, p, p)."""
        columns, p = self._columns, len(self._columns)
        if len(weights) > 2 and columns.size * p <= _TABLE_CELLS:
            return (weights @ self._table.T).reshape(len(weights), p, p)
        return np.array([(columns * row) @ columns.T for row in weights])

    @cached_property
    def _table(self) -> Floats:
        return (self._columns[:, None] * self._columns).reshape(-1, self._columns.shape[1])


def group_sums(values: Floats, codes: Ints, groups: int) -> Floats:
    """The sums of values (n,) or (n, k) by their `codes`."""
    if values.ndim == 1:
        return np.asarray(np.bincount(codes, values, groups), dtype=float)
    return np.array([np.bincount(codes, column, groups) for column in values.T], dtype=float).T


def sum_of_squares(residuals: Summary, omega: Floats) -> Floats:
    """The sum of squares at the β that `residuals` were taken from, shape (B,)."""
    return residuals.rss + (residuals.scores**2).sum(axis=1) + (omega * residuals.means**2).sum(axis=1)


def _whitener(gram: Floats) -> Floats:
    """T with T′ gram T = I. The columns are brought to one scale first, so their units do not matter."""
    scale = np.sqrt(np.diag(gram))
    return np.linalg.inv(np.linalg.cholesky(gram / scale / scale[:, None])).T / scale[:, None]
