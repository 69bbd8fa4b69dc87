"""Hierarchical Bayes for a response of 0 and 1, with independent or BYM2 effects."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.census_means import EncodedRows
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.options import PC
from smallarea.models.bayes import information
from smallarea.models.bayes.hierarchy import UnitRows
from smallarea.models.bayes.inference import Inference, Priors, Request, report
from smallarea.models.bayes.latent.levels import Levels
from smallarea.models.bayes.latent.mean_probability import centres_of, tabulate
from smallarea.models.bayes.latent.posed import Posed, effects_of, variance_hyper
from smallarea.models.multilevel import terms
from smallarea.models.multilevel.engine import Fit, is_separated
from smallarea.models.multilevel.evidence import State, state_at
from smallarea.models.multilevel.families import Binomial
from smallarea.models.multilevel.groups import distinct_rows
from smallarea.models.multilevel.predict import Targets, predict
from smallarea.models.multilevel.priors import (
    VariancePrior,
    coefficient_prior,
    require_computable,
    variance_prior,
)
from smallarea.models.multilevel.sites import normalized
from smallarea.models.multilevel.system import Model
from smallarea.numerics.bym2 import Structure
from smallarea.numerics.mixture import Mixture, bends_for
from smallarea.numerics.scales import LogitScale

_WIDE = 3.5  # σᵤ, from where the approximation's error grows beyond a few per cent
_LARGEST = 250.0  # a variance of logits beyond which nearly every probability is 0 or 1


def infer_logistic(
    rows: UnitRows,
    request: Request,
    means: Floats,
    census: Callable[[], Iterable[EncodedRows]] | None,
    structure: Structure | None,
) -> Inference:
    """The posterior of each area's mean probability.

    `rows` and the area `means` of the design are in the orthonormal basis. `census` gives the population
    in the design's own columns; it is None where the covariates are constant within areas.
    """
    if request.method.error is not None:
        raise InputError('Bayes: error= is the prior of a unit variance, and family="binomial" has none.')
    coefficients, areas = coefficient_prior(request.method.coefficients, request.encoding), len(means)
    require_computable(request.method, coefficients, 1.0, relative=False)
    ranks, basis = label_ranks(request.index), request.encoding.to_basis
    cells, first = distinct_rows([rows.codes, *rows.x.T])
    counts, codes = Binomial(rows.y, np.ones(len(cells))).summed(cells), ranks[rows.codes[first]]
    model = Model(counts, rows.x[first], [], coefficients)
    _require_proper(model, counts, request)
    prior = variance_prior(request.method.prior or PC(1, 0.01), "sigma2_u", 1.0, 1.0)
    _require_mixed_areas(prior, counts, codes, len(basis) - len(coefficients.root))
    priors = Priors(prior, coefficients, request.mixing_on(structure))
    effects, variance = effects_of(priors, structure, areas), variance_hyper("sigma2_u", prior, 0.1)
    model = replace(model, terms=[terms.Term(terms.indicators(codes, areas), effects, variance)])
    posed = Posed.of(model, request, priors, ranks)
    _review_spread(posed.fit)
    top, own = posed.fit.central, np.arange(areas)
    _review_cases(counts, top, Levels(top, counts, codes, areas).excess)

    def pieces() -> Iterable[EncodedRows]:
        return (
            EncodedRows(each.x @ basis, ranks[each.codes], each.counts)
            for each in (census() if census else ())
        )

    centres, sizes = means[np.argsort(ranks)], None
    if census is not None:
        centres, sizes = centres_of(pieces(), top.beta, top.u[:areas])
    fit, changes, sums = _corrected(posed.fit, counts, codes, centres)
    found = predict(
        fit, Targets("logit", own, np.ones(areas), centres, [terms.indicators(own, areas)], codes)
    )
    marginals = _changed(found.joint.marginals, changes)
    found = replace(found, joint=replace(found.joint, marginals=marginals))
    link = (
        LogitScale()
        if sizes is None
        else tabulate(pieces(), centres, sizes, found.beta.mean, found.beta_covariance)
    )
    centre = model.x @ found.beta.mean + found.effects[codes]
    units = np.concatenate([counts.y, counts.size - counts.y])
    criteria = information.criteria(
        np.ones(1), [sums], -2 * float(units @ log_expit(np.append(centre, -centre))), units
    )
    moments = *marginals.carried(link.inverse), link.slope(marginals.mean)
    return report(request, priors, replace(posed, fit=fit).solution(found, criteria), link, moments)


def _corrected(
    fit: Fit, counts: Binomial, codes: Ints, centres: Floats
) -> tuple[Fit, Floats, information.Pointwise]:
    """The fit with corrected weights, the changes (3, K, M) of the targets, and the units' densities."""
    changes, logs, sums = [], np.log(fit.weights), np.zeros((3, 2 * len(codes)))
    base = Levels(fit.central, counts, codes, len(centres)).log_ratio
    for k, (z, sites) in enumerate(zip(fit.z, fit.sites, strict=True)):
        levels = Levels(state_at(fit.system, z, sites), counts, codes, len(centres))
        changes.append(levels.of_targets(centres))
        logs[k], points = logs[k] + levels.log_ratio - base, levels.points()
        sums += np.exp(logs[k]) * np.array(
            [points.mean_log, points.variance_log + points.mean_log**2, points.mean]
        )
    weights, total = normalized(logs)
    first, second, mean = sums / np.exp(total)
    fit = replace(fit, weights=weights, log_evidence=fit.log_evidence + base + float(total))
    return fit, np.array(changes).transpose(1, 0, 2), information.Pointwise(first, second - first**2, mean)


