"""Excel workbooks."""

import functools
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from smallarea.output.export.sheets import Sheet, Style, Value

if TYPE_CHECKING:
    from xlsxwriter.format import Format
    from xlsxwriter.worksheet import Worksheet

_LINE_HEIGHT = 15


def write_xlsx(sheets: Sequence[Sheet], path: Path) -> None:
    """Write the sheets. Text is always written as text, never as a formula or a link."""
    import xlsxwriter

    with path.open("wb") as file, xlsxwriter.Workbook(file, {"tmpdir": str(path.parent)}) as book:
        format_of = functools.cache(lambda style: book.add_format(_properties(style)))
        for sheet in sheets:
            page = book.add_worksheet(sheet.name)
            page.set_landscape()
            page.fit_to_pages(1, 0)
            for j, width in enumerate(sheet.widths):
                page.set_column(j, j, width)
            for i, row in enumerate(sheet.rows):
                for j, (value, style) in enumerate(row):
                    _write(page, i, j, value, format_of(style))
                    if style.wrap:  # Not every program fits a row to its text on opening.
                        lines = textwrap.wrap(str(value), int(sheet.widths[j])) or [""]
                        page.set_row(i, _LINE_HEIGHT * len(lines))
            if sheet.table_rows:
                page.freeze_panes(1, 1)
                page.repeat_rows(0)
                page.autofilter(0, 0, sheet.table_rows, len(sheet.widths) - 1)
            page.ignore_errors({"number_stored_as_text": "A1:B1048576"})


def _write(page: "Worksheet", row: int, column: int, value: Value, look: "Format") -> None:
    if value is None:
        page.write_blank(row, column, None, look)
    elif isinstance(value, bool):
        page.write_boolean(row, column, value, look)
    elif not isinstance(value, str):
        page.write_number(row, column, value, look)
    elif value.startswith("<r>") and value.endswith("</r>"):
        # XlsxWriter takes such a string for its own markup and would not escape it.
        page.write_rich_string(row, column, value[0], value[1], value[2:], look)
    else:
        page.write_string(row, column, value, look)


def _properties(style: Style) -> dict[str, object]:
    digits = "0." + "0" * style.places if style.places else "0"
    numbers = {"fixed": f"#,##{digits}", "percent": f"{digits}%", "scientific": f"{digits}E+00"}
    numbers["truth"] = '"TRUE";"TRUE";"FALSE"'  # LibreOffice would show 1 and 0.
    properties = {
        "num_format": numbers.get(style.number),
        "bold": style.bold,
        "bg_color": style.fill,
        "align": style.align,
        "text_wrap": style.wrap,
        "valign": "top",
    }
    return {name: value for name, value in properties.items() if value}
