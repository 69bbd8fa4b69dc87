"""The kernel for independent area effects: V = diag(A + ψ), at a cost linear in the areas."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.notes import warn
from smallarea.models.fay_herriot.independent import area_variance
from smallarea.models.fay_herriot.independent.area_variance import DataSets
from smallarea.models.fay_herriot.independent.moments import quadratic_forms, weighted_grams
from smallarea.numerics.kernel import Conditional, Normals


class DiagonalKernel:
    """Implements `Kernel`, with θ = (A,). Its own methods take many data sets at once. Some ψ is positive."""

    names: tuple[str, ...] = ("sigma2_u",)

    def __init__(self, x: Floats, sampled: Bools, psi: Floats) -> None:
        self.x, self.sampled, self.psi = np.asfortranarray(x), sampled, psi
        self.rows = slice(None) if sampled.all() else sampled
        self.sampled_x = np.asfortranarray(self.x[self.rows])
        positive = psi if psi.min() > 0 else psi[psi > 0]
        # The search runs in units of a typical ψ, so that no power of a weight overflows.
        self.unit = float(np.exp(np.log(positive).mean()))
        self.least = _least_variance(psi, x.shape[1])

    def data_sets(self, ys: Floats, left_out: Ints | None = None) -> DataSets:
        """The data sets `ys` (n, m), scaled and freed of a rough fit."""
        x = self.sampled_x
        weighted = x.T / (self.psi + self.unit)
        rough = np.linalg.solve(weighted @ x, weighted @ ys.T).T
        residuals = (ys - rough @ x.T) / math.sqrt(self.unit)
        return DataSets(x, self.psi / self.unit, residuals, self.least / self.unit, left_out)

    def estimate(self, ys: Floats, method: str, left_out: Ints | None = None) -> tuple[Floats, int]:
        """A by `method` for each data set, and the number of evaluations. See `DataSets` for `left_out`."""
        variance, evaluations = area_variance.estimate_variance(self.data_sets(ys, left_out), method)
        return variance * self.unit, evaluations

    def shrink(self, variance: Floats, ys: Floats) -> "Shrinkage":
        """The fits at A = `variance` (n,). `ys` has n rows, or one."""
        weights = 1 / (np.maximum(variance, self.least)[:, None] + self.psi)
        x = self.sampled_x
        q = np.linalg.inv(weighted_grams(x, weights))
        beta, residuals = np.zeros((len(q), x.shape[1])), ys
        for _ in range(2):  # the second pass recovers the digits that the normal equations lose
            beta = beta + (q @ ((weights * residuals) @ x)[..., None])[..., 0]
            residuals = ys - beta @ x.T
        return Shrinkage(self, variance[:, None], weights, beta, q, residuals)

    def spread(self, values: Floats, fill: float) -> Floats:
        """Values of the sampled areas (n, m) among all areas (n, M)."""
        if isinstance(self.rows, slice):
            return values
        whole = np.full((len(values), len(self.sampled)), fill, dtype=float)
        whole[:, self.rows] = values
        return whole

    def solve(self, theta: Floats, columns: Floats) -> Floats:
        return columns / (max(theta[0], self.least) + self.psi)[:, None]

    def condition(self, theta: Floats, y: Floats) -> Conditional:
        return self.shrink(theta, y[None]).conditional()

    def predict(self, theta: Floats, ys: Floats) -> Floats:
        return self.shrink(np.repeat(theta, len(ys)), ys).prediction

    def conditional_covariance(self, theta: Floats) -> None:
        return None

    def simulate_effects(self, theta: Floats, normals: Normals) -> Floats:
        return math.sqrt(theta[0]) * normals.cells()

    def simulate_errors(self, normals: Normals) -> Floats:
        return np.sqrt(self.psi) * normals.cells()[:, self.rows]

    def standardized_parts(self, theta: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The effect and the error of an area are both multiples of its residual, whose variance is v − h."""
        fit = self.shrink(theta, y[None])
        unexplained = 1 - (fit.weights * fit.h[:, self.rows])[0]
        informed = unexplained > 1e-9
        values = (fit.residuals * np.sqrt(fit.weights))[0, informed] / np.sqrt(unexplained[informed])
        return values, values

    def review(self, theta: Floats) -> dict[str, float]:
        if theta[0] == 0:
            warn(
                "The variance of the area effects, sigma2_u, is estimated at zero, so the estimates are the "
                "regression's alone and their MSE may be too small. method='amrl' and the other adjusted "
                "methods always give a positive variance."
            )
        return {"sigma2_u": float(theta[0])}


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Fits at given values of A (n, 1). `weights` 1/v and `residuals` y − x′β̂ have shape (n, m).

    The properties have shape (n, M) unless they say otherwise.
    """

    kernel: DiagonalKernel
    variance: Floats
    weights: Floats
    beta: Floats
    q: Floats
    residuals: Floats

    @cached_property
    def b(self) -> Floats:
        """The weight of the regression, 1 − γ."""
        psi = self.kernel.psi
        share = psi * self.weights
        if self.kernel.least:
            share = np.divide(psi, self.variance + psi, out=np.zeros(share.shape), where=psi > 0)
        return self.kernel.spread(np.where(self.variance > 0, share, psi > 0), 1)

    @cached_property
    def h(self) -> Floats:
        return quadratic_forms(self.kernel.x, self.q)

    @cached_property
    def effects(self) -> Floats:
        return self.kernel.spread((1 - self.b[:, self.kernel.rows]) * self.residuals, 0)

    @property
    def prediction(self) -> Floats:
        return self.beta @ self.kernel.x.T + self.effects

    @cached_property
    def g1(self) -> Floats:
        return self.variance * self.b

    @property
    def g2(self) -> Floats:
        return self.b**2 * self.h

    @property
    def loglik(self) -> Floats:
        """Shape (n,)."""
        terms = np.log(self.weights / (2 * np.pi)) - self.weights * self.residuals**2
        return terms.sum(axis=1) / 2

    def conditional(self) -> Conditional:
        """The first fit, as `Kernel.condition` gives it."""
        d, loglik = self.b[0][:, None] * self.kernel.x, float(self.loglik[0])
        return Conditional(
            self.beta[0], self.q[0], self.effects[0], self.g1[0], d, loglik, 1 / self.weights[0]
        )

    def variance_error(self, method: str) -> tuple[Floats, Floats]:
        """The variance V̄ and the bias b of the method's estimate of A, each of shape (n, 1)."""
        w = self.weights
        m = w.shape[1]
        information = np.vecdot(w, w)[:, None]
        bias = np.zeros(information.shape)
        if method == "prasad_rao":
            return 2 * (w**-2).sum(axis=1, keepdims=True) / m**2, bias
        if method == "fay_herriot":
            total = w.sum(axis=1, keepdims=True)
            return 2 * m / total**2, 2 * (m * information / total**2 - 1) / total
        if method in area_variance.PROFILE:
            bias -= np.vecdot(self.h[:, self.kernel.rows] * w, w)[:, None] / information
        if method in area_variance.TIMES_VARIANCE:
            bias += 2 / (np.maximum(self.variance, self.kernel.least) * information)
        return 2 / information, bias

    def bias_from_noisy_variances(self, method: str, df: Floats) -> float:
        """The bias of the first fit's A, to order 1/ν, when each ψ is an estimate of variance 2ψ²/ν.

        The noise δ gives the score the mean Σ Var δ/v³, and Fay and Herriot's equation Σ Var δ/v².
        """
        if method == "prasad_rao":
            return 0.0
        w = self.weights[0]
        noise = 2 * (self.kernel.psi * w) ** 2 / df
        return float(noise.sum() / w.sum() if method == "fay_herriot" else 2 * (noise @ w) / (w @ w))

    def second_order(self, method: str) -> tuple[Floats, Floats]:
        """g₃ = B²V̄/v and the bias B²b of g₁."""
        spread, bias = self.variance_error(method)
        squared = self.b**2
        return squared * self.kernel.spread(spread * self.weights, 0), squared * bias

    def slud_maiti_mse(self, method: str) -> Floats:
        """The MSE of exp(t̂ + g₁/2): M₁ − bias(M₁) + M₂ of Slud and Maiti (2006), JRSS B 68, 239-257."""
        spread, bias = self.variance_error(method)
        a, b, w = self.variance, self.b, self.kernel.spread(self.weights, 0)
        # Each term is a multiple of exp(2x′β + 2A). g₁ has the derivatives B² and −2B²/v.
        kept = np.exp(-self.g1)
        m1 = -np.expm1(-self.g1)
        slope = 2 * m1 + kept * b**2
        bend = 4 * m1 + kept * b**2 * (4 - b**2 - 2 * w)
        m2 = b**2 * kept * (self.h + spread * ((4 - 3 * b) ** 2 / 4 + w))
        corrected = m1 - 2 * self.h * m1 - bias * slope - spread * bend / 2
        return np.exp(2 * (self.beta @ self.kernel.x.T + a)) * (np.maximum(corrected, 0) + m2)


def _least_variance(psi: Floats, columns: int) -> float:
    """The smallest A at which the weights are formed.

    Up to p areas with next to no variance can be fitted exactly, and their weights would leave no digits for
    the others'.
    """
    smallest = psi.min()
    if smallest > 1e-6 * psi.max():
        return 0.0
    reference = np.partition(psi, min(columns, len(psi) - 1))[min(columns, len(psi) - 1)]
    if reference == 0:
        reference = 1e-3 * psi[psi > 0].min()
    return float(max(1e-6 * reference - smallest, 0))
