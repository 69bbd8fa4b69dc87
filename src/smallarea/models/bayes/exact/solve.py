"""The posterior of a Gaussian model with independent effects, by quadrature over its one variance."""

from dataclasses import replace

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.inputs.options import Bayes
from smallarea.models.bayes.exact.nodes import Conjugate, Nodes
from smallarea.models.bayes.exact.quadrature import Rule, gauss_rule, integrate
from smallarea.models.bayes.exact.variances import variance_marginals
from smallarea.models.bayes.hierarchy import Hierarchy, UnitRows
from smallarea.models.bayes.inference import Priors, Request, Solution, variance_of
from smallarea.models.bayes.information import Pointwise, area_criteria, gaussian_criteria, student_points
from smallarea.models.bayes.posterior import Conditionals, Joint
from smallarea.models.bayes.review import review_coefficient_prior, review_variance_prior
from smallarea.numerics.quadratic import Quadratic

_COUNTS = (5, 10, 20)  # of the nodes of a Gauss rule


def solve(
    model: Hierarchy, request: Request, priors: Priors, start: float, rows: UnitRows | None
) -> Solution:
    """The variance is of the order of `start`. At unit level, the model was made from `rows`."""
    method, tail = request.method, np.inf
    given = Conjugate(model, priors.coefficients, method.error, None)
    facts, statistics = {"Method": "hierarchical Bayes, by quadrature"}, {}
    if method.ratio in (None, "mean"):
        tail = priors.variance.tail(model.between_df(priors.coefficients))
        density = _Density(Conjugate(model, priors.coefficients, method.error, priors.variance), tail)
        rule = integrate(density, density.moments, float(np.log(start)))
        lattice = density.last
        top = int(rule.weights.argmax())
        review_variance_prior(priors.variance, (lattice.log_likelihood[top], rule.points[top]), density.best)
    if method.ratio is None:
        nodes, weights = _reduced(density.conjugate, lattice, rule.weights, tail)
        facts["Convergence"] = f"reached in {density.count:,} evaluations, with {len(rule.points):,} nodes"
        statistics = {"log_marginal_likelihood": rule.log_integral, "integration_error": rule.error}
    else:
        value = (
            _mean(rule, priors, tail) if method.ratio == "mean" else _plugged_in(given, priors, method, start)
        )
        nodes = lattice = Nodes(given, np.array([value]))
        point, weights, tail = np.array([np.log(value) if value else -np.inf]), np.ones(1), np.inf
        rule = Rule(point, weights, np.zeros(1), np.nan, 0.0)
        source = {"mean": "its posterior mean", "reml": "its REML estimate"}.get(str(method.ratio))
        name = "ratio" if model.units else "variance"
        facts = {"Method": f"Bayes, with the {name} fixed at {source or 'the given value'}"}
    _review_coefficients(model, priors.coefficients, lattice, int(rule.logs.argmax()))
    marginals, count = nodes.mixture(weights, *nodes.targets), len(weights)
    kept = Conditionals((model,), priors.coefficients, nodes.variances, np.zeros(count), nodes.factors)
    roots = nodes.root @ request.encoding.to_basis.T * np.sqrt(nodes.factors)[:, None, None]
    beta = nodes.mixture(weights, nodes.beta @ request.encoding.to_basis.T, (roots**2).sum(axis=1))
    apart, effects = beta.means - beta.mean, nodes.mixture(weights, *nodes.effects)
    criteria = (
        area_criteria(model.y, model.psi, marginals) if rows is None else _unit_criteria(nodes, weights, rows)
    )
    return Solution(
        joint=Joint(marginals, kept, np.arange(count)),
        beta=beta,
        beta_covariance=np.einsum("k,kij,kil->jl", weights, roots, roots) + (apart.T * weights) @ apart,
        effects=effects.mean,
        effect_variances=variance_of(effects, tail),
        parameters=variance_marginals(
            rule, lattice.noise, request.level, tail, priors.variance.on == "sigma_u"
        ),
        statistics=statistics | criteria,
        facts=facts,
        tail=tail,
        gamma=weights @ nodes.gamma,
        ratios=nodes.variances,
    )


