"""The posterior of a logistic mixed model at given variance parameters, by expectation propagation.

A Gaussian at the mode is biased where areas have few cases. So each area's likelihood is replaced by the
Gaussian factor that reproduces the *exact* mean and variance of the area's level a = x̄′β + b, given the
factors of all other areas (Minka 2001). That is one quadrature per area, and the update has the form of
iteratively reweighted least squares, with weights n Cov(p, a)/Var a and residuals y − n Ep in place of
np(1 − p) and y − np. The same quadrature corrects the marginal likelihood and gives each area's skewness.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from smallarea.base.arrays import Floats, Ints
from smallarea.models.bayes.hierarchy import Goal, Hierarchy
from smallarea.models.bayes.latent import Latent, Target
from smallarea.numerics.bym2 import Structure
from smallarea.numerics.hermite import normal_rule
from smallarea.numerics.mixture import skewness_for_tail
from smallarea.numerics.quadratic import LOG_2PI, Quadratic

_TOLERANCE = 1e-3  # in posterior standard deviations; the marginal likelihood is off by its square
_WIDEST = (0.02, 0.25, 1.5, 5.0, 20.0, 80.0)
_PIECE = 4096  # cells whose quadrature stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Counts:
    """Cells of like units, sorted by area: `x` (C, p), area `codes`, `trials` and `cases`."""

    x: Floats
    codes: Ints
    trials: Floats
    cases: Floats

    @classmethod
    def of(cls, x: Floats, y: Floats, codes: Ints) -> "Counts":
        """Group units by area and covariates."""
        order = np.lexsort((*x.T[::-1], codes))
        x, codes = x[order], codes[order]
        first = np.flatnonzero(np.append(True, (np.diff(codes) != 0) | np.diff(x, axis=0).any(axis=1)))
        trials = np.diff(np.append(first, len(y))).astype(float)
        return cls(x[first], codes[first], trials, np.add.reduceat(y[order], first))


@dataclass(frozen=True, eq=False)
class Approximation:
    """The Gaussian `model` that stands in for the likelihood, and its posterior `latent`.

    `skewness` (M,) is that of the area's level, whose design is `model.x`. `move` is how far the last
    step moved the moments, in posterior standard deviations.
    """

    model: Hierarchy
    latent: Latent
    skewness: Floats
    log_likelihood: float
    move: float


@dataclass(frozen=True, eq=False)
class _Factors:
    """For each cell, exp(`linear` η − ½ `weights` η²)."""

    weights: Floats
    linear: Floats

    def towards(self, other: "_Factors", share: float) -> "_Factors":
        return _Factors(
            self.weights + share * (other.weights - self.weights),
            self.linear + share * (other.linear - self.linear),
        )


@dataclass(frozen=True, eq=False)
class _Tilted:
    """Each area's level under its exact likelihood: `masses` at `t` (M, Q) from the Gaussian's mean.

    `eta` (C,) is each cell's mean logit and `p` (C, Q) its probability. `log_ratio` is the sum over areas of
    the log mean of the exact likelihood over the Gaussian factor.
    """

    eta: Floats
    t: Floats
    p: Floats
    masses: Floats
    log_ratio: float

    @cached_property
    def mean(self) -> Floats:
        return (self.masses * self.t).sum(axis=1)

    @cached_property
    def sd(self) -> Floats:
        return np.sqrt((self.masses * (self.t - self.mean[:, None]) ** 2).sum(axis=1) + 1e-100)

    @cached_property
    def standard(self) -> Floats:
        return (self.t - self.mean[:, None]) / self.sd[:, None]

    def move(self, variance: Floats) -> float:
        """The largest distance of a mean or sd from that of the Gaussian with this `variance`, in its sds."""
        return float(np.maximum(abs(self.mean) / np.sqrt(variance), abs(self.sd**2 / variance - 1) / 2).max())

    def skewness(self) -> Floats:
        """Where it is marked, the skewness that gives the short tail its right weight.

        In an area without cases, that tail decides the mean and the variance of the probability.
        """
        skewness = (self.masses * self.standard**3).sum(axis=1)
        rows = np.flatnonzero(abs(skewness) > 0.15)
        power = -np.sign(skewness[rows]) * np.clip(1.2 * self.sd[rows], 1, 8)
        wanted = (self.masses[rows] * np.exp(np.minimum(power[:, None] * self.standard[rows], 300))).sum(
            axis=1
        )
        skewness[rows] = skewness_for_tail(power, wanted)
        return skewness


class LogisticModel:
    """logit p = x′β + b for the `counts` in `areas` areas. Each fit starts from the factors of the last."""

    def __init__(self, counts: Counts, areas: int, prior: Quadratic, structure: Structure | None) -> None:
        self._counts, self._prior, self._structure = counts, prior, structure
        cells = len(counts.codes)
        self._sums = sparse.csr_array((np.ones(cells), (counts.codes, np.arange(cells))), (areas, cells))
        self._seen = self._sums @ counts.trials > 0
        self._last: _Factors | None = None

    def fit(self, variance: float, phi: float) -> Approximation:
        """The approximation at given variance parameters."""
        if self._last is not None and (found := self._iterate(self._last, variance, phi)).move < _TOLERANCE:
            return found
        return self._iterate(self._at_mode(variance, phi), variance, phi)

    def _iterate(self, factors: _Factors, variance: float, phi: float) -> Approximation:
        c, share, before = self._counts, 1.0, np.inf
        for _ in range(50):
            model = self._gaussian(factors)
            latent = model.latent(variance, phi, self._prior)
            level = latent.target(model.x)
            tilted = self._tilted(model, latent, level)
            updated = self._matched(tilted, level)
            # Small moves of all levels can add up to a large one of β, which the slopes move too.
            change = updated.linear - factors.linear - (updated.weights - factors.weights) * tilted.eta
            pull = (tilted.mean / level.variance) @ level.d + change @ (c.x - model.x[c.codes])
            move = max(tilted.move(level.variance), float(abs(pull @ latent.beta_covariance @ pull)) ** 0.5)
            if move < _TOLERANCE:
                self._last = updated
                break
            share = max(share / 2, 0.1) if move > 0.9 * before else min(1.3 * share, 1.0)
            factors, before = factors.towards(updated, share), move
        return Approximation(
            model, latent, tilted.skewness(), self._log_likelihood(model, latent, tilted), move
        )

    def _at_mode(self, variance: float, phi: float) -> _Factors:
        """Newton's method towards the joint mode, as a start."""
        c = self._counts
        share = (c.cases.sum() + 0.5) / (c.trials.sum() + 1)
        eta = np.full(len(c.codes), np.log(share / (1 - share)))
        for _ in range(30):
            p = expit(eta)
            weights = np.maximum(c.trials * p * (1 - p), 1e-12)
            factors = _Factors(weights, weights * eta + c.cases - c.trials * p)
            latent = self._gaussian(factors).latent(variance, phi, self._prior)
            step = c.x @ latent.beta + latent.effect_mean[c.codes] - eta
            if (longest := abs(step).max()) < 0.05:
                break
            eta += step * min(1.0, 2 / longest)
        return factors

    def _gaussian(self, factors: _Factors) -> Hierarchy:
        """The factors as one observation per area, and a quadratic form in β from within areas."""
        c, seen = self._counts, self._seen
        totals = np.where(seen, self._sums @ factors.weights, 1.0)
        means = self._sums @ (factors.weights[:, None] * c.x) / totals[:, None]
        y = self._sums @ factors.linear / totals
        deviations = c.x - means[c.codes]
        values, vectors = np.linalg.eigh((deviations.T * factors.weights) @ deviations)
        varies = values > 1e-13 * (values.sum() + totals @ (means**2).sum(axis=1))
        roots, vectors = np.sqrt(values[varies]), vectors[:, varies]
        within = Quadratic(roots[:, None] * vectors.T, factors.linear @ deviations @ vectors / roots)
        psi = np.where(seen, 1 / totals, np.inf)
        return Hierarchy(means, y, psi, Goal(means), within, structure=self._structure)

    def _tilted(self, model: Hierarchy, latent: Latent, level: Target) -> _Tilted:
        """Put each area's exact likelihood in place of its Gaussian factor."""
        c, seen = self._counts, self._seen
        eta, cell_variance = latent.rows(c.x, c.codes)
        # The rest of a cell's variance comes from the slopes. Under it E expit(η) = expit(η + shift), to
        # first order in the middle and exactly in both tails.
        excess = np.clip(cell_variance - level.variance[c.codes], -3, 3)
        shift = excess * (0.5 - expit(eta / np.sqrt(1 + 0.35 * cell_variance)))
        nodes, normal = _rule(int(np.searchsorted(_WIDEST, level.variance[seen].max())))
        t = np.sqrt(level.variance)[:, None] * nodes
        p, exact = self._cells(eta, shift, t)
        slope = np.where(seen, (model.y - level.mean) / model.psi, 0.0)
        logs = normal + exact + t * (t / (2 * model.psi[:, None]) - slope[:, None])
        top = logs.max(axis=1)
        masses = np.exp(logs - top[:, None])
        total = masses.sum(axis=1)
        return _Tilted(eta, t, p, masses / total[:, None], float((top + np.log(total)).sum()))

    def _matched(self, tilted: _Tilted, level: Target) -> _Factors:
        """The factors that give each level its tilted mean and variance."""
        c = self._counts
        chance = np.einsum("cq,cq->c", tilted.p, tilted.masses[c.codes])
        rise = np.einsum(
            "cq,cq->c", tilted.p, (tilted.masses * tilted.standard / tilted.sd[:, None])[c.codes]
        )
        # Where the Gaussian is still far off, all mass falls on an end node: take a Newton step from there.
        resolved = tilted.sd**2 > 1e-4 * level.variance
        weights = np.maximum(c.trials * np.where(resolved[c.codes], rise, chance * (1 - chance)), 1e-12)
        return _Factors(weights, weights * (tilted.eta + tilted.mean[c.codes]) + c.cases - c.trials * chance)

    def _log_likelihood(self, model: Hierarchy, latent: Latent, tilted: _Tilted) -> float:
        """The Gaussian integral, with each factor scaled to 1 at the mean, and then corrected."""
        penalty = latent.effect_mean @ latent.scores + self._prior.squares(latent.beta)
        normalisers = (LOG_2PI + np.log(model.psi[self._seen])).sum()
        return float(latent.log_constant + (normalisers - penalty) / 2 + tilted.log_ratio)

    def _cells(self, eta: Floats, shift: Floats, t: Floats) -> tuple[Floats, Floats]:
        """Each cell's probability (C, Q), and each area's log-likelihood (M, Q), at a level of Ea + t."""
        c = self._counts
        centre = eta + shift
        growth, odds = np.exp(np.clip(t, -300, 300)), np.exp(np.clip(centre, -300, 300))
        p, cumulant = np.empty((2, len(eta), t.shape[1]))
        for start in range(0, len(eta), _PIECE):
            rows = slice(start, start + _PIECE)
            moved = growth[c.codes[rows]] * odds[rows, None]
            both = 1 + moved
            np.divide(moved, both, out=p[rows])
            np.multiply(np.log(both), c.trials[rows, None], out=cumulant[rows])
        fixed = c.cases * eta + c.trials * (np.log1p(odds) - np.logaddexp(0, eta))
        return p, (self._sums @ fixed)[:, None] + (self._sums @ c.cases)[:, None] * t - self._sums @ cumulant


