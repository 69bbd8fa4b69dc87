"""The generalised regression estimator, for the population and by area."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, among_all
from smallarea.base.errors import InputError, counted
from smallarea.base.notes import warn
from smallarea.base.types import ByArea, Census, Table
from smallarea.inputs.codebook import variable_label
from smallarea.inputs.columns import KeptRows
from smallarea.inputs.formulas.design import Encoding, build_design, response_values
from smallarea.inputs.formulas.parse import ModelFormula, parse_formula
from smallarea.inputs.key import Key
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.names import as_named
from smallarea.inputs.options import Bootstrap, check_level, whole_number
from smallarea.inputs.population.incomplete import complete_rows
from smallarea.inputs.population.source import Population, PopulationSource, population_source
from smallarea.inputs.responses import note_outside_range
from smallarea.models.direct.covariance import Replicated
from smallarea.models.direct.design import Design, Survey, design_of
from smallarea.models.direct.domains import (
    LAYOUTS,
    Domains,
    area_codes,
    area_columns,
    check_sizes,
    find_domains,
)
from smallarea.models.direct.errors import DesignErrors, predictive_of
from smallarea.models.direct.greg_record import Record
from smallarea.models.direct.precision import (
    Estimates,
    Spread,
    is_binary,
    note_gaps,
    precision_table,
    with_totals,
)
from smallarea.models.direct.regression import Assisted, AssistedFit
from smallarea.models.direct.sampling import compact
from smallarea.models.direct.stages import ROWS, as_names
from smallarea.models.direct.variance import (
    LINEAR,
    Support,
    Variance,
    check_method,
    describe_method,
    row_contents,
)
from smallarea.numerics.indicators import ratio
from smallarea.numerics.kernel import CovarianceOperator
from smallarea.results.contents import Contents, Description
from smallarea.results.result import Result, noted
from smallarea.results.tables import coefficient_tables, normal_interval

_DESCRIPTION = (
    "Each estimate is a regression prediction for the area's population, corrected by the residuals of the "
    "area's own sample. It holds up when the regression is wrong, but is imprecise where the sample is small."
)


@noted
def greg(
    formula: str,
    survey: Survey,
    *,
    area: str | Key | None = None,
    means: Table = None,
    totals: Table = None,
    census: Census = None,
    size: ByArea = None,
    on_missing: str = "error",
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
        on_missing: "error" refuses rows with a missing covariate, in the survey or the census; "drop" leaves
            them out of the estimates, with a note.
        variance: "linearization", "poisson", "replicates" or `Bootstrap(n)`. "auto" takes the replicate
            weights if the survey has any, and otherwise linearization.
        level: The coverage of the intervals.
        seed: The seed of the bootstrap.
        progress: Whether long work shows a progress bar.

    Returns:
        A result with the columns of `direct`, the regression's `synthetic` X̄′β̂ and, with sizes, `total` and
        `total_se`. An area without a sample gets the synthetic estimate, and `in_sample` is false there.
    """
    design, level, seed = design_of(survey), check_level(level), whole_number(seed, "seed")
    method = check_method(variance, design)
    method = "linearization" if method == "auto" else method
    if len(names := area_columns(area)) > 1:
        raise InputError("greg takes one area column. Fit each period on its own, or combine the columns.")
    records, key = design.with_labels(names), names[0] if names else None
    model = parse_formula(formula).over(records.columns, without=[key, size, *design.columns])
    records = as_named(records, model.columns, ROWS.source)
    source = population_source(
        key,
        means=means,
        totals=totals,
        census=census,
        size=size,
        sample=records,
        covariates=model.covariate_columns,
        on_missing=on_missing,
    )
    data, how = _prepare(model, design, records, source, on_missing), Variance(design, method, seed)
    domains, support = data.domains, how.support(data.domains)
    fit = data.regression.fit(domains.weights)
    covariance, of_beta = _covariances(data, fit, how, support)
    table, bounds = _table(model.response_name, data, fit, covariance.diagonal(), how, support, level)
    rows, basis = design.table.index[domains.used], data.encoding.to_basis
    return Result(
        Contents(
            estimates=table,
            title="GREG estimates",
            response=model.response_name,
            level=level,
            mse_method=describe_method(method),
            layout=LAYOUTS[len(names)],
            indicator="mean",
            facts={"Formula": str(model), "Survey": design.describe()},
            description=Description((_DESCRIPTION,), model_based=False),
            label=variable_label(design.table, model.response_name),
            **coefficient_tables(data.encoding.columns, basis @ fit.beta, basis @ of_beta @ basis.T, level),
            residuals=pd.Series(fit.residuals, index=rows, name="residual"),
            fitted=pd.Series(domains.y - fit.residuals, index=rows, name="fitted"),
            bounds=bounds,
            area_table=data.population.table,
            errors=DesignErrors(table["mse"].to_numpy(), covariance),
            predictive=predictive_of(table, covariance),
            model=Record(data.regression, domains.weights, rows, domains.labels),
            notes=design.notes,
        )
    )


