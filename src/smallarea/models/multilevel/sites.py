"""Gaussian stand-ins for a likelihood, one for each row: by its derivatives, or by matching moments.

Matching moments is expectation propagation (Minka 2001). It stays accurate for rare events in small
clusters, where a Gaussian at the mode does not.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.models.multilevel.hyper import Hyper, Values
from smallarea.numerics.hermite import normal_rule
from smallarea.numerics.mixture import skewness_for_tail

_WIDEST = (0.03, 0.25, 1.5, 5.0, 20.0, 80.0)  # the variances that each quadrature rule serves
_STEP = 0.02
_PIECE = 60_000  # rows times nodes that stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Sites:
    """For each row, the factor exp(`linear` η − ½ `precision` η²)."""

    precision: Floats
    linear: Floats

    @classmethod
    def at(cls, eta: Floats, slope: Floats, curvature: Floats) -> "Sites":
        """The factors with this slope of their logarithm at `eta`."""
        return cls(curvature, slope + curvature * eta)

    def slope(self, eta: Floats) -> Floats:
        return self.linear - self.precision * eta

    def take(self, rows: slice | Ints) -> "Sites":
        return Sites(self.precision[rows], self.linear[rows])

    def towards(self, other: "Sites", share: float) -> "Sites":
        return Sites(
            self.precision + share * (other.precision - self.precision),
            self.linear + share * (other.linear - self.linear),
        )


@dataclass(frozen=True, eq=False)
class Marginals:
    """The normal marginals q of the rows' linear predictors, under the `sites`."""

    mean: Floats
    variance: Floats
    sites: Sites

    def take(self, rows: slice | Ints) -> "Marginals":
        return Marginals(self.mean[rows], self.variance[rows], self.sites.take(rows))


class Likelihood(ABC):
    """What the engine asks of some rows. A log likelihood may leave out terms of the data alone."""

    exact: ClassVar[bool] = False  # whether it is Gaussian in η

    @property
    def hypers(self) -> tuple[Hyper, ...]:
        return ()

    @abstractmethod
    def start(self) -> Floats:
        """A rough linear predictor for each row."""

    @abstractmethod
    def total(self, eta: Floats, at: Values) -> float:
        """The log likelihood."""

    @abstractmethod
    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        """Its gradient, and the diagonal of minus its Hessian."""

    @abstractmethod
    def matched(self, q: Marginals, at: Values) -> tuple[Sites, Floats]:
        """Better sites; and log E_q(likelihood/site), each site being scaled to 1 at the mean of q."""

    def pull(self, eta: Floats, variance: Floats, at: Values) -> Floats:
        """The gradient of −½ Σ variance × curvature."""
        above, below = (self.derivatives(eta + step, at)[1] for step in (_STEP, -_STEP))
        return variance * (below - above) / (4 * _STEP)

    def third_cumulants(self, q: Marginals, at: Values) -> Floats:
        """Those of the linear predictors, each under its own exact likelihood."""
        return 2 * self.pull(q.mean, q.variance, at) * q.variance**2


@dataclass(frozen=True, eq=False)
class Tilted:
    """Some `rows` under their exact likelihood: `masses` (Q, rows) at the standard scores `nodes` of q."""

    rows: Ints
    nodes: Floats
    masses: Floats
    log_density: Floats
    log_ratio: Floats

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.nodes @ self.masses
        return mean, np.maximum(self.nodes**2 @ self.masses - mean**2, 1e-12)

    def third(self, variance: Floats, concave: bool) -> Floats:
        """The third cumulant of the scores. Where the skew of a `concave` likelihood is marked, that which
        gives the short tail its right weight: without cases, that tail decides a rate's mean and variance.
        """
        mean, spread = self.moments()
        z = (self.nodes[:, None] - mean) / np.sqrt(spread)
        skewness = (self.masses * z * z * z).sum(axis=0)
        if concave and len(marked := np.flatnonzero(abs(skewness) > 0.25)):
            power = -np.sign(skewness[marked]) * np.clip(1.2 * np.sqrt(spread * variance)[marked], 1, 8)
            wanted = (self.masses[:, marked] * np.exp(np.minimum(power * z[:, marked], 300))).sum(axis=0)
            skewness[marked] = skewness_for_tail(power, wanted)
        return skewness * spread**1.5


