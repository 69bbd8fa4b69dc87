"""Robust prediction of effects that are correlated over space or time.

The effects u are an effect a for each area, with covariance σ²K⁻¹, and a series c within each area, with
covariance Σ. With G their joint covariance and D its diagonal they solve (Sinha and Rao 2009)

    Z′Ψ^-½ φ(Ψ^-½ (r − Zu)) = G⁻¹D^½ φ(D^-½ u),    r = y − Xβ.

Values lie on the kernel's grid of A areas by T periods.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import ConvergenceError
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.robust.huber import huber_weights, raised

_ITERATIONS = 400
# The slope that stands for 0 where φ is flat, so that the linear equations can always be solved.
_FLAT = 1e-5
_WEAK = 0.5


class Effects:
    """The parts of a kernel's covariance at θ: `variance` σ², `sigma` Σ, and `psi` (A, T), 0 if unsampled."""

    def __init__(self, kernel: CorrelatedKernel, theta: Floats) -> None:
        self.cells, self.sar = kernel.cells, kernel.autoregression
        self.psi = self.cells.pad(raised(kernel.psi)[:, None])[..., 0]
        shared = np.array(kernel.names) == "sigma2_u"
        self.variance = float(theta[shared].sum())
        self.sigma = kernel.structure.matrix(np.where(shared, 0, theta)[kernel.offset :])
        self.area_variances = np.full(len(self.psi), self.variance)
        if self.sar is not None:
            self.precision = self.sar.precision(theta[1])
            self._prior = self.sar.pattern.factorize(self.precision)
            self.area_variances *= self._prior.inverse_diagonal

    def times(self, data: Floats) -> Floats:
        """ZGZ′ @ data, for data of shape (A, T, c)."""
        sums = data.sum(axis=1)
        spread = sums if self.sar is None else self._prior.solve(sums)
        return self.variance * spread[:, None] + self.sigma @ data


@dataclass(frozen=True)
class Parts:
    """A value for each area effect (A, 1), each effect of a period (A, T) and each sampling error (A, T)."""

    area: Floats
    period: Floats
    error: Floats


