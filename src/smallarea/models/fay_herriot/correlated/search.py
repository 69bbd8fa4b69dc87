"""REML and ML for correlated effects: the likelihood surface, and the search for its highest point."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError
from smallarea.base.progress import progress_bar
from smallarea.models.fay_herriot.correlated.kernel import BLURRED, CorrelatedKernel, LeastSquares, inner
from smallarea.models.fay_herriot.correlated.profile import Profile
from smallarea.numerics.ascent import Summit, climb

_Tick = Callable[[float], None]

# A correlation with a larger standard error than this may have other maxima, sought from these values.
_WEAK = 0.1
_RESTARTS = np.array([-1.0, -0.8, -0.3, 0.3, 0.75, 0.95, 1.0])
_FLAT = 0.25
# σ²ᵤ in its standard errors. Below the first, a SAR likelihood can have a higher maximum anywhere, however
# sharp the one found. Up to the second, simulations showed a much higher one only near ρ = 1.
_FAINT, _CLEAR = 4.5, 6.3


class Likelihood:
    """The likelihood of `y` over θ, with the average information (Gilmour, Thompson and Cullis 1995)."""

    def __init__(self, kernel: CorrelatedKernel, y: Floats, restricted: bool) -> None:
        self.kernel, self.restricted, self.evaluations = kernel, restricted, 0
        self.y = kernel.freed(y[None])
        self._latest: tuple[LeastSquares, Floats] | None = None

    def value(self, point: Floats) -> float:
        self.evaluations += 1
        fit = self.kernel.at(point)
        residuals = fit.residuals(self.y)
        self._latest = fit, fit.v.solve(residuals)
        return fit.log_likelihood(residuals, self._latest[1], len(self.kernel.psi), self.restricted)

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """The score ½(y′P∂VPy − tr P∂V) and ½ y′P∂ₐV P ∂_bV Py, at the point last given to `value`."""
        assert self._latest is not None
        fit, solved = self._latest
        products = fit.v.products(
            np.concatenate([solved, fit.solved_x], axis=2) if self.restricted else solved
        )
        moved = products[..., 0].transpose(1, 2, 0)
        score = inner(solved, moved)[0] - fit.v.traces()
        if self.restricted:
            score += products[..., 1:].reshape(len(point), -1) @ (fit.solved_x @ fit.q).ravel()
        information = inner(moved, fit.v.solve(fit.residuals(moved)))
        return score / 2, (information + information.T) / 4

    def spreads(self) -> Floats:
        """A rough, positive value of the variance of the effects in each slot."""
        cells = self.kernel.cells
        spreads = np.zeros(cells.shape[1])
        for t in np.flatnonzero(cells.observed.any(axis=0)):
            squares = self.y[cells.observed[:, t], t, 0] ** 2
            total = np.median(squares) / 0.455 or squares.mean()
            spreads[t] = max(total - cells.typical[t], total / 5, cells.typical[t] / 20)
        return np.where(spreads > 0, spreads, spreads.max())


class MarginalLikelihood:
    """The likelihood with a stationary series' variance σ²/(1 − ρ²) in place of its innovations' σ².

    This straightens the ridge along which a persistent series and an area effect stand in for each other.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.kernel = likelihood, likelihood.kernel
        self._series = [self.kernel.offset + a for a in self.kernel.structure.stationary_terms]

    @cached_property
    def profile(self) -> Profile | None:
        return Profile.of(self.kernel, self.likelihood.y, self.likelihood.restricted, _RESTARTS)

    def point(self, theta: Floats) -> Floats:
        point = theta.copy()
        point[self._series] /= 1 - theta[-1] ** 2
        return point

    def theta(self, point: Floats) -> Floats:
        theta = point.copy()
        for a in self._series:
            theta[a] *= 1 - point[-1] ** 2
        return theta

    def value(self, point: Floats) -> float:
        return self.likelihood.value(self.theta(point))

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        score, information = self.likelihood.slopes(self.theta(point))
        jacobian = np.eye(len(point))
        for a in self._series:
            jacobian[a, a], jacobian[a, -1] = 1 - point[-1] ** 2, -2 * point[-1] * point[a]
        return score @ jacobian, jacobian.T @ information @ jacobian

    def reach(self, point: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """A step takes a correlation only part of the way to ±1, and a clearly positive variance to 0."""
        low, high = self.kernel.lower.copy(), self.kernel.upper.copy()
        for j, value in enumerate(point):
            if j in self.kernel.correlations:
                low[j], high[j] = max(low[j], (value + 1) / 4 - 1), min(high[j], 1 - (1 - value) / 4)
            elif value**2 * curvature[j, j] > 1:
                low[j] = value / 10
        return low, high


class CholeskyLikelihood:
    """The likelihood over the lower triangle of F, for an unstructured Σ = SFF′S with scales S.

    Σ is then positive semidefinite without bounds, and a singular Σ is an ordinary maximum.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self._masks = likelihood.kernel.structure.masks
        scales = np.sqrt(likelihood.spreads())
        # θₐ is the inner product of FF′ with readersₐ.
        self._readers = self._masks * np.outer(scales, scales) / self._masks.sum(axis=(1, 2), keepdims=True)
        self._units = self._readers.sum(axis=(1, 2))
        self._rows, self._columns = np.tril_indices(len(scales))

    def point(self, theta: Floats) -> Floats:
        """A point near θ whose Σ is not singular, since F cannot leave a column of zeros."""
        scaled = np.tensordot(theta / self._units, self._masks, 1)
        return np.linalg.cholesky(scaled + 0.01 * np.eye(len(scaled)))[self._rows, self._columns]

    def theta(self, point: Floats, negligible: float = 0.0) -> Floats:
        """θ, with the rows of F that are `negligible` set to zero."""
        factor = self._factor(point)
        factor[(factor**2).sum(axis=1) < negligible] = 0
        return np.tensordot(self._readers, factor @ factor.T)

    def value(self, point: Floats) -> float:
        return self.likelihood.value(self.theta(point))

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        score, information = self.likelihood.slopes(self.theta(point))
        jacobian = 2 * (self._readers @ self._factor(point))[:, self._rows, self._columns]
        # The chain rule's second term, as far as it is concave. At a singular Σ it is the only curvature.
        values, vectors = np.linalg.eigh(np.tensordot(score, self._readers, 1))
        pull = 2 * (vectors * np.maximum(-values, 0)) @ vectors.T
        bend = pull[np.ix_(self._rows, self._rows)] * (self._columns[:, None] == self._columns)
        return score @ jacobian, jacobian.T @ information @ jacobian + bend

    def reach(self, point: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        width = max(1.0, np.abs(point).max())
        return point - width, point + width

    def _factor(self, point: Floats) -> Floats:
        factor = np.zeros(self._masks.shape[1:])
        factor[self._rows, self._columns] = point
        return factor


def maximize(
    kernel: CorrelatedKernel, y: Floats, restricted: bool, start: Floats | None = None
) -> tuple[Floats, int]:
    """θ by REML or ML, and the evaluations it took. `start` is the θ that a replicate was simulated from."""
    likelihood = Likelihood(kernel, y, restricted)
    try:
        if start is not None:
            kernel.keep(start)
        with progress_bar("Fitting the model", None) as tick:
            theta = _highest_point(likelihood, start, tick)
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(
            "The covariance of the direct estimates is singular. This comes of sampling variances "
            "of zero; sa.smooth_variances gives positive ones."
        ) from error
    # Without effects the search leaves their correlation anywhere, and g₃ would depend on where.
    theta[[j for j, variances in kernel.correlations.items() if not theta[variances].any()]] = 0
    return theta, likelihood.evaluations


def _highest_point(likelihood: Likelihood, start: Floats | None, tick: _Tick) -> Floats:
    """The estimate of θ. From a `start`, as in a bootstrap, it is found to 1e-5 of a standard error."""
    kernel = likelihood.kernel
    # The information grows with the cells, so the last step is about a millionth of θ at every size.
    tolerance = min(1e-12 * len(kernel.psi), 1e-8) if start is None else 1e-8
    if start is not None:
        start = np.clip(start, kernel.lower, kernel.upper)
    if (exact := kernel.almost_exact()).any():
        # Without effects, exact cells leave the slopes no digits, and a climb that passes there stalls.
        stand_in = copy(likelihood)
        stand_in.kernel = kernel.blurred()
        rough = _searched(stand_in, start, tolerance, tick)
        likelihood.evaluations = stand_in.evaluations
        if kernel.structure.has_covariances:  # A variance within the blur is on its way to ML's pole at zero.
            lost = exact.any(axis=0) & (kernel.slot_variances(rough) < BLURRED * kernel.cells.typical)
            rough[kernel.structure.masks[:, lost].any(axis=(1, 2))] = 0
        if kernel.slot_variances(rough)[exact.any(axis=0)].all():
            start = rough
        elif exact.sum() <= kernel.x.shape[1]:  # more of them could show a variance that the blur hides
            return rough
    return _searched(likelihood, start, tolerance, tick)


def _searched(likelihood: Likelihood, start: Floats | None, tolerance: float, tick: _Tick) -> Floats:
    kernel = likelihood.kernel
    if kernel.structure.has_covariances:
        chart = CholeskyLikelihood(likelihood)
        point = chart.point(_first_guess(likelihood) if start is None else start)
        return chart.theta(climb(chart, point, tolerance, tick).point, negligible=1e-12)
    surface = MarginalLikelihood(likelihood)
    first = None if start is None else surface.point(start)
    if first is None and surface.profile is not None:
        first = surface.profile.top()
    best = climb(surface, _first_guess(likelihood) if first is None else first, tolerance, tick)
    for j in kernel.correlations:
        if len(rhos := _doubts(kernel, best, j, start is not None)):
            best = _restarted(surface, best, j, rhos, tolerance, tick)
    return surface.theta(best.point)


def _first_guess(likelihood: Likelihood) -> Floats:
    """The spread of the residuals, shared equally among the variances, and a mild correlation."""
    kernel = likelihood.kernel
    loads = kernel.structure.loads
    if kernel.autoregression is not None:
        loads = np.concatenate([np.ones((1, loads.shape[1])), loads])
    theta = np.full(len(kernel.names), 0.3)
    shares = loads @ (likelihood.spreads() / loads.sum(axis=0))
    theta[np.isinf(kernel.upper)] = shares / np.maximum(loads.sum(axis=1), 1)
    if kernel.structure.correlation:
        theta[-1] **= 1 / kernel.structure.step
    return np.clip(theta, kernel.lower, kernel.upper)


def _standard_error(summit: Summit, j: int) -> float:
    """Of parameter j, with the others known."""
    return summit.curvature[j, j] ** -0.5 if summit.curvature[j, j] > 0 else np.inf


def _inside(kernel: CorrelatedKernel, theta: Floats) -> bool:
    return bool(np.all((kernel.lower < theta) & (theta < kernel.upper)))


def _doubts(kernel: CorrelatedKernel, summit: Summit, j: int, is_replicate: bool) -> Floats:
    """The values of correlation j from which a higher maximum may be reached."""
    error, widest = _standard_error(summit, j), _WEAK if kernel.structure.names else _FLAT
    if is_replicate:
        return _RESTARTS if error == np.inf else _RESTARTS[:0]
    signal = summit.point[0] / _standard_error(summit, 0) if j < kernel.offset else np.inf
    if signal < _FAINT or error > widest or not _inside(kernel, summit.point):
        return _RESTARTS
    return _RESTARTS[-1:] if signal < _CLEAR else _RESTARTS[:0]


def _is_sharp(kernel: CorrelatedKernel, summit: Summit) -> bool:
    """A flat summit, or one at a bound, says nothing about what else lies within its standard errors."""
    errors = [_standard_error(summit, j) for j in kernel.correlations]
    return _inside(kernel, summit.point) and max(errors) < _FLAT


def _restarted(
    surface: MarginalLikelihood, best: Summit, j: int, rhos: Floats, tolerance: float, tick: _Tick
) -> Summit:
    """The highest of the maxima reached from the values `rhos` of correlation j.

    This also frees a variance from 0, where the likelihood is flat in the correlation but its slope is not.
    """
    kernel, variances = surface.kernel, surface.kernel.correlations[j]
    for point in _restarts(surface, best, j, rhos):
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            other = climb(surface, point, 1e-4, tick, best if _is_sharp(kernel, best) else None)
            # With a sampling variance of zero, the likelihood can have a spike where V becomes singular.
            spike = not kernel.psi.all() and not other.point[variances].all()
            if other.value > best.value + 1e-6 and not spike:
                best = climb(surface, other.point, tolerance, tick)
    return best


def _restarts(surface: MarginalLikelihood, best: Summit, j: int, rhos: Floats) -> Floats:
    """The points to climb from, a row each. On a small map the profile shows which are worth it."""
    if surface.profile is not None:
        return surface.profile.other_summits(best)
    kernel, first = surface.kernel, best.point
    rhos = np.unique(np.clip(rhos, kernel.lower[j], kernel.upper[j]))
    points = np.tile(first, (len(rhos), 1))
    points[:, j] = rhos
    if j < kernel.offset:
        points[:, 0] *= np.minimum(1, (1 - rhos**2) / (1 - first[j] ** 2))
    return points
