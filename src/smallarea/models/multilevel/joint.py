"""The joint distribution of a fit's targets, as a result keeps it.

On the scale of the link it is a mixture over the nodes. Each component has skewed marginals, joined by the
correlations of a Gaussian with a sparse precision.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtr

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.base.types import Sparse
from smallarea.models.multilevel.links import LINKS
from smallarea.models.multilevel.system import Constrained
from smallarea.numerics.hermite import normal_rule
from smallarea.numerics.kernel import Normals
from smallarea.numerics.mixture import Mixture, bend
from smallarea.numerics.random import LabelledDraws
from smallarea.numerics.sparse import SparsePattern
from smallarea.results.uncertainty import exceedance_through


@kind("sparse-normal")
@dataclass(frozen=True, eq=False)
class SparseNormal:
    """M standard normals, (Tu + `factor` e + `noise` f)/`sd`, for standard normal e and f.

    u is normal with the upper triangle `precision`. Its constraints are held apart, and so is T unless these
    `loadings` stand in for it.
    """

    precision: Sparse
    factor: Floats
    sd: Floats
    loadings: Sparse | None = None
    noise: Sparse | None = None

    def first(self, count: int) -> "SparseNormal":
        loadings, noise = (None if own is None else own[:count] for own in (self.loadings, self.noise))
        return SparseNormal(self.precision, self.factor[:count], self.sd[:count], loadings, noise)


@kind("latent-mixture")
@dataclass(frozen=True, eq=False)
class Joint:
    """Component k of the `marginals` has the correlations of `normals[nearest[k]]`.

    The share `heavy` (K, M) of a variance is the squared scale of Student's t on `df`. It serves as a
    covariance operator, without those tails.
    """

    marginals: Mixture
    loadings: Sparse
    constraints: Sparse
    normals: tuple[SparseNormal, ...]
    nearest: Ints
    heavy: Floats | None = None
    df: float = 0.0

    @cached_property
    def mixture(self) -> Mixture:
        """The marginals, with the heavy tails as further components."""
        mixture = self.marginals
        if self.heavy is None:
            return mixture
        nodes, weights = normal_rule(14)
        parts = [mixture.variances * self._widening(node, self.heavy) for node in nodes]
        means, bends = (
            None if v is None else np.tile(v, (len(nodes), 1)) for v in (mixture.means, mixture.bends)
        )
        return Mixture(
            np.outer(weights, mixture.weights).ravel(), np.asarray(means), np.vstack(parts), None, bends
        )

    def diagonal(self) -> Floats:
        return self.marginals.variance

    def times(self, columns: Floats) -> Floats:
        mixture = self.marginals
        apart = mixture.means - mixture.mean
        total = apart.T @ (mixture.weights[:, None] * (apart @ columns))
        starts = np.flatnonzero(
            np.append(True, np.diff(mixture.variances, axis=0).any(axis=1) | (np.diff(self.nearest) != 0))
        )
        weights = np.add.reduceat(mixture.weights, starts)  # of the runs of components that are one node
        for r, normal in enumerate(self.normals):
            (given, loadings), own = self._given(r), self.nearest[starts] == r
            for k, weight in zip(starts[own], weights[own], strict=True):
                scale = (np.sqrt(mixture.variances[k]) / normal.sd)[:, None]
                scaled = scale * columns
                shared = loadings @ given.solve(loadings.T @ scaled)
                if normal.noise is not None:
                    shared += normal.noise @ (normal.noise.T @ scaled)
                total += weight * scale * (shared + normal.factor @ (normal.factor.T @ scaled))
        return total

    def sample(self, normals: Normals) -> Floats:
        return self.values(cast(LabelledDraws, normals)) - self.marginals.mean

    def values(self, draws: LabelledDraws) -> Floats:
        """Joint draws, shape (replicates, M). Each picks a node, and then draws from its component."""
        mixture, size = self.marginals, self.loadings.shape[1]
        chosen = np.searchsorted(np.cumsum(mixture.weights)[:-1], ndtr(draws.plain(1)[:, 0]))
        values = np.empty((len(chosen), len(mixture.mean)))
        for r in np.unique(self.nearest[chosen]):
            rows, normal = np.flatnonzero(self.nearest[chosen] == r), self.normals[r]
            own, k = draws.subset(rows), chosen[rows]
            given, loadings = self._given(r)
            z = (loadings @ given.sample(own.plain(size))).T
            if normal.noise is not None:
                z += (normal.noise @ own.plain(normal.noise.shape[1]).T).T
            z = (z + own.plain(normal.factor.shape[1]) @ normal.factor.T) / normal.sd
            variances = mixture.variances[k]
            if self.heavy is not None:
                variances = variances * self._widening(own.plain(len(normal.sd)), self.heavy[k])
            z = z if mixture.bends is None else bend(z, mixture.bends[k])
            values[rows] = mixture.means[k] + np.sqrt(variances) * z
        return values

    def _widening(self, score: Floats, heavy: Floats) -> Floats:
        return 1 + heavy * (self.df / chdtri(self.df, ndtr(score)) - 1)

    @cached_property
    def _pattern(self) -> SparsePattern:
        return SparsePattern(*(normal.precision for normal in self.normals))

    def _given(self, r: int) -> tuple[Constrained, Sparse]:
        normal = self.normals[r]
        factor = self._pattern.factorize(self._pattern.values(sparse.csr_array(normal.precision)))
        return Constrained(
            factor, self.constraints
        ), self.loadings if normal.loadings is None else normal.loadings


@kind("linked-mixture")
@dataclass(frozen=True, eq=False)
class Posterior:
    """The `joint` distribution, carried to the scale of the response by the inverse of a `link`."""

    joint: Joint
    link: str

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the variance, and the slope of the values on those of `joint`."""
        mixture, inverse = self.joint.mixture, LINKS[self.link].inverse
        if self.link == "identity":
            return mixture.mean, mixture.variance, np.ones(len(mixture.mean))
        mean, variance = mixture.carried(inverse)
        # The line that keeps the spread of the middle of the distribution, and never adds variance.
        reach = np.sqrt(mixture.variance)
        secant = inverse(mixture.mean + 1.7 * reach) - inverse(mixture.mean - 1.7 * reach)
        middle = inverse(mixture.mean + 0.01 * reach) - inverse(mixture.mean - 0.01 * reach)
        return mean, variance, np.minimum(secant / 3.4, np.minimum(np.sqrt(variance), 100 * middle)) / reach

    def quantile(self, probability: float) -> Floats:
        return LINKS[self.link].inverse(self.joint.mixture.quantile(probability))

    def sample(self, draws: LabelledDraws) -> Floats:
        return LINKS[self.link].inverse(self.joint.values(draws))

    def exceedance(self, threshold: Floats) -> Floats:
        return exceedance_through(LINKS[self.link], self.joint.mixture.above, threshold)
