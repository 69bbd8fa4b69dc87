"""Tables as users hold them, turned into pandas frames."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from smallarea.base import sources
from smallarea.base.errors import InputError, listing


def read_table(
    source: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    labels: Iterable[Any] = (),
) -> pd.DataFrame:
    """Read a data file into a pandas frame."""
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    sources.record(path)
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    if path.suffix == ".dta":
        return pd.read_stata(path)
    options = {"encoding": encoding, "decimal": decimal or ".", "float_precision": "round_trip"}
    table = pd.read_csv(path, **options)
    typed = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""], **options)
    for name in table:
        text = typed[name]
        if (name in labels and not text.equals(table[name].astype(str))) or text.str.match(r"0\d").any():
            table[name] = text
    return table


def load_table(table: Any, argument: str, *, labels: Iterable[Any] = ()) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, an Arrow table or a path. The input is not changed.

    `argument` names the table in messages. `labels` is as in `read_table`.
    """
    if isinstance(table, str | os.PathLike):
        frame = read_table(table, labels=labels)
    elif isinstance(table, pd.DataFrame):
        frame = table.copy(deep=False)
    elif hasattr(table, "collect") or hasattr(table, "to_pandas"):
        frame = (table.collect() if hasattr(table, "collect") else table).to_pandas()
    else:
        raise InputError(f"{argument} must be a table or the path of a file, not {type(table).__name__}.")
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(
            f"{argument} has more than one column named {listing(repeated)}. Rename or drop one."
        )
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame
