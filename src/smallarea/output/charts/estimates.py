"""Charts of the estimates and their precision."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.types import Label
from smallarea.output.charts.chart import Axis, Band, Chart, Line, Mark, Points, Rule, Values, spans
from smallarea.output.colours import BLUE, GREY, INK, ORANGE, PURPLE, SERIES
from smallarea.output.columns import percent
from smallarea.output.views import Notation, has_direct, name_of, short_name, timeline
from smallarea.results.summary import direct_cv

NAMED_AREAS = 50
_MOST_INTERVALS = 160
_MOST_LINES = 60
_POWERS = {"se": 0.5, "mse": 1}  # of a variance


def point_names(index: pd.Index) -> list[str]:
    """The names that points show on hover, while there are few enough to tell apart."""
    return [name_of(label) for label in index] if len(index) <= 500 else []


def evenly(count: int, most: int) -> Ints:
    """At most `most` evenly spaced positions among `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def against_direct(table: pd.DataFrame, notation: Notation) -> Chart:
    """Model estimates against direct ones."""
    table = table[table["direct"].notna()]
    ends = _ends(table["direct"], table["estimate"])
    return Chart(
        "Model against direct estimates",
        Axis("Direct estimate", notation.percent),
        Axis("Model estimate", notation.percent),
        [
            Line(ends, ends, GREY, "Equal", dashed=True, width=1),
            Points(table["direct"], table["estimate"], names=point_names(table.index)),
        ],
        "Each point is a sampled area. A model pulls extreme direct estimates towards the middle, so the "
        "cloud is flatter than the line. A cloud that lies mostly on one side of it points to a bias.",
    )


def against_truth(table: pd.DataFrame, truth: pd.Series, notation: Notation) -> Chart:
    """Estimates, and any direct estimates, against the true values."""
    ends, names = _ends(truth), point_names(table.index)
    marks: list[Mark] = [Line(ends, ends, GREY, "Equal", dashed=True, width=1)]
    if has_direct(table):
        marks.append(Points(truth, table["direct"], ORANGE, "Direct", names, shape=1))
    marks.append(Points(truth, table["estimate"], BLUE, "Model" if has_direct(table) else "Estimate", names))
    return Chart(
        "Estimates against the true values",
        Axis("True value", notation.percent),
        Axis("Estimate", notation.percent),
        marks,
        "The nearer a point is to the line, the better the estimate.",
    )


def by_area(table: pd.DataFrame, notation: Notation, name: str) -> Chart:
    """Direct and model estimates side by side, from the least precise direct estimate to the most."""
    table = table[table["direct"].notna()]
    if has_direct(table, "n"):
        key, order = table["n"], "smallest sample first"
    elif has_direct(table, "direct_variance"):
        key, order = -table["direct_variance"], "least precise first"
    else:
        key, order = table["estimate"], "lowest estimate first"
    ranked = _Ranked(table.index, key.to_numpy(float), order, 2 * _MOST_INTERVALS)
    shown = table.iloc[ranked.rows]
    marks: list[Mark] = [
        ranked.strokes(shown["direct"], shown["estimate"], GREY, opacity=0.5),
        ranked.points(shown["direct"], ORANGE, "Direct", shape=1),
        ranked.points(shown["estimate"], BLUE, "Model"),
    ]
    caption = "Where the sample is weak, the model moves the estimate furthest."
    return ranked.chart("How far the model moves each area", Axis(name, notation.percent), marks, caption)


def intervals(tables: Mapping[str, pd.DataFrame], notation: Notation, name: str, level: float) -> Chart:
    """Estimates with their intervals, for tables that have the same rows, in the order of the first."""
    first, most = next(iter(tables.values())), _MOST_INTERVALS // len(tables)
    ranked = _Ranked(first.index, first["estimate"].to_numpy(), "lowest first", most)
    marks: list[Mark] = []
    for k, (label, table) in enumerate(tables.items()):
        shown, colour = table.iloc[ranked.rows], SERIES[k % len(SERIES)]
        shift = (k - (len(tables) - 1) / 2) * 0.6 / len(tables)
        groups = {label: (shown, colour, k)}
        if len(tables) == 1 and (unsampled := shown["in_sample"].eq(False)).any():
            values = shown[["estimate", "lower", "upper"]]
            groups = {
                "Sampled": (values.mask(unsampled, axis=0), colour, 0),
                "No sample": (values.where(unsampled, axis=0), PURPLE, 2),
            }
        for entry, (rows, colour, shape) in groups.items():
            marks.append(ranked.strokes(rows["lower"], rows["upper"], colour, shift, opacity=0.6))
            marks.append(ranked.points(rows["estimate"], colour, entry, shape, shift))
    title = f"Estimates with {percent(level)} intervals"
    caption = "Where two intervals overlap widely, the data do not settle which area is higher."
    if not any(table["lower"].notna().any() for table in tables.values()):
        title, caption = "Estimates", "No intervals were computed."
    return ranked.chart(title, Axis(name, notation.percent), marks, caption)


def precision(table: pd.DataFrame, measure: str, cv_limit: float) -> Chart:
    """The "cv", "se" or "mse" of each area, and that of its direct estimate where the table has it."""
    before = after = table[measure]
    if compared := has_direct(table, "direct_variance"):
        before = direct_cv(table) if measure == "cv" else table["direct_variance"] ** _POWERS[measure]
    before, after = before.where(np.isfinite(before)), after.where(np.isfinite(after))
    order = "most precise direct estimate first" if compared else "most precise first"
    ranked = _Ranked(table.index, np.lexsort([after, before]).argsort(), order, len(table))
    before, after, sampled = (column.iloc[ranked.rows] for column in (before, after, table["in_sample"]))
    marks: list[Mark] = [
        ranked.points(after.where(sampled), BLUE, "Model" if compared else "Sampled" * (not sampled.all())),
        *([] if sampled.all() else [ranked.points(after.mask(sampled), PURPLE, "No sample", shape=2)]),
    ]
    if compared:
        marks.insert(0, ranked.points(before, ORANGE, "Direct", shape=1))
    values = np.concatenate([before, after])
    values = values[np.isfinite(values)]
    log = bool(len(values) and values.min() > 0 and values.max() > 6 * np.median(values))
    axis = Axis(f"{measure.upper()}{', log scale' * log}", measure == "cv", log, floor=None if log else 0)
    if measure == "cv":
        marks.append(Rule("x" if ranked.named else "y", cv_limit, f"Limit, {percent(cv_limit)}"))
    title = {"cv": "Coefficient of variation", "se": "Standard error", "mse": "Mean squared error"}[measure]
    caption = "The CV is the standard error as a share of the estimate: the smaller, the more precise."
    return ranked.chart(title + " before and after" * compared, axis, marks, caption * (measure == "cv"))


def over_time(table: pd.DataFrame, notation: Notation, name: str) -> Chart:
    """A panel's estimates: each area while they are few, and the spread of the areas in each period."""
    times = timeline(table)
    wide, places, axis = table["estimate"].unstack(1)[times.index], times.to_numpy(), _time_axis(times)
    lowest, low, middle, high, highest = wide.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy()
    marks: list[Mark] = [Band(places, low, high, label="Middle half", opacity=0.3)]
    if len(wide) <= _MOST_LINES:
        x, y = np.tile([*places, np.nan], len(wide)), np.column_stack([wide, np.full(len(wide), np.nan)])
        marks.append(Line(x, y.ravel(), GREY, "An area", width=0.8, opacity=0.6))
    else:
        marks.append(Band(places, lowest, highest, label="Middle 90%", opacity=0.12))
    marks.append(Line(places, middle, INK, "Median area", width=2.2))
    caption = "The bands show how much the areas differ, not how uncertain they are."
    return Chart("All areas over time", axis, Axis(name, notation.percent), marks, caption)


def area_over_time(table: pd.DataFrame, area: Label, notation: Notation, level: float) -> Chart:
    """One area of a panel, with its intervals and its direct estimates."""
    times, rows = timeline(table), table[table.index.get_level_values(0).isin([area])].droplevel(0)
    own = times[times.index.isin(rows.index)]
    rows, places = rows.reindex(own.index), own.to_numpy()
    marks: list[Mark] = [
        Band(places, rows["lower"], rows["upper"], label=f"{percent(level)} interval"),
        Line(places, rows["estimate"], label="Estimate"),
        Points(places, rows["estimate"]),
    ]
    if has_direct(table):
        marks.append(Points(places, rows["direct"], ORANGE, "Direct", shape=1))
    return Chart(short_name(area), _time_axis(times), Axis("", notation.percent), marks)


def _time_axis(times: pd.Series) -> Axis:
    """As many periods are named as have room."""
    places, names = times.to_numpy(), [short_name(period, 14) for period in times.index]
    room = np.ptp(places) * (max(map(len, names)) + 2) / 40
    ticks = [0]
    for k in range(1, len(places)):
        if places[k] - places[ticks[-1]] >= room:
            ticks.append(k)
    return Axis(names=[names[k] for k in ticks], places=places[ticks].tolist())


def _ends(*columns: pd.Series) -> Floats:
    values = np.concatenate(columns)
    values = values[np.isfinite(values)]
    return np.array([values.min(), values.max()] if len(values) else [0.0, 1.0])


class _Ranked:
    """Areas in order along one axis: by name down the side while they are few, else by rank along the bottom.

    Of more than `most` areas, evenly spaced ranks are shown, and the axis says so.
    """

    def __init__(self, index: pd.Index, key: Values, order: str, most: int) -> None:
        self.named = len(index) <= NAMED_AREAS
        ranks = evenly(len(index), max(most, NAMED_AREAS))
        self.rows = np.argsort(key, kind="stable")[ranks]
        self._labels = index[self.rows]
        self._step = len(index) / len(ranks)
        self._places = ranks[::-1] if self.named else ranks + 1.0
        shown = f" ({len(ranks):,} of {len(index):,} shown)" if len(ranks) < len(index) else ""
        self._title = f"{'Areas' if index.nlevels == 1 else 'Rows'}, {order}{shown}"

    def points(self, values: Values, colour: str, label: str, shape: int = 0, shift: float = 0) -> Points:
        x, y = self._oriented(self._shifted(shift), np.asarray(values, dtype=float))
        return Points(x, y, colour, label, point_names(self._labels), shape)

    def strokes(self, low: Values, high: Values, colour: str, shift: float = 0, opacity: float = 1) -> Line:
        x, y = self._oriented(*spans(self._shifted(shift), low, high))
        return Line(x, y, colour, width=1.6 if self.named else 1.0, opacity=opacity)

    def chart(self, title: str, values: Axis, marks: Sequence[Mark], caption: str) -> Chart:
        if self.named:
            return Chart(title, values, Axis(names=[*map(short_name, self._labels[::-1])]), marks, caption)
        return Chart(title, Axis(self._title, whole=True), values, marks, caption)

    def _shifted(self, shift: float) -> Floats:
        return self._places + shift * (-1 if self.named else self._step)

    def _oriented(self, places: Floats, values: Floats) -> tuple[Floats, Floats]:
        return (values, places) if self.named else (places, values)
