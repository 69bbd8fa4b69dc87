"""Direct estimates: each area's indicators from its own rows of the survey."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows, numbers, numeric_column, require_positive
from smallarea.inputs.indicators import Threshold, check_line, parse_indicators, parse_threshold
from smallarea.inputs.labels import by_area, labelled_series
from smallarea.inputs.options import Bootstrap, check_level, number, whole_number
from smallarea.models.direct.assemble import Group, assemble
from smallarea.models.direct.design import (
    ROWS,
    Survey,
    describe,
    is_weighted,
    one_per_group,
    require_survey,
    with_labels,
)
from smallarea.models.direct.domains import (
    LAYOUTS,
    Domains,
    area_codes,
    area_columns,
    area_table,
    check_sizes,
    find_domains,
)
from smallarea.models.direct.precision import Estimates, Spread, is_binary, note_gaps, precision_table
from smallarea.models.direct.sampling import Linearized, degrees_of_freedom
from smallarea.models.direct.statistics import Statistics
from smallarea.models.direct.variance import LINEAR, Draw, Method, check_method, draw_of, replicate
from smallarea.numerics.indicators import Distribution
from smallarea.numerics.kernel import CovarianceOperator
from smallarea.results.contents import Contents
from smallarea.results.result import Result, noted
from smallarea.results.summary import figure

_MEAN = Indicator("mean", "mean")


@noted
def direct(
    y: str,
    survey: Survey,
    *,
    area: str | Sequence[str] | None = None,
    indicators: Any = "mean",
    threshold: Any = None,
    sizes: Any = None,
    variance: str | Bootstrap = "auto",
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Estimate indicators from the survey alone, by area or for the whole population.

    A mean is Σwy/Σw (Hájek), or Σwy/N with `sizes` (Horvitz-Thompson). Each area is a domain of the whole
    design. The result goes straight into `fay_herriot`.

    Args:
        y: The column of the response. For a share, it holds 0 and 1, or False and True. Rows where it is
            missing stay in the design, with a note.
        survey: The records and their design.
        area: The column of areas; two columns, the area and the period, for a panel; or None for the
            whole population.
        indicators: "mean", "total", "head_count", "poverty_gap", "poverty_severity", "gini",
            "quintile_share", "median" or "quantile_NN"; or a list of them; or `{name: function(y, weights)}`.
        threshold: The poverty line: a number, a column, or `function(y, weights)` of the sample. By default
            60% of the weighted median.
        sizes: The known population of each area: a Series by area, or a column of the survey. Without
            `area`, a number.
        variance: "linearization", "poisson", "replicates" or `Bootstrap(n)`. "auto" takes the replicate
            weights if the survey has any; otherwise linearization, but the bootstrap for quantiles, the
            quintile share, your own indicators and a poverty line that is estimated.
        level: The coverage of the intervals.
        seed: The seed of the bootstrap.
        progress: Whether long work shows a progress bar.

    Returns:
        A result whose `estimates` also have the sample size `n`, the design effect `deff`, the effective
        sample size `n_eff` and `model_variance`, the variance that a model should use.
    """
    survey, level, seed = require_survey(survey), check_level(level), whole_number(seed, "seed")
    asked, stacked = parse_indicators(indicators)
    line = parse_threshold(threshold, asked)
    methods = _methods(asked, line, check_method(variance, survey))
    names = area_columns(area)
    table = with_labels(survey, names)
    codes, labels = area_codes(table, names)
    domains = find_domains(survey, numeric_column(table, y, ROWS, "y", missing=True), y, codes, labels)
    statistics = Statistics(domains, _sizes(sizes, table, codes, domains), line, _given_line(line, domains))
    _check_request(statistics, asked, y)
    groups = [_estimate(statistics, group, method, y, level, seed) for method, group in methods.items()]
    common = Contents(
        estimates=pd.DataFrame(),
        title="Direct estimates",
        response=str(y),
        level=level,
        mse_method=None,
        layout=LAYOUTS[len(names)],
        kinds={indicator.name: indicator.kind for indicator in asked},
        facts=_facts(statistics, asked),
        statistics={"threshold": statistics.line} if isinstance(statistics.line, float) else {},
        area_table=area_table(table, codes, labels, [y, *names]),
        notes=survey._notes,
    )
    return Result(assemble(common, groups, [indicator.name for indicator in asked], stacked))


