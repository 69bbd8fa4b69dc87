"""Excel and OpenDocument workbooks."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest
from reader_samples import AREAS, FILES, check, read

import smallarea as sa
from smallarea.base import limits

ROWS = [list(AREAS), *AREAS.astype(object).where(AREAS.notna(), None).to_numpy().tolist()]


@pytest.fixture
def saved(tmp_path):
    def save(change=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in (sheets or {"data": ROWS}).items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
        if change:
            change(page)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def rewritten(path, name, change):
    """The workbook with one of its parts changed."""
    with zipfile.ZipFile(path) as old:
        parts = {part: old.read(part) for part in old.namelist()}
    with zipfile.ZipFile(path.parent / f"new{path.suffix}", "w", zipfile.ZIP_DEFLATED) as new:
        for part, content in parts.items():
            new.writestr(part, change(content) if part == name else content)
    return path.parent / f"new{path.suffix}"


@pytest.mark.parametrize("name", ["areas.xls", "areas.ods"])
def test_files_saved_by_libreoffice(name):
    check(FILES / name)


def test_the_content_decides_the_format(saved, tmp_path):
    check(saved().rename(tmp_path / "book.csv"))


def test_titles_offsets_notes_and_totals(saved):
    check(saved(data=[["Poverty by district"], [], *ROWS]))
    check(saved(data=[[], *([None, *row] for row in [*ROWS[:2], [], *ROWS[2:]])]))
    check(saved(data=[*ROWS, [], ["Source: the office"]]), "footnotes left out, from row 7")
    check(saved(data=[*ROWS, ["Total", None, 54, 1235.8178]]), "holds the totals")
    check(saved(data=[ROWS[0], [None, None, "persons", "EUR"], *ROWS[1:]]), "row of units")


def test_numbers_stored_as_text(saved):
    check(saved(data=[*ROWS[:3], ["NA", "São João", "30", "-0,25"], ROWS[4]]))


def test_sheets(saved):
    path = saved(notes=[["Read me first"]], data=ROWS, other=[["a", "b"], ["x", 1], ["y", 2]])
    check(path, "Sheet 'data'")
    check(path, sheet="data")
    check(path, sheet=1)
    with pytest.raises(sa.InputError, match="Did you mean 'data'"):
        sa.read_table(path, sheet="Date")


def test_codes_dates_and_merged_cells(saved):
    day = datetime.date(2024, 1, 31)
    rows = [["code", "day", "region", "y"], [1001, day, "north", 1], ["2A", day, None, 2.5]]
    table = sa.read_table(saved(lambda page: page.merge_cells("C2:C3"), data=rows), labels=["code"])
    assert table.code.tolist() == ["1001", "2A"] and table.region.tolist() == ["north"] * 2
    assert (table.day == pd.Timestamp(day)).all()


@pytest.mark.parametrize(
    ("value", "warning"), [("#DIV/0!", "spreadsheet error"), ("=1+1", "never calculated")]
)
def test_cells_without_a_value_are_reported(saved, value, warning):
    check(saved(lambda page: page.cell(3, 4, value)), warning)


def test_a_damaged_or_empty_workbook(saved):
    with pytest.raises(sa.InputError, match="is empty"):
        read(saved(data=[]))
    path = saved()
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(sa.InputError, match="cut short"):
        read(path)


def test_the_expanded_size_is_limited(saved, monkeypatch):
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 1_000_000)
    check(saved())
    padded = rewritten(saved(), "xl/worksheets/sheet1.xml", lambda xml: xml + b" " * 2_000_000)
    assert padded.stat().st_size < 10_000
    with pytest.raises(sa.InputError, match="expands to that much"):
        read(padded)


def test_a_stray_cell_far_away_is_refused(saved):
    with pytest.raises(sa.InputError, match="stray cells"):
        read(saved(lambda page: page.cell(1_000_000, 16_000, 1)))


def test_repeated_cells_of_an_ods_file_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 1_000_000)
    path = tmp_path / "areas.ods"
    path.write_bytes((FILES / "areas.ods").read_bytes())

    def with_row(cell):
        row = (
            b'<table:table-row table:number-rows-repeated="500">'
            b'<table:table-cell table:number-columns-repeated="500"'
            + cell
            + b"</table:table-row></table:table>"
        )
        return rewritten(path, "content.xml", lambda xml: xml.replace(b"</table:table>", row))

    check(with_row(b"/>"))
    with pytest.raises(sa.InputError, match="stray cells"):
        read(with_row(b' office:value-type="float" office:value="1"></table:table-cell>'))


def test_an_error_in_an_ods_file_is_reported(tmp_path):
    path = tmp_path / "areas.ods"
    path.write_bytes((FILES / "areas.ods").read_bytes())
    number = b'office:value-type="float" office:value="1.5" calcext:value-type="float"'
    error = b'office:value-type="string" office:string-value="" calcext:value-type="error"'
    path = rewritten(path, "content.xml", lambda xml: xml.replace(number, error))
    check(path, "spreadsheet error", AREAS.assign(y=AREAS.y.mask(AREAS.y == 1.5)))
