"""Hyperparameters, each as a function of a coordinate z that is searched and integrated over.

Under a proper prior z is the normal score of the prior's distribution function. The posterior of z then has
a mode and short tails, also where the data allow a variance of zero.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri

from smallarea.numerics.bym2 import Mixing
from smallarea.numerics.quadratic import LOG_2PI

Values = Mapping[str, float]  # of the hyperparameters, by name

STRONGEST_CORRELATION = 0.9999


def _normal(z: float) -> float:
    return -(z * z + LOG_2PI) / 2


def _flat(z: float) -> float:
    return 0.0


@dataclass(frozen=True, eq=False)
class Hyper:
    """The parameter `name` has the `value` value(z), and z the density exp(`log_prior`)."""

    name: str
    value: Callable[[float], float]
    log_prior: Callable[[float], float] = _flat
    start: float = 0.0

    @property
    def proper(self) -> bool:
        """Whether z is known to have a density that integrates to 1."""
        return self.log_prior is _normal


def pc_variance(name: str, rate: float, start: float) -> Hyper:
    """A variance whose square root is exponential with this `rate`. The search starts at the sd `start`."""
    z = -float(ndtri(np.exp(-np.clip(rate * start, 0.05, 30))))
    return Hyper(name, lambda z: float(log_ndtr(-max(z, -4.5)) / rate) ** 2, _normal, z)


def log_variance(name: str, start: float, log_density: Callable[[float], float] = _flat) -> Hyper:
    """A variance searched on the log scale, from the sd `start`.

    `log_density` takes the variance and gives the log density of its logarithm; by default p(σ²) ∝ 1/σ².
    """

    def value(z: float) -> float:
        return start**2 * float(np.exp(2 * z))

    return Hyper(name, value, lambda z: log_density(value(z)) + float(np.log(2)))


def free_variance(name: str, unit: float) -> Hyper:
    """A variance for maximum likelihood, whose sd is about `unit`. Zero is a point like any other, z = 0."""
    return Hyper(name, lambda z: unit**2 * float(np.sinh(z) ** 2 + 1e-8), start=0.5)


def reciprocal(variance: Hyper) -> Hyper:
    """A dispersion, from the variance that is its reciprocal."""
    return Hyper(variance.name, lambda z: 1 / variance.value(z), variance.log_prior, variance.start)


def correlation(name: str, positive: bool = False) -> Hyper:
    """A correlation that is uniform on (−1, 1), or on (0, 1)."""
    low = 0.0 if positive else -STRONGEST_CORRELATION
    return Hyper(name, lambda z: low + (STRONGEST_CORRELATION - low) * float(ndtr(z)), _normal, 0.4)


def mixing(name: str, prior: Mixing | None) -> Hyper:
    """BYM2's φ, under its penalised-complexity prior or for maximum likelihood."""
    if prior is None:
        return Hyper(name, lambda z: float(expit(10 * np.tanh(z / 5))))
    return Hyper(name, lambda z: float(prior.phi(np.asarray(z))), _normal)