def _methods(asked: list[Indicator], line: Threshold | None, method: Method) -> dict[Method, list[Indicator]]:
    """The indicators, grouped by the method that gives their variance."""
    rough = [indicator for indicator in asked if not indicator.is_average and indicator.kind != "gini"]
    moving = [i for i in asked if i.needs_threshold and line is not None and line.is_estimated]
    if method == "auto":
        smooth = [indicator for indicator in asked if indicator not in rough + moving]
        groups: dict[Method, list[Indicator]] = {"linearization": smooth, Bootstrap(): rough + moving}
        return {key: [i for i in asked if i in group] for key, group in groups.items() if group}
    if method in LINEAR and rough:
        raise InputError(
            f"variance={method!r} covers means, totals, the poverty measures and the Gini, but not "
            f"{listing([indicator.name for indicator in rough])}. Use variance='auto' or sa.Bootstrap()."
        )
    if method in LINEAR and moving:
        warn(
            f"variance={method!r} takes the estimated threshold as fixed. variance='auto' includes its "
            "sampling error."
        )
    return {method: asked}


def _estimate(
    statistics: Statistics, asked: list[Indicator], method: Method, y: str, level: float, seed: int
) -> Group:
    domains, draw = statistics.domains, draw_of(statistics.domains, method)
    spreads = [Spread.of(statistics.values(indicator), domains) for indicator in asked]
    points = [statistics.estimate(*pair) for pair in zip(asked, spreads, strict=True)]
    covariance = _covariance(statistics, asked, spreads, points, draw, method, seed)
    variances = covariance.diagonal().reshape(len(asked), -1)
    tables, bounds, mean_variance = {}, {}, None
    for indicator, spread, point, variance in zip(asked, spreads, points, variances, strict=True):
        name = y if indicator.name in ("mean", "total") else indicator.name
        is_share = _is_share(indicator, domains.y, point)
        found = Estimates(name, point, variance, spread, is_share)
        if indicator.kind == "total":
            found = replace(found, multiple=np.where(domains.n > 0, domains.weight_sum, np.nan))
        elif not indicator.is_average:
            if mean_variance is None:
                mean_variance = _mean_variance(domains, spread, draw, method, seed)
            found = replace(found, mean_variance=mean_variance)
        if indicator.kind == "gini":
            influence = draw.totals(domains, statistics.linearised(indicator, spread, point))
            found = replace(found, freedom=degrees_of_freedom(draw.strata, influence))
        table = precision_table(found, domains, draw, level, size=statistics.sizes)
        if statistics.sizes is not None and indicator.is_average and indicator.kind != "total":
            table = table.assign(total=point * statistics.sizes, total_se=table["se"] * statistics.sizes)
        tables[indicator.name], bounds[indicator.name] = table, found.bounds
    return Group(method, tables, bounds, covariance)


def _covariance(
    statistics: Statistics,
    asked: list[Indicator],
    spreads: list[Spread],
    points: list[Floats],
    draw: Draw,
    method: Method,
    seed: int,
) -> CovarianceOperator:
    domains = statistics.domains
    if method in LINEAR:
        parts = zip(asked, spreads, points, strict=True)
        totals = [draw.totals(domains, statistics.linearised(*part)) for part in parts]
        return Linearized(draw.strata, sparse.hstack(totals, format="csr"))
    rough = [indicator.name for indicator in asked if indicator.kind in ("quantile", "quintile_share")]
    if rough and method == "replicates" and domains.survey._scales.min() >= 0.5:
        warn(f"The replicates look like a jackknife's, whose variance is unreliable for {listing(rough)}.")
    contents = [statistics.line] if isinstance(statistics.line, np.ndarray) else []
    covariance, gaps = replicate(
        lambda weights: statistics.evaluate(asked, weights),
        np.concatenate(points),
        domains,
        method,
        seed,
        contents,
    )
    note_gaps(gaps, domains, draw)
    return covariance


def _mean_variance(domains: Domains, spread: Spread, draw: Draw, method: Method, seed: int) -> Floats:
    """The variance of the response's mean, whose design effect the indicators that do not average report."""
    plain = Statistics(domains, None, None, None)
    cheapest = "linearization" if isinstance(method, Bootstrap) else method
    return _covariance(plain, [_MEAN], [spread], [spread.mean], draw, cheapest, seed).diagonal()


def _is_share(indicator: Indicator, y: Floats, estimate: Floats) -> bool:
    if indicator.kind == "mean":
        return is_binary(y)
    # Negative incomes can take a gap or a Gini past 1.
    is_count = indicator.kind == "poverty" and indicator.power == 0
    return is_count or (indicator.is_share and (y.min() >= 0 or not (estimate > 1).any()))


