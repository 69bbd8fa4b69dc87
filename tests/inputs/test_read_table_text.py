"""Delimited text, as people and programs save it."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from reader_samples import AREAS, check, read

import smallarea as sa
from smallarea.base import limits
from smallarea.inputs.files.stream import stream_text

CSV = AREAS.to_csv(index=False, lineterminator="\n")
SEMICOLONS = AREAS.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
HEADER, *LINES = CSV.splitlines(keepends=True)
BODY = "".join(LINES)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


SAME = {
    "plain": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows line ends": CSV.replace("\n", "\r\n"),
    "doubled carriage returns": CSV.replace("\n", "\r\r\n"),
    "old mac line ends": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "dos end of file": CSV + "\x1a",
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": SEMICOLONS,
    "tabs": CSV.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "bars": CSV.replace(",", "|"),
    "spaces": AREAS.to_csv(index=False, sep=" ", na_rep="NA"),
    "quoted decimal commas": AREAS.to_csv(index=False, decimal=","),
    "all quoted": AREAS.to_csv(index=False, quoting=1),
    "space after separator": CSV.replace(",", ", "),
    "excel unicode text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Poverty by district, 2024\n\n" + CSV,
    "padded title": "Poverty by district;;;\n;;;\n" + SEMICOLONS,
    "export details": "Exported:,2024-01-31\nUser:,office\n\n" + CSV,
    "comments": "# made by a script\n# on Monday, at noon\n" + CSV,
    "groups above the names": "Place,,Sample,\n" + CSV,
    "empty rows": "\n" + HEADER + "\n" + LINES[0] + ",,,\n   \n" + "".join(LINES[1:]) + ",,,\n\n",
    "separator at each end of line": CSV.replace("\n", ",\n"),
    "separator after the data only": HEADER + BODY.replace("\n", ",\n"),
    "code fence": f"```csv\n{CSV}```\n",
    "thousands commas": CSV.replace("1234.5678", '"1,234.5678"'),
    "thousands points": SEMICOLONS.replace("1234,", "1.234,"),
    "thousands spaces": SEMICOLONS.replace("1234,", "1\u00a0234,"),
    "thousands apostrophes": CSV.replace("1234.", "1'234."),
    "exponents and a real minus": CSV.replace("1.5", "15E-1").replace("-0.25", "−0.25"),
    **{f"missing as {mark}": CSV.replace("7,\n", f"7,{mark}\n") for mark in ("NA", ".", "#N/A", ":", ".a")},
    "codes kept from Excel": CSV.replace("01001", '="01001"').replace("01003", '"=""01003"""'),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(SEMICOLONS.encode("utf-16")),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_that_need_no_remark(saved, form):
    check(saved(SAME[form]))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CSV.encode("cp1252"), "line 2 has 'Évora' when read as Western European"),
        (CSV + "\nSource: the statistical office\n", "footnotes left out, from line 7"),
        (CSV + ",,,\n* provisional,,,\n", "footnotes left out"),
        (CSV + "Total,,54,1235.8178\n", "line 6 ('Total') holds the totals"),
        (CSV.replace("1.5", "1.5,"), "1 line with more fields than the others, from line 2"),
        (HEADER + ",,persons,EUR\n" + BODY, "line 2 was taken for a row of units"),
        (CSV.replace("7,\n", "7,#DIV/0!\n"), "#DIV/0! in line 3"),
    ],
)
def test_forms_that_are_read_with_a_warning(saved, content, warning):
    check(saved(content), warning)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        (HEADER, "no rows below"),
        (CSV.replace("Beja", "Beja, Sul"), "line 5 has 5 fields"),
        (CSV[:-13], "line 5 has 2 fields"),
        (CSV.replace("Gmünd", '"Gmünd'), "quote that opens in line 3"),
        (CSV.replace("name", "n"), "more than one column named 'n'"),
        (CSV.encode().replace("ü".encode(), b"\xfc"), "mixes UTF-8 with another encoding: line 3"),
        ("a,b\nМосква,1\nТверь,2\n".encode("cp1251"), "'Москва' with encoding='cp1251'"),
        ("a\tb\nx\t1,234\ny\t12,500\n", "can be read in two ways"),
        ("<!DOCTYPE html><html></html>", "a web page"),
        ('{"a": [1, 2], "b": 3}', "JSON"),
        (bytes(range(32)) * 20, "neither text nor a known data format"),
        (gzip.compress(CSV.encode())[:-12], "cut short"),
    ],
)
def test_files_that_are_refused(saved, content, message):
    with pytest.raises(sa.InputError, match=message):
        sa.read_table(saved(content))


@pytest.mark.parametrize(("word", "encoding"), [("Łódź", "cp1250"), ("Москва", "cp1251"), ("東京", "cp932")])
def test_a_given_encoding(saved, word, encoding):
    check(
        saved(f"a,b\n{word},1\n".encode(encoding)),
        "",
        pd.DataFrame({"a": [word], "b": [1]}),
        encoding=encoding,
    )


