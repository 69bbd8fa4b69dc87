"""`estimate`, and the variance model behind it."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from smallarea.automatic import decisions, poverty
from smallarea.automatic.assemble import POVERTY_LINE, assemble, stacked
from smallarea.automatic.fitted import Live
from smallarea.automatic.means import Solution, area_means
from smallarea.automatic.prepare import Given, prepare
from smallarea.automatic.review import review_design, review_estimates
from smallarea.automatic.scales import Scale
from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import silenced, warn
from smallarea.base.types import ByArea, Census, Shapes, Table
from smallarea.inputs.columns import positive_column
from smallarea.inputs.indicators import (
    POVERTY_POWERS,
    Threshold,
    call_threshold,
    check_line,
    parse_indicators,
)
from smallarea.inputs.options import check_level, whole_number
from smallarea.inputs.tables import load_table
from smallarea.models.direct.design import Survey
from smallarea.models.ebp.api import ebp
from smallarea.models.ebp.measures import parse_lines
from smallarea.numerics.indicators import default_threshold, unit_values
from smallarea.results.contents import Contents
from smallarea.results.result import Result, contents, noted

_KEPT_CENSUS_ROWS = 500_000  # A larger table in memory is left out of pickles and files.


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
            60% of the weighted median. The intervals take the line as given. Several, as in
            `{"low": 800, "high": 1200}`, give indicators such as "head_count[low]".
        shapes: The areas' boundaries. A spatial effect is added if the data support one.
        graph: The areas' neighbours, in place of `shapes`.
        on_missing: "drop" leaves out the rows of the survey and the census that lack a covariate.
        level: The coverage of the intervals.
        seed: The seed for the indicators that come from `ebp`. The others draw no random numbers.
        progress: Whether long work shows a progress bar.

    Returns:
        A result indexed by area for one indicator, and by indicator and area for a list or several lines.
    """
    given = Given(survey, area, covariates, census, size, shapes, graph, on_missing)
    wanted, several = parse_indicators(indicators)
    lines = parse_lines(threshold, wanted)
    job = _Job(formula, given, wanted, check_level(level), whole_number(seed, "seed"))
    parts, placed = job.parts(lines)
    return Result(stacked(parts, placed) if several or any(lines) else parts[wanted[0].name])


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


@runtime_checkable
class _ArrowTable(Protocol):
    def __arrow_c_stream__(self) -> object: ...
    def __len__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class _Line:
    """A poverty line. If it is a `column`, the `incomes` are measured against their own, and `value` is 1."""

    incomes: Floats
    value: float
    column: str | None = None


