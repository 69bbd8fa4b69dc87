"""Linear predictors of area means under the nested error model, and the moments of their errors.

With the sampled fraction f, the plain sample means ȳ₀ and x̄₀, and the weighted ones ȳ and x̄,

    θ̂ = fȳ₀ + (X̄ − fx̄₀)′β̂ + (1 − f)γ(ȳ − x̄′β̂).

A ratio λ fixes γ and β̂: σ²ᵤ/σ²ₑ gives the BLUP, 0 the synthetic and ∞ the survey regression estimator.
The error is d′(β̂ − β) + b, with d = X̄ − fx̄₀ − (1 − f)γx̄. The part b, from the area's own effect and units,
is independent between areas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.kinds import kind
from smallarea.models.nested_error.kernel import NestedKernel
from smallarea.numerics.kernel import Normals
from smallarea.numerics.within import Summary


@dataclass(frozen=True)
class Target:
    """What is predicted, by area: `outside`′β + `share` u + an error of variance σ²ₑ `rest`.

    That is the part of the mean that the sample does not show: `outside` (M, p) is X̄ − fx̄₀, in the basis of
    the kernel's design, and `share` is 1 − f.
    """

    outside: Floats
    share: Floats
    rest: Floats


@dataclass(frozen=True)
class ErrorMoments:
    """For B fits: `d` (B, M, p), Var β̂ (B, p, p), Var b (B, M) and Cov(b, β̂) (B, M, p).

    `cross` is None for the BLUP, where it vanishes, and for the pseudo-EBLUP, whose MSE leaves it out.
    """

    d: Floats
    covariance: Floats
    own: Floats
    cross: Floats | None

    @property
    def mse(self) -> Floats:
        """The mean squared error at known variances, shape (B, M)."""
        partner = self.d @ self.covariance
        if self.cross is not None:
            partner += 2 * self.cross
        return np.maximum(self.own + np.einsum("bmp,bmp->bm", partner, self.d), 0)


class NestedPredictor:
    """The predictors on a `kernel`. Coefficients are in the basis of `kernel.design`."""

    def __init__(self, kernel: NestedKernel) -> None:
        self.kernel, self.design = kernel, kernel.design

    def target(self, outside: Floats, share: Floats, rest: Floats) -> Target:
        """A target whose `outside` is given in the columns that the kernel was built from."""
        return Target(outside @ self.design.basis, share, rest)

    def effects_target(self) -> Target:
        """The area effects themselves."""
        areas = len(self.design.totals)
        return Target(np.zeros(self.design.means.shape), np.ones(areas), np.zeros(areas))

    def predict(self, target: Target, summary: Summary, ratio: Floats) -> Floats:
        """θ̂ − fȳ₀, shape (B, M)."""
        at = self.kernel.shrink(summary, ratio)
        return at.beta @ target.outside.T + target.share * at.effects

    def moments(
        self, target: Target, sigma2_u: Floats, sigma2_e: Floats, ratio: Floats | None
    ) -> ErrorMoments:
        """The errors under variances (B,), of the predictor that uses `ratio` (B,), or None for their own."""
        kernel, design = self.kernel, self.design
        gamma, complement = kernel.shrinkage(sigma2_u / sigma2_e if ratio is None else ratio)
        effect, unit = sigma2_u[:, None] * kernel.effect_scale, sigma2_e[:, None]
        noise = np.divide(1, kernel.effective_size, out=np.zeros(len(design.totals)), where=kernel.sampled)
        own = target.share**2 * (complement**2 * effect + gamma**2 * unit * noise) + unit * target.rest
        d = target.outside - (target.share * gamma)[:, :, None] * design.means
        omega = design.totals * complement
        inverse = np.linalg.inv(design.gram(omega))
        if ratio is None and not kernel.weighted:
            return ErrorMoments(d, unit[:, :, None] * inverse, own, None)
        # β̂ − β = A⁻¹ Σ c(x − x̄ + (1 − γ)x̄)(u + e), for the row weights c of the design.
        within, tilt = self._weighted_deviations
        mixed = (tilt.T * omega[:, None, :]) @ design.means
        meat = unit[:, :, None] * (within + mixed + mixed.transpose(0, 2, 1))
        meat += design.between(omega**2 * (effect + unit * noise))
        cross = None
        if ratio is not None:
            along = omega * (gamma * unit * noise - complement * effect)
            cross = (gamma * unit)[:, :, None] * tilt + along[:, :, None] * design.means
            cross = target.share[:, None] * cross @ inverse
        return ErrorMoments(d, inverse @ meat @ inverse, own, cross)

    @cached_property
    def _weighted_deviations(self) -> tuple[Floats, Floats]:
        """Σ kc²(x − x̄)(x − x̄)′, and by area Σ kc²(x − x̄)/Σc. Without survey weights kc = 1."""
        design = self.design
        if not self.kernel.weighted:
            return np.diag(design.spread**2), np.zeros(design.means.shape)
        deviations, loads = design.deviations(), self.kernel.error_scale * design.weights
        tilt = design.group_sums(deviations * (loads * design.shares)[:, None])
        return (deviations.T * (loads * design.weights)) @ deviations, tilt


@kind("crossed")
@dataclass(frozen=True, eq=False)
class CrossedErrors:
    """The covariance dQd′ + dC′ + Cd′ + diag `own` of errors whose two parts are correlated.

    Least squares puts the sample's average effect into β̂, so the synthetic estimator's errors largely cancel
    in a sum over areas. C, the `cross` covariance, carries that.
    """

    d: Floats
    covariance: Floats
    own: Floats
    cross: Floats

    def diagonal(self) -> Floats:
        return self.own + ((self.d @ self.covariance + 2 * self.cross) * self.d).sum(axis=1)

    def times(self, columns: Floats) -> Floats:
        loads = self.d.T @ columns
        shared = self.d @ (self.covariance @ loads + self.cross.T @ columns)
        return shared + self.cross @ loads + self.own[:, None] * columns

    def sample(self, normals: Normals) -> Floats:
        """Draw b, and then β̂ − β given b."""
        slopes = self.cross / np.where(self.own > 0, self.own, np.inf)[:, None]
        values, vectors = np.linalg.eigh(self.covariance - self.cross.T @ slopes)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        own = np.sqrt(self.own) * normals.cells()
        return own + (own @ slopes + normals.plain(len(root)) @ root) @ self.d.T
