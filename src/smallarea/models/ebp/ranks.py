"""The rank transformation: weighted ranks go to normal scores, and scores come back by interpolation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from smallarea.base.arrays import Floats, Ints
from smallarea.base.indicator import Indicator
from smallarea.models.ebp.transformations import UnitScale, Values

STEPS = 4096  # of the table
_CELLS = {True: 256, False: 32}  # over which expected values are summed: precisely, and in a replicate
_FARTHEST = 6.0
_CACHED = 60_000


@dataclass(frozen=True, eq=False)
class RankScale:
    """`numbers` tabulates y at equal steps of the score from −`reach` to `reach`. Beyond, y is constant.

    Equal steps spare the way back a search. `numbers` may have a row for each replicate; `rows` then says
    which one a value belongs to, and broadcasts against the values.
    """

    numbers: Floats
    reach: float
    lowest: float  # 0 for a response that is not negative
    rows: Ints | int = 0

    @classmethod
    def of(cls, y: Floats, weights: Floats) -> tuple["RankScale", Floats]:
        """The scale of a sample, and its scores.

        A unit's rank is the middle of its share of the weight. Tied units get the middle of their joint
        share, and on the way back their value fills that share, so that as many lie below a line as before.
        """
        values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
        shares = np.bincount(place, weights / weights.sum())
        top, half = np.cumsum(shares), shares / counts / 2
        reach = min(-float(ndtri(weights.min() / weights.sum() / 2)), _FARTHEST)
        ranks = np.stack([top - shares + half, top - half, top - shares / 2])
        first, last, middle = ndtri(np.clip(ranks, ndtr(-reach), ndtr(reach)))
        knots = np.maximum.accumulate(np.column_stack([first, last]).ravel())
        table = np.interp(np.linspace(-reach, reach, STEPS + 1), knots, np.repeat(values, 2))
        return cls(table, reach, 0.0 if values[0] >= 0 else -np.inf), middle[place]

    def with_numbers(self, numbers: Floats) -> "RankScale":
        """The scale of replicates, from the `numbers` of each."""
        return replace(self, numbers=np.ascontiguousarray(numbers), rows=np.arange(len(numbers)))

    def take(self, rows: Ints | slice, axes: int) -> "RankScale":
        """The scale of some replicates, for values with `axes` more axes after that of the replicates."""
        return replace(self, rows=np.asarray(self.rows)[rows].reshape(-1, *[1] * axes))

    def inverse(self, t: Floats) -> Floats:
        """y for each score."""
        place = np.clip((t + self.reach) * (STEPS / 2 / self.reach), 0, STEPS * (1 - 1e-15))
        step = place.astype(np.intp)
        place -= step
        step = step + self.rows * (STEPS + 1)
        low = self.numbers.take(step)
        return low + place * (self.numbers.take(step + 1) - low)

    def forward(self, y: Values) -> Floats:
        """The least score that gives y; for a value outside the table, that of its nearer end."""
        start = np.asarray(self.rows) * (STEPS + 1)
        step = np.zeros(np.broadcast_shapes(np.shape(y), start.shape), dtype=np.intp) + start
        for half in STEPS >> np.arange(1, STEPS.bit_length()):
            step = step + half * (self.numbers.take(step + half) < y)
        low, high = self.numbers.take(step), self.numbers.take(step + 1)
        part = np.where(high > low, (y - low) / np.where(high > low, high - low, 1), y > low)
        return (step - start + np.clip(part, 0, 1)) * (2 * self.reach / STEPS) - self.reach

    def cut(self, line: Values) -> Floats:
        """The score below which y < `line`."""
        least, most = (self.numbers.take(self.rows * (STEPS + 1) + end) for end in (0, STEPS))
        return np.where(line <= least, -np.inf, np.where(line > most, np.inf, self.forward(line)))


Scale: TypeAlias = UnitScale | RankScale


class RankExpectations:
    """Expected values under the scale of some replicates, for scores N(`mu`, `s`²) of shape (replicates, n).

    The way back is too ragged for a rule of quadrature. So it is averaged over cells, each of which gets
    its exact probability.
    """

    def __init__(self, scale: RankScale, precise: bool) -> None:
        cells = _CELLS[precise]
        tables = np.atleast_2d(scale.numbers)
        ends = tables[:, [0, -1]]
        means = (tables[:, 1:] + tables[:, :-1]).reshape(len(tables), cells, -1).mean(axis=2) / 2
        self._values = np.column_stack([ends[:, 0], means, ends[:, 1]])
        self._edges = np.linspace(-scale.reach, scale.reach, cells + 1)

    def __call__(
        self, indicators: Sequence[Indicator], rows: slice, mu: Floats, s: Floats, lines: Sequence[Values]
    ) -> list[Floats]:
        """The mean, the gap or the severity, each under its line, for the replicates in `rows`."""
        found: list[Floats] = [np.empty(mu.shape) for _ in indicators]
        values = self._values[rows, None]
        s, size = np.broadcast_to(s, mu.shape), max(_CACHED // (len(mu) * len(self._edges)), 1)
        for start in range(0, mu.shape[1], size):
            at = slice(start, start + size)
            below = ndtr((self._edges - mu[:, at, None]) / s[:, at, None])
            for own, indicator, line in zip(found, indicators, lines, strict=True):
                steps = values
                if indicator.needs_threshold:
                    z = line[at, None] if isinstance(line, np.ndarray) else line
                    steps = np.maximum(1 - values / z, 0) ** indicator.power
                own[:, at] = steps[..., -1] - np.vecdot(below, np.diff(steps))
        return found
