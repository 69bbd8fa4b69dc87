"""Small simulated files in the shapes that statistical offices publish."""

import json
import struct
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
from numpy.testing import assert_allclose
from reader_samples import FILES, read

import smallarea as sa
from smallarea.inputs.codebook import variable_label
from smallarea.inputs.files.stream import stream_text

NAN = np.nan
CENSUS_BUREAU = """\
"GEO_ID","NAME","B1_001E","B1_001M","B1_002M","B1_003E",
"Geography","Geographic Area Name","Estimate!!Median income","Margin of Error!!Median income","M","E",
"0500000US01001","Ash County, Somestate","51000","2100","*****","(X)",
"0500000US01003","Elm County, Somestate","-","**","*****","(X)",
"0500000US01005","Fir County, Somestate","250,000+","***","*****","(X)",
"0500000US01007","Oak County, Somestate","2,500-","*****","*****","(X)",
"0500000US01009","Yew County, Somestate","N","N","*****","(X)",
"""


def written(tmp_path, text, **options):
    (tmp_path / "t").write_text(text, encoding="utf-8")
    return read(tmp_path / "t", **options)


@pytest.mark.parametrize("as_workbook", [False, True])
def test_a_download_of_the_us_census_bureau(tmp_path, as_workbook):
    table, said = written(tmp_path, CENSUS_BUREAU)
    if as_workbook:
        cells = pd.read_csv(tmp_path / "t", dtype=str).iloc[:, :-1]
        cells.map(lambda cell: int(cell) if cell.isdigit() else cell).to_excel(
            tmp_path / "t.xlsx", index=False
        )
        table, said = read(tmp_path / "t.xlsx")
    assert_allclose(table.B1_001E, [51000, NAN, 250000, 2500, NAN])
    assert_allclose(table.B1_001M, [2100, NAN, NAN, 0, NAN])
    assert (table.B1_002M == 0).all() and table.B1_003E.isna().all()
    assert all(words in said for words in ("describes them", "250,000+", "controlled", "read as missing"))
    assert variable_label(table, "B1_001E") == "Estimate!!Median income"


def test_a_download_is_read_alike_in_blocks(tmp_path):
    table, _ = written(tmp_path, CENSUS_BUREAU)
    with pytest.warns(sa.SmallAreaWarning):
        (block,) = stream_text(tmp_path / "t", ["B1_001E", "B1_001M"])
    pd.testing.assert_frame_equal(block, table[["B1_001E", "B1_001M"]])


@pytest.mark.parametrize(
    ("cells", "expected", "words"),
    [
        (["12.5%", "7%", "100.0 %", "0", "NA"], [0.125, 0.07, 1, 0, NAN], ""),
        (["12,5 %", "-0,5 %", "-"], [0.125, -0.005, NAN], "missing"),
        (["±1,234.5", "±12", "+/-3"], [1234.5, 12, 3], "sign"),
        (["1.5", "[x]", "[c]", "2.5 [p]", "!", "#"], [1.5, NAN, NAN, 2.5, NAN, NAN], "flags"),
        (["12.3E", "F", "x", "..", "4.0"], [12.3, NAN, NAN, NAN, 4], "flags"),
        (["-666666666", "3", "-555555555", "-222222222"], [NAN, 3, 0, NAN], "666666666"),
    ],
)
def test_marks_among_numbers(tmp_path, cells, expected, words):
    table, said = written(tmp_path, "area\tv\n" + "".join(f"a{i}\t{cell}\n" for i, cell in enumerate(cells)))
    assert_allclose(table.v, expected)
    assert words in said if words else not said


@pytest.mark.parametrize(
    "cells",
    [["F", "F", "x"], ["N", "N"], ["1", "2", "4+"], ["12E", "3", "5"], ["12.5%", "7"], ["1", "-", "few"]],
)
def test_cells_that_may_mean_something_else_stay_text(tmp_path, cells):
    table, said = written(tmp_path, "area,v\n" + "".join(f"a{i},{cell}\n" for i, cell in enumerate(cells)))
    assert table.v.tolist() == cells and not said


@pytest.mark.parametrize("options", [{"labels": ["v"]}, {"missing": {"v": []}}])
def test_a_column_may_keep_its_marks(tmp_path, options):
    table, said = written(tmp_path, "area,v\na,1\nb,N\nc,2\n", **options)
    assert table.v.tolist() == ["1", "N", "2"] and not said


def test_an_area_with_withheld_values_is_no_second_header(tmp_path):
    table, _ = written(tmp_path, "area,a,b\nAsh,not shown,not shown\nElm,1,2\nFir,3,4\n")
    assert len(table) == 3


