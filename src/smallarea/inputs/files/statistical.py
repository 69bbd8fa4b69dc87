"""Stata, SPSS and SAS files."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import pyreadstat

from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.files import expansion
from smallarea.inputs.files.source import LabelChoice, Source


def read_statistical(
    source: Source,
    kind: str,
    encoding: str | None,
    choose_labels: LabelChoice,
    value_labels: bool,
    limited: bool,
) -> pd.DataFrame:
    """The table in a file of a `kind` that pyreadstat reads. Values that it declares missing are missing."""
    frame, metadata = _parse(source, kind, encoding, limited)
    if metadata.number_rows not in (None, -1, len(frame)):
        raise InputError(
            f"{source} is cut short: {len(frame):,} of {metadata.number_rows:,} rows. Copy it again."
        )
    names_of = metadata.variable_value_labels if value_labels else {}
    labels, partly = choose_labels(list(frame.columns)), {}
    for name, column in frame.items():
        if column.dtype == object:
            column = column.infer_objects()
        if isinstance(column.dtype, pd.StringDtype):
            frame[name] = column.mask(column == "")
            continue
        frame[name] = with_value_labels(column, names_of.get(name, {}), name in labels)
        if pd.api.types.is_numeric_dtype(frame[name]):
            partly[name] = labelled_extremes(column, names_of.get(name, {}))
    report_extremes(partly, source)
    return frame


def _parse(source: Source, kind: str, encoding: str | None, limited: bool) -> tuple[pd.DataFrame, Any]:
    data, read = source.read(), getattr(pyreadstat, f"read_{kind}")
    if kind == "xport" and len(data) % 80:
        raise InputError(f"{source} is cut short: it ends within a record. Copy it again.")
    options = {"encoding": encoding} if encoding and kind != "por" else {}

    def parse(**more: Any) -> tuple[pd.DataFrame, Any]:
        return read(io.BytesIO(data), dates_as_pandas_datetime=True, **options, **more)

    try:
        frame, metadata = _within_room(parse, source) if limited else parse()
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeDecodeError) and "encoding" not in str(error):
            raise
        raise InputError(
            f"The text in {source} cannot be decoded. Give its encoding=, such as 'cp1252'."
        ) from error
    if kind == "dta" and not encoding and (b"<release>117" in data[:40] or not data.startswith(b"<")):
        _report_code_page(frame, metadata, source)
    return frame, metadata


def _within_room(parse: Callable[..., tuple[pd.DataFrame, Any]], source: Source) -> tuple[pd.DataFrame, Any]:
    """Refuse by the rows that the file declares. If it declares none, stop reading at the limit."""
    declared = parse(metadataonly=True)[1]
    row = sum(max(width or 0, expansion.CELL_BYTES) for width in declared.variable_storage_width.values())
    if (declared.number_rows or 0) > 0:
        expansion.require_room(row * declared.number_rows, source)
        return parse()
    frame, metadata = parse(row_limit=expansion.room_for(source) // max(row, 1) + 1)
    expansion.require_room(row * len(frame), source)
    return frame, metadata


def _report_code_page(frame: pd.DataFrame, metadata: Any, source: Source) -> None:
    """Files from before Stata 14 do not record their encoding."""
    words = [word for _, column in frame.select_dtypes(exclude="number").items() for word in column.unique()]
    words += [word for names in metadata.variable_value_labels.values() for word in names.values()]
    if word := next((word for word in words if isinstance(word, str) and not word.isascii()), None):
        warn(
            f"{source} does not record its encoding. Read as Western European (cp1252), it has {word!r}. "
            "If that is misspelled, give the encoding, such as encoding='utf-8' or 'cp1250'."
        )


def with_value_labels(codes: pd.Series, names: Mapping[Any, str], is_label: bool) -> pd.Series:
    """Categories, in the order of their codes, if each code has its own name; otherwise the codes.

    Zeros and ones stay numbers, so that an indicator can be averaged, unless they are areas.
    """
    present = sorted(codes.dropna().unique()) if names else []
    words = [names.get(code) for code in present]
    if not present or not all(words) or len(set(words)) < len(words):
        return codes
    if not is_label and set(present) <= {0, 1}:
        return codes
    return pd.Series(pd.Categorical(codes, present).rename_categories(words), index=codes.index)


def labelled_extremes(values: pd.Series, names: Mapping[Any, str]) -> str | None:
    """A labelled code such as 99 = "Refused" at either end of values that otherwise have no label."""
    present = values.dropna().unique() if names else []
    if 2 * sum(value in names for value in present) >= len(present):
        return None
    ends = [code for code in (max(present), min(present)) if code in names and code != 0]
    return f"{ends[0]:g} = {names[ends[0]]}" if ends else None


def report_extremes(codes: Mapping[Any, str | None], source: Source) -> None:
    """Warn of codes that may stand for missing answers and that the file does not declare missing."""
    if found := [f"{name}: {code}" for name, code in codes.items() if code]:
        warn(
            f"In {source}, labelled codes stand among plain numbers and were read as numbers: "
            f"{listing(found, most=5)}. If they mean that there is no answer, set them to missing."
        )
