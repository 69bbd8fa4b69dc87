"""The Fay-Herriot model with independent effects, by each of the classical methods."""

import numpy as np
from scipy.special import stdtr

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.estimator import (
    Estimator,
    Fit,
    Refits,
    Simulated,
    analytic_mse,
    likelihood_statistics,
    review_analytic_mse,
)
from smallarea.models.fay_herriot.independent import area_variance
from smallarea.models.fay_herriot.independent.diagonal import DiagonalKernel, Shrinkage
from smallarea.models.fay_herriot.independent.jackknife import jackknife_sums
from smallarea.models.fay_herriot.jackknife import NO_SPARE, positive_mse, require_spare_areas
from smallarea.numerics.resampling import batches
from smallarea.results.contents import COVERAGE
from smallarea.results.tables import normal_quantile

_DESCRIPTIONS = {
    "reml": "REML",
    "ml": "ML",
    "fay_herriot": "Fay and Herriot's moments",
    "prasad_rao": "Prasad and Rao's moments",
    "amrl": "adjusted REML (Li and Lahiri)",
    "ampl": "adjusted ML (Li and Lahiri)",
    "amrl_yl": "adjusted REML (Yoshimori and Lahiri)",
    "ampl_yl": "adjusted ML (Yoshimori and Lahiri)",
    "pretest": "REML after a test for area effects",
}
_NOTABLE_BIAS = 0.05
_NOTABLY_MORE = 1.3  # a 95% interval then covers less than 93.5%
_BEYOND_T = 2  # with so few degrees of freedom, Student's t gives too low a figure


