"""The posterior of the variance parameters, as tables."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.models.multilevel.priors import VariancePrior
from smallarea.numerics.bym2 import Mixing

_BINS = 120
_COLUMNS = pd.Index(["mean", "sd", "lower", "median", "upper"])


@dataclass(frozen=True)
class Marginal:
    """A parameter's mean and sd. `distribution` gives a grid of values and the probability below each."""

    mean: float
    sd: float
    distribution: Callable[[], tuple[Floats, Floats]]

    @cached_property
    def curve(self) -> tuple[Floats, Floats]:
        return self.distribution()

    def quantiles(self, probabilities: list[float]) -> Floats:
        return np.interp(probabilities, self.curve[1], self.curve[0])


class Tables(Mapping[str, pd.DataFrame]):
    """Tables by name, each built when it is first read."""

    def __init__(self, makers: Mapping[str, Callable[[], pd.DataFrame]]) -> None:
        self._makers = makers
        self._made: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


def moments(weights: Floats, means: Floats, cv2: Floats | float, tail: float) -> tuple[float, float]:
    """A mixture's mean and sd, from its components' means and squared coefficients of variation.

    Moments of an order at or above `tail` are infinite.
    """
    mean = float(weights @ means)
    if mean == 0:
        return 0.0, 0.0
    sd = mean * float(np.sqrt(weights @ (cv2 * (means / mean) ** 2 + (means / mean - 1) ** 2)))
    return mean if tail > 1.01 else np.inf, sd if tail > 2.01 else np.inf


def summary_table(marginals: Mapping[str, Marginal], level: float) -> pd.DataFrame:
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    rows = np.array([[one.mean, one.sd, *one.quantiles(shares)] for one in marginals.values()])
    return pd.DataFrame(rows, pd.Index(list(marginals), name="parameter"), _COLUMNS.view())


def density_table(
    marginals: Mapping[str, Marginal], prior: VariancePrior, mixing: Mixing | None
) -> pd.DataFrame:
    """Prior and posterior, of the quantity that the prior is on and of φ."""
    from scipy.interpolate import PchipInterpolator

    one = marginals["sigma2_u" if prior.on == "sigma_u" else prior.on]
    power = 0.5 if prior.on == "sigma_u" else 1.0
    low, middle, high = one.quantiles([0.0005, 0.5, 0.999]) ** power
    edges = np.linspace(0.0 if low < high / 4 else low, min(high, 8 * middle), _BINS + 1)
    points, (knots, first) = (
        (edges[1:] + edges[:-1]) / 2,
        np.unique(one.curve[0] ** power / middle, return_index=True),
    )
    smooth = PchipInterpolator(knots, one.curve[1][first])
    posterior = np.diff(smooth(np.clip(edges / middle, knots[0], knots[-1]))) / np.diff(edges)
    before = prior.density(points)
    if not prior.proper:
        before = before * posterior.mean() / before.mean()
    names, proper, curves = [prior.on], [prior.proper], np.array([points, before, posterior])
    if mixing is not None:
        edges, phi = np.linspace(0, 1, _BINS + 1), marginals["phi"]
        densities = np.diff([mixing.distribution(edges), np.interp(edges, *phi.curve)]) * _BINS
        names, proper = [*names, "phi"], [*proper, True]
        curves = np.hstack([curves, np.vstack([(edges[1:] + edges[:-1]) / 2, densities])])
    columns = dict(zip(("value", "prior", "posterior"), curves, strict=True))
    labels = np.repeat(np.array(names, dtype=object), _BINS)
    return pd.DataFrame({"parameter": labels, **columns, "proper": np.repeat(proper, _BINS)}, copy=False)
