"""Direct estimates: each area's indicators from its own rows of the survey."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.base.types import ByArea
from smallarea.inputs.codebook import variable_label
from smallarea.inputs.columns import Rows, numbers, numeric_column, require_positive
from smallarea.inputs.indicators import Threshold, check_line, parse_indicators, parse_threshold
from smallarea.inputs.key import Key, parts
from smallarea.inputs.labels import by_area, labelled_series
from smallarea.inputs.options import Bootstrap, check_level, number, whole_number
from smallarea.models.direct.assemble import assemble
from smallarea.models.direct.design import Design, Survey, design_of
from smallarea.models.direct.domains import (
    LAYOUTS,
    Domains,
    area_codes,
    area_columns,
    area_table,
    check_sizes,
    check_subpopulation_size,
    find_domains,
    subpopulation,
)
from smallarea.models.direct.quantities import Quantity, estimated
from smallarea.models.direct.responses import Response, category_column, is_list, read_responses, row_values
from smallarea.models.direct.stages import ROWS, as_names, one_per_group
from smallarea.models.direct.statistics import EstimatedLine, Statistics
from smallarea.models.direct.variance import LINEAR, Method, Variance, check_method
from smallarea.numerics.indicators import Distribution
from smallarea.results.contents import Contents, Description
from smallarea.results.result import Result, noted
from smallarea.results.summary import figure

_DESCRIPTION = (
    "These are direct estimates: each comes from the area's own sample, weighted as the survey was designed. "
    "They need no model, but are imprecise where the sample is small."
)


@noted
def direct(
    y: str | Sequence[str],
    survey: Survey,
    *,
    area: str | Key | Sequence[str | Key] | None = None,
    denominator: str | None = None,
    where: str | None = None,
    indicators: object = "mean",
    threshold: object = None,
    sizes: ByArea = None,
    variance: str | Bootstrap = "auto",
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Estimate indicators from the survey alone, by area or for the whole population.

    A mean is Σwy/Σw (Hájek), or Σwy/N with `sizes` (Horvitz-Thompson). Each area is a domain of the whole
    design. The result goes straight into `fay_herriot`, or with several responses `multivariate_fay_herriot`.

    Args:
        y: The response: a column, a condition such as "bmi >= 30", or a list of them. A column of words, or
            one written "C(column)", gives the share of each category. Rows where it is missing stay in the
            design, with a note.
        survey: The records and their design.
        area: The column of areas, or a `Key`; a list of the area and the period, for a panel; or None for
            the whole population.
        denominator: A column or a condition x, for the ratio Σwy/Σwx.
        where: The condition that a subpopulation meets, such as "age >= 18". Other rows stay in the design.
        indicators: "mean", "total", "head_count", "poverty_gap", "poverty_severity", "gini",
            "quintile_share", "median" or "quantile_NN"; or a list of them; or `{name: function(y, weights)}`.
        threshold: The poverty line: a number, a column, or `function(y, weights)` of the whole sample. By
            default 60% of its weighted median.
        sizes: The known population of each area (with `where`, its subpopulation): a Series by area, or a
            column of the survey. Without `area`, a number.
        variance: "linearization", "poisson", "replicates" or `Bootstrap(n)`. "auto" takes the replicate
            weights if the survey has any; otherwise linearization, but the bootstrap for quantiles, the
            quintile share, your own indicators and a poverty line that is estimated.
        level: The coverage of the intervals.
        seed: The seed of the bootstrap.
        progress: Whether long work shows a progress bar.

    Returns:
        A result whose `estimates` also have the sample size `n`, the design effect `deff`, the effective
        sample size `n_eff`, `model_variance`, the variance that a model should use, and the degrees of
        freedom `df` of the interval.
    """
    design, level, seed = design_of(survey), check_level(level), whole_number(seed, "seed")
    asked, stacked = parse_indicators(indicators)
    asked = asked if denominator is None else _as_ratio(asked, sizes)
    line, names = parse_threshold(threshold, asked), area_columns(area)
    methods = _methods(asked, line, check_method(variance, design))
    table = design.with_labels(names, [category_column(one, design.table) for one in as_names(y)])
    responses = read_responses(y, table)
    codes, labels = area_codes(table, names)
    inside, known = subpopulation(codes, where, table), _sizes(sizes, table, codes, labels)
    if known is not None and where is not None:
        check_subpopulation_size(
            known.sum(), design.weights[inside >= 0].sum(), design.weights[codes >= 0].sum()
        )
    scope = _Scope(design, inside, labels, known, line, denominator)
    by = "response" if is_list(y) else None if responses[0].category is None else "category"
    by = "indicator" if stacked else by
    quantities = _quantities({one: scope.statistics(one, asked) for one in responses}, asked, by, is_list(y))
    groups = [
        estimated([q for q in quantities if q.indicator in group], Variance(design, method, seed), level)
        for method, group in methods.items()
    ]
    value = quantities[0].statistics.line
    if not isinstance(value, float) or (len(responses) > 1 and line is not None and line.is_estimated):
        value = None
    common = Contents(
        estimates=pd.DataFrame(),
        title="Direct estimates",
        response=", ".join(dict.fromkeys(response.name for response in responses)),
        label=None if is_list(y) else variable_label(table, responses[0].name),
        level=level,
        mse_method=None,
        layout=LAYOUTS[len(names)],
        facts=_facts(scope, asked, value, where),
        description=Description((_DESCRIPTION,), model_based=False),
        statistics={} if value is None else {"threshold": value},
        area_table=area_table(table, codes, labels, [*as_names(y), *names]),
        notes=design.notes,
    )
    return Result(assemble(common, groups, quantities, by))


