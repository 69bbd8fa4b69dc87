"""Tables as users hold them, turned into pandas frames."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Protocol, TypeVar, runtime_checkable

import pandas as pd
import pyarrow as pa

from smallarea.base import sources
from smallarea.base.errors import InputError, require_flag
from smallarea.base.notes import collected, warn
from smallarea.base.types import PathLike, Table
from smallarea.inputs.codebook import Missing
from smallarea.inputs.columns import whole_codes
from smallarea.inputs.files import expansion
from smallarea.inputs.files.cells import to_series
from smallarea.inputs.files.coded import decoded, with_missing
from smallarea.inputs.files.encodings import check_encoding
from smallarea.inputs.files.json_tables import read_json
from smallarea.inputs.files.layout import require_distinct
from smallarea.inputs.files.numbers import check_decimal
from smallarea.inputs.files.overrides import override, report_unused
from smallarea.inputs.files.r_data import read_r
from smallarea.inputs.files.source import LabelChoice, Reading, Source, explained, format_of, locate
from smallarea.inputs.files.statistical import read_statistical
from smallarea.inputs.files.text import read_text
from smallarea.inputs.files.workbooks import read_workbook
from smallarea.inputs.formulas.parse import ROW_NAMES as ROW_NAMES
from smallarea.inputs.key import Key, parts
from smallarea.inputs.names import as_named, spellings

_OPTIONS_OF = {
    "text": ("encoding", "decimal"),
    "json": ("encoding", "decimal"),
    "workbook": ("decimal", "sheet"),
    "parquet": (),
    "arrow": (),
    "por": (),
    "r": ("encoding", "sheet"),
}

_FOR_A_SURVEY = " An area-level model takes the result of sa.direct or sa.greg; the records are survey.data."
_COPIES_ON_WRITE = not pd.__version__.startswith("2.")
_Held = TypeVar("_Held")


def snapshot(value: _Held) -> _Held:
    """A frame or Series that edits of the original do not reach, nor the other way; anything else as it is.

    Under pandas 3 this costs nothing until one of the two is edited.
    """
    return value.copy(deep=not _COPIES_ON_WRITE) if isinstance(value, pd.DataFrame | pd.Series) else value


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its rows numbered from 0: itself, if they are."""
    index = frame.index
    is_numbered = isinstance(index, pd.RangeIndex) and (index.start, index.step, index.name) == (0, 1, None)
    return frame if is_numbered else frame.reset_index(drop=True)


