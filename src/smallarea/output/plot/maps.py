"""Maps of one result, or of several on one scale."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from smallarea.base import extras
from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError
from smallarea.base.types import Label, Shapes
from smallarea.inputs.codebook import value_labels_known
from smallarea.inputs.options import number, one_of
from smallarea.output.charts.chart import tick_text
from smallarea.output.colours import INK, NO_VALUE, RAMPS
from smallarea.output.columns import Words
from smallarea.output.geography import Outlines, outlines
from smallarea.output.plot.choices import Fits, cross_sections, several
from smallarea.output.plot.draw import VECTOR_LIMIT, literal, new_figure
from smallarea.output.views import notation_of, short_name
from smallarea.results.contents import Contents
from smallarea.results.result import Result
from smallarea.tools.matching import aligned
from smallarea.tools.probabilities import exceedance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure
    from matplotlib.path import Path

_HATCH = "/////"


def map(
    fits: Fits,
    shapes: Shapes,
    *,
    value: str | None = None,
    threshold: float | None = None,
    limits: tuple[float, float] | None = None,
    shape_area: Label = None,
    link: object = None,
    time: Label = None,
    label: Words = None,
) -> "Figure":
    """A map of one result, or of several side by side on one scale.

    Areas without a sample are hatched, and those without a value are grey. The colours suit every kind of
    colour vision. Longitudes and latitudes are drawn in an equal-area projection.

    Args:
        fits: A result, a list of them, or a dict by name.
        shapes: The boundaries: a file, a GeoDataFrame or GeoJSON as a dict.
        value: "estimate" (the default), "cv" or "exceedance".
        threshold: Maps the chance that the true value is above this number.
        limits: The two ends of the scale; fractions for a share or a CV. By default the range of the values,
            without far outliers. A pointed end of the scale shows that values lie beyond it.
        shape_area: The column of the shapes that names the areas. By default it is found from the labels.
        link: A table of two columns, or a mapping, from the result's areas to the ids in the shapes.
        time: The period of a panel; by default the last.
        label: What is estimated, in words. By default the response's label or name.
    """
    results = several(fits, "sa.plot.map")
    usual = "estimate" if threshold is None else "exceedance"
    value = one_of(usual if value is None else value, RAMPS, "value")
    if (value == "exceedance") != (threshold is not None):
        raise InputError('threshold= and value="exceedance" go together. Give both, or neither.')
    extras.require("matplotlib", "sa.plot")
    tables, name = cross_sections([_with_value(r, value, threshold) for r in results.values()], time, label)
    tables = list(aligned(dict(zip(results, tables, strict=True))).values())
    with value_labels_known(result.area_table for result in results.values()):
        borders = outlines(shapes, tables[0].index, shape_area, link)
    is_share = all(notation_of(result).percent for result in results.values())
    values = np.concatenate([table["value"] for table in tables])
    scale, beyond = _scale(values, value, limits)
    figure, grid = _figure(len(tables), borders)
    paths = _paths(borders)
    kinds = set()
    for axes, title, table in zip(grid, results, tables, strict=True):
        kinds |= _draw(axes, borders, paths, table, scale)
        axes.set_title(literal(short_name(title, 48)), fontsize=11, color=INK)
    above = "" if threshold is None else f"Chance of a value above {tick_text(threshold, is_share)}: "
    bar = figure.colorbar(scale, ax=grid, extend=beyond, shrink=0.7, aspect=28)
    bar.set_label(literal({"estimate": "", "cv": "CV: ", "exceedance": above}[value] + name))
    bar.ax.yaxis.set_major_formatter(lambda tick, _: tick_text(tick, is_share or value != "estimate"))
    bar.outline.set_linewidth(0.4)
    _legend(figure, kinds)
    return figure


def _with_value(result: Contents, value: str, threshold: float | None) -> Contents:
    table = result.estimates
    if value == "estimate":
        return replace(result, estimates=table.assign(value=table["estimate"]))
    result.require_mse(f"A map of {value}")
    if value == "cv" and result.is_change:
        raise InputError(
            "The CV of a change says nothing: it is large whenever the change is small. Map the chance of a "
            "rise, with threshold=0."
        )
    column = table["cv"] if value == "cv" else exceedance(Result(result), number(threshold, "threshold"))
    return replace(result, estimates=table.assign(value=column.to_numpy()))


def _scale(values: Floats, value: str, limits: object) -> tuple["ScalarMappable", str]:
    """The colour scale, and at which ends values lie beyond it."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    if limits is not None:
        if not isinstance(limits, list | tuple | np.ndarray) or len(limits) != 2:
            raise InputError(f"limits must be two numbers, such as (0, 0.5), not {limits!r}.")
        low = number(limits[0], "The lower of limits")
        high = number(limits[1], "The upper of limits", above=low)
    else:
        low, high = (0.0, 1.0) if value == "exceedance" else _usual_range(values[np.isfinite(values)])
    beyond = ("neither", "min", "max", "both")[int((values < low).any()) + 2 * int((values > high).any())]
    colours = LinearSegmentedColormap.from_list(value, RAMPS[value])
    return ScalarMappable(Normalize(low, high), colours), beyond


