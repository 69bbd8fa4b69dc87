"""The likelihood of the hyperparameters with its gradient: by Laplace's method, or by propagation.

Both gradients come from the selected inverse, whatever the number of hyperparameters.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError
from smallarea.models.multilevel.hyper import Values
from smallarea.models.multilevel.sites import Likelihood, Marginals, Sites
from smallarea.models.multilevel.system import Normal, Prior, System
from smallarea.numerics.quadratic import LOG_2PI

FAILURES = (np.linalg.LinAlgError, ConvergenceError)
_STEP = 1e-4
_NEWTON_STEPS = 200


@dataclass(frozen=True, eq=False)
class State:
    """A Gaussian for the latent variables at the hyperparameters `z`: its means, and its covariance."""

    z: Floats
    u: Floats
    beta: Floats
    normal: Normal
    sites: Sites

    @cached_property
    def at(self) -> Values:
        return self.normal.system.values(self.z)

    @cached_property
    def eta(self) -> Floats:
        return _predictor(self.normal.system, self.u, self.beta)

    @cached_property
    def marginals(self) -> Marginals:
        return Marginals(self.eta, self.normal.row_variances, self.sites)

    @property
    def log_integral(self) -> float:
        """The log integral of the prior times the sites, each scaled to 1 at the mean."""
        normal, model = self.normal, self.normal.system.model
        penalty = _penalty(normal.system, normal.prior, self.u, self.beta)
        free = len(normal.beta_root) and model.prior.constant + len(self.beta) * LOG_2PI / 2
        return model.constant + free + (normal.prior.logdet - normal.logdet) / 2 - penalty


def mode(
    system: System,
    z: Floats,
    start: tuple[Floats, Floats] | None,
    held: bool = False,
    tolerance: float = 1e-12,
) -> State:
    """The joint mode of u and β by Newton's method; of u alone if β is `held` at its `start`."""
    at, coefficients = system.values(z), system.model.prior
    prior = system.prior_at(at)
    u, beta = _rough(system, prior, at) if start is None else start
    eta = _predictor(system, u, beta)
    value = system.total(eta, at) - _penalty(system, prior, u, beta)
    for _ in range(_NEWTON_STEPS):
        slope, curvature = system.derivatives(eta, at)
        try:
            normal = Normal(system, prior, curvature, held)
        except np.linalg.LinAlgError:
            normal = Normal(system, prior, curvature := abs(curvature), held)
        on_u = system.zt @ slope - prior.matrix @ u
        on_beta = slope @ system.x + (coefficients.target - coefficients.root @ beta) @ coefficients.root
        du, dbeta = normal.solve(on_u, on_beta)
        gain = abs(float(du @ on_u + dbeta @ on_beta))
        if gain < tolerance + 1e-16 * abs(value) or system.exact:
            return State(z, u + du, beta + dbeta, normal, Sites.at(eta, slope, curvature))
        step = _predictor(system, du, dbeta)
        share = min(1.0, 5 / abs(step).max())
        for _ in range(40):
            moved = u + share * du, beta + share * dbeta
            reached = system.total(eta + share * step, at) - _penalty(system, prior, *moved)
            if reached >= value or gain < 1e-4:
                break
            share /= 2
        (u, beta), eta, value = moved, eta + share * step, reached
    raise ConvergenceError("The effects of the multilevel model did not settle at their mode.")


class Laplace:
    """Laplace's approximation of the likelihood at β and z, with the effects integrated out."""

    def __init__(self, system: System, z: Floats, beta: Floats, u: Floats) -> None:
        self.state = state = mode(system, z, (u, beta), held=True, tolerance=1e-10)
        self.value = system.total(state.eta, state.at) + state.log_integral

    def gradient(self) -> tuple[Floats, Floats]:
        """In z and in β. `shift` carries the change in the determinant that comes from the mode's moving."""
        state, normal, system = self.state, self.state.normal, self.state.normal.system
        eta, variance, prior = state.eta, normal.row_variances, system.model.prior
        pull = system.model.likelihood.pull(eta, variance, state.at)
        shift = normal.given.solve(system.zt @ pull)
        moved = system.z @ shift

        def own(likelihood: Likelihood, rows: slice, at: Values) -> float:
            slope, curvature = likelihood.derivatives(eta, at)
            return likelihood.total(eta, at) + float(moved @ slope - variance @ curvature / 2)

        on_rows = state.sites.slope(eta) + pull - state.sites.precision * moved
        on_beta = on_rows @ system.x + (prior.target - prior.root @ state.beta) @ prior.root
        return _gradient(state, shift, own), on_beta


