"""Charts drawn with matplotlib."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from smallarea.base import extras
from smallarea.output.charts.chart import Band, Chart, Line, Mark, Points, Rule, dot_look, tick_text
from smallarea.output.colours import INK

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Beyond so many points or shapes, a PDF or SVG holds them as one image.
VECTOR_LIMIT = 5000
_MARKERS = "oDs^v<>"


def literal(text: object) -> str:
    """Text that matplotlib will not take for mathematics."""
    return str(text).replace("$", r"\$")


def new_figure(width: float, height: float, layout: str = "constrained") -> "Figure":
    """An empty figure of this size in inches, which `pyplot.show` knows of."""
    pyplot = extras.require("matplotlib.pyplot", "sa.plot")
    return pyplot.figure(figsize=(width, height), layout=layout)


def figure_of(charts: Sequence[Chart], columns: int = 2, size: tuple[float, float] = (5.4, 4.0)) -> "Figure":
    """The charts in rows of at most `columns`. Each has about `size`, and more where it lists names."""
    columns = min(columns, len(charts))
    rows = [charts[k : k + columns] for k in range(0, len(charts), columns)]
    heights = [max(size[1], *map(_height, row)) for row in rows]
    longest = max((len(name) for chart in charts for name in chart.y.names), default=0)
    figure = new_figure(columns * size[0] + 0.05 * longest + 1.6 * (columns == 1), sum(heights))
    grid = figure.add_gridspec(math.ceil(len(charts) / columns), columns, height_ratios=heights)
    for k, chart in enumerate(charts):
        draw(chart, figure.add_subplot(grid[divmod(k, columns)]))
    return figure


def draw(chart: Chart, axes: "Axes") -> None:
    """Draw one chart. Its legend stands between the title and the marks, where it hides nothing."""
    from matplotlib.lines import Line2D

    for side in "xy":
        _set_axis(chart, side, axes)
    drawn = [(_mark(mark, axes), literal(mark.label)) for mark in chart.marks]
    entries = [(handle, label) for handle, label in drawn if label]
    across = 4 if sum(len(label) for _, label in entries) < 45 else 2
    if entries:
        legend = axes.legend(
            *zip(*entries, strict=True),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=across,
            frameon=False,
            fontsize=9,
            borderaxespad=0,
            borderpad=0.2,
            columnspacing=1.2,
            handletextpad=0.4,
        )
        for handle in legend.legend_handles:
            if isinstance(handle, Line2D) and str(handle.get_marker()) in _MARKERS:
                handle.set(markersize=5, alpha=1)
    lines = max(math.ceil(len(entries) / across), 1)
    axes.set_title(literal(chart.title), loc="left", fontsize=11, color=INK, pad=6 + 14 * lines)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.grid(color="#e9ecef", linewidth=0.7)
    axes.set_axisbelow(True)


def _height(chart: Chart) -> float:
    """The inches that a chart's names need. More series in a row need more room."""
    return 1.2 + len(chart.y.names) * max(0.19, 0.09 * sum(isinstance(mark, Points) for mark in chart.marks))


def _set_axis(chart: Chart, side: str, axes: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    axis, ruler = getattr(chart, side), getattr(axes, f"{side}axis")
    axes.set(**{f"{side}scale": "log" if axis.log else "linear", f"{side}label": literal(axis.label)})
    if axis.names or axis.log:
        ticks = chart.ticks(side)
        ruler.set_ticks([place for place, _ in ticks], [literal(text) for _, text in ticks])
        ruler.set_ticks([], minor=True)
    else:
        ruler.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=axis.whole))
        ruler.set_major_formatter(lambda value, _: tick_text(value, axis.percent))
    axes.set(**{f"{side}lim": chart.limits(side)})


def _mark(mark: Mark, axes: "Axes") -> "Artist":
    if isinstance(mark, Rule):
        rule = axes.axvline if mark.axis == "x" else axes.axhline
        return rule(mark.value, color=mark.colour, linestyle="--", linewidth=1)
    x = np.asarray(mark.x, dtype=float)
    if isinstance(mark, Band):
        return axes.fill_between(x, mark.low, mark.high, color=mark.colour, alpha=mark.opacity, linewidth=0)
    y = np.asarray(mark.y, dtype=float)
    if isinstance(mark, Line):
        dashes = "--" if mark.dashed else "-"
        return axes.plot(x, y, dashes, color=mark.colour, linewidth=mark.width, alpha=mark.opacity)[0]
    radius, opacity = dot_look(len(x))
    marker = _MARKERS[mark.shape % len(_MARKERS)]
    size = radius * (1.7 if marker == "o" else 1.4)
    many = len(x) > VECTOR_LIMIT
    return axes.plot(x, y, marker, color=mark.colour, ms=size, mew=0, alpha=opacity, rasterized=many)[0]