@dataclass(frozen=True, eq=False)
class Rowwise(Likelihood):
    """Independent rows. `log_density` is all that the engine needs. Arrays have a value for each row."""

    concave: ClassVar[bool] = True

    @abstractmethod
    def log_density(self, eta: Floats, at: Values) -> Floats:
        """For `eta` of shape (..., rows)."""

    def take(self, rows: Ints) -> Self:
        held = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: v[rows] for name, v in held.items() if isinstance(v, np.ndarray)})

    def total(self, eta: Floats, at: Values) -> float:
        return float(self.log_density(eta, at).sum())

    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        a, b, c, d, e = self.log_density(eta + _STEP * np.arange(-2, 3)[:, None], at)
        return (8 * (d - b) - (e - a)) / (12 * _STEP), (30 * c - 16 * (b + d) + a + e) / (12 * _STEP**2)

    def matched(self, q: Marginals, at: Values) -> tuple[Sites, Floats]:
        shift, spread, log_ratio = np.empty((3, len(q.mean)))
        for part in self.tilted(q, at):
            shift[part.rows], spread[part.rows] = part.moments()
            log_ratio[part.rows] = part.log_ratio
        sites = moment_sites(q, shift * np.sqrt(q.variance), spread * q.variance, 0 if self.concave else None)
        # Where q is still far off, the mass falls on an end node: take a Newton step.
        if len(far := np.flatnonzero((abs(shift) > 2) | (spread < 0.05))):
            eta = q.mean[far] + np.clip(shift[far] * np.sqrt(q.variance[far]), -1, 1)
            slope, curvature = self.take(far).derivatives(eta, at)
            newton = Sites.at(eta, slope, abs(curvature))
            sites.precision[far], sites.linear[far] = newton.precision, newton.linear
        return sites, log_ratio

    def third_cumulants(self, q: Marginals, at: Values) -> Floats:
        found = np.empty(len(q.mean))
        for part in self.tilted(q, at):
            variance = q.variance[part.rows]
            found[part.rows] = part.third(variance, self.concave) * variance**1.5
        return found

    def together(
        self, q: Marginals, at: Values, groups: Ints, correlations: Floats, variances: Floats
    ) -> Floats:
        """Quantities of given `variances` under the exact likelihoods of all their rows at once: three
        cumulants of their standard scores, and the log of the factor on the marginal likelihood.

        Sites match each row alone. But the rows of a group rise and fall together, and without cases they
        have a steeper side than any one shows. A row's likelihood over its site is of the third order, so it
        counts by the cube of its correlation with the quantity of its group, which must be high.
        """
        widest, found = np.zeros(len(variances)), np.zeros((4, len(variances)))
        np.maximum.at(widest, groups, q.variance)
        ranks = self._ranks(np.maximum(widest, 1.01 * _WIDEST[0]))
        for rank in np.unique(ranks):
            own, (nodes, log_weights) = np.flatnonzero(ranks == rank), _rule(int(rank))
            logs = np.tile(log_weights, (len(own), 1))
            for part in self._pieces(q, at, np.flatnonzero(ranks[groups] == rank), rank):
                ratios = np.minimum(correlations[part.rows], 1) ** 3 * (
                    np.log(part.masses + 1e-300) - log_weights[:, None]
                )
                ratios -= normalized(ratios + log_weights[:, None])[1]
                places = np.searchsorted(own, groups[part.rows])
                for column, ratio in zip(logs.T, ratios, strict=True):
                    column += np.bincount(places, ratio, len(own))
            masses, log_ratio = normalized(logs.T)
            whole = Tilted(own, nodes, masses, logs, log_ratio)
            found[:, own] = *whole.moments(), whole.third(variances[own], self.concave), log_ratio
        return found

    def tilted(self, q: Marginals, at: Values) -> Iterator[Tilted]:
        """Put each row's exact likelihood in place of its site."""
        ranks = self._ranks(q.variance)
        for rank in np.flatnonzero(np.bincount(ranks)).tolist():
            yield from self._pieces(q, at, np.flatnonzero(ranks == rank), rank)

    def _ranks(self, variances: Floats) -> Ints:
        return np.minimum(np.searchsorted(_WIDEST, variances) + 2 * (not self.concave), len(_WIDEST))

    def _pieces(self, q: Marginals, at: Values, alike: Ints, rank: int) -> Iterator[Tilted]:
        nodes, log_weights = _rule(int(rank))
        for start in range(0, len(alike), step := _PIECE // len(nodes)):
            own = q.take(rows := alike[start : start + step])
            apart = np.outer(nodes, np.sqrt(own.variance))
            density = self.take(rows).log_density(own.mean + apart, at)
            logs = (own.sites.precision / 2 * apart - own.sites.slope(own.mean)) * apart + density
            masses, log_ratio = normalized(logs + log_weights[:, None])
            yield Tilted(rows, nodes, masses, density, log_ratio)


def normalized(logs: Floats) -> tuple[Floats, Floats]:
    """exp(`logs`) scaled to sum to 1 down each column, and the logarithm of the sums."""
    top = logs.max(axis=0)
    masses = np.exp(logs - top)
    total = masses.sum(axis=0)
    return masses / total, top + np.log(total)


def moment_sites(q: Marginals, shift: Floats, variance: Floats, least: Floats | float | None) -> Sites:
    """The sites that move each mean by `shift` and give it this `variance`.

    Without a `least` precision, a site may widen what the other rows say, but only so far.
    """
    cavity = np.maximum(1 / q.variance - q.sites.precision, 0)
    wanted = q.sites.precision + (1 / variance - 1 / q.variance)
    precision = np.maximum(wanted, -cavity / 2 if least is None else least)
    return Sites.at(q.mean, q.sites.slope(q.mean) + shift * (cavity + precision), precision)


@cache
def _rule(rank: int) -> tuple[Floats, Floats]:
    """Nodes and log weights for a standard normal, fine enough for a variance of `_WIDEST[rank]`.

    A row without cases has a cliff of width 1 on one side. When the other side is wide, the trapezoid rule
    resolves both with fewer nodes than Gauss-Hermite.
    """
    if rank < 3:
        nodes, weights = normal_rule((5, 9, 19)[rank])
    else:
        nodes = np.linspace(-9, 9, 1 + 40 * 2 ** (rank - 3))
        weights = np.exp(-(nodes**2) / 2)
    return nodes, np.log(weights / weights.sum())
