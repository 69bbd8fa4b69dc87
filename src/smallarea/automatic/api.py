"""`estimate`, and the variance model behind it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from smallarea.automatic import decisions, poverty
from smallarea.automatic.assemble import assemble, stacked
from smallarea.automatic.fitted import Refittable
from smallarea.automatic.means import Solution, area_means
from smallarea.automatic.prepare import Data, Given, prepare
from smallarea.automatic.review import review_design, review_estimates
from smallarea.automatic.scales import Scale
from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.base.types import ByArea, Census, Shapes, Table
from smallarea.inputs.columns import positive_column
from smallarea.inputs.formula import ModelFormula
from smallarea.inputs.indicators import call_threshold, check_line, parse_indicators, parse_threshold
from smallarea.inputs.options import check_level, whole_number
from smallarea.models.direct.design import Survey
from smallarea.models.ebp.api import ebp
from smallarea.numerics.indicators import default_threshold, unit_values
from smallarea.results.contents import Contents
from smallarea.results.result import Result, contents, noted


@noted
def estimate(
    formula: str,
    survey: Survey,
    *,
    area: Hashable,
    covariates: Table = None,
    census: Census = None,
    size: ByArea = None,
    indicators: object = "mean",
    threshold: object = None,
    shapes: Shapes = None,
    graph: object = None,
    on_missing: str = "error",
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Estimate what a census would find in each area, from a survey and whatever else is at hand.

    It respects the weights and the clusters, pools the sampling variances over areas, and shrinks each
    area's weighted estimate as far as its sample calls for. Every area gets an estimate and an interval
    within the response's range. `fit.decisions` gives each choice and its evidence.

    Args:
        formula: Such as "income ~ age + C(job)", or the response alone, which may be a condition such as
            "bmi >= 30". A response of 0 and 1 gives shares.
        survey: The records and their design.
        area: The column of areas in all tables, or a `Key`.
        covariates: A table with one row for each area, sampled or not. The formula's terms are read there.
        census: The covariates of each unit or cell, as a table or as files that may be larger than memory.
            The survey must have them too. `covariates` then serves the terms that the survey lacks.
        size: The areas' numbers of units, as a column of `covariates` or a Series by area. In a census, the
            column that says how many units a row stands for.
        indicators: A name or a list: mean, total, head_count, poverty_gap and poverty_severity. With a
            census also gini, quintile_share, median, quantile_NN and `{name: function(y, weights)}`, which
            come from `ebp` and rest on its model.
        threshold: The poverty line: a number, a column of the survey, or a function(y, weights). By default
            60% of the weighted median. The intervals take the line as given.
        shapes: The areas' boundaries. A spatial effect is added if the data support one.
        graph: The areas' neighbours, in place of `shapes`.
        on_missing: "drop" leaves out the rows of the survey and the census that lack a covariate.
        level: The coverage of the intervals.
        seed: The seed for the indicators that come from `ebp`. The others draw no random numbers.
        progress: Whether long work shows a progress bar.

    Returns:
        A result indexed by area for one indicator, and by indicator and area for a list.
    """
    given = Given(survey, area, covariates, census, size, shapes, graph, on_missing)
    if isinstance(threshold, Mapping):
        raise InputError("sa.estimate takes one poverty line. Make a call for each.")
    wanted, several = parse_indicators(indicators)
    request = _Request(given, wanted, threshold, check_level(level), whole_number(seed, "seed"))
    parts = request.parts(formula)
    return Result(stacked(parts) if several else parts[wanted[0].name])


def pooled_variances(
    formula: str, survey: Survey, *, area: Hashable, covariates: Table = None, size: ByArea = None
) -> pd.Series:
    """The sampling variances of the areas' direct means, from the model that `estimate` pools over areas.

    An area's own estimate of its variance is noisy, goes with its mean, and is zero or missing with one
    cluster or only zeros. These follow from its weights, its clusters and its expected mean instead.

    Args:
        formula: The response, alone or with the areas' covariates that predict its mean.
        survey: The records and their design.
        area: The column of areas, or a `Key`.
        covariates: A table with one row for each area.
        size: The areas' numbers of units, as a column of `covariates` or a Series by area.

    Returns:
        The variances by area, for `variance=` in `fay_herriot`. An area without a sample has NaN.
    """
    fit = estimate(formula, survey, area=area, covariates=covariates, size=size)
    return fit.estimates["direct_variance"].rename("variance")


@dataclass(frozen=True, eq=False)
class _Request:
    given: Given
    wanted: list[Indicator]
    threshold: object
    level: float
    seed: int

    def parts(self, formula: str | ModelFormula) -> dict[str, Contents]:
        modelled = [one.name for one in self.wanted if not one.is_average]
        if modelled and (self.given.census is None or self.given.covariates is not None):
            raise InputError(
                f"{listing(modelled)} can be estimated from a census= only, and without covariates=. For the "
                "survey's own figures, use sa.direct."
            )
        data = prepare(formula, self.given)
        review_design(data)
        job = _Job(self, data)
        return {one.name: job.average(one) if one.is_average else job.modelled(one) for one in self.wanted}

    def again(self, indicator: Indicator, formula: ModelFormula) -> Contents:
        threshold = self.threshold if indicator.needs_threshold else None
        return replace(self, wanted=[indicator], threshold=threshold).parts(formula)[indicator.name]


