"""The distributions of a response given its linear predictor η. A family is one small class."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import betainc, betaln, expit, gammaincc, gammaln, log_expit, logit, ndtr, xlogy

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.models.multilevel.hyper import Hyper, Values
from smallarea.models.multilevel.links import LINKS
from smallarea.models.multilevel.sites import Marginals, Rowwise, Sites, moment_sites, normalized
from smallarea.numerics.quadratic import LOG_2PI

LEAST_BETA_SIZE = 3


@dataclass(frozen=True, eq=False)
class Family(Rowwise):
    """Responses `y`, each resting on a `size`: trials, exposure, an effective size or a precision.

    `hyper` is the family's own parameter, if it has one.
    """

    y: Floats
    size: Floats
    hyper: Hyper | None = None

    sums: ClassVar[bool] = False  # whether rows with one linear predictor can be summed

    @property
    def hypers(self) -> tuple[Hyper, ...]:
        return () if self.hyper is None else (self.hyper,)

    @property
    def observed(self) -> Floats:
        """The responses on the scale of the inverse link."""
        return self.y / self.size

    def parameter(self, at: Values) -> float:
        return 1.0 if self.hyper is None else at[self.hyper.name]

    def summed(self, cells: Ints) -> Self:
        """The likelihood of the sums of rows."""
        return replace(self, y=sums_by(cells, self.y), size=sums_by(cells, self.size))

    def constants(self) -> Floats:
        """What `log_density` leaves out."""
        return np.zeros(len(self.y))

    @abstractmethod
    def variance(self, mean: Floats, at: Values) -> Floats:
        """That of `observed`."""

    @abstractmethod
    def below(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        """P(Y < y) and P(Y ≤ y)."""


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    """y ~ N(η, σ²/size), with σ² = 1 if there is no `hyper`.

    A row may be the mean of `counts` others, with the weighted sum of `squares` about it.
    """

    counts: Floats | float = 1.0
    squares: Floats | float = 0.0

    exact = sums = True

    @property
    def observed(self) -> Floats:
        return self.y

    def summed(self, cells: Ints) -> Self:
        size = sums_by(cells, self.size)
        mean = sums_by(cells, self.size * self.y) / size
        squares = sums_by(cells, self.size * (self.y - mean[cells]) ** 2)
        return replace(self, y=mean, size=size, counts=np.bincount(cells) * 1.0, squares=squares)

    def start(self) -> Floats:
        return self.y

    def constants(self) -> Floats:
        return (np.log(self.size) - LOG_2PI) / 2

    def log_density(self, eta: Floats, at: Values) -> Floats:
        sigma2 = self.parameter(at)
        return -((self.size * (self.y - eta) ** 2 + self.squares) / sigma2 + self.counts * np.log(sigma2)) / 2

    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        precision = self.size / self.parameter(at)
        return precision * (self.y - eta), precision

    def matched(self, q: Marginals, at: Values) -> tuple[Sites, Floats]:
        precision = self.size / self.parameter(at)
        log_ratio = self.log_density(q.mean, at) - q.variance * (precision - q.sites.precision) / 2
        return Sites(precision, precision * self.y), log_ratio

    def third_cumulants(self, q: Marginals, at: Values) -> Floats:
        return np.zeros(len(self.y))

    def variance(self, mean: Floats, at: Values) -> Floats:
        return self.parameter(at) / self.size

    def below(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        return (ndtr((self.y - eta) * np.sqrt(self.size / self.parameter(at))),) * 2


@dataclass(frozen=True, eq=False)
class Unmatched(Gaussian):
    """As `Gaussian`, with the inverse of a `link` for its mean (You and Rao 2002)."""

    link: str = "log"

    exact = concave = False
    derivatives, matched, third_cumulants = Rowwise.derivatives, Rowwise.matched, Rowwise.third_cumulants

    def start(self) -> Floats:
        least = abs(self.y).mean() / 10
        highest = 1 - abs(1 - self.y).mean() / 10 if self.link == "logit" else np.inf
        return LINKS[self.link].forward(np.clip(self.y, least, highest))

    def log_density(self, eta: Floats, at: Values) -> Floats:
        return super().log_density(LINKS[self.link].inverse(eta), at)

    def below(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        return super().below(LINKS[self.link].inverse(eta), at)


class Binomial(Family):
    """y cases in `size` trials, with a logit link. Neither need be whole."""

    sums = True

    def start(self) -> Floats:
        return logit((self.y + 0.5) / (self.size + 1))

    def constants(self) -> Floats:
        return -np.log1p(self.size) - betaln(self.y + 1, self.size - self.y + 1)

    def log_density(self, eta: Floats, at: Values) -> Floats:
        return self.y * eta - self.size * (np.maximum(eta, 0) + np.log1p(np.exp(-abs(eta))))

    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        p = 1 / (1 + np.exp(-np.clip(eta, -35, 35)))
        return self.y - self.size * p, self.size * p * (1 - p)

    def variance(self, mean: Floats, at: Values) -> Floats:
        return mean * (1 - mean) / self.size

    def below(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        rest, q = self.size - self.y, expit(-eta)
        under = np.where(self.y > 0, betainc(rest + 1, self.y, q), 0.0)
        return under, np.where(rest > 0, betainc(rest, self.y + 1, q), 1.0)


class BetaBinomial(Binomial):
    """The probability of a case is beta, with shapes μ and 1 − μ times the dispersion."""

    sums = concave = False
    derivatives = Rowwise.derivatives

    def log_density(self, eta: Floats, at: Values) -> Floats:
        k, eta = self.parameter(at), np.clip(eta, -60, 60)
        shapes = _rising(k * expit(eta), self.y) + _rising(k * expit(-eta), self.size - self.y)
        return shapes - _rising(np.array([k]), self.size)

    def variance(self, mean: Floats, at: Values) -> Floats:
        return super().variance(mean, at) * (1 + (self.size - 1) / (self.parameter(at) + 1))

    def below(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        under = np.zeros(eta.shape)
        for fewer in range(1, int(self.y.max()) + 1):
            rows = np.flatnonzero(self.y >= fewer)
            part = replace(self.take(rows), y=self.y[rows] - fewer)
            under[..., rows] += np.exp(part.log_density(eta[..., rows], at) + part.constants())
        return under, under + np.exp(self.log_density(eta, at) + self.constants())


class Poisson(Family):
    """y events over an exposure of `size`, with a log link."""

    sums = True

    def start(self) -> Floats:
        return np.log((self.y + 0.5) / (self.size + 0.5 * self.size.sum() / (self.y.sum() + 0.5)))

    def constants(self) -> Floats:
        return xlogy(self.y, self.size) - gammaln(self.y + 1)

    def log_density(self, eta: Floats, at: Values) -> Floats:
        return self.y * eta - self._expected(eta)

    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        expected = self._expected(eta)
        return self.y - expected, expected

    def variance(self, mean: Floats, at: Values) -> Floats:
        return mean / self.size

    def below(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        expected = self._expected(eta)
        return np.where(self.y > 0, gammaincc(self.y, expected), 0.0), gammaincc(self.y + 1, expected)

    def _expected(self, eta: Floats) -> Floats:
        return self.size * np.exp(np.minimum(eta, 200))


class NegativeBinomial(Poisson):
    """Counts with variance μ + μ²/dispersion."""

    sums = False

    def log_density(self, eta: Floats, at: Values) -> Floats:
        k = self.parameter(at)
        shape = _rising(np.array([k]), self.y) - self.y * np.log(k)
        return shape + self.y * eta - (self.y + k) * np.log1p(self._expected(eta) / k)

    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        expected, k = self._expected(eta), self.parameter(at)
        share = expected / (expected + k)
        return self.y - (self.y + k) * share, (self.y + k) * share * k / (expected + k)

    def variance(self, mean: Floats, at: Values) -> Floats:
        return mean / self.size + mean**2 / self.parameter(at)

    def below(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        k = self.parameter(at)
        p = k / (k + self._expected(eta))
        return np.where(self.y > 0, betainc(k, self.y, p), 0.0), betainc(k, self.y + 1, p)


class Beta(Binomial):
    """A share y/size with mean μ and variance μ(1 − μ)/n, for the effective `size` n.

    Exact 0 and 1 have the probabilities (1 − μ)ⁿ and μⁿ, and a beta density takes the rest. Below n = 3 it
    is the binomial with fractional counts.
    """

    sums = concave = False
    derivatives = Rowwise.derivatives

    def constants(self) -> Floats:
        return np.where(self._inside, 0.0, super().constants())

    def log_density(self, eta: Floats, at: Values) -> Floats:
        found, inside = super().log_density(eta, at), self._inside
        share, (rest, a, b) = self.observed[inside], self._shapes(eta)
        found[..., inside] = (
            np.log(rest) + (a - 1) * np.log(share) + (b - 1) * np.log1p(-share) - betaln(a, b)
        )
        return found

    def below(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        (under, upto), inside, (rest, a, b) = super().below(eta, at), self._inside, self._shapes(eta)
        zero = expit(-eta[..., inside]) ** self.size[inside]
        under[..., inside] = upto[..., inside] = zero + rest * betainc(a, b, self.observed[inside])
        return under, upto

    @property
    def _inside(self) -> Bools:
        return (self.y > 0) & (self.y < self.size) & (self.size >= LEAST_BETA_SIZE)

    def _shapes(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The probability inside (0, 1) and the shapes there, worked out for the smaller of μ and 1 − μ."""
        n, eta = self.size[self._inside], eta[..., self._inside]
        far = np.minimum(abs(eta), 16 + np.log(n))
        mu, one = expit(-far), np.exp(n * log_expit(-far))
        rest = -np.expm1(n * log_expit(far)) - one
        mean, gap = (mu - one) / rest, mu * (1 - mu) * (1 - 1 / n) / rest  # gap = E y(1 − y)
        total = gap / ((mu * (1 - mu) / n + mu**2 - one) / rest - mean**2)
        return rest, total * np.where(eta < 0, mean, 1 - mean), total * np.where(eta < 0, 1 - mean, mean)


