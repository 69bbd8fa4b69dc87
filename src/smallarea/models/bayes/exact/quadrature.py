"""Adaptive quadrature of a posterior over one unbounded parameter, whose density is evaluated in batches.

The rule is the trapezoid rule on a lattice around the mode, which converges geometrically for smooth
densities. The axis is stretched by sinh, so that a long tail takes few nodes. The lattice grows outwards
until the density is negligible, and its step is halved while dropping every other node moves the results.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smallarea.base import notes
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import ConvergenceError

LogDensity = Callable[[Floats], Floats]
Moments = Callable[[Floats], tuple[Floats, Floats]]  # means and variances (K, M), given the parameter

_TOLERANCE, _LARGE_ERROR = 1e-4, 0.02
_DEPTH = 25.0  # how far the log density falls before it is negligible
_MOST_NODES = 400
_STRETCH = 5.0  # the lattice is nearly even within this many standard deviations of the mode
_REACH = 150.0  # the parameter is the logarithm of a variance: nothing real lies further out
_SCAN = np.arange(-20.0, 11.0, 2.0)


@dataclass(frozen=True)
class Rule:
    """Increasing `points` with `weights` that sum to 1, the log density there, and the log of its integral.

    `error` is the largest change, when every other node is dropped, of the log integral or of a mean or
    standard deviation in units of that standard deviation. It overstates the error that is left.
    """

    points: Floats
    weights: Floats
    logs: Floats
    log_integral: float
    error: float

    def distribution(self) -> tuple[Floats, Floats]:
        """A fine grid of the parameter, and its distribution function there."""
        from scipy.interpolate import CubicSpline

        knots, logs = self.points, self.logs - self.logs.max()
        if len(knots) == 1:
            return np.repeat(knots, 2), np.arange(2.0)
        grid = np.interp(np.arange(0, len(knots) - 0.99, 1 / 32), np.arange(len(knots)), knots)
        # A spline swings where a prior has a step or a gap; the bounds keep it near its knots.
        line = np.interp(grid, knots, logs)
        values = np.exp(np.clip(CubicSpline(knots, logs)(grid), line - 1, line + 1))
        below = np.append(0, np.cumsum(np.diff(grid) * (values[1:] + values[:-1])))
        return grid, below / below[-1]


def integrate(log_density: LogDensity, moments: Moments, start: float) -> Rule:
    """The rule that settles the `moments`. Modes are sought within a wide range around `start`."""
    modes = _modes(log_density, start)
    lattice = _Lattice(log_density, modes)
    for attempt in range(16, -1, -1):
        rule = lattice.rule(moments)
        if rule.error <= _TOLERANCE or len(rule.points) >= _MOST_NODES or not attempt:
            break
        lattice.halve()
    if rule.error > _LARGE_ERROR:
        notes.warn(
            f"The integration over the variance parameters is rough: results may be off by {rule.error:.2g} "
            "posterior standard deviations. A smooth prior, such as sa.PC, is integrated more exactly."
        )
    return rule


def gauss_rule(points: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """`count` nodes that integrate polynomials as a longer rule does (Golub and Welsch 1969)."""
    apart = points - weights @ points
    powers = np.vander(apart / np.sqrt(weights @ apart**2), count, increasing=True)
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * powers)[0]
    nodes, vectors = np.linalg.eigh((basis.T * points) @ basis)
    return nodes, vectors[0] ** 2


def _modes(log_density: LogDensity, start: float) -> list[tuple[float, float]]:
    """The height and place of the maxima that matter. A prior at odds with the data can make a second one."""
    for scan in (_SCAN, np.arange(_SCAN[0], _SCAN[-1], 0.02)):
        if np.isfinite(values := log_density(start + scan)).any():
            break
    else:
        raise ConvergenceError("The posterior density is zero at every variance near the scale of the data.")
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    peaks = start + scan[(values > padded[:-2]) & (values >= padded[2:])]
    found = sorted((_summit(log_density, peak, scan[1] - scan[0]) for peak in peaks), reverse=True)
    return [mode for mode in found if mode[0] >= found[0][0] - _DEPTH]


def _summit(log_density: LogDensity, point: float, reach: float) -> tuple[float, float]:
    """Close in on a maximum, or walk towards it, until the points beside it are nearly as high."""
    for _ in range(40):
        values = log_density(points := point + reach / 6 * np.arange(-6, 7))
        best = int(values.argmax())
        point = float(points[best])
        if 0 < best < 12:
            reach /= 6
            if values[best] - min(values[best - 1], values[best + 1]) < 1 or reach < 1e-4:
                break
    return float(values[best]), point


def _width(log_density: LogDensity, top: float, mode: float) -> float:
    """The standard deviation of a normal density that falls by 2 in the same distance, over both sides."""
    distances = 10 * 3.0 ** np.arange(-7, 1)
    falls = top - log_density(mode + np.append(-distances, distances)).reshape(2, -1)
    logs = np.log(np.clip(np.maximum.accumulate(falls, axis=1), 1e-3, 1e3))
    return float(np.mean([np.exp(np.interp(np.log(2), side, np.log(distances))) for side in logs]) / 2)


class _Lattice:
    """The nodes centre + scale × stretch(index × step), for a run of integers `index`."""

    def __init__(self, log_density: LogDensity, modes: list[tuple[float, float]]) -> None:
        self._log_density, self._centre, self._step = log_density, modes[0][1], 0.5
        self._scale = _STRETCH * _width(log_density, *modes[0])
        places = np.arcsinh((np.array(modes)[:, 1] - self._centre) / self._scale) * _STRETCH / self._step
        self._index = np.arange(int(places.min()) - 16, int(places.max()) + 17)
        self._logs = self._evaluate(self._index)
        while (alive := self._alive())[0] or alive[-1]:
            ends = (
                self._index[0] - np.arange(8 * alive[0], 0, -1),
                self._index[-1] + 1 + np.arange(8 * alive[-1]),
            )
            more = np.split(self._evaluate(np.concatenate(ends)), [len(ends[0])])
            self._index = np.concatenate([ends[0], self._index, ends[1]])
            self._logs = np.concatenate([more[0], self._logs, more[1]])
        inside = np.flatnonzero(alive)
        if abs(self._points(self._index[[inside[0] - 1, inside[-1] + 1]]) - self._centre).max() > _REACH:
            raise ConvergenceError(
                "The posterior of the variance parameters does not fall off, so it is improper or nearly so. "
                "Use a proper prior, such as sa.PC(u, alpha)."
            )

    def halve(self) -> None:
        alive = self._alive()
        self._step, self._index = self._step / 2, np.arange(2 * self._index[0], 2 * self._index[-1] + 1)
        logs, needed = np.full(len(self._index), -np.inf), 1 + 2 * np.flatnonzero(alive[:-1] | alive[1:])
        logs[::2], logs[needed] = self._logs, self._evaluate(self._index[needed])
        inside = slice(needed[0] - 1, needed[-1] + 2)
        self._index, self._logs = self._index[inside], logs[inside]

    def rule(self, moments: Moments) -> Rule:
        index, logs = self._index[alive := self._alive()], self._logs[alive]
        points, top = self._points(index), logs.max()
        masses = np.exp(logs - top) * np.cosh(index * self._step / _STRETCH)
        weights = masses / masses.sum()
        log_integral = top + np.log(masses.sum() * self._step * self._scale / _STRETCH)
        coarse = 2 * weights * (index % 2 == 0)
        change = coarse / max(coarse.sum(), 1e-300) - weights
        own = points[:, None], np.zeros((len(points), 1))
        moves = [
            abs(coarse.sum() - 1),
            _move(weights, change, *own),
            _move(weights, change, *moments(points)),
        ]
        return Rule(points, weights, logs, float(log_integral), float(max(moves)))

    def _alive(self) -> Bools:
        return self._logs > self._logs.max() - _DEPTH

    def _points(self, index: Ints) -> Floats:
        return self._centre + self._scale * np.sinh(index * self._step / _STRETCH)

    def _evaluate(self, index: Ints) -> Floats:
        points, logs = self._points(index), np.full(len(index), -np.inf)
        within = abs(points - self._centre) <= _REACH
        if within.any():
            logs[within] = self._log_density(points[within])
        return logs


def _move(weights: Floats, change: Floats, means: Floats, variances: Floats) -> float:
    """How far a `change` of the weights moves a mean or a standard deviation, in standard deviations."""
    apart = means - weights @ means
    squares = apart**2 + variances
    variance = weights @ squares
    variance[variance <= 1e-20 * variance.max()] = np.inf  # what is known exactly cannot move
    return float(
        np.maximum(abs(change @ apart) / np.sqrt(variance), abs(change @ squares) / variance / 2).max()
    )
