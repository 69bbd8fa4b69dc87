"""Tables in JSON, as the services of statistical offices and pandas write them."""

import json
import re
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from smallarea.base.errors import InputError, counted
from smallarea.base.notes import warn
from smallarea.inputs.files import cells, encodings, layout
from smallarea.inputs.files.source import Reading, Source

# Numbers are kept as they are written.
Value: TypeAlias = "str | bool | list[Value] | dict[str, Value] | None"


def read_json(source: Source, reading: Reading) -> pd.DataFrame:
    """The table in a list of records, in rows under a header row, or in an object that holds either."""
    where, data = str(source), source.read()
    text = encodings.decode(data, reading.encoding or encodings.detect_encoding(data, where), where)
    names, rows = _table(_parsed(text, where), where)
    if wrong := [(i, row) for i, row in enumerate(rows, 1) if len(row) != len(names)]:
        raise InputError(
            f"In {where}, row {wrong[0][0]} has {counted(len(wrong[0][1]), 'value')}, but the header has "
            f"{len(names)}. Download it again."
        )
    columns = [cells.column_of(_spelled(row[j]) for row in rows) for j in range(len(names))]
    grid = layout.Grid(layout.column_names([names], 0, where), columns, np.arange(len(rows)) + 1)
    return layout.to_frame(grid, reading, cells.Context(where, str, decimal=reading.decimal or "."), "row")


def _parsed(text: str, where: str) -> Value:
    """The one value in the text, or a list of those that follow each other, as in JSON Lines."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    values: list[Value] = []
    at, text = 0, re.sub(r"\A(\s*(//|```).*)*|```\s*\Z", "", text).strip()  # as pasted from a page
    try:
        while at < len(text):
            value, at = decoder.raw_decode(text, at)
            values.append(value)
            while text[at : at + 1].isspace():
                at += 1
    except json.JSONDecodeError as error:
        raise InputError(
            f"{where} is not valid JSON: {error.msg}, in line {error.lineno}. Correct that line; if the "
            "file is cut short, download it again."
        ) from error
    return values[0] if len(values) == 1 else values


def _table(content: Value, where: str) -> tuple[list[str], list[list[Value]]]:
    match content:
        case [dict() as about, list() as records]:  # the World Bank
            _note_pages(about, where)
            return _table(records, where)
        case [list() as header, *rest] if all(isinstance(row, list) for row in rest):
            return [_spelled(name) or "" for name in header], [row for row in rest if isinstance(row, list)]
        case [dict(), *_] if all(isinstance(record, dict) for record in content):
            flat = [dict(_flattened(record, "")) for record in content if isinstance(record, dict)]
            names = list({name: None for record in flat for name in record})
            return names, [[record.get(name) for name in names] for record in flat]
        case {"type": "FeatureCollection"}:
            raise InputError(f"{where} is GeoJSON, not a table. Give it as shapes, or save its table as CSV.")
        case {"dimension": _, "value": _}:
            raise InputError(f"{where} is JSON-stat, not a table. Download the data as CSV or TSV.")
        case {"columns": list() as header, "data": list() as rest}:
            return _table([header, *rest], where)
        case dict() if content:
            lists = (own for own in content.values() if isinstance(own, list) and own)
            held = [own for own in lists if isinstance(own[0], dict | list)]
            if len(held) == 1:
                _note_pages(content, where)
                return _table(held[0], where)
            if (rows := _from_columns(content)) is not None:
                return list(content), rows
    raise InputError(
        f"{where} is JSON, but not a table. A table is a list of records, or of rows under a header row."
    )


def _from_columns(content: dict[str, Value]) -> list[list[Value]] | None:
    """The rows of an object that holds each column as a list, or by row number."""
    columns = [
        list(own.values()) if isinstance(own, dict) and list(own) == list(map(str, range(len(own)))) else own
        for own in content.values()
    ]
    lists = [own for own in columns if isinstance(own, list)]
    if len(lists) < len(columns) or len(set(map(len, lists))) > 1:
        return None
    return [list(row) for row in zip(*lists, strict=True)]


def _flattened(record: dict[str, Value], prefix: str) -> Iterator[tuple[str, Value]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _spelled(value: Value) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)


def _note_pages(about: dict[str, Value], where: str) -> None:
    pages = about.get("pages") or about.get("TotalPages")
    if isinstance(pages, str) and pages.isdigit() and int(pages) > 1:
        warn(f"{where} is one page of {pages}, so rows are missing. Ask the service for more rows on a page.")
