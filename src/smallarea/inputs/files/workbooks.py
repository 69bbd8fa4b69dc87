"""Excel and OpenDocument workbooks."""

import datetime
import io
import re
import struct
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from smallarea.base import limits
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.notes import warn
from smallarea.inputs.files import cells, layout
from smallarea.inputs.files.source import Reading, Source, require_expandable

# The sheets of an exported result, of which the first is the table.
RESULT_SHEETS = ("Estimates", "Model", "Notes")

Cell: TypeAlias = Any  # as calamine gives it

_HEAD_ROWS = 200
_BLOCK = 1 << 22
_CELL_BYTES = 32
_FAR_CELL = rb'<c r="([A-Z]{2,3})\d+"[^>/]*>'
_ROW = rb'<row r="(\d+)"[^>/]*><c[^>/]*>'
_ODS_VALUE = b"office:value-type"
_ODS_ROWS = rb'[^>]*number-rows-repeated="(\d+)"'
_ODS_COLUMNS = rb'number-columns-repeated="(\d+)"'
_FAULTY_CELLS = {
    "a spreadsheet error": (b't="e"', rb'<c r="(\w+)"[^>]* t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>#(?!N/A)'),
    "a formula that was never calculated": (
        b"</f>",
        (rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>'),
    ),
}
# The records of a constant and of a formula's result that are errors other than #N/A, with row and column.
_XLS_ERROR = (
    rb"(?s)\x05\x02\x08\x00(...\x00)..[\x00\x07\x0f\x17\x1d\x24]\x01"
    rb"|\x06\x00.[\x00-\x20](...\x00)..\x02\x00[\x00\x07\x0f\x17\x1d\x24]\x00\x00\x00\xff\xff"
)
_FRONT_MATTER = re.compile(r"cover.*|(table.of.)?contents|notes|metadata.*|index", re.I)
_FORMULA_RESULT = rb'(<c r="(\w+)"[^>]*><f[^<]*(?:</f>)?)<v>([^<]+)</v>'


def read_workbook(source: Source, reading: Reading) -> pd.DataFrame:
    """The table on one sheet: `sheet` by name or position, or else the first that holds a table."""
    from python_calamine import CalamineWorkbook

    data, sheet = source.read(), reading.sheet
    if data.startswith(b"PK"):
        has_formulas = _inspect(data, source)
        data = _without_placeholders(data, source) if has_formulas else data
    elif found := re.search(_XLS_ERROR, data):
        row, column = struct.unpack("<HH", found[1] or found[2])
        warn(
            f"The cell in row {row + 1}, column {column + 1} of a sheet in {source} holds a spreadsheet "
            "error. It counts as missing."
        )
    with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
        names = book.sheet_names
        name = _first_table(book, source) if sheet is None else choose(names, sheet, "sheet", source)
        page = book.get_sheet_by_name(name)
        rows: list[list[Cell]] = page.to_python()
        top, left = page.start or (0, 0)
        merged = page.merged_cell_ranges or []
    where = f"sheet {name!r} of {source}" if len(names) > 1 else str(source)
    head = [[layout.spell(cell) for cell in row] for row in rows[:_HEAD_ROWS]]
    header, names, described = layout.heading(head, where)
    for (first, column), (last, other) in merged:
        if column == other and header < first - top < len(rows) and 0 <= column - left < len(names):
            for row in rows[first - top + 1 : last - top + 1]:
                row[column - left] = rows[first - top][column - left]
    grid = _grid(names, rows[header + 1 :], top + header + 2)
    # The first column is text on purpose, where numbers are not.
    grid = replace(grid, described=described, first_is_text=bool(grid.stored) and 0 not in grid.stored)
    return layout.to_frame(grid, reading, cells.Context(where, str, decimal=reading.decimal), "row")


def choose(names: Sequence[str], wanted: object, noun: str, source: Source) -> str:
    """The name that `sheet=` stands for: itself, or the one at that position, from 0."""
    if str(wanted) in names and (isinstance(wanted, str) or wanted not in range(len(names))):
        return str(wanted)
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    raise InputError(
        f"{source} has no {noun} {wanted!r}.{did_you_mean(wanted, names)} It has {listing(names, most=30)}."
    )


def _first_table(book: Any, source: Source) -> str:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible] or [s.name for s in sheets]
    if len(names) == 1 or tuple(names) == RESULT_SHEETS:
        return names[0]
    heads = {name: book.get_sheet_by_name(name).to_python(nrows=_HEAD_ROWS) for name in names}
    filled = [name for name in names if heads[name]] or names
    tables = [name for name in filled if _holds_table(heads[name])] or filled
    if len(tables) > 1 or tables[0] != filled[0]:
        tables.sort(key=lambda name: _FRONT_MATTER.fullmatch(name) is not None)
        others = [name for name in filled if name != tables[0]]
        warn(f"Sheet {tables[0]!r} of {source} was read. It also has {listing(others)}: choose with sheet=.")
    return tables[0]