class Propagation:
    """The log posterior density of z, by expectation propagation from some `sites` or else from the mode.

    It stops when a further round would move the Gaussian by a Kullback-Leibler divergence of `tolerance`.
    `sites` are then those of that further round.
    """

    def __init__(self, system: System, z: Floats, sites: Sites | None, tolerance: float) -> None:
        self._system, self._z, self._tolerance = system, z, tolerance
        if system.exact:
            self.state = mode(system, z, (np.zeros(system.size), np.zeros(system.x.shape[1])))
            self.sites, log_ratio = self.state.sites, system.total(self.state.eta, self.state.at)
        else:
            log_ratio = np.nan
            with suppress(*FAILURES):
                log_ratio = np.nan if sites is None else self._iterate(sites, 25)
            if np.isnan(log_ratio):
                log_ratio = self._iterate(mode(system, z, None, tolerance=1e-2).sites, 200)
        self.log_likelihood = log_ratio + self.state.log_integral
        self.value = self.log_likelihood + float(self._log_priors(z).sum())

    def gradient(self) -> Floats:
        q, z = self.state.marginals, self._z

        def own(likelihood: Likelihood, rows: slice, at: Values) -> float:
            return float(likelihood.matched(q.take(rows), at)[1].sum())

        priors = (self._log_priors(z + _STEP) - self._log_priors(z - _STEP)) / (2 * _STEP)
        return _gradient(self.state, np.zeros(self._system.size), own) + priors

    def _log_priors(self, z: Floats) -> Floats:
        return np.array([hyper.log_prior(each) for hyper, each in zip(self._system.hypers, z, strict=True)])

    def _iterate(self, sites: Sites, most: int) -> float:
        system, at = self._system, self._system.values(self._z)
        prior, share, before, last = system.prior_at(at), 1.0, np.inf, None
        for _ in range(most):
            try:
                self.state = state = state_at(system, self._z, sites, prior)
            except np.linalg.LinAlgError:
                if last is None:
                    raise
                share /= 2
                sites = last.towards(self.sites, share)
                continue
            q = state.marginals
            self.sites, log_ratio = system.matched(q, at)
            change = self.sites.slope(q.mean) - sites.slope(q.mean)
            on_u, on_beta = system.zt @ change, change @ system.x
            du, dbeta = state.normal.solve(on_u, on_beta)
            widening = (self.sites.precision - sites.precision) * q.variance
            move = float(du @ on_u + dbeta @ on_beta + widening @ widening / 2) / 2
            if move < self._tolerance:
                return log_ratio
            if not np.isfinite(move):
                break
            share = max(share / 2, 0.1) if move > 0.8 * before else min(1.3 * share, 1.0)
            last, sites, before = sites, sites.towards(self.sites, share), move
        raise ConvergenceError("The approximation of the multilevel model's posterior did not settle.")


def state_at(system: System, z: Floats, sites: Sites, prior: Prior | None = None) -> State:
    """The Gaussian that the `sites` give."""
    normal = Normal(system, prior or system.prior_at(system.values(z)), sites.precision)
    return State(z, *normal.mean(sites.linear), normal, sites)


def _gradient(state: State, shift: Floats, own: Callable[[Likelihood, slice, Values], float]) -> Floats:
    """The gradient in z of the expected log prior of u, and of what each likelihood has of its `own`."""
    system, z, u = state.normal.system, state.z, state.u
    rows, columns = system.prior_rows, system.prior_columns
    moments = (
        state.normal.covariances(rows, columns, system.prior_places) + u[rows] * (u + 2 * shift)[columns]
    )
    gradient = np.zeros(len(z))
    for j, hyper in enumerate(system.hypers):
        sides = [{**state.at, hyper.name: hyper.value(z[j] + step)} for step in (_STEP, -_STEP)]
        for term, entries in system.term_entries():
            structure, expected = term.structure, moments[entries] / state.at[term.variance.name]
            if hyper is term.variance:
                relative = (sides[0][hyper.name] - sides[1][hyper.name]) / state.at[hyper.name]
                gradient[j] += relative * (structure.entries(state.at) @ expected - structure.rank) / 2
            elif hyper in structure.hypers:
                up, down = (structure.logdet(at) - structure.entries(at) @ expected for at in sides)
                gradient[j] += (up - down) / 2
        for likelihood, block in system.blocks:
            if hyper in likelihood.hypers:
                gradient[j] += own(likelihood, block, sides[0]) - own(likelihood, block, sides[1])
    return gradient / (2 * _STEP)


def _rough(system: System, prior: Prior, at: Values) -> tuple[Floats, Floats]:
    """A start: the weighted regression of the rough linear predictors."""
    eta = np.concatenate([likelihood.start() for likelihood, _ in system.blocks])
    weights = abs(system.derivatives(eta, at)[1])
    return Normal(system, prior, weights).mean(weights * eta)


def _predictor(system: System, u: Floats, beta: Floats) -> Floats:
    return system.z @ u + system.x @ beta


def _penalty(system: System, prior: Prior, u: Floats, beta: Floats) -> float:
    return (float(np.sum(u * (prior.matrix @ u))) + system.model.prior.squares(beta)) / 2
