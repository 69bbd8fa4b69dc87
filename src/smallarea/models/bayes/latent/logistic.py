"""Hierarchical Bayes for a response of 0 and 1, with independent or BYM2 effects."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.options import PC
from smallarea.inputs.population.census_means import EncodedRows
from smallarea.models.bayes import information
from smallarea.models.bayes.hierarchy import UnitRows
from smallarea.models.bayes.inference import Inference, Priors, Request, report
from smallarea.models.bayes.latent.mean_probability import centres_of, tabulate
from smallarea.models.bayes.latent.posed import Posed, effects_of, variance_hyper
from smallarea.models.multilevel import terms
from smallarea.models.multilevel.engine import Fit, is_separated
from smallarea.models.multilevel.evidence import State
from smallarea.models.multilevel.families import Binomial
from smallarea.models.multilevel.groups import distinct_rows
from smallarea.models.multilevel.predict import Targets, predict
from smallarea.models.multilevel.priors import (
    VariancePrior,
    coefficient_prior,
    require_computable,
    variance_prior,
)
from smallarea.models.multilevel.sites import Marginals
from smallarea.models.multilevel.system import Model
from smallarea.numerics.bym2 import Structure
from smallarea.numerics.scales import LogitScale
from smallarea.numerics.within import group_sums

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
    _review_cases(counts, top, codes)

    def pieces() -> Iterable[EncodedRows]:
        return (
            EncodedRows(each.x @ basis, ranks[each.codes], each.counts)
            for each in (census() if census else ())
        )

    centres, sizes = means[np.argsort(ranks)], None
    if census is not None:
        centres, sizes = centres_of(pieces(), top.beta, top.u[:areas])
    design = terms.indicators(own, areas)
    targets = Targets("logit", own, np.ones(areas), centres, [design], codes, together=True)
    at_nodes: list[Marginals] = []
    found = predict(posed.fit, targets, each=lambda state: at_nodes.append(state.marginals))
    fit, marginals = found.fit, found.joint.marginals
    link = (
        LogitScale()
        if sizes is None
        else tabulate(pieces(), centres, sizes, found.beta.mean, found.beta_covariance)
    )
    criteria = _criteria(fit.weights, at_nodes, counts, model.x @ found.beta.mean + found.effects[codes])
    moments = *marginals.carried(link.inverse), link.slope(marginals.mean)
    return report(request, priors, replace(posed, fit=fit).solution(found, criteria), link, moments)


def _criteria(
    weights: Floats, at_nodes: list[Marginals], counts: Binomial, centre: Floats
) -> dict[str, float]:
    """Over the sampled units: for a case in each cell, and then for a unit that is not one."""

    def points(q: Marginals) -> information.Pointwise:
        found = np.empty((3, 2, len(centre)))
        for part in counts.tilted(q, {}):
            eta = q.mean[part.rows] + np.outer(part.nodes, np.sqrt(q.variance[part.rows]))
            case = log_expit(eta)
            logs, chance = np.array([case, case - eta]), (part.masses * np.exp(case)).sum(axis=0)
            sums = [np.einsum("qc,oqc->oc", part.masses, values) for values in (logs, logs**2)]
            found[:, :, part.rows] = *sums, [chance, 1 - chance]
        first, second, mean = found.reshape(3, -1)
        return information.Pointwise(first, second - first**2, mean)

    units = np.concatenate([counts.y, counts.size - counts.y])
    at_mean = -2 * float(units @ log_expit(np.concatenate([centre, -centre])))
    return information.criteria(weights, map(points, at_nodes), at_mean, units)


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


def _review_cases(counts: Binomial, top: State, codes: Ints) -> None:
    """Warn where the coefficients are far from normal, which a correction by area cannot mend."""
    eta, variance = top.eta, top.normal.row_variances
    factor, weights = top.normal.row_factor, np.maximum(top.sites.precision, 1e-300)
    level = group_sums(
        factor * (weights / np.bincount(codes, weights)[codes])[:, None], codes, codes.max() + 1
    )
    excess = (factor**2).sum(axis=1) - (level**2).sum(axis=1)[codes]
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
