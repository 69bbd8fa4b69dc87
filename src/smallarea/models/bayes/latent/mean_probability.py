"""An area's mean probability over its census units, as an increasing function of one number.

With x̃ the area's mean of x under the weights p(1 − p), a unit has logit p = t + (x − x̃)′β for t = x̃′β + b.
That choice makes the mean probability insensitive, to first order, to β in the second term. So the term is
taken at the posterior mean of β, widened by its posterior variance, and the mean probability becomes a
function F(t) for each area. It is tabulated once, and then serves as a back-transformation does.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.inputs.population.census_means import EncodedRows
from smallarea.numerics.within import group_sums

_KNOTS = np.arange(-14.0, 14.1, 0.5)
_BIN = 0.04  # sharing an offset between two bins changes its probability by at most 0.02% of itself
_FURTHEST = 40.0
_CACHED = 50_000  # rows that stay in the processor's cache
_SIDES, _SHARES = np.array([[0, -1, 1], [2 / 3, 1 / 6, 1 / 6]])[..., None]  # the three-point Gauss rule


@kind("mean-probability")
@dataclass(frozen=True, eq=False)
class MeanProbability:
    """F for M areas. `gaps` (knots, M) holds logit F(t) − t, which is smooth and flat far out."""

    gaps: Floats

    def inverse(self, t: Floats) -> Floats:
        """F(t), for t of shape (..., M)."""
        return expit(t + self._gap(t))

    def slope(self, t: Floats) -> Floats:
        return (self.inverse(t + 1e-4) - self.inverse(t - 1e-4)) / 2e-4

    def forward(self, y: Floats) -> Floats:
        """The t with F(t) = y, by bisection."""
        wanted = logit(y)
        low, high = wanted - self.gaps.max(axis=0) - 1, wanted - self.gaps.min(axis=0) + 1
        for _ in range(45):
            middle = (low + high) / 2
            over = middle + self._gap(middle) > wanted
            low, high = np.where(over, low, middle), np.where(over, middle, high)
        return low

    def _gap(self, t: Floats) -> Floats:
        """Cubic interpolation through four knots."""
        place = (np.clip(np.nan_to_num(t), _KNOTS[1], _KNOTS[-2]) - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
        left = np.minimum(place.astype(np.intp), len(_KNOTS) - 3)
        u, areas = place - left, self.gaps.shape[1]
        a, b, c, d = (self.gaps.take((left + k) * areas + np.arange(areas)) for k in (-1, 0, 1, 2))
        return b + u * (c - b) - u * (1 - u) * ((2 - u) * (a - 2 * b + c) + (1 + u) * (b - 2 * c + d)) / 6


def centres_of(census: Iterable[EncodedRows], beta: Floats, effects: Floats) -> tuple[Floats, Floats]:
    """x̃ (M, p) and the areas' sizes, at typical values of β and b."""
    areas = len(effects)
    sums, totals, sizes = np.zeros((areas, len(beta))), np.zeros(areas), np.zeros(areas)
    for piece in census:
        fall = np.exp(-np.minimum(abs(piece.x @ beta + effects[piece.codes]), _FURTHEST))
        weights = piece.counts * fall / (1 + fall) ** 2
        sums += group_sums(piece.x * weights[:, None], piece.codes, areas)
        totals += np.bincount(piece.codes, weights, areas)
        sizes += np.bincount(piece.codes, piece.counts, areas)
    return sums / totals[:, None], sizes


def tabulate(
    census: Iterable[EncodedRows], centres: Floats, sizes: Floats, beta: Floats, covariance: Floats
) -> MeanProbability:
    """F, at the posterior moments of β."""
    offsets = np.arange(-_FURTHEST, _FURTHEST + 1.5 * _BIN, _BIN)
    histogram = sparse.csc_array((len(sizes), len(offsets)))
    for piece in census:
        for rows in np.array_split(np.argsort(piece.codes), 1 + len(piece.codes) // _CACHED):
            codes = piece.codes[rows]
            apart = piece.x.take(rows, 0) - centres.take(codes, 0)
            reach = np.sqrt(3 * np.maximum(np.einsum("ij,ij->i", apart @ covariance, apart), 0))
            shares = _SHARES * (piece.counts[rows] / sizes[codes])
            histogram += _binned(apart @ beta + _SIDES * reach, shares, codes, histogram.shape)
    eta = offsets[:, None] + _KNOTS
    gaps = np.log(histogram @ expit(eta)) - np.log(histogram @ expit(-eta)) - _KNOTS
    return MeanProbability(np.ascontiguousarray(gaps.T))


def _binned(offsets: Floats, shares: Floats, codes: Ints, shape: tuple[int, int]) -> sparse.csc_array:
    """Share each offset (3, n) between the two nearest bins, which keeps its mean. `codes` are sorted."""
    place = (np.clip(offsets, -_FURTHEST, _FURTHEST) + _FURTHEST) / _BIN
    left = place.astype(np.int32)
    upper = shares * (place - left)
    values, bins = np.stack([*(shares - upper), *upper], axis=1), np.stack([*left, *(left + 1)], axis=1)
    starts = 6 * np.searchsorted(codes, np.arange(shape[0] + 1)).astype(np.int32)
    # Turned into columns, the entries come in order, so that adding them up takes no sorting.
    binned = sparse.csr_array((values.ravel(), bins.ravel(), starts), shape).tocsc()
    binned.sum_duplicates()
    return binned
