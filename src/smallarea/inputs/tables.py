"""Tables as users hold them, turned into pandas frames."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import pandas as pd
import pyarrow as pa

from smallarea.base import sources
from smallarea.base.errors import InputError, require_flag
from smallarea.base.notes import collected, warn
from smallarea.inputs.files import expansion
from smallarea.inputs.files.cells import to_series
from smallarea.inputs.files.encodings import check_encoding
from smallarea.inputs.files.layout import require_distinct
from smallarea.inputs.files.overrides import override, report_unused
from smallarea.inputs.files.source import LabelChoice, Source, explained, format_of, locate

# What the row names that R and pandas write before the first column are called, once read.
ROW_NAMES = ("column_1", "row_names", "Unnamed: 0", "")

_OPTIONS_OF = {
    "text": ("encoding", "decimal"),
    "workbook": ("decimal", "sheet"),
    "parquet": (),
    "arrow": (),
    "por": (),
    "r": ("encoding", "sheet"),
}

_FOR_A_SURVEY = (
    " A sa.Survey is for sa.direct and sa.greg, whose result sa.fay_herriot takes. A unit-level model takes "
    "the records, survey.data, and the weights as weights=."
)


def read_table(
    source: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    labels: Iterable[Any] = (),
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a data file into a pandas frame.

    The content decides the format: CSV and other delimited text, xlsx, xls, ods, Parquet, Feather, Stata,
    SPSS, SAS, RData or rds, also inside gz, bz2, xz or zip. Where a file can be read in two ways, a
    warning or an `InputError` names the line, the value and the argument that settles it.

    Args:
        source: The path of the file.
        encoding: The encoding of its text, such as "cp1250". By default UTF-8 and UTF-16 are
            recognised, and Western European text is read with a warning.
        decimal: "." or ",", the decimal mark; the other then separates thousands. By default the
            numbers show it.
        sheet: The name, or the position from 0, of a workbook's sheet or of a data frame in an R file;
            or the name of a file in a zip archive.
        labels: The columns that hold area codes or other labels. They stay as typed: integers if every
            value is written as one, and otherwise text in which only an empty cell is missing.
        value_labels: Whether a Stata, SPSS or R column in which every code has a label holds those
            labels, as categories. False keeps the codes.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(source).__name__}.")
    return read_file(source, _choice(labels), encoding, decimal, sheet, value_labels)


def read_file(
    source: str | os.PathLike[str],
    labels: LabelChoice,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    value_labels: bool = True,
    *,
    limited: bool = True,
) -> pd.DataFrame:
    """As `read_table`. Unless `limited`, a Parquet, Feather or statistical file may expand to any size."""
    encoding, decimal = override(source, "encoding", encoding), override(source, "decimal", decimal)
    sheet = override(source, "sheet", sheet)
    if not isinstance(decimal, str | None) or decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(sheet, str | Integral | None):
        raise InputError(f"sheet must be a name or a position, not {type(sheet).__name__}.")
    require_flag(value_labels, "value_labels")
    encoding = None if encoding is None else check_encoding(encoding)
    file = locate(source, sheet)
    sheet = None if sheet == file.member else sheet
    sources.record(file.path)
    with explained(file):
        kind = format_of(file)
        given = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        usable = _OPTIONS_OF.get(kind, ("encoding",))
        report_unused({name: value for name, value in given.items() if name not in usable}, str(file))
        frame = _read(file, kind, encoding, decimal, sheet, labels, value_labels, limited)
    for name in set(labels(list(frame.columns))).intersection(frame.columns):
        frame[name] = _whole_codes(frame[name])
    return frame


@dataclass(frozen=True, eq=False)
class ReadFile(os.PathLike[str]):
    """A path with its table, for code that must look at the table before an estimator gets the path."""

    path: str
    frame: pd.DataFrame
    notes: tuple[str, ...]

    @classmethod
    def of(cls, path: str, labels: Iterable[Any] | LabelChoice) -> "ReadFile":
        with collected() as notes:
            return cls(path, read_file(path, _choice(labels)), tuple(notes))

    def __fspath__(self) -> str:
        return self.path

    def load(self) -> pd.DataFrame:
        """The table. The result that is being made learns of the file and the notes, as from a reading."""
        sources.record(self.path)
        for note in self.notes:
            warn(note)
        return self.frame.copy(deep=False)


def load_table(table: Any, argument: str, *, labels: Iterable[Any] | LabelChoice = ()) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, an Arrow table or a path. The input is not changed.

    A named index becomes a column. `argument` names the table in messages, and `labels` is as in
    `read_table`, or a function that picks them from the names of the columns.
    """
    if isinstance(table, ReadFile):
        return table.load()
    if isinstance(table, str | os.PathLike):
        return read_file(table, _choice(labels))
    if isinstance(table, pd.DataFrame):
        return _with_index_as_columns(table.copy(deep=False), argument)
    if hasattr(table, "collect_schema") and hasattr(table, "collect"):
        table = table.collect()
    if hasattr(table, "to_arrow") and hasattr(table, "columns"):
        table = table.to_arrow()
    if hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):
        return _from_arrow(
            table if isinstance(table, pa.Table) else pa.table(table), argument, _choice(labels)
        )
    raise InputError(
        f"{argument} must be a pandas or polars frame, an Arrow table or the path of a file, "
        f"not {type(table).__name__}.{_FOR_A_SURVEY * (type(table).__name__ == 'Survey')}"
    )


