"""The multinomial family, and the joint distribution of its shares.

Its Hessian is a sum over the pairs of categories, Σ n pⱼ pₖ (eⱼ − eₖ)(eⱼ − eₖ)′. So each pair's log odds is a
row of the model, with a site of its own, and the engine needs nothing but scalar rows. The sites are those
of the best Gaussian in the variational sense.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import gammaln, ndtr, ndtri

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.models.multilevel.hyper import Values
from smallarea.models.multilevel.joint import Joint
from smallarea.models.multilevel.links import LINKS, balanced_normals
from smallarea.models.multilevel.sites import Likelihood, Marginals, Sites
from smallarea.numerics.kernel import Normals
from smallarea.numerics.mixture import Mixture, bend
from smallarea.numerics.random import LabelledDraws

_SCORES = np.linspace(-3.2, 3.2, 33)  # the normal scores at which the quantiles of a share are kept


@cache
def pairs_of(categories: int) -> tuple[Ints, Ints]:
    """Each pair (j, k) with j > k. Those with the reference, k = 0, come first."""
    lower, upper = np.array(list(combinations(range(categories), 2))).T
    return upper, lower


def contrasts(categories: int) -> Floats:
    """The matrix that takes the log odds against the reference to those of all pairs."""
    upper, lower = pairs_of(categories)
    return (np.eye(categories)[upper] - np.eye(categories)[lower])[:, 1:]


def covariances_from(variances: Floats, categories: int) -> Floats:
    """The covariances (cells, K, K) of the log odds against the reference, from the pairs' variances."""
    upper, lower = pairs_of(categories)
    apart = np.zeros((len(variances) // len(upper), categories, categories))
    apart[:, upper, lower] = apart[:, lower, upper] = variances.reshape(len(upper), -1).T
    return (apart[:, 1:, :1] + apart[:, :1, 1:] - apart[:, 1:, 1:]) / 2


@dataclass(frozen=True, eq=False)
class Multinomial(Likelihood):
    """Counts `y` (categories, cells). Its rows are by pair and then by cell."""

    y: Floats

    sums = True

    @cached_property
    def size(self) -> Floats:
        return self.y.sum(axis=0)

    @property
    def observed(self) -> Floats:
        return self.y / self.size

    def take(self, cells: Ints) -> "Multinomial":
        return Multinomial(self.y[:, cells])

    def summed(self, cells: Ints) -> "Multinomial":
        return Multinomial(np.array([np.bincount(cells, counts) for counts in self.y]))

    def constants(self) -> Floats:
        return gammaln(self.size + 1) - gammaln(self.y + 1).sum(axis=0)

    def shares(self, eta: Floats) -> Floats:
        """The probabilities (categories, cells), from the predictors of at least the first pairs."""
        return LINKS["logit"].parts(eta.reshape(-1, self.y.shape[1])[: len(self.y) - 1], None)

    def start(self) -> Floats:
        logs = np.log(self.y + len(self.y) * self.y.sum(axis=1, keepdims=True) / (2 * self.size.sum()) + 0.01)
        return (contrasts(len(self.y)) @ (logs[1:] - logs[0])).ravel()

    def total(self, eta: Floats, at: Values) -> float:
        return float((self.y * np.log(self.shares(eta))).sum())

    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        p, (j, k) = self.shares(eta), pairs_of(len(self.y))
        return (self.y[j] * p[k] - self.y[k] * p[j]).ravel(), (self.size * p[j] * p[k]).ravel()

    def pull(self, eta: Floats, variance: Floats, at: Values) -> Floats:
        p, (j, k) = self.shares(eta), pairs_of(len(self.y))
        weighted = variance.reshape(len(j), -1) * self.size * p[j] * p[k]
        found = np.zeros(weighted.shape)
        found[: len(p) - 1] = p[1:] * weighted.sum(axis=0) - abs(contrasts(len(p))).T @ weighted / 2
        return found.ravel()

    def points(self, q: Marginals, count: int) -> Floats:
        """The first pairs' predictors (count, K, cells) at evenly spread points of q."""
        depth, covariances = len(self.y) - 1, covariances_from(q.variance, len(self.y))
        root = np.linalg.cholesky(covariances * (1 + 1e-9 * np.eye(depth)))
        apart = np.tensordot(balanced_normals(count, depth), root.transpose(2, 1, 0), 1)
        return q.mean.reshape(-1, len(root))[:depth] + apart

    def matched(self, q: Marginals, at: Values) -> tuple[Sites, Floats]:
        (j, k), depth = pairs_of(len(self.y)), len(self.y) - 1
        mean, products, logs = (
            np.zeros(self.y.shape),
            np.zeros((len(j), len(self.size))),
            np.zeros(self.y.shape),
        )
        for eta in (points := self.points(q, 8 * depth + 8)):
            p = self.shares(eta)
            mean, products, logs = mean + p, products + p[j] * p[k], logs + np.log(p)
        slope = (self.y[j] * mean[k] - self.y[k] * mean[j]).ravel() / len(points)
        own = (q.sites.precision * q.variance).reshape(len(j), -1).sum(axis=0) / 2
        sites = Sites.at(q.mean, slope, (self.size * products).ravel() / len(points))
        return sites, (self.y * logs).sum(axis=0) / len(points) + own

    def third_cumulants(self, q: Marginals, at: Values) -> Floats:
        p, (j, k) = self.shares(q.mean), pairs_of(len(self.y))
        return q.sites.precision * ((p[j] - p[k]) / (p[j] + p[k])).ravel() * q.variance**3


@kind("shares")
@dataclass(frozen=True, eq=False)
class Shares:
    """Shares, by category and then by area, from the `joint` log odds against the first category.

    `quantiles` (scores, M) are those of each share at evenly spaced normal scores from −3.2 to 3.2.
    """

    joint: Joint
    categories: int
    quantiles: Floats

    def sample(self, draws: LabelledDraws) -> Floats:
        odds = self.joint.values(draws)
        return np.array(
            [LINKS["logit"].parts(row.reshape(self.categories - 1, -1), None).ravel() for row in odds]
        )

    def quantile(self, probability: float) -> Floats:
        place = (ndtri(probability) - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        left = int(np.clip(place, 0, len(_SCORES) - 2))
        low, high = LINKS["logit"].forward(self.quantiles[left : left + 2])
        return LINKS["logit"].inverse(low + (place - left) * (high - low))

    def exceedance(self, threshold: Floats) -> Floats:
        left = np.clip((self.quantiles <= threshold).sum(axis=0) - 1, 0, len(_SCORES) - 2)
        with np.errstate(divide="ignore"):
            low, high = LINKS["logit"].forward(
                np.take_along_axis(self.quantiles, left + np.array([[0], [1]]), 0)
            )
            share = (LINKS["logit"].forward(np.clip(threshold, 0, 1)) - low) / np.maximum(high - low, 1e-12)
        return ndtr(-_SCORES[left] - share * (_SCORES[1] - _SCORES[0]))


@kind("share-errors")
@dataclass(frozen=True, eq=False)
class ShareErrors:
    """A covariance operator: the `joint` log odds, carried to the shares by the matrix `slopes`."""

    joint: Joint
    slopes: sparse.csr_array
    variances: Floats

    def diagonal(self) -> Floats:
        return self.variances

    def times(self, columns: Floats) -> Floats:
        return self.slopes @ self.joint.times(self.slopes.T @ columns)

    def sample(self, normals: Normals) -> Floats:
        return (self.slopes @ self.joint.sample(normals).T).T


def share_posterior(pairs: Joint, categories: int) -> tuple[Floats, Floats, Shares, ShareErrors]:
    """The means and variances of the shares and their distribution, from that of all pairs' log odds."""
    depth, areas = categories - 1, pairs.loadings.shape[0] // len(pairs_of(categories)[0])
    joint, count = _first(pairs, depth * areas), 2 * int(np.clip(5e6 / areas, 512, 8192))
    within = np.array([_correlations(covariances_from(one.sd**2, categories)) for one in pairs.normals])
    found, slopes = np.empty((2 + len(_SCORES), categories, areas)), np.empty((areas, categories, depth))
    places = np.clip(np.round(ndtr(_SCORES) * count - 0.5).astype(int), 0, count - 1)
    for own in np.array_split(np.arange(areas), 1 + areas * count * depth // 1_000_000):
        odds = _points(joint, within[:, own], np.arange(depth)[:, None] * areas + own, count)
        shares = LINKS["logit"].parts(odds.reshape(depth, -1), None).reshape(categories, len(own), count)
        found[0][:, own], found[1][:, own] = shares.mean(axis=2), shares.var(axis=2)
        found[2:, :, own] = np.sort(shares, axis=2)[:, :, places].transpose(2, 0, 1)
        centred = (odds - odds.mean(axis=2, keepdims=True)).transpose(1, 0, 2)
        gram, cross = centred @ centred.transpose(0, 2, 1), centred @ shares.transpose(1, 2, 0)
        slopes[own] = np.linalg.solve(gram, cross).transpose(0, 2, 1)
    mixture, shape = joint.marginals, (-1, depth, areas)
    spreads, apart = np.sqrt(mixture.variances).reshape(shape), (mixture.means - mixture.mean).reshape(shape)
    covariance = np.einsum("k,kia,kja->aij", mixture.weights, apart, apart)
    for r, correlations in enumerate(within):
        k = joint.nearest == r
        covariance += correlations * np.einsum("k,kia,kja->aij", mixture.weights[k], spreads[k], spreads[k])
    blocks = [[sparse.diags_array(each) for each in row] for row in slopes.transpose(1, 2, 0)]
    linear = np.einsum("aci,aij,acj->ca", slopes, covariance, slopes).ravel()
    table, errors = (
        found.reshape(len(found), -1),
        ShareErrors(joint, sparse.block_array(blocks).tocsr(), linear),
    )
    return table[0], table[1], Shares(joint, categories, table[2:]), errors


def _points(joint: Joint, within: Floats, targets: Ints, count: int) -> Floats:
    """Evenly spread points (K, areas, count) of the `targets` (K, areas), with the correlations `within`."""
    mixture, points = joint.marginals, balanced_normals(count, len(targets) + 1)
    nodes = np.searchsorted(np.cumsum(mixture.weights)[:-1], ndtr(points[:, 0]) - 0.1 / count)
    z: Floats = np.empty((*targets.shape, count))
    for r, correlations in enumerate(within):
        own = joint.nearest[nodes] == r
        z[:, :, own] = (np.linalg.cholesky(correlations) @ points[own, 1:].T).transpose(1, 0, 2)
    if mixture.bends is not None:
        z = bend(z, mixture.bends.T[targets][:, :, nodes])
    return mixture.means.T[targets][:, :, nodes] + np.sqrt(mixture.variances.T[targets])[:, :, nodes] * z


def _first(joint: Joint, count: int) -> Joint:
    whole = joint.marginals
    bends = None if whole.bends is None else whole.bends[:, :count]
    normals = tuple(one.first(count) for one in joint.normals)
    marginals = Mixture(whole.weights, whole.means[:, :count], whole.variances[:, :count], None, bends)
    return replace(joint, marginals=marginals, loadings=joint.loadings[:count], normals=normals)


def _correlations(covariances: Floats) -> Floats:
    spreads = np.sqrt(np.einsum("aii->ai", covariances))
    return covariances / spreads[:, :, None] / spreads[:, None, :] + 1e-10 * np.eye(spreads.shape[1])
