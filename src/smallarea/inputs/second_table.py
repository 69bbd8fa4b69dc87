"""A second table that goes with the first: its area column may have another name."""

from collections.abc import Collection, Hashable, Iterable, Mapping

import pandas as pd

from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.codebook import entry
from smallarea.inputs.key import Key, parts, split
from smallarea.inputs.labels import label_codes, spelling
from smallarea.inputs.names import renamed, spellings
from smallarea.inputs.tables import ROW_NAMES, load_table

_ENOUGH = 0.8  # of the first table's labels; `match` names the rest


def load_second(
    table: object,
    argument: str,
    area: Hashable,
    first: pd.DataFrame | None,
    *,
    columns: Iterable[object] = (),
) -> pd.DataFrame:
    """As `load_table`. If there is no column `area`, the one that holds the areas of `first` gets that name.

    `columns` are the names that the formula and the other arguments use.
    """
    used = [name for name in columns if isinstance(name, str | Key)]
    frame = load_table(table, argument, labels=[area], columns=used)
    if first is None or not lacking_parts(area, frame.columns) or area in frame.columns:
        return frame
    found = {name: spelled(values) for name, values in frame.items() if name not in parts(*used)}
    return renamed(frame, area_columns_among(found, area, frame.columns, first, f"the {argument}"))


def lacking_parts(area: Hashable, columns: Collection[Hashable]) -> list[Hashable]:
    """The columns of `area` that are not there under any spelling."""
    return [name for name in parts(area) if not spellings(name, columns)]


def spelled(values: pd.Series) -> set[object]:
    """The labels that a column may stand for, whatever their spelling: its values, and their codes."""
    try:
        distinct = values.dropna().unique().tolist()
    except TypeError:  # lists in the cells
        return set()
    codes = entry(values, values.name).get("codes", {})
    return set(map(spelling, [*distinct, *(codes[label] for label in distinct if label in codes)]))


def area_columns_among(
    found: Mapping[Hashable, set[object]],
    area: Hashable,
    columns: Collection[Hashable],
    first: pd.DataFrame,
    source: str,
) -> dict[Hashable, Hashable]:
    """For each lacking column of `area`, the one column whose `spelled` values are its labels in `first`."""
    names: dict[Hashable, Hashable] = {}
    lacking = lacking_parts(area, columns)
    for level in split(label_codes(first, area, "the first table", missing=True)[1]):
        if level.name not in lacking:
            continue
        codes = entry(first, level.name).get("codes", {})
        known = [{spelling(label), spelling(codes.get(label, label))} for label in level.unique()]
        fitting = [
            name
            for name, values in found.items()
            if name not in (*names, *parts(area))
            and sum(not values.isdisjoint(ways) for ways in known) >= _ENOUGH * len(known)
            and not (name in ROW_NAMES and all(str(value).isdigit() for value in values))
        ]
        if len(fitting) > 1:
            raise InputError(
                f"There is no column {level.name!r} in {source}, and {listing(fitting)} could each be it. "
                "Rename the one that holds the areas."
            )
        if fitting:
            warn(
                f"There is no column {level.name!r} in {source}. Column {fitting[0]!r} holds its labels, and "
                "was taken for it."
            )
            names[fitting[0]] = level.name
    return names
