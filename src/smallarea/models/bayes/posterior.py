"""The posterior of a Bayesian fit's areas: a mixture over the nodes of its quadrature rule."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import chdtri, ndtr

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import Old, kind
from smallarea.models.bayes.conditional import Conditional
from smallarea.models.bayes.hierarchy import Hierarchy
from smallarea.numerics.kernel import CovarianceOperator, Normals
from smallarea.numerics.mixture import Mixture, bend
from smallarea.numerics.quadratic import Quadratic
from smallarea.numerics.random import LabelledDraws
from smallarea.results.uncertainty import Inverse, exceedance_through


class JointMixture(CovarianceOperator, Protocol):
    """The joint posterior of the areas, from either solver."""

    @property
    def marginals(self) -> Mixture: ...

    def values(self, draws: LabelledDraws) -> Floats:
        """Joint draws, shape (replicates, M)."""


@kind("conditionals")
@dataclass(frozen=True, eq=False)
class Conditionals:
    """The Gaussian posteriors at K nodes, from one of `models` for all or one for each.

    `factors` (K,) multiply their covariances: E σ²ₑ at unit level, and otherwise 1.
    """

    models: tuple[Hierarchy, ...]
    coefficients: Quadratic
    variances: Floats
    phis: Floats
    factors: Floats

    @classmethod
    def from_format_1(cls, old: Old) -> "Conditionals":
        models = vars(old).get("models") or [old.model]
        factors = vars(old).get("factors", np.ones(len(old.phis)))
        return cls(tuple(models), old.coefficients, old.variances, old.phis, factors)

    def at(self, node: int) -> tuple[Conditional, float]:
        model = self.models[node % len(self.models)]
        return Conditional(model, self.variances[node], self.phis[node], self.coefficients), self.factors[
            node
        ]


@kind("joint-mixture")
@dataclass(frozen=True, eq=False)
class Joint:
    """The joint posterior on the scale of the fit. Component k of `marginals` is the model's `nodes[k]`.

    It serves as a covariance operator: `diagonal`, `times`, and `sample` for deviations from the mean.
    """

    marginals: Mixture
    model: Conditionals
    nodes: Ints

    def diagonal(self) -> Floats:
        return self.marginals.variance

    def times(self, columns: Floats) -> Floats:
        mixture = self.marginals
        apart = mixture.means - mixture.mean
        total = apart.T @ (mixture.weights[:, None] * (apart @ columns))
        for node, weight in zip(self.nodes, mixture.weights, strict=True):
            target, factor = self.model.at(node)
            total += weight * factor * target.times(columns)
        return total

    def sample(self, normals: Normals) -> Floats:
        assert isinstance(normals, LabelledDraws)
        return self.values(normals) - self.marginals.mean

    def values(self, draws: LabelledDraws) -> Floats:
        """Joint draws, shape (replicates, M). Each picks a node, and then draws from its component."""
        mixture = self.marginals
        pick, spread = ndtr(draws.plain(2)).T
        chosen = np.searchsorted(np.cumsum(mixture.weights)[:-1], pick)
        values = np.empty((len(chosen), len(mixture.mean)))
        for k in np.unique(chosen):
            rows = np.flatnonzero(chosen == k)
            target, factor = self.model.at(int(self.nodes[k]))
            drawn = np.sqrt(factor) * target.sample(draws.subset(rows))
            if mixture.df is not None:
                drawn *= np.sqrt((mixture.df[k] - 2) / chdtri(mixture.df[k], spread[rows]))[:, None]
            if mixture.bends is not None:
                sd = np.sqrt(mixture.variances[k])
                drawn = sd * bend(drawn / sd, mixture.bends[k])
            values[rows] = mixture.means[k] + drawn
        return values


@kind("transformed-mixture")
@dataclass(frozen=True, eq=False)
class Posterior:
    """The `joint` posterior, carried to the original scale by the inverse of `scale`."""

    joint: JointMixture
    scale: Inverse

    def sample(self, draws: LabelledDraws) -> Floats:
        with np.errstate(over="ignore"):
            return self.scale.inverse(self.joint.values(draws))

    def exceedance(self, threshold: Floats) -> Floats:
        return exceedance_through(self.scale, self.joint.marginals.above, threshold)
