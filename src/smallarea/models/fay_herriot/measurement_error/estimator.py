"""The Fay-Herriot model for covariates that are estimates themselves (Ybarra and Lohr 2008)."""

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError, InputError, listing
from smallarea.base.notes import warn
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.estimator import Estimator, Fit, Refits, Simulated
from smallarea.models.fay_herriot.independent.diagonal import DiagonalKernel
from smallarea.models.fay_herriot.jackknife import positive_mse, require_spare_areas
from smallarea.models.fay_herriot.measurement_error.covariate_errors import CovariateErrors
from smallarea.models.fay_herriot.measurement_error.equations import NoisyDesign, NoisyFits
from smallarea.models.fay_herriot.options import MeasurementError
from smallarea.numerics.kernel import Conditional, Normals
from smallarea.numerics.resampling import Batch, batches, resample


class MeasurementErrorEstimator(Estimator):
    """A fit's `extra` is its `NoisyFits`. The kernel does not know of the covariates' errors."""

    kernel: DiagonalKernel
    title = "Measurement-error Fay-Herriot model"
    method = "Ybarra and Lohr's moments"
    sentences = ("Some covariates are estimates themselves, and the model allows for their errors.",)
    default_mse = "jackknife"
    most_in_batch = None

    def __init__(self, data: AreaData, option: MeasurementError) -> None:
        super().__init__(DiagonalKernel(data.x, data.sampled, data.psi))
        errors: CovariateErrors = option.errors
        at = data.design.terms.get_indexer(errors.names)
        noisy = np.flatnonzero((at >= 0) & errors.covariances.any(axis=(0, 1)))
        self.names, self.rows = errors.names[noisy], data.rows
        covariances = errors.covariances[:, noisy[:, None], noisy]
        self.design = NoisyDesign(
            data.x, data.sampled, data.psi, data.design.to_basis[at[noisy]], covariances
        )

    def fit(self, y: Floats, start: Fit | None = None) -> Fit:
        design, sampled = self.design, self.kernel.sampled
        fits = design.fit(y[None])
        if not fits.definite[0]:
            raise self._too_noisy(fits)
        if not fits.ok[0]:
            raise ConvergenceError(
                f"The coefficients did not settle. The errors in {listing(self.names)} may be too large for "
                "this many areas: leave out the least precise covariate."
            )
        prediction, g1, rest = (part[0] for part in design.predict(fits, y[None]))
        synthetic, variance = design.x @ fits.beta[0], 1 / design.weights(fits.beta, fits.variance)[0]
        loglik = -float(np.sum(np.log(2 * np.pi * variance) + (y - synthetic[sampled]) ** 2 / variance)) / 2
        d, covariance = rest[:, None] * design.x, design.beta_covariance(fits)[0]
        at = Conditional(fits.beta[0], covariance, prediction - synthetic, g1, d, loglik, variance)
        return Fit(fits.variance, at, prediction, fits.iterations, 1 - rest, fits)

    def mse(self, fit: Fit, y: Floats, kind: str) -> Floats:
        design = self.design
        require_spare_areas(design.x, design.sampled, self.rows)
        if len(y) < design.x.shape[1] + 2:
            raise InputError("There are too few sampled areas for a jackknife. Use fewer covariates.")

        def work(left_out: range) -> Batch:
            again = design.fit(y[None], left_out=np.array(left_out), start=fit.extra)
            prediction, g1, _ = design.predict(again, y[None])
            return Batch({"bias": g1 - fit.at.g1, "spread": (prediction - fit.prediction) ** 2}, ok=again.ok)

        runs = batches(len(y), len(design.x) + 20 * design.x.shape[1] ** 2)
        means, others = resample(work, runs, "Jackknife").means, len(y) - 1
        return positive_mse(
            fit.at.g1 + others * means["spread"], others * means["bias"], "jackknife", self.rows
        )

    def simulate(self, fit: Fit, effects: Normals, errors: Normals) -> Simulated:
        """The covariates as given stand for the true ones, and each replicate measures them anew."""
        made = super().simulate(fit, effects, errors)
        normals = np.empty((*made.truth.shape, len(self.names)))
        for j in range(len(self.names)):
            normals[..., j] = errors.cells()
        return Simulated(made.truth, made.y, self.design.x + self.design.noise(normals))

    def refit(self, fit: Fit, replicates: Simulated, with_mse: bool) -> Refits:
        """The `mse` of a replicate is g₁ + g₂, since a jackknife within each would take hours."""
        design, xs = self.design, replicates.extra
        fits = design.fit(replicates.y, xs=xs[:, self.kernel.rows], start=fit.extra)
        prediction, g1, rest = design.predict(fits, replicates.y, xs)
        g2 = rest**2 * np.vecdot(xs @ design.beta_covariance(fits, xs[:, self.kernel.rows]), xs)
        return Refits(prediction, g1, g2, g1 + g2 if with_mse else None, fits.ok)

    def parameters(self, fit: Fit) -> dict[str, float]:
        if fit.theta[0] == 0:
            warn(
                "The variance of the area effects, sigma2_u, is estimated at zero: the sampling errors and "
                "those of the covariates account for all the scatter, and the MSE may be too small. Check "
                "that their variances are not overstated."
            )
        return {"sigma2_u": float(fit.theta[0])}

    def facts(self, fit: Fit) -> dict[str, str]:
        return {"With errors": ", ".join(self.names) or "no covariate"}

    def _too_noisy(self, fits: NoisyFits) -> InputError:
        """Name the covariates whose errors fill the direction in which the corrected product is least."""
        design = self.design
        slopes = design.loadings @ np.linalg.eigh(fits.corrected[0])[1][:, 0]
        shares = slopes**2 * np.einsum("mqq->q", design.covariances[design.sampled])
        return InputError(
            f"The errors in {listing(self.names[shares >= shares.max(initial=0) / 3])} are as large as the "
            "differences between areas that the other terms leave, so the corrected cross-product is not "
            "positive definite. Check that the error variances are variances in the covariate's units, or "
            "leave that covariate out."
        )