def _holds_table(rows: list[list[Cell]]) -> bool:
    spelled = ([layout.spell(cell) for cell in row if cell != ""] for row in rows)
    return sum(len(row) > 1 and any(map(layout.is_number, row)) for row in spelled) >= 2


def _grid(names: list[str], rows: list[list[Cell]], first_row: int) -> layout.Grid:
    text, stored = [], {}
    for j in range(len(names)):
        column = [row[j] for row in rows]
        kinds = set(map(type, column))
        if kinds & {int, float}:
            kinds, kind = {int, float}, pa.float64()
        else:
            kinds, kind = kinds & {datetime.date, datetime.datetime}, pa.timestamp("us")
        if kinds:
            convert = float if float in kinds else pd.Timestamp
            stored[j] = pa.array([convert(cell) if type(cell) in kinds else None for cell in column], kind)
        text.append(cells.column_of(None if type(cell) in kinds else layout.spell(cell) for cell in column))
    return layout.Grid(names, text, first_row + np.arange(len(rows)), stored)


def _inspect(data: bytes, source: Source) -> bool:
    """Refuse a workbook that would fill the memory, report cells that pass as empty, and find formulas."""
    has_formulas = False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_expandable(sum(part.file_size for part in archive.infolist()), source)
        # Reading each part to its end also proves that its declared size is true.
        for part in archive.infolist():
            with archive.open(part) as stream:
                has_formulas |= _inspect_part(stream, source)
        if "content.xml" in archive.namelist():
            _inspect_open_document(archive.read("content.xml"), source)
    return has_formulas


def _without_placeholders(data: bytes, source: Source) -> bytes:
    """The workbook without the zeros that programs write for formulas which they leave to Excel."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" not in names or not re.search(
            rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")
        ):
            return data
        changed = {}
        for name in (name for name in names if name.startswith("xl/worksheets/")):
            part = archive.read(name)
            results = re.findall(_FORMULA_RESULT, part) if b"<f" in part else []
            # A column in which some formula has another result has been calculated.
            calculated = {cell.rstrip(b"0123456789") for _, cell, value in results if value != b"0"}
            if empty := [cell for _, cell, _ in results if cell.rstrip(b"0123456789") not in calculated]:
                warn(
                    f"Cell {empty[0].decode()} of a sheet in {source} holds a formula that was never "
                    "calculated. Such cells count as missing: open the workbook, and save it again."
                )
                changed[name] = _emptied(part, set(empty))
        if not changed:
            return data
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as written:
            for name in names:
                written.writestr(name, changed.get(name) or archive.read(name))
    return copy.getvalue()


def _emptied(part: bytes, chosen: set[bytes]) -> bytes:
    return re.sub(_FORMULA_RESULT, lambda found: found[1] if found[2] in chosen else found[0], part)


def _inspect_open_document(content: bytes, source: Source) -> None:
    """OpenDocument stores like rows and cells once, with a count. Empty ones at the end cost nothing."""
    for sheet in content.split(b"</table:table>"):
        height, width = 0, 1
        for row in sheet[: sheet.rfind(_ODS_VALUE) + 1].split(b"<table:table-row")[1:]:
            repeated = re.match(_ODS_ROWS, row)
            height += int(repeated[1]) if repeated else 1
        for row in sheet.split(b"<table:table-row")[1:]:
            if (last := row.rfind(_ODS_VALUE)) >= 0:
                filled = row[: row.find(b">", last)]
                extra = sum(int(count) - 1 for count in re.findall(_ODS_COLUMNS, filled))
                width = max(width, filled.count(b"<table:table-cell") + extra)
        _require_room(height * width, source)
    if b'value-type="error"' in content:
        warn(f"A cell of a sheet in {source} holds a spreadsheet error. It counts as missing.")


def _require_room(count: int, source: Source) -> None:
    remedy = f"A sheet of {source} reaches that far. Delete stray cells outside the table, or save it as CSV."
    limits.require_within(count, limits.EXPANDED_BYTES // _CELL_BYTES, "cells", remedy)


def _inspect_part(stream: IO[bytes], source: Source) -> bool:
    height, width, faults = 1, 26, dict(_FAULTY_CELLS)
    block, has_formulas = b"", False
    while more := stream.read(_BLOCK):
        block = block[-1000:] + more
        has_formulas |= b"</f>" in block
        height = max([height, *map(int, re.findall(_ROW, block))])
        for letters in set(re.findall(_FAR_CELL, block)):
            width = max(width, sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters))))
        _require_room(height * width, source)
        for fault, (hint, expression) in list(faults.items()):
            if hint in block and (found := re.search(expression, block)):
                warn(f"Cell {found[1].decode()} of a sheet in {source} holds {fault}. It counts as missing.")
                del faults[fault]
    return has_formulas
