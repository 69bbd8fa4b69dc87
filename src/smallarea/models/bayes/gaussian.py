"""Hierarchical Bayes for the Fay-Herriot and the nested error model, with independent or BYM2 effects."""

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.options import PC, Bayes
from smallarea.models.bayes.exact import solve as exact
from smallarea.models.bayes.hierarchy import Hierarchy, UnitRows
from smallarea.models.bayes.inference import Inference, Priors, Request, Solution, report, variance_of
from smallarea.models.bayes.latent import spatial
from smallarea.models.bayes.review import review_error_prior
from smallarea.models.multilevel.priors import (
    VariancePrior,
    coefficient_prior,
    require_computable,
    variance_prior,
)
from smallarea.numerics.quadratic import Quadratic
from smallarea.numerics.scales import IdentityScale, LogitScale, LogScale, Scale


def infer(
    model: Hierarchy, request: Request, *, rows: UnitRows | None = None, scale: Scale | None = None
) -> Inference:
    """The posterior of a model. At unit level, `rows` are those that it was made from.

    An area-level model may be on a transformed `scale`; estimates are then carried back.
    """
    method, scale = request.method, scale or IdentityScale()
    _require_coherent(method, model)
    coefficients = coefficient_prior(method.coefficients, request.encoding)
    start, spread = _orders_of_size(model, rows)
    require_computable(method, coefficients, spread, relative=rows is not None)
    given = method.prior
    if given is None and model.structure is not None:
        given = PC(1.0 if isinstance(scale, LogitScale) else spread, 0.01)
    prior = variance_prior(given, "ratio" if model.units else "sigma2_u", start, spread)
    if model.units:
        _require_noise(model, method, coefficients)
    if method.ratio in (None, "mean"):
        prior.require_proper_posterior(model.between_df(coefficients), int(np.isfinite(model.psi).sum()))
        _require_room_at_zero(model, prior, request)
    priors = Priors(prior, coefficients, request.mixing_on(model.structure))
    found = (exact if model.structure is None else spatial).solve(model, request, priors, start, rows)
    review_error_prior(model, method.error)
    return report(request, priors, found, scale, _carried_back(found, scale, model, request))


def _require_noise(model: Hierarchy, method: Bayes, coefficients: Quadratic) -> None:
    df, scale = (method.error.df, method.error.scale) if method.error else (0.0, 0.0)
    left = model.units - model.x.shape[1] + len(coefficients.root) + df
    if left <= 2 or model.rss + df * scale <= 1e-26 * (model.y**2 / model.psi).sum():
        raise InputError(
            f"The {counted(model.units, 'sampled unit')} leave too little variation within areas, after the "
            "covariates, for the posterior of the unit variance to be proper with a finite mean. Use fewer "
            "covariates, or give it a prior: sa.Bayes(error=sa.ScaledInvChi2(df, scale))."
        )


def _require_coherent(method: Bayes, model: Hierarchy) -> None:
    if method.error is not None and not model.units:
        raise InputError(
            "Bayes: error= is the prior of the unit variance in sa.nested_error. An area-level model takes "
            "its sampling variances as known: leave error= out."
        )
    if method.ratio is not None and model.structure is not None:
        raise InputError(
            "Bayes: ratio= plugs in the variance of independent effects. With BYM2, leave it out."
        )
    if method.ratio not in (None, "mean") and method.prior is not None:
        raise InputError(
            f"Bayes: with ratio={method.ratio!r} the variance is fixed, so its prior would have no effect. "
            'Leave prior= out, or use ratio="mean" or None.'
        )


def _orders_of_size(model: Hierarchy, rows: UnitRows | None) -> tuple[float, float]:
    """Where to start looking for the variance or ratio, and the standard deviation of the response."""
    seen = np.isfinite(model.psi)
    y, psi = model.y[seen], model.psi[seen]
    if rows is not None:
        scale = np.broadcast_to(model.effect_scale, len(seen))[seen]
        return 10 * float(np.median(psi / scale)), float(
            np.std(rows.y, ddof=1) / np.sqrt(scale.mean())
        ) or 1.0
    residuals = y - model.x[seen] @ np.linalg.lstsq(model.x[seen], y)[0]
    start = float((residuals**2).mean() + np.median(psi))
    if start <= 1e-26 * (y**2).mean():
        raise InputError(
            "The covariates fit the direct estimates exactly and most sampling variances are 0, so the "
            "posterior is improper. Check the variances; sa.smooth_variances replaces zeros."
        )
    varies = np.ptp(y) > 1e-12 * abs(y).max()
    return start, float(np.std(y, ddof=1) if varies else np.sqrt(start))


def _require_room_at_zero(model: Hierarchy, prior: VariancePrior, request: Request) -> None:
    """Each exact observation that the covariates fit with one to spare makes the likelihood grow as 1/σᵤ."""
    exact = model.psi == 0
    if exact.sum() < 2:
        return
    x, y = model.x[exact], model.y[exact]
    beta, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-10)
    if abs(y - x @ beta).max() <= 1e-10 * abs(model.y).max() and (len(y) - rank) / 2 > prior.low - 0.2:
        raise InputError(
            f"Areas {listing(request.index[exact])} have a sampling variance of 0 and lie exactly on the "
            "regression, which leaves the posterior improper at σᵤ = 0. Replace those variances with "
            "sa.smooth_variances."
        )


def _carried_back(
    found: Solution, scale: Scale, model: Hierarchy, request: Request
) -> tuple[Floats, Floats, Floats | None]:
    """The posterior mean and variance on the original scale, and the slope of the way there."""
    marginals, tail = found.joint.marginals, found.tail
    if isinstance(scale, IdentityScale):
        return marginals.mean, variance_of(marginals, tail), None
    weights, means, variances = marginals.weights, marginals.means, marginals.variances
    # The cost of a scale's quadrature is set by the widest normal, so nodes of like width go together.
    width = np.searchsorted([1, 9, 64], variances.max(axis=1))
    groups = [width == rank for rank in np.unique(width)]
    with np.errstate(over="ignore", invalid="ignore"):
        estimate = np.sum([weights[k] @ scale.mean(means[k], variances[k]) for k in groups], axis=0)
        mse = np.sum(
            [weights[k] @ scale.squared_error(means[k], variances[k], estimate) for k in groups], axis=0
        )
    exact = (variances == 0).all(axis=0)
    estimate, mse = np.where(exact, scale.inverse(marginals.mean), estimate), np.where(exact, 0.0, mse)
    unsampled = np.isinf(model.psi)
    if isinstance(scale, LogScale) and unsampled.any() and len(weights) > 1:
        warn(
            "On the log scale an unsampled area has no posterior mean. For "
            f"{listing(request.index[unsampled])} the estimate is the median, and the MSE is its square "
            "times the posterior variance of the logarithm."
        )
        unsampled = unsampled if found.rows is None else unsampled[np.argsort(found.rows)]
        median = scale.inverse(marginals.quantile(0.5))
        estimate = np.where(unsampled, median, estimate)
        mse = np.where(unsampled, median**2 * variance_of(marginals, tail), mse)
    return estimate, mse, scale.slope(marginals.mean)