@dataclass(frozen=True, eq=False)
class StudentEffects(Rowwise):
    """The density of effects that are σ times Student's t, as rows of a likelihood.

    Those of levels without data, which are not `seen`, are kept as N(0, σ²): their tails are added last.
    An outlier's site may widen what the data say if their likelihood is `normal`, or rests on over two cases.
    Any other has long tails, which that site would leave without an integral.
    """

    seen: Bools
    df: float
    scale: Hyper
    normal: bool

    @property
    def hypers(self) -> tuple[Hyper, ...]:
        return (self.scale,)

    def start(self) -> Floats:
        return np.zeros(len(self.seen))

    def log_density(self, eta: Floats, at: Values) -> Floats:
        df, squares = self.df, eta**2 / at[self.scale.name]
        heavy = -(df + 1) / 2 * np.log1p(squares / df) - betaln(df / 2, 0.5) - np.log(df) / 2
        return np.where(self.seen, heavy, -(squares + LOG_2PI) / 2) - np.log(at[self.scale.name]) / 2

    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        """The curvature is that of the tangent normal, which is positive."""
        sigma2 = at[self.scale.name]
        precision = np.where(self.seen, (self.df + 1) / (self.df * sigma2 + eta**2), 1 / sigma2)
        return -precision * eta, precision

    def matched(self, q: Marginals, at: Values) -> tuple[Sites, Floats]:
        shift, variance, _, log_ratio = self._mixed(q, at)
        tangent = self.derivatives(np.sqrt((q.mean + shift) ** 2 + variance), at)[1]
        least = tangent / 50 - 0.4 * np.maximum(1 / q.variance - q.sites.precision - 2, 0)
        return moment_sites(q, shift, variance, None if self.normal else least), log_ratio

    def third_cumulants(self, q: Marginals, at: Values) -> Floats:
        return self._mixed(q, at)[2]

    def _mixed(self, q: Marginals, at: Values) -> tuple[Floats, Floats, Floats, Floats]:
        """Three cumulants and the log ratio, from t as N(0, σ²/λ) with a gamma λ: given λ all is normal."""
        half, sigma2 = self.df / 2, at[self.scale.name]
        outlying = np.log(self.df / (self.df + (q.mean**2 + q.variance) / sigma2))
        logs = np.linspace(outlying - 8 / half - 5 / half**0.5, np.log1p(12 / half + 5 / half**0.5), 48)
        prior = half * (logs + np.log(half) - np.exp(logs)) - gammaln(half) + np.log(logs[1] - logs[0])
        prior, kappa = np.where(self.seen, prior, -np.log(len(logs))), np.exp(logs * self.seen) / sigma2
        precision = np.maximum(1 / q.variance - q.sites.precision, 0) + kappa
        shifts = -(q.sites.slope(q.mean) + kappa * q.mean) / precision
        exponent = np.log(kappa / (q.variance * precision)) + precision * shifts**2 - kappa * q.mean**2
        masses, log_ratio = normalized(prior + (exponent - LOG_2PI) / 2)
        shift = (masses * shifts).sum(axis=0)
        apart = shifts - shift
        variance = (masses * (apart**2 + 1 / precision)).sum(axis=0)
        # The skew that shows in E sin z, as that of the third moment lies too far out to move an interval.
        sd = np.sqrt(variance)
        sine = (masses * np.sin(apart / sd) * np.exp(-0.5 / (precision * variance))).sum(axis=0)
        return shift, variance, -6 * np.exp(0.5) * sine * sd**3, log_ratio


def sums_by(codes: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of the values with each code, for at least `count` codes."""
    return np.asarray(np.bincount(codes, values, count), dtype=float)


def _rising(a: Floats, count: Floats) -> Floats:
    """log Γ(a + count) − log Γ(a). For large a, Stirling's series keeps the digits that this loses."""
    plain = gammaln(a + count) - gammaln(a)
    if a.max() < 1000:
        return plain
    series = (a + count - 0.5) * np.log1p(count / a) + count * (np.log(a) - 1 - 1 / (12 * a * (a + count)))
    return np.where(a < 1000, plain, series)
