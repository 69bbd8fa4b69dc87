"""Robust coefficients and variance parameters when the effects are correlated over space or time.

With U = diag V and the clipped residuals s = U^½ φ(U^-½ (y − Xβ)), the equations of Sinha and Rao (2009) are
X′V⁻¹s = 0 and s′V⁻¹(∂V)V⁻¹s = K tr(V⁻¹∂V). They are the equations of maximum likelihood for the data s/√K.
So the kernel's own ascent solves them at given s, within the bounds of the parameters, and what is left is a
fixed point in s.
"""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError
from smallarea.base.progress import progress_bar
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.correlated.search import Likelihood, MarginalLikelihood, maximize
from smallarea.models.fay_herriot.robust.huber import consistency, fit_independent, huber_weights
from smallarea.numerics.ascent import climb

_ITERATIONS = 300
_MEMORY = 3


@dataclass(frozen=True)
class RobustParameters:
    """The solution, and the number of rounds that it took."""

    beta: Floats
    theta: Floats
    iterations: int


def fit_correlated(
    kernel: CorrelatedKernel, y: Floats, k: float, start: Floats | None = None
) -> RobustParameters:
    """Solve the equations: fully, or from a `start`, as in a bootstrap, to 0.001 of a standard error."""
    x, root = kernel.x[kernel.sampled], np.sqrt(consistency(k))
    first = fit_independent(x, kernel.psi, y[None], k)
    y, beta = y - x @ first.beta[0], np.zeros_like(first.beta[0])
    scale = np.sqrt(first.variance[0] + np.maximum(kernel.psi, np.median(kernel.psi)))
    bound = k * np.sqrt(first.variance[0] + kernel.psi)
    point = np.clip(y, -bound, bound) / scale
    theta = maximize(kernel, point * scale / root, False, start)[0]
    history: list[tuple[Floats, Floats]] = []
    length = 1.0
    with progress_bar("Fitting the robust model", None) as tick:
        for iteration in range(1, _ITERATIONS + 1):
            beta, clipped = _coefficients(kernel, theta, y, beta, k)
            step = clipped / scale - point
            change = float(np.linalg.norm(step))
            if change < (1e-7 if start is None else 1e-3):
                return RobustParameters(first.beta[0] + beta, theta, iteration)
            if history and change > np.linalg.norm(history[-1][1]):
                # Steps that grow as they swing back and forth are shortened from here on.
                length, history = max(length / 2, 0.1) if step @ history[-1][1] < 0 else length, []
            history = [*history[-_MEMORY:], (point + length * step, step)]
            point = _extrapolated(history)
            surface = MarginalLikelihood(Likelihood(kernel, point * scale / root, False))
            tolerance = float(np.clip(1e-5 * change**2, 1e-17, 1e-4))
            theta = surface.theta(climb(surface, surface.point(theta), tolerance, tick).point)
    raise _no_solution()


def _extrapolated(history: list[tuple[Floats, Floats]]) -> Floats:
    """Anderson's (1965) mixture of the latest images of a fixed-point map, given with their steps."""
    images, steps = np.array(history).transpose(1, 2, 0)
    mixture = np.linalg.lstsq(np.diff(steps), steps[:, -1], rcond=1e-4)[0]
    leap = np.diff(images) @ mixture
    # A leap that reverses the step, or goes far beyond it, comes from a kink or from rounding.
    wild = (
        leap @ steps[:, -1] > steps[:, -1] @ steps[:, -1] or leap @ leap > 2500 * steps[:, -1] @ steps[:, -1]
    )
    return images[:, -1] if wild else images[:, -1] - leap


def _coefficients(
    kernel: CorrelatedKernel, theta: Floats, y: Floats, beta: Floats, k: float
) -> tuple[Floats, Floats]:
    """The β that solves X′V⁻¹s = 0, and s.

    Newton's step is taken when it comes closer to that, and otherwise one of reweighted least squares.
    """
    x, fit = kernel.x[kernel.sampled], kernel.at(theta)
    solved, bound = kernel.cells.of_sampled(fit.solved_x), k * np.sqrt(kernel.marginal_variance(theta))

    def distance(residuals: Floats) -> float:
        gradient = np.clip(residuals, -bound, bound) @ solved
        return float(gradient @ fit.q @ gradient)

    residuals = y - x @ beta
    for _ in range(10 * _ITERATIONS):
        weights, before = huber_weights(residuals, bound), distance(residuals)
        for share in (1e-6, 1e-2, 1.0):
            slopes = np.where(weights < 1, share * weights, 1)
            step = np.linalg.solve((solved.T * slopes) @ x, (weights * residuals) @ solved)
            if distance(residuals - x @ step) < before:
                break
        beta, residuals = beta + step, residuals - x @ step
        if before < 1e-14:
            return beta, np.clip(residuals, -bound, bound)
    raise _no_solution()


def _no_solution() -> ConvergenceError:
    return ConvergenceError(
        "The robust equations have no solution that could be found. Try a larger k, or simpler effects."
    )
