"""What a workbook holds, whichever format writes it."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea import __version__
from smallarea.base import limits
from smallarea.inputs.files.workbooks import RESULT_SHEETS
from smallarea.output.columns import decimals, estimate_decimals, further_tables, meanings, percent
from smallarea.output.views import name_of
from smallarea.results.contents import Contents
from smallarea.results.summary import summarize

HEADER_FILL, CAUTION_FILL = "#DCE6F1", "#FFF2CC"
_SHEET_ROWS = 1_048_575
_LONGEST_TABLE = 500
_MOST_DECIMALS = 8
_ON_ESTIMATE_SCALE = ("estimate", "se", "lower", "upper", "direct", "synthetic", "median")
_TEXT_WIDTH = 110


@dataclass(frozen=True)
class Style:
    """How a cell looks. `number` is "plain", "truth", or "fixed", "percent" or "scientific" with `places`."""

    number: str = "plain"
    places: int = 0
    bold: bool = False
    fill: str | None = None
    align: str | None = None
    wrap: bool = False


Value = str | float | bool | None
Row = Sequence[tuple[Value, Style]]

_TEXT, _BOLD, _WRAPPED = Style(align="left"), Style(bold=True), Style(wrap=True)
_HEADER, _RIGHT_HEADER = (Style(bold=True, fill=HEADER_FILL, align=side) for side in ("left", "right"))


@dataclass(frozen=True)
class Sheet:
    """Rows of cells, and the columns' widths in characters.

    `table_rows` is the number of rows below the header when the sheet is one table, which then gets a
    filter and a frozen header.
    """

    name: str
    widths: Sequence[float]
    rows: Iterable[Row]
    table_rows: int = 0


def result_sheets(
    result: Contents, table: pd.DataFrame, cv_limit: float, name: str, advance: Callable[[float], None]
) -> list[Sheet]:
    """The estimates, the model and the notes. `advance` is told of each row of estimates that is taken."""
    limits.require_within(len(table), _SHEET_ROWS, "rows on a sheet", "Write a .csv or .parquet file.")
    estimates, model, notes = RESULT_SHEETS
    widths = [_width(column) for _, column in table.items()]
    return [
        Sheet(estimates, widths, _estimates(result, table, advance), len(table)),
        Sheet(model, [34, *[14] * 8], _model(result, name)),
        Sheet(notes, [18, _TEXT_WIDTH], _notes(result, cv_limit, name)),
    ]


def _estimates(result: Contents, table: pd.DataFrame, advance: Callable[[float], None]) -> Iterator[Row]:
    levels = table.columns.get_loc("estimate")
    yield [(str(name), _HEADER if j < levels else _RIGHT_HEADER) for j, name in enumerate(table)]
    # Each indicator has its own scale, and so its own number of decimals.
    parts = pd.factorize(table.iloc[:, levels - 1])[0] if result.layout == "stacked" else np.zeros(len(table))
    styles = {}
    for part, rows in table.groupby(parts):
        plain = [*[_TEXT] * levels, *(_column_style(rows, name) for name in table.columns[levels:])]
        flagged = [
            replace(style, fill=CAUTION_FILL) if name in ("cv", "reliable") else style
            for name, style in zip(table, plain, strict=True)
        ]
        styles[part] = plain, flagged
    unreliable = [False] * len(table) if result.is_change else (~table["reliable"]).fillna(False).tolist()
    columns = [map(_value, column.tolist()) for _, column in table.items()]
    for part, flag, *values in zip(parts.tolist(), unreliable, *columns, strict=True):
        yield list(zip(values, styles[part][flag], strict=True))
        advance(1)


def _column_style(table: pd.DataFrame, name: str) -> Style:
    column = table[name]
    if column.dtype.kind == "b":
        return Style("truth", align="right")
    if column.dtype.kind not in "iuf":
        return Style(align="right")
    if name == "cv":
        return Style("percent", 1)
    if name in _ON_ESTIMATE_SCALE:
        return _number_style(estimate_decimals(table))
    return _number_style(0 if (column.dropna() % 1 == 0).all() else decimals(column))


def _number_style(places: int) -> Style:
    return Style("fixed", places) if places <= _MOST_DECIMALS else Style("scientific", 2)


def _width(column: pd.Series) -> float:
    if column.dtype.kind == "f":
        largest = column[np.isfinite(column)].abs().max()
        longest = max(len(f"{largest:,.0f}") + 4, 11)
    else:
        longest = column.astype(str).str.len().fillna(0).max()
    # The filter's button takes the room of three characters.
    return min(max(longest + 2, len(str(column.name)) + 5), 60)


def _value(value: object) -> Value:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None if math.isnan(value) else str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        # A spreadsheet keeps 15 digits, and shows more than 11 with an exponent.
        return int(value) if abs(int(value)) < 10**11 else str(value)
    return None if value is None or value is pd.NA or value is pd.NaT else name_of(value)


def _model(result: Contents, subject: str) -> Iterator[Row]:
    yield [(f"{result.title}: {subject}", _BOLD)]
    yield []
    for name, fact in summarize(result).sections[0].rows:
        yield [(name, _TEXT), (fact, _TEXT)]
    frames = {
        "Coefficients": result.coefficients,
        "Parameters": pd.DataFrame({"estimate": pd.Series(dict(result.parameters), dtype=float)}),
        "Fit": pd.DataFrame({"value": pd.Series(dict(result.statistics), dtype=float)}),
        **further_tables(result),
        **{f"Estimates by {name}": level.estimates for name, level in result.levels.items()},
    }
    for heading, frame in frames.items():
        if frame is not None and len(frame):
            yield from _frame(heading, frame)


def _frame(heading: str, frame: pd.DataFrame) -> Iterator[Row]:
    yield []
    yield [(heading, _HEADER), *((str(name), _RIGHT_HEADER) for name in frame.columns)]
    for label, *values in frame.head(_LONGEST_TABLE).itertuples():
        yield [(name_of(label), _TEXT), *map(_figure, values)]
    if len(frame) > _LONGEST_TABLE:
        yield [(f"and {len(frame) - _LONGEST_TABLE:,} more rows", _TEXT)]


def _figure(raw: object) -> tuple[Value, Style]:
    value = _value(raw)
    if not isinstance(value, float):
        return value, _TEXT if isinstance(value, str) else Style(align="right")
    return value, Style("scientific", 2) if abs(value) >= 1e11 else _number_style(decimals([value], 4))


def _notes(result: Contents, cv_limit: float, subject: str) -> Iterator[Row]:
    reading = (
        "A change is established where its interval excludes zero. Elsewhere there may have been none."
        if result.is_change
        else f"Estimates with a CV of {percent(cv_limit)} or more are shaded. Use them with caution."
    )
    blocks = {
        "Notes": [(str(i + 1), note) for i, note in enumerate([reading, *result.notes])],
        "Columns": list(meanings(result, cv_limit, subject).items()),
        "Made with": [("smallarea", __version__), *(("Call", line) for line in result.call.splitlines())],
    }
    for heading, lines in blocks.items():
        yield [(heading, _HEADER), (None, _HEADER)]
        yield from ([(name, _TEXT), (text, _WRAPPED)] for name, text in lines)
        yield []
