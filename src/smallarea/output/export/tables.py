"""Data files: CSV, Parquet and Stata."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from smallarea.base.errors import listing
from smallarea.base.notes import warn
from smallarea.inputs.files.cells import FORMULA_START
from smallarea.output.views import name_of

_FORMULA = re.compile(FORMULA_START)
_STATA_WORD = re.compile(
    "aggregate|array|boolean|break|byte|case|catch|class|colvector|complex|const|continue|default|delegate"
    "|delete|do|double|else|eltypedef|end|enum|explicit|export|external|float|for|friend|function|global|goto"
    "|if|in|inline|int|local|long|NULL|pragma|protected|quad|rowvector|short|str[0-9L]+|typedef|typename"
    "|using|virtual|with|_all|_b|_coef|_cons|_N|_n|_pi|_pred|_rc|_se|_skip|[0-9].*|"
)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write numbers with every digit, and text in quotes and so that no spreadsheet runs it."""
    header = [name if re.fullmatch(r"\w+", name) else _quoted(name) for name in map(str, table.columns)]
    rows = zip(*(_csv_cells(column) for _, column in table.items()), strict=True)
    text = "".join(",".join(row) + "\n" for row in (header, *rows))
    # Excel needs the byte order mark to read accents; other programs are better off without it.
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    """Write the columns in their own types."""
    with path.open("wb") as file:  # Arrow itself takes only names in UTF-8.
        with_one_type(table).to_parquet(file, index=False)


def write_stata(table: pd.DataFrame, path: Path, meanings: Mapping[str, str]) -> None:
    """Write the format of Stata 14 and later, with the meanings as variable labels."""
    columns: dict[str, pd.Series] = {}
    labels = {}
    for name, column in with_one_type(table).items():
        valid = _stata_name(str(name))
        while valid in columns or (valid != name and valid in table):
            valid = f"{valid[:30]}_{len(columns)}"[:32]
        if valid != name:
            warn(f"Stata does not allow the name {name!r}: that column is written as {valid!r}.")
        columns[valid], labels[valid] = _stata_column(column), meanings.get(name, str(name))[:80]
    if infinite := [name for name, column in table.select_dtypes("float").items() if np.isinf(column).any()]:
        warn(f"Stata has no infinity: such values of {listing(infinite)} are written as missing.")
    pd.DataFrame(columns).to_stata(path, write_index=False, version=118, variable_labels=labels)


def with_one_type(table: pd.DataFrame) -> pd.DataFrame:
    """The table with text for the labels that typed formats cannot hold: mixed ones, periods, categories."""
    typed = {}
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype == object:
            column = column.astype(object).infer_objects()
        is_plain = column.dtype.kind in "biufM" or isinstance(column.dtype, pd.StringDtype)
        typed[name] = column if is_plain else column.astype(object).map(str, na_action="ignore")
    return pd.DataFrame(typed)


def _csv_cells(column: pd.Series) -> list[str]:
    spell = {"b": lambda value: str(value).upper(), "f": repr, "i": str, "u": str}.get(
        column.dtype.kind, lambda value: _quoted(name_of(value))
    )
    return ["" if gap else spell(value) for value, gap in zip(column.tolist(), column.isna(), strict=True)]


def _quoted(text: str) -> str:
    """`read_table` takes the apostrophe off again."""
    return '"' + "'" * bool(_FORMULA.match(text)) + text.replace('"', '""') + '"'


def _stata_name(name: str) -> str:
    valid = re.sub(r"\W|[²³¹¼½¾ªºµ]", "_", unicodedata.normalize("NFC", name))
    return ("_" * bool(_STATA_WORD.fullmatch(valid)) + valid)[:32]


def _stata_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "b":
        return column.astype("Int8")
    if column.dtype.kind == "f":
        return column.mask(np.isinf(column))
    if column.dtype.kind in "iu":
        if any(abs(value) > 2**53 for value in column.dropna().tolist()):
            return column.astype(str)  # A double would round such codes.
        # Stata keeps the top of each integer type for its missing values. From int64, pandas allows for that.
        return column.astype("float64" if column.hasnans else "int64")
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        warn(f"Stata has no time zones: {column.name!r} is written in the local time of {column.dt.tz}.")
        return column.dt.tz_localize(None)
    return column
