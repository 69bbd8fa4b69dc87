"""The estimators of the area variance A of the Fay-Herriot model, for many data sets at once.

Fay and Herriot (1979), Prasad and Rao (1990), Li and Lahiri (2010), Yoshimori and Lahiri (2014), and the
preliminary test of Molina, Rao and Datta (2015).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.models.fay_herriot.independent.moments import Moments, moments
from smallarea.numerics.roots import falling_roots

METHODS = ("reml", "ml", "fay_herriot", "prasad_rao", "amrl", "ampl", "amrl_yl", "ampl_yl", "pretest")
PROFILE = ("ml", "ampl", "ampl_yl")
TIMES_VARIANCE = ("amrl", "ampl")
TIMES_ARCTAN = ("amrl_yl", "ampl_yl")
PRETEST_LEVEL = 0.2
# No term of the likelihood turns within so short a step of log(A + ψ), so the grid sees every maximum.
_GRID_STEP = 0.35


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

    def moments(self, variance: Floats, powers: int) -> Moments:
        return moments(self.x, self.psi, self.ys, variance, powers, self.left_out)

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
    statistic = data.moments(np.array([[data.least]]), 1).residual_square(1)[0]
    return chdtrc(data.df, np.maximum(statistic, 0)) < PRETEST_LEVEL


def _highest_maximum(data: DataSets, method: str) -> tuple[Floats, int]:
    """Bracket every root of the method's equation on a grid, refine them all, and keep the best."""
    grid = _grid(data)
    values = _equation(data, method, grid[:, None], with_slope=False)[0]
    step, which = np.nonzero((values[:-1] > 0) & (values[1:] <= 0))
    above, below = values[step, which], values[step + 1, which]
    start = grid[step] + (grid[step + 1] - grid[step]) * above / (above - below)

    def equation(points: Floats, active: Ints) -> tuple[Floats, Floats]:
        value, slope = _equation(data.take(which[active]), method, points[None], with_slope=True)
        return value[0], slope[0]

    roots, rounds = falling_roots(equation, grid[step], grid[step + 1], start)
    variance = np.zeros(len(data))
    variance[which] = roots
    # A sampling variance of zero gives the profile likelihood a pole at A = 0, which estimates nothing.
    at_zero = (values[0] <= 0) & (data.psi.min() > 0 or method not in PROFILE)
    for i in np.flatnonzero(np.bincount(which, minlength=len(data)) + at_zero > 1):
        rivals = np.append(roots[which == i], [0.0] * int(at_zero[i]))
        heights = _height(data.take(np.array([i])), method, np.maximum(rivals, data.least))
        variance[i] = rivals[np.argmax(heights)]
    return variance, len(grid) + rounds


def _grid(data: DataSets) -> Floats:
    """From the least A to one beyond which every method's equation is negative."""
    top = max(5 * data.psi.max(), 6 * np.vecdot(data.ys, data.ys).max() / data.df, 2 * data.least)
    origin = data.psi.min() + data.least
    steps = math.ceil(math.log1p(top / origin) / _GRID_STEP)
    return data.least + origin * np.expm1(_GRID_STEP * np.arange(steps + 1))


def _equation(data: DataSets, method: str, variance: Floats, with_slope: bool) -> tuple[Floats, Floats]:
    """A function of A that falls through zero at each candidate, and its slope if asked for."""
    at = data.moments(variance, 2 + with_slope)
    if method == "fay_herriot":
        return at.residual_square(1) - data.df, -at.residual_square(2)
    score = _score(at, method not in PROFILE)
    slope = _score_slope(at, method not in PROFILE) if with_slope else score
    # An adjusted score has a pole at zero. Times A it is smooth there, and has the same roots.
    if method in TIMES_VARIANCE:
        return variance * score + 1, score + variance * slope
    if method in TIMES_ARCTAN:
        term, term_slope = _arctan_term(at, variance, with_slope)
        return variance * score + term / data.areas, score + variance * slope + term_slope / data.areas
    return score, slope


def _score(at: Moments, restricted: bool) -> Floats:
    """½(y′PPy − tr P); the profile likelihood has V⁻¹ in the trace."""
    return (at.residual_square(2) - at.total[0] + (at.leverage(2) if restricted else 0)) / 2


def _score_slope(at: Moments, restricted: bool) -> Floats:
    """½ tr PP − y′PPPy."""
    trace = at.total[1]
    if restricted:
        product = at.q @ at.gram[1]
        trace = trace - 2 * at.leverage(3) + (product * product.mT).sum(axis=(-1, -2))
    pull = at.pull(2)
    return trace / 2 - at.residual_square(3) + np.vecdot(pull, (at.q @ pull[..., None])[..., 0])


def _arctan_term(at: Moments, variance: Floats, with_slope: bool) -> tuple[Floats, Floats]:
    """A × d/dA log arctan T for T = Σγ = AΣw, which is 1 at A = 0, and its slope."""
    t = variance * at.total[0]
    rise = at.total[0] - variance * at.total[1]
    scale = np.where(t > 0, (1 + t**2) * np.arctan(t), 1)
    term = np.where(t > 0, variance * rise / scale, 1)
    if not with_slope:
        return term, term
    bend = 2 * (variance * at.total[2] - at.total[1])
    return term, (rise + variance * bend - term * (2 * t * np.arctan(t) + 1) * rise) / scale


def _height(data: DataSets, method: str, variance: Floats) -> Floats:
    """The method's log-likelihood for one data set at several values of A, up to a constant."""
    at = data.moments(variance[:, None], 1)
    psi = data.psi if data.left_out is None else np.delete(data.psi, data.left_out)
    height = -(np.log(variance[:, None] + psi).sum(axis=1) + at.residual_square(1)[:, 0]) / 2
    if method not in PROFILE:
        height -= np.linalg.slogdet(at.gram[0, :, 0])[1] / 2
    if method in TIMES_VARIANCE:
        height += np.log(variance)
    if method in TIMES_ARCTAN:
        height += np.log(np.arctan(variance * at.total[0, :, 0])) / data.areas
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
