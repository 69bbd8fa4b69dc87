"""The robust predictor and its pseudolinear MSE (Chambers, Chandra and Tzavidis 2011; Warnholz 2016).

With the weights φ(z)/z held fixed, the predictor is linear in the data: Ly, with L = XF + P(I − XF). Here
F = (X′V⁻¹W₁X)⁻¹X′V⁻¹W₁ gives the coefficients and P = ZH the effects. As LX = X, it has no bias, and its MSE
is diag((L − I)ZGZ′(L − I)′ + LΨL′).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from smallarea.base.arrays import Bools, Floats
from smallarea.numerics.correlated import CorrelatedKernel
from smallarea.numerics.huber import consistency, huber_weights, raised, shrinkage
from smallarea.numerics.robust_effects import Effects, WeightedPredictor, robust_effects


class Smoother(Protocol):
    """The robust `effects` (M,) of a fit, as a linear map P of its m residuals.

    `marginal_variance` (m,) is diag V. `error_weights` (m,) and `effect_weights` (M,) are φ(z)/z of the
    conditional residuals and of the effects; of the two effects that a period has, the smaller weight.
    """

    effects: Floats
    marginal_variance: Floats
    error_weights: Floats
    effect_weights: Floats

    def solve(self, columns: Floats) -> Floats:
        """V⁻¹ @ columns, shape (m, c)."""

    def spread(self, columns: Floats) -> Floats:
        """The covariance of all effects with the sampled ones, times `columns` (m, c); shape (M, c)."""

    def predict(self, columns: Floats) -> Floats:
        """P @ columns, shape (M, c)."""

    def leverages(self) -> Floats:
        """The weight of each sampled cell in its own effect, shape (m,)."""

    def error_variances(self) -> Floats:
        """The MSE of the effects if β were known, shape (M,)."""


class IndependentSmoother:
    """Implements `Smoother` for independent effects of a given `variance`."""

    def __init__(self, sampled: Bools, psi: Floats, variance: float, residuals: Floats, k: float) -> None:
        self._sampled, self._psi, self._variance = sampled, psi, variance
        self._gamma = shrinkage(residuals, variance, psi, k)
        self.effects = self.predict(residuals[:, None])[:, 0]
        self.marginal_variance = variance + raised(psi, residuals)
        self.error_weights = huber_weights((1 - self._gamma) * residuals, k * np.sqrt(psi))
        self.effect_weights = huber_weights(self.effects * (variance > 0), k * np.sqrt(variance))

    def solve(self, columns: Floats) -> Floats:
        return columns / self.marginal_variance[:, None]

    def spread(self, columns: Floats) -> Floats:
        return _padded(self._sampled, self._variance * columns)

    def predict(self, columns: Floats) -> Floats:
        return _padded(self._sampled, self._gamma[:, None] * columns)

    def leverages(self) -> Floats:
        return self._gamma

    def error_variances(self) -> Floats:
        rest = 1 - _padded(self._sampled, self._gamma)
        return rest**2 * self._variance + _padded(self._sampled, self._gamma**2 * self._psi)


class CorrelatedSmoother:
    """Implements `Smoother` for a kernel's effects at θ."""

    def __init__(self, kernel: CorrelatedKernel, theta: Floats, residuals: Floats, k: float) -> None:
        self._kernel, self._theta, self._cells = kernel, theta, kernel.cells
        self._parts = Effects(kernel, theta, residuals)
        effects, self._weights = robust_effects(self._parts, self._cells.pad(residuals[:, None])[..., 0], k)
        self.effects = self._cells.of_all(effects)
        self.effects[self._cells.exact] = residuals[kernel.psi == 0]
        self.marginal_variance = kernel.marginal_variance(theta)
        self.error_weights = self._cells.of_sampled(self._weights.error)
        self.effect_weights = self._cells.of_all(np.minimum(self._weights.area, self._weights.period))

    def solve(self, columns: Floats) -> Floats:
        return self._kernel.solve(self._theta, columns)

    def spread(self, columns: Floats) -> Floats:
        return self._cells.of_all(self._parts.times(self._cells.pad(columns)))

    def predict(self, columns: Floats) -> Floats:
        return self._cells.of_all(self._predictor.predict(self._cells.pad(columns)))

    def leverages(self) -> Floats:
        return self._cells.of_sampled(self._predictor.leverages())

    def error_variances(self) -> Floats:
        return self._cells.of_all(self._predictor.error_variances())

    @cached_property
    def _predictor(self) -> WeightedPredictor:
        return WeightedPredictor(self._parts, self._weights)


@dataclass(frozen=True)
class Pseudolinear:
    """The `mse` (M,) of the predictor, and what a result needs beside it.

    `effect_mse` leaves out the error in β, which reaches the cells through `d` = X − PX. `weights` (m,) are
    W₁, and `gamma` (m,) is the weight of each direct estimate in its own prediction, at given β.
    """

    mse: Floats
    effect_mse: Floats
    d: Floats
    beta_covariance: Floats
    weights: Floats
    gamma: Floats


def pseudolinear(
    smoother: Smoother, x: Floats, sampled: Bools, psi: Floats, residuals: Floats, k: float, kept: Floats
) -> Pseudolinear:
    """The MSE of y + kept × (prediction − y), where `kept` (m,) is below 1 if the bias correction acts."""
    design, bound = x[sampled], k * np.sqrt(smoother.marginal_variance)
    weights, solved = huber_weights(residuals, bound), smoother.solve(design)
    f = np.linalg.solve((solved.T * weights) @ design, solved.T * weights).T
    with_effects = smoother.spread(f)
    with_data = with_effects[sampled] + psi[:, None] * f
    d = x - smoother.predict(design)
    own, gamma = smoother.error_variances(), smoother.leverages()
    mse = own + ((2 * (smoother.predict(with_data) - with_effects) + d @ (f.T @ with_data)) * d).sum(axis=1)
    leverage = gamma + (d[sampled] * f).sum(axis=1)
    mse[sampled] = (kept**2 * mse[sampled] + (1 - kept) * (1 - kept + 2 * kept * leverage) * psi) * (psi > 0)
    # Huber's (1981) covariance. FVF′ would leave out that the weights follow the data.
    inside = max(float(np.mean(weights == 1)), 1 / len(weights))
    covariance = np.linalg.inv(solved.T @ design) * consistency(k) / inside**2
    d[sampled] *= (kept * (psi > 0))[:, None]
    return Pseudolinear(np.maximum(mse, 0), own, d, covariance, weights, 1 - kept * (1 - gamma))


def kept_share(predictions: Floats, ys: Floats, psi: Floats, correction: float | None) -> Floats:
    """The share of prediction − y that is left when the prediction is clipped to y ± correction × √ψ."""
    if correction is None:
        return np.ones(ys.shape)
    return huber_weights(predictions - ys, correction * np.sqrt(psi))


def _padded(sampled: Bools, values: Floats) -> Floats:
    padded = np.zeros((len(sampled), *values.shape[1:]))
    padded[sampled] = values
    return padded
