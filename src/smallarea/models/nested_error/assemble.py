"""The result of a nested error model, assembled in one place for every method and family."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.inputs.codebook import variable_label
from smallarea.models.nested_error.linear import LinearForm
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.models.nested_error.record import UnitModel
from smallarea.models.nested_error.review import review_design, review_estimates
from smallarea.results.contents import Contents, Description
from smallarea.results.tables import estimates_table, total_columns

UNIT_LEVEL = (
    "A survey has few respondents in each area, so its direct estimates are noisy. This model relates each "
    "respondent's value to what is also known of the whole population, and allows each area an effect of its "
    "own. It then predicts for the population of each area. The smaller an area's sample, the nearer to zero "
    "its own effect is held."
)
_SYNTHETIC = (
    "Each estimate is a regression prediction for the area's population. It takes no account of what sets an "
    "area apart beyond its covariates."
)
_ASSISTED = (
    "Each estimate is a regression prediction for the area's population, corrected by the residuals of the "
    "area's own sample. It holds up when the regression is wrong, but is imprecise where the sample is small."
)
_SPATIAL = "Neighbouring areas may be alike, so each area also borrows from its neighbours."
_UNEQUAL = "Some kinds of respondent vary more than others, and the model gives those less weight."
_BAYESIAN = "The fit is Bayesian: each estimate sums up the posterior distribution of the true value."


@dataclass(frozen=True, eq=False)
class Prediction:
    """The estimates by area, with further `columns` such as `gamma`, and the `fitted` values by unit."""

    estimate: Floats
    mse: Floats | None
    interval: tuple[Floats, Floats] | None
    fitted: Floats
    columns: Mapping[str, Floats | None]
    linear: LinearForm | None


def assemble(
    problem: UnitProblem, found: Prediction, facts: Mapping[str, str], fields: Mapping[str, Any]
) -> Contents:
    """The contents that all methods share. Each has further `fields`, such as its parameters and errors."""
    sample, options, counts, sizes = problem.sample, problem.options, problem.counts, problem.sizes
    direct, direct_variance = _direct(problem)
    more = {"direct": direct, "direct_variance": direct_variance, **found.columns, "n": counts}
    if sizes is not None:
        se = np.nan if found.mse is None else np.sqrt(found.mse)
        more |= {"size": sizes, **total_columns(sizes, found.estimate, se)}
    residuals = sample.y - found.fitted
    review_estimates(sample, problem.labels, found.estimate)
    review_design(sample, residuals, found.mse)
    by_row = {
        "fitted": partial(pd.Series, found.fitted, sample.table.index, name="fitted"),
        "residuals": partial(pd.Series, residuals, sample.table.index, name="residual"),
    }
    title = "Logistic mixed model" if options.family == "binomial" else "Nested error model"
    return Contents(
        estimates=estimates_table(
            problem.labels,
            found.estimate,
            found.mse,
            options.level,
            interval=found.interval,
            in_sample=counts > 0,
            **more,
        ),
        title=title + ("" if options.effects is None else " with BYM2 effects"),
        response=sample.formula.response_name,
        label=variable_label(sample.table, sample.formula.response_name),
        level=options.level,
        facts={"Formula": str(sample.formula), **facts, **_data_facts(problem)},
        description=_description(problem),
        bounds=(0.0, 1.0) if sample.is_binary else (-np.inf, np.inf),
        area_table=problem.population.table,
        model=UnitModel(problem.units(), found.linear),
        **{**fields, **by_row},
    )


def _description(problem: UnitProblem) -> Description:
    method = problem.options.method_name
    sentences = [{"synthetic": _SYNTHETIC, "survey_regression": _ASSISTED}.get(method, UNIT_LEVEL)]
    sentences += [_SPATIAL] * (problem.options.effects is not None)
    sentences += [_UNEQUAL] * (problem.sample.error_design is not None) + [_BAYESIAN] * (method == "bayes")
    return Description(tuple(sentences), model_based=method != "survey_regression")


def _direct(problem: UnitProblem) -> tuple[Floats, Floats]:
    """Each area's weighted sample mean, and its variance if the units were drawn independently."""
    sample, codes, counts = problem.sample, problem.codes, problem.counts
    weights = 1.0 if sample.weights is None else sample.weights
    shares = weights / (counts if sample.weights is None else np.bincount(codes, sample.weights))[codes]
    # Measured from one of the area's values, equal responses give that value and a variance of exactly 0.
    one = np.zeros(len(counts))
    one[codes] = sample.y
    means = one + np.bincount(codes, shares * (sample.y - one[codes]), len(counts))
    squares = np.bincount(codes, (shares * (sample.y - means[codes])) ** 2, len(counts))
    unsampled = 1 if problem.sizes is None else np.maximum(1 - counts / problem.sizes, 0)
    variance = unsampled * squares * counts / np.maximum(counts - 1, 1)
    return np.where(counts > 0, means, np.nan), np.where(counts > 1, variance, np.nan)


def _data_facts(problem: UnitProblem) -> dict[str, str]:
    given, sample = problem.call.arguments, problem.sample
    named = {
        "Survey weights": None if sample.weights is None else sample.weights_column,
        "Error scale": given["error_scale"],
        "Error model": given["error_model"],
        "Effect scale": given["effect_scale"],
    }
    facts = {
        key: name if isinstance(name, str) else "given" for key, name in named.items() if name is not None
    }
    target = "model mean (no population sizes)" if problem.sizes is None else "mean of the area's units"
    if problem.options.family == "binomial":
        target = "mean probability of the area's units"
    return {**facts, "Target": target, "Sample": sample.describe()}
