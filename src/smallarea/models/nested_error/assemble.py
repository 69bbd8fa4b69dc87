"""The result of a nested error model, assembled in one place for every method and family."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.models.nested_error.linear import LinearForm
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.models.nested_error.review import review_estimates
from smallarea.models.nested_error.units import Units
from smallarea.results.contents import Contents
from smallarea.results.tables import estimates_table


@dataclass(frozen=True, eq=False)
class UnitModel:
    """The record of a fit. `linear` is None where the estimates are not linear in the response."""

    units: Units
    linear: LinearForm | None = None


def assemble(
    problem: UnitProblem,
    *,
    estimate: Floats,
    mse: Floats | None,
    mse_method: str,
    fitted: Floats,
    facts: Mapping[str, str],
    interval: tuple[Floats, Floats] | None = None,
    columns: Mapping[str, Floats | None] | None = None,
    linear: LinearForm | None = None,
    **fields: Any,
) -> Contents:
    """The contents for estimates by area and `fitted` values by unit.

    `columns` are further columns of the estimates, such as `gamma` or `median`, and `fields` further fields
    of `Contents`. If the user asked for no MSE, it is left out, with the interval and the covariance.
    """
    sample, counts, sizes = problem.sample, problem.counts, problem.sizes
    if problem.mse is None:
        mse, interval = None, None
        fields |= {"errors": None, "predictive": None}
    direct, direct_variance = _direct(problem)
    more: dict[str, Any] = {
        "direct": direct,
        "direct_variance": direct_variance,
        **(columns or {}),
        "n": counts,
    }
    if sizes is not None:
        total_se = np.nan if mse is None else sizes * np.sqrt(mse)
        more |= {"size": sizes, "total": sizes * estimate, "total_se": total_se}
    table = estimates_table(
        problem.labels, estimate, mse, problem.level, interval=interval, in_sample=counts > 0, **more
    )
    review_estimates(sample, problem.labels, estimate)
    defaults = {
        "title": "Nested error model",
        "bounds": (0.0, 1.0) if sample.is_binary else (-np.inf, np.inf),
        "model": UnitModel(problem.units(), linear),
    }
    return Contents(
        estimates=table,
        response=sample.formula.response_name,
        level=problem.level,
        mse_method=None if problem.mse is None else mse_method,
        facts={"Formula": str(sample.formula), **facts, **_data_facts(problem)},
        fitted=sample.by_row(fitted, "fitted"),
        residuals=sample.by_row(sample.y - fitted, "residual"),
        area_table=problem.population.table,
        **{**defaults, **fields},
    )


def _direct(problem: UnitProblem) -> tuple[Floats, Floats]:
    """Each area's weighted sample mean, and its variance if the units were drawn independently."""
    sample, codes, counts = problem.sample, problem.codes, problem.counts
    weights = np.ones(len(codes)) if sample.weights is None else sample.weights
    shares = weights / np.bincount(codes, weights)[codes]
    # Measured from the area's least value, equal responses give that value and a variance of exactly 0.
    least = np.full(len(counts), np.inf)
    np.minimum.at(least, codes, sample.y)
    means = least + np.bincount(codes, shares * (sample.y - least[codes]), len(counts))
    squares = np.bincount(codes, (shares * (sample.y - means[codes])) ** 2, len(counts))
    unsampled = 1 if problem.sizes is None else np.maximum(1 - counts / problem.sizes, 0)
    variance = unsampled * squares * counts / np.maximum(counts - 1, 1)
    return np.where(counts > 0, means, np.nan), np.where(counts > 1, variance, np.nan)


def _data_facts(problem: UnitProblem) -> dict[str, str]:
    given = problem.call.arguments
    names = {"Survey weights": "weights", "Error scale": "error_scale", "Effect scale": "effect_scale"}
    facts = {
        title: given[name] if isinstance(given[name], str) else "given"
        for title, name in names.items()
        if given[name] is not None
    }
    if problem.family == "gaussian":
        finite = problem.sizes is not None
        facts["Target"] = "mean of the area's units" if finite else "model mean (no population sizes)"
    return {**facts, "Sample": problem.sample.describe()}
