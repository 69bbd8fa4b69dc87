"""The robust Fay-Herriot model with independent effects, for a stack of data sets at once.

The estimating equations are those of Sinha and Rao (2009), Canadian Journal of Statistics 37, 381-399, as
Warnholz (2016) applies them at area level. With Huber's φ(z) = clip(z, −k, k), v = A + ψ and
z = (y − x′β)/√v they are Σ xφ(z)/√v = 0 and Σ (φ(z)² − K)/v = 0, where K = Eφ(z)² for a standard normal z.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtrc

from smallarea.base.arrays import Bools, Floats
from smallarea.models.fay_herriot.independent.moments import weighted_grams

_ITERATIONS = 200
_SQUARED_MEDIAN = 0.4549  # of a standard normal


def consistency(k: float) -> float:
    """K = Eφ(z)², which makes the variances consistent when the data are normal."""
    k = min(k, 40.0)
    return float(chdtr(3, k * k) + k * k * chdtrc(1, k * k))


def huber_weights(values: Floats, bound: Floats | float) -> Floats:
    """φ(z)/z for z = k × values/bound: 1 within the bound, and falling towards 0 outside it."""
    size = np.abs(values)
    return np.divide(bound, size, out=np.ones(size.shape), where=size > bound)


def raised(psi: Floats) -> Floats:
    """The sampling variances, with any of zero raised to a value that is as good as zero."""
    return np.maximum(psi, 1e-10 * np.median(psi[psi > 0]))


@dataclass(frozen=True)
class HuberFits:
    """For n data sets: `beta` (n, p), the area `variance` (n,), which of them converged, and the work."""

    beta: Floats
    variance: Floats
    ok: Bools
    iterations: int


def fit_independent(x: Floats, psi: Floats, ys: Floats, k: float, start: float | None = None) -> HuberFits:
    """Solve both equations for each row of `ys` (n, m). `x` (m, p) has orthonormal columns.

    β is the minimum of a convex function at each A, which leaves one equation in A. Newton's steps on it stay
    within a bracket of the root. They start from the bulk of the data, not from 0, where a single precise
    area can set the sign of the equation.
    """
    psi, x = raised(psi), np.asfortranarray(x)
    ordinary, unit, count = ys @ x, float(np.median(psi)), len(ys)
    # In units of a typical ψ no power of a weight overflows.
    ys, psi = (ys - ordinary @ x.T) / np.sqrt(unit), psi / unit
    if start is None:
        total = np.median(ys**2, axis=1) / _SQUARED_MEDIAN
        variance = np.maximum(total - 1, np.maximum(total, 1) / 5)
    else:
        variance = np.full(count, max(start / unit, 0.1))
    beta, ok = np.zeros(ordinary.shape), np.zeros(count, dtype=bool)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    rows, iterations = np.arange(count), 0
    while len(rows) and iterations < _ITERATIONS:
        iterations += 1
        here = variance[rows]
        precision = 1 / (here[:, None] + psi)
        beta[rows], z, hessian, solved = _regress(x, ys[rows], precision, beta[rows], k)
        score, slope, drift = _variance_equation(x, z, precision, hessian, k)
        low[rows], high[rows] = np.where(score > 0, [here, high[rows]], [low[rows], here])
        target = _next_variance(here, score, slope, low[rows], high[rows], psi.min())
        done = np.abs(target - here) * np.sqrt(np.einsum("nm,nm->n", precision, precision)) < 1e-9
        variance[rows], ok[rows] = target, done & solved
        beta[rows] += drift * np.clip(target - here, -here / 2, here / 2)[:, None]
        rows = rows[~done]
    return HuberFits(ordinary + np.sqrt(unit) * beta, unit * variance, ok, iterations)


def shrinkage(residuals: Floats, variance: Floats | float, psi: Floats, k: float) -> Floats:
    """u/r, where the effect u solves φ((r − u)/√ψ)/√ψ = φ(u/√A)/√A for the residual r = y − x′β.

    Both sides equal r/(A + ψ) until the part with the larger variance reaches k of its standard deviations.
    That part takes all the rest of the residual. If the two variances are equal, they share it.
    """
    total = variance + psi
    safe = np.where(total > 0, total, 1.0)
    pull = huber_weights(residuals * np.sqrt(np.maximum(variance, psi)), k * total) / safe
    share = np.where(variance < psi, variance * pull, 1 - psi * pull)
    return np.where((variance == psi) & (psi > 0), 0.5, share)


def _regress(
    x: Floats, ys: Floats, precision: Floats, beta: Floats, k: float
) -> tuple[Floats, Floats, Floats, Bools]:
    """Huber's regression at known variances: β, z, the Hessian, and which data sets converged.

    Clipped areas enter the Hessian with a share of their weight. At 0 that is Newton's method, which ends
    in a few steps but can overshoot; at 1 it is reweighted least squares, which always descends.
    """
    root = np.sqrt(precision)
    share = np.full((len(ys), 1), 1e-3)
    z = (ys - beta @ x.T) * root
    loss = _loss(z, k)
    for _ in range(_ITERATIONS):
        weights = huber_weights(z, k)
        gradient = (z * weights * root) @ x
        hessian = weighted_grams(x, np.where(weights < 1, share * weights, 1) * precision)
        np.einsum("npp->np", hessian)[...] *= 1 + 1e-13
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        gain = np.einsum("np,np->n", step, gradient)
        trial = z - (step @ x.T) * root
        new_loss = _loss(trial, k)
        # Near the minimum, or beside a wild value, the gain is lost in the rounding of the loss.
        better = (new_loss <= loss * (1 + 1e-14)) | (share[:, 0] == 1) | (gain < 1e-12)
        beta = beta + step * better[:, None]
        z[better], loss[better] = trial[better], new_loss[better]
        share = np.clip(share * np.where(better, 0.1, 30.0)[:, None], 1e-8, 1)
        if (gain < 1e-14).all():
            break
    return beta, z, hessian, gain < 1e-10


def _loss(z: Floats, k: float) -> Floats:
    clipped = np.clip(z, -k, k)
    return np.einsum("nm,nm->n", clipped, z - clipped / 2)


def _variance_equation(
    x: Floats, z: Floats, precision: Floats, hessian: Floats, k: float
) -> tuple[Floats, Floats, Floats]:
    """Σ(φ² − K)/v, its derivative in A as β follows A, and the derivative of β."""
    clipped = np.clip(z, -k, k)
    inside = clipped * (clipped == z)
    excess, cube = clipped**2 - consistency(k), precision * np.sqrt(precision)
    drift = -np.linalg.solve(hessian, (((clipped + inside) * cube) @ x)[..., None])[..., 0] / 2
    slope = -np.einsum("nm,nm->n", excess + inside**2, precision**2)
    slope -= 2 * np.einsum("np,np->n", (inside * cube) @ x, drift)
    return np.einsum("nm,nm->n", excess, precision), slope, drift


def _next_variance(
    here: Floats, score: Floats, slope: Floats, low: Floats, high: Floats, least: float
) -> Floats:
    """Newton's step, by a factor of at most 4, or bisection. Zero is tried once A is far below every ψ."""
    newton = here - np.divide(score, slope, out=np.copysign(np.inf, -score), where=slope < 0)
    target = np.clip(newton, np.where(here < least / 20, 0, here / 4), 4 * here + least)
    stray = ((target <= low) | (target >= high)) & (target != here)
    return np.where(stray, (np.maximum(low, 0) + high) / 2, target)