class WeightedPredictor:
    """The linear predictor H = (Z′Ψ⁻¹W₂Z + G⁻¹W₃)⁻¹Z′Ψ⁻¹W₂ at given `weights`.

    It is the usual predictor with Ψ/W₂ for Ψ and W₃⁻¹G, which is not symmetric, for G. With N the inverse of
    an area's block W⁻¹Σ + Ψ/W₂ and n′ = 1′N, the area effects are σ²W⁻¹M⁻¹n′r, where the matrix
    M = K + σ² diag(n′1/W) is symmetric and sparse.
    """

    def __init__(self, effects: Effects, weights: Parts) -> None:
        self.effects, self.weights = effects, weights
        cells, sar = effects.cells, effects.sar
        self._sigma = effects.sigma / weights.period[:, :, None]
        # Scaling the rows back by W leaves a symmetric block, whose inverse keeps more digits.
        blocks = effects.sigma * cells.pairs
        noise = np.where(cells.observed, effects.psi * weights.period / weights.error, 1)
        np.einsum("itt->it", blocks)[...] += noise
        inverse = 1 / blocks if cells.shape[1] == 1 else np.linalg.inv(blocks)
        self._inverse = inverse * cells.pairs * weights.period[:, None, :]
        self._n = self._inverse.sum(axis=1)
        self._gain = effects.variance / weights.area
        self._load = self._gain[:, 0] * self._n.sum(axis=1)
        if sar is not None:
            self._factor = sar.pattern.factorize(sar.pattern.plus_diagonal(effects.precision, self._load))

    def split(self, data: Floats) -> tuple[Floats, Floats]:
        """The area effects (A, 1, c) and the effects of the periods (A, T, c) for data (A, T, c)."""
        sums = np.einsum("it,itc->ic", self._n, data)
        scores = sums / (1 + self._load[:, None]) if self.effects.sar is None else self._factor.solve(sums)
        area = (self._gain * scores)[:, None]
        return area, self._sigma @ (self._inverse @ (data - area))

    def predict(self, data: Floats) -> Floats:
        """ZH @ data."""
        area, period = self.split(data)
        return area + period

    def leverages(self) -> Floats:
        """diag ZH, shape (A, T)."""
        return np.einsum("itt->it", self._within) + self._reach * self._inverse_diagonal * self._n

    def error_variances(self) -> Floats:
        """The variances of ZHy − Zu when y has the model's covariance, shape (A, T).

        With the gain P = W⁻¹ΣN within an area, the error is ε + (I − P)1 (â − a), where ε = P(c + e) − c and
        â − a = W⁻¹M⁻¹(σ²η − KWa) for η = n′(c + e).
        """
        sigma, psi, n, gain = self.effects.sigma, self.effects.psi, self._n, self._within
        rest = gain - np.eye(len(sigma))
        own = ((rest @ sigma) * rest + gain**2 * psi[:, None]).sum(axis=2)
        if self.effects.variance == 0:
            return own
        with_eta = np.einsum("ist,it->is", rest, n @ sigma) + np.einsum("ist,it->is", gain, n * psi)
        eta = ((n @ sigma + n * psi) * n).sum(axis=1)
        shared = self._sandwich(self.effects.variance * eta)[:, None] / self.effects.variance
        return own + self._reach * (2 * self._inverse_diagonal * with_eta + self._reach * shared)

    @cached_property
    def _within(self) -> Floats:
        return self._sigma @ self._inverse

    @cached_property
    def _reach(self) -> Floats:
        """σ²(I − P)1/W: how much of an area's score reaches each of its cells."""
        return self._gain * (1 - self._within.sum(axis=2))

    @property
    def _inverse_diagonal(self) -> Floats:
        return (1 / (1 + self._load) if self.effects.sar is None else self._factor.inverse_diagonal)[:, None]

    def _sandwich(self, middle: Floats) -> Floats:
        """diag M⁻¹(diag(middle) + CK⁻¹C′)M⁻¹ with C = KW.

        That matrix times ε² is the corner of the inverse of [[M, εC, −ε² middle], [·, K, εC′], [·, ·, M]],
        which is sparse. The corner has no term of lower order to cancel, so a tiny ε loses no digit.
        """
        sar, weights, tiny = self.effects.sar, self.weights.area[:, 0], 1e-15
        if sar is None:
            return (middle + weights**2) / (1 + self._load) ** 2
        pattern, precision = sar.pattern, self.effects.precision
        blocks = np.zeros((len(precision), 3, 3))
        blocks[:, 0, 0] = blocks[:, 2, 2] = self._factor.values
        blocks[:, 1, 1] = precision
        blocks[:, 0, 1] = blocks[:, 2, 1] = tiny * precision * weights[pattern.columns]
        blocks[:, 1, 0] = blocks[:, 1, 2] = tiny * precision * weights[pattern.rows]
        blocks[pattern.diagonal, 0, 2] = blocks[pattern.diagonal, 2, 0] = -(tiny**2) * middle
        return pattern.block_inverse(blocks)[pattern.diagonal, 0, 2] / tiny**2


