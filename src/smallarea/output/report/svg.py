"""Charts and maps as SVG."""

import math
from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.output.charts.chart import Band, Chart, Line, Mark, Points, Rule, Values, dot_look
from smallarea.output.views import short_name

WIDTH, HEIGHT = 460, 320
_CHARACTER = 6.6  # The mean width of a character at the size of the ticks.
_ROW = 13
_LONGEST_NAME = 24
_DASHES = ' stroke-dasharray="5 3"'
_SINGLE_POINTS = 500


class _Frame:
    """The rectangle within the axes, and the way from values to pixels."""

    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        self.y_ticks = [(place, short_name(text, _LONGEST_NAME)) for place, text in chart.ticks("y")]
        longest = max((len(text) for _, text in self.y_ticks), default=0)
        self.left = round(_CHARACTER * longest) + (30 if chart.y.label else 22)
        self.right, self.top = WIDTH - 20, 6
        self.height = max(_ROW * len(chart.y.names) + 55, 160) if chart.y.names else HEIGHT
        self.bottom = self.height - 42
        self._limits = {side: chart.limits(side) for side in "xy"}

    def pixels(self, side: str, values: Values) -> Floats:
        values, ends = np.asarray(values, dtype=float), np.array(self._limits[side])
        if getattr(self.chart, side).log:
            values, ends = np.log(np.where(values > 0, values, np.nan)), np.log(ends)
        start, end = (self.left, self.right) if side == "x" else (self.bottom, self.top)
        return start + np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1) * (end - start)


def chart_svg(chart: Chart) -> str:
    """A chart without its title and legend, which the page sets as text."""
    frame = _Frame(chart)
    body = "".join([*_axes(frame), *(_mark(mark, frame) for mark in chart.marks)])
    view = f"0 0 {WIDTH} {frame.height}"
    return f'<svg viewBox="{view}" role="img" aria-label="{escape(chart.title)}">{body}</svg>'


def key_svg(mark: Mark) -> str:
    """The small picture of a mark in a legend."""
    if isinstance(mark, Points):
        inner = f'<path fill="{mark.colour}" d="{_marker(10, 6, 4, mark.shape)}"/>'
    elif isinstance(mark, Band):
        inner = f'<path fill="{mark.colour}" opacity="{mark.opacity}" d="M1 1h18v10H1z"/>'
    else:
        dashes = _DASHES * (isinstance(mark, Rule) or mark.dashed)
        inner = f'<path stroke="{mark.colour}" stroke-width="2"{dashes} d="M0 6h20"/>'
    return f'<svg viewBox="0 0 20 12" aria-hidden="true">{inner}</svg>'


def shape_path(rings: Sequence[Ints], height: int) -> str:
    """The `d` of a path around an area, in steps from point to point, which take the fewest digits."""
    pieces = []
    for ring in rings:
        steps = " ".join(map(str, ((ring[1:] - ring[:-1]) * (1, -1)).ravel().tolist()))
        pieces.append(f"M{ring[0, 0]} {height - ring[0, 1]}l{steps}z")
    return "".join(pieces).replace(" -", "-")


def _axes(frame: _Frame) -> Iterator[str]:
    chart, left, right, top, bottom = frame.chart, frame.left, frame.right, frame.top, frame.bottom
    ticks = chart.ticks("x")
    needed = len(ticks) * (_CHARACTER * max((len(text) for _, text in ticks), default=0) + 8)
    for place, text in ticks[:: max(math.ceil(needed / (right - left)), 1)]:
        x = frame.pixels("x", place)
        yield f'<path class="grid" d="M{x:.1f} {top}V{bottom}"/>'
        yield f'<text x="{x:.1f}" y="{bottom + 16}" text-anchor="middle">{escape(text)}</text>'
    for place, text in frame.y_ticks:
        y = frame.pixels("y", place)
        yield f'<path class="grid" d="M{left} {y:.1f}H{right}"/>'
        yield f'<text x="{left - 6}" y="{y + 4:.1f}" text-anchor="end">{escape(text)}</text>'
    yield f'<path class="axis" d="M{left} {top}V{bottom}H{right}"/>'
    across, up = f"translate({(left + right) / 2} {bottom + 36})", f"translate(12 {bottom / 2}) rotate(-90)"
    for axis, place_of_label in ((chart.x, across), (chart.y, up)):
        yield f'<text class="name" transform="{place_of_label}">{escape(axis.label)}</text>'


