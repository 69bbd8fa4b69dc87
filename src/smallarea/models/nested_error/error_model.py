"""A model for the units' variances, Var e = σ²ₑ exp(z′α), on top of any unit-level kernel.

With k = exp(z′α), a unit's residual ê and its leverage h, REML's equations for α are

    Σ z (ê²/σ²ₑk − (1 − h)) = 0,

those of a gamma regression of ê²/(1 − h) on z (Lee and Nelder 1998). So the search alternates between the
kernel's fit at given k and a step of that regression. Henderson's method has the same equations for the
residuals within areas, with the survey weights.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import ConvergenceError, InputError
from smallarea.models.nested_error.henderson import HendersonKernel
from smallarea.models.nested_error.kernel import NestedFit, NestedKernel, UnitKernel, UnitScores

K = TypeVar("K", bound=UnitKernel)

_PRECISE, _ROUGH = 1e-8, 0.03  # the last step in log k; for a refit, in standard errors
_WIDEST = 30.0  # of log k from its mean: beyond, a variance is running to 0
_MOST_STEPS = 200
_RUNAWAY = (
    "The model for the units' variances did not converge: the variance of some units runs to 0, as when a "
    "category has too few units or the same response in all. Merge such categories, or drop terms from "
    "error_model."
)


def unit_kernel(
    x: Floats,
    codes: Ints,
    areas: int,
    *,
    weights: Floats | None = None,
    z: Floats | None = None,
    method: str = "reml",
) -> UnitKernel:
    """The kernel of the one-fold model, for "reml" or "henderson", with the variance model `z` if given."""
    kind = HendersonKernel if method == "henderson" else NestedKernel
    if z is None:
        return kind(x, codes, areas, weights=weights)
    return ErrorModelKernel(lambda scale: kind(x, codes, areas, error_scale=scale, weights=weights), z)


class ErrorModelKernel(Generic[K]):
    """The kernels that `build` makes from an error scale k (n,), with k = exp(`z` α) and α estimated.

    `z` (n, q) has no constant column. It should be centred, or σ²ₑ and k may both be extreme.
    """

    def __init__(self, build: Callable[[Floats], K], z: Floats) -> None:
        self._build, self.z = build, z
        # The search runs on columns of variance 1 and no correlation, so that their units do not matter.
        basis, triangle = np.linalg.qr(z - z.mean(axis=0))
        self._columns = np.asfortranarray(basis * np.sqrt(len(z)))
        self._to_alpha = np.linalg.inv(triangle) * np.sqrt(len(z))
        self._held: tuple[Floats, K] | None = None

    def at(self, alpha: Floats) -> K:
        """The kernel at given coefficients."""
        held = self._held
        if held is None or not np.array_equal(held[0], alpha):
            self._held = held = alpha, self._build(np.exp(self.z @ alpha))
        return held[1]

    def fit(self, y: Floats, restricted: bool = True, start: NestedFit | None = None) -> NestedFit:
        """The fit to one response. From a `start`, α is found to a small part of its standard error."""
        alpha, kernel, steps = self.search(y, restricted, start)
        if start is None:
            self._held = alpha, kernel
        fit = kernel.fit(y, restricted, start)
        return replace(fit, alpha=alpha, evaluations=fit.evaluations + steps)

    def profile(self, ys: Floats, restricted: bool = True, start: NestedFit | None = None) -> Floats:
        """With α held at that of `start`, or at 0."""
        return self.at(self._alpha_of(start)).profile(ys, restricted, start)

    def beta_covariance(self, fit: NestedFit) -> Floats:
        return self.at(fit.alpha).beta_covariance(fit)

    def effect_errors(self, fit: NestedFit) -> Floats:
        return self.at(fit.alpha).effect_errors(fit)

    def unit_scores(self, y: Floats, restricted: bool = True, start: NestedFit | None = None) -> UnitScores:
        return self.at(self._alpha_of(start)).unit_scores(y, restricted, start)

    def search(
        self, y: Floats, restricted: bool = True, start: NestedFit | None = None
    ) -> tuple[Floats, K, int]:
        """α, the kernel there, and the number of steps.

        The alternation converges only linearly, so its steps are extrapolated (Anderson 1965).
        """
        tolerance = _PRECISE if start is None else _ROUGH * np.sqrt(2 / len(y))
        point = np.linalg.solve(self._to_alpha, self._alpha_of(start))
        alpha = self._alpha_of(start)
        history: list[tuple[Floats, Floats]] = []
        for count in range(1, _MOST_STEPS):
            kernel = self.at(alpha) if count == 1 else self._build(np.exp(self.z @ alpha))
            step = self._step(kernel.unit_scores(y, restricted, start))
            if (length := np.linalg.norm(step)) < tolerance:
                return alpha, kernel, count
            if length > 0.3 or (history and length > np.linalg.norm(history[-1][1])):
                history = []
            history = [*history[-len(point) :], (point, step)]
            moves, changes = np.diff(history, axis=0).transpose(1, 2, 0)
            further = -(moves + changes) @ np.linalg.lstsq(changes, step, rcond=1e-6)[0]
            step = step + further * min(1.0, 10 * length / (np.linalg.norm(further) or 1.0))
            point = point + step * min(1.0, 3 / abs(self._columns @ step).max())
            if abs(self._columns @ point).max() > _WIDEST:
                break
            alpha = self._to_alpha @ point
        raise ConvergenceError(_RUNAWAY)

    def alpha_covariance(self, y: Floats, fit: NestedFit, restricted: bool = True) -> Floats:
        """Var α̂ (q, q): the inverse of the observed information, times the design effect of any weights."""
        scores, small = self.unit_scores(y, restricted, fit), 1e-4
        moved = [self._build(np.exp(self.z @ (fit.alpha + small * unit))) for unit in self._to_alpha.T]
        slopes = [self._score(kernel.unit_scores(y, restricted, fit))[0] for kernel in moved]
        information = (self._score(scores)[0] - np.array(slopes)) / small
        weights = np.ones(len(y)) if scores.weights is None else scores.weights
        z = self._centred(scores)
        plain, squared = ((z.T * scores.expected * w) @ z for w in (weights, weights**2))
        try:
            root = np.linalg.cholesky(plain) @ np.linalg.cholesky((information + information.T) / 2).T
        except np.linalg.LinAlgError:
            raise ConvergenceError(_RUNAWAY) from None
        half = self._to_alpha @ np.linalg.inv(root)
        return half @ squared @ half.T

    def _alpha_of(self, fit: NestedFit | None) -> Floats:
        return np.zeros(self.z.shape[1]) if fit is None or not len(fit.alpha) else fit.alpha

    def _centred(self, scores: UnitScores) -> Floats:
        """The columns about their mean under the units' degrees of freedom, which profiles out σ²ₑ."""
        df = scores.expected if scores.weights is None else scores.expected * scores.weights
        return self._columns - df @ self._columns / df.sum()

    def _score(self, scores: UnitScores) -> tuple[Floats, Floats]:
        """The score, and the gamma regression's information: the mean of the observed and the expected."""
        weights, z = 1.0 if scores.weights is None else scores.weights, self._centred(scores)
        squares, df = weights * scores.squares, weights * scores.expected
        if not squares.any():
            raise ConvergenceError(_RUNAWAY)
        squares = squares * (df.sum() / squares.sum())
        return squares @ z / 2, (z.T * (squares + df)) @ z / 4

    def _step(self, scores: UnitScores) -> Floats:
        score, information = self._score(scores)
        weights = len(self.z) if scores.weights is None else scores.weights.sum()
        if np.linalg.eigvalsh(information)[0] < 1e-9 * weights:
            raise InputError(
                "The terms of error_model cannot be estimated: the units that tell them apart leave no "
                "residual, as when each is alone in its area or its category. Merge categories or drop terms."
            )
        return np.linalg.solve(information, score)
