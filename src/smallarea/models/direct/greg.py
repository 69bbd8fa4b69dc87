"""The generalised regression estimator, for the population and by area."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError, counted
from smallarea.base.notes import warn
from smallarea.inputs.columns import KeptRows
from smallarea.inputs.design import Encoding, build_design, response_values
from smallarea.inputs.formula import ModelFormula, parse_formula
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.options import Bootstrap, check_level, whole_number
from smallarea.inputs.population import Population, PopulationSource, population_source
from smallarea.models.direct.design import ROWS, Survey, describe, require_survey, with_labels
from smallarea.models.direct.domains import (
    LAYOUTS,
    Domains,
    area_codes,
    area_columns,
    check_sizes,
    find_domains,
)
from smallarea.models.direct.errors import DesignErrors, predictive_of
from smallarea.models.direct.greg_record import Calibration
from smallarea.models.direct.precision import Estimates, Spread, is_binary, note_gaps, precision_table
from smallarea.models.direct.regression import Assisted, AssistedFit
from smallarea.models.direct.sampling import Linearized, Replicated, group_sums
from smallarea.models.direct.variance import (
    LINEAR,
    Draw,
    Method,
    check_method,
    describe_method,
    draw_of,
    replicate,
)
from smallarea.numerics.indicators import ratio
from smallarea.numerics.kernel import CovarianceOperator
from smallarea.results.contents import Contents
from smallarea.results.result import Result, noted
from smallarea.results.tables import coefficient_tables, normal_interval


@noted
def greg(
    formula: str,
    survey: Survey,
    *,
    area: str | None = None,
    means: Any = None,
    totals: Any = None,
    census: Any = None,
    size: Any = None,
    variance: str | Bootstrap = "auto",
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Estimate means with the help of covariates whose population figures are known (GREG).

    One regression is fitted to the whole sample by weighted least squares. An area's mean is X̄′β̂ + Σwe/N,
    with the residuals e of its own rows, so it is nearly unbiased whether or not the regression is right.
    Without sizes, N is Σw. The result goes straight into `fay_herriot`.

    Args:
        formula: The response and the covariates, as in "income ~ age + C(education)".
        survey: The records and their design.
        area: The column of areas, in the survey and in the population table; None for the whole population.
        means: A table with the covariates' means, one row for each area.
        totals: A table with the covariates' totals, one row for each area. It needs `size`.
        census: A table with the covariates of each unit of the population.
        size: The column of population sizes in `means` or `totals`, or a Series by area. In a census, the
            column that says how many units a row stands for.
        variance: "linearization", "poisson", "replicates" or `Bootstrap(n)`. "auto" takes the replicate
            weights if the survey has any, and otherwise linearization.
        level: The coverage of the intervals.
        seed: The seed of the bootstrap.
        progress: Whether long work shows a progress bar.

    Returns:
        A result with the columns of `direct`, the regression's `synthetic` X̄′β̂ and, with sizes, `total` and
        `total_se`. An area without a sample gets the synthetic estimate, and `in_sample` is false there.
    """
    survey, level, seed = require_survey(survey), check_level(level), whole_number(seed, "seed")
    model, method = parse_formula(formula), check_method(variance, survey)
    method = "linearization" if method == "auto" else method
    if len(names := area_columns(area)) > 1:
        raise InputError("greg takes one area column. Fit each period on its own, or combine the columns.")
    source = population_source(
        names[0] if names else None, means=means, totals=totals, census=census, size=size
    )
    data = _prepare(model, survey, names, source)
    domains, draw = data.domains, draw_of(data.domains, method)
    fit = data.regression.fit(domains.weights)
    covariance, of_beta = _covariances(data, fit, draw, method, seed)
    table, bounds = _table(model.response_name, data, fit, covariance.diagonal(), draw, level)
    rows = survey._table.index[domains.used]
    return Result(
        Contents(
            estimates=table,
            title="GREG estimates",
            response=model.response_name,
            level=level,
            mse_method=describe_method(method),
            layout=LAYOUTS[len(names)],
            indicator="mean",
            facts={"Formula": str(model), "Survey": describe(survey)},
            **_coefficients(data.encoding, fit.beta, of_beta, level),
            residuals=pd.Series(fit.residuals, index=rows, name="residual"),
            fitted=pd.Series(domains.y - fit.residuals, index=rows, name="fitted"),
            bounds=bounds,
            area_table=data.population.table,
            errors=DesignErrors(table["mse"].to_numpy(), covariance),
            predictive=predictive_of(table, covariance),
            model=Calibration(data.regression, domains.weights, rows, domains.labels),
            notes=survey._notes,
        )
    )


@dataclass(frozen=True, eq=False)
class _Data:
    """The sample in the population's areas, and the regression on the encoding's orthonormal basis."""

    domains: Domains
    population: Population
    encoding: Encoding
    regression: Assisted


