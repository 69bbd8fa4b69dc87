"""The posterior of a logistic mixed model at given variance parameters, by expectation propagation.

A Gaussian at the mode is biased where areas have few cases. So each area's likelihood is replaced by the
Gaussian factor that reproduces the *exact* mean and variance of the area's level a = x̄′β + b, given the
factors of all other areas (Minka 2001). That is one quadrature per area, and the update has the form of
iteratively reweighted least squares, with weights n Cov(p, a)/Var a and residuals y − n Ep in place of
np(1 − p) and y − np. The same quadrature corrects the marginal likelihood and gives each area's skewness.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.special import expit

from smallarea.base.arrays import Floats, Ints
from smallarea.numerics.bym2 import Structure
from smallarea.numerics.hierarchy import Goal, Hierarchy
from smallarea.numerics.latent import LOG_2PI, Latent, Quadratic

_TOLERANCE = 1e-3  # in posterior standard deviations; the marginal likelihood is off by its square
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

    `skewness` (M,) is that of the area's level, whose design is `model.x`.
    """

    model: Hierarchy
    latent: Latent
    skewness: Floats
    log_likelihood: float
    converged: bool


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


class LogisticModel:
    """logit p = x′β + b for the `counts` in `areas` areas. Each fit starts from the factors of the last."""

    def __init__(self, counts: Counts, areas: int, prior: Quadratic, structure: Structure | None) -> None:
        self._counts, self._prior, self._structure = counts, prior, structure
        cells = len(counts.codes)
        self._sums = sparse.csr_array((np.ones(cells), (counts.codes, np.arange(cells))), (areas, cells))
        self._seen = self._sums @ counts.trials > 0
        self._last: _Factors | None = None

    def fit(self, variance: float, phi: float) -> Approximation:
        factors = self._last or self._at_mode(variance, phi)
        share, before = 1.0, np.inf
        for _ in range(80):
            model = self._gaussian(factors)
            latent = model.latent(variance, phi, self._prior)
            updated, skewness, log_likelihood, move = self._matched(model, latent, factors)
            if move < _TOLERANCE:
                self._last = updated
                break
            share = max(share / 2, 0.1) if move > 0.9 * before else min(1.3 * share, 1.0)
            factors, before = factors.towards(updated, share), move
        return Approximation(model, latent, skewness, log_likelihood, move < 10 * _TOLERANCE)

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

    def _matched(
        self, model: Hierarchy, latent: Latent, factors: _Factors
    ) -> tuple[_Factors, Floats, float, float]:
        """New factors, the skewness, the log marginal likelihood, and how far the moments still move."""
        c, seen = self._counts, self._seen
        level = latent.target(model.x)
        eta, cell_variance = latent.rows(c.x, c.codes)
        # The rest of a cell's variance comes from the slopes. Under it E expit(η) = expit(η + shift), to first
        # order in the middle and exactly in both tails.
        excess = np.clip(cell_variance - level.variance[c.codes], -3, 3)
        shift = excess * (0.5 - expit(eta / np.sqrt(1 + 0.35 * cell_variance)))
        nodes, prior = _hermite(9 if level.variance[seen].max() < 0.3 else 25)
        t = np.sqrt(level.variance)[:, None] * nodes
        p, exact = self._cells(eta, shift, t)
        # The exact likelihood over its Gaussian factor, at a = Ea + t.
        slope = np.where(seen, (model.y - level.mean) / model.psi, 0.0)
        logs = exact + t * (t / (2 * model.psi[:, None]) - slope[:, None]) + prior
        top = logs.max(axis=1)
        tilted = np.exp(logs - top[:, None])
        total = tilted.sum(axis=1)
        tilted /= total[:, None]
        mean = (tilted * t).sum(axis=1)
        apart = t - mean[:, None]
        # Where the Gaussian is still far off, all weight falls on an end node; the floor lets it walk on.
        variance = np.maximum((tilted * apart**2).sum(axis=1), 1e-12 * level.variance)
        chance = np.einsum("cq,cq->c", p, tilted[c.codes])
        rise = np.einsum("cq,cq->c", p, (tilted * apart / variance[:, None])[c.codes])
        weights = c.trials * np.where(
            (variance > 1e-4 * level.variance)[c.codes], rise, chance * (1 - chance)
        )
        weights = np.maximum(weights, 1e-12)
        residuals = c.cases - c.trials * chance
        updated = _Factors(weights, weights * (eta + mean[c.codes]) + residuals)
        # The gradient in β that the new factors add: the moments of the levels do not show it.
        pull = (updated.linear - factors.linear - (weights - factors.weights) * eta) @ (
            c.x - model.x[c.codes]
        )
        moves = np.maximum(abs(mean) / np.sqrt(level.variance), abs(variance / level.variance - 1) / 2)
        common = (mean / level.variance) @ level.d + pull
        move = max(moves.max(), np.sqrt(max(common @ latent.beta_covariance @ common, 0)))
        penalty = latent.effect_mean @ latent.scores + self._prior.squares(latent.beta)
        normalisers = (LOG_2PI + np.log(model.psi[seen])).sum()
        log_likelihood = latent.log_constant + (normalisers - penalty) / 2 + (top + np.log(total)).sum()
        return updated, (tilted * apart**3).sum(axis=1) / variance**1.5, float(log_likelihood), float(move)

    def _cells(self, eta: Floats, shift: Floats, t: Floats) -> tuple[Floats, Floats]:
        """Each cell's probability (C, Q), and each area's log-likelihood (M, Q), when its level moves by t."""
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
def _hermite(count: int) -> tuple[Floats, Floats]:
    """The nodes and the log weights of the Gauss rule for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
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
