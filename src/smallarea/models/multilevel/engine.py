"""Fitting a latent Gaussian model: maximum likelihood, or nodes that integrate over its hyperparameters."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError
from smallarea.base.progress import progress_bar
from smallarea.models.multilevel.clusters import Clusters
from smallarea.models.multilevel.evidence import FAILURES, Laplace, Propagation, State, mode, state_at
from smallarea.models.multilevel.links import balanced_normals
from smallarea.models.multilevel.sites import Sites, normalized
from smallarea.models.multilevel.system import Model, Normal, System
from smallarea.numerics.quadratic import LOG_2PI

Slope = Callable[[Floats], tuple[float, Floats]]  # a value and its gradient

_SEARCHING, _INTEGRATING = 1e-3, 0.02  # the tolerances of propagation
# Grids: the step for one to three hyperparameters, and how far the log density falls before they end.
_FINE, _MEDIUM, _COARSE = ((0.6, 0.9, 1.25), 7.0), ((0.7, 1.25, 1.5), 5.0), ((1.0, 1.5, 1.6), 3.5)
# A variance that the data only bound has a flat top and a steep side, which a longer step in z would miss.
_LONGEST_STEP = 1.2
_REMEDY = "Drop a term that the data say little about, or give a more informative prior."


@dataclass(frozen=True, eq=False)
class Fit:
    """Nodes `z` (K, d) of the hyperparameters, with their `weights` and the `sites` at each.

    `log_evidence` is the log marginal likelihood; after maximum likelihood, which has one node, the maximum.
    The nodes of a grid are a `step` apart, in standard deviations.
    `error` estimates the relative error of the integral. `root` (d, d) has RR′ = Var z about the mode.
    After maximum likelihood, `beta` holds the estimates and `drift` (n + p, d) how the errors in z move u, β.
    """

    system: System
    z: Floats
    weights: Floats
    sites: list[Sites]
    log_evidence: float
    root: Floats
    evaluations: int
    error: float = 0.0
    beta: Floats | None = None
    drift: Floats | None = None
    step: float = np.inf
    clusters: Clusters | None = None  # whose correction the weights have had

    @cached_property
    def central(self) -> State:
        """The Gaussian at the heaviest node."""
        return state_at(self.system, self.z[k := int(self.weights.argmax())], self.sites[k])

    def values(self) -> dict[str, Floats]:
        """Each hyperparameter at the nodes."""
        return {
            hyper.name: np.array([hyper.value(each) for each in column])
            for hyper, column in zip(self.system.hypers, self.z.T, strict=True)
        }


def is_separated(model: Model) -> bool:
    """Whether the likelihood keeps rising as some coefficient grows, so that a flat prior is improper."""
    if model.likelihood.exact:
        return False
    system = System(replace(model, terms=()))
    try:
        state = mode(system, _start(system), None, tolerance=1e-9)
    except FAILURES:
        return True
    return bool(state.normal.row_variances.max() > 1e6)


def fit_ml(model: Model) -> Fit:
    """Maximise Laplace's approximation over the coefficients and the hyperparameters together."""
    with np.errstate(all="ignore"):
        profile = _Profile(System(model))
        z, d = profile.z, len(profile.z)
        point = np.append(z, np.zeros(len(profile.beta)))
        value, gradient = profile(point)
        curvature = profile.curvature(point, gradient)[0]
        for _ in range(6):
            point, value, gradient = _climb(profile, point, value, gradient, curvature, 1e-7, d)
            state = profile.last
            curvature, moves = profile.curvature(point, gradient)
            if gradient @ np.linalg.solve(curvature, gradient) < 1e-4:
                break
        else:
            raise ConvergenceError(f"The multilevel model's likelihood did not reach a maximum. {_REMEDY}")
        system, z = profile.system, point[:d]
        root = np.linalg.cholesky(np.linalg.inv(curvature))[:, :d]
        # A parameter that the data leave open cannot move the estimates further than across its range.
        root /= np.maximum(abs(root[:d]).max(axis=0, initial=0), 1)
        along = profile.axes @ root[d:]
        factor = Normal(system, state.normal.prior, state.sites.precision)
        drift = np.vstack(
            [moves @ root[:d] + factor.factor @ np.linalg.solve(factor.beta_root, along), along]
        )
        sites = Propagation(system, z, state.sites, _INTEGRATING).sites
    value += model.prior.squares(state.beta) / 2
    return Fit(system, z[None], np.ones(1), [sites], value, root[:d], profile.count, 0.0, state.beta, drift)


