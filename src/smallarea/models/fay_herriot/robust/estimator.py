"""The outlier-robust area-level model, with independent effects or with those of a correlated kernel."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smallarea.base.arrays import Bools, Floats, among_all
from smallarea.base.errors import ConvergenceError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.estimator import Estimator, Fit, Refits, Simulated
from smallarea.models.fay_herriot.independent.diagonal import DiagonalKernel
from smallarea.models.fay_herriot.options import Robust
from smallarea.models.fay_herriot.robust.huber import fit_independent, huber_weights, shrinkage
from smallarea.models.fay_herriot.robust.predictor import (
    CorrelatedSmoother,
    IndependentSmoother,
    Smoother,
    coefficient_inflation,
    kept_share,
    pseudolinear_mse,
)
from smallarea.models.fay_herriot.robust.variances import fit_correlated
from smallarea.numerics.kernel import Kernel

# By how much simulations find the pseudolinear MSE too small, below so many direct estimates a coefficient.
_SHORTFALLS = {20: "a fifth or more", 35: "a tenth or more", 100: "5 to 10%"}
_LIKE_A_CORRECTION = 30


@dataclass(frozen=True, eq=False)
class Outliers:
    """For the m sampled cells: (y − x′β̂)/√v, the weights φ(z)/z, and what the bias correction `kept`."""

    standardized: Floats
    weights: Floats
    effect_weights: Floats
    error_weights: Floats
    kept: Floats


class RobustEstimator(Estimator):
    """Sinha and Rao's (2009) estimator. A fit's `extra` is its `Outliers`.

    Its g₁, d and log-likelihood are those of the normal model at the robust parameters.
    """

    default_mse = "pseudolinear"
    sentences = ("Outlying areas are given less influence on the others.",)

    def __init__(self, kernel: Kernel, option: Robust, data: AreaData, title: str) -> None:
        super().__init__(kernel)
        self.k, self.correction, self._index = float(option.k), option.correction, data.index
        self.title = title
        self.method = f"robust, Huber's k = {option.k:g}"
        if option.correction is not None:
            self.method += f", within {option.correction:g} se of the direct estimate"
        self.most_in_batch = None if isinstance(kernel, DiagonalKernel) else 1

    def fit(self, y: Floats, start: Fit | None = None) -> Fit:
        kernel = self.kernel
        if isinstance(kernel, CorrelatedKernel):
            found = fit_correlated(kernel, y, self.k, None if start is None else start.theta)
            return self._fit_at(found.theta, found.beta, y, found.iterations)
        fits = fit_independent(kernel.x[kernel.sampled], kernel.psi, y[None], self.k)
        if not fits.ok[0]:
            raise ConvergenceError(
                "The robust equations have no solution that could be found. Try a larger k, or check the "
                "data for extreme values."
            )
        return self._fit_at(fits.variance, fits.beta[0], y, fits.iterations)

    def mse(self, fit: Fit, y: Floats, kind: str) -> Floats:
        kernel = self.kernel
        smoother = self._smoother(fit.theta, y - kernel.x[kernel.sampled] @ fit.at.beta)
        return pseudolinear_mse(
            smoother, kernel.x, kernel.sampled, kernel.psi, fit.extra.weights, fit.extra.kept
        )

    def review_mse(self, fit: Fit, mse: Floats, level: float) -> dict[str, str]:
        estimates, columns = len(self.kernel.psi), self.kernel.x.shape[1]
        reason, each = (
            f"{estimates:,} direct estimates for {counted(columns, 'coefficient')}",
            estimates / columns,
        )
        if self.correction is not None and each > _LIKE_A_CORRECTION:
            reason, each = "a correction", _LIKE_A_CORRECTION
        if shortfall := next((text for few, text in _SHORTFALLS.items() if each < few), None):
            warn(
                f"With {reason}, the pseudolinear MSE is too small, often by {shortfall}. mse='bootstrap' "
                "comes closer, and its intervals keep their level."
            )
        return {}

    def refit(self, fit: Fit, replicates: Simulated, with_mse: bool) -> Refits:
        kernel, ys = self.kernel, replicates.y
        if not isinstance(kernel, DiagonalKernel):
            return super().refit(fit, replicates, with_mse)
        fits = fit_independent(kernel.sampled_x, kernel.psi, ys, self.k, start=float(fit.theta[0]))
        prediction, normal = fits.beta @ kernel.x.T, kernel.shrink(fits.variance, ys)
        residuals = ys - prediction[:, kernel.rows]
        rest = residuals * (1 - shrinkage(residuals, fits.variance[:, None], kernel.psi, self.k))
        kept = kept_share(rest, kernel.psi, self.correction)
        prediction[:, kernel.rows] = ys - kept * rest
        weights, mse = huber_weights(residuals * np.sqrt(normal.weights), self.k), None
        if with_mse:
            smoothers = map(self._smoother, fits.variance[:, None], residuals)
            each = zip(smoothers, weights, kept, strict=True)
            mse = np.array(
                [pseudolinear_mse(s, kernel.x, kernel.sampled, kernel.psi, w, c) for s, w, c in each]
            )
        g2 = normal.g2 * coefficient_inflation(weights, self.k)[:, None]
        return Refits(prediction, normal.g1, g2, mse, fits.ok)

    def parameters(self, fit: Fit) -> dict[str, float]:
        standardized = fit.extra.standardized
        # Normal data pass this limit in one data set of a hundred.
        far = np.abs(standardized) > max(-ndtri(0.005 / len(standardized)), self.k)
        if far.any():
            rows = Rows("the data", self._index[self.kernel.sampled])
            advice = " If the differences are real, sa.Robust(correction=1) keeps more of them."
            warn(
                f"The direct estimate is an outlier in {rows.name(far)}, and was weighted down. The MSE is "
                "that of the normal model, and may be far too small there."
                + advice
                * (self.correction is None)
            )
        return super().parameters(fit)

    def facts(self, fit: Fit) -> dict[str, str]:
        outliers: Outliers = fit.extra
        table, cells = self._downweighted(fit), "areas" if self._index.nlevels == 1 else "estimates"
        line = f"{len(table):,} of {len(outliers.weights):,} {cells}"
        facts = {"Weighted down": f"{line}, most of all {listing(table.index[:3])}" if len(table) else line}
        if self.correction is not None:
            facts["Corrected"] = f"{(outliers.kept < 1).sum():,} of {len(outliers.kept):,} {cells}"
        return facts

    def columns(self, fit: Fit) -> dict[str, Floats]:
        return {"robust_weight": among_all(self.kernel.sampled, fit.extra.weights, np.nan)}

    def tables(self, fit: Fit) -> dict[str, pd.DataFrame]:
        return {"downweighted": self._downweighted(fit)}

    def _fit_at(self, theta: Floats, beta: Floats, y: Floats, iterations: int) -> Fit:
        kernel, sampled = self.kernel, self.kernel.sampled
        synthetic, normal = kernel.x @ beta, kernel.condition(theta, y)
        residuals = y - synthetic[sampled]
        smoother, standardized = (
            self._smoother(theta, residuals),
            residuals / np.sqrt(normal.marginal_variance),
        )
        rest = residuals - smoother.effects[sampled]
        kept, weights = kept_share(rest, kernel.psi, self.correction), huber_weights(standardized, self.k)
        prediction = synthetic + smoother.effects
        prediction[sampled] = y - kept * rest
        shift = beta - normal.beta
        at = replace(
            normal,
            beta=beta,
            beta_covariance=normal.beta_covariance * coefficient_inflation(weights, self.k),
            effects=prediction - synthetic,
            loglik=normal.loglik - float(shift @ np.linalg.solve(normal.beta_covariance, shift)) / 2,
        )
        gamma = None
        if isinstance(smoother, IndependentSmoother):
            gamma = among_all(self.kernel.sampled, 1 - kept * (1 - smoother.leverages()), 0)
        outliers = Outliers(
            standardized, weights, smoother.effect_weights[sampled], smoother.error_weights, kept
        )
        return Fit(theta, at, prediction, iterations, gamma, outliers)

    def _smoother(self, theta: Floats, residuals: Floats) -> Smoother:
        kernel = self.kernel
        if isinstance(kernel, CorrelatedKernel):
            return CorrelatedSmoother(kernel, theta, residuals, self.k)
        return IndependentSmoother(kernel.sampled, kernel.psi, float(theta[0]), residuals, self.k)

    def _downweighted(self, fit: Fit) -> pd.DataFrame:
        """The cells that count less in the coefficients and variances, the furthest from the model first."""
        outliers: Outliers = fit.extra
        columns: dict[str, Floats | Bools] = {
            "standardized_residual": outliers.standardized,
            "robust_weight": outliers.weights,
            "effect_weight": outliers.effect_weights,
            "error_weight": outliers.error_weights,
        }
        if self.correction is not None:
            columns["corrected"] = outliers.kept < 1
        table = pd.DataFrame(columns, index=self._index[self.kernel.sampled])
        return table[outliers.weights < 1].sort_values("robust_weight", kind="stable")
