"""The report's map: the paths, and a layer of classes for each measure."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.output.colours import NO_VALUE, RAMPS, class_breaks, hatch_on, shades
from smallarea.output.columns import percent
from smallarea.output.geography import Outlines
from smallarea.output.report.grid import Grid
from smallarea.output.report.svg import shape_path
from smallarea.output.report.topic import Topic
from smallarea.output.views import has_direct, name_of
from smallarea.results.summary import direct_cv

_MARGIN = 20
_CHANCES = (0.05, 0.2, 0.8, 0.95)
_CV_STEPS = (0.25, 0.5, 0.75, 1, 1.5)


@dataclass(frozen=True)
class Layer:
    """The title of one map, and the label and the colour of each class."""

    title: str
    labels: list[str]
    colours: list[str]


@dataclass(frozen=True)
class Map:
    """`layers` go by topic and measure. `classes` has, for each row of the table, a digit for each measure.

    `title`, `key` and the fills in `paths` are the first view, which shows without a script.
    """

    measures: list[str]
    layers: list[list[Layer]]
    classes: list[str]
    spare_names: list[str]
    view: str
    stroke: float
    hatches: dict[str, str]
    title: str
    key: list[tuple[str, str | None]]
    paths: list[tuple[int, str, str]]
    notes: Sequence[str]


def map_of(
    outlines: Outlines, topics: Sequence[Topic], grid: Grid, cv_limit: float, notes: Sequence[str]
) -> Map:
    """The map of a report whose table is `grid`."""
    by_topic = [_layers(topic, cv_limit) for topic in topics]
    measures = list(dict.fromkeys(name for found in by_topic for name in found))
    layers = []
    classes: list[str] = []
    for topic, found in zip(topics, by_topic, strict=True):
        absent = Layer(f"{topic.name}: not available", [], []), "-" * len(topic.table)
        own = [found.get(name, absent) for name in measures]
        layers.append([layer for layer, _ in own])
        classes += map("".join, zip(*(digits for _, digits in own), strict=True))
    first, (width, height) = layers[0][0], outlines.size
    fills = _first_fills(grid, classes, first)
    shapes = outlines.shapes.items()
    paths = [(area, fills.get(area, NO_VALUE), shape_path(rings, height)) for area, rings in shapes]
    key: list[tuple[str, str | None]] = list(zip(first.labels, first.colours, strict=True))
    key += [("No sample", None)] * any(fill.startswith("url") for _, fill, _ in paths)
    key += [("No value", NO_VALUE)] * any(fill == NO_VALUE for _, fill, _ in paths)
    return Map(
        measures=measures,
        layers=layers,
        classes=classes,
        spare_names=[name_of(label) for label in outlines.labels[len(grid.areas) :]],
        view=f"{-_MARGIN} {-_MARGIN} {width + 2 * _MARGIN} {height + 2 * _MARGIN}",
        stroke=round(min(0.7, 10 / len(paths) ** 0.5), 2),
        hatches={colour: hatch_on(colour) for own in layers for layer in own for colour in layer.colours},
        title=", ".join([first.title, *grid.periods[-1:]]),
        key=key,
        paths=paths,
        notes=notes,
    )


def _first_fills(grid: Grid, classes: Sequence[str], layer: Layer) -> dict[int, str]:
    fills = {}
    for row, digits in zip(grid.rows, classes, strict=True):
        if row.part == 0 and row.period == max(len(grid.periods) - 1, 0) and digits[0] != "-":
            colour = layer.colours[int(digits[0])]
            fills[row.area] = colour if row.sampled else f"url(#h{colour[1:]})"
    return fills


def _layers(topic: Topic, cv_limit: float) -> dict[str, tuple[Layer, str]]:
    """Each measure's layer, with the class of each row. All periods share the classes."""
    table, notation = topic.table, topic.notation
    breaks = class_breaks(table["estimate"].to_numpy(), notation.places)
    cv_breaks = [step * cv_limit for step in _CV_STEPS]
    scales = {
        "estimate": (breaks, list(map(notation.text, breaks))),
        "cv": (cv_breaks, list(map(percent, cv_breaks))),
        "exceedance": (list(_CHANCES), list(map(percent, _CHANCES))),
    }
    measures = {"Estimate": (f"Estimate of {topic.name}", table["estimate"], "estimate")}
    if topic.has_cv:
        measures["CV"] = f"CV of {topic.name}", table["cv"], "cv"
    if topic.threshold is not None:
        title = f"Chance that {topic.name} is above {notation.text(topic.threshold)}"
        measures["Chance above the threshold"] = title, table["exceedance"], "exceedance"
    if has_direct(table):
        measures["Direct estimate"] = f"Direct estimate of {topic.name}", table["direct"], "estimate"
    if has_direct(table, "direct_variance"):
        measures["Direct CV"] = f"CV of the direct estimate of {topic.name}", direct_cv(table), "cv"
    if "truth" in table:
        measures["True value"] = f"True value of {topic.name}", table["truth"], "estimate"
    layers = {}
    for name, (title, values, kind) in measures.items():
        cuts, texts = scales[kind]
        layer = Layer(title, _class_labels(texts), shades(RAMPS[kind], len(cuts) + 1))
        layers[name] = layer, _digits(values.to_numpy(float), cuts)
    return layers


def _class_labels(breaks: Sequence[str]) -> list[str]:
    if not breaks:
        return ["All values"]
    return [f"under {breaks[0]}", *(f"{a} to {b}" for a, b in pairwise(breaks)), f"{breaks[-1]} or more"]


def _digits(values: Floats, breaks: Sequence[float]) -> str:
    return "".join(np.where(np.isnan(values), "-", np.digitize(values, breaks).astype(str)).tolist())