def test_a_mark_that_could_separate_thousands(saved):
    path = saved("a;b\nx;1.234\ny;12.500\n")
    with pytest.raises(sa.InputError, match=r"'1\.234' in line 2.*decimal="):
        sa.read_table(path)
    assert sa.read_table(path, decimal=".").b.tolist() == [1.234, 12.5]
    assert sa.read_table(path, decimal=",").b.tolist() == [1234, 12500]
    for content in ("a;b;c\nx;1.234;0,5\ny;12.500;1,25\n", 'a,b\nx,"1,234"\ny,"12,500"\n'):
        table, said = read(saved(content))
        assert table.b.tolist() == [1234, 12500] and "was read as 1234" in said


def test_labels_stay_as_typed(saved):
    path = saved("a,b,c,d,e\n007,1.10,NA,12,12345678901234567890\n12,1.1,1e3,7,12345678901234567891\n")
    assert sa.read_table(path).a.tolist() == ["007", "12"]
    assert sa.read_table(path).e.nunique() == 2
    typed = sa.read_table(path, labels=["b", "c", "d"])
    assert typed[["b", "c", "d"]].to_numpy().tolist() == [["1.10", "NA", 12], ["1.1", "1e3", 7]]


def test_stray_text_is_kept_for_the_estimator_to_name(saved):
    assert sa.read_table(saved("a;y\nw;1,5\nx;ca. 2\ny;2,5\n")).y.tolist() == ["1.5", "ca. 2", "2.5"]


def test_first_and_last_rows_that_are_areas_are_kept(saved):
    table, said = read(saved("a,y,v\nw,secret,secret\nx,1,2\ny,3,4\nz,5,7\nTotal,2,1\n"))
    assert len(table) == 5 and "is not the sum of the others" in said
    assert len(sa.read_table(saved("a,y,v\n1,secret,\n2,1,2\n3,3,4\nz,,\n"))) == 4


def test_quotes_line_breaks_truth_values_and_row_names(saved):
    expected = pd.DataFrame({"a": ['say "a", b', "two\nlines"], "b": [True, False]})
    check(saved('a,b\n"say ""a"", b",TRUE\n"two\nlines",FALSE\n'), "", expected)
    table = sa.read_table(saved('"x" "y"\n"north" 1.5 2\n"south" 2.5 3\n'))
    assert table.to_dict("list") == {"column_1": ["north", "south"], "x": [1.5, 2.5], "y": [2, 3]}


def test_a_file_without_names_is_reported(saved):
    assert "look like data" in read(saved("a,1.5,2.5\nb,2.5,3.5\nc,1,2\n"))[1]


def test_archives(tmp_path):
    with zipfile.ZipFile(tmp_path / "one.zip", "w") as archive:
        archive.writestr("data/table.csv", CSV)
        archive.writestr("__MACOSX/._table.csv", "x")
    check(tmp_path / "one.zip")
    with zipfile.ZipFile(tmp_path / "one.zip", "a") as archive:
        archive.writestr("other.csv", "a\n1\n")
    with pytest.raises(sa.InputError, match="name one data file with sheet="):
        sa.read_table(tmp_path / "one.zip")
    check(tmp_path / "one.zip", sheet="data/table.csv")


def test_compressed_text_may_not_expand_without_limit(saved, monkeypatch):
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 10_000)
    check(saved(gzip.compress(CSV.encode())))
    with pytest.raises(sa.InputError, match="expands to that much"):
        sa.read_table(saved(gzip.compress((HEADER + BODY * 1000).encode())))


def test_mistakes_in_the_call(saved, tmp_path):
    path = saved(CSV)
    for arguments, options, message in [
        (tmp_path / "tabel.csv", {}, "Did you mean 'table.csv'"),
        (tmp_path, {}, "is a folder"),
        (AREAS, {}, "takes the path"),
        (path, {"decimal": ";"}, "decimal must be"),
        (path, {"encoding": "klingon"}, "not known"),
        (path, {"encoding": "ascii"}, "line 2 fails"),
    ]:
        with pytest.raises(sa.InputError, match=message):
            sa.read_table(arguments, **options)
    check(path, "sheet='a' does not apply", sheet="a")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_blocks_of_a_stream_make_up_the_table(saved, encoding):
    table = pd.DataFrame({"code": [f"{i % 70:03}" for i in range(900)], "y": np.arange(900) / 8, "z": 1})
    path = saved(("Title\n" + table.to_csv(index=False, sep=";", decimal=",")).encode(encoding))
    blocks = list(stream_text(path, ["code", "y"], text=["code"], block_bytes=2000))
    assert len(blocks) > 2
    pd.testing.assert_frame_equal(pd.concat(blocks, ignore_index=True), table[["code", "y"]])
