"""The Gaussian models with BYM2 effects."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.models.bayes import information
from smallarea.models.bayes.hierarchy import Hierarchy, UnitRows
from smallarea.models.bayes.inference import Priors, Request, Solution
from smallarea.models.bayes.latent.posed import Posed, effects_of, variance_hyper
from smallarea.models.multilevel import hyper, terms
from smallarea.models.multilevel.engine import Fit
from smallarea.models.multilevel.evidence import State
from smallarea.models.multilevel.families import Gaussian
from smallarea.models.multilevel.joint import Joint
from smallarea.models.multilevel.model import inverse_chi2
from smallarea.models.multilevel.predict import Prediction, Targets, predict
from smallarea.models.multilevel.system import Model
from smallarea.numerics.mixture import Mixture
from smallarea.numerics.quadratic import LOG_2PI, Quadratic

_EXACT = 1e-8  # stands in for a sampling variance of 0, as a share of the data's
_AFFORDABLE = 3e6  # units times nodes, for DIC and WAIC


def solve(
    model: Hierarchy, request: Request, priors: Priors, start: float, rows: UnitRows | None
) -> Solution:
    """The variance, or at unit level the ratio, is of the order of `start`."""
    assert model.structure is not None
    order, ranks = model.structure.order, model.structure.ranks
    posed = Posed.of(_model(model, request, priors, start), request, priors, ranks)
    goal, own = model.goal, np.arange(len(order))
    # In this unit, no target is lost below the engine's least variance.
    unit = float(np.sqrt(posed.fit.central.at.get("sigma2_e", start)))
    design = terms.indicators(own, len(own), np.broadcast_to(goal.share, len(own))[order] / unit)
    members = np.full(len(posed.fit.system.model.x), -1)
    targets = Targets("identity", own, np.ones(len(own)), goal.x[order] / unit, [design], members)
    at_nodes: list[_Effects] = []
    keep = None if rows is None else lambda state: at_nodes.append(_Effects(state, own))
    found = predict(posed.fit, targets, each=keep)
    found = replace(found, joint=_completed(found.joint, model, order, posed.fit, unit))
    if rows is None:
        marginals = found.joint.marginals
        criteria = information.area_criteria(model.y[order], model.psi[order], marginals)
    else:
        criteria = _unit_criteria(found, at_nodes, replace(rows, codes=ranks[rows.codes]))
    return posed.solution(found, criteria, priors.variance.tail(model.between_df(priors.coefficients)))


class _Relative(terms.Structure):
    """A structure whose variance is a ratio to σ²ₑ."""

    def __init__(self, inner: terms.Structure, noise: hyper.Hyper) -> None:
        vars(self).update(vars(inner), _inner=inner, hypers=(*inner.hypers, noise))
        self._inner = inner

    def entries(self, at: hyper.Values) -> Floats:
        return self._inner.entries(at) / at["sigma2_e"]

    def logdet(self, at: hyper.Values) -> float:
        return self._inner.logdet(at) - self.rank * float(np.log(at["sigma2_e"]))


def _model(model: Hierarchy, request: Request, priors: Priors, start: float) -> Model:
    """A row for each sampled area. At unit level, all else about β is relative to σ²ₑ: further rows."""
    assert model.structure is not None
    order, prior, p = model.structure.order, priors.coefficients, model.x.shape[1]
    seen = np.flatnonzero(np.isfinite(model.psi[order]))
    x, y, psi = model.x[order][seen], model.y[order][seen], model.psi[order][seen]
    precision, effects = (
        1 / np.where(psi > 0, psi, _EXACT * start),
        effects_of(priors, model.structure, len(order)),
    )
    design, constant = terms.indicators(seen, len(order)), float((np.log(precision) - LOG_2PI).sum()) / 2
    if not model.units:
        term = terms.Term(design, effects, variance_hyper("sigma2_u", priors.variance, start / 4))
        return Model(Gaussian(y, precision), x, [term], prior, constant)
    more, error = model.within + prior, request.method.error
    squares = model.rss if model.within_df > 2 else model.rss + y.var() * (3 - model.within_df)
    sigma2_e = squares / max(model.within_df, 3) or float(y.var())
    noise = hyper.log_variance(
        "sigma2_e", sigma2_e**0.5, *([inverse_chi2(error.df, error.scale)] if error else [])
    )
    y, first = np.append(y, more.target), np.arange(len(y) + len(more.target)) == 0
    sizes = np.append(precision, np.ones(len(more.target)))
    family = Gaussian(y, sizes, noise, counts=1.0 + first * model.within_df, squares=first * model.rss)
    design = sparse.csr_array(sparse.vstack([design, sparse.csr_array((len(more.target), len(order)))]))
    if priors.variance.on == "ratio":
        term = terms.Term(
            design, _Relative(effects, noise), variance_hyper("ratio", priors.variance, start / 10)
        )
    else:
        term = terms.Term(design, effects, variance_hyper("sigma2_u", priors.variance, sigma2_e * start / 10))
    return Model(family, np.vstack([x, more.root]), [term], Quadratic.flat(p), constant + more.constant)


def _completed(joint: Joint, model: Hierarchy, order: Ints, fit: Fit, unit: float) -> Joint:
    """With the part of the goal that is known, and its noise. An area without sampling error is known."""
    goal = model.goal
    offset, extra, share = (
        np.broadcast_to(own, len(order))[order] for own in (goal.offset, goal.extra, goal.share)
    )
    noise = np.outer(fit.values().get("sigma2_e", np.ones(len(fit.weights))), extra)
    exact, mixture = model.psi[order] == 0, joint.marginals
    variances = np.where(exact | (share == 0), 0.0, unit**2 * mixture.variances + noise)
    marginals = Mixture(
        mixture.weights, np.where(exact, model.y[order], unit * mixture.means + offset), variances
    )
    normals = []
    for r, own in enumerate(joint.normals):
        # The noise has its own share of an area's variance near each node whose correlations are kept.
        weights = mixture.weights * (joint.nearest == r)
        latent = unit**2 * weights @ mixture.variances
        odds = np.divide(weights @ noise, latent, out=np.zeros(len(order)), where=latent > 0)
        added = sparse.diags_array(np.sqrt(odds) * own.sd, format="csr") if extra.any() else None
        normals.append(replace(own, sd=own.sd * np.sqrt(1 + odds), noise=added))
    return replace(joint, marginals=marginals, normals=tuple(normals))


class _Effects:
    """What DIC and WAIC need of the state at one node: the moments of β and of the `areas` effects."""

    def __init__(self, state: State, areas: Ints) -> None:
        normal = state.normal
        self._beta, self._root, self._noise = state.beta, normal.beta_root, state.at["sigma2_e"]
        self._means, self._factor = state.u[areas], normal.factor[areas]
        self._variances = normal.covariances(areas, areas, normal.system.pattern.diagonal[areas], held=True)

    def points(self, rows: UnitRows, scale: Floats | float, unit: float) -> information.Pointwise:
        d = rows.x @ self._root + self._factor.take(rows.codes, 0)
        squares = (rows.y - rows.x @ self._beta - self._means[rows.codes]) ** 2
        spread = (self._variances[rows.codes] + np.einsum("np,np->n", d, d)) / (self._noise * scale)
        return information.normal_points(squares / (self._noise * scale), spread, self._noise / unit)


def _unit_criteria(found: Prediction, at_nodes: list[_Effects], rows: UnitRows) -> dict[str, float]:
    """Over the sampled units, given the effects. With many units, at evenly spaced quantiles of the nodes."""
    weights, scale = found.fit.weights, 1.0 if rows.error_scale is None else rows.error_scale
    noises = found.fit.values()["sigma2_e"]
    unit = float(weights @ noises)
    if len(weights) > (count := max(int(_AFFORDABLE / len(rows.y)), 30)):
        order = np.argsort(noises)
        places = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count)
        at_nodes, weights = [at_nodes[k] for k in order[places]], np.full(count, 1 / count)
    points = (node.points(rows, scale, unit) for node in at_nodes)
    residuals = rows.y - rows.x @ found.beta.mean - found.effects[rows.codes]
    return information.gaussian_criteria(weights, points, residuals, unit * scale)
