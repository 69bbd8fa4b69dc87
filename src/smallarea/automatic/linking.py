"""The area-level model that shrinks the direct estimates, with its variances integrated over a grid.

    direct = μ + u + (the sample's noise)        true value = μ + u + (the population's noise)

μ is the inverse link of an offset plus a ridge regression. u has the variance σ²h, in which the shape h may
fall with the area's size and follow the variance function. Only means and variances are assumed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import logsumexp

from smallarea.automatic.scales import Scale
from smallarea.automatic.variances import Noise, own_factor
from smallarea.base.arrays import Bools, Floats
from smallarea.base.kinds import kind
from smallarea.results.uncertainty import coefficient_factor

SPATIAL_ODDS = 3  # the Bayes factor from which a spatial effect is kept
_SIZE_POWERS = (0, 0.25, 0.5)
_TYPICAL = 0.3  # the median of σ's half-Cauchy prior, in residual standard deviations
_NODES = 16
_BATCH = 1 << 20  # numbers
_SLIGHT = 1e-4  # a posterior probability that is left out


@kind("area-link")
@dataclass(frozen=True, eq=False)
class Link:
    """The data of M areas. The `noise` is that at the means `start`.

    `covariates` (M, q) are standardised, and the standard deviation of their coefficients is one of `ridges`
    times `unit`, the residual standard deviation. `basis` (M, k) is a root of a spatial effect's covariance.
    """

    scale: Scale
    direct: Floats
    sampled: Bools
    noise: Noise
    start: Floats
    offset: Floats
    covariates: Floats
    ridges: Floats
    sizes: Floats
    unit: float
    basis: Floats | None = None


@dataclass(frozen=True, eq=False)
class Shrunk:
    """The posterior. `factor` F gives the errors' covariance FF′ between areas.

    `synthetic` is μ, of which `spatial` comes from the map, and `spread` is the variance of u. `beta` holds
    the intercept and the covariates' coefficients. `variances` are the nodes of σ², with their posterior
    `chances`. `spatial_odds` is the log Bayes factor of a map.
    """

    estimate: Floats
    mse: Floats
    factor: Floats
    synthetic: Floats
    synthetic_variance: Floats
    gamma: Floats
    spread: Floats
    noise: Noise
    beta: Floats
    covariance: Floats
    spatial: Floats
    spatial_variance: Floats
    evidence: float
    variances: Floats
    chances: Floats
    spatial_odds: float | None = None

    @property
    def is_spatial(self) -> bool:
        return self.spatial_odds is not None and self.spatial_odds > np.log(SPATIAL_ODDS)


@dataclass(frozen=True, eq=False)
class _Linear:
    """The model made linear at the means `at`: μ = base + zβ, where β moves the link by `columns` β."""

    link: Link
    at: Floats
    base: Floats
    columns: Floats
    z: Floats
    noise: Noise

    @classmethod
    def of(cls, link: Link, at: Floats, spatial: bool = False) -> "_Linear":
        scale, slope = link.scale, link.scale.slope(at)
        parts = [
            np.ones(len(at)),
            link.covariates,
            *([link.basis] if spatial and link.basis is not None else []),
        ]
        columns = np.column_stack(parts) * link.unit / scale.slope(np.array(scale.mean))
        base = at + slope * (link.offset - scale.link(at))
        noise = link.noise.times(scale.variance(at) / scale.variance(link.start))
        return cls(link, at, base, columns, slope[:, None] * columns, noise)

    def given(self, spreads: Floats, priors: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each of u's variances (G, M): the log evidence, β and its covariance under the `priors`.

        Those are T precisions (T, p). The work is done in batches that stay small in memory.
        """
        rows = self.link.sampled
        z, rest, p = self.z[rows], (self.link.direct - self.base)[rows], self.z.shape[1]
        step = max(_BATCH // (p * max(len(z), priors.size)), 1)
        for start in range(0, len(spreads), step):
            total = (spreads[start : start + step] + self.noise.sample)[:, rows]
            information = ((z.T / total[:, None]) @ z)[:, None] + priors[:, :, None] * np.eye(p)
            score, covariance = (rest / total) @ z, np.linalg.inv(information)
            beta = np.einsum("gtij,gj->gti", covariance, score)
            fit = np.einsum("gti,gi->gt", beta, score) - np.linalg.slogdet(information)[1]
            misfit = np.sum(np.log(2 * np.pi * total) + rest**2 / total, axis=1, keepdims=True)
            yield from zip((fit + np.log(priors).sum(axis=1) - misfit) / 2, beta, covariance, strict=True)


@dataclass(frozen=True, eq=False)
class _Grid:
    """The log joint density `score` (shapes, σ, priors) of the data and the nodes."""

    model: _Linear
    shapes: Floats
    sigmas: Floats
    priors: Floats
    odds: Floats
    score: Floats
    betas: Floats

    @classmethod
    def of(cls, model: _Linear, shapes: Floats, sigmas: Floats, priors: Floats, odds: Floats) -> "_Grid":
        """`odds` are the log prior probabilities of the shapes and priors, (shapes, 1, priors)."""
        spreads = np.concatenate([np.outer((model.link.unit * sigmas) ** 2, shape) for shape in shapes])
        evidence, betas = zip(*(fit[:2] for fit in model.given(spreads, priors)), strict=True)
        score = np.reshape(evidence, (len(shapes), len(sigmas), -1)) + log_prior(sigmas)[:, None] + odds
        return cls(model, shapes, sigmas, priors, odds, score, np.concatenate(betas))

    @property
    def means(self) -> Floats:
        link = self.model.link
        return link.scale.inverse(link.offset + self.model.columns @ (self.chance.ravel() @ self.betas))

    @cached_property
    def evidence(self) -> float:
        return float(logsumexp(self.score))

    @property
    def chance(self) -> Floats:
        return np.exp(self.score - self.evidence)

    def likely_sigmas(self) -> tuple[float, float]:
        held = np.flatnonzero(self.chance.sum(axis=(0, 2)) > 1e-3)
        step = self.sigmas[1] / self.sigmas[0]
        return self.sigmas[held[0]] / step, self.sigmas[held[-1]] * step


def shrink(link: Link) -> Shrunk:
    """Fit twice: the first fit gives the means at which the variances are taken, and the range of σ."""
    coarse = _independent(_Linear.of(link, link.start), np.geomspace(0.002, 5, _NODES))
    model = _Linear.of(link, coarse.means)
    grid = _independent(model, np.geomspace(*coarse.likely_sigmas(), _NODES))
    if link.basis is None:
        return _posterior(grid)
    spatial, odds = _spatial(grid)
    if odds > np.log(SPATIAL_ODDS):
        grid = spatial
        for _ in range(2 * link.scale.is_share):  # The logit is made linear again, at the map's means.
            model = _Linear.of(link, grid.means, spatial=True)
            grid = _Grid.of(model, grid.shapes, grid.sigmas, grid.priors, grid.odds)
    return replace(_posterior(grid), spatial_odds=odds)


def log_prior(sigmas: Floats) -> Floats:
    """The half-Cauchy prior's log probabilities of nodes that are evenly spaced on the log scale."""
    ratio = sigmas / _TYPICAL
    return np.asarray(np.log(2 / np.pi * ratio / (1 + ratio**2) * np.log(sigmas[1] / sigmas[0])))


def _independent(model: _Linear, sigmas: Floats) -> _Grid:
    link = model.link
    relative = link.sizes / np.exp(np.log(link.sizes[link.sampled]).mean())
    follows = (0, 1) if link.scale.is_share or link.scale.power else (0,)
    pairs = list(product(_SIZE_POWERS, follows))
    shapes = np.array([relative**-a * link.scale.variance(model.at) ** b for a, b in pairs])
    odds = -np.array([a for a, _ in pairs], dtype=float)
    ridges = link.ridges if link.covariates.size else link.ridges[:1]
    priors = np.ones((len(ridges), model.z.shape[1])) / ridges[:, None] ** 2
    priors[:, 0] = 1e-6
    return _Grid.of(
        model, shapes, sigmas, priors, (odds - logsumexp(odds) - np.log(len(ridges)))[:, None, None]
    )


def _spatial(plain: _Grid) -> tuple[_Grid, float]:
    """The grid with a spatial effect, at the likeliest shape and ridge; and its log Bayes factor."""
    link, chance = plain.model.link, plain.chance
    assert link.basis is not None
    shape, ridge = chance.sum(axis=(1, 2)).argmax(), chance.sum(axis=(0, 1)).argmax()
    sigma = chance.sum(axis=(0, 2)) @ plain.sigmas
    sigmas, spreads = sigma * np.geomspace(0.08, 2, _NODES), sigma * np.geomspace(0.2, 3, 8)
    priors = np.array([[*plain.priors[ridge], *np.full(link.basis.shape[1], s**-2)] for s in spreads])
    if not link.scale.is_share:  # Patterns in an amount scale with it, as the logit makes those in a share.
        link = replace(link, basis=link.basis * np.sqrt(link.scale.variance(plain.model.at))[:, None])
    model = _Linear.of(link, plain.model.at, spatial=True)
    odds = log_prior(spreads)
    grid = _Grid.of(model, plain.shapes[[shape]], sigmas, priors, odds - logsumexp(odds))
    without = _Grid.of(plain.model, plain.shapes[[shape]], plain.sigmas, plain.priors[[ridge]], np.zeros(1))
    return grid, grid.evidence - without.evidence


def _coefficients(grid: _Grid) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """By likely shape and σ: the probability, u's variance, β, and zβ's variance. Then β's covariance."""
    chance, model = grid.chance, grid.model
    marginal = chance.sum(axis=2)
    nodes = np.argwhere(marginal > _SLIGHT)
    weights = marginal[tuple(nodes.T)] / marginal[tuple(nodes.T)].sum()
    spreads = (model.link.unit * grid.sigmas[nodes[:, 1], None]) ** 2 * grid.shapes[nodes[:, 0]]
    betas, variances, within = [], [], np.zeros((model.z.shape[1],) * 2)
    fits = model.given(spreads, grid.priors)
    for (i, j), weight, (_, beta, covariances) in zip(nodes, weights, fits, strict=True):
        of_prior = chance[i, j] / marginal[i, j]
        betas.append(of_prior @ beta)
        covariance = covariances.T @ of_prior + _scatter(beta, of_prior)
        variances.append(np.sum(model.z @ covariance * model.z, axis=1))
        within += weight * covariance
    every = np.array(betas)
    return weights, spreads, every, np.array(variances), within + _scatter(every, weights)


def _scatter(values: Floats, weights: Floats) -> Floats:
    centred = values - weights @ values
    return np.asarray((centred.T * weights) @ centred)


def _posterior(grid: _Grid) -> Shrunk:
    model, link, noise = grid.model, grid.model.link, grid.model.noise
    scale, fixed = link.scale, 1 + link.covariates.shape[1]
    weights, spreads, betas, variances, covariance = _coefficients(grid)
    beta, means = weights @ betas, model.base + betas @ model.z.T
    gammas = link.sampled * (spreads + noise.shared) / (spreads + noise.sample)
    estimates = means + gammas * (link.direct - means)
    gamma, linear = weights @ gammas, weights @ estimates
    synthetic = scale.inverse(link.offset + model.columns @ beta)
    estimate = linear + (1 - gamma) * (synthetic - weights @ means)

    # What the variance function gives at the estimate, over its expectation before the area's own data.
    here, before = scale.variance(estimate), scale.variance(model.at)
    if scale.is_share:
        learnt = weights @ (gammas * (spreads + noise.shared)) / (scale.mean * (1 - scale.mean))
        change = here / np.maximum(before - learnt, 0.3 * before)
    else:
        change = here / before
    own = 1.0 if scale.is_share else own_factor(noise.times(change))
    of_noise = weights @ (gammas**2 * noise.sample - 2 * gammas * noise.shared + noise.population)
    mse = change * (own * np.maximum(of_noise, 0) + weights @ ((1 - gammas) ** 2 * spreads))
    mse += weights @ ((1 - gammas) ** 2 * variances + (estimates - linear) ** 2)
    to_link = model.columns[0, 0]
    return Shrunk(
        estimate=estimate,
        mse=mse,
        factor=coefficient_factor((1 - gamma)[:, None] * model.z, covariance),
        synthetic=synthetic,
        synthetic_variance=np.sum(model.z @ covariance * model.z, axis=1),
        gamma=gamma,
        spread=weights @ spreads,
        noise=noise,
        beta=to_link * beta[:fixed],
        covariance=to_link**2 * covariance[:fixed, :fixed],
        spatial=synthetic - scale.inverse(link.offset + model.columns[:, :fixed] @ beta[:fixed]),
        spatial_variance=np.sum(model.z[:, fixed:] @ covariance[fixed:, fixed:] * model.z[:, fixed:], axis=1),
        evidence=grid.evidence,
        variances=(link.unit * grid.sigmas) ** 2,
        chances=grid.chance.sum(axis=(0, 2)),
    )