def _methods(asked: list[Indicator], line: Threshold | None, method: Method) -> dict[Method, list[Indicator]]:
    """The indicators, grouped by the method that gives their variance."""
    rough = [indicator for indicator in asked if not indicator.is_average and indicator.kind != "gini"]
    moving = [i for i in asked if i.needs_threshold and line is not None and line.is_estimated]
    if method == "auto":
        smooth = [indicator for indicator in asked if indicator not in rough + moving]
        groups: dict[Method, list[Indicator]] = {"linearization": smooth, Bootstrap(): rough + moving}
        return {key: group for key, group in groups.items() if group}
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


def _as_ratio(asked: list[Indicator], sizes: ByArea) -> list[Indicator]:
    if [indicator.kind for indicator in asked] != ["mean"] or sizes is not None:
        raise InputError(
            "denominator= gives the ratio of two weighted totals, so it goes with neither sizes= nor other "
            "indicators. Estimate those in a call of their own."
        )
    return [Indicator("ratio", "mean") if asked[0].name == "mean" else asked[0]]


@dataclass(frozen=True, eq=False)
class _Scope:
    """What all responses share: each row's `area` (−1 outside), the areas' `sizes`, and other arguments."""

    design: Design
    area: Ints
    labels: pd.Index
    sizes: Floats | None
    line: Threshold | None
    denominator: str | None

    def statistics(self, response: Response, asked: list[Indicator]) -> Statistics:
        y, name, x = response.values, response.name, None
        if response.category is not None and (
            others := [i.name for i in asked if i.kind not in ("mean", "total")]
        ):
            raise InputError(
                f"{name!r} holds categories, which have shares and totals but no {listing(others)}. If it "
                "should hold numbers, correct the column."
            )
        if self.denominator is not None:
            x = row_values(self.denominator, self.design.table, "denominator")
            if (np.isnan(x) & ~np.isnan(y)).any():
                y, name = np.where(np.isnan(x), np.nan, y), f"{name} / {self.denominator}"
        domains = find_domains(self.design, y, name, self.area, self.labels)
        if self.sizes is not None:
            check_sizes(self.sizes, domains, "sizes=")
        statistics = Statistics(
            domains, self.sizes, self._threshold(y, domains), x if x is None else domains.take(x)
        )
        _check_request(statistics, asked, name)
        return statistics

    def _threshold(self, y: Floats, domains: Domains) -> EstimatedLine | Floats | float | None:
        line = self.line
        if line is None or line.value is not None:
            return None if line is None else line.value
        if line.column is None:
            if len(self.labels.names) > 1:
                warn(
                    "One threshold was estimated from all periods. For one in each, give threshold= a column."
                )
            return EstimatedLine(line, np.where(self.design.weights == 0, np.nan, y))
        values = numeric_column(self.design.table, line.column, ROWS, "threshold", missing=True)
        ROWS.refuse(
            np.isnan(values) & domains.used, f"Column {line.column!r}", "is missing", "Fill in the line."
        )
        return domains.take(values)


def _quantities(
    responses: dict[Response, Statistics], asked: list[Indicator], by: str | None, several: bool
) -> list[Quantity]:
    """Each indicator of each response, under its name in a result that is indexed `by` them."""
    quantities = []
    for response, statistics in responses.items():
        own = response.full_name if several or response.category is None else response.category
        plain = not several and response.category is None
        for indicator in asked:
            name = indicator.name if plain else f"{indicator.name}[{own}]" if by == "indicator" else own
            is_own = indicator.name in ("mean", "total", "ratio")
            subject = (
                response.full_name if is_own else indicator.name if plain else f"{indicator.name}[{own}]"
            )
            kind = "category" if by == "category" and indicator.kind == "mean" else indicator.kind
            kind = kind if statistics.denominator is None else "ratio"
            quantities.append(Quantity(name, subject, response.name, kind, statistics, indicator))
    return quantities