def _changed(marginals: Mixture, changes: Floats) -> Mixture:
    """The skew is that of the area's own level, unless the engine finds more through the coefficients."""
    variances = marginals.variances + changes[1]
    bends = bends_for(changes[2] / variances**1.5)
    if marginals.bends is not None:
        bends = np.where(abs(changes[2]) < 0.15 * variances**1.5, marginals.bends, bends)
    return Mixture(marginals.weights, marginals.means + changes[0], variances, bends=bends)


def _require_proper(model: Model, counts: Binomial, request: Request) -> None:
    """Under a flat prior the posterior is improper along a direction of β that separates the cases."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    root = model.prior.root
    free = null_space(root / np.linalg.norm(root, axis=1)[:, None], 1e-10)
    if not free.size or not is_separated(model):
        return
    x = model.x @ free * np.sqrt(counts.size.sum())  # Konis's (2007) linear programme finds the direction
    signed = np.vstack([x[counts.y > 0], -x[counts.y < counts.size]])
    found = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    if not found.success or (signed @ found.x).max() <= 1e-4:
        return
    remedy = (
        "give the coefficients a proper prior, such as sa.Bayes(coefficients=sa.Normal(0, precision=0.1))"
    )
    if counts.y.sum() in (0, counts.size.sum()):
        raise InputError(
            f"The response is {int(counts.y.sum() > 0)} for every unit, which leaves the posterior "
            f"improper. Check how it was coded, or {remedy}."
        )
    basis = request.encoding.to_basis
    size = abs(basis @ free @ found.x) * np.linalg.norm(np.linalg.inv(basis), axis=0)
    names = [
        name for name, part in zip(request.encoding.columns, size, strict=True) if part > 0.05 * size.max()
    ]
    raise InputError(
        "Cases are separated from other units by "
        f"{listing([n for n in names if n != 'Intercept'] or names)}, as when a category has no case or only "
        f"cases. That leaves the posterior improper. Merge such categories, drop the term, or {remedy}."
    )


def _require_mixed_areas(prior: VariancePrior, counts: Binomial, codes: Ints, flat: int) -> None:
    """Only an area with both outcomes makes the likelihood fall as σᵤ grows; a `flat` term undoes one."""
    cases, trials = np.bincount(codes, counts.y), np.bincount(codes, counts.size)
    mixed = int(((cases > 0) & (cases < trials)).sum())
    if prior.low > 0.2 and prior.tail(mixed - flat) <= 2:
        raise InputError(
            f"Only {mixed:,} areas have both cases and other units. With so few, the prior "
            f"({prior.description}) leaves the posterior of the area variance improper or without moments. "
            "Use sa.PC(1, 0.01)."
        )
    prior.require_proper_posterior(mixed - flat, mixed)


def _review_cases(counts: Binomial, top: State, excess: Floats) -> None:
    """Warn where the coefficients are far from normal, which a correction by area cannot mend."""
    eta, variance = top.eta, top.normal.row_variances
    # A category with k cases adds 1/k to the variance of its logits, and has a leverage of about 1.
    p = expit(eta / np.sqrt(1 + 0.35 * variance))
    leverage = (counts.size * p * (1 - p) * excess)[excess > 0.4].sum()
    rarer = min(counts.y.sum(), (counts.size - counts.y).sum())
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


def _review_spread(fit: Fit) -> None:
    """Warn where the effects are so wide that many areas have one outcome, and a one-sided likelihood."""
    variances = fit.values()["sigma2_u"]
    if fit.weights @ (variances > _LARGEST) > 0.01:
        raise InputError(
            "The variance of the area effects runs off to infinity: most areas have no case or only cases. "
            "Check the response and the area column, or use a tighter prior, such as sa.PC(1, 0.01)."
        )
    if (sd := float(fit.weights @ np.sqrt(variances))) > _WIDE:
        warn(
            f"The area effects have a standard deviation of about {sd:.2g} on the logit scale, so many areas "
            "have no case or only cases. The posterior is then only roughly approximated: probabilities "
            "near 0 or 1, and their standard errors, may be off by a tenth of themselves. A covariate that "
            "tells such areas apart would help."
        )
