"""Colours that readers with any kind of colour vision can tell apart, and the classes of a map."""

import math
from collections.abc import Sequence

import numpy as np

from smallarea.base.arrays import Floats

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, VERMILION, SKY, "#000000")
INK, GREY, NO_VALUE = "#22292f", "#7a828a", "#c4c4c4"

# Lightness falls along each ramp, so that the order survives grey print. Probabilities diverge from a half.
RAMPS = {
    "estimate": ("#f8f5c4", "#b9e0b0", "#68c0b5", "#3193b8", "#2a5ca2", "#1c2a63"),
    "cv": ("#fff3df", "#fdd39b", "#f7a35c", "#df6f2e", "#ad4318", "#66250d"),
    "exceedance": ("#1f5a9c", "#7fb2d8", "#f8f6ee", "#f2ab62", "#a8430f"),
}


def shades(ramp: Sequence[str], count: int) -> list[str]:
    """So many colours, evenly spread along a ramp."""
    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
    places = np.linspace(0, len(ramp) - 1, count) if count > 1 else np.array([len(ramp) / 2])
    mixed = np.column_stack([np.interp(places, np.arange(len(ramp)), channel) for channel in anchors.T])
    return ["#" + bytes(row).hex() for row in np.rint(mixed).astype(int).tolist()]


def class_breaks(values: Floats, places: int, classes: int = 6) -> list[float]:
    """Round numbers, of at most `places` decimals, that cut the values into classes of about equal counts."""
    values = values[np.isfinite(values)]
    if not len(values):
        return []
    edges = np.quantile(values, np.linspace(0, 1, classes + 1))
    breaks = set()
    for below, edge, above in zip(edges, edges[1:], edges[2:], strict=False):
        room = min(edge - below, above - edge) or above - below
        if room > 0:
            breaks.add(round(float(edge), min(-math.floor(math.log10(room)), places)))
    return sorted(value for value in breaks if edges[0] < value <= edges[-1])


def hatch_on(colour: str) -> str:
    """A colour for lines that show on this one."""
    red, green, blue = bytes.fromhex(colour[1:7])
    return INK if 0.3 * red + 0.59 * green + 0.11 * blue > 130 else "#ffffff"
