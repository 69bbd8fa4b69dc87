"""The bootstrap forms of AIC and KIC (Marhuenda, Morales and Pardo 2014).

A star marks a replicate and its fit, r* = y* − Xβ̂*, and δ = X(β̂ − β̂*).
"""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.numerics.kernel import Conditional, Kernel, Normals

NAMES = ("aicc", "aicb1", "aicb2", "kicc", "kicb1", "kicb2")
PROBES = 8


@dataclass(frozen=True)
class Terms:
    """One value for each replicate."""

    own: Floats  # r*′V*⁻¹r*
    original: Floats  # (y − Xβ̂*)′V*⁻¹(y − Xβ̂*)
    log_ratio: Floats  # log det V* − log det V
    forward: Floats  # tr(V*⁻¹V) + δ′V*⁻¹δ
    backward: Floats  # tr(V⁻¹V*) + δ′V⁻¹δ


def bootstrap_criteria(mean: dict[str, Floats], loglik: float, squares: float) -> dict[str, float]:
    """The six criteria, from the `mean` of each of the `Terms`, and r′V⁻¹r of the fit itself."""
    penalties = {
        "c": mean["forward"] - mean["own"],
        "b1": mean["original"] - mean["own"],
        "b2": 2 * (mean["log_ratio"] + mean["original"] - squares),
    }
    symmetric: dict[str, Floats | float] = {
        "aic": 0.0,
        "kic": mean["backward"] - mean["log_ratio"] - mean["own"],
    }
    return {name: float(-2 * loglik + penalties[name[3:]] + symmetric[name[:3]]) for name in NAMES}


def diagonal_terms(
    residuals: Floats, weights: Floats, own: Floats, own_weights: Floats, delta: Floats
) -> Terms:
    """For a diagonal V. The fit has `residuals` and `weights` 1/v (m,); the rest are (n, m)."""
    ratio = weights / own_weights
    return Terms(
        np.vecdot(own**2, own_weights),
        np.vecdot((residuals + delta) ** 2, own_weights),
        np.log(ratio).sum(axis=1),
        np.vecdot(1 / weights + delta**2, own_weights),
        ratio.sum(axis=1) + delta**2 @ weights,
    )


def kernel_terms(
    kernel: Kernel,
    y: Floats,
    fit: tuple[Floats, Conditional],
    y_star: Floats,
    refit: tuple[Floats, Conditional],
    probes: Normals,
) -> list[float]:
    """The `Terms` of one replicate under any covariance; `fit` and `refit` are θ and what follows from it.

    The traces are simulated: for e ~ N(0, V), tr(V*⁻¹V) = m + E e′(V*⁻¹ − V⁻¹)e. The difference is small, so
    a few `probes` for each replicate add little to the bootstrap's own noise.
    """
    (theta, at), (theta_star, at_star), x = fit, refit, kernel.x[kernel.sampled]
    noise = [
        kernel.simulate_effects(value, probes)[:, kernel.sampled] + kernel.simulate_errors(probes)
        for value in (theta, theta_star)
    ]
    mean, mean_star = x @ at.beta, x @ at_star.beta
    columns = np.vstack([mean - mean_star, y - mean, y - mean_star, y_star - mean_star, *noise]).T
    plain, star = ((columns * kernel.solve(value, columns)).sum(axis=0) for value in (theta, theta_star))
    excess = (star - plain)[4:].reshape(2, -1).mean(axis=1)
    log_ratio = 2 * (at.loglik - at_star.loglik) + plain[1] - star[3]
    return [star[3], star[2], log_ratio, len(y) + excess[0] + star[0], len(y) - excess[1] + plain[0]]