def read_table(
    source: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    labels: Iterable[object] = (),
    value_labels: bool = True,
    missing: Missing = None,
) -> pd.DataFrame:
    """Read a data file into a pandas frame.

    The content decides the format: CSV and other delimited text, JSON, xlsx, xls, ods, Parquet, Feather,
    Stata, SPSS, SAS, RData or rds, also inside gz, bz2, xz or zip. Where a file can be read in two ways, a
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
        missing: The codes that mean "no value": a list for all columns but the `labels`, such as
            `[-9, 999]`, or lists by column, such as `{"height": [9998]}`. A column with an empty list keeps
            all its codes as values.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(source).__name__}.")
    return read_file(source, _choice(labels), encoding, decimal, sheet, value_labels, missing)


def read_file(
    source: PathLike,
    labels: LabelChoice,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    value_labels: bool = True,
    missing: Missing = None,
    *,
    limited: bool = True,
) -> pd.DataFrame:
    """As `read_table`. Unless `limited`, a Parquet, Feather or statistical file may expand to any size."""
    encoding, decimal = override(source, "encoding", encoding), override(source, "decimal", decimal)
    sheet, missing = override(source, "sheet", sheet), override(source, "missing", missing)
    check_decimal(decimal)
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
        reading = Reading(kind, labels, encoding, decimal, sheet, value_labels, limited, missing)
        frame = _READERS[kind](file, reading)
    typed = set(labels(list(frame.columns))).intersection(frame.columns)
    frame = decoded(frame, missing, typed, str(file), value_labels=value_labels)
    for name in typed:
        frame[name] = whole_codes(frame[name])
    return frame


@dataclass(frozen=True, eq=False)
class ReadFile(os.PathLike[str]):
    """A path with its table, for code that must look at the table before an estimator gets the path."""

    path: str
    frame: pd.DataFrame
    notes: tuple[str, ...]

    @classmethod
    def of(cls, path: str, labels: Iterable[object] | LabelChoice) -> "ReadFile":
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


def load_table(
    table: Table,
    argument: str,
    *,
    labels: Iterable[object] | LabelChoice = (),
    columns: Iterable[object] = (),
    missing: Missing = None,
    kept: bool = True,
) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, an Arrow table or a path. The input is not changed.

    A named index becomes a column. `argument` names the table in messages. `missing` and `labels` are as in
    `read_table`; `labels` may also be a function that picks them from the names of the columns. The `labels`
    and the other `columns` that the call names come back spelled as they were asked for. Later
    edits of the input do not reach a frame that is to be `kept`.
    """
    labels = labels if callable(labels) else list(labels)
    choice, source = _choice(labels), f"the {argument.removeprefix('The ')}"
    if isinstance(table, str | os.PathLike) and not isinstance(table, ReadFile):
        frame = read_file(table, choice, missing=missing)
    else:
        frame = _in_memory(table, argument, choice, kept)
        if missing is not None:
            frame = with_missing(frame, missing, choice(list(frame.columns)), source)
    return as_named(frame, [*(() if callable(labels) else labels), *columns], source)


def is_from(value: object, package: str, name: str) -> bool:
    """Whether a value is of the class `name` of an optional package, which need not be imported to tell."""
    classes = type(value).__mro__
    return any(own.__name__ == name and own.__module__.split(".")[0] == package for own in classes)


def _in_memory(table: Table, argument: str, labels: LabelChoice, kept: bool) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return _with_index_as_columns(snapshot(table) if kept else table.copy(deep=False), argument)
    if isinstance(table, ReadFile):
        return table.load()
    if is_from(table, "polars", "LazyFrame"):
        table = table.collect()
    if is_from(table, "polars", "DataFrame"):
        table = table.to_arrow()
    if isinstance(table, _ArrowStream):
        return _from_arrow(table if isinstance(table, pa.Table) else pa.table(table), argument, labels)
    raise InputError(
        f"{argument} must be a pandas or polars frame, an Arrow table or the path of a file, "
        f"not {type(table).__name__}.{_FOR_A_SURVEY * is_from(table, 'smallarea', 'Survey')}"
    )


@runtime_checkable
class _ArrowStream(Protocol):
    schema: object

    def __arrow_c_stream__(self) -> object: ...


def _choice(labels: object) -> LabelChoice:
    if callable(labels):
        return labels
    given = labels if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    names = parts(*(name for name in given if isinstance(name, str | int | Key)))
    return lambda present: {own for name in names for own in spellings(name, present)}


def _read_columnar(file: Source, reading: Reading) -> pd.DataFrame:
    from pyarrow import feather, parquet

    content, is_parquet = file.read(), reading.kind == "parquet"
    if reading.limited:
        (expansion.require_small_parquet if is_parquet else expansion.require_small_feather)(content, file)
    data = pa.BufferReader(content)
    table = parquet.ParquetFile(data).read() if is_parquet else feather.read_table(data)
    return _from_arrow(table, str(file), reading.labels)


_READERS = {
    "text": read_text,
    "json": read_json,
    "workbook": read_workbook,
    "r": read_r,
    **dict.fromkeys(("parquet", "arrow"), _read_columnar),
    **dict.fromkeys(("dta", "sav", "por", "sas7bdat", "xport"), read_statistical),
}


def _from_arrow(table: pa.Table, where: str, choose_labels: LabelChoice) -> pd.DataFrame:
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
