"""The marginal posteriors of many quantities, each a mixture over the nodes of a quadrature rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln, ndtr, ndtri, stdtr

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.numerics.hermite import normal_rule

_NEGLIGIBLE = 1e-10
_MANY_DF = 1000
_SMALL = 10_000
_ROOT_2PI = float(np.sqrt(2 * np.pi))


@kind("mixture")
@dataclass(frozen=True, eq=False)
class Mixture:
    """M mixtures that share K `weights`. The components have `means` and `variances` of shape (K, M).

    They are normal, or Student's t with `df` (K,) above 2, or bent by `bends` (K, M): see `bend`.
    """

    weights: Floats
    means: Floats
    variances: Floats
    df: Floats | None = None
    bends: Floats | None = None

    @cached_property
    def mean(self) -> Floats:
        # Taken about one component, so that a value that is known exactly stays exact.
        centre = self.means[self.weights.argmax()]
        return centre + self.weights @ (self.means - centre)

    @cached_property
    def variance(self) -> Floats:
        return self.weights @ (self.variances + (self.means - self.mean) ** 2)

    def carried(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The mean and variance of a function of the logistic kind, for normal or bent components.

        The trapezoid rule converges geometrically however wide a component is; Gauss-Hermite does not.
        """
        centre = function(self.mean)
        first, second = np.zeros((2, len(centre)))
        for k, weight in enumerate(self.weights):
            z = np.linspace(-7, 7, 1 + 2 * int(np.ceil(8 * np.clip(self._sd[k].max(), 1, 10))))[:, None]
            shares = weight * np.exp(-(z[:, 0] ** 2) / 2) / np.exp(-(z**2) / 2).sum()
            apart = (
                function(self.means[k] + self._sd[k] * (z if self.bends is None else bend(z, self.bends[k])))
                - centre
            )
            first += shares @ apart
            second += shares @ apart**2
        return centre + first, second - first**2

    def above(self, values: Floats) -> Floats:
        """The probability above each of `values` (M,), to full precision in the upper tail."""
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = values - self.means
            standard = np.where(self.variances > 0, gap / self._sd, np.where(gap < 0, -np.inf, np.inf))
        return np.clip(self.weights @ self._standard(standard, slice(None), upper=True)[0], 0, 1)

    def quantile(self, probability: float) -> Floats:
        return np.asarray(self.quantiles([probability])[0])

    def quantiles(self, probabilities: list[float]) -> Floats:
        """One row for each probability. A small mixture is repeated, so that one search finds them all."""
        nodes, count = np.flatnonzero(self.weights >= _NEGLIGIBLE), len(probabilities)
        if count > 1 and self.means.size > _SMALL:
            return np.array([self.quantile(probability) for probability in probabilities])
        means, variances = np.tile(self.means[nodes], count), np.tile(self.variances[nodes], count)
        bends = None if self.bends is None else np.tile(self.bends[nodes], count)
        weights, df = (
            self.weights[nodes] / self.weights[nodes].sum(),
            None if self.df is None else self.df[nodes],
        )
        scores = np.repeat(ndtri(probabilities), self.means.shape[1])
        return Mixture(weights, means, variances, df, bends)._at_scores(scores).reshape(count, -1)

    def _at_scores(self, scores: Floats) -> Floats:
        """Newton's method on the normal scores of the distribution function, which are nearly linear."""
        width = self.weights @ self._sd
        values = self._near_quantile(scores, width)
        low, high = np.full(len(values), -np.inf), np.full(len(values), np.inf)
        rows = np.flatnonzero((self.variances > 0).all(axis=0))
        for attempt in range(200):
            if not len(rows):
                break
            which = slice(None) if len(rows) == len(values) else rows
            now, sd, score = values[rows], self._sd[:, which], scores[rows]
            below, density = self._standard((now - self.means[:, which]) / sd, which, upper=False)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                reached = ndtri(np.minimum(self.weights @ below, 1))
                step = (
                    (score - reached)
                    * np.exp(-(reached**2) / 2)
                    / _ROOT_2PI
                    / (self.weights @ (density / sd))
                )
                low[rows] = np.where(reached < score, now, low[rows])
                high[rows] = np.where(reached > score, now, high[rows])
                middle = (low[rows] + high[rows]) / 2
            inside = (now + step >= low[rows]) & (now + step <= high[rows]) & np.isfinite(step)
            outwards = now + np.sign(score - reached) * width[rows] * 2.0**attempt
            values[rows] = np.where(inside, now + step, np.where(np.isfinite(middle), middle, outwards))
            # A Newton step of 1e-4 leaves an error of the order of its square.
            rows = rows[abs(values[rows] - now) > np.where(inside, 1e-4, 1e-8) * width[rows]]
        return values

    def _near_quantile(self, z: Floats, width: Floats) -> Floats:
        """A start: Cornish and Fisher's expansion where a mixture is nearly normal, so one step is enough."""
        plain = self.means[self.weights.argmax()] + z * width
        if self.bends is not None:
            return plain
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            sd = np.sqrt(self.variance)
            apart, spread = (self.means - self.mean) / sd, self.variances / self.variance
            squares = apart**2
            skewness = self.weights @ (apart * (squares + 3 * spread))
            excess = self.weights @ (squares * (squares + 6 * spread) + 3 * spread**2) - 3
            if self.df is not None:
                excess += 6 / self.df.min()
            moved = z + skewness * (z**2 - 1) / 6 + excess * (z**3 - 3 * z) / 24
            moved -= skewness**2 * (2 * z**3 - 5 * z) / 36
            return np.where(abs(skewness) + abs(excess) < 0.3, self.mean + sd * moved, plain)

    @cached_property
    def _sd(self) -> Floats:
        return np.sqrt(self.variances)

    def _standard(self, values: Floats, rows: Ints | slice, upper: bool) -> tuple[Floats, Floats]:
        """One tail and the density of the components with mean 0 and variance 1."""
        sign = -1 if upper else 1
        if self.df is not None:
            df = self.df[:, None]
            peak = np.exp(-betaln(df / 2, 0.5)) / np.sqrt(df - 2)
            logs = np.log1p(values**2 / (df - 2))
            density = peak * np.exp(-(df + 1) / 2 * logs)
            if df.min() >= _MANY_DF and not upper:
                return ndtr(np.copysign(_normal_score(logs, df), values)), density
            return stdtr(df, sign * values * np.sqrt(df / (df - 2))), density
        slope: Floats | float = 1.0
        if self.bends is not None:
            values, slope = _unbend(values, self.bends[:, rows])
        return ndtr(sign * values), slope * np.exp(-(values**2) / 2) / _ROOT_2PI


