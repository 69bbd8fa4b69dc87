"""Taking a column from a table as numbers or categories, with errors that name the rows at fault."""

import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs import codebook
from smallarea.inputs.key import Key, joined
from smallarea.inputs.names import no_such_column, stored_name

_NUMBER_LIKE = "[-+−]?[0-9.,' \u00a0\u202f]*[0-9][.,]?(?:[eE][-+]?[0-9]+)? ?%?"
_STORED_ARRAY = getattr(pd.DataFrame, "_get_column_array", None)  # not public, so it may go
_FILL_IN = "Fill in those values, or remove those rows."
_OR_DROP = " A unit-level model drops them with on_missing='drop'."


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


def column(table: pd.DataFrame, name: object, source: str, argument: str | None = None) -> pd.Series:
    """The named column, or the only one that is spelled nearly so. That of a `Key` holds tuples."""
    if not isinstance(name, Hashable) or name is None:
        raise not_a_name(name, source, argument)
    if name in table.columns:
        return table[name]
    if isinstance(name, Key):
        return _key_column([column(table, part, source, argument) for part in name.columns], name)
    if (own := stored_name(name, table.columns, source)) is None:
        raise no_such_column(name, table.columns, source, argument)
    return table[own]


def not_a_name(given: object, source: str, argument: str | None) -> InputError:
    """The error for an `argument` that should name a column."""
    fault = "is missing" if given is None else f"is a {type(given).__name__}"
    several = ' For several, write area=sa.Key("province", "district").'
    return InputError(
        f"{argument or 'A column name'} {fault}: give the name of a column of {source}."
        + several * (argument == "area" and isinstance(given, list))
    )


def _key_column(columns: list[pd.Series], key: Key) -> pd.Series:
    """Categories, so that a tuple is made once for each area. A row that lacks a part has none."""
    present = ~np.any([is_missing(values) for values in columns], axis=0)
    cells, levels = np.zeros(int(present.sum()), dtype=np.int64), []
    for values in columns:
        codes, found = pd.factorize(whole_codes(values[present]))
        texts = [unicodedata.normalize("NFC", own) if isinstance(own, str) else own for own in found.tolist()]
        merged, distinct = pd.factorize(pd.Index(texts, dtype=object, tupleize_cols=False))
        levels.append((merged[codes], distinct))
        cells = pd.factorize(cells * len(distinct) + merged[codes])[0]
    row = np.zeros(cells.max(initial=-1) + 1, dtype=np.intp)
    row[cells] = np.arange(len(cells))
    labels = joined([distinct[codes[row]] for codes, distinct in levels], None)
    codes = np.full(len(present), -1)
    codes[present] = cells
    return pd.Series(pd.Categorical.from_codes(codes, labels), index=columns[0].index, name=key)


def whole_codes(values: pd.Series) -> pd.Series:
    """Codes as integers. SPSS, SAS and R store 1001 as 1001.0, and so does pandas beside a missing value."""
    if values.dtype.kind != "f":
        return values
    present = values.dropna()
    if present.empty or not ((present.abs() <= 2**53).all() and (present == present.round()).all()):
        return values
    return values.astype("int64" if len(present) == len(values) else "Int64")


def is_missing(values: pd.Series) -> Bools:
    """The cells that are empty or blank, or hold a publisher's code for no value."""
    if values.dtype.kind in "iuf":
        plain = values.to_numpy(dtype=float, na_value=np.nan)
        if "settled" in codebook.entry(values, values.name):
            return np.isnan(plain)
        absent = codebook.sentinel_codes(single=values.dtype == "float32")
        return np.isnan(plain) | (plain <= codebook.HIGHEST_SENTINEL) & np.isin(plain, absent)
    codes, distinct = factorized(values)
    return np.array([*(isinstance(own, str) and not own.strip() for own in distinct.tolist()), True])[codes]