def _mark(mark: Mark, frame: _Frame) -> str:
    if isinstance(mark, Rule):
        at = frame.pixels(mark.axis, mark.value)
        upright, level = f"{at:.1f} {frame.top}V{frame.bottom}", f"{frame.left} {at:.1f}H{frame.right}"
        way = upright if mark.axis == "x" else level
        return f'<path stroke="{mark.colour}" stroke-width="1.2"{_DASHES} d="M{way}"/>'
    x = frame.pixels("x", mark.x)
    if isinstance(mark, Band):
        y = frame.pixels("y", np.concatenate([mark.low, np.asarray(mark.high)[::-1]]))
        way = _polyline(np.concatenate([x, x[::-1]])[~np.isnan(y)], y[~np.isnan(y)])
        return f'<path fill="{mark.colour}" opacity="{mark.opacity}" d="{way}"/>'
    y = frame.pixels("y", mark.y)
    if isinstance(mark, Line):
        look = f'stroke="{mark.colour}" stroke-width="{mark.width}" opacity="{mark.opacity}"'
        return f'<path fill="none" {look}{_DASHES * mark.dashed} d="{_polyline(x, y)}"/>'
    return f'<g fill="{mark.colour}">{"".join(_dots(mark, x, y))}</g>'


def _polyline(x: Floats, y: Floats) -> str:
    present = ~np.isnan(x + y)
    joined = np.concatenate([[False], present[:-1]])
    steps = zip(joined[present].tolist(), x[present].tolist(), y[present].tolist(), strict=True)
    return "".join(f"{'L' if on else 'M'}{a:.1f} {b:.1f}" for on, a, b in steps)


def _dots(mark: Points, x: Floats, y: Floats) -> Iterator[str]:
    """Few points are drawn one by one. Many are counted in cells, as dark as their overlap would be."""
    radius, opacity = dot_look(len(x))
    present = np.flatnonzero(~np.isnan(x + y))
    if len(x) <= _SINGLE_POINTS:
        for k in present.tolist():
            name = f"<title>{escape(mark.names[k])}</title>" if mark.names else ""
            yield f'<path opacity="{opacity:.2f}" d="{_marker(x[k], y[k], radius, mark.shape)}">{name}</path>'
        return
    cells, counts = np.unique(np.rint(np.column_stack([x, y])[present] / 2) * 2, axis=0, return_counts=True)
    depths = np.minimum(np.log2(counts).astype(int), 4)
    for depth in np.unique(depths):
        way = "".join(f"M{a} {b}h0" for a, b in cells[depths == depth].astype(int).tolist())
        look = f'stroke-width="{2.4 * radius:.1f}" opacity="{1 - (1 - opacity) ** (2**depth):.2f}"'
        yield f'<path stroke="{mark.colour}" stroke-linecap="round" {look} d="{way}"/>'


def _marker(x: float, y: float, radius: float, shape: int) -> str:
    """A circle, a diamond or a square, so that colour is not the only difference between series."""
    if shape % 3 == 0:
        arc = f"a{radius:.1f} {radius:.1f} 0 1 0 "
        return f"M{x - radius:.1f} {y:.1f}{arc}{2 * radius:.1f} 0{arc}{-2 * radius:.1f} 0"
    if shape % 3 == 1:
        r = round(1.2 * radius, 1)
        return f"M{x - r:.1f} {y:.1f}l{r} {r} {r} {-r} {-r} {-r}z"
    r = round(0.9 * radius, 1)
    return f"M{x - r:.1f} {y - r:.1f}h{2 * r}v{2 * r}h{-2 * r}z"
