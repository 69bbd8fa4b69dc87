"""Hierarchical Bayes for the Fay-Herriot and the nested error model, with independent or BYM2 effects."""

import numpy as np
from scipy.special import gammaln

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.options import PC, Bayes, ScaledInvChi2
from smallarea.models.bayes import information
from smallarea.models.bayes.hierarchy import Hierarchy, UnitRows, integrate_noise
from smallarea.models.bayes.inference import Inference, Request, report, variance_of
from smallarea.models.bayes.nodes import Grid, Node, Visit, explore, review_coefficient_prior
from smallarea.models.bayes.posterior import Conditionals, Joint, Posterior
from smallarea.models.bayes.quadrature import Rule
from smallarea.models.multilevel.priors import (
    VariancePrior,
    coefficient_prior,
    require_computable,
    variance_prior,
)
from smallarea.numerics.mixture import Mixture
from smallarea.numerics.quadratic import LOG_2PI, Quadratic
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
    density = _Density(model, coefficients, prior, method.error)
    tail = np.inf
    if method.ratio in (None, "mean"):
        tail = prior.tail(model.between_df(coefficients))
        grid = _integrated(density, request, start, tail)
    if method.ratio is not None:
        value = _posterior_mean(grid, tail) if method.ratio == "mean" else _plugged_in(density, method, start)
        grid, tail = _single(density, value), np.inf
    review_coefficient_prior(model, coefficients, grid)
    _review_error_prior(model, method.error)
    marginals = grid.mixture(lambda node: (node.mean, node.variance))
    factors = np.array([1.0 if node.noise is None else node.noise.mean for node in grid.nodes])
    kept = Conditionals((model,), coefficients, grid.variances, grid.phis, factors)
    posterior = Posterior(Joint(marginals, kept, np.arange(len(factors))), scale)
    signal = grid.variances[:, None] * model.effect_scale
    with np.errstate(invalid="ignore"):
        gamma = grid.rule.weights @ np.where(model.psi == 0, 1.0, signal / (signal + model.psi))
    return report(
        request,
        grid,
        posterior,
        _carried_back(marginals, scale, model, request, tail),
        slope=None if isinstance(scale, IdentityScale) else scale.slope(marginals.mean),
        statistics=_area_criteria(model, marginals) if rows is None else _unit_criteria(kept, grid, rows),
        tail=tail,
        gamma=gamma if model.structure is None else None,
    )


