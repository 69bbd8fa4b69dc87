"""The indicators of a sample by area: under any weights, and linearised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.indicator import Indicator
from smallarea.inputs.indicators import Threshold, call_threshold
from smallarea.models.direct.domains import Domains
from smallarea.models.direct.precision import Spread
from smallarea.models.direct.sampling import membership
from smallarea.numerics.indicators import MEDIAN_SHARE, ByArea, Distribution, ratio, unit_values


@dataclass(frozen=True, eq=False)
class Statistics:
    """What the indicators need: the rows, the areas' known `sizes`, and the `threshold`.

    `given_line` is the threshold of each row, or of all, where it is not estimated.
    """

    domains: Domains
    sizes: Floats | None
    threshold: Threshold | None
    given_line: Floats | float | None

    @cached_property
    def line(self) -> Floats | float | None:
        """The poverty line under the sampling weights."""
        if self.threshold is None or not self.threshold.is_estimated:
            return self.given_line
        return float(self.estimated_lines(self.domains.weights[None])[0, 0])

    def estimated_lines(self, weights: Floats) -> Floats:
        """The line that each set of weights (R, n) gives, shape (R, 1)."""
        assert self.threshold is not None
        whole = Distribution(self.domains.y[self._ascending], np.take(weights, self._ascending, axis=-1))
        if (function := self.threshold.function) is None:
            return MEDIAN_SHARE * whole.quantile(0.5)[:, None]
        return whole.apply(lambda y, w: call_threshold(function, y, w))[:, None]

    def values(self, indicator: Indicator) -> Floats:
        """What an indicator averages; for the others, the response."""
        return unit_values(indicator, self.domains.y, self.line)

    def estimate(self, indicator: Indicator, spread: Spread) -> Floats:
        """The indicator by area, from the spread of its `values`."""
        if not indicator.is_average:
            return self._by_area.evaluate([indicator], self.domains.weights)[0]
        if self.is_hajek(indicator):
            return spread.mean
        return spread.mean * self.domains.weight_sum / self._divisor(indicator)

    def is_hajek(self, indicator: Indicator) -> bool:
        """Whether an average divides by the sum of the weights."""
        return self.sizes is None and indicator.kind != "total"

    def evaluate(self, indicators: list[Indicator], weights: Floats) -> Floats:
        """The indicators under weights (R, n), shape (R, indicators × areas). An estimated line moves too."""
        moves = self.threshold is not None and self.threshold.is_estimated
        line = self.estimated_lines(weights) if moves else self.line
        values = np.empty((len(weights), len(indicators), self.domains.count))
        weight_sums = weights @ self._members
        for place, indicator in enumerate(indicators):
            if indicator.is_average:
                totals = (weights * unit_values(indicator, self.domains.y, line)) @ self._members
                divisor = weight_sums if self.is_hajek(indicator) else self._divisor(indicator)
                values[:, place] = ratio(totals, divisor)
        if others := [place for place, indicator in enumerate(indicators) if not indicator.is_average]:
            values[:, others] = self._by_area.evaluate([indicators[place] for place in others], weights)
        return values.reshape(len(weights), -1)

    def linearised(self, indicator: Indicator, spread: Spread, estimate: Floats) -> Floats:
        """Each row's weight times the derivative of its area's estimate by that weight."""
        domains = self.domains
        if indicator.kind == "gini":
            return domains.weights * np.nan_to_num(_gini_influence(domains, estimate))
        if self.is_hajek(indicator):
            return domains.weights * spread.deviations / domains.weight_sum[domains.area]
        return domains.weights * self.values(indicator) / self._divisor(indicator)[domains.area]

    def _divisor(self, indicator: Indicator) -> Floats:
        return np.ones(self.domains.count) if self.sizes is None or indicator.kind == "total" else self.sizes

    @cached_property
    def _ascending(self) -> np.ndarray:
        return np.argsort(self.domains.y)

    @cached_property
    def _by_area(self) -> ByArea:
        return ByArea(self.domains.y, self.domains.area, self.domains.count)

    @cached_property
    def _members(self) -> np.ndarray:
        return membership(self.domains.area, self.domains.count)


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
