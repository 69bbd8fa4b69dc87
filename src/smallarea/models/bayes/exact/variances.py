"""The marginal posteriors of the variances, from the rule over the first and the noise at its nodes."""

from functools import partial

import numpy as np
from scipy.special import gammaincc, ndtr, ndtri, zeta

from smallarea.base.arrays import Floats
from smallarea.models.bayes.exact.nodes import Noise
from smallarea.models.bayes.exact.quadrature import Rule
from smallarea.models.bayes.parameters import Marginal, moments

_LARGE_SHAPE = 1000


def variance_marginals(
    rule: Rule, noise: Noise | None, level: float, tail: float, drawn: bool
) -> dict[str, Marginal]:
    """At unit level that of σ²ᵤ is exact at the interval's ends and the median, or if `drawn` everywhere."""
    variances, shares = np.exp(rule.points), np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
    first = Marginal(*moments(rule.weights, variances, 0.0, tail), partial(_first, rule))
    if noise is None:
        return {"sigma2_u": first}
    cv2 = np.divide(1, noise.shape - 2, out=np.full(len(variances), np.inf), where=noise.shape > 2)
    effects = partial(_of_effects, rule, noise, shares, 200 if drawn else 11)
    errors = partial(_gamma_mixture, noise.shape, np.log(noise.rate / noise.shape), rule.weights, shares, 31)
    product = Marginal(*moments(rule.weights, variances * noise.mean, cv2, tail), effects)
    return {
        "sigma2_u": product if variances.any() else first,
        "sigma2_e": Marginal(*moments(rule.weights, noise.mean, cv2, np.inf), errors),
        "ratio": first,
    }


def _first(rule: Rule) -> tuple[Floats, Floats]:
    logs, below = rule.distribution()
    return np.exp(logs), below


def _of_effects(rule: Rule, noise: Noise, shares: Floats, count: int) -> tuple[Floats, Floats]:
    """Given the ratio, σ²ₑ can be narrower than the space between nodes: interpolate onto a fine grid."""
    logs, below = rule.distribution()
    stride = max(len(logs) // 400, 1)
    middle, mass = (logs[stride::stride] + logs[:-stride:stride]) / 2, np.diff(below[::stride])
    shape, centre = (
        np.interp(middle, rule.points, own) for own in (noise.shape, np.log(noise.rate / noise.shape))
    )
    return _gamma_mixture(shape, centre + middle, mass, shares, count)


def _gamma_mixture(
    shape: Floats, centre: Floats, mass: Floats, shares: Floats, count: int
) -> tuple[Floats, Floats]:
    """The distribution of exp(`centre`)/G for gamma G with mean 1, at `count` values and at `shares`."""
    held = mass > 1e-9
    shape, centre, mass = shape[held], centre[held], mass[held]
    order = np.argsort(centre)
    bulk = np.interp(np.linspace(1e-5, 1 - 1e-5, 9), np.cumsum(mass[order]), centre[order])
    reach = 5 * float(np.sqrt(zeta(2, shape.min())))
    new = np.union1d(bulk, np.linspace(bulk[0] - reach, bulk[-1] + 1.5 * reach, count))
    logs = below = np.zeros(0)
    for _ in range(4):  # the normal score is nearly linear in the logarithm
        logs, first = np.unique(np.append(logs, new), return_index=True)
        below = np.append(below, _gamma_above(shape, centre - new[:, None]) @ mass)[first]
        new = np.interp(ndtri(shares), ndtri(np.clip(below, 1e-12, 1 - 1e-12)), logs)
    return np.exp(logs), below


def _gamma_above(shape: Floats, logs: Floats) -> Floats:
    """The probability that a gamma variable with mean 1 exceeds exp(`logs`).

    The exact function is slow for a large shape, where the cube root is normal to within 0.005/shape
    (Wilson and Hilferty 1931).
    """
    if shape.min() < _LARGE_SHAPE:
        return gammaincc(shape, shape * np.exp(logs))
    return ndtr(-3 * np.sqrt(shape) * (np.expm1(logs / 3) + 1 / (9 * shape)))
