"""The indicators of a sample by area: under any weights, and linearised."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.indicator import Indicator
from smallarea.base.types import Sparse
from smallarea.inputs.indicators import Threshold, call_threshold
from smallarea.models.direct.domains import Domains
from smallarea.models.direct.precision import Spread
from smallarea.models.direct.sampling import membership
from smallarea.numerics.indicators import MEDIAN_SHARE, ByArea, Distribution, ratio, unit_values


@dataclass(frozen=True, eq=False)
class EstimatedLine:
    """A poverty line from the response `y` of all the survey's rows, whatever their area or subpopulation."""

    threshold: Threshold
    y: Floats

    def under(self, weights: Floats) -> Floats:
        """The line that each set of weights (R, all rows) gives, shape (R, 1)."""
        whole = Distribution(self.y[self._ascending], np.take(weights, self._ascending, axis=-1))
        if (function := self.threshold.function) is None:
            return MEDIAN_SHARE * whole.quantile(0.5)[:, None]
        return whole.apply(lambda y, w: call_threshold(function, y, w))[:, None]

    @cached_property
    def _ascending(self) -> Ints:
        return np.argsort(self.y)[: np.isfinite(self.y).sum()]


@dataclass(frozen=True, eq=False)
class Statistics:
    """What the indicators of one response need: its rows, and the areas' known `sizes`.

    `threshold` is the poverty line of each row or of all. With a `denominator` (n,), the mean is Σwy/Σwx.
    """

    domains: Domains
    sizes: Floats | None = None
    threshold: EstimatedLine | Floats | float | None = None
    denominator: Floats | None = None

    @cached_property
    def line(self) -> Floats | float | None:
        """The poverty line under the survey's weights."""
        if isinstance(self.threshold, EstimatedLine):
            return float(self.threshold.under(self.domains.design.weights[None])[0, 0])
        return self.threshold

    def values(self, indicator: Indicator) -> Floats:
        """What an indicator averages; for a ratio R, (y − Rx)/x̄; for the others, the response."""
        domains, x = self.domains, self.denominator
        if x is None:
            return unit_values(indicator, domains.y, self.line)
        residuals = domains.y - np.nan_to_num(self._ratio)[domains.area] * x
        residuals[np.abs(residuals) <= 1e-13 * np.abs(domains.y)] = 0
        per_unit = _quotient(domains.weight_sum, domains.sums(domains.weights * x))
        return residuals * np.nan_to_num(per_unit)[domains.area]

    def estimate(self, indicator: Indicator, spread: Spread) -> Floats:
        """The indicator by area, from the spread of its `values`."""
        domains = self.domains
        if self.denominator is not None:
            return self._ratio
        if not indicator.is_average:
            return self._by_area.evaluate([indicator], domains.weights)[0]
        if self.is_hajek(indicator):
            return spread.mean
        total = domains.sums(domains.weights * self.values(indicator))
        return np.where(domains.n > 0, total / self._divisor(indicator), np.nan)

    def is_hajek(self, indicator: Indicator) -> bool:
        """Whether an average divides by a weighted sum, and not by a fixed number."""
        return self.sizes is None and indicator.kind != "total"

    def evaluate(self, indicators: Sequence[Indicator], weights: Floats) -> Floats:
        """The indicators under all rows' weights (R, n), shape (R, indicators × areas). A line moves too."""
        line = self.threshold.under(weights) if isinstance(self.threshold, EstimatedLine) else self.threshold
        weights = self.domains.take(weights)
        values = np.empty((len(weights), len(indicators), self.domains.count))
        weight_sums = (weights if self.denominator is None else weights * self.denominator) @ self._members
        for place, indicator in enumerate(indicators):
            if indicator.is_average:
                totals = (weights * unit_values(indicator, self.domains.y, line)) @ self._members
                divisor = weight_sums if self.is_hajek(indicator) else self._divisor(indicator)
                values[:, place] = (ratio if self.denominator is None else _quotient)(totals, divisor)
        if others := [place for place, indicator in enumerate(indicators) if not indicator.is_average]:
            values[:, others] = self._by_area.evaluate([indicators[place] for place in others], weights)
        return values.reshape(len(weights), -1)

    def linearised(self, indicator: Indicator, spread: Spread, estimate: Floats) -> Floats:
        """Each row's weight times the derivative of its area's estimate by that weight."""
        domains = self.domains
        if indicator.kind == "gini":
            return domains.weights * np.nan_to_num(_gini_influence(domains, estimate))
        if self.is_hajek(indicator):
            size = np.where(domains.weight_sum > 0, domains.weight_sum, np.inf)
            return domains.weights * spread.deviations / size[domains.area]
        return domains.weights * self.values(indicator) / self._divisor(indicator)[domains.area]

    def _divisor(self, indicator: Indicator) -> Floats:
        return np.ones(self.domains.count) if self.sizes is None or indicator.kind == "total" else self.sizes

    @cached_property
    def _ratio(self) -> Floats:
        assert self.denominator is not None
        sums, weights = self.domains.sums, self.domains.weights
        return _quotient(sums(weights * self.domains.y), sums(weights * self.denominator))

    @cached_property
    def _by_area(self) -> ByArea:
        return ByArea(self.domains.y, self.domains.area, self.domains.count)

    @cached_property
    def _members(self) -> Sparse:
        return membership(self.domains.area, self.domains.count)


def _quotient(above: Floats, below: Floats) -> Floats:
    """As `ratio`, for a denominator that may be negative, such as a total of losses."""
    return ratio(above * np.sign(below), np.abs(below))


def _gini_influence(domains: Domains, gini: Floats) -> Floats:
    """(Σⱼwⱼ|yᵢ − yⱼ| − G(Y + Nyᵢ))/(NY), with N = Σw and Y = Σwy (Langel and Tillé 2013)."""
    order = np.argsort(domains.y)
    order = order[np.argsort(domains.area[order].astype(np.min_scalar_type(domains.count)), kind="stable")]
    area = domains.area[order]
    total = domains.sums(domains.weights * domains.y)
    # In units of the area's own size and mean, so that one running sum serves areas of any scale.
    share = domains.weights[order] / domains.weight_sum[area]
    relative = np.nan_to_num(domains.y[order] * ratio(domains.weight_sum, total)[area])
    first = (np.cumsum(domains.n) - domains.n)[area]
    below, income = (np.concatenate([[0], np.cumsum(values)]) for values in (share, share * relative))
    distance = relative * (2 * (below[1:] - below[first]) - 1) + 1 - 2 * (income[1:] - income[first])
    influence = np.empty(len(order))
    influence[order] = (distance - gini[area] * (1 + relative)) / domains.weight_sum[area]
    return influence