def test_eurostat(tmp_path):
    text = "freq,unit,geo\\TIME_PERIOD\t2021 \t2022 \nA,PC,XA11\t12.345 b\t13.1 \nA,PC,NA\t: \t9 bu\n"
    table, said = written(tmp_path, text + "A,PC,XA13\t20.0 \t: @C\n")
    assert list(table) == ["freq", "unit", "geo", "2021", "2022"] and table.geo[1] == "NA"
    assert_allclose(table[["2021", "2022"]], [[12.345, 13.1], [NAN, 9], [20, NAN]])
    assert "12.345 b" in said
    with pytest.raises(sa.InputError, match="'A,XA13' does not give the keys"):
        written(tmp_path, text + "A,XA13\t1\t2\n")


@pytest.mark.parametrize(
    "text",
    [
        '"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
        '"Country Name","code","Indicator Name","2020","2021",\n"Ash","A","Rate","1.5","",\n'
        '"Elm","B","Rate","2.5","3",\n',
        "Country Name,code,2020,2021\nAsh,A,1.5,..\nElm,B,2.5,3\n,,,\n,,,\n"
        "Data from database: World Development Indicators,,,\nLast Updated: 06/28/2024,,,\n",
        '"A rate by district"\n"ONS Crown Copyright Reserved"\n"Population :","All usual residents"\n'
        '"Units      :","Persons"\n\n"district","code","2020","2021"\n\n"Ash","A",1.5,!\n"Elm","B",2.5,3\n\n'
        '"","! Estimate and confidence interval not available since the group sample size is zero."\n',
        '"A rate" 1 2\n"Annual"\n"Table: 00-00-0000-01"\n\n"Geography","code","2020","2021"\n'
        '"",,"Percent",\n"Ash","A","1.5A","F"\n"Elm","B","2.5r","3E"\n\nSymbol legend:\nE,use with caution\n'
        'F,too unreliable to be published\n\nFootnotes:\n1,"A note."\n\n"How to cite: Statistics Canada."\n',
        "Region,code,2020,2021\nAsh,A,1.5,\nElm,B,2.5,3\n,,,\n"
        "Owning land,Percentage of households that own land,,\n"
        '"The name of the program, its funder and the date",,,\n',
        "Region,code,2020,2021\n#loc+name,#loc+code,#indicator+value+num,\nAsh,A,1.5,\nElm,B,2.5,3\n",
        "id,code,name,2020,2021\nId,Id2,Geography,Estimate; Total,Margin\nx,A,Ash,1.5,N\ny,B,Elm,2.5,3\n",
        '[["NAME","code","2020","2021","NAME"],["Ash","A","1.5",null,"Ash"],["Elm","B","2.5","3","Elm"]]',
    ],
    ids=["World Bank", "DataBank", "Nomis", "Statistics Canada", "DHS", "HXL", "FactFinder", "Census API"],
)
def test_tables_between_titles_and_notes(tmp_path, text):
    table, _ = written(tmp_path, text)
    assert table.code.tolist() == ["A", "B"]
    assert_allclose(table[["2020", "2021"]], [[1.5, NAN], [2.5, 3]])


@pytest.mark.parametrize("end", ["", ","])
def test_notes_as_wide_as_their_table(tmp_path, end):
    text = (
        f'"A count"{end}\n"Table: 00-00-0000-01"{end}\n\nGeography,2020\nAsh,"1,200E"\nElm,0s\nFir,"2,500"\n'
    )
    table, said = written(tmp_path, text + f"\nFootnotes:{end}\n1,A note.\n2,Another.\n")
    assert table["2020"].tolist() == [1200, 0, 2500] and "3 rows of footnotes" in said


def test_areas_without_values_below_a_gap_are_no_notes(tmp_path):
    assert len(written(tmp_path, "code,name,v\nA,Ash,1\nB,Elm,2\n\nC,Upper Fir,\nD,Oak,\n")[0]) == 4


def test_repeated_names_take_those_of_their_groups(tmp_path):
    text = (
        "district,Employed,,Retired,\n,percent,conf,percent,conf\n\nAsh,61.5,3.5,20.5,*\nElm,70.5,2.5,!,!\n"
    )
    table, _ = written(tmp_path, text)
    assert list(table) == ["district", "Employed percent", "Employed conf", "Retired percent", "Retired conf"]
    table, _ = written(tmp_path, "area,men,SYMBOL,women,SYMBOL\nAsh,1,,,x\nElm,2,E,3,\n")
    assert list(table) == ["area", "men", "men SYMBOL", "women", "women SYMBOL"]


def test_tables_below_each_other_are_refused(tmp_path):
    with pytest.raises(sa.InputError, match="several tables: line 8"):
        written(tmp_path, "".join(f"{sex}\n\narea,a,b\nAsh,1,2\nElm,3,4\n" for sex in ("Men", "Women")))


