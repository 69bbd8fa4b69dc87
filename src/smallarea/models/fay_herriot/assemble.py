"""From a fit to a result: find the MSE, go back to the original scale, and label."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import counted
from smallarea.base.notes import warn
from smallarea.inputs.options import Bayes, Bootstrap
from smallarea.inputs.responses import note_outside_range
from smallarea.models.fay_herriot.bootstrap import bootstrap
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.estimator import Estimator, Fit
from smallarea.models.fay_herriot.independent.moments import quadratic_forms
from smallarea.models.fay_herriot.multivariate.stacked import AcrossResponses, StackedData, by_response
from smallarea.models.fay_herriot.problem import AreaProblem
from smallarea.models.fay_herriot.structures import structures_of
from smallarea.numerics.resampling import pivot_interval
from smallarea.results.contents import Contents, Description
from smallarea.results.tables import coefficient_tables, effects_table, estimates_table, normal_interval
from smallarea.results.uncertainty import FactoredErrors, TransformedNormal, coefficient_factor

_APPROACH = (
    "A survey has few respondents in each area, so its direct estimates are noisy. This model combines each "
    "direct estimate with a prediction from all areas together. The noisier the direct estimate, the more "
    "weight the prediction gets. An area without a sample gets the prediction alone."
)
BAYESIAN = "The fit is Bayesian: each estimate sums up the posterior distribution of the true value."


@dataclass(frozen=True, eq=False)
class _Errors:
    """The MSE on the scale of the fit and on the original one, and the interval on the original one."""

    fit_mse: Floats
    mse: Floats
    interval: tuple[Floats, Floats]


def assemble(problem: AreaProblem, estimator: Estimator, fit: Fit, record: object) -> Contents:
    """All that the result of a `fit` holds."""
    data, transformation = problem.data, problem.transformation
    parameters = estimator.parameters(fit)
    default_mse = estimator.mse(fit, data.y, estimator.default_mse) if transformation.needs_mse else None
    estimate = transformation.estimate(fit.prediction, fit.at.g1, default_mse)
    errors = None if problem.mse is None else _errors(problem, estimator, fit, estimate, default_mse)
    estimates = estimates_table(
        data.index,
        estimate,
        errors.mse if errors else None,
        problem.level,
        interval=errors.interval if errors else None,
        in_sample=data.sampled,
        direct=data.direct,
        direct_variance=data.direct_variance,
        synthetic=transformation.scale.inverse(data.x @ fit.at.beta),
        gamma=fit.gamma,
        **estimator.columns(fit),
    )
    mse = problem.mse
    remarks = (
        estimator.review_mse(fit, errors.fit_mse, problem.level) if errors and isinstance(mse, str) else {}
    )
    facts = {
        "Method": estimator.method,
        **estimator.facts(fit),
        "Convergence": f"reached in {counted(fit.evaluations, 'evaluation')}",
        **remarks,
    }
    whole = Contents(
        title=estimator.title,
        mse_method=mse.describe() if isinstance(mse, Bootstrap) else mse and mse.replace("_", " "),
        parameters=parameters,
        statistics=estimator.statistics(fit),
        tables=estimator.tables(fit),
        random_effects=lambda: effects_table(data.index, fit.at.effects, _effect_variances(data.x, fit)),
        model=record,
        coefficients=lambda: _coefficients(problem, fit)["coefficients"],
        coefficient_covariance=lambda: _coefficients(problem, fit)["coefficient_covariance"],
        **({} if errors is None else _joint(problem, estimator, fit, errors)),
        **shared_contents(problem, estimates, fit.prediction, facts, estimator.sentences, estimate),
    )
    if isinstance(data, StackedData) and isinstance(problem.effects, AcrossResponses):
        return by_response(whole, data, problem.effects, fit.theta)
    return whole


def shared_contents(
    problem: AreaProblem,
    estimates: pd.DataFrame,
    prediction: Floats,
    facts: dict[str, str],
    sentences: tuple[str, ...],
    estimate: Floats | None = None,
) -> dict[str, Any]:
    """The fields of `Contents` that all area-level fits fill alike.

    `prediction` is on the fit's scale. `estimate` is that column of the `estimates`, if it is at hand.
    """
    data, transformation = problem.data, problem.transformation
    _review_range(
        data, estimates["estimate"].to_numpy() if estimate is None else estimate, bool(transformation)
    )
    if data.counts is not None:
        estimates = estimates.assign(**{name: values.to_numpy() for name, values in data.counts.items()})
    described = {"Formula": "; ".join(str(encoding.formula) for encoding in data.design.encodings)}
    if transformation:
        described["Scale"] = (
            transformation.scale.name if isinstance(problem.method, Bayes) else transformation.describe()
        )
    sampled = data.index if data.sampled.all() else data.index[data.sampled]
    fitted = prediction[data.sampled]
    borrowing = [structure.sentence for structure in structures_of(problem.effects, problem.time)]
    return {
        "estimates": estimates,
        "description": Description((_APPROACH, *borrowing, *sentences)),
        "response": data.response,
        "label": data.label,
        "indicator": data.indicator,
        "kinds": data.kinds,
        "notes": tuple(f"Direct estimates: {note}" for note in data.notes),
        "level": problem.level,
        "layout": data.layout,
        "bounds": data.bounds,
        "facts": {**described, **facts},
        "area_table": lambda: data.table.set_axis(data.index),
        "fitted": lambda: pd.Series(fitted, index=sampled, name="fitted"),
        "residuals": lambda: pd.Series(data.y - fitted, index=sampled, name="residual"),
    }


def _coefficients(problem: AreaProblem, fit: Fit) -> dict[str, pd.DataFrame]:
    design, at = problem.data.design, fit.at
    covariance = design.to_basis @ at.beta_covariance @ design.to_basis.T
    return coefficient_tables(design.terms, design.to_basis @ at.beta, covariance, problem.level)


def _review_range(data: AreaData, estimate: Floats, transformed: bool) -> None:
    """Warn of estimates beyond the known bounds of a response, or those that its direct estimates suggest."""
    parts = data.parts if isinstance(data, StackedData) else (data,)
    for part, own in zip(parts, estimate.reshape(len(parts), -1), strict=True):
        low, high = part.bounds
        if (outside := (own < low) | (own > high)).any():
            which = f" of {part.response}" * (len(parts) > 1)
            warn(
                f"The estimate{which} is outside [{low:g}, {high:g}] in {part.rows.name(outside)}. "
                f"transform={'arcsin' if high == 1 else 'log'!r} keeps estimates and intervals inside."
            )
        elif not transformed:
            note_outside_range(part.direct[part.sampled], own, part.index, part.response)


def _errors(
    problem: AreaProblem, estimator: Estimator, fit: Fit, estimate: Floats, default_mse: Floats | None
) -> _Errors:
    data, transformation, t = problem.data, problem.transformation, fit.prediction
    mse = ends = None
    if isinstance(problem.mse, Bootstrap):
        found = bootstrap(estimator, fit, data, transformation, problem.mse, problem.seed)
        fit_mse, mse = found.mse, found.original_mse
        ends = pivot_interval(t, np.sqrt(fit.at.g1 + fit.at.g2), found.pivots, problem.level)
        if ends is None:
            warn("There are too few replicates for a bootstrap interval, so it is the estimate ± z√mse.")
    elif default_mse is not None and problem.mse == estimator.default_mse:
        fit_mse = default_mse
    else:
        fit_mse = estimator.mse(fit, data.y, str(problem.mse))
    if (transformation.back, problem.mse) == ("slud_maiti", "analytic"):
        mse = estimator.slud_maiti_mse(fit, data.y, estimate)
    if mse is None:
        mse = transformation.mse(t, fit_mse, estimate) if transformation else fit_mse
    if ends is None:
        ends = normal_interval(t, fit_mse, problem.level)
    return _Errors(
        fit_mse, mse, (transformation.scale.inverse(ends[0]), transformation.scale.inverse(ends[1]))
    )


def _joint(problem: AreaProblem, estimator: Estimator, fit: Fit, errors: _Errors) -> dict[str, Any]:
    """The covariance of the errors between areas and, under a transformation, the predictive distribution."""
    factor, correlated = coefficient_factor(fit.at.d, fit.at.beta_covariance), estimator.correlated(fit)
    on_fit_scale = FactoredErrors(errors.fit_mse, factor, correlated)
    if not problem.transformation:
        return {"errors": on_fit_scale}
    scale = problem.transformation.scale
    return {
        "errors": FactoredErrors(errors.mse, factor, correlated, scale.slope(fit.prediction)),
        "predictive": TransformedNormal(fit.prediction, on_fit_scale, scale),
    }


def _effect_variances(x: Floats, fit: Fit) -> Floats:
    """Var(b̂ − b) = g₁ + diag(LX Q (LX)′), where LX = X − d."""
    return fit.at.g1 + quadratic_forms(x - fit.at.d, fit.at.beta_covariance[None])[0]
