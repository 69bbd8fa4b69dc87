"""Cross-products weighted by powers of 1/(A + ψ): all that the Fay-Herriot likelihood needs from the data."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from smallarea.base.arrays import Floats, Ints

_BLOCK_ROWS = 4096  # the weights of one block stay in the processor's cache
# So many terms of the series in δ/(A + ψ) leave only rounding, up to this size of that ratio.
_TERMS, _CLOSE = 10, 0.015


def weighted_grams(x: Floats, weights: Floats) -> Floats:
    """X′ diag(w) X for each row w of `weights` (k, m); shape (k, p, p)."""
    p = x.shape[1]
    if len(weights) < 2 * p:
        return np.array([(x.T * w) @ x for w in weights])
    i, j = _upper(p)
    grams = np.empty((len(weights), p, p))
    grams[:, i, j] = grams[:, j, i] = weights @ (x.T[i] * x.T[j]).T
    return grams


def quadratic_forms(x: Floats, matrices: Floats) -> Floats:
    """diag(XQX′) for each of the symmetric `matrices` (k, p, p); shape (k, m)."""
    p = x.shape[1]
    if len(matrices) < 2 * p:
        return np.array([np.einsum("pm,pm->m", q @ x.T, x.T) for q in matrices])
    i, j = _upper(p)
    return (matrices[:, i, j] * np.where(i == j, 1, 2)) @ (x.T[i] * x.T[j])


@lru_cache(maxsize=16)
def _upper(p: int) -> tuple[Ints, ...]:
    return np.triu_indices(p)


@dataclass(frozen=True, eq=False)
class Moments:
    """With w = 1/(A + ψ) and k = 1, 2, ... along the first axis: Σwᵏ, Σwᵏxx′, Σwᵏxy and Σwᵏy².

    The next two axes run over the values of A and over the data sets, and broadcast.
    """

    total: Floats
    gram: Floats
    cross: Floats
    square: Floats

    @cached_property
    def q(self) -> Floats:
        """(X′V⁻¹X)⁻¹."""
        return np.linalg.inv(self.gram[0])

    @cached_property
    def beta(self) -> Floats:
        return (self.q @ self.cross[0][..., None])[..., 0]

    def pull(self, power: int) -> Floats:
        """Σwᵏxr for the residuals r = y − x′β̂."""
        return self.cross[power - 1] - (self.gram[power - 1] @ self.beta[..., None])[..., 0]

    def residual_square(self, power: int) -> Floats:
        """Σwᵏr²."""
        return self.square[power - 1] - (self.beta * (self.cross[power - 1] + self.pull(power))).sum(axis=-1)

    def leverage(self, power: int) -> Floats:
        """Σwᵏx′Qx."""
        return (self.q * self.gram[power - 1]).sum(axis=(-1, -2))


def moments(
    x: Floats, psi: Floats, ys: Floats, variance: Floats, powers: int, left_out: Ints | None = None
) -> Moments:
    """The moments of the data sets `ys` (n, m) at A = `variance`.

    `variance` has shape (g, 1), for g values that all data sets share, or (1, n) for one value each. With
    `left_out` (n,), `ys` has one row, and data set i is that row without area `left_out[i]`.
    """
    close = left_out is not None and variance.shape[1] > _TERMS
    if close and np.ptp(variance) <= 2 * _CLOSE * (variance.min() + psi.min()):
        sums = _series_sums(x, psi, ys, variance, powers)
    else:
        sums = _sums(x, psi, ys, variance, powers)
    if left_out is None:
        return Moments(*sums)
    total, gram, cross, square = sums
    w, own, y = _powers(variance + psi[left_out], powers), x[left_out], ys[0, left_out]
    outer = own[:, :, None] * own[:, None, :]
    return Moments(
        total - w, gram - w[..., None, None] * outer, cross - (w * y)[..., None] * own, square - w * y**2
    )


def _sums(x: Floats, psi: Floats, ys: Floats, variance: Floats, powers: int) -> list[Floats]:
    blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(x), _BLOCK_ROWS)]
    sums = _block_sums(x[blocks[0]], psi[blocks[0]], ys[:, blocks[0]], variance, powers)
    for rows in blocks[1:]:
        for whole, part in zip(
            sums, _block_sums(x[rows], psi[rows], ys[:, rows], variance, powers), strict=True
        ):
            whole += part
    return sums


def _series_sums(x: Floats, psi: Floats, y: Floats, variance: Floats, powers: int) -> list[Floats]:
    """The sums of one data set at many values of A (1, n) that lie close together, as a jackknife's do.

    (A + δ + ψ)⁻ᵏ = Σⱼ C(k + j − 1, j)(−δ)ʲwᵏ⁺ʲ, so higher powers at one A serve all the others.
    """
    centre = (variance.min() + variance.max()) / 2
    unit = centre + psi.min()  # in which no weight exceeds 1
    at_centre = _sums(x, psi / unit, y, np.array([[centre / unit]]), powers + _TERMS - 1)
    steps = np.vander((centre - variance[0]) / unit, _TERMS, increasing=True)
    factors = np.zeros((powers, 1, len(steps), powers + _TERMS - 1))
    for k in range(powers):
        binomials = [math.comb(k + j, j) for j in range(_TERMS)]
        factors[k, 0, :, k : k + _TERMS] = steps * binomials / unit ** (k + 1)
    return [np.tensordot(factors, sums[:, 0, 0], 1) for sums in at_centre]


def _block_sums(x: Floats, psi: Floats, ys: Floats, variance: Floats, powers: int) -> list[Floats]:
    m, p = x.shape
    w = _powers(variance[..., None] + psi, powers)
    flat = w.reshape(-1, m)
    gram = weighted_grams(x, flat).reshape(*w.shape[:3], p, p)
    if variance.shape[1] == 1:
        shape = (powers, len(variance), len(ys))
        cross = (flat @ (ys[:, None, :] * x.T).reshape(-1, m).T).reshape(*shape, p)
        square = (flat @ (ys**2).T).reshape(shape)
    else:
        weighted = w * ys
        cross = (weighted.reshape(-1, m) @ x).reshape(*w.shape[:3], p)
        square = np.vecdot(weighted, ys)
    return [w.sum(axis=-1), gram, cross, square]


def _powers(v: Floats, powers: int) -> Floats:
    w = np.empty((powers, *v.shape))
    np.reciprocal(v, out=w[0])
    for k in range(1, powers):
        np.multiply(w[k - 1], w[0], out=w[k])
    return w
