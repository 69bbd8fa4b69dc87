"""DIC (Spiegelhalter et al. 2002) and WAIC (Watanabe 2010), summed over observations and nodes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, digamma, zeta

from smallarea.base.arrays import Floats
from smallarea.numerics.mixture import Mixture
from smallarea.numerics.quadratic import LOG_2PI


@dataclass(frozen=True)
class Pointwise:
    """At one node, for each observation: E log p, Var log p and E p, the last up to a fixed factor."""

    mean_log: Floats
    variance_log: Floats
    mean: Floats


def criteria(
    weights: Floats,
    nodes: Iterable[Pointwise],
    at_mean: float,
    counts: Floats | float = 1.0,
    log_factor: float = 0.0,
) -> dict[str, float]:
    """`at_mean` is the deviance at the posterior mean. An observation stands for `counts` like ones, and
    `log_factor` is added to the total log density.
    """
    first = second = density = np.zeros(1)
    for weight, node in zip(weights, nodes, strict=True):
        first = first + weight * node.mean_log
        second = second + weight * (node.variance_log + node.mean_log**2)
        density = density + weight * node.mean
    effective = float((counts * (second - first**2)).sum())
    pointwise = float((counts * np.log(np.maximum(density, 1e-300))).sum()) + log_factor
    deviance = -2 * (float((counts * first).sum()) + log_factor)
    waic = -2 * (pointwise - effective)
    return {"dic": 2 * deviance - at_mean, "p_dic": deviance - at_mean, "waic": waic, "p_waic": effective}


def gaussian_criteria(
    weights: Floats, nodes: Iterable[Pointwise], residuals: Floats, variance: Floats | float
) -> dict[str, float]:
    """For `nodes` in units of each observation's `variance`, and the `residuals` from the posterior mean."""
    logdet = float(np.broadcast_to(np.log(variance), len(residuals)).sum())
    at_mean = len(residuals) * LOG_2PI + logdet + float((residuals**2 / variance).sum())
    return criteria(weights, nodes, at_mean, log_factor=-logdet / 2)


def area_criteria(y: Floats, psi: Floats, marginals: Mixture) -> dict[str, float]:
    """Over the sampled areas, except those without sampling error, which have no density."""
    seen = np.isfinite(psi) & (psi > 0)
    y, psi = y[seen], psi[seen]
    points = (
        normal_points((y - mean[seen]) ** 2 / psi, variance[seen] / psi)
        for mean, variance in zip(marginals.means, marginals.variances, strict=True)
    )
    return gaussian_criteria(marginals.weights, points, y - marginals.mean[seen], psi)


def normal_points(squares: Floats, variance: Floats, noise: float = 1.0) -> Pointwise:
    """For y ~ N(η, `noise`). In that unit η has the posterior `variance`, and `squares` is (y − Eη)²."""
    total = 1 + variance
    return Pointwise(
        -(LOG_2PI + np.log(noise) + squares + variance) / 2,
        variance * (variance / 2 + squares),
        np.exp(-squares / (2 * total)) / np.sqrt(2 * np.pi * noise * total),
    )


def student_points(squares: Floats, variance: Floats, shape: float, rate: float) -> Pointwise:
    """For y ~ N(η, 1/τ), where τ is gamma distributed and η given τ has the variance `variance`/τ."""
    scaled, total = squares / rate, 1 + variance
    return Pointwise(
        (digamma(shape) - np.log(rate) - LOG_2PI - shape * scaled - variance) / 2,
        (zeta(2, shape) + shape * scaled**2 - 2 * scaled) / 4 + variance * (variance / 2 + shape * scaled),
        np.exp(-betaln(shape, 0.5) - (shape + 0.5) * np.log1p(scaled / (2 * total)))
        / np.sqrt(2 * rate * total),
    )
