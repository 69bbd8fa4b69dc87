"""The arguments of `Survey.calibrate`, turned into equations; and what is said when they have no solution."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted, listing, quoted
from smallarea.base.notes import warn
from smallarea.inputs.columns import KeptRows, Rows, column, numbers
from smallarea.inputs.key import parts
from smallarea.inputs.labels import match, mismatch, require_unique, unmatched
from smallarea.inputs.options import number, one_of
from smallarea.inputs.population.area_means import first_rows
from smallarea.models.direct.calibration import MET, Calibration, Distance, Equations
from smallarea.models.direct.sampling import compact
from smallarea.models.direct.stages import ROWS, as_names, crossed_codes

METHODS = ("linear", "raking", "logit")
_ROWS_PER_TARGET = 20  # with 10, simulated variances are a fifth too low
Targets = Mapping[Hashable, float | Mapping[Hashable, float] | pd.Series]


@dataclass(frozen=True, eq=False)
class _Margin:
    """The `counts` of the categories `labels`, and each row's category."""

    name: Hashable
    counts: Floats
    labels: pd.Index
    codes: Ints


@dataclass(frozen=True, eq=False)
class _Total:
    """The `total` of a column, and each row's value."""

    name: Hashable
    total: float
    values: Floats


def check_distance(method: object, bounds: object) -> Distance:
    """The method, with its bounds."""
    method = one_of(method, METHODS, "method")
    if bounds is None:
        if method == "logit":
            raise InputError(
                "method='logit' needs bounds= on the ratio of new to old weights, such as (0.5, 2)."
            )
        return Distance(method)
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise InputError("bounds= takes the least and the greatest ratio of new to old weights: (0.5, 2).")
    lower, upper = (
        end if method != "logit" and end in (-np.inf, np.inf) else number(end, "bounds") for end in bounds
    )
    if not lower < 1 < upper:
        raise InputError(
            f"bounds= limits the ratio of new to old weights, so ({lower:g}, {upper:g}) must lie on both "
            "sides of 1. If all weights must grow or shrink, scale them first."
        )
    return Distance(method, float(lower), float(upper))


def margin_columns(targets: object) -> list[Hashable]:
    """The columns whose categories have counts."""
    if not isinstance(targets, Mapping) or not targets:
        raise InputError(
            "The targets map columns to their population figures, as in {'sex': {'f': 510, 'm': 490}, "
            "'income': 3.2e7}."
        )
    margins = [key for key, value in targets.items() if isinstance(value, Mapping | pd.Series)]
    return [name for key in margins for name in as_names(key)]


def calibrated(table: pd.DataFrame, weights: Floats, targets: Targets, distance: Distance) -> Calibration:
    """Calibrate the rows that have a weight."""
    kept = weights != 0
    margins = [
        _margin(table, kept, key, v) for key, v in targets.items() if isinstance(v, Mapping | pd.Series)
    ]
    totals = [
        _total(table, kept, key, v) for key, v in targets.items() if not isinstance(v, Mapping | pd.Series)
    ]
    count = sum(len(margin.counts) for margin in margins) + len(totals)
    limits.require_within(count, limits.DESIGN_COLUMNS, "targets", "Calibrate each region on its own.")
    equations = _equations(margins, totals, kept)
    ratio = equations.solve(weights, distance)
    if not (equations.misses(weights, ratio) < MET).all():
        raise _unmet(margins, totals, equations, weights, distance, ratio)
    ratio = np.where(kept, ratio[equations.cell], 1)
    if (negative := weights * ratio < 0).any():
        warn(
            f"Calibration makes {counted(int(negative.sum()), 'weight')} negative ({ROWS.name(negative)}). "
            "Means and totals allow that; for the rest, use method='raking' or bounds=."
        )
    if kept.sum() < _ROWS_PER_TARGET * count:
        warn(
            f"Calibrating {counted(int(kept.sum()), 'row')} to {counted(count, 'total')} leaves fewer than "
            f"{_ROWS_PER_TARGET} rows for each, so variances will come out too low. Merge small categories."
        )
    bounded = f" within {distance.lower:g} to {distance.upper:g}" * (distance != Distance(distance.method))
    description = f"{distance.method}{bounded}, to {counted(count, 'total')} of {listing(list(targets))}"
    return Calibration(equations, distance, weights, ratio, description)


def _total(table: pd.DataFrame, kept: Bools, name: Hashable, total: object) -> _Total:
    given = number(total, f"The target of {quoted(name)} (unless it maps categories to their counts)")
    values = np.zeros(len(kept))
    own = column(table, name, ROWS.source, "a target")
    values[kept] = numbers(own[kept], f"Column {name!r}", KeptRows(ROWS.source, kept=kept))
    return _Total(name, given, values)


