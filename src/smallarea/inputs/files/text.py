"""CSV and other delimited text.

Arrow's parser splits a regular file. Any other goes through Python's, which is slower and can name the
line that is wrong.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from smallarea.base.errors import InputError, counted, quoted
from smallarea.base.notes import warn
from smallarea.inputs.files import cells, encodings, layout, published
from smallarea.inputs.files.dialect import HEAD_BYTES, Dialect, dialect_of
from smallarea.inputs.files.source import Reading, Source

_LINE_END = re.compile(rb"\r\n?|\n|\Z")


def read_text(source: Source, reading: Reading) -> pd.DataFrame:
    """The table in a text file."""
    where, data, encoding = str(source), source.read(), reading.encoding
    used = encoding or encodings.detect_encoding(data, where)
    if used != "utf-8" or encoding:
        data = encodings.decode(data, used, where).encode()
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    head = encodings.decode(data[:HEAD_BYTES], "utf-8", where, whole=False)
    dialect = dialect_of(head, used, where, whole=len(data) <= HEAD_BYTES)
    start = 0
    for _, end in zip(range(dialect.header_line), _LINE_END.finditer(data), strict=False):
        start = end.end()
    grid = _split_regular(data, start, dialect) or _split_irregular(data[start:].decode(), dialect, where)
    grid = replace(grid, described=dialect.described, first_is_text=dialect.quoted_first)
    decimal = reading.decimal
    if published.is_from_statistics_canada(head):
        grid, decimal = replace(grid, text=published.from_statistics_canada(grid.text, where)), decimal or "."
    context = cells.Context(where, str, dialect.separator, decimal)
    return layout.to_frame(grid, reading, context, "line")


def _split_regular(data: bytes, start: int, dialect: Dialect) -> layout.Grid | None:
    """The cells if each line holds one row of the right width, and None otherwise."""
    if dialect.padded:
        return None
    fields = [str(j) for j in range(len(dialect.names))]
    has_quotes = data.find(b'"', start) >= 0
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            arrow_csv.ReadOptions(column_names=fields),
            arrow_csv.ParseOptions(
                delimiter=dialect.separator, ignore_empty_lines=False, newlines_in_values=has_quotes
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and not _quotes_close(data, start, table):
        return None
    lines = np.arange(len(table)) + dialect.header_line + 1
    return layout.Grid(dialect.names, [cells.trimmed(column) for column in table.columns], lines)


def _quotes_close(data: bytes, start: int, table: pa.Table) -> bool:
    """Whether every quote closes on the line where it opens."""
    if data[max(data.rfind(b"\n"), data.rfind(b"\r", -10_000)) + 1 :].count(b'"') % 2:
        return False
    if data.endswith(b"\n") and data.count(b"\n", start) == len(table):
        return not any("\n" in column[-1].as_py() for column in table.columns)
    return not any(pc.any(pc.match_substring_regex(column, "[\r\n]")).as_py() for column in table.columns)


def _split_irregular(text: str, dialect: Dialect, where: str) -> layout.Grid:
    rows = [(line, row) for line, row in _rows(text, dialect, where) if cells.trim("".join(row))]
    named = max(j for j, name in enumerate(dialect.names) if name) + 1
    rows = _without_notes(rows, named, where)
    width = len(dialect.names)
    for line, row in rows:
        if len(row) < named or cells.trim("".join(row[width:])):
            if again := [at for at, own in rows if tuple(own) == dialect.names]:
                raise InputError(
                    f"{where} holds several tables: line {again[0]} has the column names again. Save each "
                    "in a file of its own."
                )
            raise _wrong_width(line, row, named, dialect, where)
    _report_longer(rows, width, dialect, where)
    columns = [cells.column_of(row[j] if j < len(row) else "" for _, row in rows) for j in range(width)]
    return layout.Grid(dialect.names, columns, np.array([line for line, _ in rows], dtype=int))


def _report_longer(rows: list[tuple[int, list[str]]], width: int, dialect: Dialect, where: str) -> None:
    """A spare field that is empty is harmless, unless a stray separator has pushed an empty cell into it."""
    usual = max(width, min((len(row) for _, row in rows), default=0))
    if longer := [(line, row) for line, row in rows if len(row) > usual]:
        line, row = longer[0]
        warn(
            f"In {where}, {counted(len(longer), 'line')} with more fields than the others, from line {line}: "
            f"{quoted(dialect.separator.join(row))}. The spare fields are empty. If a value there holds "
            f"{dialect.separator!r}, put it in quotes: otherwise the later values fall in the wrong columns."
        )


def _rows(text: str, dialect: Dialect, where: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of the line on which it starts."""
    lines = ["\n" if line.startswith("```") else line for line in io.StringIO(text, newline="")]
    if dialect.separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    # A quote that never closes takes in this last line, which shows it.
    reader = csv.reader([*lines, "\n"], delimiter=dialect.separator, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            if reader.line_num > done + 1 and (reader.line_num > len(lines) or _holds_rows(row, dialect)):
                raise csv.Error
            yield dialect.header_line + done + 1, row
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"In {where}, a quote that opens in line {dialect.header_line + done + 1} is not closed: "
            f"{quoted(lines[done].strip())}. Close or remove it; if the file is cut short, copy it again."
        ) from None


def _holds_rows(row: list[str], dialect: Dialect) -> bool:
    """Whether a cell of several lines has as many separators as a row, and so has swallowed one."""
    least = max(len(dialect.names) - 1, 1)
    return any(re.search("[\r\n]", cell) and cell.count(dialect.separator) >= least for cell in row)


def _without_notes(rows: list[tuple[int, list[str]]], width: int, where: str) -> list[tuple[int, list[str]]]:
    """Drop all from a heading such as "Footnotes:", or the short lines at the end if they read like notes."""
    headings = (i for i, (_, row) in enumerate(rows) if i and len(row) == 1 and layout.opens_notes(row[0]))
    end = next(headings, len(rows))
    while end > 1 and len(rows[end - 1][1]) < width:
        end -= 1
    if end == len(rows):
        return rows
    line, row = rows[end]
    text = cells.trim(" ".join(row))
    set_apart = line > rows[end - 1][0] + 1
    if not (layout.is_footnote(text, set_apart=set_apart or len(row) == 1) or (set_apart and len(row) == 1)):
        return rows
    layout.report_footnotes(text, len(rows) - end, f"line {line}", where)
    return rows[:end]


def _wrong_width(line: int, row: list[str], width: int, dialect: Dialect, where: str) -> InputError:
    remedy = (
        "Add the missing separators; if the file is cut short, copy it again."
        if len(row) < width
        else f"A value that holds {dialect.separator!r} must stand in quotes, and every column needs a name."
    )
    return InputError(
        f"In {where}, line {line} has {counted(len(row), 'field')}, but the header in line "
        f"{dialect.header_line} has {width}: {quoted(dialect.separator.join(row))}. {remedy}"
    )