class _Job:
    """The indicators of one call, which share their data, transformations and fits."""

    def __init__(self, formula: str, given: Given, wanted: list[Indicator], level: float, seed: int) -> None:
        modelled = [one.name for one in wanted if not one.is_average]
        if modelled and (given.census is None or given.covariates is not None):
            raise InputError(
                f"{listing(modelled)} can be estimated from a census= only, and without covariates=. For the "
                "survey's own figures, use sa.direct."
            )
        self._given, self._wanted, self._level, self._seed = given, wanted, level, seed
        self._data = data = prepare(formula, given)
        review_design(data)
        self._problem, self._weights, sample = data.problem, data.problem.layout.weights, data.sample
        if not np.ptp(sample.y):
            raise InputError(
                f"{sample.formula.response_name!r} is {sample.y[0]:g} in every row of the survey, so nothing "
                "tells the areas apart. Check that it is the right column."
            )
        self._transformed: dict[_Line, tuple[poverty.Transformed, decisions.Decision, Solution]] = {}
        self._predicted: tuple[Contents, decisions.Decision] | None = None

    def parts(self, rules: Mapping[str, Threshold]) -> tuple[dict[str, Contents], dict[str, float]]:
        """The results by name; and the lines that are numbers, as statistics."""
        lines, parts = {name: self._placed(rule) for name, rule in rules.items()}, {}
        for one in self._wanted:
            for suffix, line in lines.items() if one.needs_threshold else [("", None)]:
                own = replace(one, name=_named(one.name, suffix))
                if own.name in parts:
                    raise InputError(f"With these lines, two indicators are called {own.name!r}. Rename one.")
                parts[own.name] = self.average(own, line) if own.is_average else self.modelled(own)
        return parts, {_named("threshold", k): line.value for k, line in lines.items() if line.column is None}

    def _placed(self, rule: Threshold) -> _Line:
        sample = self._data.sample
        if rule.column is not None:
            own = positive_column(sample.table, rule.column, sample.rows, "threshold")
            return _Line(sample.y / own, 1.0, rule.column)
        if rule.function is not None:
            value = call_threshold(rule.function, sample.y, self._weights)
        else:
            value = float(default_threshold(sample.y, self._weights)) if rule.value is None else rule.value
        check_line(value, self._wanted)
        return _Line(sample.y, value)

    def average(self, indicator: Indicator, line: _Line | None) -> Contents:
        """An indicator that is the mean or the total of a value of each unit."""
        data = self._data
        if indicator.kind == "total" and data.problem.layout.known_sizes is None:
            raise InputError("A total needs the areas' sizes. Give size= or census=.")
        if line is not None:
            values = unit_values(indicator, line.incomes, line.value)
            found, chosen = self._poverty(indicator, values, line)
        else:
            values, found, chosen = data.sample.y, self._means, decisions.decisions_of(data, self._means)
        made = assemble(data, indicator, values, found, chosen, self._level)
        if indicator.kind != "total":
            review_estimates(data, made.response if line is None else indicator.name, values, made.estimates)
        if line is not None and line.column is None:
            made = replace(made, statistics={**made.statistics, "threshold": line.value})
            made = replace(made, facts={**made.facts, POVERTY_LINE: f"{line.value:,.6g}"})
        return replace(made, model=self._record(indicator, line, values, found))

    def _record(self, indicator: Indicator, line: _Line | None, values: Floats, found: Solution) -> Live:
        data, by_unit = self._data, self._given.census is not None
        arguments = {
            **vars(self._given),
            "indicators": {indicator.name: _definition(indicator)},
            "threshold": line and (line.column or line.value),
            "level": self._level,
        }
        return Live(
            link=found.link,
            index=data.index,
            formula=data.sample.formula,
            table=data.areas.equation.table,
            kept=data.sample.kept if by_unit else None,
            units=(values, self._weights, data.problem.layout.area) if by_unit else None,
            arguments=arguments,
            portable=lambda: self._portable,
        )

    @cached_property
    def _portable(self) -> dict[str, object] | None:
        """The data as plain values, and a census of files by their names. None if the census is too large."""
        census, data = self._given.census, self._data
        if isinstance(census, list | tuple):
            census = [os.fspath(each) if isinstance(each, os.PathLike) else each for each in census]
        elif isinstance(census, str | os.PathLike):
            census = os.fspath(census)
        elif census is not None:
            in_memory = isinstance(census, pd.DataFrame | _ArrowTable)
            if not in_memory or len(census) > _KEPT_CENSUS_ROWS:
                return None
            with silenced():
                census = census if isinstance(census, pd.DataFrame) else load_table(census, "census")
        return {
            "survey": data.sample.records.portable(),
            "covariates": None if data.covariates is None else data.covariates.reset_index(drop=True),
            "census": census,
            "shapes": None,
            "graph": data.graph,
        }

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

    def _transform(self, line: _Line) -> tuple[poverty.Transformed, decisions.Decision, Solution]:
        if line not in self._transformed:
            incomes, scores = poverty.choose_scale(self._problem, line.incomes, line.value)
            first = poverty.transformed_means(self._problem, incomes)
            self._transformed[line] = incomes, decisions.transformation(incomes.name, scores), first
        return self._transformed[line]

    def _poverty(
        self, indicator: Indicator, values: Floats, line: _Line
    ) -> tuple[Solution, list[decisions.Decision]]:
        poor = line.incomes < line.value
        if poor.all() or not poor.any():
            raise InputError(
                f"{'Every' if poor.all() else 'No'} row of the survey is below the line of "
                f"{indicator.name}: "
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
        incomes, chosen, first = self._transform(line)
        found = poverty.area_poverty(self._problem, incomes, first, line.value, indicator.power)
        return found, decisions.of_poverty(self._data, first, found, chosen)

    def _predict(self) -> tuple[Contents, decisions.Decision]:
        given, y = self._given, self._data.sample.y
        name, chosen = decisions.scale_of_distribution(poverty.normality(self._problem, y))
        fit = ebp(
            str(self._data.sample.formula),
            given.survey,
            given.census,
            area=given.area,
            indicators={one.name: _definition(one) for one in self._wanted if not one.is_average},
            transform=None if name == "none" else name,
            census_counts=given.size,
            on_missing=given.on_missing,
            level=self._level,
            seed=self._seed,
        )
        return contents(fit), chosen


def _named(name: str, line: str) -> str:
    return f"{name}[{line}]" if line else name


def _definition(indicator: Indicator) -> object:
    if indicator.needs_threshold:
        return list(POVERTY_POWERS)[indicator.power]
    if indicator.kind == "quantile":
        return f"quantile_{100 * indicator.probability:.10g}"
    return indicator.function or indicator.kind
