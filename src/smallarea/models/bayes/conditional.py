"""The covariance of a `Hierarchy`'s goal at given variance parameters, as stored results hold it.

The effects have the covariance G = σ²((1 − φ)I + φS). Only results of format 1 have a structure S here.
"""

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.models.bayes.hierarchy import Hierarchy
from smallarea.numerics.bym2 import Field, Structure
from smallarea.numerics.kernel import Normals
from smallarea.numerics.quadratic import Quadratic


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
        self._field = None if structure is None else Field(structure, self._structured * self._w)

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """V⁻¹ @ columns, and what smoothing leaves of them, (I − GV⁻¹) @ columns; both of shape (M, k)."""
        w = self._w[:, None]
        if self._field is not None:
            columns = columns - self._structured * self._field.times(w * columns)
        return w * columns, self._b[:, None] * columns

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


class Conditional:
    """The covariance dQd′ + K of a `model`'s goal, with its noise, under the `prior` of the coefficients."""

    def __init__(self, model: Hierarchy, variance: float, phi: float, prior: Quadratic) -> None:
        self._effects = Effects(model.psi, variance * model.effect_scale, phi, model.structure)
        goal, (solved, left) = model.goal, self._effects.split(model.x)
        self._share, self._extra = (
            np.broadcast_to(own, len(goal.x))[:, None] for own in (goal.share, goal.extra)
        )
        root = (model.within + prior).combined(model.x.T @ solved, np.zeros(model.x.shape[1]))[1]
        self._factor = (goal.x - self._share * (model.x - left)) @ root.T

    def times(self, columns: Floats) -> Floats:
        own = self._share * self._effects.times(self._share * columns) + self._extra * columns
        return self._factor @ (self._factor.T @ columns) + own

    def sample(self, normals: Normals) -> Floats:
        drawn = normals.plain(self._factor.shape[1]) @ self._factor.T
        drawn += self._share.T * self._effects.sample(normals)
        return drawn + np.sqrt(self._extra.T) * normals.cells() if self._extra.any() else drawn
