"""The Gaussian posterior of coefficients and area effects at given variance parameters.

Every Bayesian model reduces to one observation per area, yᵢ ~ N(xᵢ′β + bᵢ, ψᵢ), with b ~ N(0, G) and
G = σ²((1 − φ)I + φS), and to a quadratic form in β alone. That form holds the prior of β and, at unit level,
what the variation within areas says about it.
"""

from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.numerics.bym2 import Field, Structure
from smallarea.numerics.kernel import Normals
from smallarea.numerics.quadratic import LOG_2PI, Quadratic


class Effects:
    """The covariance K = G − GV⁻¹G of the effects given the data and β, for V = G + diag ψ.

    `psi` has shape (M,), and is infinite for an area without data. The independent part of G, with variance
    a = σ²(1 − φ), joins ψ, which leaves one sparse factor of the size of the graph: with B = ψ/(ψ + a),
    K = aB + σ²φ BCB, where C is the covariance of the structured part. Without one, σ² may vary by area.
    """

    def __init__(
        self, psi: Floats, sigma2: Floats | float, phi: float = 0.0, structure: Structure | None = None
    ) -> None:
        self._independent, self._structured = sigma2 * (1 - phi), float(np.max(sigma2)) * phi
        self._w = 1 / (psi + self._independent)
        seen = np.isfinite(psi)
        self._b = np.where(seen, np.where(seen, psi, 0.0) * self._w, 1.0)
        self.count = int(seen.sum())
        self.logdet = -float(np.log(self._w[seen]).sum())
        self._field = None if structure is None else Field(structure, self._structured * self._w)
        if structure is not None and self._field is not None:
            self.logdet += structure.logdet(self._field)

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """V⁻¹ @ columns, and what smoothing leaves of them, (I − GV⁻¹) @ columns; both of shape (M, k)."""
        w = self._w[:, None]
        if self._field is not None:
            columns = columns - self._structured * self._field.times(w * columns)
        return w * columns, self._b[:, None] * columns

    def diagonal(self) -> Floats:
        """diag K, shape (M,)."""
        own = self._independent * self._b
        return own if self._field is None else own + self._structured * self._b**2 * self._field.diagonal()

    def times(self, columns: Floats) -> Floats:
        """K @ columns, shape (M, k)."""
        b = self._b[:, None]
        own = (self._independent * self._b)[:, None] * columns
        return own if self._field is None else own + self._structured * b * self._field.times(b * columns)

    def sample(self, normals: Normals) -> Floats:
        """Draws from N(0, K), shape (n, M)."""
        own = np.sqrt(self._independent * self._b) * normals.cells()
        if self._field is None:
            return own
        return own + np.sqrt(self._structured) * self._b * self._field.sample(normals)


class Latent:
    """The posterior of β and b. `x` (M, p) and `y` (M,) must be finite, also for areas without data.

    β ~ N(`beta`, `beta_covariance`), and b given β is N(`effect_mean` − `smoothed_x`(β − `beta`), K).
    The log of the integral over β and b is `log_constant` − ½ `rss`, the weighted sum of squares.
    """

    def __init__(self, effects: Effects, x: Floats, y: Floats, quadratic: Quadratic) -> None:
        self.effects = effects
        # By columns: NumPy scales a few long columns several times as fast as many short rows.
        x = np.asfortranarray(x)
        solved, left = effects.split(np.vstack([x.T, y]).T)
        cross, p = x.T @ solved, x.shape[1]
        self.beta, self._beta_root, logdet = quadratic.combined(cross[:, :p], cross[:, p])
        self.beta_covariance = self._beta_root.T @ self._beta_root
        contrast, residual = np.append(-self.beta, 1.0), y - x @ self.beta
        self.effect_mean = residual - left @ contrast
        self.smoothed_x = x - left[:, :p]
        self.scores = solved @ contrast  # V⁻¹(y − Xβ̂), which is also G⁻¹b̂
        self.rss = float(residual @ self.scores) + quadratic.squares(self.beta)
        self.log_constant = quadratic.constant - (effects.logdet + logdet + (effects.count - p) * LOG_2PI) / 2

    def target(self, x: Floats, share: Floats | float = 1.0, extra: Floats | float = 0.0) -> "Target":
        """The posterior of xᵢ′β + shareᵢ bᵢ, plus independent noise of variance `extra`."""
        return Target(self, x, np.broadcast_to(share, len(x)), np.broadcast_to(extra, len(x)))

    def rows(self, x: Floats, codes: Ints) -> tuple[Floats, Floats]:
        """The mean and the variance of x′β + b for any rows `x` (n, p), in the areas `codes`."""
        d = (x - self.smoothed_x[codes]) @ self._beta_root.T
        variance = np.einsum("ij,ij->i", d, d) + self.effects.diagonal()[codes]
        return x @ self.beta + self.effect_mean[codes], variance

    def sample_beta(self, normals: Normals) -> Floats:
        """Draws of β − `beta`, shape (n, p)."""
        return normals.plain(len(self.beta)) @ self._beta_root


class Target:
    """One linear function of β and bᵢ for each area: its `mean`, `variance` and covariance dQd′ + K."""

    def __init__(self, latent: Latent, x: Floats, share: Floats, extra: Floats) -> None:
        self._latent, self._share, self._extra = latent, share, extra
        x = np.asfortranarray(x)
        self.mean = x @ latent.beta + share * latent.effect_mean
        self.d = x - share[:, None] * latent.smoothed_x

    @cached_property
    def variance(self) -> Floats:
        from_beta = np.einsum("ji,ji->i", self._latent.beta_covariance @ self.d.T, self.d.T)
        return from_beta + self._share**2 * self._latent.effects.diagonal() + self._extra

    def times(self, columns: Floats) -> Floats:
        """The covariance matrix times `columns`, shape (M, k)."""
        latent, share = self._latent, self._share[:, None]
        from_beta = self.d @ (latent.beta_covariance @ (self.d.T @ columns))
        return from_beta + share * latent.effects.times(share * columns) + self._extra[:, None] * columns

    def sample(self, normals: Normals) -> Floats:
        """Draws of the deviations from `mean`, shape (n, M)."""
        drawn = self._latent.sample_beta(normals) @ self.d.T + self._share * self._latent.effects.sample(
            normals
        )
        return drawn + np.sqrt(self._extra) * normals.cells() if self._extra.any() else drawn
