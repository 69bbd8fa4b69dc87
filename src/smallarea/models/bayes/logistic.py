"""Hierarchical Bayes for a response of 0 and 1, with independent or BYM2 effects."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError, InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.options import PC
from smallarea.models.bayes import information
from smallarea.models.bayes.hierarchy import Goal, Hierarchy
from smallarea.models.bayes.inference import Inference, Request, report
from smallarea.models.bayes.logistic_posterior import Counts, LogisticModel, separating_direction
from smallarea.models.bayes.mean_probability import DesignRows, MeanProbability, tabulate
from smallarea.models.bayes.nodes import Grid, Node, Visit, explore, review_coefficient_prior
from smallarea.models.bayes.posterior import Conditionals, Joint, Posterior
from smallarea.models.multilevel.priors import coefficient_prior, require_computable, variance_prior
from smallarea.numerics.bym2 import Structure
from smallarea.numerics.hermite import normal_rule
from smallarea.numerics.mixture import Mixture, bend, bends_for
from smallarea.numerics.quadratic import Quadratic
from smallarea.numerics.scales import LogitScale

_SCAN = np.arange(-6.0, 3.0, 2.0)  # σᵤ from 0.05 to 2.7: the logit scale has no units
_WIDE = 3.5  # σᵤ, from where the approximation's error grows beyond a few per cent
_LARGEST = 1e3  # a variance of logits beyond which every probability is 0 or 1


def infer_logistic(
    counts: Counts,
    request: Request,
    means: Floats,
    census: Callable[[], Iterable[DesignRows]] | None,
    structure: Structure | None,
) -> Inference:
    """The posterior of each area's mean probability.

    `counts` and the area `means` of the design are in the orthonormal basis. `census` gives the population
    in the design's own columns; it is None where the covariates are constant within areas.
    """
    coefficients = coefficient_prior(request.method.coefficients, request.encoding)
    require_computable(request.method, coefficients, 1.0, relative=False)
    _require_proper(counts, request, coefficients)
    grid = _integrated(counts, request, coefficients, structure)
    review_coefficient_prior(grid.nodes[grid.top].record.model, coefficients, grid)
    _review_cases(counts, grid, coefficients)
    _review_spread(grid)
    link: MeanProbability | LogitScale = LogitScale()
    if census is not None:
        basis, (beta, covariance) = request.encoding.to_basis, grid.coefficients()
        effects = grid.rule.weights @ np.array([node.effect_mean for node in grid.nodes])
        centres, link = tabulate(census, basis @ beta, basis @ covariance @ basis.T, effects)
        means = centres @ basis
    nodes, weights, error = grid.thinned(len(counts.codes) + len(means))
    models = [replace(grid.nodes[k].record.model, goal=Goal(means)) for k in nodes]
    kept = Conditionals(
        tuple(models), coefficients, grid.variances[nodes], grid.phis[nodes], np.ones(len(nodes))
    )
    marginals, statistics = _marginals(kept, weights, [grid.nodes[k].record.skewness for k in nodes], counts)
    return report(
        request,
        grid,
        Posterior(Joint(marginals, kept, np.arange(len(nodes))), link),
        marginals.carried(link.inverse),
        slope=link.slope(marginals.mean),
        statistics={"integration_error": max(grid.rule.error, error), **statistics},
        tail=np.inf,
    )


@dataclass(frozen=True, eq=False)
class _Record:
    """What is kept of a node's `Approximation`: all but its sparse factor."""

    model: Hierarchy
    skewness: Floats
    move: float


def _require_proper(counts: Counts, request: Request, coefficients: Quadratic) -> None:
    from scipy.linalg import null_space

    if request.method.error is not None:
        raise InputError('Bayes: error= is the prior of a unit variance, and family="binomial" has none.')
    free = null_space(coefficients.root / np.linalg.norm(coefficients.root, axis=1)[:, None], 1e-10)
    if (direction := separating_direction(counts, free)) is None:
        return
    remedy = (
        "give the coefficients a proper prior, such as sa.Bayes(coefficients=sa.Normal(0, precision=0.1))"
    )
    if counts.cases.sum() in (0, counts.trials.sum()):
        raise InputError(
            f"The response is {int(counts.cases.sum() > 0)} for every unit, which leaves the posterior "
            f"improper. Check how it was coded, or {remedy}."
        )
    basis = request.encoding.to_basis
    size = abs(basis @ direction) * np.linalg.norm(np.linalg.inv(basis), axis=0)
    names = [
        name for name, part in zip(request.encoding.columns, size, strict=True) if part > 0.05 * size.max()
    ]
    raise InputError(
        "Cases are separated from other units by "
        f"{listing([n for n in names if n != 'Intercept'] or names)}, as when a category has no case or only "
        f"cases. That leaves the posterior improper. Merge such categories, drop the term, or {remedy}."
    )