class _Job:
    """The indicators of one call, which share their poverty line, transformation and fits."""

    def __init__(self, request: _Request, data: Data) -> None:
        self._request, self._data, self._problem = request, data, data.problem
        self._weights, sample = data.problem.layout.weights, data.sample
        if not np.ptp(sample.y):
            raise InputError(
                f"{sample.formula.response_name!r} is {sample.y[0]:g} in every row of the survey, so nothing "
                "tells the areas apart. Check that it is the right column."
            )
        self._rule = rule = parse_threshold(request.threshold, request.wanted)
        self._incomes, self._line = sample.y, float(default_threshold(sample.y, self._weights))
        if rule is not None and rule.column is not None:  # Each income is measured against its own line.
            self._incomes = sample.y / positive_column(sample.table, rule.column, sample.rows, "threshold")
            self._line = 1.0
        elif rule is not None and rule.function is not None:
            self._line = call_threshold(rule.function, sample.y, self._weights)
        elif rule is not None and rule.value is not None:
            self._line = rule.value
        check_line(self._line, request.wanted)
        self._predicted: tuple[Contents, decisions.Decision] | None = None

    def average(self, indicator: Indicator) -> Contents:
        """An indicator that is the mean or the total of a value of each unit."""
        data, request = self._data, self._request
        if indicator.kind == "total" and data.problem.layout.known_sizes is None:
            raise InputError("A total needs the areas' sizes. Give size= or census=.")
        if indicator.needs_threshold:
            values = unit_values(indicator, self._incomes, self._line)
            found, chosen = self._poverty(indicator, values)
        else:
            values, found, chosen = data.sample.y, self._means, decisions.decisions_of(data, self._means)
        made = assemble(data, indicator, values, found, chosen, request.level)
        if indicator.kind != "total":
            name = indicator.name if indicator.needs_threshold else made.response
            review_estimates(data, name, values, made.estimates)
        record = Refittable(found.link, data.index, data.areas.equation, partial(request.again, indicator))
        if self._rule is not None and indicator.needs_threshold and self._rule.column is None:
            made = replace(made, statistics={**made.statistics, "threshold": self._line})
            made = replace(made, facts={**made.facts, "Poverty line": f"{self._line:,.6g}"})
        return replace(made, model=record)

    def modelled(self, indicator: Indicator) -> Contents:
        """An indicator of an area's whole distribution."""
        whole, chosen = self._predicted = self._predicted or self._predict()
        part = whole.part(indicator.name)
        reason = (
            "It is no mean over units, so the survey cannot correct it area by area. Its interval takes the "
            "model to be right, and ignores clusters and neighbours."
        )
        steps = [("estimator", "empirical best prediction (sa.ebp)", reason), chosen]
        return replace(part, tables={**part.tables, "decisions": decisions.decision_table(steps)})

    @cached_property
    def _means(self) -> Solution:
        y = self._data.sample.y
        return area_means(self._problem, y, Scale.of(y, self._weights))

    @cached_property
    def _transformed(self) -> tuple[poverty.Transformed, decisions.Decision, Solution]:
        incomes, scores = poverty.choose_scale(self._problem, self._incomes, self._line)
        first = poverty.transformed_means(self._problem, incomes)
        return incomes, decisions.transformation(incomes.name, scores), first

    def _poverty(self, indicator: Indicator, values: Floats) -> tuple[Solution, list[decisions.Decision]]:
        poor = self._incomes < self._line
        if poor.all() or not poor.any():
            raise InputError(
                f"{'Every' if poor.all() else 'No'} row of the survey is below the poverty line: "
                f"{self._data.sample.formula.response_name!r} runs from {self._data.sample.y.min():,.6g} to "
                f"{self._data.sample.y.max():,.6g}. Give threshold= in the same units."
            )
        mean = float(np.average(values, weights=self._weights))
        if mean >= 1:
            raise InputError(f"Negative incomes take {indicator.name} above 1. Set them to 0, or check them.")
        if values.max() > 1:
            warn(f"Negative incomes count for more than 1 in {indicator.name}. Its estimates stay below 1.")
        if self._problem.census is None:
            found = area_means(self._problem, values, Scale("share", mean))
            return found, decisions.decisions_of(self._data, found)
        incomes, chosen, first = self._transformed
        found = poverty.area_poverty(self._problem, incomes, first, self._line, indicator.power)
        return found, decisions.of_poverty(self._data, first, found, chosen)

    def _predict(self) -> tuple[Contents, decisions.Decision]:
        request, given, y = self._request, self._request.given, self._data.sample.y
        name, chosen = decisions.scale_of_distribution(poverty.normality(self._problem, y))
        fit = ebp(
            str(self._data.sample.formula),
            given.survey,
            given.census,
            area=given.area,
            indicators={one.name: _definition(one) for one in request.wanted if not one.is_average},
            transform=None if name == "none" else name,
            census_counts=given.size,
            on_missing=given.on_missing,
            level=request.level,
            seed=request.seed,
        )
        return contents(fit), chosen


def _definition(indicator: Indicator) -> object:
    if indicator.kind == "quantile":
        return f"quantile_{100 * indicator.probability:.10g}"
    return indicator.function or indicator.kind