@cache
def _rule(rank: int) -> tuple[Floats, Floats]:
    """Nodes and log weights for a standard normal, fine enough for a level of variance `_WIDEST[rank]`.

    An area without cases has a posterior with a cliff of width 1 on one side. When the other side is wide,
    the trapezoid rule resolves both with fewer nodes than Gauss-Hermite.
    """
    if rank < 3:
        nodes, weights = normal_rule((5, 9, 19)[rank])
    else:
        nodes = np.linspace(-9, 9, 1 + 40 * 2 ** (rank - 3))
        weights = np.exp(-(nodes**2) / 2)
    return nodes, np.log(weights / weights.sum())


def separating_direction(counts: Counts, free: Floats) -> Floats | None:
    """A direction of β, among the columns of `free`, along which the likelihood never falls; or None.

    Under a flat prior the posterior is improper along it. The search is Konis's (2007) linear programme.
    """
    from scipy.optimize import linprog

    x = counts.x @ free * np.sqrt(counts.trials.sum())
    if not x.size or _has_maximum(x, counts):
        return None
    signed = np.vstack([x[counts.cases > 0], -x[counts.cases < counts.trials]])
    found = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return free @ found.x if found.success and (signed @ found.x).max() > 1e-4 else None


def _has_maximum(x: Floats, counts: Counts) -> bool:
    """Whether Newton's method converges for the plain logistic regression, which rules out separation."""
    eta = np.zeros(len(x))
    for _ in range(20):
        p = expit(eta)
        try:
            gram = (x.T * (counts.trials * p * (1 - p))) @ x
            step = x @ np.linalg.solve(gram, x.T @ (counts.cases - counts.trials * p))
        except np.linalg.LinAlgError:
            return False
        if abs(step).max() < 1e-6:
            return True
        eta += step
    return False
