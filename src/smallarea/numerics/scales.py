"""The scales on which an area-level model is fitted, and normal distributions carried back from them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit, ndtr

from smallarea.base.arrays import Floats
from smallarea.base.kinds import kind

_REACH = 8.0  # standard deviations, beyond which a normal has no mass to speak of


class Scale(ABC):
    """An increasing transformation. f is its inverse, and T ~ N(t, variance) throughout."""

    name: str
    bounds: tuple[float, float]

    @abstractmethod
    def forward(self, y: Floats) -> Floats:
        """From the original scale to that of the fit."""

    @abstractmethod
    def inverse(self, t: Floats) -> Floats:
        """f(t)."""

    @abstractmethod
    def slope(self, t: Floats) -> Floats:
        """f′(t)."""

    @abstractmethod
    def mean(self, t: Floats, variance: Floats) -> Floats:
        """E f(T)."""

    @abstractmethod
    def squared_error(self, t: Floats, variance: Floats, estimate: Floats) -> Floats:
        """E(f(T) − estimate)²."""


@kind("identity-scale")
@dataclass(frozen=True)
class IdentityScale(Scale):
    name, bounds = "", (-np.inf, np.inf)

    def forward(self, y: Floats) -> Floats:
        return y

    def inverse(self, t: Floats) -> Floats:
        return t

    def slope(self, t: Floats) -> Floats:
        return np.ones(t.shape)

    def mean(self, t: Floats, variance: Floats) -> Floats:
        return t

    def squared_error(self, t: Floats, variance: Floats, estimate: Floats) -> Floats:
        return variance + (t - estimate) ** 2


@kind("log-scale")
@dataclass(frozen=True)
class LogScale(Scale):
    name, bounds = "log", (0.0, np.inf)

    def forward(self, y: Floats) -> Floats:
        return np.log(y)

    def inverse(self, t: Floats) -> Floats:
        return np.exp(t)

    def slope(self, t: Floats) -> Floats:
        return np.exp(t)

    def mean(self, t: Floats, variance: Floats) -> Floats:
        return np.exp(t + variance / 2)

    def squared_error(self, t: Floats, variance: Floats, estimate: Floats) -> Floats:
        mean = self.mean(t, variance)
        return mean**2 * np.expm1(variance) + (mean - estimate) ** 2


@kind("arcsin-scale")
@dataclass(frozen=True)
class ArcsinScale(Scale):
    """f is sin² of t clipped to [0, π/2]."""

    name, bounds = "arcsin", (0.0, 1.0)

    def forward(self, y: Floats) -> Floats:
        return np.arcsin(np.sqrt(y))

    def inverse(self, t: Floats) -> Floats:
        return np.sin(np.clip(t, 0, np.pi / 2)) ** 2

    def slope(self, t: Floats) -> Floats:
        return np.sin(2 * np.clip(t, 0, np.pi / 2))

    def mean(self, t: Floats, variance: Floats) -> Floats:
        t, variance = np.broadcast_arrays(t, variance)
        mean = self.inverse(t) * np.exp(-2 * variance) - np.expm1(-2 * variance) / 2
        sd = np.sqrt(variance)
        clipped = (np.minimum(t, np.pi / 2 - t) < _REACH * sd) & (sd > 0)
        wide = clipped & (sd > 2)  # there the closed form would overflow
        mean[wide] = _arcsin_expectation(lambda share: share, t[wide], sd[wide])
        near = clipped & ~wide
        t, sd = t[near], sd[near]
        # sin² t = (1 − cos 2t)/2, and the integral of exp(2it) over a normal is a shifted normal integral.
        low, high = -t / sd, (np.pi / 2 - t) / sd
        wave = np.exp(2j * t - 2 * sd**2) * (ndtr(high - 2j * sd) - ndtr(low - 2j * sd))
        mean[near] = np.clip((ndtr(-high) + ndtr(-low) - wave.real) / 2, 0, 1)
        return mean

    def squared_error(self, t: Floats, variance: Floats, estimate: Floats) -> Floats:
        sd = np.sqrt(np.where(variance == 0, 1, variance))
        spread = _arcsin_expectation(lambda share: (share - estimate) ** 2, t, sd)
        return np.where(variance == 0, (self.inverse(t) - estimate) ** 2, spread)


@kind("logit-scale")
@dataclass(frozen=True)
class LogitScale(Scale):
    name, bounds = "logit", (0.0, 1.0)

    def forward(self, y: Floats) -> Floats:
        return logit(y)

    def inverse(self, t: Floats) -> Floats:
        return expit(t)

    def slope(self, t: Floats) -> Floats:
        return expit(t) * expit(-t)

    def mean(self, t: Floats, variance: Floats) -> Floats:
        return _logistic_expectation(lambda share: share, t, np.sqrt(variance))

    def squared_error(self, t: Floats, variance: Floats, estimate: Floats) -> Floats:
        spread = _logistic_expectation(lambda share: (share - estimate) ** 2, t, np.sqrt(variance))
        return np.where(variance == 0, 0, spread)


def _arcsin_expectation(of: Callable[[Floats], Floats], t: Floats, sd: Floats) -> Floats:
    """The masses at the two ends, and Gauss-Legendre quadrature between them."""
    low, high = -t / sd, (np.pi / 2 - t) / sd
    total = ndtr(low) * of(np.zeros(t.shape)) + ndtr(-high) * of(np.ones(t.shape))
    if not total.size:
        return total
    start = np.maximum(low, np.minimum(high, 0) - _REACH)
    half = (np.minimum(high, np.maximum(low, 0) + _REACH) - start) / 2
    for node, weight in zip(*np.polynomial.legendre.leggauss(48), strict=True):
        z = start + half * (1 + node)
        total += weight * half * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * of(np.sin(t + sd * z) ** 2)
    return total


def _logistic_expectation(of: Callable[[Floats], Floats], t: Floats, sd: Floats) -> Floats:
    """The trapezoid rule, which converges geometrically for any sd, as Gauss-Hermite does not."""
    widest = min(float(np.nanmax(sd, initial=0)), _REACH)
    step = 0.7 / max(widest, 1)
    count = int((_REACH + min(2 * widest, _REACH)) / step)
    nodes = step * np.arange(-count, count + 1)
    weights = np.exp(-(nodes**2) / 2)
    total = np.zeros(np.broadcast_shapes(t.shape, sd.shape))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * of(expit(t + sd * node))
    if widest < _REACH:
        return total
    # A wider normal is the smoother of the two factors, so integrate by parts, over the logistic curve.
    edges = np.arange(-30, 30.1, 0.25)
    before = by_parts = of(np.zeros(total.shape))
    for left, right in pairwise(edges):
        after = of(np.full(total.shape, expit(right)))
        by_parts = by_parts + (after - before) * ndtr((t - (left + right) / 2) / np.maximum(sd, _REACH))
        before = after
    return np.where(sd > _REACH, by_parts, total)
