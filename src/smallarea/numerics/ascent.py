"""Newton ascent of a likelihood within bounds, from its gradient and an approximate curvature.

Every step and every tolerance is measured in standard errors, so the units of the parameters do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dposv

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError

_ITERATIONS = 300
# Gains in the log-likelihood below this cannot be told from rounding, and do not matter.
_NEGLIGIBLE = 1e-7


class Surface(Protocol):
    """A log-likelihood over the parameters that the ascent moves."""

    def value(self, point: Floats) -> float:
        """Its value. May raise `LinAlgError` where the covariance is singular."""

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """The gradient and a positive semidefinite approximation to minus the Hessian."""

    def reach(self, point: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """The box that the next step stays in."""


@dataclass(frozen=True)
class Summit:
    """A local maximum, with the curvature there."""

    point: Floats
    value: float
    curvature: Floats

    def is_near(self, point: Floats, value: float) -> bool:
        """Whether a point, where `value` is expected, lies within half a standard error and no higher."""
        apart = point - self.point
        return bool(apart @ self.curvature @ apart < 0.25 and value < self.value + 0.5)


def climb(
    surface: Surface,
    point: Floats,
    tolerance: float,
    tick: Callable[[float], None],
    known: Summit | None = None,
) -> Summit:
    """Ascend until a step would gain less than `tolerance`, or leads to a summit that is `known`.

    `tick` is called after each step.
    """
    value, (gradient, curvature) = surface.value(point), surface.slopes(point)
    history: list[tuple[Floats, Floats]] = []
    idle = 0
    for _ in range(_ITERATIONS):
        low, high = surface.reach(point, curvature)
        step = bounded_step(gradient, _with_secants(curvature, history), low - point, high - point)
        # Rounding must not leave a parameter a hair away from the bound that it has reached.
        target = np.where(step <= low - point, low, np.where(step >= high - point, high, point + step))
        gain = float(gradient @ step)
        idle += gain < _NEGLIGIBLE
        if gain < tolerance or idle > 10:
            return Summit(target, value, curvature)
        if known is not None and known.is_near(target, value + gain / 2):
            return known
        found = _backtrack(surface, point, target, value, gain)
        if found is None and not history:
            if gain < 1e-3:
                return Summit(point, value, curvature)
            break
        if found is None:
            history = []
            continue
        new_gradient, curvature = surface.slopes(found[0])
        # Far from the maximum, differences of gradients describe a curvature that no longer holds.
        history = [*history[-len(point) :], (found[0] - point, gradient - new_gradient)] if gain < 2 else []
        (point, value), gradient = found, new_gradient
        tick(1)
    raise ConvergenceError(
        "The likelihood has no maximum that could be found. The data may be too few for this many variance "
        "parameters, or have sampling variances of zero: try simpler effects, or sa.smooth_variances."
    )


def bounded_step(gradient: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """The Newton step within low ≤ step ≤ high: each parameter stays at the first bound that it meets."""
    scale = np.sqrt(np.maximum(np.diag(curvature), 0))
    free = (scale > 0) & ~((low >= 0) & (gradient <= 0)) & ~((high <= 0) & (gradient >= 0))
    if free.all():  # most steps meet no bound
        _, whole, failed = dposv(curvature + np.diag(1e-12 * scale**2), gradient)
        if not failed and ((low < whole) & (whole < high)).all():
            return whole
    step = np.zeros(len(gradient))
    while free.any():
        at, unit = np.flatnonzero(free), scale[free]
        matrix = curvature[at][:, at] / unit / unit[:, None] + 1e-12 * np.eye(len(at))
        move = np.linalg.solve(matrix, (gradient - curvature @ step)[at] / unit) / unit
        bound = np.where(move > 0, high[at], low[at])
        shares = np.divide(bound - step[at], move, out=np.full(len(at), np.inf), where=move != 0)
        first = int(np.argmin(shares))
        step[at] += min(shares[first], 1.0) * move
        if shares[first] >= 1:
            break
        step[at[first]], free[at[first]] = bound[first], False
    return step


def _with_secants(curvature: Floats, history: list[tuple[Floats, Floats]]) -> Floats:
    """Correct the curvature by the latest changes of the gradient (BFGS with Powell's damping)."""
    for step, change in history:
        expected = curvature @ step
        assumed, seen = step @ expected, step @ change
        if assumed > 0:
            if seen < 0.2 * assumed:
                change = expected + (change - expected) * (0.8 * assumed / (assumed - seen))
            added, removed = change / np.sqrt(step @ change), expected / np.sqrt(assumed)
            curvature = curvature + added[:, None] * added - removed[:, None] * removed
    return curvature


def _backtrack(
    surface: Surface, point: Floats, target: Floats, value: float, gain: float
) -> tuple[Floats, float] | None:
    """The first point on the way back from `target` that is high enough, with its value."""
    for _ in range(25):
        try:
            found = surface.value(target)
        except np.linalg.LinAlgError:
            found = -np.inf
        if found >= value + 1e-4 * gain - _NEGLIGIBLE:
            return target, found
        target, gain = point + (target - point) / 3, gain / 3
    return None
