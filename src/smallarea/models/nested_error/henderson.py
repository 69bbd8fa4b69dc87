"""Henderson's method III for the nested error model, with survey weights after Huang and Hidiroglou (2003).

Two sums of squares under the row weights c = w/k are set to their expectations: that left with the areas as
fixed effects gives σ²ₑ, and that left by least squares then gives σ²ᵤ. Both are unbiased whatever the
distribution of effects and errors, until a negative σ²ᵤ is set to 0.
"""

from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.models.nested_error.kernel import (
    NestedKernel,
    Statistics,
    UnitScores,
    Variances,
    require_replication,
    varies_within,
)
from smallarea.numerics.within import sum_of_squares


class HendersonKernel(NestedKernel):
    """The kernel whose variances come from moments. `profile` remains the likelihood's."""

    def variances(self, statistics: Statistics, restricted: bool) -> Variances:
        design, summary = self.design, statistics.design
        within, errors, effects = self._expectations
        left = sum_of_squares(design.residuals(summary, design.least_squares(summary)), design.totals[None])
        sigma2_e, varies = summary.rss / within, varies_within(design, summary)
        ratio = np.maximum(left / np.where(varies, sigma2_e, np.inf) - errors, 0) / effects
        return Variances(ratio, sigma2_e, varies, 0)

    def unit_scores(self, y: Floats, restricted: bool = True, start: object = None) -> UnitScores:
        """From the residuals with the areas as fixed effects."""
        design, k = self.design, self.error_scale
        require_replication(design, "area")
        summary, q, w = design.summarize(y[None]), design.directions, self._survey_weights
        residuals = y - summary.means[0, self.codes] - q @ summary.scores[0] / np.sqrt(design.weights)
        # In rows scaled by √c the errors have variances w, and the hat matrix is aa′ + qq′ for a = √share.
        leverage = design.shares + np.vecdot(q, q)
        if self.weights is None:
            return UnitScores(residuals**2 / k, 1 - leverage)
        a = np.sqrt(design.shares)
        mixed = design.group_sums((a * w)[:, None] * q)[self.codes]
        spread = design.shares * np.bincount(self.codes, design.shares * w)[self.codes]
        spread += np.vecdot(q @ ((q.T * w) @ q) + 2 * a[:, None] * mixed, q)
        return UnitScores(residuals**2 / k, 1 - 2 * leverage + spread / w, w)

    def variance_covariance(self, ratio: float) -> Floats:
        """To first order, from the variances of the sums of squares within and between areas."""
        design, w = self.design, self._survey_weights
        t, first, second = design.totals, *(design.group_sums(design.shares * w**j) for j in (1, 2))
        means = ratio * self.effect_scale * t + first
        shared = (second - first**2).sum()
        squares = [[means @ means, shared], [shared, w @ w - 2 * second.sum() + first @ first]]
        back = np.linalg.inv([[self.effect_scale @ t, first.sum()], [0, w.sum() - first.sum()]])
        return 2 * back @ np.array(squares) @ back.T

    @property
    def _survey_weights(self) -> Floats:
        return np.ones(len(self.codes)) if self.weights is None else self.weights

    @cached_property
    def _expectations(self) -> tuple[float, float, float]:
        """The factor on σ²ₑ within areas; those on σ²ₑ and on σ²ᵤ in what least squares leaves."""
        design, w = self.design, self._survey_weights
        require_replication(design, "area")
        effects = (self.effect_scale * design.totals) @ (1 - design.totals * (design.means**2).sum(axis=1))
        if self.weights is None:
            return design.within_df, design.rows - len(design.spread), float(effects)
        rows = design.deviations() + design.means[self.codes]
        within = w @ (1 - design.shares - np.vecdot(design.directions, design.directions))
        return float(within), float(w @ (1 - design.weights * np.vecdot(rows, rows))), float(effects)