def bend(z: Floats | float, bends: Floats) -> Floats:
    """Turn standard normal z into a shifted lognormal with mean 0 and variance 1. No bend may be 0."""
    return np.expm1(bends * (z - bends / 2)) / _spread(bends)


def bends_for(skewness: Floats) -> Floats:
    """The bends γ that give this skewness, which is (w² + 3)w for w² = exp γ² − 1."""
    w = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    return np.copysign(np.maximum(np.sqrt(np.log1p(w**2)), 1e-8), skewness)


def skewness_for_tail(power: Floats, wanted: Floats) -> Floats:
    """The skewness, against the sign of `power`, at which a bent normal x has E exp(`power` x) = `wanted`."""
    nodes, weights = normal_rule(24)
    low, high = np.zeros(len(power)), np.full(len(power), 0.7)
    for _ in range(14):
        middle = (low + high) / 2
        reached = np.exp(abs(power) * bend(nodes[:, None], -middle)).T @ weights
        low, high = np.where(reached > wanted, middle, low), np.where(reached > wanted, high, middle)
    w = _spread((low + high) / 2)
    return -np.sign(power) * (w**2 + 3) * w


def _normal_score(logs: Floats, df: Floats) -> Floats:
    """|Φ⁻¹(F(t))| for Student's F, from `logs` = log(1 + t²/df): the first terms of Hill's (1970) expansion.

    From `_MANY_DF` on it is within 1e-10 for |t| < 6, and several times as fast as the exact function.
    """
    squares = (df - 0.5) * logs
    return np.sqrt(squares) * (1 + (squares + 3) / (48 * (df - 0.5) ** 2))


def _spread(bends: Floats) -> Floats:
    return np.copysign(np.sqrt(np.expm1(bends**2)), bends)


def _unbend(values: Floats, bends: Floats) -> tuple[Floats, Floats]:
    """The z that `bend` turns into `values`, and its derivative."""
    spread = _spread(bends)
    growth = np.maximum(values * spread, -1 + 1e-15)
    return np.log1p(growth) / bends + bends / 2, spread / (bends * (1 + growth))
