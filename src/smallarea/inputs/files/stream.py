"""A text file that is larger than memory, in blocks of rows."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from smallarea.base import sources
from smallarea.base.errors import InputError, did_you_mean
from smallarea.inputs.files import cells, layout
from smallarea.inputs.files.dialect import Dialect, sniff
from smallarea.inputs.files.source import Source, explained, locate


def stream_text(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    *,
    text: Collection[object] = (),
    dialect: Dialect | None = None,
    block_bytes: int = 1 << 24,
) -> Iterator[pd.DataFrame]:
    """Some columns of a delimited file, block by block, by the rules of `read_table`.

    The columns in `text` are text in every block, whatever they hold; the others get their type from
    each block. The head of the file settles the decimal mark. Below its header the file must be regular:
    a row of another width is an error.
    """
    source, dialect = locate(path), dialect or sniff(path)
    sources.record(source.path)
    _check(dialect, columns, str(source))
    done = 0
    with explained(source):
        for grid, count in _grids(source, dialect, columns, block_bytes):
            yield _typed(grid, text, dialect, str(source), done)
            done += count


def _grids(
    source: Source, dialect: Dialect, columns: Sequence[str], size: int
) -> Iterator[tuple[layout.Grid, int]]:
    """Each block without its blank rows, and the number of its rows with them.

    Only the wanted columns are parsed, until a row may be blank. To tell, the rest is read with all columns.
    """
    wanted, done = [dialect.names.index(name) for name in columns], 0
    with source.open() as stream, suppress(InputError):  # The second reading raises it again if it must.
        for batch in _batches(stream, dialect, wanted, size, str(source)):
            grid = _grid(batch, columns)
            if all(column.null_count for column in grid.text) and not grid.filled().all():
                break
            yield grid, len(batch)
            done += len(batch)
        else:
            return
    with source.open() as stream:
        for batch in _batches(stream, dialect, range(len(dialect.names)), size, str(source), careful=True):
            rest, done = batch.slice(min(done, len(batch))), max(done - len(batch), 0)
            if len(rest):
                filled = _grid(rest, dialect.names).filled() > 0
                yield _grid(rest.select(wanted), columns).keep(filled), len(rest)


def _grid(batch: pa.RecordBatch, names: Sequence[str]) -> layout.Grid:
    return layout.Grid(names, [cells.trimmed(column) for column in batch.columns], np.arange(len(batch)))


def _skip_spaces(row: arrow_csv.InvalidRow) -> str:
    return "error" if row.text.strip() else "skip"


def _check(dialect: Dialect, columns: Sequence[str], where: str) -> None:
    for name in columns:
        if name not in dialect.names:
            raise InputError(f"{where} has no column {name!r}.{did_you_mean(name, dialect.names)}")
    layout.require_distinct([name for name in dialect.names if name in columns], where)
    if dialect.padded:
        raise InputError(
            f"{where} has spaces between its fields, so it cannot be read in blocks. "
            "Pass sa.read_table(path), or save it as plain CSV or Parquet."
        )


def _batches(
    stream: IO[bytes], dialect: Dialect, columns: Sequence[int], size: int, where: str, careful: bool = False
) -> Iterator[pa.RecordBatch]:
    wanted = list(map(str, columns))
    try:
        yield from arrow_csv.open_csv(
            stream,
            arrow_csv.ReadOptions(
                column_names=[str(j) for j in range(len(dialect.names))],
                skip_rows=dialect.header_line,
                encoding=dialect.encoding.replace("utf-8", "utf8"),
                block_size=size,
            ),
            arrow_csv.ParseOptions(
                delimiter=dialect.separator,
                newlines_in_values=True,
                invalid_row_handler=_skip_spaces if careful else None,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
        )
    except (pa.ArrowInvalid, UnicodeError) as error:
        raise InputError(
            f"{where} cannot be read in blocks: {str(error)[:300]}. Each row must have the "
            f"{len(dialect.names)} fields of the header, and all text be in {dialect.encoding}."
        ) from error


def _typed(
    grid: layout.Grid, text: Collection[object], dialect: Dialect, where: str, done: int
) -> pd.DataFrame:
    context = cells.Context(
        where, lambda row: f"row {done + grid.lines[row] + 1}", dialect.separator, dialect.decimal
    )
    columns = dict(zip(grid.names, grid.text, strict=True))
    typed = cells.typed_columns({n: c for n, c in columns.items() if n not in text}, (), context)
    series = {n: cells.to_series(typed[n] if n in typed else cells.unescaped(c)) for n, c in columns.items()}
    return pd.DataFrame(series, copy=False)
