"""The joint uncertainty of a result's estimates, held without an areas × areas matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol, cast, runtime_checkable

import numpy as np
from scipy.special import ndtr

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.numerics.definite import is_semidefinite
from smallarea.numerics.kernel import CovarianceOperator
from smallarea.numerics.mixture import Mixture
from smallarea.numerics.random import LabelledDraws, generator


class ErrorCovariance(Protocol):
    """The covariance Ω of the prediction errors of a result's M rows. Its diagonal is their MSE."""

    def times(self, columns: Floats) -> Floats:
        """Ω @ columns, shape (M, k)."""

    def sample(self, draws: LabelledDraws) -> Floats:
        """Errors from N(0, Ω), one row for each replicate of `draws`."""


class Predictive(Protocol):
    """The distribution of the true values given the data, where it is not N(estimate, Ω)."""

    def sample(self, draws: LabelledDraws) -> Floats:
        """Joint draws on the original scale, shape (replicates, M)."""

    def exceedance(self, threshold: Floats) -> Floats:
        """P(true value > threshold), both of shape (M,)."""


class Components(Protocol):
    """A joint mixture of normal or t distributions."""

    @property
    def marginals(self) -> Mixture: ...

    def within(self, columns: Floats) -> Iterator[tuple[slice, Floats]]:
        """Each run of components that share a covariance C, with C @ columns."""


@runtime_checkable
class Mixed(Protocol):
    """A `Predictive` whose linear combinations may be known without draws."""

    def components(self) -> Components | None:
        """The distribution as a mixture; None if it is transformed, skewed or otherwise not one."""


@kind("factored")
@dataclass(frozen=True, eq=False)
class FactoredErrors:
    """Ω with the `mse` on its diagonal and S(FF′ + C)S off it.

    `factor` F (M, k) carries the shared error in the coefficients, `correlated` C the conditional covariance
    of correlated effects, and `slope` S the derivative of a back-transformation. Without F and C the errors
    are independent.

    The MSE can be below the diagonal of S(FF′ + C)S, as a bootstrap's is by chance. If Ω is then no
    covariance, or if it is too `costly` to find out, those rows and columns shrink to fit. Draws always come
    from the matrix so shrunk, whose diagonal is the MSE too.
    """

    mse: Floats
    factor: Floats | None = None
    correlated: CovarianceOperator | None = None
    slope: Floats | None = None
    costly: bool = False

    def times(self, columns: Floats) -> Floats:
        return self._product(*self.split(), columns)

    def sample(self, draws: LabelledDraws) -> Floats:
        scale, own = self._shrunk
        errors = np.sqrt(own) * draws.cells()
        if self.factor is not None:
            errors += scale * (draws.plain(self.factor.shape[1]) @ self.factor.T)
        if self.correlated is not None:
            errors += scale * self.correlated.sample(draws)
        return errors

    def split(self) -> tuple[Floats, Floats]:
        """The scale of the shared part, and what each row adds to the diagonal, which may be negative."""
        return self._whole or self._shrunk

    @cached_property
    def _shared(self) -> Floats:
        """diag(FF′ + C)."""
        shared = np.zeros(len(self.mse))
        if self.factor is not None:
            shared += (self.factor**2).sum(axis=1)
        if self.correlated is not None:
            shared += self.correlated.diagonal()
        return shared

    @property
    def _slope(self) -> Floats:
        return np.ones(len(self.mse)) if self.slope is None else self.slope

    @cached_property
    def _shrunk(self) -> tuple[Floats, Floats]:
        scale, shared = np.array(self._slope), self._shared
        excess = shared * scale**2 > self.mse
        scale[excess] = np.copysign(np.sqrt(self.mse[excess] / shared[excess]), scale[excess])
        return scale, np.maximum(self.mse - shared * scale**2, 0)

    @cached_property
    def _whole(self) -> tuple[Floats, Floats] | None:
        """The split in which only rows without error shrink, where that differs and is a covariance."""
        positive = self.mse > 0
        scale = self._slope * positive
        own = self.mse - self._shared * scale**2
        short = own < -1e-9 * self.mse
        if self.costly or not short.any() or not np.isfinite(own).all():
            return None
        unit = positive / np.sqrt(np.where(positive, self.mse, 1))
        start = short * generator(0).standard_normal(len(own))
        valid = is_semidefinite(partial(self._product, scale * unit, own * unit**2), start)
        return (scale, own) if valid else None

    def _product(self, scale: Floats, own: Floats, columns: Floats) -> Floats:
        scaled = scale[:, None] * columns
        shared = np.zeros(columns.shape)
        if self.factor is not None:
            shared += self.factor @ (self.factor.T @ scaled)
        if self.correlated is not None:
            shared += self.correlated.times(scaled)
        return scale[:, None] * shared + own[:, None] * columns


def coefficient_factor(d: Floats, covariance: Floats) -> Floats:
    """F with FF′ = dQd′, for the coefficients' covariance Q.

    It takes the symmetric root, which is unique, of their correlations, which have no units.
    """
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return d @ (spread[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


class Inverse(Protocol):
    """An increasing transformation, seen from the scale of the fit."""

    def forward(self, y: Floats) -> Floats: ...

    def inverse(self, t: Floats) -> Floats: ...


@kind("transformed-normal")
@dataclass(frozen=True, eq=False)
class TransformedNormal:
    """The predictive distribution of a fit on a transformed scale: N(`mean`, Ω), transformed back."""

    mean: Floats
    errors: FactoredErrors
    scale: Inverse

    def sample(self, draws: LabelledDraws) -> Floats:
        return self.scale.inverse(self.mean + self.errors.sample(draws))

    def exceedance(self, threshold: Floats) -> Floats:
        return exceedance_through(
            self.scale, partial(normal_exceedance, self.mean, self.errors.mse), threshold
        )


def exceedance_through(scale: Inverse, above: Callable[[Floats], Floats], threshold: Floats) -> Floats:
    """P(value > threshold) on the original scale, from the same probability `above` on that of the fit."""
    lowest, highest = (scale.inverse(np.full(len(threshold), end)) for end in (-np.inf, np.inf))
    with np.errstate(divide="ignore", invalid="ignore"):
        inside = above(scale.forward(np.clip(threshold, lowest, highest)))
    return np.where(threshold < lowest, 1.0, np.where(threshold >= highest, 0.0, inside))


def normal_exceedance(mean: Floats, variance: Floats, threshold: Floats) -> Floats:
    """P(N(mean, variance) > threshold), also for a variance of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(variance == 0, mean > threshold, ndtr((mean - threshold) / np.sqrt(variance)))


@kind("part")
@dataclass(frozen=True, eq=False)
class Part:
    """Some `rows` of the `size` rows that `whole` covers: one indicator's or one response's.

    `ranks` and `area_ranks` order the rows and the areas of the whole by label.
    """

    whole: ErrorCovariance | Predictive
    rows: Ints
    ranks: Ints
    area_ranks: Ints

    def times(self, columns: Floats) -> Floats:
        return cast(ErrorCovariance, self.whole).times(self.padded(columns))[self.rows]

    def exceedance(self, threshold: Floats) -> Floats:
        return cast(Predictive, self.whole).exceedance(self.padded(threshold))[self.rows]

    def sample(self, draws: LabelledDraws) -> Floats:
        return self.whole.sample(draws.relabelled(self.ranks, self.area_ranks))[:, self.rows]

    def padded(self, values: Floats) -> Floats:
        """Values for these rows, with zeros for the others of the whole."""
        padded = np.zeros((len(self.ranks), *values.shape[1:]))
        padded[self.rows] = values
        return padded
