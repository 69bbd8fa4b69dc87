"""Taking a column from a table as numbers or categories, with errors that name the rows at fault."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.notes import warn

_NUMBER_LIKE = "[-+−]?[0-9.,' \u00a0\u202f]*[0-9][.,]?(?:[eE][-+]?[0-9]+)? ?%?"


@dataclass(frozen=True, eq=False)
class Rows:
    """How messages name the rows of a table: by area when `labels` has one per row, else by number.

    `source` names the table, as in "the sample". Numbers count from `first`, the header not included.
    """

    source: str
    labels: pd.Index | None = None
    first: int = 1

    def name(self, mask: Bools) -> str:
        """`area 'OH'`, `rows 3 and 7`."""
        positions = np.flatnonzero(mask)
        noun = "row" if self.labels is None else "area"
        which = positions + self.first if self.labels is None else self.labels[positions]
        return f"{noun}{'s' if len(positions) > 1 else ''} {listing(which)}"

    def refuse(self, bad: Bools, subject: str, fault: str, remedy: str) -> None:
        """Raise if any row is `bad`: "<subject> of <source> <fault> in <rows>. <remedy>"."""
        if bad.any():
            raise InputError(f"{subject} of {self.source} {fault} in {self.name(bad)}. {remedy}")


@dataclass(frozen=True, eq=False)
class KeptRows(Rows):
    """Some rows of a table, which messages name by their numbers in the whole. `kept` marks them there."""

    kept: Bools = field(kw_only=True)

    def name(self, mask: Bools) -> str:
        whole = np.zeros(len(self.kept), dtype=bool)
        whole[self.kept] = mask
        return super().name(whole)


def column(table: pd.DataFrame, name: Any, source: str, argument: str | None = None) -> pd.Series:
    """The named column; if there is none, an error that offers the nearest name."""
    if not isinstance(name, Hashable) or name is None:
        given = "is missing" if name is None else f"is a {type(name).__name__}"
        raise InputError(f"{argument or 'A column name'} {given}: give the name of a column of {source}.")
    if name not in table.columns:
        raise no_such_column(name, table.columns, source, argument)
    return table[name]


def no_such_column(name: object, columns: Any, source: str, argument: str | None = None) -> InputError:
    """The error for a column that is not there."""
    asked = f" (given as {argument})" if argument else ""
    return InputError(
        f"There is no column {name!r}{asked} in {source}.{did_you_mean(name, columns)} "
        f"The columns are {listing(list(columns), most=20)}."
    )


def numeric_column(
    table: pd.DataFrame, name: Any, rows: Rows, argument: str | None = None, *, missing: bool = False
) -> Floats:
    """The named column as finite numbers. With `missing`, NaN is allowed."""
    return numbers(column(table, name, rows.source, argument), f"Column {name!r}", rows, missing=missing)


def numbers(values: pd.Series, subject: str, rows: Rows, *, missing: bool = False) -> Floats:
    """A Series as finite numbers, in an array that must not be written to. `subject` starts the messages."""
    dtype = values.dtype
    if dtype.kind in "mMc":
        raise InputError(f"{subject} of {rows.source} holds {dtype} values. Convert it to numbers.")
    if dtype.kind in "biuf" and isinstance(dtype, np.dtype):
        result = values.to_numpy(dtype=float)
    elif dtype.kind in "biuf":
        result = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        result = _parsed(values, subject, rows)
    if not np.isfinite(result).all():
        rows.refuse(np.isinf(result), subject, "is infinite", "Correct those values.")
        if not missing:
            _refuse_missing(np.isnan(result), subject, rows)
    return result


def require_positive(values: Floats, subject: str, rows: Rows, *, zero: bool = False) -> None:
    """Refuse negative values, and zeros too unless `zero`. NaN passes."""
    bad, fault = (values < 0, "is negative") if zero else (values <= 0, "is not positive")
    rows.refuse(bad, subject, fault, "Check how those values were made; a missing one must be left empty.")


def positive_column(table: pd.DataFrame, name: Any, rows: Rows, argument: str | None = None) -> Floats:
    """The named column as positive numbers."""
    values = numeric_column(table, name, rows, argument)
    require_positive(values, f"Column {name!r}", rows)
    return values


def covariate(values: pd.Series, rows: Rows, *, categorical: bool = False) -> Floats | pd.Categorical:
    """A column of a formula as numbers or as categories, without missing values or stray text.

    `categorical` says that the formula asks for categories, as `C(region)` does.
    """
    subject = f"Column {values.name!r}"
    if values.dtype.kind in "biuf" or not (categorical or _holds_categories(values, rows)):
        if not categorical:
            return numbers(values, subject, rows)
        numbers(values, subject, rows)
    categories = values.astype("category").cat.remove_unused_categories()
    blank = [level for level in categories.cat.categories if isinstance(level, str) and not level.strip()]
    _refuse_missing((categories.isna() | categories.isin(blank)).to_numpy(), subject, rows)
    return categories.array


def _holds_categories(values: pd.Series, rows: Rows) -> bool:
    """Whether a column that is not stored as numbers is meant as categories rather than as numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind in "mMc":
        return False
    counts = values.value_counts()
    text = counts.index.astype(str).str.strip()
    if counts.index.inferred_type == "string" and text.str.fullmatch("[0-9]+").all():
        warn(
            f"Column {values.name!r} of {rows.source} holds digits as text, and counts as categories. "
            f"Write C({values.name}) to confirm that, or convert it to numbers."
        )
        return True
    number_like = np.asarray(text.str.fullmatch(_NUMBER_LIKE), dtype=bool)
    mostly_numbers = 2 * counts[number_like].sum() >= counts.sum() or 2 * number_like.sum() > len(counts)
    return not mostly_numbers and counts.index.inferred_type != "boolean"


def _parsed(values: pd.Series, subject: str, rows: Rows) -> Floats:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists in the cells
        codes, distinct = pd.factorize(values.astype(str))
    parsed = np.full(len(distinct) + 1, np.nan)
    stray = np.zeros(len(parsed), dtype=bool)
    for i, value in enumerate(distinct):
        try:
            parsed[i] = _to_number(value)
        except (TypeError, ValueError):
            stray[i] = True
    if stray.any():
        texts = pd.Index(distinct[stray[:-1]]).astype(str)
        odd = ~np.asarray(texts.str.strip().str.fullmatch(_NUMBER_LIKE), dtype=bool)
        if odd.any():
            texts, stray[np.flatnonzero(stray)[~odd]] = texts[odd], False
        rows.refuse(
            stray[codes],
            subject,
            f"should hold numbers, but has {listing(texts, most=3)}",
            "Correct or empty those cells. For decimal commas, read the file with decimal=','; "
            "for categories in a formula, write C(column).",
        )
    return parsed[codes]


def _to_number(value: Any) -> float:
    if not isinstance(value, str):
        return float(value)
    if "_" in value:
        raise ValueError(value)
    return float(value.strip() or "nan")


def _refuse_missing(missing: Bools, subject: str, rows: Rows) -> None:
    rows.refuse(missing, subject, "is missing", "Fill in those values, or remove those rows.")
