"""Adaptive deterministic quadrature of a posterior over one or two unbounded parameters.

The rule is the trapezoid rule on a lattice around the mode, which converges geometrically for smooth
densities. Each axis is stretched by sinh, so that a long tail takes few nodes. The lattice grows outwards
until the density is negligible, and the step of an axis is halved while dropping every other node along
it moves the results.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from smallarea.base import notes
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import ConvergenceError
from smallarea.base.progress import progress_bar

LARGE_ERROR = 0.02
_STRETCH = 5.0  # the lattice is nearly even within this many standard deviations of the mode
_REACH = 150.0  # a parameter is the logarithm of a variance, or the like: nothing real lies further out
SCAN = np.arange(-20.0, 11.0, 2.0)


class Moments(Protocol):
    """What is kept of a node: at least the conditional moments of the quantities that must converge."""

    @property
    def mean(self) -> Floats: ...

    @property
    def variance(self) -> Floats: ...


T = TypeVar("T", bound=Moments)
Evaluate = Callable[[Floats], tuple[float, Callable[[], T]]]


@dataclass(frozen=True)
class Rule:
    """Nodes `points` (K, d) with `weights` that sum to 1, and the log of the integral of the density.

    `error` is the largest change, when every other node along an axis is dropped, of the log integral or of
    a mean or standard deviation in units of that standard deviation. It overstates the error that is left.
    `marginals` holds, for each axis, the lattice's values and the log marginal density there.
    """

    points: Floats
    weights: Floats
    log_integral: float
    error: float
    evaluations: int
    marginals: tuple[tuple[Floats, Floats], ...]

    @classmethod
    def single(cls, point: Floats, log_density: float = np.nan) -> "Rule":
        """All weight on one point, for parameters that are plugged in."""
        return cls(point[None], np.ones(1), log_density, 0.0, 1, ())

    def density(self, axis: int) -> tuple[Floats, Floats]:
        """A fine grid of one parameter, and its marginal density there."""
        from scipy.interpolate import CubicSpline

        knots, logs = self.marginals[axis]
        grid = np.interp(np.arange(0, len(knots) - 0.99, 1 / 32), np.arange(len(knots)), knots)
        # A spline swings where a prior has a step or a gap; the bounds keep it near its knots.
        line = np.interp(grid, knots, logs)
        values = np.exp(np.clip(CubicSpline(knots, logs)(grid), line - 1, line + 1) - logs.max())
        return grid, values / np.trapezoid(values, grid)

    def distribution(self, axis: int) -> tuple[Floats, Floats]:
        """A fine grid of one parameter, and its distribution function there."""
        grid, values = self.density(axis)
        return grid, np.concatenate([[0], np.cumsum(np.diff(grid) * (values[1:] + values[:-1]) / 2)])


def integrate(
    evaluate: Evaluate[T],
    start: Floats,
    *,
    scan: Floats = SCAN,
    rough: bool = False,
    watched: Bools | None = None,
) -> tuple[Rule, list[T]]:
    """Integrate a density, and return the rule with what was kept of each of its nodes.

    `evaluate(z)` gives the log density, Jacobian included, and a function that finishes the work at z; that
    is called only where z has weight. Modes are sought from `start` plus each of `scan` on the first axis.
    One parameter is integrated to about 1e-4, unless `rough`; several are to 0.01 (see `Rule.error`).
    `watched` marks the quantities that must converge, where some have no finite variance.
    """
    fine = len(start) == 1 and not rough
    step, depth, tolerance = (0.5, 25.0, 1e-4) if fine else (0.8, 9.0 + len(start), 0.01)
    most = 400 if len(start) == 1 else 1500
    with progress_bar("Integrating", None) as advance:
        lattice = _Lattice(evaluate, depth, advance)
        lattice.lay(_modes(lattice.log_density, np.asarray(start, dtype=float), scan, depth), step)
        for attempt in range(16, -1, -1):
            errors = lattice.errors(watched)
            if errors.max() <= tolerance or len(lattice.kept) >= most or not attempt:
                break
            lattice.halve(int(errors.argmax()))
    if errors.max() > LARGE_ERROR:
        notes.warn(
            "The integration over the variance parameters is rough: results may be off by "
            f"{errors.max():.2g} posterior standard deviations. A smooth prior, such as sa.PC, is integrated "
            "more exactly."
        )
    lattice.kept = dict(sorted(lattice.kept.items()))
    return lattice.rule(float(errors.max())), list(lattice.kept.values())


def thin(weights: Floats, means: Floats, variances: Floats, most: int) -> tuple[Ints, Floats, float]:
    """At most `most` of the nodes, with new weights that keep the moments (K, M) of a mixture; and the error.

    The moments vary over the nodes along a few principal directions. By Carathéodory's theorem one node for
    each keeps its integral exactly, and non-negative least squares finds such nodes.
    """
    from scipy.optimize import nnls

    apart = means - weights @ means
    squares = variances + apart**2
    total = weights @ squares
    total[total <= 1e-20 * total.max()] = np.inf
    features = np.hstack([apart / np.sqrt(total), (squares - weights @ squares) / (2 * total)])
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(root[:, None] * (features @ features.T) * root)
    basis = np.vstack([root, vectors[:, values > 1e-10 * values[-1]].T[::-1][: most - 1]])
    thinned = root * nnls(basis, basis @ root, maxiter=50 * len(root))[0]
    thinned /= thinned.sum()
    nodes = np.flatnonzero(thinned > 1e-14)
    return nodes, thinned[nodes], float(abs(thinned @ features).max())


def _modes(log_density: Callable[[Floats], float], start: Floats, scan: Floats, depth: float) -> list[Floats]:
    """The local maxima that matter, highest first. A prior at odds with the data can make a second one."""
    from scipy.optimize import minimize

    for offsets in (scan, np.arange(scan[0], scan[-1], 0.02)):
        points = start + offsets[:, None] * np.eye(len(start))[0]
        values = np.array([log_density(point) for point in points])
        if np.isfinite(values).any():
            break
    else:
        raise ConvergenceError("The posterior density is zero at every variance near the scale of the data.")
    padded = np.pad(values, 1, constant_values=-np.inf)
    found = []
    for point in points[(values > padded[:-2]) & (values >= padded[2:])]:
        simplex = point + np.vstack([np.zeros(len(start)), 0.7 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.05}
        found.append(minimize(lambda z: -log_density(z), point, method="Nelder-Mead", options=options))
    found.sort(key=lambda peak: peak.fun)
    return [peak.x for peak in found if peak.fun <= found[0].fun + depth]


def _width(log_density: Callable[[Floats], float], mode: Floats, top: float, direction: Floats) -> float:
    """The standard deviation of a normal density that falls by 2 in the same distance from its mode."""
    near, far, distance = 0.0, np.inf, 0.5
    for _ in range(12):
        fall = top - log_density(mode + distance * direction)
        if 1.2 < fall < 3:
            return float(distance / np.sqrt(2 * fall))
        near, far = (distance, far) if fall < 2 else (near, distance)
        distance *= float(np.sqrt(2 / np.clip(fall, 0.2, 200)))
        if not near < distance < far:
            distance = (near + far) / 2
    return min(distance, 10.0) / 2


class _Lattice(Generic[T]):
    """The nodes z = centre + scale × stretch(index × step), by their integer index."""

    def __init__(self, evaluate: Evaluate[T], depth: float, advance: Callable[[float], None]) -> None:
        self._evaluate, self._depth, self._advance = evaluate, depth, advance
        self._evaluations = 0
        self._logs: dict[tuple[int, ...], float] = {}
        self.kept: dict[tuple[int, ...], T] = {}

    def log_density(self, point: Floats) -> float:
        return self._visit(point)[0]

    def lay(self, modes: list[Floats], step: float) -> None:
        self._centre = modes[0]
        self._top = self.log_density(self._centre)
        axes = np.eye(len(self._centre))
        widths = [[_width(self.log_density, self._centre, self._top, s * e) for s in (-1, 1)] for e in axes]
        self._scale = np.mean(widths, axis=1)
        self._step = np.full(len(axes), step)
        places = _STRETCH * np.arcsinh((np.array(modes) - self._centre) / (_STRETCH * self._scale)) / step
        self._seeds = places
        self._grow(self._nearest_seeds())

    def halve(self, axis: int) -> None:
        factor = np.where(np.arange(len(self._step)) == axis, 2, 1)
        self._step, self._seeds = self._step / factor, self._seeds * factor

        def moved(index: tuple[int, ...]) -> tuple[int, ...]:
            return (*index[:axis], 2 * index[axis], *index[axis + 1 :])

        self._logs = {moved(index): value for index, value in self._logs.items()}
        self.kept = {moved(index): value for index, value in self.kept.items()}
        self._grow([*self._nearest_seeds(), *(near for index in self.kept for near in _neighbours(index))])

    def errors(self, watched: Bools | None) -> Floats:
        """For each axis, how far the results move when only the even nodes along it are used."""
        index, weights = np.array(list(self.kept)), self._weights()[0]
        points, rows = self._point(index), slice(None) if watched is None else watched
        means = np.hstack([points, np.array([node.mean[rows] for node in self.kept.values()])])
        means -= weights @ means
        squares = means**2
        squares[:, points.shape[1] :] += np.array([node.variance[rows] for node in self.kept.values()])
        variance = weights @ squares
        # Quantities that are known exactly cannot move; nor can a parameter on which one node has all weight.
        floor = np.full(len(variance), 1e-20 * variance[points.shape[1] :].max())
        floor[: points.shape[1]] = 1e-20
        spread = np.sqrt(np.where(variance > floor, variance, np.inf))
        errors = []
        for even in (index % 2 == 0).T:
            coarse = 2 * weights * even
            mass = coarse.sum()
            change = coarse / max(mass, 1e-300) - weights
            moves = np.maximum(abs(change @ means) / spread, abs(change @ squares) / (2 * spread**2))
            errors.append(max(abs(mass - 1), moves.max()))
        return np.array(errors)

    def rule(self, error: float) -> Rule:
        index, (weights, log_sum) = np.array(list(self.kept)), self._weights()
        points, marginals = self._point(index), []
        for axis, column in enumerate(index.T):
            values, first, inverse = np.unique(column, return_index=True, return_inverse=True)
            slope = np.cosh(values * self._step[axis] / _STRETCH)
            marginals.append((points[first, axis], np.log(np.bincount(inverse, weights) / slope + 1e-300)))
        log_integral = log_sum + float(np.log(self._step * self._scale).sum())
        return Rule(points, weights, log_integral, error, self._evaluations, tuple(marginals))

    def _visit(self, point: Floats) -> tuple[float, Callable[[], T]]:
        self._evaluations += 1
        self._advance(1)
        value, finish = self._evaluate(point)
        return (-np.inf if np.isnan(value) else value), finish

    def _point(self, index: Floats) -> Floats:
        return self._centre + self._scale * _STRETCH * np.sinh(index * self._step / _STRETCH)

    def _nearest_seeds(self) -> list[tuple[int, ...]]:
        return [tuple(round(value) for value in seed) for seed in self._seeds]

    def _weights(self) -> tuple[Floats, float]:
        weights = np.exp(np.array([self._logs[index] for index in self.kept]) - self._top)
        return weights / weights.sum(), self._top + float(np.log(weights.sum()))

    def _grow(self, seeds: Iterable[tuple[int, ...]]) -> None:
        waiting = list(seeds)[::-1]
        while waiting:
            index = waiting.pop()
            if index in self._logs:
                continue
            point = self._point(np.array(index))
            if abs(point - self._centre).max() > _REACH:
                raise ConvergenceError(
                    "The posterior of the variance parameters does not fall off, so it is improper or nearly "
                    "so. Use a proper prior, such as sa.PC(u, alpha)."
                )
            value, finish = self._visit(point)
            value += float(np.log(np.cosh(np.array(index) * self._step / _STRETCH)).sum())
            self._logs[index], self._top = value, max(self._top, value)
            if value > self._top - self._depth:
                self.kept[index] = finish()
                waiting += _neighbours(index)


def _neighbours(index: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [(*index[:k], index[k] + move, *index[k + 1 :]) for k in range(len(index)) for move in (-1, 1)]
