"""Roots of many equations at once, by Newton's method kept inside brackets."""

from collections.abc import Callable

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import ConvergenceError

# Newton's method squares the error, so a step of this relative size leaves only rounding.
_LAST_STEP = 1e-8
_MOST_STEPS = 300


def falling_roots(
    equation: Callable[[Floats, Ints], tuple[Floats, Floats]],
    low: Floats,
    high: Floats,
    start: Floats,
) -> tuple[Floats, int]:
    """The positive points where functions fall through zero, and the number of rounds taken.

    Function i is positive at `low[i]` and not at `high[i]`. `equation(points, which)` gives the values and
    the slopes of the functions numbered `which`. A step that leaves its bracket, or is not under half of
    the step before last, gives way to bisection.
    """
    low, high, points = low.copy(), high.copy(), start.copy()
    resolution = 1e-15 * high
    last, before_last = high - low, high - low
    active = np.arange(len(points))
    for rounds in range(_MOST_STEPS):
        if not len(active):
            return points, rounds
        here = points[active]
        value, slope = equation(here, active)
        if np.isnan(value).any():
            break
        low[active] = np.where(value > 0, here, low[active])
        high[active] = np.where(value > 0, high[active], here)
        newton = here - value / np.where(slope < 0, slope, np.nan)
        trusted = (newton >= low[active]) & (newton <= high[active])
        trusted &= np.abs(newton - here) <= before_last[active] / 2
        points[active] = np.where(trusted, newton, (low[active] + high[active]) / 2)
        step = np.abs(points[active] - here)
        before_last[active], last[active] = last[active], step
        active = active[step > np.maximum(resolution[active], trusted * _LAST_STEP * here)]
    raise ConvergenceError("The search for the variance did not converge. Check the data for extreme values.")
