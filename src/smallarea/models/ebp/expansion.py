"""The expected Gini and quantiles of many areas at once, from an expansion in 1/N.

Given the area's effect, unit j has the distribution Fⱼ and the share wⱼ of the weight. The distribution over
the N units has the mean F = ΣwⱼFⱼ, the variance V = Σwⱼ²Fⱼ(1 − Fⱼ) and the third cumulant
Σwⱼ³Fⱼ(1 − Fⱼ)(1 − 2Fⱼ). A quantile is where it passes p, which these place by Cornish and Fisher's expansion.
The Gini is A/T, with E A = ∫(F(1 − F) − V)dy and E T = ∫y dF, plus the ratio's bias of order 1/N.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from smallarea.base.arrays import Floats, Ints
from smallarea.base.indicator import Indicator
from smallarea.models.ebp.large_area import WIDEST, histogram
from smallarea.models.ebp.transformations import UnitScale
from smallarea.numerics.hermite import normal_rule

_STEP = 0.25  # of the grid, in units of σₑ
_BELOW, _ABOVE = 24, 40  # steps beyond the units' means
_EFFECTS = 9  # Gauss-Hermite nodes
_THIRD = 3e-4  # the largest Σw³E|y|³/T³, which is the order of what the Gini's expansion leaves out
_TAIL_UNITS = 8  # the least Np(1 − p) for a quantile


class Expansion:
    """G populations. Row j of `group` is `count` units of some `weight`, each N(`mu` + effect, `sigma`²).

    The groups ascend, and none is empty.
    """

    def __init__(self, mu: Floats, weight: Floats, count: Floats, group: Ints, sigma: float) -> None:
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        step = _STEP * sigma
        low = np.minimum.reduceat(mu, starts) - step
        places = (mu - low[group]) / step
        self._compact = np.maximum.reduceat(places, starts) * _STEP <= WIDEST
        places = np.where(self._compact[group], places, 1.0)
        size, share = int(places.max()) + 3, weight / np.add.reduceat(weight * count, starts)[group]
        self._first, self._second, self._third = (
            histogram((places + size * group)[None], count * share**power, size * len(low)).reshape(-1, size)
            for power in (1, 2, 3)
        )
        self._equal = np.minimum.reduceat(weight, starts) == np.maximum.reduceat(weight, starts)
        self._units = 1 / self._second.sum(axis=1)
        points = np.arange(-_BELOW, size + _ABOVE)
        self._t, self._sigma = low[:, None] + step * points, sigma
        narrowed = np.sqrt(1 / _STEP**2 - 1 / 4)  # by what the histogram adds
        z = (points - np.arange(size)[:, None]) / narrowed
        self._below, self._mass = ndtr(z), np.exp(-(z**2) / 2) / (narrowed * np.sqrt(2 * np.pi))
        self._cdf = self._first @ self._below

    def expected(self, indicators: Sequence[Indicator], scale: UnitScale, mean: Floats, sd: Floats) -> Floats:
        """The indicators (K, G) for effects N(`mean`, `sd`²) by group; NaN where this is not safe."""
        nodes, weights = normal_rule(_EFFECTS)
        effects = (mean + sd * nodes[:, None])[..., None]
        values = np.full((len(indicators), len(mean)), np.nan)
        with np.errstate(all="ignore"):
            for own, indicator in zip(values, indicators, strict=True):
                if indicator.kind == "gini":
                    gini, left_out = self._gini(scale.inverse(self._t + effects))
                    own[:] = np.where(weights @ left_out < _THIRD, weights @ gini, np.nan)
                elif indicator.kind == "quantile":
                    t, chances = self._quantile(indicator.probability)
                    own[:] = weights @ (scale.inverse(t + effects) @ chances)
        return np.where(self._compact & np.isfinite(values), values, np.nan)

    def _gini(self, y: Floats) -> tuple[Floats, Floats]:
        """From the values y (effects, G, points): the Gini, and the size of what it leaves out."""
        mass, squares = self._first @ self._mass, self._second @ self._mass
        y = y / np.vecdot(y, mass)[..., None].clip(min=0)
        gini = np.vecdot(y, mass * (2 * self._cdf - 1))
        own = np.vecdot(y, self._second @ (self._mass * (2 * self._below - 1)))
        # A unit moves A by its mean distance from the others, and T by its value.
        income = y * mass
        pull = y * (2 * self._cdf - 1 - gini[..., None]) - 2 * np.cumsum(income, axis=-1) + income
        by_node = (pull @ self._mass.T) * (y @ self._mass.T)
        covariance = np.vecdot(pull * y, squares) - np.vecdot(by_node, self._second)
        return gini - own - covariance, np.vecdot(np.abs(y) * y * y, self._third @ self._mass)

    def _quantile(self, p: float) -> tuple[Floats, Floats]:
        """Three values (G, 3) of the quantile without the effect, and their probabilities."""
        nodes, chances = normal_rule(3)
        spread = self._below * (1 - self._below)
        variance, third = self._second @ spread, self._third @ (spread * (1 - 2 * self._below))
        z, score = nodes[:, None, None], ndtri(self._cdf)
        # On the scale of normal scores, where F is nearly a line, to second order in the deviation from F.
        moves = (np.sqrt(variance) * z + third / variance / 6 * (z**2 - 1)) * np.exp(score**2 / 2)
        scores = score + np.sqrt(2 * np.pi) * moves + np.pi * score * moves**2
        # Equal weights make the share a count, which must pass Np by a whole unit; at a tie, by half of one.
        rank = p * self._units
        passed = (np.floor(rank + 1e-6) + np.ceil(rank - 1e-6)) / 2 / self._units
        target = ndtri(np.where(self._equal, passed, p))[:, None]
        inside = (self._cdf > p / 8) & (1 - self._cdf > (1 - p) / 8)
        place = np.where(inside, scores < target, self._cdf < p).sum(axis=-1, keepdims=True)
        place = np.clip(place, 1, scores.shape[-1] - 1)
        low, high = (np.take_along_axis(scores, place + k, axis=-1)[..., 0].T for k in (-1, 0))
        t = self._t[:, :1] + _STEP * self._sigma * (place[..., 0].T - (high - target) / (high - low))
        # A quantile that may fall on either side of a gap between the units is far from normal.
        safe = (rank * (1 - p) >= _TAIL_UNITS) & (np.ptp(t, axis=1) < self._sigma)
        return np.where(safe[:, None] & (low <= target) & (target <= high), t, np.nan), chances