def factorized(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Each cell's position among the distinct values, or −1. Lists in the cells count as their text."""
    try:
        return pd.factorize(values)
    except TypeError:
        return pd.factorize(values.astype(object).map(str, na_action="ignore"))


def stored_numbers(table: pd.DataFrame, name: object) -> np.ndarray | None:
    """A plain column's own array, read-only. On a small table, making a Series would be most of the work."""
    if _STORED_ARRAY is None or table.attrs or not isinstance(name, str) or name not in table.columns:
        return None
    at = table.columns.get_loc(name)
    values = _STORED_ARRAY(table, at) if isinstance(at, int) else None
    if not (isinstance(values, np.ndarray) and values.dtype in (np.float64, np.int64)):
        return None
    values = values.view()
    values.flags.writeable = False
    return values


def clean_floats(table: pd.DataFrame, name: object) -> Floats | None:
    """Floats that need no remark, or None."""
    values = stored_numbers(table, name)
    return values if values is not None and values.dtype == float and _is_clean(values) else None


def _is_clean(values: Floats) -> bool:
    return not len(values) or bool(values.min() > codebook.HIGHEST_SENTINEL and values.max() < np.inf)


def numeric_column(
    table: pd.DataFrame,
    name: object,
    rows: Rows,
    argument: str | None = None,
    *,
    missing: bool = False,
    margin: bool = False,
) -> Floats:
    """The named column as finite numbers. `missing` and `margin` are as in `numbers`."""
    if (clean := clean_floats(table, name)) is not None:
        return clean.copy()
    values = column(table, name, rows.source, argument)
    return numbers(values, f"Column {name!r}", rows, missing=missing, margin=margin)


def numbers(
    values: pd.Series, subject: str, rows: Rows, *, missing: bool = False, margin: bool = False
) -> Floats:
    """A Series as finite numbers, in memory that its edits do not reach. `subject` starts the messages.

    With `missing`, NaN is allowed. A publisher's codes for no value are missing, and flagged codes are
    refused. In a `margin` of error, a standard error or a variance, the code of a controlled estimate is 0.
    """
    dtype = values.dtype
    if dtype.kind in "mMc":
        raise InputError(f"{subject} of {rows.source} holds {dtype} values. Convert it to numbers.")
    if dtype.kind in "biuf" and isinstance(dtype, np.dtype):
        result = np.array(values.to_numpy(), dtype=float)
    elif dtype.kind in "biuf":
        result = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        result = _parsed(values, subject, rows)
    if values.attrs:
        codebook.refuse_flagged(values, result, rows.source)
    if _is_clean(result):
        return result
    rows.refuse(np.isinf(result), subject, "is infinite", "Correct those values.")
    is_settled = "settled" in codebook.entry(values, values.name)
    if np.fmin.reduce(result) <= codebook.HIGHEST_SENTINEL and not is_settled:
        where = f"{subject} of {rows.source}"
        result = codebook.without_sentinels(result, where, margin=margin, single=dtype == "float32")
    if not missing:
        rows.refuse(np.isnan(result), subject, "is missing", _FILL_IN)
    return result


def require_positive(values: Floats, subject: str, rows: Rows, *, zero: bool = False) -> None:
    """Refuse negative values, and zeros too unless `zero`. NaN passes."""
    bad, fault = (values < 0, "is negative") if zero else (values <= 0, "is not positive")
    rows.refuse(bad, subject, fault, "Check how those values were made; a missing one must be left empty.")


def positive_column(table: pd.DataFrame, name: object, rows: Rows, argument: str | None = None) -> Floats:
    """The named column as positive numbers."""
    values = numeric_column(table, name, rows, argument)
    require_positive(values, f"Column {name!r}", rows)
    return values


def covariate_numbers(values: pd.Series, rows: Rows) -> Floats:
    """A column of a formula as numbers, none of them missing."""
    result = numbers(values, f"Column {values.name!r}", rows, missing=True)
    if len(result) and np.isnan(result.min()):
        _refuse_missing(np.isnan(result), values, rows)
    return result


def covariate_categories(values: pd.Series, rows: Rows) -> pd.Categorical:
    """A column of a formula as categories, none of them missing."""
    if values.dtype.kind == "f":
        infinite = np.isinf(values.to_numpy(float, na_value=np.nan))
        rows.refuse(infinite, f"Column {values.name!r}", "is infinite", "Correct those values.")
    categories = values.astype("category").cat.remove_unused_categories()
    absent = is_missing(pd.Series(categories.cat.categories))
    _refuse_missing(np.append(absent, True)[categories.cat.codes], values, rows)
    return categories.array


def covariate(values: pd.Series, rows: Rows, *, categorical: bool = False) -> Floats | pd.Categorical:
    """A column of a formula as what it holds. `categorical` says that the formula asks for categories."""
    if categorical or (values.dtype.kind not in "biuf" and _holds_categories(values, rows)):
        return covariate_categories(values, rows)
    return covariate_numbers(values, rows)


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
    codes, distinct = factorized(values)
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
            "Correct or empty those cells, or read the file with sa.read_table, which knows publishers' "
            "marks and takes decimal=','. For categories in a formula, write C(column).",
        )
    return parsed[codes]


def _to_number(value: float | str) -> float:
    if not isinstance(value, str):
        return float(value)
    if "_" in value:
        raise ValueError(value)
    return float(value.strip() or "nan")


def _refuse_missing(missing: Bools, values: pd.Series, rows: Rows) -> None:
    rows.refuse(missing, f"Column {values.name!r}", "is missing", _FILL_IN + _OR_DROP * (rows.labels is None))
