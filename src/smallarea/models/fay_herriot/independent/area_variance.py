"""The estimators of the area variance A of the Fay-Herriot model, for many data sets at once.

Fay and Herriot (1979), Prasad and Rao (1990), Li and Lahiri (2010), Yoshimori and Lahiri (2014), and the
preliminary test of Molina, Rao and Datta (2015).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import ConvergenceError
from smallarea.models.fay_herriot.independent import pieces
from smallarea.models.fay_herriot.independent.moments import Moments, moments, weighted_grams

METHODS = ("reml", "ml", "fay_herriot", "prasad_rao", "amrl", "ampl", "amrl_yl", "ampl_yl", "pretest")
PROFILE = ("ml", "ampl", "ampl_yl")
TIMES_VARIANCE = ("amrl", "ampl")
TIMES_ARCTAN = ("amrl_yl", "ampl_yl")
PRETEST_LEVEL = 0.2


@dataclass(frozen=True, eq=False)
class DataSets:
    """Data sets `ys` (n, m) that share an orthonormal `x` and `psi`, or one data set less each of `left_out`.

    ψ is of order 1 and `ys` are residuals from a rough fit, so that the moments keep their digits. `least`
    is the smallest A at which V can be inverted: 0 unless some ψ is next to zero.
    """

    x: Floats
    psi: Floats
    ys: Floats
    least: float
    left_out: Ints | None = None

    def __len__(self) -> int:
        return len(self.ys if self.left_out is None else self.left_out)

    @property
    def areas(self) -> int:
        return len(self.x) - (self.left_out is not None)

    @property
    def df(self) -> int:
        return self.areas - self.x.shape[1]

    def moments(self, variances: Floats) -> Moments:
        return moments(self.x, self.psi, self.ys, variances, self.left_out)

    @property
    def origin(self) -> float:
        """Of the pieces of log(A + origin)."""
        return float(self.psi.min())

    def take(self, which: Ints) -> "DataSets":
        if self.left_out is not None:
            return replace(self, left_out=self.left_out[which])
        return self if len(self.ys) == len(which) == 1 else replace(self, ys=self.ys[which])


def estimate_variance(data: DataSets, method: str) -> tuple[Floats, int]:
    """A for each data set, and the number of evaluations of its equation."""
    if method == "prasad_rao":
        return _prasad_rao(data), 1
    variance, evaluations = _highest_maximum(data, method)
    if method == "pretest":
        variance[~shows_effects(data)] = 0
    return variance, evaluations


def shows_effects(data: DataSets) -> Bools:
    """Whether the χ² test rejects A = 0 at the level of the preliminary test."""
    statistic = data.moments(np.array([data.least])).fit[0]
    return chdtrc(data.df, np.maximum(statistic, 0)) < PRETEST_LEVEL


def _highest_maximum(data: DataSets, method: str) -> tuple[Floats, int]:
    """Bracket every root of the method's equation on a grid, refine them all, and keep the best."""
    grid = _grid(data)
    values = _equation(data, method, grid)
    if np.isnan(values).any():
        raise ConvergenceError(
            "The search for the variance did not converge. Check the data for extreme values."
        )
    step, which = np.nonzero((values[:-1] > 0) & (values[1:] <= 0))
    roots = np.empty(len(step))
    for j in set(step.tolist()):
        roots[step == j] = _roots(data.take(which[step == j]), method, grid[j], grid[j + 1])
    variance = np.zeros(len(data))
    variance[which] = roots
    # A sampling variance of zero gives the profile likelihood a pole at A = 0, which estimates nothing.
    at_zero = (values[0] <= 0) & (data.psi.min() > 0 or method not in PROFILE)
    for i in np.flatnonzero(np.bincount(which, minlength=len(data)) + at_zero > 1):
        rivals = np.append(roots[which == i], [0.0] * int(at_zero[i]))
        heights = _height(data.take(np.array([i])), method, np.maximum(rivals, data.least))
        variance[i] = rivals[np.argmax(heights)]
    return variance, len(grid) + len(pieces.POINTS)


