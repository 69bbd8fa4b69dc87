"""What a chart is made of, and where its axes end and have their ticks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.output.colours import BLUE, GREY

Values: TypeAlias = Any  # numbers in an array, a Series or a list


@dataclass(frozen=True)
class Axis:
    """An axis. With `names` it has a named tick at 0, 1, ... or at `places`; `floor` fixes its lower end."""

    label: str = ""
    percent: bool = False
    log: bool = False
    names: Sequence[str] = ()
    places: Sequence[float] = ()
    floor: float | None = None
    whole: bool = False


@dataclass(frozen=True, eq=False)
class Points:
    """Markers. `label` is the entry in the legend, `names` go with the points, and `shape` is a number."""

    x: Values
    y: Values
    colour: str = BLUE
    label: str = ""
    names: Sequence[str] = ()
    shape: int = 0


@dataclass(frozen=True, eq=False)
class Line:
    """A line, which breaks at each NaN."""

    x: Values
    y: Values
    colour: str = BLUE
    label: str = ""
    dashed: bool = False
    width: float = 1.6
    opacity: float = 1.0


@dataclass(frozen=True, eq=False)
class Band:
    """The area between two lines."""

    x: Values
    low: Values
    high: Values
    colour: str = BLUE
    label: str = ""
    opacity: float = 0.2


@dataclass(frozen=True)
class Rule:
    """A dashed line across the chart at `value` on one `axis`, "x" or "y"."""

    axis: str
    value: float
    label: str = ""
    colour: str = GREY


Mark = Points | Line | Band | Rule


@dataclass(frozen=True, eq=False)
class Chart:
    """A title, two axes and the marks. `caption` tells a reader of the report how to read it."""

    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    caption: str = ""

    def limits(self, side: str) -> tuple[float, float]:
        """The ends of axis "x" or "y", a little beyond the marks."""
        axis: Axis = getattr(self, side)
        if len(axis.names) and not len(axis.places):
            return -0.7, len(axis.names) - 0.3
        values = np.concatenate([np.empty(0), *(_values(mark, side) for mark in self.marks)])
        values = np.concatenate([values, axis.places])
        values = values[np.isfinite(values) & ((values > 0) | (not axis.log))]
        values = (np.log(values) if axis.log else values) if len(values) else np.zeros(1)
        low, high = float(values.min() if axis.floor is None else axis.floor), float(values.max())
        margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else abs(high) / 10 or 1.0
        low, high = low - margin * (axis.floor is None), high + margin
        return (math.exp(low), math.exp(high)) if axis.log else (low, high)

    def ticks(self, side: str) -> list[tuple[float, str]]:
        """The places and the texts of the ticks on axis "x" or "y"."""
        axis: Axis = getattr(self, side)
        if len(axis.names):
            return list(zip(axis.places or range(len(axis.names)), axis.names, strict=True))
        low, high = self.limits(side)
        places = _log_ticks(low, high) if axis.log else _even_ticks(low, high, axis.whole)
        return [(place, tick_text(place, axis.percent)) for place in places]


def tick_text(value: float, percent: bool = False) -> str:
    """A round number, as short as it can be written."""
    value *= 100 if percent else 1
    plain = value == 0 or 1e-4 <= abs(value) < 1e7
    text = f"{value:z,.10g}" if plain else np.format_float_scientific(value, 8, trim="-", exp_digits=1)
    return text.replace(".e", "e").replace("e+", "e").replace("-", "−") + "%" * percent


def spans(across: Values, low: Values, high: Values) -> tuple[Floats, Floats]:
    """The two coordinates of a `Line` that draws one stroke from `low` to `high` at each place."""
    gaps = np.full(len(across), np.nan)
    return np.column_stack([across, across, gaps]).ravel(), np.column_stack([low, high, gaps]).ravel()


def dot_look(count: int) -> tuple[float, float]:
    """The radius in pixels and the opacity at which so many points stay readable."""
    radius, opacity = 11 / max(count, 1) ** 0.27, 9 / max(count, 1) ** 0.4
    return float(np.clip(radius, 1.0, 3.8)), float(np.clip(opacity, 0.2, 0.9))


def _values(mark: Mark, side: str) -> Floats:
    if isinstance(mark, Rule):
        return np.array([mark.value] if mark.axis == side else [])
    if isinstance(mark, Band) and side == "y":
        return np.concatenate([mark.low, mark.high], dtype=float)
    return np.asarray(getattr(mark, side), dtype=float)


def _even_ticks(low: float, high: float, whole: bool = False) -> list[float]:
    rough = max((high - low) / 6, 1 if whole else 0)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * k for k in (1, 2, 5, 10) if power * k >= rough)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _log_ticks(low: float, high: float) -> list[float]:
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    if high < 8 * low:
        return [place for place in _even_ticks(low, high) if place > 0]
    multiples = (1, 2, 5) if high < 500 * low else (1,)
    powers = range(first, last + 1, max((last - first) // 5, 1))
    return [k * 10.0**power for power in powers for k in multiples if low <= k * 10.0**power <= high]
