"""The posterior of the variance parameters, as numbers and tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincc, ndtr, polygamma

from smallarea.base.arrays import Floats
from smallarea.models.bayes.hierarchy import Noise
from smallarea.models.bayes.nodes import Grid

_BINS = 120
_LARGE_SHAPE = 1000


@dataclass(frozen=True)
class _Marginal:
    """A parameter's mean and sd, and its distribution function `below` on a grid of `values`."""

    mean: float
    sd: float
    values: Floats
    below: Floats

    def quantiles(self, probabilities: list[float]) -> Floats:
        return np.interp(probabilities, self.below, self.values)


def summarize_parameters(
    grid: Grid, level: float, tail: float
) -> tuple[dict[str, float], dict[str, pd.DataFrame]]:
    """The posterior means, and the tables "parameter_posterior" and "prior_posterior".

    Moments of the variance of an order at or above `tail` are infinite.
    """
    marginals = _marginals(grid, tail)
    rows = {
        name: [one.mean, one.sd, *one.quantiles([(1 - level) / 2, 0.5, (1 + level) / 2])]
        for name, one in marginals.items()
    }
    summary = pd.DataFrame(
        list(rows.values()),
        pd.Index(list(rows), name="parameter"),
        ["mean", "sd", "lower", "median", "upper"],
    )
    tables = {"parameter_posterior": summary}
    if grid.rule.marginals:
        tables["prior_posterior"] = _densities(grid, marginals)
    return {name: one.mean for name, one in marginals.items()}, tables


def _marginals(grid: Grid, tail: float) -> dict[str, _Marginal]:
    rule, variances = grid.rule, grid.variances
    logs, below = rule.distribution(0) if rule.marginals else (np.repeat(rule.points[0], 2), np.arange(2.0))
    first = _Marginal(*_moments(rule.weights, variances, 0.0, tail), np.exp(logs), below)
    found = {"sigma2_u": first}
    noises = [node.noise for node in grid.nodes if node.noise is not None]
    if noises:
        mean, shape = np.array([[noise.mean, noise.shape] for noise in noises]).T
        cv2 = np.divide(1, shape - 2, out=np.full(len(mean), np.inf), where=shape > 2)
        for name, power, limit in (("sigma2_u", 1, tail), ("sigma2_e", 0, np.inf)):
            if power == 0 or variances.any():
                moments = _moments(rule.weights, variances**power * mean, cv2, limit)
                found[name] = _Marginal(*moments, *_scaled_noise(grid, noises, logs, below, power))
        found["ratio"] = first
    if grid.mixing is not None:
        scores, below = rule.distribution(1)
        found["phi"] = _Marginal(
            *_moments(rule.weights, grid.phis, 0.0, np.inf), grid.mixing.phi(scores), below
        )
    return found


def _moments(weights: Floats, means: Floats, cv2: Floats | float, tail: float) -> tuple[float, float]:
    """A mixture's mean and sd, from its components' means and squared coefficients of variation."""
    mean = float(weights @ means)
    if mean == 0:
        return 0.0, 0.0
    sd = mean * float(np.sqrt(weights @ (cv2 * (means / mean) ** 2 + (means / mean - 1) ** 2)))
    return mean if tail > 1.01 else np.inf, sd if tail > 2.01 else np.inf


def _scaled_noise(
    grid: Grid, noises: list[Noise], logs: Floats, below: Floats, power: int
) -> tuple[Floats, Floats]:
    """The distribution of ratio^`power` × σ²ₑ, from that of the log ratio (`logs`, `below`).

    Given the ratio, σ²ₑ can be much narrower than the space between nodes. So the gamma distribution of
    1/σ²ₑ is matched at each ratio of the lattice, and then interpolated onto the fine grid.
    """
    knots, group = np.unique(grid.rule.points[:, 0], return_inverse=True)
    share = grid.rule.weights / np.bincount(group, grid.rule.weights)[group]
    shape, rate = np.array([[noise.shape, noise.rate] for noise in noises]).T
    precision = np.bincount(group, share * shape / rate)
    relative = shape / rate / precision[group]
    spread = np.bincount(group, share * (relative**2 / shape + (relative - 1) ** 2))
    stride = max(len(logs) // 400, 1)
    middle, mass = (logs[stride::stride] + logs[:-stride:stride]) / 2, np.diff(below[::stride])
    shape = 1 / np.interp(middle, knots, spread)
    centre = -np.interp(middle, knots, np.log(precision)) + (power * middle if power else 0.0)
    order = np.argsort(centre)
    bulk = np.interp(np.linspace(1e-5, 1 - 1e-5, 9), np.cumsum(mass[order]), centre[order])
    reach = 5 * float(np.sqrt(polygamma(1, shape.min())))
    edges = np.concatenate([[bulk[0] - reach], bulk, [bulk[-1] + 1.5 * reach]])
    values = np.interp(np.linspace(0, 10, 41), np.arange(11), edges)
    values = np.union1d(values, np.linspace(edges[0], edges[-1], 200))
    return np.exp(values), _gamma_above(shape, centre - values[:, None]) @ mass


def _gamma_above(shape: Floats, logs: Floats) -> Floats:
    """The probability that a gamma variable with mean 1 exceeds exp(`logs`).

    The exact function is slow for a large shape, where the cube root is normal to within 0.005/shape
    (Wilson and Hilferty 1931): far below the error of interpolating a quantile between the values.
    """
    if shape.min() < _LARGE_SHAPE:
        return gammaincc(shape, shape * np.exp(logs))
    return ndtr(-3 * np.sqrt(shape) * (np.expm1(logs / 3) + 1 / (9 * shape)))


def _densities(grid: Grid, marginals: dict[str, _Marginal]) -> pd.DataFrame:
    """Prior and posterior, of the quantity that the prior is on and of φ."""
    from scipy.interpolate import PchipInterpolator

    prior = grid.prior
    one = marginals["sigma2_u" if prior.on == "sigma_u" else prior.on]
    power = 0.5 if prior.on == "sigma_u" else 1.0
    low, middle, high = one.quantiles([0.0005, 0.5, 0.999]) ** power
    edges = np.linspace(0.0 if low < high / 4 else low, min(high, 8 * middle), _BINS + 1)
    points = (edges[1:] + edges[:-1]) / 2
    smooth = PchipInterpolator(one.values**power / middle, one.below)
    posterior = np.diff(smooth(np.clip(edges / middle, *smooth.x[[0, -1]]))) / np.diff(edges)
    before = prior.density(points)
    if not prior.proper:
        before = before * posterior.mean() / before.mean()
    parts = [(prior.on, points, before, posterior, prior.proper)]
    if grid.mixing is not None:
        edges, phi = np.linspace(0, 1, _BINS + 1), marginals["phi"]
        ends = grid.mixing.distribution(edges), np.interp(edges, phi.values, phi.below)
        parts.append(
            ("phi", (edges[1:] + edges[:-1]) / 2, np.diff(ends[0]) * _BINS, np.diff(ends[1]) * _BINS, True)
        )
    columns = ("parameter", "value", "prior", "posterior", "proper")
    return pd.concat(
        [pd.DataFrame(dict(zip(columns, part, strict=True))) for part in parts], ignore_index=True
    )
