"""The robust predictor and its pseudolinear MSE (Chambers, Chandra and Tzavidis 2011; Warnholz 2016).

With the weights φ(z)/z held fixed, the predictor is linear in the data: Ly, with L = XF + P(I − XF). Here
F = (X′V⁻¹W₁X)⁻¹X′V⁻¹W₁ gives the coefficients and P = ZH the effects. As LX = X, it has no bias, and its MSE
is diag((L − I)ZGZ′(L − I)′ + LΨL′).
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from smallarea.base.arrays import Bools, Floats, among_all
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.robust.effects import Effects, WeightedPredictor, robust_effects
from smallarea.models.fay_herriot.robust.huber import consistency, huber_weights, raised, shrinkage


class Smoother(Protocol):
    """The robust `effects` (M,) of a fit, as a linear map P of its m residuals.

    `error_weights` (m,) and `effect_weights` (M,) are φ(z)/z of the conditional residuals and of the effects;
    of the two effects that a period has, the smaller weight.
    """

    effects: Floats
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
        self._total = variance + raised(psi)
        self.error_weights = huber_weights((1 - self._gamma) * residuals, k * np.sqrt(psi))
        self.effect_weights = huber_weights(self.effects * (variance > 0), k * np.sqrt(variance))

    def solve(self, columns: Floats) -> Floats:
        return columns / self._total[:, None]

    def spread(self, columns: Floats) -> Floats:
        return among_all(self._sampled, self._variance * columns)

    def predict(self, columns: Floats) -> Floats:
        return among_all(self._sampled, self._gamma[:, None] * columns)

    def leverages(self) -> Floats:
        return self._gamma

    def error_variances(self) -> Floats:
        rest = 1 - among_all(self._sampled, self._gamma)
        return rest**2 * self._variance + among_all(self._sampled, self._gamma**2 * self._psi)


class CorrelatedSmoother:
    """Implements `Smoother` for a kernel's effects at θ."""

    def __init__(self, kernel: CorrelatedKernel, theta: Floats, residuals: Floats, k: float) -> None:
        self._kernel, self._theta, self._cells = kernel, theta, kernel.cells
        self._parts = Effects(kernel, theta)
        effects, self._weights = robust_effects(self._parts, self._cells.pad(residuals[:, None])[..., 0], k)
        self.effects = self._cells.of_all(effects)
        self.effects[self._cells.exact] = residuals[kernel.psi == 0]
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


def pseudolinear_mse(
    smoother: Smoother, x: Floats, sampled: Bools, psi: Floats, weights: Floats, kept: Floats
) -> Floats:
    """The MSE (M,) of y + kept × (prediction − y), where `kept` (m,) is below 1 if the bias correction acts.

    `weights` (m,) are W₁. The error of the prediction is that of the effects at known β, plus (X − PX)Fy.
    """
    design = x[sampled]
    weighted = smoother.solve(design).T * weights
    f = np.linalg.solve(weighted @ design, weighted).T
    with_effects = smoother.spread(f)
    with_data = with_effects[sampled] + psi[:, None] * f
    d = x - smoother.predict(design)
    shared = 2 * (smoother.predict(with_data) - with_effects) + d @ (f.T @ with_data)
    mse = smoother.error_variances() + np.vecdot(shared, d)
    leverage = smoother.leverages() + np.vecdot(d[sampled], f)
    mse[sampled] = (kept**2 * mse[sampled] + (1 - kept) * (1 - kept + 2 * kept * leverage) * psi) * (psi > 0)
    return np.maximum(mse, 0)


def coefficient_inflation(weights: Floats, k: float) -> Floats:
    """Huber's (1981) K/(Eφ′)², the covariance of β̂ over (X′V⁻¹X)⁻¹, from the `weights` (..., m).

    FVF′ would be too small, since it leaves out that the weights follow the data.
    """
    return consistency(k) / np.maximum(np.mean(weights == 1, axis=-1), 1 / weights.shape[-1]) ** 2


def kept_share(gaps: Floats, psi: Floats, correction: float | None) -> Floats:
    """The share of the `gaps` y − prediction that is left when they are clipped to ± correction × √ψ."""
    if correction is None:
        return np.ones(gaps.shape)
    return huber_weights(gaps, correction * np.sqrt(psi))