def _margin(
    table: pd.DataFrame, kept: Bools, key: Hashable, counts: Mapping[Hashable, float] | pd.Series
) -> _Margin:
    names, source = parts(*as_names(key)), f"the targets of {quoted(key)}"
    given = counts if isinstance(counts, pd.Series) else pd.Series(dict(counts))
    if not len(given) or given.index.nlevels != len(names):
        raise InputError(
            f"Each entry in {source} needs one category of each of those columns, and its count."
        )
    require_unique(given.index, source, "Give each category once.")
    totals = numbers(given, "The count", _Categories(source, given.index))
    own = table[[column(table, name, ROWS.source, "a target").name for name in names]]
    # A row without a weight may lack its category. It takes another row's, which changes no total.
    own = own if kept.all() else own.iloc[np.where(kept, np.arange(len(kept)), kept.argmax())]
    codes, labels = crossed_codes(own, names, "a target")
    found = match(labels, given.index, ROWS.source, source)
    spare = unmatched(given.index, found)
    if (found < 0).any():
        raise InputError(
            f"{mismatch(labels, given.index, found, ROWS.source, source)} Give every category its count."
        )
    if len(empty := spare[totals[spare] != 0]):
        raise InputError(
            f"No row with a weight has {quoted(key)} = {listing(given.index[empty])}, so that target cannot "
            "be met. Merge the category with a like one, in the survey and in the targets."
        )
    remedy = "The survey has rows there: correct the count, or merge the category with a like one."
    _Categories(source, labels).refuse(totals[found] <= 0, "The count", "is not positive", remedy)
    return _Margin(key, totals[found], labels, codes)


class _Categories(Rows):
    def name(self, mask: Bools) -> str:
        assert self.labels is not None
        return listing(self.labels[mask])


def _population(margins: Sequence[_Margin], rows: int) -> float:
    """The size of the population, on which the margins must agree."""
    sizes = [float(margin.counts.sum()) for margin in margins]
    if np.ptp(sizes) > MET / 10 * sizes[0]:
        shown = ", ".join(f"{quoted(m.name)} to {size:,.14g}" for m, size in zip(margins, sizes, strict=True))
        raise InputError(
            f"The margins disagree on the total of the population: they sum {shown}. Correct them, or scale "
            "them to one total if they were rounded."
        )
    if sizes[0] < rows / 2:
        warn(
            f"The targets sum to {sizes[0]:,.6g}, for a survey of {rows:,} rows. If they are shares or "
            "thousands, so are the new weights and every estimated total."
        )
    return sizes[0]


def _equations(margins: Sequence[_Margin], totals: Sequence[_Total], kept: Bools) -> Equations:
    """Where margins fix the size of the population, the other variables are centred, which keeps accuracy."""
    sizes, figures = [len(margin.counts) for margin in margins], np.array([one.total for one in totals])
    codes = np.array([margin.codes for margin in margins], dtype=np.intp).reshape(-1, len(kept))
    values = np.array([one.values for one in totals]).reshape(-1, len(kept)).T
    counts = [margin.counts for margin in margins]
    if margins:
        population = _population(margins, int(kept.sum()))
        counts = [own * (population / own.sum()) for own in counts]
        centres = np.median(values[kept], axis=0) if totals else figures
        rest = figures - centres * population
        values, figures = values - centres, np.where(np.abs(rest) < 1e-12 * np.abs(figures), 0, rest)
    cell: Ints = np.arange(len(kept))
    if not totals:
        cell, cells = np.zeros(len(kept), dtype=np.intp), 1
        for own, size in zip(codes, sizes, strict=True):
            cell, keys = compact(cell * size + own, cells * size)
            cells = len(keys)
        codes, values = codes[:, first_rows(cell, cells)], np.zeros((cells, 0))
    return Equations(codes, sizes, values, cell, np.concatenate([*counts, figures]))


def _unmet(
    margins: Sequence[_Margin],
    totals: Sequence[_Total],
    equations: Equations,
    weights: Floats,
    distance: Distance,
    ratio: Floats,
) -> InputError:
    categories = [f"{quoted(margin.name)} = {quoted(label)}" for margin in margins for label in margin.labels]
    names = np.array([*categories, *(quoted(one.name) for one in totals)])

    def worst(misses: Floats) -> str:
        order = np.argsort(-misses, kind="stable")[: int((misses >= MET).sum())]
        return ", ".join(names[order[:6]]) + f" and {len(order) - 6:,} more" * (len(order) > 6)

    linear = equations.misses(weights, equations.solve(weights, Distance("linear")))
    if (linear >= MET).any():
        return InputError(
            f"The targets contradict each other: in this sample the others fix the total of {worst(linear)} "
            "at another value. Correct those figures, or leave out one of the variables."
        )
    lower = max(distance.lower, 0 if distance.method == "raking" else -np.inf)
    beyond = _beyond(margins, totals, weights, max(lower, -1e100), min(distance.upper, 1e100))
    misses = beyond if beyond.any() else equations.misses(weights, ratio)
    remedy = "Widen bounds=" if distance != Distance(distance.method) else "Try method='linear'"
    return InputError(
        f"The target of {worst(misses)} cannot be met{'' if beyond.any() else ' beside the others'} with "
        f"weights between {lower:g} and {distance.upper:g} times the old ones. {remedy}, merge small "
        "categories, or check the figures and their units."
    )


def _beyond(
    margins: Sequence[_Margin], totals: Sequence[_Total], weights: Floats, lower: float, upper: float
) -> Floats:
    """1 for each target that is out of reach even on its own, and 0 for the others."""
    sides = [(np.bincount(margin.codes, weights), 0.0, margin.counts) for margin in margins]
    for one in totals:
        parts = weights * one.values
        sides.append((parts[parts > 0].sum(), parts[parts < 0].sum(), np.array([one.total])))
    outside = [
        (goal < lower * up + upper * down) | (goal > upper * up + lower * down) for up, down, goal in sides
    ]
    return np.concatenate(outside).astype(float)