def fit_bayes(model: Model) -> Fit:
    """Integrate over the hyperparameters: on a grid for two or three, and else on a composite design."""
    with np.errstate(all="ignore"), progress_bar("Integrating", None) as advance:
        density = _Density(System(model), advance)
        system, z = density.system, _start(density.system)
        value, gradient = density(z)
        if not len(z):
            return Fit(system, z[None], np.ones(1), [density.near], value, np.zeros((0, 0)), 1)
        curvature = _curvature(density, z, gradient, np.full(len(z), 0.1))
        for _ in range(6):
            z, value, gradient = _climb(density, z, value, gradient, curvature, 0.02, len(z))
            density.centre(z)
            steps = np.clip(0.7 / np.sqrt(np.diag(curvature)), 1e-3, 0.5)
            curvature = _curvature(density, z, gradient, steps, least=0.3)
            if gradient @ np.linalg.solve(curvature, gradient) < 0.5:
                break
        else:
            raise ConvergenceError(
                f"The posterior of the variances has no mode that could be found. {_REMEDY}"
            )
        density.follow(steps)
        values, vectors = np.linalg.eigh(curvature)
        root = vectors * np.sign(vectors[abs(vectors).argmax(axis=0), range(len(z))]) / np.sqrt(values)
        z = z + np.linalg.solve(curvature, gradient)
        work = len(system.x) * (1 if system.exact else 4) + 10 * system.size
        integrate = _grid if len(z) <= 2 + (work < 4e5) else _composite
        nodes, logs, sites, error, step = integrate(density, z, root, work)
    weights, total = normalized(logs)
    kept = np.flatnonzero(weights > 1e-4 / len(weights))
    weights, sites = weights[kept] / weights[kept].sum(), [sites[k] for k in kept]
    return Fit(
        system,
        nodes[kept],
        weights,
        sites,
        float(total),
        root,
        density.count,
        error,
        step=step,
        clusters=density.clusters,
    )