def _integrated(
    counts: Counts, request: Request, coefficients: Quadratic, structure: Structure | None
) -> Grid:
    prior = variance_prior(request.method.prior or PC(1, 0.01), "sigma2_u", 1.0, 1.0)
    # Only an area with both outcomes makes the likelihood fall as σᵤ grows; each flat coefficient undoes one.
    cases, trials = (np.bincount(counts.codes, values) for values in (counts.cases, counts.trials))
    mixed = int(((cases > 0) & (cases < trials)).sum())
    flat = counts.x.shape[1] - len(coefficients.root)
    if prior.low > 0.2 and prior.tail(mixed - flat) <= 2:
        raise InputError(
            f"Only {mixed:,} areas have both cases and other units. With so few, the prior "
            f"({prior.description}) leaves the posterior of the area variance improper or without moments. "
            "Use sa.PC(1, 0.01)."
        )
    prior.require_proper_posterior(mixed - flat, mixed)
    model = LogisticModel(counts, len(request.index), coefficients, structure)
    heights: list[float] = []

    def visit(variance: float, phi: float) -> Visit | None:
        if variance > _LARGEST or (log_prior := prior.log_density(variance)) == -np.inf:
            return None
        found = model.fit(variance, phi)
        heights.append(found.log_likelihood + log_prior)
        if variance > _LARGEST / 4 and heights[-1] > max(heights) - 4:
            raise InputError(
                "The variance of the area effects runs off to infinity: most areas have no case or only "
                "cases. Check the response and the area column, or use a tighter prior, such as sa.PC(1, "
                "0.01)."
            )
        record = _Record(found.model, found.skewness, found.move)
        finish = partial(Node.of, found.latent, found.latent.target(found.model.x), record=record)
        return Visit(heights[-1], found.log_likelihood, finish)

    grid = explore(visit, prior, request.mixing_on(structure), 1.0, scan=_SCAN, rough=True)
    if (unsettled := grid.rule.weights @ [node.record.move for node in grid.nodes]) > 0.02:
        raise ConvergenceError(
            f"The approximation to the binomial likelihood still moves by {unsettled:.2g} standard "
            "deviations. A tighter prior on the area variance or on the coefficients steadies it."
        )
    return grid


def _review_cases(counts: Counts, grid: Grid, coefficients: Quadratic) -> None:
    """Warn where the coefficients are far from normal, which a correction by area cannot mend."""
    model = grid.nodes[grid.top].record.model
    latent = model.latent(grid.variances[grid.top], grid.phis[grid.top], coefficients)
    eta, variance = latent.rows(counts.x, counts.codes)
    excess = variance - latent.target(model.x).variance[counts.codes]
    # A category with k cases adds 1/k to the variance of its logits, and has a leverage of about 1.
    p = expit(eta / np.sqrt(1 + 0.35 * variance))
    leverage = (counts.trials * p * (1 - p) * excess)[excess > 0.4].sum()
    rarer = min(counts.cases.sum(), (counts.trials - counts.cases).sum())
    if rarer < 5 or leverage > 0.3:
        cause = (
            f"The rarer outcome occurs {counted(int(rarer), 'time')}"
            if rarer < 5
            else "A coefficient rests on one or two units of the rarer outcome, or on none"
        )
        warn(
            f"{cause}, so the posterior is only roughly approximated, and so are the intervals. Merge "
            "rare categories, drop terms, or give the coefficients a prior with sa.Normal."
        )


def _review_spread(grid: Grid) -> None:
    """Warn where the effects are so wide that many areas have one outcome, and a one-sided likelihood."""
    if (sd := float(grid.rule.weights @ np.sqrt(grid.variances))) > _WIDE:
        warn(
            f"The area effects have a standard deviation of about {sd:.2g} on the logit scale, so many areas "
            "have no case or only cases. The posterior is then only roughly approximated: probabilities "
            "near 0 or 1, and their standard errors, may be off by a tenth of themselves. A covariate that "
            "tells such areas apart would help."
        )


def _marginals(
    kept: Conditionals, weights: Floats, skews: list[Floats], counts: Counts
) -> tuple[Mixture, dict[str, float]]:
    """The posterior of each area's t = x̃′β + b; and DIC and WAIC, over the sampled units."""
    means, variances, bends = np.empty((3, len(weights), len(skews[0])))
    centre = np.zeros(len(counts.codes))

    def points(k: int) -> information.Pointwise:
        model = kept.models[k]
        latent = model.latent(kept.variances[k], kept.phis[k], kept.coefficients)
        target, level = model.goal.given(latent), latent.target(model.x)
        shared = ((target.d @ latent.beta_covariance) * level.d).sum(axis=1) + latent.effects.diagonal()
        correlation = shared / np.sqrt(target.variance * level.variance)
        means[k], variances[k], bends[k] = target.mean, target.variance, bends_for(skews[k] * correlation**3)
        eta, variance = latent.rows(counts.x, counts.codes)
        centre[:] += weights[k] * eta
        share = np.minimum(level.variance[counts.codes] / variance, 1.0) ** 1.5
        return _bernoulli_points(eta, np.sqrt(variance), bends_for(skews[k][counts.codes] * share))

    units = np.concatenate([counts.cases, counts.trials - counts.cases])
    found = information.criteria(weights, map(points, range(len(weights))), counts=units)
    at_mean = 2 * float(units @ np.logaddexp(0, np.concatenate([-centre, centre])))
    return Mixture(weights, means, variances, bends=bends), information.summarized(*found, at_mean=at_mean)


def _bernoulli_points(eta: Floats, sd: Floats, bends: Floats) -> information.Pointwise:
    """For a case in each cell, and then for a unit that is not one."""
    nodes, weights = normal_rule(5 if sd.max() < 0.6 else 13)
    first, second, mean = np.zeros((3, 2 * len(eta)))
    for node, weight in zip(nodes, weights, strict=True):
        moved = eta + sd * bend(node, bends)
        other = -np.logaddexp(0, moved)
        logs = np.concatenate([moved + other, other])
        first += weight * logs
        second += weight * logs**2
        mean += weight * np.exp(logs)
    return information.Pointwise(first, second - first**2, mean)