class _Density:
    """The posterior of the variance parameters, with β, the effects and σ²ₑ integrated out."""

    def __init__(
        self, model: Hierarchy, coefficients: Quadratic, prior: VariancePrior, error: ScaledInvChi2 | None
    ) -> None:
        self.model, self.coefficients, self.prior = model, coefficients, prior
        self._df: float = model.units - model.x.shape[1] + len(coefficients.root)
        self._squares, self._constant = model.rss, 0.0
        if error is not None:
            self._df, self._squares = self._df + error.df, model.rss + error.df * error.scale
            self._constant = error.df / 2 * np.log(error.df * error.scale / 2) - gammaln(error.df / 2)
        if model.units and (self._df <= 2 or self._squares <= 1e-26 * (model.y**2 / model.psi).sum()):
            raise InputError(
                f"The {counted(model.units, 'sampled unit')} leave too little variation within areas, after "
                "the covariates, for the posterior of the unit variance to be proper with a finite mean. "
                "Use fewer covariates, or give it a prior: sa.Bayes(error=sa.ScaledInvChi2(df, scale))."
            )

    def __call__(self, variance: float, phi: float = 0.0, *, fixed: bool = False) -> Visit:
        """The model at a variance or ratio. One that is `fixed` has no prior."""
        model, prior = self.model, self.prior
        latent = model.latent(variance, phi, self.coefficients)
        log_prior = 0.0 if fixed else prior.log_density(variance)
        noise = None
        if model.units:
            squares = self._squares + max(latent.rss, 0.0)
            noise = plain = integrate_noise(self._df, squares)
            likelihood = latent.log_constant + self._constant + plain.log_integral
            if prior.rate is not None and not fixed:
                noise = integrate_noise(self._df, squares, prior.rate * np.sqrt(variance))
                log_prior = noise.log_integral - plain.log_integral
        else:
            likelihood = latent.log_constant - latent.rss / 2
        return Visit(
            likelihood + log_prior, likelihood, lambda: Node.of(latent, model.goal.given(latent), noise)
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


def _integrated(density: _Density, request: Request, start: float, tail: float) -> Grid:
    model, prior = density.model, density.prior
    seen = np.isfinite(model.psi)
    prior.require_proper_posterior(model.between_df(density.coefficients), int(seen.sum()))
    _require_room_at_zero(model, prior, request)
    mixing = request.mixing_on(model.structure)
    return explore(density, prior, mixing, start, watched=None if tail > 1.01 else seen)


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


def _posterior_mean(grid: Grid, tail: float) -> float:
    if tail <= 1.01:
        raise InputError(
            f"With so few areas the prior ({grid.prior.description}) leaves the posterior mean infinite, so "
            'ratio="mean" has nothing to plug in. Use ratio="reml" or None, or a proper prior such as sa.PC.'
        )
    return float(grid.rule.weights @ grid.variances)


def _plugged_in(density: _Density, method: Bayes, start: float) -> float:
    """The given value, or the one that maximises the likelihood with β and σ²ₑ integrated out."""
    from scipy.optimize import minimize_scalar

    if not isinstance(method.ratio, str):
        return float(method.ratio or 0.0)
    if density.model.between_df(density.coefficients) < 1:
        raise InputError(
            "REML needs more sampled areas than coefficients. Drop covariates, or give ratio= a number."
        )

    def deviance(log_value: float) -> float:
        return -density(start * float(np.exp(log_value)), fixed=True).log_likelihood

    scan = np.arange(-20.0, 21.0)
    best = scan[np.argmin([deviance(point) for point in scan])]
    found = minimize_scalar(deviance, bounds=(best - 1, best + 1), method="bounded", options={"xatol": 1e-9})
    if (best == scan[0] or deviance(scan[0]) <= found.fun + 1e-8) and density.model.psi.all():
        warn(
            "The REML estimate of the area variance is 0, so the fit has no area effects. ratio=None "
            "integrates instead."
        )
        return 0.0
    return start * float(np.exp(found.x))


def _single(density: _Density, value: float) -> Grid:
    if value == 0 and not density.model.psi.all():
        raise InputError(
            "Bayes: ratio=0 cannot be used where a sampling variance is 0. Give a positive value."
        )
    rule = Rule.single(np.array([np.log(value) if value else -np.inf]))
    return Grid(rule, [density(value, fixed=True).finish()], density.prior)


def _review_error_prior(model: Hierarchy, error: ScaledInvChi2 | None) -> None:
    df = model.units - int(np.isfinite(model.psi).sum()) - len(model.within.root)
    if error is not None and df >= 3 and error.df >= 1 and not 0.01 < model.rss / df / error.scale < 100:
        warn(
            f"The scale of the prior on the unit variance, {error.scale:.3g}, is far from the variance "
            f"within areas, about {model.rss / df:.3g}. It is a variance in the units of the response: "
            "change sa.ScaledInvChi2's scale."
        )


def _carried_back(
    marginals: Mixture, scale: Scale, model: Hierarchy, request: Request, tail: float
) -> tuple[Floats, Floats]:
    """The posterior mean and variance on the original scale."""
    if isinstance(scale, IdentityScale):
        return marginals.mean, variance_of(marginals, tail)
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
        median = scale.inverse(marginals.quantile(0.5))
        estimate = np.where(unsampled, median, estimate)
        mse = np.where(unsampled, median**2 * variance_of(marginals, tail), mse)
    return estimate, mse


def _area_criteria(model: Hierarchy, marginals: Mixture) -> dict[str, float]:
    """Over the sampled areas, except those without sampling error, which have no density."""
    seen = np.isfinite(model.psi) & (model.psi > 0)
    y, psi = model.y[seen], model.psi[seen]
    points = (
        information.normal_points((y - mean[seen]) ** 2 / psi, variance[seen] / psi)
        for mean, variance in zip(marginals.means, marginals.variances, strict=True)
    )
    found = information.criteria(marginals.weights, points, log_factor=-float(np.log(psi).sum()) / 2)
    at_mean = (LOG_2PI + np.log(psi) + (y - marginals.mean[seen]) ** 2 / psi).sum()
    return information.summarized(*found, at_mean=float(at_mean))


def _unit_criteria(kept: Conditionals, grid: Grid, rows: UnitRows) -> dict[str, float]:
    """Over the sampled units, given the effects."""
    weights = grid.rule.weights
    unit = float(weights @ kept.factors)
    scale = np.ones(len(rows.y)) if rows.error_scale is None else rows.error_scale

    def points(k: int) -> information.Pointwise:
        noise = grid.nodes[k].noise
        assert noise is not None
        mean, variance = kept.latent(k).rows(rows.x, rows.codes)
        return information.student_points(
            (rows.y - mean) ** 2 / (unit * scale), variance / scale, noise.shape, noise.rate / unit
        )

    nodes, shares, _ = grid.thinned(len(rows.y))
    logdet = float(np.log(unit * scale).sum())
    found = information.criteria(shares, map(points, nodes), log_factor=-logdet / 2)
    beta = grid.coefficients()[0]
    effects = weights @ np.array([node.effect_mean for node in grid.nodes])
    squares = ((rows.y - rows.x @ beta - effects[rows.codes]) ** 2 / (unit * scale)).sum()
    return information.summarized(*found, at_mean=float(len(rows.y) * LOG_2PI + logdet + squares))
