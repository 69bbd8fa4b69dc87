"""Expected values of y and of the poverty measures when T(y) ~ N(μ, s²).

Without a transformation and under the log they have closed forms. Box-Cox and the dual transformation take a
Gauss-Legendre rule between the points where the integrand has a kink, so that it converges fast.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy.special import ndtr

from smallarea.base.arrays import Floats
from smallarea.base.indicator import Indicator
from smallarea.models.ebp.measures import Measure, by_line
from smallarea.models.ebp.ranks import RankExpectations, RankScale, Scale
from smallarea.models.ebp.transformations import UnitScale, Values

# Nodes, and the reach in standard deviations. The rough rule serves bootstrap replicates.
_RULES = {True: (64, 7.0), False: (18, 5.0)}
_CACHED = 16_000  # values in an array: several such arrays stay in the processor's cache


def has_closed_form(scale: Scale, indicator: Indicator) -> bool:
    """Whether an indicator that averages over units needs no quadrature."""
    is_count = indicator.needs_threshold and indicator.power == 0
    return is_count or (isinstance(scale, UnitScale) and scale.family in ("none", "log"))


class Expectations:
    """The expected values of `measures` under the `scale` of B fits."""

    def __init__(self, measures: Sequence[Measure], scale: Scale, precise: bool) -> None:
        self.measures, self._scale, self._precise = measures, scale, precise
        self._by_line = by_line(measures)
        self._summed = [k for k, measure in enumerate(measures) if not has_closed_form(scale, measure)]
        self._ranked = RankExpectations(scale, precise) if isinstance(scale, RankScale) else None

    def __call__(self, fits: slice, mu: Floats, s: Floats, columns: Floats) -> Iterator[tuple[int, Floats]]:
        """Each measure's place and values, for units with the means `mu` (fits, n) and `columns` of lines."""
        scale, measures = self._scale.take(fits, 1), self.measures
        lines = [measure.line_among(columns) for measure in measures]
        if isinstance(scale, UnitScale):
            for places in self._by_line:
                own = [measures[k] for k in places]
                values = expected_values(own, scale, mu, s, lines[places[0]], self._precise)
                yield from zip(places, values, strict=True)
            return
        for k, line in enumerate(lines):
            if k not in self._summed:
                yield k, ndtr((scale.cut(line) - mu) / s)
        if self._ranked is not None and (places := self._summed):
            values = self._ranked([measures[k] for k in places], fits, mu, s, [lines[k] for k in places])
            yield from zip(places, values, strict=True)


def expected_values(
    indicators: Sequence[Indicator],
    scale: UnitScale,
    mu: Floats,
    s: Floats,
    line: Values,
    precise: bool = True,
) -> list[Floats]:
    """Each indicator's expected value for units with the means `mu`; `s` and `line` broadcast against it."""
    powers = {indicator.power for indicator in indicators if indicator.needs_threshold}
    mean, poverty = mu, []
    if scale.family != "none" and not all(indicator.needs_threshold for indicator in indicators):
        closed = scale.family == "log"
        mean = np.exp(mu + s**2 / 2) - scale.shift if closed else _mean(scale, mu, s, precise)
    if powers:
        a = (np.where(line > scale.lowest, scale.forward(line), -np.inf) - mu) / s
        poverty = [ndtr(a)]
        if max(powers):
            gaps = {"none": _normal_gaps, "log": _log_gaps}.get(scale.family, _integrated_gaps)
            moments = gaps(scale, mu, s, line, a, poverty[0], max(powers), precise)
            poverty += [np.maximum(moment, 0) / line**power for power, moment in enumerate(moments, start=1)]
    return [poverty[indicator.power] if indicator.needs_threshold else mean for indicator in indicators]


def _normal_gaps(
    scale: UnitScale, mu: Floats, s: Floats, line: Values, a: Floats, poor: Floats, most: int, precise: bool
) -> list[Floats]:
    """E(z − y)₊ and E(z − y)₊², with a = (T(z) − μ)/s and `poor` = Φ(a). So too the next two functions."""
    first = a * poor + np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)
    return [s * first, s**2 * (a * first + poor)]


def _log_gaps(
    scale: UnitScale, mu: Floats, s: Floats, line: Values, a: Floats, poor: Floats, most: int, precise: bool
) -> list[Floats]:
    z, below = line + scale.shift, np.exp(mu + s**2 / 2) * ndtr(a - s)
    if most == 1:
        return [z * poor - below]
    return [z * poor - below, z**2 * poor - 2 * z * below + np.exp(2 * (mu + s**2)) * ndtr(a - 2 * s)]


def _integrated_gaps(
    scale: UnitScale, mu: Floats, s: Floats, line: Values, a: Floats, poor: Floats, most: int, precise: bool
) -> list[Floats]:
    count, reach = _RULES[precise]
    floor = (scale.ends()[0] - mu) / s
    high = np.clip(a, -38, np.hypot(np.maximum(floor, 0), reach))
    low = np.minimum(np.maximum(floor, -np.hypot(np.minimum(high, 0), reach)), high)
    deepest, at_floor = np.maximum(line - scale.lowest, 0), ndtr(floor)
    moments = [at_floor * deepest**power for power in range(1, most + 1)]
    for y, mass in _nodes(scale, mu, s, low, high, count):
        gap = np.maximum(line - y, 0)
        for moment in moments:
            mass *= gap
            moment += _added(mass)
    return moments


def _mean(scale: UnitScale, mu: Floats, s: Floats, precise: bool) -> Floats:
    count, reach = _RULES[precise]
    floor, ceiling = ((end - mu) / s for end in scale.ends())
    # y grows with t, which moves the bulk of the integrand up by about s d(log y)/dt.
    upper, lower = (scale.inverse(mu + k * s) - scale.lowest for k in (reach, reach - 1))
    tilt = np.minimum(np.log(np.divide(upper, lower, out=np.ones(upper.shape), where=lower > 0)), reach)
    low = np.clip(floor, -reach, 38)
    high = np.maximum(np.minimum(ceiling, np.maximum(low, 0) + reach + tilt), low)
    total = np.zeros(mu.shape)
    if np.isfinite(ceiling).any():
        total += ndtr(-np.maximum(ceiling, low)) * (scale.cap * scale.unit)
    for y, mass in _nodes(scale, mu, s, low, high, count):
        total += _added(mass * (y + scale.shift))
    return total - scale.shift


def _nodes(
    scale: UnitScale, mu: Floats, s: Floats, low: Floats, high: Floats, count: int
) -> Iterator[tuple[Floats, Floats]]:
    """Values of y and their probabilities, for a standard normal between `low` and `high`.

    Each has a new first axis, with as many of the rule's nodes as suit the cache.
    """
    middle, half = (high + low) / 2, (high - low) / 2
    nodes, weights = (values.reshape(-1, *[1] * middle.ndim) for values in _legendre(count))
    logs, size = np.log(weights / np.sqrt(2 * np.pi)), max(_CACHED // middle.size, 1)
    for start in range(0, count, size):
        z = middle + half * nodes[start : start + size]
        yield scale.inverse(mu + s * z), np.exp(z * z * -0.5 + logs[start : start + size]) * half


def _added(terms: Floats) -> Floats:
    return terms[0] if len(terms) == 1 else terms.sum(axis=0)


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    if count < _RULES[True][0]:
        return nodes, weights
    # Box-Cox starts like a root at its lower end. Squaring the nodes makes that smooth.
    return (nodes + 1) ** 2 / 2 - 1, weights * (nodes + 1)
