"""Regression-assisted means of areas (Särndal, Swensson and Wretman 1992, sections 6.6 and 10.5)."""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.models.direct.sampling import group_sums

_SINGULAR = 1e-12


@dataclass(frozen=True)
class AssistedFit:
    """β̂ (p,), the residuals (n,), and by area X̄′β̂, the estimate and the N that divides Σwe."""

    beta: Floats
    residuals: Floats
    synthetic: Floats
    estimate: Floats
    divisor: Floats


@kind("assisted-regression")
@dataclass(frozen=True, eq=False)
class Assisted:
    """A sample `x` (n, p), `y` in areas `area`, and the areas' `means` (M, p) and `sizes` (None: Σw).

    The columns of `x` are orthonormal, so that the normal equations lose no accuracy.
    """

    x: Floats
    y: Floats
    area: Ints
    means: Floats
    sizes: Floats | None

    def fit(self, weights: Floats) -> AssistedFit:
        """X̄′β̂ + Σwe/N. It is NaN where the weights leave the regression, or a sampled area's N, undefined."""
        count = len(self.means)
        cross = self._cross_product(weights)
        values = np.linalg.eigvalsh(cross)
        beta = np.full(len(cross), np.nan)
        if values[0] > _SINGULAR * values[-1]:
            beta = np.linalg.solve(cross, (weights * self.y) @ self.x)
        residuals = self.y - self.x @ beta
        divisor = self._estimated_sizes(weights) if self.sizes is None else self.sizes
        synthetic = self.means @ beta
        correction = np.bincount(self.area, weights * residuals, minlength=count) / divisor
        return AssistedFit(beta, residuals, synthetic, synthetic + correction, divisor)

    def linearised(self, fit: AssistedFit, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's part in the error of its own area (n,) and of β̂ (n, p), and each area's load on β̂.

        The load is X̄ − Σwx/N, shape (M, p). Together they give each residual its g-weight.
        """
        centre = (fit.estimate - fit.synthetic)[self.area] if self.sizes is None else 0.0
        own = weights * (fit.residuals - centre) / fit.divisor[self.area]
        of_beta = (self.x @ np.linalg.inv(self._cross_product(weights))) * (weights * fit.residuals)[:, None]
        estimated = group_sums(self.area, len(self.means), self.x * weights[:, None]) / fit.divisor[:, None]
        return own, of_beta, self.means - estimated

    def calibrated_weights(self, weights: Floats, combination: Floats) -> Floats:
        """The gw for which Σgwy sums the areas' estimates, each times its factor in `combination`."""
        fit = self.fit(weights)
        load = self.linearised(fit, weights)[2].T @ combination
        shared = self.x @ np.linalg.solve(self._cross_product(weights), load)
        return weights * ((combination / fit.divisor)[self.area] + shared)

    def _estimated_sizes(self, weights: Floats) -> Floats:
        """Σw; infinite for an area without rows, which then has no correction."""
        sums, counts = (np.bincount(self.area, w, minlength=len(self.means)) for w in (weights, None))
        return np.where(counts == 0, np.inf, np.where(sums > 0, sums, np.nan))

    def _cross_product(self, weights: Floats) -> Floats:
        return (self.x.T * weights) @ self.x
