"""The rows of results, found by their labels."""

from collections.abc import Hashable, Mapping

import pandas as pd

from smallarea.base.arrays import Ints
from smallarea.base.errors import InputError, listing, quoted
from smallarea.base.notes import warn
from smallarea.inputs.labels import match, mismatch, spelling, united
from smallarea.results.contents import Contents


def area_codes(result: Contents) -> tuple[Ints, pd.Index]:
    """Each row's position among the areas, and those, under the name by which a `Key` is known."""
    codes, areas = pd.factorize(result.area_labels)
    return codes, areas.rename(result.area_labels.name)


def aligned(tables: Mapping[str, pd.DataFrame], *, report: bool = True) -> dict[str, pd.DataFrame]:
    """Each table on the union of the labels, spelled and ordered as in the first that has them.

    With `report`, a warning names the labels of a table that both lacks some and has others.
    """
    first, index = next((name, table.index) for name, table in tables.items())
    placed = {}
    for name, table in tables.items():
        own = table.index
        found = match(own, index, repr(name), repr(first))
        if (found < 0).all():
            raise InputError(
                f"The results have no area in common. {mismatch(own, index, found, repr(name), repr(first))}"
            )
        if report and (found < 0).any() and (found >= 0).sum() < len(index):
            warn(mismatch(own, index, found, repr(name), "the results before it"))
        index, places = united(index, own, found)
        placed[name] = table.set_axis(places)
    return {name: table.reindex(range(len(index))).set_axis(index) for name, table in placed.items()}


def find_period(label: object, periods: pd.Index, argument: str) -> int:
    """The position of a period, which may be written as it prints."""
    exact = {period: i for i, period in enumerate(periods)}
    if isinstance(label, Hashable) and label in exact:
        return exact[label]
    found = [i for i, text in enumerate(periods.astype(str)) if spelling(text) == spelling(label)]
    if len(found) == 1:
        return found[0]
    raise InputError(
        f"{argument}={quoted(label)} is not a period of this result, which has "
        f"{listing(periods.astype(str), most=20)}. To predict another, add rows for it to the data."
    )
