"""REML and ML for the ratio λ = σ²ᵤ/σ²ₑ of the nested error model, for many responses at once.

With ω = t/(1 + λat) for an area's total weight t and effect scale a, and with β and σ²ₑ profiled out,
twice the negative log-likelihood is, up to a constant,

    D(λ) = df log RSS + Σ log(1 + λat) + log det A,

where A is the cross-product of the design under ω. ML has df = n and drops the last term; REML has
df = n − p. The search runs over s = log(1 + λ max at), which has no units and starts at λ = 0. A grid finds
every dip of D, and Newton's method within each dip's bracket takes it to full precision.
"""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.numerics.roots import falling_roots
from smallarea.numerics.within import SplitDesign, Summary, sum_of_squares

_GRID_STEP = 0.5
_GRID_TOP = 1e4  # λat of the smallest area; beyond, D has at most one dip
_LARGEST = 55.0  # of s; the errors are then as small as the rounding of the effects


@dataclass(frozen=True)
class Maxima:
    """For each response: the ratio, D there, and whether the search converged."""

    ratio: Floats
    deviance: Floats
    converged: Bools
    evaluations: int


class RatioSearch:
    """The search for one design, with the `effect_scale` a of each area."""

    def __init__(self, design: SplitDesign, effect_scale: Floats, restricted: bool) -> None:
        self.design, self.restricted = design, restricted
        self.df = design.rows - restricted * len(design.spread)
        loads = effect_scale * design.totals
        self._unit = 1 / loads.max()
        self._scale = effect_scale * self._unit
        self._loads = loads * self._unit
        self._distinct, self._counts = np.unique(self._loads, return_counts=True)
        top = np.log1p(_GRID_TOP / self._loads[loads > 0].min())
        self._grid = np.arange(0, top + _GRID_STEP, _GRID_STEP)
        self._grid_omega, self._grid_inverse, self._grid_logdet = self._at(self._grid)

    def maximize(self, summary: Summary) -> Maxima:
        """The highest maximum for each response. Every response must vary within areas."""
        summary = self.design.residuals(summary, self.design.least_squares(summary))
        values = np.full((len(summary.rss), len(self._grid) + 2), np.inf)
        values[:, 1:-1] = self._on_grid(summary)
        left, middle, right = values[:, :-2], values[:, 1:-1], values[:, 2:]
        owners, at = np.nonzero((middle <= left) & (middle < right))
        start, inner = self._grid[at], (at > 0) & (at < len(self._grid) - 1)
        before, after = (side[owners, at][inner] - middle[owners, at][inner] for side in (left, right))
        start[inner] += _GRID_STEP / 2 * (before - after) / (before + after)
        low = self._grid[np.maximum(at - 1, 0)]
        high = np.append(self._grid, _LARGEST)[at + 1]
        found = self._refine(summary.take(owners), start, low, high)
        order = np.lexsort((found.deviance, owners))
        best = order[np.searchsorted(owners[order], np.arange(len(values)))]
        evaluations = len(self._grid) + found.evaluations
        return Maxima(found.ratio[best], found.deviance[best], found.converged[best], evaluations)

    def _at(self, s: Floats) -> tuple[Floats, Floats, Floats]:
        """ω, A⁻¹ and the log-determinants in D."""
        growth = np.expm1(s)[:, None]
        omega = self.design.totals / (1 + growth * self._loads)
        gram = self.design.gram(omega)
        logdet = np.log1p(growth * self._distinct) @ self._counts
        return omega, np.linalg.inv(gram), logdet + (np.linalg.slogdet(gram)[1] if self.restricted else 0)

    def _on_grid(self, summary: Summary) -> Floats:
        """D for each response and grid point, good enough to place the dips."""
        design = self.design
        within = summary.scores * design.spread
        rss = summary.means**2 @ self._grid_omega.T + (summary.rss + (summary.scores**2).sum(axis=1))[:, None]
        if len(rss) < len(self._grid):  # the loop runs over the fewer
            for b, means in enumerate(summary.means):
                moments = within[b] + self._grid_omega @ (means[:, None] * design.means)
                rss[b] -= np.einsum("ki,kij,kj->k", moments, self._grid_inverse, moments)
        else:
            for k, (omega, inverse) in enumerate(zip(self._grid_omega, self._grid_inverse, strict=True)):
                moments = within + (summary.means * omega) @ design.means
                rss[:, k] -= ((moments @ inverse) * moments).sum(axis=1)
        return self.df * np.log(np.maximum(rss, summary.rss[:, None])) + self._grid_logdet

    def _refine(self, summary: Summary, s: Floats, low: Floats, high: Floats) -> Maxima:
        """The points where D′ rises through zero. D is that of the last evaluation, a tiny step away."""
        deviance = np.empty(len(s))

        def equation(points: Floats, which: Ints) -> tuple[Floats, Floats]:
            deviance[which], slope, bend = self._derivatives(summary.take(which), points)
            return -np.nan_to_num(slope), -bend

        s, evaluations = falling_roots(equation, low, high, s)
        return Maxima(np.expm1(s) * self._unit, deviance, s < _LARGEST - 1e-3, evaluations)

    def _derivatives(self, summary: Summary, s: Floats) -> tuple[Floats, Floats, Floats]:
        """D and its first two derivatives in s."""
        design = self.design
        omega, inverse, logdet = self._at(s)
        residuals = design.residuals(summary, design.coefficients(summary, omega, inverse))
        rss = sum_of_squares(residuals, omega)
        # With dω/ds = −ωq, these are derivatives in λ times powers of dλ/ds.
        q = omega * self._scale * np.exp(s)[:, None]
        pulls = omega * q * residuals.means
        squares = pulls * residuals.means
        moved = pulls @ design.means
        fall = squares.sum(axis=1) / rss
        curve = 2 * ((squares * q).sum(axis=1) - np.einsum("bi,bij,bj->b", moved, inverse, moved)) / rss
        slope = q.sum(axis=1) - self.df * fall
        bend = self.df * (curve - fall**2) - (q**2).sum(axis=1)
        if self.restricted:
            first = inverse @ design.between(omega * q)
            slope -= np.einsum("bii->b", first)
            bend += 2 * np.einsum("bij,bij->b", inverse, design.between(omega * q**2))
            bend -= np.einsum("bij,bji->b", first, first)
        return self.df * np.log(rss) + logdet, slope, bend + slope
