"""The rows of a survey that count towards an estimate, and the areas that they fall in."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows
from smallarea.inputs.formulas.conditions import row_condition
from smallarea.inputs.labels import note_without_area
from smallarea.inputs.periods import note_far_periods
from smallarea.inputs.population.census_means import collapsed
from smallarea.models.direct.design import Design
from smallarea.models.direct.sampling import sums
from smallarea.models.direct.stages import ROWS, as_names, crossed_codes
from smallarea.numerics.indicators import ratio

LAYOUTS = ("none", "area", "panel")  # by the number of area columns
Array = TypeVar("Array", Floats, Ints, Bools)


@dataclass(frozen=True, eq=False)
class Domains:
    """The n rows with a response and a weight, in the areas `labels`.

    `used` marks them among the survey's rows. The others stay in the design: their clusters still count.
    `unanswered` is the weight of the rows that would be used if they had a response.
    """

    design: Design
    labels: pd.Index
    used: Bools
    area: Ints
    y: Floats
    weights: Floats
    unanswered: float = 0.0

    @property
    def count(self) -> int:
        return len(self.labels)

    @cached_property
    def n(self) -> Ints:
        """The number of rows in each area."""
        return np.bincount(self.area, minlength=self.count)

    @cached_property
    def weight_sum(self) -> Floats:
        """Σw in each area, its estimated size."""
        return self.sums(self.weights)

    @cached_property
    def kish_size(self) -> Floats:
        """(Σw)²/Σw², the effective sample size that the weights alone allow (Kish 1965)."""
        return ratio(self.weight_sum**2, self.sums(self.weights**2))

    def sums(self, values: Floats) -> Floats:
        """Sums by area."""
        return sums(self.area, values, self.count)

    def take(self, values: Array) -> Array:
        """The used rows of an array whose last axis has all the survey's rows."""
        return values if len(self.y) == len(self.used) else np.compress(self.used, values, axis=-1)

    def name(self, areas: Bools) -> str:
        """`areas 'a' and 'b'`, for messages."""
        return Rows("", self.labels).name(areas)


def area_columns(area: object) -> list[Hashable]:
    """The columns that `area=` names: none, the area, or the area and the period."""
    names = as_names(area)
    if len(names) > 2 or (area is not None and not names) or not all(isinstance(n, Hashable) for n in names):
        raise InputError(
            "area= takes one column, or two for a panel, as in area=['district', 'year']. For areas that "
            "several columns name, give sa.Key('province', 'district')."
        )
    return names


def area_codes(table: pd.DataFrame, names: Sequence[Hashable]) -> tuple[Ints, pd.Index]:
    """Each row's area, −1 for none, and the sorted labels. Without an area column there is one, "all"."""
    if not names:
        return np.zeros(len(table), dtype=np.intp), pd.Index(["all"], name="area")
    codes, labels = crossed_codes(table, names, "area", missing=True)
    note_without_area(codes, " or ".join(map(str, names)), ROWS, "Such rows stay in the design, in no area.")
    if len(names) > 1:
        note_far_periods(labels.unique(level=1))
    return codes, labels


def subpopulation(codes: Ints, where: str | None, table: pd.DataFrame) -> Ints:
    """The areas' codes, with −1 for the rows that do not meet a condition."""
    if where is None:
        return codes
    holds = row_condition(where, table, ROWS)
    if not (holds == 1).any():
        raise InputError(f"No row of the survey meets where={where!r}. Check the condition.")
    _note_left_out(np.isnan(holds), f"Missing values leave {where!r} open", "but outside the subpopulation")
    return np.where(holds == 1, codes, -1)


def find_domains(design: Design, y: Floats, response: str, area: Ints, labels: pd.Index) -> Domains:
    """Set aside the rows without an area, a response or a weight, and say how many the last two are."""
    inside, missing, weightless = area >= 0, np.isnan(y), design.weights == 0
    used = inside & ~(missing | weightless)
    if used.all():
        return Domains(design, labels, used, area, y, design.weights)
    ROWS.refuse(
        design.unweighed & inside & ~missing,
        f"Column {design.weights_column!r}",
        "is missing",
        f"Those rows have a value of {response!r}: fill in their weights, or give 0 to keep them out.",
    )
    if not used.any():
        raise InputError(f"No row of the survey has both a value of {response!r} and a positive weight.")
    _note_left_out(inside & missing, f"{response!r} is missing")
    _note_left_out(inside & weightless & ~missing, "The weight is 0")
    unanswered = float(design.weights[inside & missing].sum())
    return Domains(design, labels, used, area[used], y[used], design.weights[used], unanswered)


def _note_left_out(rows: Bools, fault: str, effect: str = "but do not count in the estimates") -> None:
    if rows.any():
        warn(
            f"{fault} in {counted(int(rows.sum()), 'row')} of {len(rows):,} ({ROWS.name(rows)}). "
            f"Such rows stay in the design, {effect}."
        )


def check_sizes(sizes: Floats, domains: Domains, source: str) -> None:
    """Refuse known population sizes that the sample or its weights contradict."""
    if (short := sizes < domains.n).any():
        raise InputError(
            f"The population in {source} is smaller than the sample in {domains.name(short)}. Give the "
            "number of units, not thousands or shares."
        )
    weighted, known = domains.weights.sum() + domains.unanswered, sizes[domains.n > 0].sum()
    if not known / 2 < weighted < 2 * max(known, sizes.sum()):
        warn(
            f"The weights sum to {weighted:,.0f}, but the population in {source} is {known:,.0f} in the "
            "sampled areas. With known sizes the weights must count units, or the estimates are far off."
        )


def check_subpopulation_size(known: float, part: float, whole: float) -> None:
    """Warn if the `known` size is nearer to the weight of the `whole` survey than to that of its `part`."""
    if 0 < part < whole and known > np.sqrt(part * whole):
        warn(
            f"sizes= sums to {known:,.0f}, which looks like the whole population (weights {whole:,.0f}) and "
            f"not the part that meets where= ({part:,.0f}). If so, the means are too small: give the sizes "
            "of that part, or leave out sizes=."
        )


def area_table(table: pd.DataFrame, area: Ints, labels: pd.Index, skip: Sequence[Hashable]) -> pd.DataFrame:
    """The survey's columns that have one value in each area, such as its region, for the tools' `by=`."""
    if (area < 0).any():
        table, area = table[area >= 0], area[area >= 0]
    return collapsed(table, area, labels, skip)
