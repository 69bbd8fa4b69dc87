"""What the range of a response implies: how its variance follows its mean, and the shape of an interval."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, expit, gammaincinv, logit, ndtr

from smallarea.base.arrays import Floats
from smallarea.base.kinds import kind
from smallarea.numerics.random import LabelledDraws
from smallarea.results.uncertainty import FactoredErrors

TAIL_DF = 30  # Real area effects have heavier tails than normal ones, and the variance model is estimated.
_FLOOR = 0.2  # of the overall mean: no fitted amount is taken to be free of noise
_PULL = 0.02  # towards the overall share, for the same reason
_EDGE = 1e-4
_FAR = 8.5  # standard deviations beyond which no probability is left


@kind("response-scale")
@dataclass(frozen=True)
class Scale:
    """A response of the `family` "share", "amount" (never negative) or "any", with the overall `mean`.

    The variance of an amount grows as its mean to the `power`.
    """

    family: str
    mean: float
    power: float = 0.0
    highest: float = math.inf

    @classmethod
    def of(cls, y: Floats, weights: Floats) -> "Scale":
        mean = float(np.average(y, weights=weights))
        if ((y == 0) | (y == 1)).all():
            return cls("share", mean)
        if y.min() < 0:
            return cls("any", mean)
        top = float(y.max())  # Rates and percentages show themselves by where they end.
        return cls("amount", mean, highest=1.0 if 0.5 < top <= 1 else top if top == 100 else math.inf)

    @property
    def is_share(self) -> bool:
        return self.family == "share"

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.family == "any" else 0.0, 1.0 if self.is_share else self.highest

    def relative(self, mean: Floats) -> Floats:
        """An amount over the overall mean, kept away from zero."""
        return (np.maximum(mean, 0) / self.mean + _FLOOR) / (1 + _FLOOR)

    def variance(self, mean: Floats) -> Floats:
        """V(mean), which is 1 at the overall mean."""
        if self.is_share:
            pulled = (1 - _PULL) * np.clip(mean, 0, 1) + _PULL * self.mean
            return pulled * (1 - pulled) / (self.mean * (1 - self.mean))
        return self.relative(mean) ** self.power if self.power else np.ones(np.shape(mean))

    def link(self, mean: Floats) -> Floats:
        return np.asarray(logit(np.clip(mean, _EDGE, 1 - _EDGE))) if self.is_share else mean

    def inverse(self, predictor: Floats) -> Floats:
        return np.asarray(expit(predictor)) if self.is_share else predictor

    def slope(self, mean: Floats) -> Floats:
        """The derivative of `inverse` where it gives `mean`."""
        if not self.is_share:
            return np.ones(np.shape(mean))
        inside = np.clip(mean, _EDGE, 1 - _EDGE)
        return inside * (1 - inside)

    def possible(self, estimate: Floats, mse: Floats) -> Floats:
        """A true value that is uncertain cannot have its expectation on a bound."""
        (lowest, highest), margin = self.bounds, 0.3 * np.sqrt(mse)
        margin = np.minimum(margin, (highest - lowest) / 2)
        return np.clip(estimate, lowest + margin, highest - margin)


@kind("moment-matched")
@dataclass(frozen=True, eq=False)
class Matched:
    """The true values, as increasing functions of normal `errors`, with the `mean` and about their MSE.

    A share has a beta distribution, whose ends go to 0 and 1 within half a unit of an area of these `sizes`.
    An amount has a gamma distribution, with the longer lower tail of a normal one. A `total` is either times
    the size.
    """

    mean: Floats
    errors: FactoredErrors
    scale: Scale
    sizes: Floats
    total: bool = False

    @cached_property
    def _se(self) -> Floats:
        return np.sqrt(self.errors.mse)

    def quantile(self, z: Floats | float) -> Floats:
        """The values at the normal score `z`, whose last axis is the areas'."""
        t = z * (1 + (np.square(z) + 1) / (4 * TAIL_DF))  # Student's quantile, to first order
        value = self.mean + self._se * t
        if self.scale.is_share:
            value = self._of_share(t)
        elif self.scale.family == "amount":
            skewed = self._se > 1e-4 * self.mean
            shape = (np.where(skewed, self.mean, 1) / np.where(skewed, self._se, 1)) ** 2
            gamma = self.mean * gammaincinv(shape, np.minimum(ndtr(t), 1 - 1e-16)) / shape
            value = np.where(skewed, np.where(t < -1, np.minimum(value, gamma), gamma), value)
        return np.clip(value, *self.scale.bounds) * (self.sizes if self.total else 1)

    def _of_share(self, t: Floats) -> Floats:
        spread = self.mean * (1 - self.mean)
        exact = self.errors.mse <= 1e-14
        mean = np.where(exact, 0.5, self.mean)
        count = np.maximum(np.where(exact, 2, spread / np.where(exact, 1, self.errors.mse)) - 1, 0.5)
        value = betaincinv(count * mean, count * (1 - mean), ndtr(t))
        value = np.where((value < 0.5 / self.sizes) & (value < mean) & (t < 0), 0, value)
        value = np.where((value > 1 - 0.5 / self.sizes) & (value > mean) & (t > 0), 1, value)
        return np.where(exact, self.mean, value)

    def sample(self, draws: LabelledDraws) -> Floats:
        return self.quantile(self.errors.sample(draws) / np.where(self._se > 0, self._se, 1))

    def exceedance(self, threshold: Floats) -> Floats:
        z, step = np.zeros(len(self.mean)), _FAR / 2
        while step > 1e-8:
            z, step = z + np.where(self.quantile(z) > threshold, -step, step), step / 2
        return np.where(np.abs(z) > _FAR - 1e-6, z < 0, ndtr(-z))