class _Profile:
    """Laplace's approximation at (z, b), for the coefficients `beta` + `axes` b. Var b is about I."""

    def __init__(self, system: System) -> None:
        self.system, self.z, self.count = system, _start(system), 0
        self.last = mode(system, self.z, None, tolerance=1e-2)
        self.beta, self.axes = self.last.beta, self.last.normal.beta_root

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        z, b = np.split(point, [len(self.z)])
        found = Laplace(self.system, z, self.beta + self.axes @ b, self.last.u)
        self.last, self.count = found.state, self.count + 1
        on_z, on_beta = found.gradient()
        return found.value, np.append(on_z, on_beta @ self.axes)

    def curvature(self, point: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Minus the Hessian, by differences in z from the last point; and the derivatives of u in z."""
        state, d, step = self.last, len(self.z), 2e-3
        half = np.linalg.solve(
            Normal(self.system, state.normal.prior, state.sites.precision).beta_root, self.axes
        )
        curvature, moves = np.zeros((len(point),) * 2), np.zeros((len(state.u), d))
        curvature[d:, d:] = half.T @ half
        for j, move in enumerate(step * np.eye(d, len(point))):
            curvature[:, j] = (gradient - self(point + move)[1]) / step
            moves[:, j], self.last = (self.last.u - state.u) / step, state
        curvature[:d, d:] = curvature[d:, :d].T
        return _definite(curvature, 1e-3), moves


class _Density:
    """The log posterior of z. Each evaluation starts from the sites of the last, or from those foreseen."""

    def __init__(self, system: System, advance: Callable[[float], None]) -> None:
        self.system, self._advance, self.count = system, advance, 0
        self._seen: list[Sites] = []
        self._centre: Floats = np.zeros(0)

    @property
    def near(self) -> Sites:
        return self._seen[-1]

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        found = self._evaluate(z, self.near if self._seen else None, _SEARCHING)
        self._seen = [*self._seen[-len(z) :], found.sites]
        self._state = found.state
        return found.value, found.gradient()

    def centre(self, z: Floats) -> None:
        """Mark the point last evaluated as the mode."""
        self._centre, self.clusters = z, Clusters.at(self._state)

    def follow(self, steps: Floats) -> None:
        """Take the last evaluations, these `steps` from the mode along each axis, as the sites' slopes."""
        first, *others = (np.array([sites.precision, sites.linear]) for sites in self._seen)
        self._first, self._slopes = first, (np.array(others) - first) / steps[:, None, None]

    def node(self, z: Floats) -> tuple[float, Sites]:
        precision, linear = self._first + np.tensordot(z - self._centre, self._slopes, 1)
        # Where the line would take away most of a precision, it holds no longer.
        lost = precision < self._first[0] - abs(self._first[0]) * 0.7
        found = self._evaluate(z, Sites(*np.where(lost, self._first, [precision, linear])), _INTEGRATING)
        correction = 0.0 if self.clusters is None else float(self.clusters.log_ratios(found.state).sum())
        return found.value + correction, found.sites

    def _evaluate(self, z: Floats, sites: Sites | None, tolerance: float) -> Propagation:
        self.count += 1
        self._advance(1)
        try:
            return Propagation(self.system, z, sites, tolerance)
        except FAILURES as error:
            at = ", ".join(f"{name} = {value:.3g}" for name, value in self.system.values(z).items())
            raise ConvergenceError(f"The posterior could not be worked out at {at}. {_REMEDY}") from error


_Nodes = tuple[Floats, Floats, list[Sites], float, float]  # z, log masses, sites, error and step


def _grid(density: _Density, centre: Floats, root: Floats, work: float) -> _Nodes:
    """A lattice along the axes of the posterior, spread from the mode as far as there is mass.

    The trapezoid rule is exact to 0.5% for a normal density at a step of 1.5 standard deviations. The error
    is judged by the lattice's halves, in stripes and as on a chessboard; that of the whole is its square.
    """
    d = len(centre)
    cost = work * 5**d
    steps, depth = (
        _COARSE if cost > 2.5e6 else _FINE if cost < 3e5 and (density.system.exact or d < 3) else _MEDIUM
    )
    step = steps[d - 1]
    root = root * np.minimum(1, _LONGEST_STEP / (step * np.linalg.norm(root, axis=0)))
    found: dict[tuple[int, ...], tuple[float, Sites]] = {}
    waiting, top = [(0,) * d], -np.inf
    while waiting:
        if (place := waiting.pop(0)) in found:
            continue
        if len(found) > 3000:
            raise ConvergenceError(f"The posterior of the variances is too wide to integrate. {_REMEDY}")
        found[place] = density.node(centre + root @ (step * np.array(place)))
        top = max(top, found[place][0])
        if found[place][0] > top - depth:
            waiting += [(*place[:j], place[j] + by, *place[j + 1 :]) for j, by in product(range(d), (1, -1))]
    places = np.array(list(found))
    logs = np.array([value for value, _ in found.values()]) + np.linalg.slogdet(step * root)[1]
    apart = normalized(logs)[0] @ (-1.0) ** np.column_stack([places, places.sum(axis=1)])
    error = float(np.max(apart**2))
    return centre + step * places @ root.T, logs, [sites for _, sites in found.values()], error, step


def _composite(density: _Density, centre: Floats, root: Floats, work: float) -> _Nodes:
    """Evenly spread normal points, weighted by the posterior over their own density.

    Where the weights are uneven, the points are laid again with the moments found. The error is the standard
    error that independent points would have.
    """
    d = len(centre)
    count = 2 * int(np.clip(1.5e6 / work, 3 * d, 40 * d))
    points = balanced_normals(count, d)
    for attempt in range(4):
        root = root * 1.1
        nodes = centre + points @ root.T
        values, sites = zip(*map(density.node, nodes), strict=True)
        logs = np.array(values) + ((points**2).sum(axis=1) + d * LOG_2PI) / 2
        logs += np.linalg.slogdet(root)[1] - np.log(count)
        weights = normalized(logs)[0]
        even = 1 / (count * weights @ weights)
        if even > (0.5, 0.35, 0.25, 0.1)[attempt]:
            return nodes, logs, list(sites), float(np.sqrt((1 / even - 1) / count)), np.inf
        mean, trust = weights @ points, even * count / (even * count + d)
        spread = trust * ((points - mean).T * weights) @ (points - mean) + (1 - trust) * np.eye(d)
        centre, root = centre + root @ mean, root @ np.linalg.cholesky(spread)
    raise ConvergenceError(f"The posterior of the variances is too irregular to integrate. {_REMEDY}")


def _climb(
    slope: Slope, point: Floats, value: float, gradient: Floats, curvature: Floats, gain: float, limited: int
) -> tuple[Floats, float, Floats]:
    """BFGS until a step promises less than `gain`. No step moves the first `limited` coordinates far.

    The point returned is the last one evaluated.
    """
    for _ in range(150):
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < gain:
            break
        step /= max(1.0, abs(step[:limited]).max(initial=0))
        for _ in range(12):
            with suppress(*FAILURES):
                reached, turned = slope(point + step)
                if reached >= value - gain and np.isfinite(turned).all():
                    break
            step /= 3
        else:
            break
        change, pushed = gradient - turned, curvature @ step
        # Powell's damping keeps the curvature positive where the function is not concave.
        if (bend := change @ step) < 0.2 * (foreseen := step @ pushed):
            change = pushed + 0.8 * foreseen / (foreseen - bend) * (change - pushed)
        curvature = (
            curvature + np.outer(change, change) / (change @ step) - np.outer(pushed, pushed) / foreseen
        )
        point, value, gradient = point + step, reached, turned
    if gradient @ np.linalg.solve(curvature, gradient) >= gain or _ == 0:
        value, gradient = slope(point)
    return point, value, gradient


def _curvature(slope: Slope, z: Floats, gradient: Floats, steps: Floats, least: float = 1.0) -> Floats:
    columns = [(gradient - slope(z + move)[1]) / move.sum() for move in np.diag(steps)]
    return _definite(np.array(columns), least)


def _definite(matrix: Floats, least: float) -> Floats:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(abs(values), least)) @ vectors.T


def _start(system: System) -> Floats:
    return np.array([hyper.start for hyper in system.hypers])
