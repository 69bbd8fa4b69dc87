"""The profile likelihood of ρ on a small map, where a flat likelihood often has several maxima.

At one ρ, the eigenvalues λ of Ψ^-½K⁻¹Ψ^-½ give the likelihood at every σ²: in that basis V = I + σ²λ.
"""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.correlated.spatial import SMALL_MAP
from smallarea.numerics.ascent import Summit

_VARIANCES = 48
_WORTH_A_CLIMB = 2.0  # of the log-likelihood, below the best


@dataclass(frozen=True, eq=False)
class Profile:
    """At each of the `rhos`, the best σ² and the log-likelihood there."""

    rhos: Floats
    variances: Floats
    heights: Floats

    @classmethod
    def of(cls, kernel: CorrelatedKernel, y: Floats, restricted: bool, rhos: Floats) -> "Profile | None":
        """None for a model that has no profile."""
        if len(kernel.names) > kernel.offset or len(y) > SMALL_MAP or kernel.almost_exact().any():
            return None
        rhos = np.clip(rhos, kernel.lower[1], kernel.upper[1])
        return cls(rhos, *_profile(kernel, y, restricted, rhos))

    def top(self) -> Floats | None:
        """The point (σ², ρ) at the top of a parabola through the highest; None if that is at a bound."""
        at = int(self.heights.argmax())
        near = slice(max(at - 1, 0), at + 2)
        if at in (0, len(self.rhos) - 1) or not self.variances[near].all():
            return None
        rhos = self.rhos[near]
        slopes = np.diff(self.heights[near]) / np.diff(rhos)
        rho = np.interp(0, -slopes, (rhos[1:] + rhos[:-1]) / 2)
        return np.array([np.interp(rho, rhos, self.variances[near]), rho])

    def other_summits(self, best: Summit) -> Floats:
        """The points (σ², ρ) at which the profile peaks beside `best`."""
        rhos, variances, heights = self.rhos, self.variances, self.heights
        at = int(np.searchsorted(rhos, best.point[1]))
        line = np.concatenate([[-np.inf], heights[:at], [best.value], heights[at:], [-np.inf]])
        peaks = np.delete((line[1:-1] >= line[:-2]) & (line[1:-1] >= line[2:]), at)
        if best.point[0] == 0 or best.point[1] in rhos:  # then `best` is no peak between its neighbours
            line = np.delete(line, at + 1)
            peaks = (heights >= line[:-2]) & (heights >= line[2:])
        peaks &= (variances > 0) & (heights > best.value - _WORTH_A_CLIMB)
        return np.column_stack([variances, rhos])[peaks]


def _profile(kernel: CorrelatedKernel, y: Floats, restricted: bool, rhos: Floats) -> tuple[Floats, Floats]:
    assert kernel.autoregression is not None
    cells, root, p = kernel.cells, np.sqrt(kernel.psi)[:, None], kernel.x.shape[1]
    whiteners = np.eye(len(y)) - rhos[:, None, None] * kernel.autoregression.weights.toarray()
    half = np.linalg.inv(whiteners)[:, cells.area[kernel.sampled]] / root
    values, vectors = np.linalg.eigh(half @ half.mT)
    data = np.column_stack([kernel.x[kernel.sampled], cells.of_sampled(y)]) / root
    z = vectors.mT @ data
    # From a variance that no direction feels to one above the spread in every direction.
    top = np.log(3 * np.mean((1 + z[..., -1] ** 2) / np.maximum(values, 1e-14 * values[:, -1:]), axis=1))
    logs = np.linspace(np.log(1e-4 / values[:, -1]), top, _VARIANCES, axis=1)
    spread = 1 + np.exp(logs)[..., None] * values[:, None]
    products = (z[..., None] * z[..., None, :]).reshape(len(rhos), len(root), -1)
    grams = (1 / spread @ products).reshape(*logs.shape, p + 1, p + 1)
    grams[..., -1, -1] += 1  # so that an exact fit has a factor too
    pivots = np.einsum("...ii->...i", np.linalg.cholesky(grams)) ** 2
    deviance = np.log(spread).sum(axis=2) + pivots[..., -1] - 1 + np.log(2 * np.pi * kernel.psi).sum()
    if restricted:
        deviance += np.log(pivots[..., :-1] / (2 * np.pi)).sum(axis=2)
    each, least = np.arange(len(rhos)), deviance.argmin(axis=1)
    before, here, after = (deviance[each, np.clip(least + step, 0, _VARIANCES - 1)] for step in (-1, 0, 1))
    bend = np.maximum(before - 2 * here + after, 1e-12)
    lowest = here - (least > 0) * (after - before) ** 2 / (8 * bend)  # of the parabola through the three
    return np.exp(logs[each, least]) * (least > 0), -lowest / 2
