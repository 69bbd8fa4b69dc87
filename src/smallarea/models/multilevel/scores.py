"""How well a fit predicts each row: WAIC, and the density of each row given all others."""

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from smallarea.base.arrays import Floats, Ints
from smallarea.models.multilevel.engine import Fit
from smallarea.models.multilevel.evidence import state_at
from smallarea.models.multilevel.families import Family
from smallarea.models.multilevel.hyper import Values
from smallarea.models.multilevel.multinomial import Multinomial, contrasts, covariances_from
from smallarea.models.multilevel.sites import Marginals, Sites, normalized
from smallarea.numerics.hermite import normal_rule


def row_marginals(cells: Marginals, family: Family | Multinomial, codes: Ints, at: Values) -> Marginals:
    """The marginals of rows that were summed into `cells`. Each takes its part of its cell's site."""
    count = int(codes.max()) + 1
    if isinstance(family, Multinomial):
        codes = (np.arange(len(contrasts(len(family.y))))[:, None] * count + codes).ravel()
    q = cells.take(codes)
    slope = family.derivatives(q.mean, at)[0]
    size = np.resize(family.size, len(codes))
    share = size / np.bincount(codes, size)[codes]
    own = slope + share * (q.sites.slope(q.mean) - np.bincount(codes, slope)[codes])
    return Marginals(q.mean, q.variance, Sites.at(q.mean, own, share * q.sites.precision))


def without_own(q: Marginals) -> tuple[Floats, Floats]:
    """The mean and the variance of each row's predictor, given the other rows alone."""
    variance = q.variance / np.maximum(1 - q.sites.precision * q.variance, 1e-9)
    return q.mean - variance * q.sites.slope(q.mean), variance


def information(fit: Fit, family: Family | Multinomial, codes: Ints, constant: float) -> dict[str, float]:
    """WAIC (Watanabe 2010), DIC and leave-one-out, as deviances. The log densities lack the `constant`."""
    count = len(family.size)
    mean, square = np.zeros((2, count))
    density, inverse, centre = np.full(count, -np.inf), np.full(count, -np.inf), np.zeros(1)
    for z, sites, weight in zip(fit.z, fit.sites, fit.weights, strict=True):
        state = state_at(fit.system, z, sites)
        q = row_marginals(state.marginals, family, codes, state.at)
        first, second, own, left_out = (
            _shares(family, q) if isinstance(family, Multinomial) else _scalar(family, q, state.at)
        )
        mean, square, centre = mean + weight * first, square + weight * second, centre + weight * q.mean
        density, inverse = (
            np.logaddexp(density, np.log(weight) + own),
            np.logaddexp(inverse, np.log(weight) - left_out),
        )
    plugged = family.total(centre, fit.system.values(fit.weights @ fit.z)) + constant
    spent = float((square - mean**2).sum())
    return {
        "loglik": plugged,
        "dic": 2 * plugged - 4 * (float(mean.sum()) + constant),
        "waic": -2 * (float(density.sum()) + constant - spent),
        "waic_parameters": spent,
        "loo": 2 * (float(inverse.sum()) - constant),
    }


def _scalar(family: Family, q: Marginals, at: Values) -> Floats:
    """For each row: the mean and the mean square of its log density, the log of its mean density, and the
    log density given the other rows.
    """
    found = np.empty((4, len(q.mean)))
    for part in family.tilted(q, at):
        logs, masses = part.log_density, part.masses
        own = logsumexp(logs, axis=0, b=masses)
        found[:, part.rows] = (masses * logs).sum(axis=0), (masses * logs**2).sum(axis=0), own, part.log_ratio
    mean, variance = without_own(q)
    if family.exact:
        noise = family.variance(mean, at)
        found[2] = family.log_density(family.y, at) - _apart(family.y - q.mean, q.variance, noise)
    found[3] += np.log(q.variance / variance) / 2 - (q.mean - mean) ** 2 / (2 * variance)
    return found


def _apart(gap: Floats, variance: Floats, noise: Floats) -> Floats:
    return (np.log1p(variance / noise) + gap**2 / (variance + noise)) / 2


def _shares(family: Multinomial, q: Marginals) -> Floats:
    pairs, count = contrasts(len(family.y)), len(family.size)
    depth = pairs.shape[1]
    points = family.points(q, 64 * depth)
    logs = np.array([(family.y * np.log(family.shares(eta))).sum(axis=0) for eta in points])
    precision, slope = (values.reshape(-1, count) for values in (q.sites.precision, q.sites.slope(q.mean)))
    apart = (pairs @ (eta - q.mean.reshape(-1, count)[:depth]) for eta in points)
    masses, log_ratio = normalized(logs - [((slope - precision * d / 2) * d).sum(axis=0) for d in apart])
    covariance = covariances_from(q.variance, len(family.y))
    kept = np.eye(depth) - np.einsum("pi,pn,pj->nij", pairs, precision, pairs) @ covariance
    pull = (pairs.T @ slope).T[:, :, None]
    distance = (pull * (covariance @ np.linalg.solve(kept, pull))).sum(axis=(1, 2))
    left_out = log_ratio - np.log(len(points)) + (np.linalg.slogdet(kept)[1] - distance) / 2
    return np.array(
        [
            (masses * logs).sum(axis=0),
            (masses * logs**2).sum(axis=0),
            logsumexp(logs, axis=0, b=masses),
            left_out,
        ]
    )


def predictive_range(family: Family, q: Marginals, at: Values) -> tuple[Floats, Floats]:
    """P(Y < y) and P(Y ≤ y) for each row, given the other rows."""
    mean, variance = without_own(q)
    if family.exact:
        return (ndtr((family.y - mean) / np.sqrt(variance + family.variance(mean, at))),) * 2
    # A row that says much more than the others has a distribution function with a sharp step.
    sharp = np.quantile(q.sites.precision * variance, 0.95) > 2
    z = ndtri((np.arange(200) + 0.5) / 200) if sharp else normal_rule(12)[0]
    weights = np.full(200, 1 / 200) if sharp else normal_rule(12)[1]
    found = np.zeros((2, len(mean)))
    for own in np.array_split(np.arange(len(z)), 1 + len(z) * len(mean) // 1_000_000):
        found += weights[own] @ np.array(family.below(mean + z[own, None] * np.sqrt(variance), at))
    return found[0], found[1]