class _Density:
    """The log posterior of the log variance. It keeps the `last` rule's nodes, and the `best` likelihood."""

    def __init__(self, conjugate: Conjugate, tail: float) -> None:
        self.conjugate, self.count, self.best = conjugate, 0, (-np.inf, 0.0)
        # Where the variance has no mean, neither has that of an unsampled area.
        self._watched = slice(None) if tail > 1.01 else conjugate.seen

    def __call__(self, points: Floats) -> Floats:
        most = max(16, 2_000_000 // len(self.conjugate.seen))
        if len(points) > most:
            return np.append(self(points[:most]), self(points[most:]))
        try:
            with np.errstate(all="ignore"):
                nodes = Nodes(self.conjugate, np.exp(points))
        except np.linalg.LinAlgError:  # a variance so extreme that rounding hides a coefficient
            halves = np.array_split(points, 2)
            return (
                np.array([-np.inf]) if len(points) == 1 else np.concatenate([self(half) for half in halves])
            )
        failed = np.isnan(nodes.log_joint)
        top = np.where(failed, -np.inf, nodes.log_likelihood).argmax()
        self.best, self.count = (
            max(self.best, (nodes.log_likelihood[top], points[top])),
            self.count + len(points),
        )
        return np.where(failed, -np.inf, nodes.log_joint)

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        self.last = Nodes(self.conjugate, np.exp(points))
        return self.last.targets[0][:, self._watched], self.last.targets[1][:, self._watched]


def _reduced(conjugate: Conjugate, lattice: Nodes, weights: Floats, tail: float) -> tuple[Nodes, Floats]:
    """The shortest Gauss rule that gives every area the moments that the lattice gives it; else the lattice.

    Below the variance of a mean over all areas nothing changes any more, so the axis is linear there.
    """

    def figures(nodes: Nodes, weights: Floats) -> Floats:
        mixture = nodes.mixture(weights, *nodes.targets)
        return np.array([mixture.mean, weights @ np.sqrt(mixture.variances), np.sqrt(mixture.variance)])

    model, wanted = conjugate.model, figures(lattice, weights)
    floor = 1 / (
        (model.effect_scale / np.where(model.psi > 0, model.psi, np.inf)).sum() + 1 / lattice.variances[-1]
    )
    for count in _COUNTS:
        if tail > 2.01 and count < len(weights):
            points, shares = gauss_rule(np.log1p(lattice.variances / floor), weights, count)
            nodes = Nodes(conjugate, floor * np.expm1(points))
            if (abs(figures(nodes, shares) - wanted) <= 1e-8 * wanted[2] + 1e-14 * abs(wanted[0])).all():
                return nodes, shares
    return lattice, weights


def _unit_criteria(nodes: Nodes, weights: Floats, rows: UnitRows) -> dict[str, float]:
    """Over the sampled units, given the effects."""
    noise, scale = nodes.noise, 1.0 if rows.error_scale is None else rows.error_scale
    assert noise is not None
    unit = float(weights @ noise.mean)

    def points(k: int) -> Pointwise:
        mean, variance = nodes.rows(k, rows.x, rows.codes)
        return student_points(
            (rows.y - mean) ** 2 / (unit * scale), variance / scale, noise.shape[k], noise.rate[k] / unit
        )

    residuals = rows.y - rows.x @ (weights @ nodes.beta) - (weights @ nodes.effects[0])[rows.codes]
    return gaussian_criteria(weights, map(points, range(len(weights))), residuals, unit * scale)


def _mean(rule: Rule, priors: Priors, tail: float) -> float:
    if tail <= 1.01:
        raise InputError(
            f"With so few areas the prior ({priors.variance.description}) leaves the posterior mean "
            'infinite, so ratio="mean" has nothing to plug in. Use ratio="reml" or None, or a proper prior '
            "such as sa.PC."
        )
    return float(rule.weights @ np.exp(rule.points))


def _plugged_in(given: Conjugate, priors: Priors, method: Bayes, start: float) -> float:
    """The given value, or the one that maximises the likelihood with β and σ²ₑ integrated out."""
    from scipy.optimize import minimize_scalar

    model, likelihood = given.model, _Density(given, np.inf)
    if not isinstance(method.ratio, str):
        if method.ratio == 0 and not model.psi.all():
            raise InputError(
                "Bayes: ratio=0 cannot be used where a sampling variance is 0. Give a positive value."
            )
        return float(method.ratio or 0.0)
    if model.between_df(priors.coefficients) < 1:
        raise InputError(
            "REML needs more sampled areas than coefficients. Drop covariates, or give ratio= a number."
        )
    scan = np.arange(-20.0, 21.0)
    values = likelihood(np.log(start) + scan)
    best = scan[values.argmax()]
    found = minimize_scalar(
        lambda point: -likelihood(np.log([start]) + point)[0],
        bounds=(best - 1, best + 1),
        method="bounded",
        options={"xatol": 1e-9},
    )
    if (best == scan[0] or values[0] >= -found.fun - 1e-8) and model.psi.all():
        warn(
            "The REML estimate of the area variance is 0, so the fit has no area effects. ratio=None "
            "integrates instead."
        )
        return 0.0
    return start * float(np.exp(found.x))


def _review_coefficients(model: Hierarchy, prior: Quadratic, nodes: Nodes, top: int) -> None:
    if len(prior.root):
        flat = Conjugate(replace(model, units=0), Quadratic.flat(model.x.shape[1]), None, None)
        try:
            free = Nodes(flat, nodes.variances[[top]]).rss[0]
        except np.linalg.LinAlgError:  # the data alone do not determine β, and so cannot contradict the prior
            return
        review_coefficient_prior(prior, (nodes.rss[top] - free) / nodes.factors[top])