def _usual_range(values: Floats) -> tuple[float, float]:
    """The range within Tukey's outer fences, so that one outlier does not give all others one colour."""
    if not len(values):
        return 0.0, 1.0
    lowest, first, third, highest = np.quantile(values, [0, 0.25, 0.75, 1])
    if lowest == highest:
        return lowest - (abs(lowest) / 10 or 1), lowest + (abs(lowest) / 10 or 1)
    reach = 3 * (third - first) or math.inf
    return max(lowest, first - reach), min(highest, third + reach)


def _figure(count: int, borders: Outlines) -> tuple["Figure", list["Axes"]]:
    shape = float(np.clip(borders.size[1] / max(borders.size[0], 1), 0.35, 1.8))
    columns = min(count, 2 if shape < 0.8 or count == 4 else 3)
    rows = math.ceil(count / columns)
    width = (6.5 if count == 1 else 4.4) / math.sqrt(shape)
    figure = new_figure(columns * width + 1.3, rows * (width * shape + 0.4) + 0.4)
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(grid[divmod(k, columns)]) for k in range(count)]


def _paths(borders: Outlines) -> list["Path"]:
    from matplotlib.path import Path

    paths = []
    for rings in borders.shapes.values():
        ends = np.cumsum([len(ring) + 1 for ring in rings])
        codes = np.full(ends[-1], Path.LINETO)
        codes[0], codes[ends[:-1]], codes[ends - 1] = Path.MOVETO, Path.MOVETO, Path.CLOSEPOLY
        paths.append(Path(np.concatenate([piece for ring in rings for piece in (ring, ring[:1])]), codes))
    return paths


def _draw(
    axes: "Axes", borders: Outlines, paths: list["Path"], table: pd.DataFrame, scale: "ScalarMappable"
) -> set[str]:
    """Draw one map, and say which of "No sample" and "No value" it has."""
    from matplotlib.collections import PathCollection
    from matplotlib.colors import to_rgba
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    rows = table.reset_index(drop=True).reindex(list(borders.shapes))
    values = rows["value"].to_numpy(float)
    missing = np.isnan(values)
    fills = scale.to_rgba(np.clip(values, *scale.get_clim()))
    fills[missing] = to_rgba(NO_VALUE)
    many = len(paths) > VECTOR_LIMIT
    lines = {
        "edgecolors": fills if many else "#4b556099",
        "linewidths": max(min(0.5, 6 / len(paths) ** 0.5), 0.1),
    }
    axes.add_collection(PathCollection(paths, facecolors=fills, rasterized=many, **lines), autolim=False)
    unsampled = rows["in_sample"].eq(False).to_numpy() & ~missing
    dark = fills[:, :3] @ (0.3, 0.59, 0.11) < 0.5
    for chosen, ink in ((unsampled & dark, "white"), (unsampled & ~dark, INK)):
        if chosen.any():
            joined = Path.make_compound_path(*(paths[k] for k in np.flatnonzero(chosen)))
            hatched = PathPatch(joined, fill=False, hatch=_HATCH, edgecolor=ink, linewidth=0, rasterized=many)
            hatched.set_hatch_linewidth(0.5)
            axes.add_artist(hatched)
    axes.set(xlim=(-20, borders.size[0] + 20), ylim=(-20, borders.size[1] + 20), aspect="equal")
    axes.set_axis_off()
    return {kind for kind, found in (("No sample", unsampled), ("No value", missing)) if found.any()}


def _legend(figure: "Figure", kinds: set[str]) -> None:
    from matplotlib.patches import Patch

    keys = {
        "No sample": Patch(facecolor="white", edgecolor=INK, hatch=_HATCH, linewidth=0.4),
        "No value": Patch(facecolor=NO_VALUE, edgecolor=INK, linewidth=0.4),
    }
    if names := sorted(kinds):
        handles = [keys[name] for name in names]
        figure.legend(handles, names, loc="outside lower center", ncols=2, frameon=False)