def _prepare(model: ModelFormula, survey: Survey, names: list[Any], source: PopulationSource) -> _Data:
    table = with_labels(survey, names)
    y = response_values(model, table, ROWS, missing=True)
    domains = find_domains(survey, y, model.response_name, *area_codes(table, names))
    rows = ROWS
    if not domains.used.all():
        table, rows = table[domains.used], KeptRows(ROWS.source, kept=domains.used)
    codes, labels = area_codes(table, names) if rows is not ROWS else (domains.area, domains.labels)
    table = source.complete(table, model.covariate_columns, codes, labels)
    x, encoding = build_design(model, table, rows)
    if len(x) <= x.shape[1]:
        raise InputError(
            f"The survey has {counted(len(x), 'row')} with a response: too few for {str(model)!r}. "
            "Use fewer covariates."
        )
    population = _by_label(source.summarize(encoding, table, codes, labels))
    domains = replace(domains, labels=population.labels, area=population.sampled[codes])
    if population.sizes is not None:
        check_sizes(population.sizes, domains, source.name)
    basis = encoding.to_basis
    regression = Assisted(x @ basis, domains.y, domains.area, population.means @ basis, population.sizes)
    return _Data(domains, population, encoding, regression)


def _by_label(population: Population) -> Population:
    """The areas in sorted order, as `direct` has them, so that random draws do not follow the table's."""
    ranks = label_ranks(population.labels)
    order = np.argsort(ranks)
    return replace(
        population,
        labels=population.labels[order],
        sampled=ranks[population.sampled],
        means=population.means[order],
        sizes=None if population.sizes is None else population.sizes[order],
        table=population.table.iloc[order],
    )


def _covariances(
    data: _Data, fit: AssistedFit, draw: Draw, method: Method, seed: int
) -> tuple[CovarianceOperator, Floats]:
    """The covariance of the areas' estimates, and that of the coefficients."""
    domains, regression = data.domains, data.regression
    if method in LINEAR:
        own, of_beta, loading = regression.linearised(fit, domains.weights)
        shared = group_sums(draw.cluster, len(draw.strata.of_cluster), of_beta)
        covariance = Linearized(draw.strata, draw.totals(domains, own), shared, loading)
        return covariance, shared.T @ draw.strata.weigh(shared)

    def values(found: AssistedFit) -> Floats:
        return np.concatenate([found.estimate, found.beta])

    def refit(weights: Floats) -> Floats:
        return np.array([values(regression.fit(row)) for row in weights])

    contents = [np.round(regression.x @ np.sqrt(np.arange(2, len(fit.beta) + 2)), 9)]
    both, gaps = replicate(refit, values(fit), domains, method, seed, contents)
    if gaps[domains.count :].any():
        raise InputError(
            "Many replicates cannot fit the regression, as when a category has very few clusters. Merge rare "
            "categories, or use variance='linearization'."
        )
    note_gaps(gaps[: domains.count], domains, draw)
    of_areas, of_beta = np.hsplit(both.deviations, [domains.count])
    return Replicated(of_areas), of_beta.T @ of_beta


def _table(
    response: str, data: _Data, fit: AssistedFit, variance: Floats, draw: Draw, level: float
) -> tuple[pd.DataFrame, tuple[float, float]]:
    """The `estimates` frame, and the bounds of what it estimates."""
    domains, sizes = data.domains, data.population.sizes
    spread = Spread.of(domains.y, domains)
    if np.abs(fit.residuals).max() < 1e-10 * np.ptp(domains.y):  # The covariates give the response itself.
        draw = replace(draw, exact=domains.n > 0, one_cluster=np.zeros(domains.count, dtype=bool))
    found = Estimates(response, fit.estimate, variance, spread, is_binary(domains.y))
    table = precision_table(found, domains, draw, level, synthetic=fit.synthetic, size=sizes)
    if (unsampled := domains.n == 0).any():
        table = _with_synthetic_errors(
            table, found, unsampled, _squared_bias(data, fit, draw), level, domains
        )
    if sizes is not None:
        table = table.assign(total=table["estimate"] * sizes, total_se=table["se"] * sizes)
    return table, found.bounds


def _coefficients(encoding: Encoding, beta: Floats, covariance: Floats, level: float) -> dict[str, Any]:
    basis = encoding.to_basis
    return coefficient_tables(encoding.columns, basis @ beta, basis @ covariance @ basis.T, level)


def _squared_bias(data: _Data, fit: AssistedFit, draw: Draw) -> float:
    """How far the synthetic estimate is off in an average area (Gonzalez and Waksberg 1973).

    It is the mean square of the sampled areas' mean residuals, less their sampling variance.
    """
    domains = data.domains
    residuals = Spread.of(fit.residuals, domains)
    scores = domains.weights * residuals.deviations / domains.weight_sum[domains.area]
    noise = Linearized(draw.strata, draw.totals(domains, scores)).diagonal()
    usable = (domains.n > 0) & ~draw.one_cluster
    if usable.sum() < 2:
        return np.nan
    # The mean of those squares is itself uncertain: it counts as no smaller than its standard error.
    excess = (residuals.mean**2 - noise)[usable]
    return float(max(excess.mean(), excess.std(ddof=1) / np.sqrt(usable.sum())))


def _with_synthetic_errors(
    table: pd.DataFrame, found: Estimates, unsampled: Bools, bias: float, level: float, domains: Domains
) -> pd.DataFrame:
    warn(
        f"There is no sample in {domains.name(unsampled)}. The estimate there is the regression's alone, and "
        "its MSE includes the squared bias that the sampled areas show on average."
    )
    se = np.sqrt(found.variance + bias)
    lower, upper = np.clip(normal_interval(found.estimate, se**2, level), *found.bounds)
    columns = {
        "mse": se**2,
        "se": se,
        "cv": ratio(se, np.abs(found.estimate)),
        "lower": lower,
        "upper": upper,
    }
    return table.assign(**{name: np.where(unsampled, new, table[name]) for name, new in columns.items()})