class IndependentEstimator(Estimator):
    """`name` is one of `area_variance.METHODS`."""

    kernel: DiagonalKernel
    most_in_batch = None

    def __init__(self, data: AreaData, name: str) -> None:
        super().__init__(DiagonalKernel(data.x, data.sampled, data.psi))
        self.name, self.method = name, _DESCRIPTIONS[name]
        self.rows, self.variance_df = data.rows, data.variance_df
        self._require_areas(len(data.y))

    def fit(self, y: Floats, start: Fit | None = None) -> Fit:
        theta, evaluations = self.kernel.estimate(y[None], self.name)
        fit = self.kernel.shrink(theta, y[None])
        return Fit(theta, fit.conditional(), fit.prediction[0], evaluations, 1 - fit.b[0], extra=fit)

    def refit(self, fit: Fit, replicates: Simulated, with_mse: bool) -> Refits:
        ys = replicates.y
        again = self.kernel.shrink(self.kernel.estimate(ys, self.name)[0], ys)
        return Refits(again.prediction, again.g1, again.g2, self._analytic(again, ys) if with_mse else None)

    def mse(self, fit: Fit, y: Floats, kind: str) -> Floats:
        if kind == "analytic":
            return self._analytic(fit.extra, y[None], review=True)[0]
        self._require_areas(len(y) - 1)
        return self._jackknife(fit, y, weighted=kind == "weighted_jackknife")

    def slud_maiti_mse(self, fit: Fit, y: Floats, estimate: Floats) -> Floats:
        at: Shrinkage = fit.extra
        if self._synthetic(y[None])[0]:
            return estimate**2 * at.g2[0]
        return at.slud_maiti_mse(self.name)[0] + estimate**2 * self._estimated_variances(at)[0]

    def parameters(self, fit: Fit) -> dict[str, float]:
        if self.name == "pretest" and fit.theta[0] == 0:
            warn(
                "The preliminary test finds no area effects, so the estimates are the regression's alone and "
                "their MSE leaves such effects out. method='amrl' always allows for them."
            )
            return {"sigma2_u": 0.0}
        self._review_estimated_variances(fit.extra)
        return super().parameters(fit)

    def review_mse(self, fit: Fit, mse: Floats, level: float) -> dict[str, str]:
        """The coverage that Student's t gives with Satterthwaite's degrees of freedom, 2 mse²/Var(mse).

        An estimate of A at zero has no such expansion, and a warning of its own.
        """
        at: Shrinkage = fit.extra
        slope = np.divide(at.b[0] ** 2, mse, out=np.zeros(len(mse)), where=mse > 0)  # of log mse, in A
        freedom = 2 / np.maximum(slope**2 * at.variance_error(self.name)[0][0], 1e-12)
        z, notable = normal_quantile(level), _NOTABLY_MORE * (1 - level)
        if fit.theta[0] == 0 or 2 * stdtr(freedom.min(), -z) < notable:  # even in the worst area
            return {}
        missed = float(2 * stdtr(freedom, -z).mean())
        if missed < notable:
            return {}
        figure = "well under" if missed > _BEYOND_T * (1 - level) else f"about {1 - missed:.0%} rather than"
        return {
            COVERAGE: f"{figure} {100 * level:g}%, as sigma2_u is uncertain; mse='bootstrap' and "
            "method='bayes' allow for that"
        }

    def statistics(self, fit: Fit) -> dict[str, float]:
        return likelihood_statistics(fit, len(self.kernel.psi))

    def _analytic(self, fit: Shrinkage, ys: Floats, review: bool = False) -> Floats:
        g3, bias = fit.second_order(self.name)
        g3[self._synthetic(ys)] = 0
        if review:
            review_analytic_mse(self.kernel, fit.g1[0], g3[0], bias[0], self.rows, " or method='amrl'")
        return analytic_mse(fit.g1, fit.g2, g3, bias) + self._estimated_variances(fit)

    def _synthetic(self, ys: Floats) -> Bools:
        """For each data set, whether the preliminary test has chosen the model without effects."""
        if self.name != "pretest":
            return np.zeros(len(ys), dtype=bool)
        return ~area_variance.shows_effects(self.kernel.data_sets(ys))

    def _estimated_variances(self, fit: Shrinkage) -> Floats:
        """4A²ψ²/(νv³), of Rivest and Vandal (2003)."""
        if self.variance_df is None:
            return np.zeros((1, 1))
        return 4 * fit.g1**2 * self.kernel.spread(fit.weights / self.variance_df, 0)

    def _review_estimated_variances(self, fit: Shrinkage) -> None:
        if self.variance_df is None or not (variance := float(fit.variance[0, 0])):
            return
        bias = fit.bias_from_noisy_variances(self.name, self.variance_df)
        if bias > _NOTABLE_BIAS * variance:
            warn(
                "Areas whose sampling variance came out too small count too much in sigma2_u. With these "
                f"degrees of freedom that adds about {bias:.2g} to it ({variance:.2g}), so the MSEs are too "
                "large, most of all for unsampled areas. sa.smooth_variances avoids this, and so does "
                "method='prasad_rao'."
            )

    def _jackknife(self, fit: Fit, y: Floats, weighted: bool) -> Floats:
        kernel, x = self.kernel, self.kernel.sampled_x
        if not weighted:
            require_spare_areas(kernel.x, kernel.sampled, self.rows)
        weights = 1 - np.vecdot(x, x) if weighted else np.full(len(y), 1 - 1 / len(y))
        areas = np.flatnonzero(weights > NO_SPARE)
        runs = batches(len(areas), x.shape[1])
        variances = np.concatenate([kernel.estimate(y[None], self.name, areas[run])[0] for run in runs])
        spread, bias = jackknife_sums(fit.extra, y, areas, variances, weights[areas], own_beta=not weighted)
        return positive_mse(fit.at.g1 + weighted * fit.at.g2 + spread, bias, "jackknife", self.rows)

    def _require_areas(self, areas: int) -> None:
        """With fewer, a likelihood times A grows without end."""
        columns = self.kernel.x.shape[1]
        needed = columns + (3 if self.name in area_variance.TIMES_VARIANCE else 1)
        if areas < needed:
            spare = len(self.kernel.psi) - areas
            raise InputError(
                f"There are too few sampled areas: method={self.name!r}{' with a jackknife' * spare} needs "
                f"{needed + spare} for this model. Use fewer covariates or another method."
            )
