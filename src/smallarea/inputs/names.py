"""Finding a column by its name, also where the name is written in another case or with spaces."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable

import pandas as pd

from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.notes import warn
from smallarea.inputs.codebook import annotated, entry
from smallarea.inputs.key import Key, parts


def _loose(name: object) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", str(name)).strip().casefold())


def spellings(name: Hashable, columns: Collection[Hashable]) -> list[Hashable]:
    """The columns that a name may stand for: itself if it is there, else those that are written nearly so."""
    if name in columns:
        return [name]
    loose = _loose(name)
    return [own for own in columns if _loose(own) == loose]


def stored_name(name: Hashable, columns: Collection[Hashable], source: str) -> Hashable | None:
    """The one column that a name stands for, with a warning if it is spelled otherwise; or None."""
    found = spellings(name, columns)
    if len(found) != 1:
        return None
    if found[0] != name:
        warn(f"There is no column {name!r} in {source}, so {found[0]!r} was taken for it.")
    return found[0]


def as_named(table: pd.DataFrame, names: Iterable[object], source: str) -> pd.DataFrame:
    """The table with its columns spelled as the `names` are, so that plain look-ups find them.

    Names that nothing fits, and whatever is no name (None, a Series), are passed over.
    """
    asked = parts(*(name for name in names if isinstance(name, str | Key)))
    lacking = [name for name in asked if name not in table.columns]
    if not lacking:
        return table
    free = [own for own in table.columns if own not in asked]
    found = {stored_name(name, free, source): name for name in lacking}
    return renamed(table, {own: name for own, name in found.items() if own is not None})


def renamed(table: pd.DataFrame, names: dict[Hashable, Hashable]) -> pd.DataFrame:
    """The table with other names for some columns, which keep their entries in the codebook."""
    if not names:
        return table
    return annotated(table.rename(columns=names), {new: entry(table, old) for old, new in names.items()})


def no_such_column(
    name: object, columns: Collection[Hashable], source: str, argument: str | None = None
) -> InputError:
    """The error for a column that is not there."""
    asked = f" (given as {argument})" if argument else ""
    return InputError(
        f"There is no column {name!r}{asked} in {source}.{did_you_mean(name, columns)} "
        f"The columns are {listing(list(columns), most=20)}."
    )
