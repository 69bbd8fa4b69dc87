"""Parquet, Feather, Stata, SPSS, SAS and R files, and tables in memory."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from reader_samples import AREAS, FILES, check, read
from sas_files import write_sas7bdat

import smallarea as sa
from smallarea.inputs.labels import label_codes
from smallarea.inputs.tables import load_table

WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "sas7bdat": write_sas7bdat,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_whole_compressed_and_cut_short(tmp_path, suffix):
    path = tmp_path / f"areas.{suffix}"
    WRITERS[suffix](AREAS, path)
    check(path)
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    check(tmp_path / "packed")
    WRITERS[suffix](pd.concat([AREAS] * 50, ignore_index=True), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 1])
    with pytest.raises(sa.InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_sas_file_of_several_pages_with_its_encoding_gaps_and_dates(tmp_path, encoding):
    path, days = tmp_path / "t.sas7bdat", pd.date_range("2024-01-31", periods=300)
    table = pd.DataFrame({"code": range(300), "name": ["Évora", None, "NA"] * 100, "day": days})
    write_sas7bdat(table, path, encoding)
    found = sa.read_table(path, labels=["code"])
    pd.testing.assert_frame_equal(found, table, check_dtype=False)
    assert found.code.dtype == np.int64
    # pandas has a reader of its own, which shows that the file is sound.
    pd.testing.assert_frame_equal(pd.read_sas(path, encoding=encoding), table, check_dtype=False)


def test_an_spss_portable_file(tmp_path):
    table = AREAS[["code", "n"]].rename(columns=str.upper)
    pyreadstat.write_por(table, tmp_path / "areas.por")
    check(tmp_path / "areas.por", "", table)


def test_an_old_stata_file_does_not_record_its_encoding(tmp_path):
    AREAS.to_stata(tmp_path / "old.dta", write_index=False, version=114)
    check(tmp_path / "old.dta", "does not record its encoding")
    check(tmp_path / "old.dta", encoding="cp1252")


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    table = pd.DataFrame(
        {"region": [2, 1, 2, 1], "poor": [0, 1, 0, 0], "age": [30, 99, 41, 52], "code": 1001}
    )
    names = {"region": {1: "south", 2: "north"}, "poor": {0: "no", 1: "yes"}, "age": {99: "Refused"}}
    WRITERS[suffix](table, tmp_path / "t", variable_value_labels=names)
    found, said = read(tmp_path / "t", labels=["code"])
    assert found.region.tolist() == ["north", "south"] * 2 and found.poor.tolist() == [0, 1, 0, 0]
    assert found.code.dtype == np.int64 and "age: 99 = Refused" in said
    check(tmp_path / "t", "", table, value_labels=False)


def test_values_that_spss_declares_missing(tmp_path):
    pyreadstat.write_sav(AREAS.fillna(-99), tmp_path / "t.sav", missing_ranges={"y": [-99]})
    check(tmp_path / "t.sav")


@pytest.mark.parametrize("name", ["areas.rds", "areas_xz_version2.rds", "areas_ascii.rds", "areas.RData"])
def test_files_saved_by_r(name):
    check(FILES / name)


def test_several_data_frames_and_the_types_of_r():
    with pytest.raises(sa.InputError, match=r"'areas' and 'kinds'\. Choose one with sheet="):
        read(FILES / "two.RData")
    with pytest.raises(sa.InputError, match="no data frame"):
        read(FILES / "vector.rds")
    table = sa.read_table(FILES / "two.RData", sheet="kinds")
    assert table.iloc[0].tolist() == ["north", 1, pd.Timestamp("2024-01-31"), 1, "a", "1", "low"]
    assert table.iloc[1].isna().tolist() == [False, True, True, False, True, False, True]
    assert list(table.level.cat.categories) == ["low", "high"]


def test_an_index_comes_back_as_a_column(tmp_path):
    for table in (AREAS, AREAS.assign(code=range(1, 5))):
        table.set_index("code").to_parquet(tmp_path / "t.parquet")
        pd.testing.assert_frame_equal(sa.read_table(tmp_path / "t.parquet")[list(table)], table)


def test_tables_in_memory():
    for table in (
        AREAS.set_index("code"),
        pl.from_pandas(AREAS),
        pl.from_pandas(AREAS).lazy(),
        pa.table(AREAS),
    ):
        pd.testing.assert_frame_equal(load_table(table, "data"), AREAS)
    with pytest.raises(sa.InputError, match="not list"):
        load_table([1], "data")


def test_spellings_of_a_label_within_one_column():
    codes, labels = label_codes(pd.DataFrame({"a": ["Évora", "E\u0301vora", "Beja"]}), "a", "the survey")
    assert codes.tolist() == [1, 1, 0] and list(labels) == ["Beja", "Évora"]
    for first, second in [
        ("BEJA", "Beja"),
        ("Beja", "Beja."),
        ("Beja", "Beja "),
        ("01", "1"),
        ("Beja", "Ｂeja"),
    ]:
        with pytest.warns(sa.SmallAreaWarning, match=f"only in spelling: '{first}' and '{second}'"):
            assert len(label_codes(pd.DataFrame({"a": [second, first, "Faro"]}), "a", "the survey")[1]) == 3