@dataclass(frozen=True, eq=False)
class _Data:
    """The sample in the population's areas, and the regression on the encoding's orthonormal basis."""

    domains: Domains
    population: Population
    encoding: Encoding
    regression: Assisted


def _prepare(
    model: ModelFormula, design: Design, table: pd.DataFrame, source: PopulationSource, on_missing: str
) -> _Data:
    y = response_values(model, table, ROWS, missing=True)
    codes, labels = area_codes(table, as_names(source.area))
    complete = complete_rows(table, model.covariate_columns, source.area, ROWS, on_missing)
    domains = find_domains(design, y, model.response_name, np.where(complete, codes, -1), labels)
    rows = ROWS
    if not domains.used.all():
        table, rows = table[domains.used], KeptRows(ROWS.source, kept=domains.used)
    codes, sampled = compact(domains.area, domains.count)
    labels = domains.labels[sampled]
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
    data: _Data, fit: AssistedFit, how: Variance, support: Support
) -> tuple[CovarianceOperator, Floats]:
    """The covariance of the areas' estimates, and that of the coefficients."""
    domains, regression, terms = data.domains, data.regression, len(fit.beta)
    if how.method in LINEAR:
        own, of_beta, loading = regression.linearised(fit, domains.weights)
        # The coefficients join the areas as estimates that have no scores of their own.
        joint = how.linearize([(domains, own)], (of_beta, np.vstack([loading, np.eye(terms)])))
        on_areas, on_beta = np.vsplit(joint.loading, [domains.count])
        covariance = replace(joint, loading=on_areas)
        return covariance, on_beta @ covariance.shared_covariance @ on_beta.T

    def values(found: AssistedFit) -> Floats:
        return np.concatenate([found.estimate, found.beta])

    def refit(weights: Floats) -> Floats:
        return np.array([values(regression.fit(row)) for row in domains.take(weights)])

    covariates = among_all(domains.used, np.round(regression.x @ np.sqrt(np.arange(2, terms + 2)), 9))
    both, gaps = how.replicate(refit, values(fit), [covariates, *row_contents([domains])])
    if gaps[domains.count :].any():
        raise InputError(
            "Many replicates cannot fit the regression, as when a category has very few clusters. Merge rare "
            "categories, or use variance='linearization'."
        )
    note_gaps(gaps[: domains.count], domains, support)
    of_areas, of_beta = np.hsplit(both.deviations, [domains.count])
    return Replicated(of_areas), of_beta.T @ of_beta


def _table(
    response: str,
    data: _Data,
    fit: AssistedFit,
    variance: Floats,
    how: Variance,
    support: Support,
    level: float,
) -> tuple[pd.DataFrame, tuple[float, float]]:
    """The `estimates` frame, and the bounds of what it estimates."""
    domains, sizes = data.domains, data.population.sizes
    spread = Spread.of(domains.y, domains)
    if np.abs(fit.residuals).max() < 1e-10 * np.ptp(domains.y):  # The covariates give the response itself.
        support = replace(support, exact=domains.n > 0, one_cluster=np.zeros(domains.count, dtype=bool))
    found = Estimates(response, fit.estimate, variance, spread, is_binary(domains.y))
    if not found.is_share:
        note_outside_range(domains.y, fit.estimate, domains.labels, response)
    table = precision_table(found, domains, support, level, synthetic=fit.synthetic, size=sizes)
    if (unsampled := domains.n == 0).any():
        table = _with_synthetic_errors(
            table, found, unsampled, _squared_bias(domains, fit, how, support), level, domains
        )
    return table if sizes is None else with_totals(table, sizes), found.bounds


def _squared_bias(domains: Domains, fit: AssistedFit, how: Variance, support: Support) -> float:
    """How far the synthetic estimate is off in an average area (Gonzalez and Waksberg 1973).

    It is the mean square of the sampled areas' mean residuals, less their sampling variance.
    """
    residuals = Spread.of(fit.residuals, domains)
    scores = domains.weights * residuals.deviations / domains.weight_sum[domains.area]
    noise = how.linearize([(domains, scores)]).diagonal()
    usable = (domains.n > 0) & ~support.one_cluster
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
