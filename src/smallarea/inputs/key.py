"""Areas that several columns identify together, such as a province and a district.

Inside the package such areas have one flat index: its labels are tuples, and its name is the `Key`. So a
second level always means a period, an indicator or a category. `expanded` gives each column its own level for
the user, and `regrouped` takes the user's levels back.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from smallarea.base.errors import InputError

Labelled = TypeVar("Labelled", pd.DataFrame, pd.Series)


@dataclass(frozen=True, init=False, repr=False)
class Key:
    """The columns that name an area together, as in `area=sa.Key("province", "district")`.

    Use it where a name is unique only within a larger area. A result's index gets a level for each column.
    """

    columns: tuple[str | int, ...]

    def __init__(self, *columns: str | int) -> None:
        are_names = all(isinstance(name, str | int) for name in columns)
        if not are_names or len(set(columns)) < max(len(columns), 2):
            raise InputError(
                "sa.Key takes the names of two or more different columns, as in sa.Key('province', "
                f"'district'), not {repr(columns)[:200]}."
            )
        object.__setattr__(self, "columns", columns)

    def __repr__(self) -> str:
        return f"sa.Key({', '.join(map(repr, self.columns))})"

    def __str__(self) -> str:
        return label_text(self.columns)


def parts(*names: object) -> list[Hashable]:
    """The plain columns behind some names: those of a `Key` in its place, and none for what is no name."""
    given = (name for name in names if name is not None and isinstance(name, Hashable))
    groups = (name.columns if isinstance(name, Key) else (name,) for name in given)
    return [part for group in groups for part in group]


def label_text(label: object) -> str:
    """A label for a chart or a page: "North / Central" for that of a `Key`."""
    return " / ".join(map(label_text, label)) if isinstance(label, tuple) else str(label)


def flat_index(labels: Iterable[Hashable], name: Hashable = None) -> pd.Index:
    """An index of one level. `pd.Index` would spread a list of tuples over several."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def joined(levels: Sequence[pd.Index], name: Hashable) -> pd.Index:
    """The flat index whose tuples have these parts."""
    return flat_index(zip(*(level.tolist() for level in levels), strict=True), name)


def split(labels: pd.Index) -> list[pd.Index]:
    """One index for each column of a `Key`; any other index alone in a list."""
    if not isinstance(labels.name, Key):
        return [labels]
    codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
    return [
        pd.Index([label[j] for label in distinct], name=name).take(codes)
        for j, name in enumerate(labels.name.columns)
    ]


def expanded_index(index: pd.Index) -> pd.Index:
    """The index as users see it, with a level for each column of a `Key`."""
    if not any(isinstance(name, Key) for name in index.names):
        return index
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return pd.MultiIndex.from_arrays([part for level in levels for part in split(level)])


def expanded(table: Labelled) -> Labelled:
    """A frame or Series as users see it: a `Key` in its axes becomes levels, and in its columns, columns."""
    for axis, labels in enumerate(table.axes):
        if (shown := expanded_index(labels)) is not labels:
            table = table.set_axis(shown, axis=axis)
    if isinstance(table, pd.DataFrame) and table.columns.dtype == object:
        for key in [name for name in table.columns if isinstance(name, Key)]:
            table = table.drop(columns=list(key.columns), errors="ignore")
            at = list(table.columns).index(key)
            for part in reversed(split(pd.Index(table.pop(key)))):
                table.insert(at, part.name, part)
    return table


def regrouped(index: pd.Index, names: Sequence[Hashable]) -> pd.Index:
    """The user's index under our `names`, with the levels of a `Key` among them joined.

    Levels are taken by name if they have these names, and otherwise in order. An index with another number
    of levels is returned as it is.
    """
    wanted = [part for name in names for part in (parts(name) or [None])]
    if len(wanted) == len(names) or index.nlevels != len(wanted):
        return index
    by_name = set(index.names) == set(wanted) and len(set(wanted)) == len(wanted)
    order = [index.names.index(name) for name in wanted] if by_name else range(len(wanted))
    levels = (index.get_level_values(level) for level in order)
    groups = [
        joined([next(levels) for _ in name.columns], name) if isinstance(name, Key) else next(levels)
        for name in names
    ]
    return groups[0] if len(groups) == 1 else pd.MultiIndex.from_arrays(groups)