def _grid(data: DataSets) -> Floats:
    """From the least A to one beyond which every method's equation is negative.

    No term of the likelihood turns within so short a step of log(A + ψ), so the grid sees every maximum.
    """
    top = max(5 * data.psi.max(), 6 * np.vecdot(data.ys, data.ys).max() / data.df, 2 * data.least)
    origin = data.psi.min() + data.least
    steps = math.ceil(math.log1p(top / origin) / pieces.STEP)
    return data.least + origin * np.expm1(pieces.STEP * np.arange(steps + 1))


def _roots(data: DataSets, method: str, low: float, high: float, depth: int = 8) -> Floats:
    """The root of each data set's equation on a piece.

    The arctangent bends at an A of ψ/m, which a polynomial follows only on a shorter piece.
    """
    points = pieces.variances_at(pieces.POINTS, low, high, data.origin)
    places, errors = pieces.falling_places(_equation(data, method, points))
    roots = pieces.variances_at(places, low, high, data.origin)
    rough = errors * (high - low) > 1e-12 * roots
    if method in TIMES_ARCTAN and depth and rough.any():
        after = np.clip(np.searchsorted(points, roots), 1, len(points) - 1)
        for j in np.unique(after[rough]):
            own = np.flatnonzero(rough & (after == j))
            roots[own] = _roots(data.take(own), method, points[j - 1], points[j], depth - 1)
    return roots


def _equation(data: DataSets, method: str, variances: Floats) -> Floats:
    """A function of A that falls through zero at each candidate; a row for each of the `variances`."""
    at, variance = data.moments(variances), variances[:, None]
    if method == "fay_herriot":
        return at.fit - data.df
    score = (at.spread - (at.total if method in PROFILE else at.trace)) / 2
    # An adjusted score has a pole at zero. Times A it is smooth there, and has the same roots.
    if method in TIMES_VARIANCE:
        return variance * score + 1
    if method in TIMES_ARCTAN:  # A × d/dA log arctan T for T = Σγ = AΣw, which is 1 at A = 0
        t = variance * at.total
        rise = t - variance**2 * at.total_square
        term = np.divide(rise, (1 + t**2) * np.arctan(t), out=np.ones(t.shape), where=t > 0)
        return variance * score + term / data.areas
    return score


def _height(data: DataSets, method: str, variances: Floats) -> Floats:
    """The method's log-likelihood for one data set at several values of A, up to a constant."""
    at, kept = data.moments(variances), np.ones(len(data.psi), dtype=bool)
    if data.left_out is not None:
        kept[data.left_out] = False
    w = 1 / (variances[:, None] + data.psi[kept])
    height = (np.log(w).sum(axis=1) - at.fit[:, 0]) / 2
    if method not in PROFILE:
        height -= np.linalg.slogdet(weighted_grams(data.x[kept], w))[1] / 2
    if method in TIMES_VARIANCE:
        height += np.log(variances)
    if method in TIMES_ARCTAN:
        height += np.log(np.arctan(variances * at.total[:, 0])) / data.areas
    return height


def _prasad_rao(data: DataSets) -> Floats:
    x, psi, out = data.x, data.psi, data.left_out
    residuals = data.ys - (data.ys @ x) @ x.T
    leverage = np.vecdot(x, x)
    excess = np.vecdot(residuals, residuals) - psi @ (1 - leverage)
    if out is not None:
        # The downdates of both sums, by Sherman and Morrison's formula.
        h, own = leverage[out], x[out]
        spread = np.vecdot(own @ ((x.T * psi) @ x), own) - psi[out] * h**2
        excess = excess + (spread - residuals[0, out] ** 2) / (1 - h) + psi[out] * (1 - h)
    return np.maximum(excess / data.df, 0)
