"""Indicators of poverty and inequality, for survey samples and for simulated populations alike.

A `Distribution` holds values along its last axis. Any axes before it are draws, replicate weights or areas,
and every indicator comes back with those axes. Definitions follow Eurostat's.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.indicator import Indicator

TIE = 1e-12  # a cumulative weight this close to p, as a share of the total weight, is a tie
MEDIAN_SHARE = 0.6
_PADDING = 1.25  # areas share a block when their sizes are within this factor


def poverty(y: Floats, threshold: Floats | float, power: int) -> Floats:
    """Each unit's (1 − y/z)₊ to a power (Foster, Greer and Thorbecke 1984); for power 0, whether y < z."""
    if power == 0:
        return np.less(y, threshold).astype(float)
    return np.maximum(1 - y / threshold, 0) ** power


def unit_values(indicator: Indicator, y: Floats, threshold: Floats | float | None = None) -> Floats:
    """What an indicator that `is_average` averages (or, for the total, sums) over the units."""
    if not indicator.needs_threshold:
        return y
    assert threshold is not None
    return poverty(y, threshold, indicator.power)


def default_threshold(y: Floats, weights: Floats | None = None) -> Floats:
    """60% of the weighted median along the last axis."""
    return MEDIAN_SHARE * Distribution.of(y, weights).quantile(0.5)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, and NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


class Distribution:
    """Values that ascend along the last axis, with weights that broadcast against them (None: all 1).

    A unit of weight zero counts as absent. Sums that several indicators need are taken once.
    """

    def __init__(self, y: Floats, weights: Floats | None = None) -> None:
        self.y = y
        self.weights = np.ones(y.shape[-1]) if weights is None else weights
        self.shape = np.broadcast_shapes(y.shape, self.weights.shape)[:-1]

    @classmethod
    def of(cls, y: Floats, weights: Floats | None = None) -> "Distribution":
        """Sort values of shape (..., n), whose weights have shape (n,) or that of the values."""
        if weights is None:
            return cls(np.sort(y, axis=-1))
        order = np.argsort(y, axis=-1)
        return cls(_pick(y, order), _pick(weights, order))

    @cached_property
    def cumulative(self) -> Floats:
        """The weight of each unit and all before it."""
        return np.cumsum(self.weights, axis=-1)

    @property
    def size(self) -> Floats:
        """Σw."""
        return self.cumulative[..., -1]

    @cached_property
    def total(self) -> Floats:
        """Σwy."""
        return _dot(self.weights, self.y)

    def evaluate(self, indicator: Indicator, threshold: Floats | float | None = None) -> Floats:
        """Any indicator. `threshold` broadcasts against the sorted values."""
        if indicator.is_average:
            total = _dot(self.weights, unit_values(indicator, self.y, threshold))
            return total if indicator.kind == "total" else ratio(total, self.size)
        if indicator.function is not None:
            return self.apply(indicator.function)
        if indicator.kind == "quantile":
            return self.quantile(indicator.probability)
        return self.gini() if indicator.kind == "gini" else self.quintile_share()

    def quantile(self, p: float) -> Floats:
        """The first value whose cumulative weight passes p, averaged with the one before at a tie."""
        ends = [self._value_at(self._rank(p + margin)) for margin in (-TIE, TIE)]
        return np.where(self.size > 0, ends[0] + (ends[1] - ends[0]) / 2, np.nan)

    def gini(self) -> Floats:
        """(2Σwy·cumsum(w) − Σw²y)/(Σw Σwy) − 1; NaN unless the total is positive."""
        centred_rank = 2 * self.cumulative - self.weights - self.size[..., None]
        return ratio(_dot(self.weights * centred_rank, self.y), self.size * self.total)

    def quintile_share(self) -> Floats:
        """The total above the 0.8 quantile over the total at or below the 0.2 quantile, if positive."""
        income = self.weights * self.y
        top = _dot(income, self.y > self.quantile(0.8)[..., None])
        return ratio(top, _dot(income, self.y <= self.quantile(0.2)[..., None]))

    def apply(self, function: Callable[[Floats, Floats], float]) -> Floats:
        """Call `function(y, weights)` on copies of the units of positive weight in each distribution."""
        y, weights = np.broadcast_arrays(self.y, self.weights)
        values = np.full(self.shape, np.nan)
        for index in np.ndindex(self.shape):
            present = weights[index] > 0
            if present.any():
                values[index] = function(y[index][present], weights[index][present])
        return values

    def _rank(self, p: float) -> Ints:
        """The place of the first unit whose cumulative weight passes p."""
        if self.cumulative.ndim == 1:
            return np.asarray(np.searchsorted(self.cumulative[:-1], p * self.size, side="right"))
        return np.argmax(self.cumulative > p * self.size[..., None], axis=-1)

    def _value_at(self, rank: Ints) -> Floats:
        return _pick(self.y, np.broadcast_to(rank, self.shape)[..., None])[..., 0]


class ByArea:
    """Units of many areas, sorted once, so that indicators for any number of weightings are array work.

    `area` holds codes 0..count−1. Areas of like size are stacked in blocks and padded with weights of zero.
    Each area keeps its own cumulative sums, whose rounding errors then stay far below `TIE`.
    """

    def __init__(self, y: Floats, area: Ints, count: int) -> None:
        self._count = count
        self._blocks: list[tuple[Ints, Ints, Floats, Floats]] = []
        sizes = np.bincount(area, minlength=count)
        starts = np.cumsum(sizes) - sizes
        order = np.argsort(area.astype(np.min_scalar_type(count)), kind="stable")
        classes = np.where(sizes > 0, np.log(np.maximum(sizes, 1)) // np.log(_PADDING), -1)
        for size_class in np.unique(classes[classes >= 0]):
            areas = np.flatnonzero(classes == size_class)
            places = np.arange(sizes[areas].max())
            real = places < sizes[areas, None]
            rows = order[starts[areas, None] + np.minimum(places, sizes[areas, None] - 1)]
            ascending = np.argsort(y[rows], axis=-1)
            rows = _pick(rows, ascending)
            self._blocks.append((areas, rows, y[rows], _pick(real.astype(float), ascending)))

    def evaluate(self, indicators: list[Indicator], weights: Floats) -> Floats:
        """Indicators that need no threshold, under weights (..., n); shape (..., indicators, areas)."""
        values = np.full((*weights.shape[:-1], len(indicators), self._count), np.nan)
        for areas, rows, y, real in self._blocks:
            distribution = Distribution(y, np.take(weights, rows, axis=-1) * real)
            for place, indicator in enumerate(indicators):
                values[..., place, areas] = distribution.evaluate(indicator)
        return values


def _dot(a: Floats, b: np.ndarray) -> Floats:
    return np.einsum("...i,...i->...", a, b)


def _pick(values: np.ndarray, places: Ints) -> np.ndarray:
    """`values` at `places` along the last axis, broadcast over the other axes."""
    if values.ndim == 1:
        return values[places]
    return np.take_along_axis(np.broadcast_to(values, (*places.shape[:-1], values.shape[-1])), places, -1)