def _sizes(sizes: Any, table: pd.DataFrame, codes: Ints, domains: Domains) -> Floats | None:
    if sizes is None:
        return None
    labels, rows = domains.labels, Rows("sizes=", domains.labels)
    if isinstance(sizes, str):
        known = one_per_group(table, sizes, codes, labels, "sizes")
    elif isinstance(sizes, Real) and len(labels) == 1:
        known = np.array([number(sizes, "sizes", above=0)])
    elif labels.nlevels > labelled_series(sizes, "sizes").index.nlevels:  # the same in every period
        areas = labels.get_level_values(0)
        known = numbers(by_area(sizes, areas.unique(), None, "sizes").loc[areas], "The population", rows)
    else:
        known = numbers(by_area(sizes, labels, None, "sizes"), "The population", rows)
        if len(sizes) > len(labels):
            spare = counted(len(sizes) - len(labels), "area")
            warn(f"sizes= has {spare} without a row in the survey, which the result leaves out.")
    require_positive(known, "The population", rows)
    check_sizes(known, domains, "sizes=")
    return known


def _given_line(line: Threshold | None, domains: Domains) -> Floats | float | None:
    if line is None or line.column is None:
        return None if line is None else line.value
    values = numeric_column(domains.survey._table, line.column, ROWS, "threshold", missing=True)
    ROWS.refuse(np.isnan(values) & domains.used, f"Column {line.column!r}", "is missing", "Fill in the line.")
    return domains.take(values)


def _check_request(statistics: Statistics, asked: list[Indicator], y: str) -> None:
    """Say what would make the numbers mean something else than the user expects."""
    domains, threshold = statistics.domains, statistics.threshold
    if statistics.line is not None:
        check_line(statistics.line, asked)
    if (empty := domains.n == 0).any():
        warn(f"There is no estimate for {domains.name(empty)}, where no row has a response and a weight.")
    has_total = any(indicator.kind == "total" for indicator in asked)
    if has_total and not is_weighted(domains.survey):
        warn("The survey has no weights, so a total is that of the sample and not of the population.")
    sums = any(i.is_average and not statistics.is_hajek(i) for i in asked)
    if sums and domains.survey._weights[~domains.used].any():
        warn(
            f"In a total, and in a mean with sizes=, a missing {y!r} counts as 0. Adjust the weights for the "
            "missing responses, or estimate means without sizes=."
        )
    if threshold is not None and threshold.is_estimated and domains.labels.nlevels > 1:
        warn("One threshold was estimated from all periods. For one in each, give threshold= a column.")
    if deaf := _ignoring_weights(statistics, asked):
        warn(
            f"The function for {listing(deaf)} gives the same value whatever the weights. Replicates differ "
            "by their weights, so the variance is not reliable unless the function uses them."
        )


def _ignoring_weights(statistics: Statistics, asked: list[Indicator]) -> list[str]:
    """The user's functions that do not notice when nearly all weight moves to the largest values."""
    own = [indicator for indicator in asked if indicator.function is not None]
    has_line = statistics.threshold is not None and statistics.threshold.function is not None
    if not own and not has_line:
        return []
    domains = statistics.domains
    tilted = domains.weights * np.where(domains.y >= np.quantile(domains.y, 0.9), 1e3, 1e-3)
    both = np.array([domains.weights, tilted])
    order = np.argsort(domains.y)
    pairs = {i.name: Distribution(domains.y[order], both[:, order]).evaluate(i) for i in own}
    if has_line:
        pairs["threshold="] = statistics.estimated_lines(both)[:, 0]
    return [name for name, (before, after) in pairs.items() if before == after]


def _facts(statistics: Statistics, asked: list[Indicator]) -> dict[str, str]:
    facts = {"Survey": describe(statistics.domains.survey), "Indicators": ", ".join(i.name for i in asked)}
    if any(indicator.is_average and indicator.kind != "total" for indicator in asked):
        facts["Means"] = "Hájek" if statistics.sizes is None else "Horvitz-Thompson, with known sizes"
    if (line := statistics.threshold) is not None:
        origin = " (60% of the weighted median)" if line.is_estimated and line.function is None else ""
        facts["Threshold"] = f"column {line.column}" if line.column else figure(statistics.line, 6) + origin
    return facts
