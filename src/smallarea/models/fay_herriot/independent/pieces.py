"""Functions of the area variance as polynomials, on short pieces of log(A + origin).

Whatever is made of the weights 1/(A + ψ) has its poles at a distance of π from that axis, if no ψ is below
the origin. On a piece of length `STEP`, its values at twelve Chebyshev points then give it to rounding. So
all data sets whose A lies in one piece share those weights.
"""

import numpy as np

from smallarea.base.arrays import Floats

STEP = 0.35
POINTS = -np.cos(np.linspace(0, np.pi, 12))
_POWERS = np.arange(len(POINTS))
_TO_CHEBYSHEV = np.linalg.inv(np.cos(np.arccos(POINTS)[:, None] * _POWERS))
# Column k holds the Chebyshev series of the derivative of Tₖ.
_DERIVATIVE = np.vstack([np.polynomial.chebyshev.chebder(np.eye(len(POINTS))), np.zeros(len(POINTS))])


def variances_at(places: Floats, low: float, high: float, origin: float) -> Floats:
    """The A at `places` from −1 to 1 on the piece from `low` to `high`."""
    return low + (low + origin) * np.expm1((places + 1) / 2 * np.log1p((high - low) / (low + origin)))


def weights_at(variances: Floats, origin: float) -> tuple[Floats, Floats]:
    """The points of the piece that holds the `variances` (n,), and the weights (n, k) that give each."""
    low, high = float(variances.min()), float(variances.max())
    if low == high:
        return np.array([low]), np.ones((len(variances), 1))
    lengths = np.log1p((variances - low) / (low + origin))
    return variances_at(POINTS, low, high, origin), _basis(2 * lengths / lengths.max() - 1) @ _TO_CHEBYSHEV


def falling_places(values: Floats) -> tuple[Floats, Floats]:
    """Where each column of `values` at the points falls through zero, and a bound on the error of that.

    Newton's steps start from the secant of the two points around the root, and stay between them.
    """
    after = np.argmax(values[1:] <= 0, axis=0) + 1
    after[values[-1] > 0] = len(POINTS) - 1  # by rounding alone
    each, low, high = np.arange(values.shape[1]), POINTS[after - 1], POINTS[after]
    above, below = values[after - 1, each], values[after, each]
    fall = np.maximum(above - below, 1e-300) / (high - low)
    places = np.clip(low + above / fall, low, high)
    series = (_TO_CHEBYSHEV @ values).T
    both = np.stack([series, series @ _DERIVATIVE.T])
    for _ in range(40):
        value, slope = np.vecdot(both, _basis(places))
        step = np.minimum(np.maximum(value / np.maximum(-slope, fall / 8), low - places), high - places)
        places += step
        if np.abs(step).max() < 1e-8:
            break
    return places, np.abs(series[:, -2:]).sum(axis=1) / fall


def _basis(places: Floats) -> Floats:
    return np.cos(np.arccos(np.minimum(np.maximum(places, -1), 1))[:, None] * _POWERS)