def robust_effects(effects: Effects, residuals: Floats, k: float) -> tuple[Floats, Parts]:
    """Zu (A, T) and the weights φ(z)/z of its parts, for `residuals` r (A, T) that are 0 where unsampled.

    The equations are piecewise linear. Reweighting alone takes thousands of rounds when an outlier is about
    as likely an effect as an error, so this is Newton's method. An area's step stops where one of its parts
    leaves a flat stretch of φ (Katzenelson 1965), since nothing in the linear equations would stop it there.
    """
    observed = effects.cells.observed
    clips = _clips(effects, residuals, k)
    ones = np.ones(residuals.shape)
    first = WeightedPredictor(effects, Parts(ones[:, :1], ones, ones)).split(residuals[..., None])
    area, period = (part[..., 0] for part in first)
    unit = np.sqrt(effects.area_variances[:, None] + np.diag(effects.sigma))
    for iteration in range(_ITERATIONS):
        values = area, period, (residuals - area - period) * observed
        slopes, offsets = zip(*(clip.line(v) for clip, v in zip(clips, values, strict=True)), strict=True)
        solved = WeightedPredictor(effects, Parts(*slopes)).split((residuals - sum(offsets))[..., None])
        steps = [part[..., 0] + offset - v for part, offset, v in zip(solved, offsets, values, strict=False)]
        size = unit + np.abs(area) + np.abs(period)
        if np.all(np.abs(steps[0]) + np.abs(steps[1]) <= 1e-8 * size):
            weights = Parts(*(clip.weights(v) for clip, v in zip(clips, values, strict=True)))
            return area + period + steps[0] + steps[1], weights
        steps.append(-(steps[0] + steps[1]) * observed)
        length = np.min([clip.room(*at) for clip, *at in zip(clips, values, steps, strict=True)], axis=0)
        # Full steps could go round in a cycle, which steps of changing lengths break.
        length = np.minimum(length, 1.0 if iteration < 40 else (0.3, 0.5, 1.0)[iteration % 3])
        area, period = area + length * steps[0], period + length * steps[1]
    raise ConvergenceError("The robust effects did not converge. Try a larger k, or simpler effects.")


@dataclass(frozen=True)
class _Clip:
    """A function of slope 1 that is flat from `bound` up to `top`, and from −`bound` down to `bottom`.

    A value that was moved to the end of a flat stretch may miss it by its `rounding`.
    """

    bound: Floats
    rounding: Floats
    bottom: Floats | float = -np.inf
    top: Floats | float = np.inf

    def __call__(self, values: Floats) -> Floats:
        return np.clip(values, -self.bound, self.bound) + (values - np.clip(values, self.bottom, self.top))

    def weights(self, values: Floats) -> Floats:
        return huber_weights(values, np.abs(self(values)))

    def line(self, values: Floats) -> tuple[Floats, Floats]:
        """The slope of the function at the values, and where that line crosses zero."""
        slopes = np.where(self._flat(values), _FLAT * self.weights(values), 1.0)
        return slopes, values - self(values) / slopes

    def room(self, values: Floats, steps: Floats) -> Floats:
        """For each area, the share of its steps that takes the first value to the end of a flat stretch."""
        inner, outer = np.copysign(self.bound, values), np.where(values > 0, self.top, self.bottom)
        gap = np.where(values * steps < 0, inner, outer) - values
        shares = np.divide(gap, steps, out=np.ones(steps.shape), where=self._flat(values) & (steps != 0))
        return shares.min(axis=1, keepdims=True)

    def _flat(self, values: Floats) -> Bools:
        slack = 1e-9 * self.bound + self.rounding
        return (
            (np.abs(values) > self.bound + slack)
            & (self.bottom + slack < values)
            & (values < self.top - slack)
        )


def _clips(effects: Effects, residuals: Floats, k: float) -> tuple[_Clip, _Clip, _Clip]:
    """D^½φ(D^-½ ·) for the area effects, the effects of the periods and the errors.

    Neighbours can push an area's effect past its bound. The equations then move it on, in steps of its
    sampling variance, until the area's own data hold it back: very far if they are noisy, and without end if
    they never do. So an effect is clipped only up to the value at which its data pull back with all their
    force, and not at all if that force is under `_WEAK` of what holds an independent effect at its bound.
    """
    observed = effects.cells.observed
    area, period = k * np.sqrt(effects.area_variances[:, None]), k * np.sqrt(np.diag(effects.sigma))
    error = k * np.sqrt(effects.psi)
    force = np.divide(area, error, out=np.zeros(error.shape), where=observed).sum(axis=1, keepdims=True)
    holding = observed & (force > _WEAK)
    top, depth = (
        np.maximum(np.where(holding, sign * residuals + error + period, 0).max(axis=1, keepdims=True), area)
        for sign in (1, -1)
    )
    rounding = 1e-14 * np.abs(residuals).max(axis=1, keepdims=True)
    return _Clip(area, rounding, -depth, top), _Clip(period, rounding), _Clip(error, rounding)