def _choice(labels: Any) -> LabelChoice:
    if callable(labels):
        return labels
    given = labels if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    names = {name for name in given if isinstance(name, str | int)}
    return lambda _: names


def _read(
    file: Source,
    kind: str,
    encoding: str | None,
    decimal: str | None,
    sheet: object,
    labels: LabelChoice,
    value_labels: bool,
    limited: bool,
) -> pd.DataFrame:
    if kind == "text":
        from smallarea.inputs.files.text import read_text

        return read_text(file, encoding, decimal, labels)
    if kind == "workbook":
        from smallarea.inputs.files.workbooks import read_workbook

        return read_workbook(file, sheet, decimal, labels)
    if kind == "r":
        from smallarea.inputs.files.r_data import read_r

        return read_r(file, sheet, encoding, labels, value_labels)
    if kind in ("parquet", "arrow"):
        from pyarrow import feather, parquet

        content = file.read()
        if limited:
            check = expansion.require_small_parquet if kind == "parquet" else expansion.require_small_feather
            check(content, file)
        data = pa.BufferReader(content)
        table = parquet.ParquetFile(data).read() if kind == "parquet" else feather.read_table(data)
        return _from_arrow(table, str(file), labels)
    from smallarea.inputs.files.statistical import read_statistical

    return read_statistical(file, kind, encoding, labels, value_labels, limited)


def _from_arrow(table: Any, where: str, choose_labels: LabelChoice) -> pd.DataFrame:
    require_distinct(table.column_names, where)
    columns = {}
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        # pandas stores an index of evenly spaced integers as its two ends alone.
        if isinstance(index, dict) and index["name"] is not None:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == len(table):
                columns[index["name"]] = pd.Series(values)
    labels = choose_labels([*columns, *table.column_names])
    for name, column in zip(table.column_names, table.columns, strict=True):
        if not (name.startswith("__index_level_") and pa.types.is_integer(column.type)):
            columns[name] = to_series(column, is_label=name in labels)
    return pd.DataFrame(columns, copy=False)


def _with_index_as_columns(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    if not frame.columns.is_unique:
        require_distinct(list(frame.columns), argument)
    named = [name for name in frame.index.names if name is not None]
    if not named:
        return frame
    require_distinct(named, f"The index of {argument}")
    new = [name for name in named if name not in frame.columns]
    return (frame.reset_index(new) if new else frame).reset_index(drop=True)


def _whole_codes(column: pd.Series) -> pd.Series:
    """SPSS, SAS and R store the code 1001 as 1001.0."""
    if column.dtype.kind != "f":
        return column
    present = column.dropna()
    if present.empty or not ((present.abs() <= 2**53).all() and (present == present.round()).all()):
        return column
    return column.astype("int64" if len(present) == len(column) else "Int64")
