"""The heat map of pairwise probabilities."""

from typing import TYPE_CHECKING

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.types import Label
from smallarea.output.charts.chart import tick_text
from smallarea.output.charts.estimates import NAMED_AREAS, evenly
from smallarea.output.colours import NO_VALUE, RAMPS, hatch_on
from smallarea.output.columns import Words
from smallarea.output.plot.choices import chosen_areas, cross_sections
from smallarea.output.plot.draw import literal, new_figure
from smallarea.output.views import at_period, short_name, single
from smallarea.results.result import Result
from smallarea.tools.probabilities import pairwise as chances

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_MOST_AREAS = 300
_WRITTEN_AREAS = 15


def pairwise(fit: Result, *, areas: object = None, time: Label = None, label: Words = None) -> "Figure":
    """The chance that each area's true value is above each other's, from the highest estimate to the lowest.

    Up to 50 areas are named. Of more than 300, evenly spaced ranks are shown.

    Args:
        fit: Any result that `sa.pairwise` takes.
        areas: The areas to show; by default all.
        time: The period of a panel; by default the last.
        label: What is estimated, in words. By default the response's label or name.
    """
    result = single(fit)
    result.require_areas("sa.plot.pairwise")
    result.require_mse("sa.plot.pairwise")
    (table,), name = cross_sections([result], time, label)
    table = table if areas is None else table.loc[chosen_areas(areas, table.index)]
    ordered = table["estimate"].sort_values(ascending=False, kind="stable").index
    shown, period = ordered[evenly(len(ordered), _MOST_AREAS)], at_period(result, time)[1]
    found = chances(Result(result), areas=shown)
    rows = slice(None) if period is None else found.index.get_level_values(-1) == period
    matrix = found.to_numpy()[rows][:, rows]
    side = float(np.clip(3.5 + 0.14 * len(shown), 6.5, 10)) if len(shown) <= NAMED_AREAS else 7.0
    figure = new_figure(side + 1, side, "compressed")
    axes = figure.add_subplot()
    image = _cells(axes, matrix, len(ordered))
    if len(shown) <= NAMED_AREAS:
        names, places = [literal(short_name(area)) for area in shown], range(1, len(shown) + 1)
        axes.set_xticks(places, names, rotation=90, fontsize=9)
        axes.set_yticks(places, names, fontsize=9)
    else:
        part = f" ({len(shown):,} of {len(ordered):,} shown)" if len(shown) < len(ordered) else ""
        axes.set(xlabel=f"Rank, highest first{part}", ylabel="Rank, highest first")
    axes.set_title(literal(f"Chance that the row is above the column: {name}"), loc="left", fontsize=11)
    figure.colorbar(image, shrink=0.7).ax.yaxis.set_major_formatter(lambda value, _: tick_text(value, True))
    return figure


def _cells(axes: "Axes", matrix: Floats, count: int) -> "AxesImage":
    from matplotlib.colors import LinearSegmentedColormap, to_hex

    colours = LinearSegmentedColormap.from_list("chance", RAMPS["exceedance"]).with_extremes(bad=NO_VALUE)
    extent = (0.5, count + 0.5, count + 0.5, 0.5)
    image = axes.imshow(matrix, colours, vmin=0, vmax=1, extent=extent, interpolation="nearest")
    if len(matrix) <= _WRITTEN_AREAS:
        for (i, j), chance in np.ndenumerate(matrix):
            if not np.isnan(chance):
                text = "<1" if chance < 0.005 else ">99" if chance >= 0.995 else f"{100 * chance:.0f}"
                ink = hatch_on(to_hex(colours(float(chance))))
                axes.text(j + 1, i + 1, text, ha="center", va="center", fontsize=8, color=ink)
    return image
