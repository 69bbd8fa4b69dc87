"""The covariance of correlated effects given the data, in a form that is stored with a result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.kinds import Old, kind
from smallarea.base.types import Sparse
from smallarea.models.fay_herriot.correlated.blocks import BlockCovariance, Cells
from smallarea.models.fay_herriot.correlated.spatial import Autoregression, SpatialCovariance
from smallarea.models.fay_herriot.correlated.terms import BlockStructure, Term
from smallarea.numerics.kernel import Normals

Covariance = BlockCovariance | SpatialCovariance


@kind("block-effects")
@dataclass(frozen=True, eq=False)
class ConditionalCovariance:
    """G − G[all, sampled]V⁻¹G[sampled, all] as a `CovarianceOperator`, for cells that lie in blocks.

    Within a block the effects have the covariance `sigma` (None without such effects) and the sampling errors
    the covariance `errors` (A, T, T), with variances of at least `least` (T,). Each block may also have an
    effect that follows an autoregression with row-standardised `weights`, a `variance` and `rho`.
    """

    block: Ints
    slot: Ints
    sampled: Bools
    errors: Floats
    least: Floats
    sigma: Floats | None
    weights: Sparse = None
    variance: float = 0.0
    rho: float = 0.0

    @classmethod
    def of(cls, v: Covariance) -> "ConditionalCovariance":
        blocks = v.blocks if isinstance(v, SpatialCovariance) else v
        spatial = (v.sar.weights, float(v.variance), float(v.rho)) if isinstance(v, SpatialCovariance) else ()
        cells, sigma = v.cells, v.sigma if len(blocks.derivatives) else None
        made = cls(cells.area, cells.slot, cells.sampled, cells.errors, blocks.least, sigma, *spatial)
        vars(made)["_v"] = v
        return made

    @classmethod
    def from_format_1(cls, old: Old) -> "ConditionalCovariance":
        kernel, theta, cells, was = old.kernel, old.theta, old.kernel.cells, old.kernel.structure
        terms = [Term("", *each) for each in zip(was.masks, was._lags, was._stationary.ravel(), strict=True)]
        sigma = BlockStructure(was.size, terms, was.correlation).matrix(theta[kernel.offset :])
        spatial = (kernel.autoregression.weights, float(theta[0]), float(theta[1])) if kernel.offset else ()
        spread = np.diag(sigma) + (theta[0] if spatial else 0)
        least = 1e-12 * np.where(cells.typical > 0, cells.typical, spread)
        within = sigma if terms else None
        return cls(cells.area, cells.slot, cells.sampled, cells.errors, least, within, *spatial)

    def diagonal(self) -> Floats:
        return self._v.cells.of_all(self._v.g1(np.eye(len(self.least))))

    def times(self, columns: Floats) -> Floats:
        cells = self._v.cells
        return cells.of_all(self._v.conditional_times(cells.pad(columns, everywhere=True)))

    def sample(self, normals: Normals) -> Floats:
        """The error b − L(b + e) of the predictor on simulated data has this covariance."""
        v, cells = self._v, self._v.cells
        effects = v.simulate(normals)
        data = effects[:, self.sampled] + cells.simulate_errors(normals)
        return effects - cells.of_all(v.predict(cells.pad(data.T))).T

    @cached_property
    def _v(self) -> Covariance:
        cells, size = Cells(self.block, self.slot, self.sampled, self.errors), len(self.least)
        if self.sigma is None:
            blocks = BlockCovariance(cells, np.zeros((size, size)), np.zeros((0, size, size)), self.least)
        else:
            blocks = BlockCovariance(cells, self.sigma, self.sigma[None], self.least)
        if self.weights is None:
            return blocks
        return SpatialCovariance(blocks, Autoregression(self.weights), self.variance, self.rho)
