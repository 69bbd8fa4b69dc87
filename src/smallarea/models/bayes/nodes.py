"""The posterior over the variance parameters, for any model: its nodes, and what is kept of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.notes import warn
from smallarea.models.bayes.hierarchy import Hierarchy, Noise
from smallarea.models.bayes.latent import Latent, Target
from smallarea.models.bayes.quadrature import SCAN, Rule, integrate, thin
from smallarea.models.multilevel.priors import VariancePrior
from smallarea.numerics.bym2 import Mixing
from smallarea.numerics.mixture import Mixture
from smallarea.numerics.quadratic import LOG_2PI, Quadratic

_FEW = 20
_AFFORDABLE = 3_000
_CONFLICT = 4.5  # a fall in the log-likelihood that is worth three standard deviations


@dataclass(frozen=True, eq=False)
class Node:
    """The conditional moments at one node: of the areas' targets, of β and of the effects."""

    mean: Floats
    variance: Floats
    beta: Floats
    beta_covariance: Floats
    effect_mean: Floats
    effect_variance: Floats
    noise: Noise | None = None
    record: Any = None  # whatever else the model needs later

    @classmethod
    def of(cls, latent: Latent, target: Target, noise: Noise | None = None, record: Any = None) -> "Node":
        factor = 1.0 if noise is None else noise.mean
        effects = latent.target(np.zeros_like(latent.smoothed_x))
        moments = target.mean, factor * target.variance, latent.beta, factor * latent.beta_covariance
        return cls(*moments, effects.mean, factor * effects.variance, noise, record)


@dataclass(frozen=True)
class Visit:
    """A model at given variance parameters, with everything else integrated out.

    `log_joint` is `log_likelihood` with the prior of the log variance. `finish` does the rest of the work.
    """

    log_joint: float
    log_likelihood: float
    finish: Callable[[], Node]


@dataclass(frozen=True, eq=False)
class Grid:
    """The nodes of a `rule` whose axes are the log variance and, with `mixing`, the normal score of φ."""

    rule: Rule
    nodes: list[Node]
    prior: VariancePrior
    mixing: Mixing | None = None

    @property
    def variances(self) -> Floats:
        """σ²ᵤ at each node, or in the nested error model the ratio σ²ᵤ/σ²ₑ."""
        return np.exp(self.rule.points[:, 0])

    @property
    def phis(self) -> Floats:
        return np.zeros(len(self.nodes)) if self.mixing is None else self.mixing.phi(self.rule.points[:, 1])

    @property
    def top(self) -> int:
        """The node with the most weight."""
        return int(self.rule.weights.argmax())

    def coefficients(self) -> tuple[Floats, Floats]:
        """The posterior mean and covariance of β, in the orthonormal basis."""
        weights, betas = self.rule.weights, np.array([node.beta for node in self.nodes])
        apart = betas - weights @ betas
        within = np.tensordot(weights, [node.beta_covariance for node in self.nodes], 1)
        return weights @ betas, within + apart.T @ (weights[:, None] * apart)

    def thinned(self, cost: int) -> tuple[Ints, Floats, float]:
        """Nodes and weights for work that takes `cost` array elements at each, and the added error."""
        if len(self.nodes) <= _FEW or len(self.nodes) * cost <= _AFFORDABLE:
            return np.arange(len(self.nodes)), self.rule.weights, 0.0
        means = np.array([np.append(node.mean, node.beta) for node in self.nodes])
        variances = np.array([np.append(node.variance, np.diag(node.beta_covariance)) for node in self.nodes])
        return thin(self.rule.weights, means, variances, _FEW)

    def mixture(self, moments: Callable[[Node], tuple[Floats, Floats]]) -> Mixture:
        """The marginal posteriors of the quantities whose means and variances `moments` takes from a node."""
        means, variances = zip(*map(moments, self.nodes), strict=True)
        df = [node.noise.df for node in self.nodes if node.noise is not None]
        spread = np.maximum(np.array(variances), 0)
        return Mixture(self.rule.weights, np.array(means), spread, np.array(df) if df else None)


def explore(
    visit: Callable[[float, float], Visit | None],
    prior: VariancePrior,
    mixing: Mixing | None,
    start: float,
    *,
    scan: Floats = SCAN,
    rough: bool = False,
    watched: Bools | None = None,
) -> Grid:
    """Integrate over the variance, which is of the order of `start`, and over φ; see `integrate`.

    `visit` gives None where the density is 0.
    """
    seen: dict[tuple[float, ...], float] = {}

    def evaluate(point: Floats) -> tuple[float, Any]:
        if abs(point[0] - np.log(start)) > 200:
            return -np.inf, None
        phi = 0.0 if mixing is None else float(mixing.phi(point[1]))
        try:
            found = visit(float(np.exp(point[0])), phi)
        except np.linalg.LinAlgError:  # a variance so extreme that rounding hides a coefficient
            found = None
        if found is None:
            return -np.inf, None
        seen[tuple(point)] = found.log_likelihood
        return found.log_joint - float((point[1:] ** 2 + LOG_2PI).sum()) / 2, found.finish

    first = np.array([np.log(start), *([] if mixing is None else [0.0])])
    rule, nodes = integrate(evaluate, first, scan=scan, rough=rough, watched=watched)
    grid = Grid(rule, nodes, prior, mixing)
    _review_variance_prior(grid, seen)
    return grid


def _review_variance_prior(grid: Grid, seen: dict[tuple[float, ...], float]) -> None:
    """Warn when the prior holds the variance where the likelihood is far below its maximum."""
    top, best = tuple(grid.rule.points[grid.top]), max(seen, key=seen.__getitem__)
    if seen[best] - seen[top] > _CONFLICT + len(top) - 1 and abs(best[0] - top[0]) > 0.2:
        side, change = ("larger", "Raise") if best[0] > top[0] else ("smaller", "Lower")
        warn(
            f"The prior ({grid.prior.description}) is at odds with the data, which point to a variance of "
            f"the area effects about {np.exp(abs(best[0] - top[0])):.2g} times {side} than the posterior's. "
            f"{change} the prior's scale, unless that is what you know; it is on the scale of the fit."
        )


def review_coefficient_prior(model: Hierarchy, prior: Quadratic, grid: Grid) -> None:
    """Warn when the prior's mean is far from the data's coefficients, by the sum of squares that it adds."""
    if not len(prior.root):
        return
    at, noise = (grid.variances[grid.top], grid.phis[grid.top]), grid.nodes[grid.top].noise
    try:
        added = model.latent(*at, prior).rss - model.latent(*at, Quadratic.flat(model.x.shape[1])).rss
    except np.linalg.LinAlgError:  # the data alone do not determine β, and so cannot contradict the prior
        return
    added /= 1.0 if noise is None else noise.mean
    if added > chdtri(len(prior.root), 1e-3):
        warn(
            f"The prior of the coefficients is at odds with the data (χ² = {added:.3g} on {len(prior.root)} "
            "df). Check the order and the units of sa.Normal's mean, or lower its precision."
        )
