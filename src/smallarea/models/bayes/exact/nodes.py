"""A model with independent effects at many values of its variance at once, with all else integrated out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from smallarea.base.arrays import Floats, Ints
from smallarea.inputs.options import ScaledInvChi2
from smallarea.models.bayes.hierarchy import Hierarchy
from smallarea.models.multilevel.priors import VariancePrior
from smallarea.numerics.mixture import Mixture
from smallarea.numerics.quadratic import LOG_2PI, Quadratic
from smallarea.numerics.within import Products

_CELLS = 200_000  # of an array that stays in the processor's cache


@dataclass(frozen=True)
class Noise:
    """The posterior of σ²ₑ at each node: its `mean`, and the gamma distribution of 1/σ²ₑ."""

    mean: Floats
    shape: Floats
    rate: Floats
    log_integral: Floats


def integrate_noise(df: float, squares: Floats, pull: Floats | None = None) -> Noise:
    """Integrate (σ²ₑ)^(−df/2) exp(−squares/2σ²ₑ) over log σ²ₑ, which is closed form.

    With `pull` = rate × √ratio, the integrand has the exponential prior of σᵤ = √ratio × σₑ as a further
    factor. The integral is then numerical, and the gamma distribution has the right first two moments.
    """
    if pull is None:
        shape, rate = np.full(len(squares), df / 2), squares / 2
        return Noise(rate / (shape - 1), shape, rate, gammaln(shape) - shape * np.log(rate))
    unit = squares / df  # s = log(σ²ₑ/unit)
    c, mode = pull * np.sqrt(unit), np.zeros(len(unit))
    for _ in range(8):  # Newton's method, on an equation whose slope lies between 1 and 1.5
        pulled = c * np.exp(mode / 2)
        mode -= (mode + np.log1p((pulled - 1) / df)) / (1 + pulled / (df - 1 + pulled) / 2)
    width = (df * np.exp(-mode) / 2 + c * np.exp(mode / 2) / 4) ** -0.5
    steps = np.arange(-24, 41)[:, None] / 12
    s = mode + 4 * width * np.sinh(steps)
    logs = -(df - 1) * s / 2 - df * np.exp(-s) / 2 - c * np.exp(s / 2)
    masses = np.exp(logs - logs.max(axis=0)) * np.cosh(steps) * width / 3
    weights = masses / masses.sum(axis=0)
    precision = (weights * np.exp(-s)).sum(axis=0)
    shape = precision**2 / (weights * (np.exp(-s) - precision) ** 2).sum(axis=0)
    log_integral = logs.max(axis=0) + np.log(masses.sum(axis=0) * c / 2) - df * np.log(unit) / 2
    return Noise(unit * (weights * np.exp(s)).sum(axis=0), shape, unit * shape / precision, log_integral)


class Conjugate:
    """A `model` with the priors of its `coefficients`, of σ²ₑ, and of its variance unless that is given."""

    def __init__(
        self,
        model: Hierarchy,
        coefficients: Quadratic,
        error: ScaledInvChi2 | None,
        prior: VariancePrior | None,
    ) -> None:
        self.model, self.prior, self.quadratic = model, prior, model.within + coefficients
        self.products, self.seen = Products(np.column_stack([model.x, model.y])), np.isfinite(model.psi)
        self.df: float = model.units - model.x.shape[1] + len(coefficients.root)
        self.squares, self.constant = model.rss, 0.0
        if error is not None:
            self.df, self.squares = self.df + error.df, model.rss + error.df * error.scale
            self.constant = error.df / 2 * np.log(error.df * error.scale / 2) - gammaln(error.df / 2)


class Nodes:
    """The posterior given each of K `variances`: σ²ᵤ, or at unit level the ratio. Arrays have K rows.

    `log_joint` is `log_likelihood` with the prior of the log variance. β is normal with mean `beta` and
    covariance R′R for R = `root`, times σ²ₑ at unit level.
    """

    def __init__(self, conjugate: Conjugate, variances: Floats) -> None:
        model, quadratic, prior = conjugate.model, conjugate.quadratic, conjugate.prior
        self.model, self.variances, p = model, variances, model.x.shape[1]
        self._signal = variances[:, None] * model.effect_scale
        total = model.psi + self._signal
        self._w = 1 / total
        cross = conjugate.products(self._w)
        self.beta, self.root, logdet = quadratic.combined(cross[:, :p, :p], cross[:, :p, p])
        self._residuals = model.y - self.beta @ model.x.T
        self.rss = np.einsum("km,km,km->k", self._residuals, self._w, self._residuals)
        self.rss += ((quadratic.target - self.beta @ quadratic.root.T) ** 2).sum(axis=1)
        seen = total if conjugate.seen.all() else total[:, conjugate.seen]
        constant = (
            quadratic.constant - (np.log(seen).sum(axis=1) + logdet + (seen.shape[1] - p) * LOG_2PI) / 2
        )
        log_prior = 0.0 if prior is None else prior.log_densities(variances)
        self.noise, self.log_likelihood = None, constant - self.rss / 2
        if model.units:
            self.noise = plain = integrate_noise(conjugate.df, conjugate.squares + self.rss)
            self.log_likelihood = constant + conjugate.constant + plain.log_integral
            if prior is not None and prior.rate is not None:
                self.noise = integrate_noise(conjugate.df, 2 * plain.rate, prior.rate * np.sqrt(variances))
                log_prior = self.noise.log_integral - plain.log_integral
        self.log_joint = self.log_likelihood + log_prior

    @property
    def factors(self) -> Floats:
        """E σ²ₑ at unit level, and otherwise 1."""
        return np.ones(len(self.variances)) if self.noise is None else self.noise.mean

    @cached_property
    def gamma(self) -> Floats:
        return np.where(self.model.psi == 0, 1.0, self._signal * self._w)

    @cached_property
    def targets(self) -> tuple[Floats, Floats]:
        """The means and variances of the model's goal."""
        goal = self.model.goal
        mean = goal.offset + self.beta @ goal.x.T + goal.share * self.gamma * self._residuals
        variance = self._from_beta(goal.x, goal.share * self.gamma) + np.square(goal.share) * self._own
        return mean, self.factors[:, None] * (variance + goal.extra)

    @cached_property
    def effects(self) -> tuple[Floats, Floats]:
        variance = self._from_beta(np.zeros(self.model.x.shape), self.gamma) + self._own
        return self.gamma * self._residuals, self.factors[:, None] * variance

    def rows(self, k: int, x: Floats, codes: Ints) -> tuple[Floats, Floats]:
        """At one node, the mean of x′β + b for rows `x` in the areas `codes`; and its variance over σ²ₑ."""
        d = self.root[k] @ x.T
        d -= (self.root[k] @ self.model.x.T * self.gamma[k]).take(codes, axis=1)
        return x @ self.beta[k] + self.effects[0][k][codes], np.einsum("pn,pn->n", d, d) + self._own[k][codes]

    def mixture(self, weights: Floats, means: Floats, variances: Floats) -> Mixture:
        """The posterior of quantities with these moments at the nodes: normal, or Student's at unit level."""
        df = None if self.noise is None else np.maximum(2 * self.noise.shape, 2.1)
        return Mixture(weights, means, variances, df)

    @cached_property
    def _own(self) -> Floats:
        """The variance of each effect given β."""
        psi = self.model.psi
        return np.where(seen := np.isfinite(psi), self.gamma * np.where(seen, psi, 0.0), self._signal)

    def _from_beta(self, x: Floats, pull: Floats) -> Floats:
        """The variance of (`x` − `pull` x̄)′β."""
        own, step = np.ascontiguousarray(self.model.x.T), max(1, _CELLS // x.size)
        x, parts = np.ascontiguousarray(x.T), []
        for start in range(0, len(pull), step):
            d = self.root[start : start + step] @ (x - pull[start : start + step, None] * own)
            parts.append(np.einsum("kpm,kpm->km", d, d))
        return np.concatenate(parts)