def _sizes(sizes: ByArea, table: pd.DataFrame, codes: Ints, labels: pd.Index) -> Floats | None:
    if sizes is None:
        return None
    rows = Rows("sizes=", labels)
    if isinstance(sizes, str):
        known = one_per_group(table, sizes, codes, labels, "sizes")
    elif isinstance(sizes, Real) and len(labels) == 1:
        known = np.array([number(sizes, "sizes", above=0)])
    elif labels.nlevels > 1 and labelled_series(sizes, "sizes").index.nlevels < len(parts(*labels.names)):
        areas = labels.get_level_values(0)  # The sizes are the same in every period.
        each = by_area(sizes, areas.unique(), None, "sizes")
        known = numbers(each.iloc[each.index.get_indexer(areas)], "The population", rows)
    else:
        known = numbers(by_area(sizes, labels, None, "sizes"), "The population", rows)
        if len(sizes) > len(labels):
            spare = counted(len(sizes) - len(labels), "area")
            warn(f"sizes= has {spare} without a row in the survey, which the result leaves out.")
    require_positive(known, "The population", rows)
    return known


def _check_request(statistics: Statistics, asked: list[Indicator], y: str) -> None:
    """Say what would make the numbers mean something else than the user expects."""
    domains, design = statistics.domains, statistics.domains.design
    ordered = [i.name for i in asked if not i.is_average]
    ordered += ["an estimated threshold"] * isinstance(statistics.threshold, EstimatedLine)
    if ordered and design.calibrations and (design.weights < 0).any():
        raise InputError(
            f"Calibration has made some weights negative, and {listing(ordered)} cannot take those. "
            "Calibrate with method='raking' or with bounds=."
        )
    if statistics.line is not None:
        check_line(statistics.line, asked)
    if (empty := domains.n == 0).any():
        warn(f"There is no estimate for {domains.name(empty)}, where no row has a response and a weight.")
    if any(indicator.kind == "total" for indicator in asked) and not design.is_weighted:
        warn("The survey has no weights, so a total is that of the sample and not of the population.")
    if domains.unanswered and any(i.is_average and not statistics.is_hajek(i) for i in asked):
        warn(
            f"In a total, and in a mean with sizes=, a missing {y!r} counts as 0. Adjust the weights for the "
            "missing responses, or estimate means without sizes=."
        )
    if deaf := _ignoring_weights(statistics, asked):
        warn(
            f"The function for {listing(deaf)} gives the same value whatever the weights. Replicates differ "
            "by their weights, so the variance is not reliable unless the function uses them."
        )


def _ignoring_weights(statistics: Statistics, asked: list[Indicator]) -> list[str]:
    """The user's functions that do not notice when nearly all weight moves to the largest values."""

    def tilted(y: Floats, weights: Floats) -> Floats:
        return np.array([weights, weights * np.where(y >= np.nanquantile(y, 0.9), 1e3, 1e-3)])

    domains, line, pairs = statistics.domains, statistics.threshold, {}
    if own := [indicator for indicator in asked if indicator.function is not None]:
        order = np.argsort(domains.y)
        both = Distribution(domains.y[order], tilted(domains.y, domains.weights)[:, order])
        pairs = {indicator.name: both.evaluate(indicator) for indicator in own}
    if isinstance(line, EstimatedLine) and line.threshold.function is not None:
        pairs["threshold="] = line.under(tilted(line.y, domains.design.weights))[:, 0]
    return [name for name, (before, after) in pairs.items() if before == after]


def _facts(scope: _Scope, asked: list[Indicator], value: float | None, where: str | None) -> dict[str, str]:
    facts = {"Survey": scope.design.describe(), "Indicators": ", ".join(i.name for i in asked)}
    if where is not None:
        facts["Subpopulation"] = where
    if scope.denominator is not None:
        facts["Denominator"] = str(scope.denominator)
    elif any(indicator.is_average and indicator.kind != "total" for indicator in asked):
        facts["Means"] = "Hájek" if scope.sizes is None else "Horvitz-Thompson, with known sizes"
    if (line := scope.line) is not None:
        origin = " (60% of the weighted median)" if line.is_estimated and line.function is None else ""
        shown = "each response's own" if value is None else figure(value, 6)
        facts["Threshold"] = f"column {line.column}" if line.column else shown + origin
    return facts
