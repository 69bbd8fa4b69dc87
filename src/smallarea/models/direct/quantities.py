"""From the indicators of some responses to their tables and their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, among_all
from smallarea.base.errors import listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.inputs.options import Bootstrap
from smallarea.models.direct.precision import (
    Estimates,
    Spread,
    is_binary,
    note_gaps,
    precision_table,
    with_totals,
)
from smallarea.models.direct.statistics import Statistics
from smallarea.models.direct.variance import LINEAR, Method, Support, Variance, row_contents
from smallarea.numerics.kernel import CovarianceOperator

_MEAN = Indicator("mean", "mean")


@dataclass(frozen=True, eq=False)
class Quantity:
    """One indicator of one response. `name` is its key in the result, and `subject` its name in messages.

    `kind` tells the tools how it combines over areas.
    """

    name: str
    subject: str
    response: str
    kind: str
    statistics: Statistics
    indicator: Indicator

    @cached_property
    def spread(self) -> Spread:
        return Spread.of(self.statistics.values(self.indicator), self.statistics.domains)

    @cached_property
    def estimate(self) -> Floats:
        return self.statistics.estimate(self.indicator, self.spread)

    @cached_property
    def scores(self) -> Floats:
        return self.statistics.linearised(self.indicator, self.spread, self.estimate)

    @property
    def is_share(self) -> bool:
        indicator, y, x = self.indicator, self.statistics.domains.y, self.statistics.denominator
        if indicator.kind == "mean":
            return is_binary(y) and (x is None or (is_binary(x) and bool((y <= x).all())))
        # Negative incomes can take a gap or a Gini past 1.
        is_count = indicator.kind == "poverty" and indicator.power == 0
        return is_count or (indicator.is_share and (y.min() >= 0 or not (self.estimate > 1).any()))


@dataclass(frozen=True, eq=False)
class Group:
    """The quantities that share a variance method: their tables and bounds by name, and their covariance."""

    method: Method
    tables: dict[str, pd.DataFrame]
    bounds: dict[str, tuple[float, float]]
    covariance: CovarianceOperator

    @property
    def rows(self) -> pd.DataFrame:
        """The tables below each other, as the covariance has them."""
        first, *rest = self.tables.values()
        return pd.concat([first, *rest], ignore_index=True) if rest else first


def estimated(quantities: Sequence[Quantity], variance: Variance, level: float) -> Group:
    """The tables of some quantities. Those of one response follow each other."""
    covariance, gaps = _covariance(quantities, variance)
    variances = iter(covariance.diagonal().reshape(len(quantities), -1))
    unreplicated = iter(gaps.reshape(len(quantities), -1))
    tables, bounds = {}, {}
    for statistics, group in groupby(quantities, lambda quantity: quantity.statistics):
        own, support = list(group), variance.support(statistics.domains)
        note_gaps(np.any([next(unreplicated) for _ in own], axis=0), statistics.domains, support)
        of_mean = None if all(q.indicator.is_average for q in own) else _mean_variance(statistics, variance)
        for quantity in own:
            found = Estimates(
                quantity.subject, quantity.estimate, next(variances), quantity.spread, quantity.is_share
            )
            if not quantity.indicator.is_average:
                found = replace(found, mean_variance=of_mean)
            is_gini = quantity.indicator.kind == "gini"
            rests_on = variance.support(statistics.domains, quantity.scores) if is_gini else support
            tables[quantity.name] = _table(quantity, found, rests_on, level)
            bounds[quantity.name] = found.bounds
    return Group(variance.method, tables, bounds, covariance)


def _table(quantity: Quantity, found: Estimates, support: Support, level: float) -> pd.DataFrame:
    domains, sizes, indicator = quantity.statistics.domains, quantity.statistics.sizes, quantity.indicator
    if indicator.kind == "total":
        found = replace(found, multiple=np.where(domains.weight_sum != 0, domains.weight_sum, np.nan))
    if domains.design.calibrations and indicator.is_average:
        support = _with_fixed(quantity, found.variance, support)
    table = precision_table(found, domains, support, level, size=sizes)
    if indicator.kind == "total" and is_binary(domains.y):  # a count
        table["lower"] = np.maximum(table["lower"], np.minimum(found.estimate, 0))
    if sizes is None or not indicator.is_average or indicator.kind == "total":
        return table
    return with_totals(table, sizes)


def _with_fixed(quantity: Quantity, variance: Floats, support: Support) -> Support:
    """An estimate that the targets of the calibration determine is exact."""
    domains, scores = quantity.statistics.domains, quantity.scores
    if not (fixed := variance < 1e-10 * domains.sums(scores**2)).any():
        return support
    fixed &= domains.design.calibrations[-1].fixes(
        np.flatnonzero(domains.used), domains.area, domains.count, scores
    )
    if fixed.any():
        warn(f"The calibration fixes {quantity.subject!r} in {domains.name(fixed)}: it has no error.")
    return replace(support, exact=support.exact | fixed, one_cluster=support.one_cluster & ~fixed)


def _covariance(quantities: Sequence[Quantity], variance: Variance) -> tuple[CovarianceOperator, Bools]:
    """The covariance, and the estimates that many replicates could not give."""
    estimate = np.concatenate([quantity.estimate for quantity in quantities])
    if variance.method in LINEAR:
        parts = [(quantity.statistics.domains, quantity.scores) for quantity in quantities]
        return variance.linearize(parts), np.zeros(len(estimate), dtype=bool)
    rough = [q.subject for q in quantities if q.indicator.kind in ("quantile", "quintile_share")]
    given = variance.design.replicates
    if rough and variance.method == "replicates" and given is not None and given.is_jackknife:
        warn(f"The replicates look like a jackknife's, whose variance is unreliable for {listing(rough)}.")
    asked = {key: [q.indicator for q in own] for key, own in groupby(quantities, lambda q: q.statistics)}

    def evaluate(weights: Floats) -> Floats:
        return np.hstack(
            [statistics.evaluate(indicators, weights) for statistics, indicators in asked.items()]
        )

    read = [(key.domains, values) for key in asked for values in (key.threshold, key.denominator)]
    contents = [among_all(rows.used, values) for rows, values in read if isinstance(values, np.ndarray)]
    return variance.replicate(evaluate, estimate, [*contents, *row_contents([key.domains for key in asked])])


def _mean_variance(statistics: Statistics, variance: Variance) -> Floats:
    """The variance of the response's mean, whose design effect the indicators that do not average report."""
    if isinstance(variance.method, Bootstrap):
        variance = Variance(variance.design, "linearization", 0)
    mean = Quantity("", "", "", "mean", Statistics(statistics.domains), _MEAN)
    return _covariance([mean], variance)[0].diagonal()
