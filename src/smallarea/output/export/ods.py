"""OpenDocument workbooks (ODF 1.2), written as plain XML."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from smallarea.output.export.sheets import Sheet, Style, Value

_MIMETYPE = "application/vnd.oasis.opendocument.spreadsheet"
_NAMESPACES = {
    "office": "office:1.0",
    "table": "table:1.0",
    "text": "text:1.0",
    "style": "style:1.0",
    "number": "datastyle:1.0",
    "config": "config:1.0",
    "fo": "xsl-fo-compatible:1.0",
}
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_INCHES_PER_CHARACTER = 0.085
_PAGE = (
    '<office:styles><style:style style:name="Default" style:family="table-cell"/></office:styles>'
    '<office:automatic-styles><style:page-layout style:name="wide"><style:page-layout-properties '
    'fo:page-width="29.7cm" fo:page-height="21cm" style:print-orientation="landscape" fo:margin="1.5cm" '
    'style:scale-to-X="1" style:scale-to-Y="0"/></style:page-layout></office:automatic-styles>'
    '<office:master-styles><style:master-page style:name="Default" style:page-layout-name="wide"/>'
    "</office:master-styles>"
)


def write_ods(sheets: Sequence[Sheet], path: Path) -> None:
    """Write the sheets. No cell has a formula, so text stays text."""
    styles: dict[Style, int] = {}
    tables = "".join(piece for k, sheet in enumerate(sheets) for piece in _table(k, sheet, styles))
    looks = "".join([*_column_styles(sheets), *(_cell_style(style, k) for style, k in styles.items())])
    content = (
        f"<office:automatic-styles>{looks}</office:automatic-styles>"
        f"<office:body><office:spreadsheet>{tables}{_filters(sheets)}</office:spreadsheet></office:body>"
    )
    parts = {"content": content, "styles": _PAGE, "settings": _frozen_headers(sheets)}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
        archive.writestr("mimetype", _MIMETYPE, zipfile.ZIP_STORED)
        for name, body in parts.items():
            archive.writestr(f"{name}.xml", _document(name, body))
        archive.writestr("META-INF/manifest.xml", _manifest(list(parts)))


def _document(kind: str, body: str) -> str:
    spaces = " ".join(
        f'xmlns:{prefix}="urn:oasis:names:tc:opendocument:xmlns:{name}"'
        for prefix, name in _NAMESPACES.items()
    )
    root = f"office:document-{kind}"
    # LibreOffice reads view settings only under the prefix of its own namespace.
    own = 'xmlns:ooo="http://openoffice.org/2004/office"'
    return f'{_DECLARATION}<{root} {spaces} {own} office:version="1.2">{body}</{root}>'


def _manifest(parts: Sequence[str]) -> str:
    entries = "".join(
        f'<manifest:file-entry manifest:full-path="{path}" manifest:media-type="{kind}"/>'
        for path, kind in [("/", _MIMETYPE), *((f"{name}.xml", "text/xml") for name in parts)]
    )
    return (
        f"{_DECLARATION}<manifest:manifest "
        'xmlns:manifest="urn:oasis:names:tc:opendocument:xmlns:manifest:1.0" '
        f'manifest:version="1.2">{entries}</manifest:manifest>'
    )


def _table(position: int, sheet: Sheet, styles: dict[Style, int]) -> Iterator[str]:
    """The XML of one sheet. Each new style is numbered in `styles`."""
    yield f'<table:table table:name="{sheet.name}">'
    for j in range(len(sheet.widths)):
        yield f'<table:table-column table:style-name="w{position}_{j}"/>'
    for i, row in enumerate(sheet.rows):
        cells = "".join(_cell(value, styles.setdefault(style, len(styles))) for value, style in row)
        line = f"<table:table-row>{cells or '<table:table-cell/>'}</table:table-row>"
        is_header = not i and sheet.table_rows
        yield f"<table:table-header-rows>{line}</table:table-header-rows>" if is_header else line
    yield "</table:table>"


def _cell(value: Value, style: int) -> str:
    start = f'<table:table-cell table:style-name="c{style}"'
    if value is None:
        return f"{start}/>"
    if isinstance(value, bool):
        kind = f'office:value-type="boolean" office:boolean-value="{str(value).lower()}"'
        return f"{start} {kind}><text:p>{str(value).upper()}</text:p></table:table-cell>"
    if not isinstance(value, str):
        return f'{start} office:value-type="float" office:value="{value!r}"/>'
    text = escape(_NOT_XML.sub("\ufffd", value), quote=False).replace("\t", "<text:tab/>")
    text = re.sub(r"(?<![^ \n]) ", "<text:s/>", text)  # XML would drop leading and repeated spaces.
    text = re.sub(r"\r\n?|\n", "</text:p><text:p>", text)
    return f'{start} office:value-type="string"><text:p>{text}</text:p></table:table-cell>'


def _column_styles(sheets: Sequence[Sheet]) -> Iterator[str]:
    for k, sheet in enumerate(sheets):
        for j, width in enumerate(sheet.widths):
            yield (
                f'<style:style style:name="w{k}_{j}" style:family="table-column">'
                f'<style:table-column-properties style:column-width="{width * _INCHES_PER_CHARACTER:.2f}in"/>'
                "</style:style>"
            )


def _cell_style(style: Style, k: int) -> str:
    number = _number_style(style, f"n{k}")
    data = f' style:data-style-name="n{k}"' if number else ""
    fill = f' fo:background-color="{style.fill}"' if style.fill else ""
    wrap = ' fo:wrap-option="wrap"' if style.wrap else ""
    side = {"left": "start", "right": "end"}.get(style.align or "")
    return (
        f'{number}<style:style style:name="c{k}" style:family="table-cell" style:parent-style-name="Default"'
        f'{data}><style:table-cell-properties style:vertical-align="top"{fill}{wrap}/>'
        + (f'<style:paragraph-properties fo:text-align="{side}"/>' if side else "")
        + ('<style:text-properties fo:font-weight="bold"/>' if style.bold else "")
        + "</style:style>"
    )


def _number_style(style: Style, name: str) -> str:
    digits = f'number:decimal-places="{style.places}" number:min-integer-digits="1"'
    bodies = {
        "fixed": f'<number:number {digits} number:grouping="true"/>',
        "percent": f"<number:number {digits}/><number:text>%</number:text>",
        "scientific": f'<number:scientific-number {digits} number:min-exponent-digits="2"/>',
    }
    if style.number not in bodies:
        return ""
    tag = "number:percentage-style" if style.number == "percent" else "number:number-style"
    return f'<{tag} style:name="{name}">{bodies[style.number]}</{tag}>'


def _filters(sheets: Sequence[Sheet]) -> str:
    from xlsxwriter.utility import xl_rowcol_to_cell

    ranges = "".join(
        f'<table:database-range table:name="__Anonymous_Sheet_DB__{k}" table:display-filter-buttons="true" '
        f'table:target-range-address="{sheet.name}.A1:{sheet.name}.'
        f'{xl_rowcol_to_cell(sheet.table_rows, len(sheet.widths) - 1)}"/>'
        for k, sheet in enumerate(sheets)
        if sheet.table_rows
    )
    return f"<table:database-ranges>{ranges}</table:database-ranges>"


def _frozen_headers(sheets: Sequence[Sheet]) -> str:
    settings = [
        *((f"{side}SplitMode", "short", 2) for side in ("Horizontal", "Vertical")),
        *((f"{side}SplitPosition", "int", 1) for side in ("Horizontal", "Vertical")),
        *((f"Position{side}", "int", 1) for side in ("Right", "Bottom")),
        ("ActiveSplitRange", "short", 3),
    ]
    items = "".join(
        f'<config:config-item config:name="{name}" config:type="{kind}">{value}</config:config-item>'
        for name, kind, value in settings
    )
    tables = "".join(
        f'<config:config-item-map-entry config:name="{sheet.name}">{items}</config:config-item-map-entry>'
        for sheet in sheets
        if sheet.table_rows
    )
    return (
        '<office:settings><config:config-item-set config:name="ooo:view-settings">'
        '<config:config-item-map-indexed config:name="Views"><config:config-item-map-entry>'
        '<config:config-item config:name="ViewId" config:type="string">view1</config:config-item>'
        f'<config:config-item-map-named config:name="Tables">{tables}</config:config-item-map-named>'
        "</config:config-item-map-entry></config:config-item-map-indexed></config:config-item-set>"
        "</office:settings>"
    )
