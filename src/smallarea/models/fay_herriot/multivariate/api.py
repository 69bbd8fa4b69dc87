"""The area-level model for several responses, which borrow strength from each other."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.types import ByArea, Table
from smallarea.inputs import options
from smallarea.inputs.formulas.parse import ModelFormula, parse_formula
from smallarea.inputs.options import Bootstrap
from smallarea.models.direct.source import sampling_correlations
from smallarea.models.fay_herriot.api import effective_size, resolved_mse, resolved_transform
from smallarea.models.fay_herriot.multivariate.responses import (
    given_correlations,
    prepare_responses,
    require_positive_definite,
)
from smallarea.models.fay_herriot.multivariate.stacked import AcrossResponses, StackedData
from smallarea.models.fay_herriot.options import Arcsin, Log, Logit
from smallarea.models.fay_herriot.problem import AreaProblem, Mse
from smallarea.models.fay_herriot.record import fit_problem
from smallarea.models.fay_herriot.transform import Transformation
from smallarea.models.fay_herriot.variances import Precision
from smallarea.results.result import Result, contents, noted

STRUCTURES = ("diagonal", "ar1", "heteroscedastic_ar1", "unstructured")


@noted
def multivariate_fay_herriot(
    formulas: Sequence[str],
    data: Table,
    *,
    area: Hashable | None = None,
    variance: Mapping[str, ByArea] | None = None,
    se: Mapping[str, ByArea] | None = None,
    moe: Mapping[str, ByArea] | None = None,
    interval: Mapping[str, tuple[ByArea, ByArea]] | None = None,
    confidence: float | None = None,
    covariance: Mapping[tuple[str, str], ByArea] | None = None,
    covariates: Table = None,
    structure: str = "diagonal",
    method: str = "reml",
    transform: Log | Arcsin | Logit | str | None = None,
    mse: Mse = "auto",
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Model the direct estimates of several responses together (Benavent and Morales 2016).

    In each area the vector of direct estimates is y = Xβ + u + e. The effects u have a covariance Σ of the
    given `structure`, and the sampling errors e have a known one. An area may lack any of the responses, or
    all of them: what it lacks is predicted from its covariates and from what it has.

    Args:
        formulas: One formula for each response, each with its own covariates and coefficients.
        data: A table with one row for each area; or a result of `direct` with several responses or
            indicators, which supplies the area, the variances and the covariances.
        area: The column of area labels, or a `Key` of several.
        variance: For each response, its sampling variances: a column, or a Series by area.
        se: The standard errors, in place of `variance`.
        moe: The published margins of error, in place of `variance`.
        interval: The two ends of the published intervals, in place of `variance`.
        confidence: The level of `moe` or `interval`, such as 0.90. It has no default.
        covariance: For each pair of responses, its sampling covariances: a column, a Series by area, or 0.
            A pair that is left out counts as independent, with a note.
        covariates: A second table, joined by area.
        structure: "diagonal" for independent effects; "ar1" or "heteroscedastic_ar1" for responses in the
            same units that follow each other in the order of the formulas; "unstructured" for any Σ.
        method: "reml" or "ml".
        transform: None, `Log`, `Arcsin` or `Logit`, or one of their names in lower case, for all responses.
            The effective size of `Arcsin` is one column, or a mapping by response.
        mse: "auto", "analytic", `Bootstrap`, or None.
        level: The coverage of the intervals.
        seed: The seed of the bootstrap.
        progress: Whether long work shows a progress bar.

    Returns:
        A result indexed by response and area; `result[response]` is the one for a single response. Its
        `tables["effect_covariance"]` holds Σ.
    """
    structure = options.one_of(structure, STRUCTURES, "structure")
    method, mse = options.one_of(method, ("reml", "ml"), "method"), _checked_mse(mse)
    level, seed = options.check_level(level), options.whole_number(seed, "seed")
    transform = resolved_transform(transform)
    transformation = Transformation.of(transform)
    precision = Precision(variance, se, moe, interval, confidence, None, effective_size(transform))
    others = list(covariance.values()) if isinstance(covariance, Mapping) else []
    parts = prepare_responses(_parsed(formulas), data, area, covariates, precision, transformation, others)
    if covariance is None and isinstance(data, Result):
        correlations = sampling_correlations(
            contents(data), [part.response for part in parts], parts[0].index
        )
        sampled = np.column_stack([part.sampled for part in parts])
        correlations = np.where(sampled[:, None] & sampled[..., None], correlations, np.eye(len(parts)))
    else:
        correlations = given_correlations(covariance, parts)
    require_positive_definite(correlations, parts)
    if structure == "diagonal" and not np.triu(correlations, 1).any():
        warn(
            "With independent effects and independent sampling errors the responses borrow nothing from each "
            "other. Try structure='unstructured'."
        )
    problem = AreaProblem(
        data=StackedData.of(parts, correlations),
        method=method,
        transformation=transformation,
        mse=mse,
        level=level,
        seed=seed,
        effects=AcrossResponses(structure),
    )
    return Result(fit_problem(problem))


def _parsed(formulas: object) -> list[ModelFormula]:
    if not isinstance(formulas, list | tuple) or len(formulas) < 2:
        raise InputError(
            'formulas must be a list of at least two, such as ["y1 ~ x", "y2 ~ x"]. For one response, use '
            "sa.fay_herriot."
        )
    parsed = [parse_formula(formula) for formula in formulas]
    names = pd.Index([formula.response_name for formula in parsed])
    if not names.is_unique:
        repeated = listing(names[names.duplicated()].unique())
        raise InputError(f"There is more than one formula for {repeated}. Give one for each response.")
    return parsed


def _checked_mse(mse: object) -> Mse:
    mse = resolved_mse(mse)
    if mse in ("auto", "analytic"):
        return "analytic"
    if mse is None or (isinstance(mse, Bootstrap) and mse.kind != "wild"):
        return mse
    raise InputError(
        f"The MSE {mse if isinstance(mse, str) else 'wild bootstrap'!r} is not defined for a multivariate "
        "model. The choices are 'auto', 'analytic', a parametric or residual sa.Bootstrap, and None."
    )
