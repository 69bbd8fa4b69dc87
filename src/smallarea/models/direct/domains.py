"""The rows of a survey that count towards an estimate, and the areas that they fall in."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted
from smallarea.base.notes import warn
from smallarea.inputs.area_means import constant_within, first_rows
from smallarea.inputs.columns import Rows
from smallarea.models.direct.design import ROWS, Survey, as_names, crossed_codes
from smallarea.numerics.indicators import ratio

LAYOUTS = ("none", "area", "panel")  # by the number of area columns


@dataclass(frozen=True, eq=False)
class Domains:
    """The n rows with a response and a positive weight, in the areas `labels`.

    `used` marks them among the survey's rows. The others stay in the design: their clusters still count.
    """

    survey: Survey
    labels: pd.Index
    used: Bools
    area: Ints
    y: Floats
    weights: Floats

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
        return np.bincount(self.area, values, minlength=self.count).astype(float, copy=False)

    def take(self, values: Any) -> Any:
        """The used rows of an array that has all the survey's rows."""
        return values if len(self.y) == len(self.used) else values[self.used]

    def one_of_each(self, values: Any) -> Any:
        """Some row's value for each area; 0 for an area without rows."""
        chosen = np.zeros(self.count, dtype=values.dtype)
        chosen[self.area] = values
        return chosen

    def all_equal(self, values: Any) -> Bools:
        """The sampled areas in which all rows have the same value."""
        return (self.n > 0) & (self.sums(self.one_of_each(values)[self.area] != values) == 0)

    def name(self, areas: Bools) -> str:
        """`areas 'a' and 'b'`, for messages."""
        return Rows("", self.labels).name(areas)


def area_columns(area: Any) -> list[Any]:
    """The columns that `area=` names: none, the area, or the area and the period."""
    names = as_names(area)
    if len(names) > 2 or (area is not None and not names) or not all(isinstance(n, Hashable) for n in names):
        raise InputError(
            "area= takes one column, or two for a panel, as in area=['district', 'year']. For finer "
            "domains, combine their columns into one."
        )
    return names


def area_codes(table: pd.DataFrame, names: list[Any]) -> tuple[Ints, pd.Index]:
    """Each row's area, and the sorted labels. Without an area column there is one area, "all"."""
    if not names:
        return np.zeros(len(table), dtype=np.intp), pd.Index(["all"], name="area")
    return crossed_codes(table, names, "area")


def find_domains(survey: Survey, y: Floats, response: str, area: Ints, labels: pd.Index) -> Domains:
    """Set aside the rows without a response or a weight, and say how many they are."""
    missing, weightless = np.isnan(y), survey._weights == 0
    used = ~(missing | weightless)
    if used.all():
        return Domains(survey, labels, used, area, y, survey._weights)
    if not used.any():
        raise InputError(f"No row of the survey has both a value of {response!r} and a positive weight.")
    for rows, fault in ((missing, f"{response!r} is missing"), (weightless & ~missing, "The weight is 0")):
        if rows.any():
            warn(
                f"{fault} in {counted(int(rows.sum()), 'row')} of {len(y):,} ({ROWS.name(rows)}). "
                "Such rows stay in the design, but do not count in the estimates."
            )
    return Domains(survey, labels, used, area[used], y[used], survey._weights[used])


def check_sizes(sizes: Floats, domains: Domains, source: str) -> None:
    """Refuse known population sizes that the sample or its weights contradict."""
    if (short := sizes < domains.n).any():
        raise InputError(
            f"The population in {source} is smaller than the sample in {domains.name(short)}. Give the "
            "number of units, not thousands or shares."
        )
    weighted, known = domains.survey._weights.sum(), sizes[domains.n > 0].sum()
    if not known / 2 < weighted < 2 * max(known, sizes.sum()):
        warn(
            f"The weights sum to {weighted:,.0f}, but the population in {source} is {known:,.0f} in the "
            "sampled areas. With known sizes the weights must count units, or the estimates are far off."
        )


def area_table(table: pd.DataFrame, area: Ints, labels: pd.Index, skip: list[Any]) -> pd.DataFrame:
    """The survey's columns that have one value in each area, such as its region, for the tools' `by=`."""
    first = first_rows(area, len(labels))
    names = [name for name in table if name not in skip and constant_within(table[name], area, first)]
    return table[names].iloc[first].set_axis(labels)
