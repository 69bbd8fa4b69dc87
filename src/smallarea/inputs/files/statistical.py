"""Stata, SPSS and SAS files."""

import io
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd

from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.inputs.files import expansion
from smallarea.inputs.files.coded import with_codebook
from smallarea.inputs.files.encodings import iconv_name
from smallarea.inputs.files.source import Reading, Source

Metadata: TypeAlias = Any  # pyreadstat's


def read_statistical(source: Source, reading: Reading) -> pd.DataFrame:
    """The codes in a file that pyreadstat reads, and their labels. What it declares missing is missing."""
    frame, metadata = _parse(source, reading.kind, reading.encoding, reading.limited)
    if metadata.number_rows not in (None, -1, len(frame)):
        raise InputError(
            f"{source} is cut short: {len(frame):,} of {metadata.number_rows:,} rows. Copy it again."
        )
    for name, column in frame.items():
        if column.dtype.kind == "O":
            column = column.infer_objects()
            frame[name] = column.mask(column == "") if column.dtype.kind == "O" else column
    labelled = metadata.variable_value_labels
    named = {name: labelled[name] for name in frame.select_dtypes("number") if name in labelled}
    return with_codebook(frame, metadata.column_names_to_labels, named)


def _parse(source: Source, kind: str, encoding: str | None, limited: bool) -> tuple[pd.DataFrame, Metadata]:
    import pyreadstat

    data, read = source.read(), getattr(pyreadstat, f"read_{kind}")
    if kind == "xport" and len(data) % 80:
        raise InputError(f"{source} is cut short: it ends within a record. Copy it again.")
    options = {"encoding": iconv_name(encoding)} if encoding and kind != "por" else {}

    def parse(**more: object) -> tuple[pd.DataFrame, Metadata]:
        return read(io.BytesIO(data), dates_as_pandas_datetime=True, **options, **more)

    try:
        frame, metadata = _within_room(parse, source) if limited else parse()
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeDecodeError) and not re.search("encoding|character set", str(error)):
            raise
        tried = f" as {encoding}" if encoding else ""
        raise InputError(
            f"The text in {source} cannot be decoded{tried}. Give its encoding=, such as 'cp1252'."
        ) from error
    if kind == "dta" and not encoding and (b"<release>117" in data[:40] or not data.startswith(b"<")):
        _report_code_page(frame, metadata, source)
    return frame, metadata


def _within_room(
    parse: Callable[..., tuple[pd.DataFrame, Metadata]], source: Source
) -> tuple[pd.DataFrame, Metadata]:
    """Refuse by the rows that the file declares. If it declares none, stop reading at the limit."""
    declared = parse(metadataonly=True)[1]
    row = sum(max(width or 0, expansion.CELL_BYTES) for width in declared.variable_storage_width.values())
    if (declared.number_rows or 0) > 0:
        expansion.require_room(row * declared.number_rows, source)
        return parse()
    frame, metadata = parse(row_limit=expansion.room_for(source) // max(row, 1) + 1)
    expansion.require_room(row * len(frame), source)
    return frame, metadata


def _report_code_page(frame: pd.DataFrame, metadata: Metadata, source: Source) -> None:
    """Files from before Stata 14 do not record their encoding."""
    words = [word for _, column in frame.select_dtypes(exclude="number").items() for word in column.unique()]
    words += [word for names in metadata.variable_value_labels.values() for word in names.values()]
    if word := next((word for word in words if isinstance(word, str) and not word.isascii()), None):
        warn(
            f"{source} does not record its encoding. Read as Western European (cp1252), it has {word!r}. "
            "If that is misspelled, give the encoding, such as encoding='utf-8' or 'cp1250'."
        )