@pytest.mark.parametrize(
    "names",
    [
        ["13100000.csv", "13100000_MetaData.csv"],
        ["API_X_DS2_en_csv_v2_1.csv", "Metadata_Country_API_X.csv", "Metadata_Indicator_API_X.csv"],
        ["ACSDT5Y.B1-Data.csv", "ACSDT5Y.B1-Column-Metadata.csv", "ACSDT5Y.B1-Table-Notes.txt"],
    ],
)
def test_a_download_packed_with_its_description(tmp_path, names):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for value, name in reversed(list(enumerate(names))):
            archive.writestr(name, f"area,v\nAsh,{value}\n")
    table, said = read(tmp_path / "t.zip")
    assert table.v.item() == 0 and names[0] in said
    assert read(tmp_path / "t.zip", sheet=names[1])[0].v.item() == 1


def test_the_first_sheets_of_a_workbook_may_only_introduce_it(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name in ("Contents", "Notes", "Table 1"):
            pd.DataFrame({"number": [1, 2], "text": name}).to_excel(book, sheet_name=name, index=False)
    table, said = read(tmp_path / "t.xlsx")
    assert table.text[0] == "Table 1" and "'Contents' and 'Notes'" in said


RECORDS = [{"code": "01", "y": 1.234, "n": "7"}, {"code": "02", "y": None, "n": "8"}]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS, indent=2),
        json.dumps([list(RECORDS[0]), *(list(record.values()) for record in RECORDS)]),
        json.dumps({"Data": RECORDS, "TotalPages": 1}),
        json.dumps([{"page": 1, "pages": 1}, RECORDS]),
        *(pd.DataFrame(RECORDS).to_json(orient=orient) for orient in ("columns", "split")),
        pd.DataFrame(RECORDS).to_json(orient="records", lines=True),
    ],
)
def test_json(tmp_path, text):
    table, said = written(tmp_path, text)
    expected = pd.DataFrame({"code": ["01", "02"], "y": [1.234, NAN], "n": [7, 8]})
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    assert not said and table.n.dtype == "int64"


def test_json_that_is_only_a_part(tmp_path):
    table, said = written(tmp_path, json.dumps([{"pages": 3}, [{"country": {"id": "NA"}, "value": 1}]]))
    assert "one page of 3" in said and table["country.id"].isna().all() == (table["country.id"][0] != "NA")
    for text, words in (('[["a","b"],["1"]]', "row 1 has 1 value"), ('[{"a": 1}, {"a"', "cut short")):
        with pytest.raises(sa.InputError, match=words):
            written(tmp_path, text)


def test_formulas_that_were_never_calculated_are_not_zero(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["area", "x", "twice", "less", "ratio"])
        for row in (1, 2):
            sheet.write_row(row, 0, [f"a{row}", row, f"=2*B{row + 1}"])
            sheet.write_formula(row, 3, f"=B{row + 1}-1", None, row - 1)
            sheet.write_formula(row, 4, "=average(F1:F2)", None, "#DIV/0!")
    table, said = read(tmp_path / "t.xlsx")
    assert table.twice.isna().all() and table.less.tolist() == [0, 1]
    assert "Cell C2" in said and "never calculated" in said and "Cell E2" in said


def test_an_error_in_an_old_workbook_is_reported(tmp_path):
    data = (FILES / "areas.xls").read_bytes()
    # A constant's record becomes that of an error, and a filler that readers pass over.
    at = data.index(struct.pack("<d", 1234.5678)) - 10
    error = b"\x05\x02\x08\x00" + data[at + 4 : at + 10] + b"\x07\x01" + b"\xef\x00\x02\x00\x00\x00"
    (tmp_path / "t.xls").write_bytes(data[:at] + error + data[at + 18 :])
    table, said = read(tmp_path / "t.xls")
    assert np.isnan(table.y[3]) and "row 5, column 4" in said


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("서울", "euc_kr"),
        ("Évora", "mac_roman"),
        ("Łódź", "iso8859_2"),
        ("東京", "shift_jis"),
        ("Évora", "latin1"),
    ],
)
def test_pythons_names_of_encodings_for_stata(tmp_path, word, encoding):
    raw = word.encode(encoding)
    pyreadstat.write_dta(pd.DataFrame({"name": ["x" * len(raw)], "n": [1]}), str(tmp_path / "t"), version=12)
    (tmp_path / "t").write_bytes((tmp_path / "t").read_bytes().replace(b"x" * len(raw), raw))
    assert sa.read_table(tmp_path / "t", encoding=encoding).name[0] == word


def test_line_breaks_in_quotes_across_blocks(tmp_path):
    table = pd.DataFrame({"address": ["1 Long Road\nUpper Town\nAsh"] * 500, "x": np.arange(500)})
    table.to_csv(tmp_path / "t", index=False)
    blocks = list(stream_text(tmp_path / "t", ["x"], block_bytes=1000))
    assert len(blocks) > 5 and pd.concat(blocks).x.tolist() == list(range(500))
