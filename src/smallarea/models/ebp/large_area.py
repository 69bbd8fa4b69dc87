"""Gini, quantiles and the quintile share of a large population, without drawing its units.

Given the effects, T(y) of unit j is N(μⱼ, σ²ₑ), and the distribution over N units is within O(N^−½) of the
mixture F(t) = Σwⱼ Φ((t − μⱼ)/σₑ)/Σw. Those deviations average out: the expected value of an indicator is
that of the mixture up to O(1/N). F is a histogram of the μⱼ convolved with a normal, at a cost free of N.
Units whose variances differ take a histogram for each class of variances.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import ndtr

from smallarea.base.arrays import Floats
from smallarea.base.indicator import Indicator
from smallarea.models.ebp.ranks import Scale
from smallarea.numerics.indicators import Distribution, ratio

WIDEST = 60.0  # the range of the means, in units of σₑ, past which the grid would be too long
_TAIL = 6.0


@dataclass(frozen=True)
class GridDistribution:
    """R distributions, with the `mass` (R, G) on steps of `width` (R, 1) around the points `t` (R, G)."""

    t: Floats
    width: Floats
    mass: Floats

    def evaluate(
        self, indicators: Sequence[Indicator], scale: Scale, fifths: Sequence[float] = (0.2, 0.8)
    ) -> Floats:
        """The indicators on the original scale, shape (R, indicators).

        `fifths` are the shares of the weight at which the quintile share's bottom ends and its top starts.
        """
        needs_income = any(indicator.kind != "quantile" for indicator in indicators)
        spread = Distribution(scale.inverse(self.t) if needs_income else self.t, self.mass)
        columns = []
        for indicator in indicators:
            if indicator.kind == "gini":
                columns.append(spread.gini())
            elif indicator.kind == "quantile":
                place, beyond = self._locate(spread, indicator.probability)
                t = np.take_along_axis(self.t, place, 1) + (0.5 - beyond) * self.width
                columns.append(scale.inverse(t)[:, 0])
            else:
                bottom, lower_four = (self._income_below(spread, p) for p in fifths)
                columns.append(ratio(spread.total - lower_four, bottom))
        return np.column_stack(columns)

    def _locate(self, spread: Distribution, p: float) -> tuple[np.ndarray, Floats]:
        """The step that holds the quantile, and the share of that step's mass above it."""
        target = p * spread.size[:, None]
        place = np.argmax(spread.cumulative > target, axis=1)[:, None]
        excess = np.take_along_axis(spread.cumulative, place, 1) - target
        return place, excess / np.take_along_axis(self.mass, place, 1)

    def _income_below(self, spread: Distribution, p: float) -> Floats:
        inside = np.clip(p * spread.size[:, None] - (spread.cumulative - self.mass), 0, self.mass)
        return np.einsum("rg,rg->r", inside, spread.y)


def mix(
    means: Floats,
    weights: Floats,
    sigma: Floats,
    known: Floats,
    known_weights: Floats,
    step: float,
    log_scales: Floats | None = None,
) -> GridDistribution | None:
    """Mixtures of normals with `means` (R, k) and deviation `sigma` (R, 1), and `known` values (R, l).

    `log_scales` (R, k) are the logs of factors on the variance. `step` is the grid's, in standard deviations.
    None if the values lie too far apart.
    """
    widest = 1.0
    if log_scales is not None:
        usual = (log_scales @ weights / weights.sum())[:, None]
        sigma, log_scales = sigma * np.exp(usual / 2), log_scales - usual
        widest = float(np.exp(log_scales.max() / 2))
    width = step * sigma
    low = np.minimum(means.min(axis=1), known.min(axis=1, initial=np.inf))[:, None] - width
    places, known_places = (means - low) / width, (known - low) / width
    span = max(places.max(), known_places.max(initial=0))
    if not max(span * step, _TAIL * widest) <= WIDEST:
        return None
    # Under the log, income is centred σₑ standard deviations above the units.
    size, below, above = int(span) + 3, int(_TAIL * widest / step), int((_TAIL + 3) * widest / step)
    if log_scales is None:
        distance = np.abs(np.arange(-below - size + 1, size + above)) * step
        narrowed = np.sqrt(1 - step**2 / 4)  # by what the histogram adds
        kernel = ndtr((step / 2 - distance) / narrowed) - ndtr((-step / 2 - distance) / narrowed)
        kernel[distance > _TAIL + 3] = 0
        blur = np.ascontiguousarray(sliding_window_view(kernel, below + size + above)[::-1])
        mass = histogram(places, weights, size) @ blur
    else:
        mass = _unequal_blur(places + below, weights, log_scales, step, below + size + above)
    if known.size:
        mass[:, below : below + size] += histogram(known_places, known_weights, size)
    return GridDistribution(low + width * np.arange(-below, size + above), width, mass)


def _unequal_blur(places: Floats, weights: Floats, log_scales: Floats, step: float, size: int) -> Floats:
    """The mass on `size` points. Each weight is shared between the two nearest classes of variances."""
    spacing, length = 0.1 + 2 * step, fft.next_fast_len(size, real=True)
    lower, up = np.divmod(log_scales / spacing, 1)
    classes = np.arange(lower.min(), lower.max() + 2)
    places = places + (lower - classes[0]) * length
    shares = np.hstack([weights * (1 - up), weights * up])
    counts = histogram(np.hstack([places, places + length]), shares, len(classes) * length)
    frequency = fft.rfftfreq(length)
    # Less the variances that the histogram and the sharing add.
    variances = np.maximum(np.exp(spacing * (classes - spacing / 12)) / step**2 - 1 / 4, 0)
    blur = np.exp(-2 * np.outer(variances, (np.pi * frequency) ** 2)) * np.sinc(frequency)
    spectrum = np.einsum("rcf,cf->rf", fft.rfft(counts.reshape(len(places), -1, length)), blur)
    mass = fft.irfft(spectrum, length)[:, :size]
    return np.where(mass > 1e-15 * mass.max(), mass, 0)  # far out, rounding would meet huge incomes


def overshoot(p: float, size: float, equal: bool) -> float:
    """The share of the weight by which the units up to the p quantile exceed p, for an effective `size`.

    The unit that straddles p counts whole. Among unequal weights, on average half of it lies beyond.
    """
    if not equal:
        return 0.5 / size
    return max(np.ceil(p * size - 1e-6) / size - p, 0.0)


def histogram(places: Floats, weights: Floats, size: int) -> Floats:
    """Each weight shared between the three nearest of `size` points, shape (R, size).

    Wherever a place lies, this keeps its mean and adds a variance of exactly 1/4.
    """
    nearest = np.rint(places)
    off, cells = places - nearest, len(places) * size
    index = (nearest.astype(np.intp) + size * np.arange(len(places))[:, None]).ravel()
    down, up = (weights / 2 * (0.5 + sign * off) ** 2 for sign in (-1, 1))
    mass = np.bincount(index, (weights - down - up).ravel(), cells).astype(float, copy=False)
    mass[:-1] += np.bincount(index, down.ravel(), cells)[1:]
    mass[1:] += np.bincount(index, up.ravel(), cells)[:-1]
    return mass.reshape(-1, size)
