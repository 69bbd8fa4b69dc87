import json
import shutil
import subprocess
import zipfile
from xml.dom import minidom

import numpy as np
import pandas as pd
import pytest
from made_up import area_fit, area_table, direct, squares
from numpy.testing import assert_allclose, assert_array_equal
from python_calamine import CalamineWorkbook

import smallarea as sa
from smallarea.output.formats import check_export

TABLES = ["csv", "xlsx", "ods", "parquet", "dta"]
AWKWARD = [
    "=1+1",
    "@x",
    "-3",
    "+a",
    "<b>x</b>",
    "NA",
    'Zürich, "A"',
    "<r><t>a</t></r>",
    "a  b",
    "a\nb",
    "東京",
]


@pytest.fixture(scope="module")
def fit():
    return area_fit()


def sheets(path):
    with CalamineWorkbook.from_path(path) as book:
        return {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}


@pytest.mark.parametrize("kind", TABLES)
def test_every_column_reads_back(fit, tmp_path, kind):
    back = sa.read_table(sa.export(fit, tmp_path / f"a.{kind}")).set_index("district")
    assert list(back.index) == list(fit.estimates.index)
    # XlsxWriter keeps 16 digits.
    rtol = 1e-15 if kind == "xlsx" else 0
    assert_allclose(back[fit.estimates.columns].astype(float), fit.estimates.astype(float), rtol=rtol)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize(
    "labels",
    [AWKWARD, [f"{k:05}" for k in range(995, 1005)], ["1.10", "1.1", "2", "3", "4", "NA"], [*range(9)]],
)
def test_labels_stay_as_typed(tmp_path, kind, labels):
    path = sa.export(area_fit(labels, unsampled=0), tmp_path / f"a.{kind}")
    assert sa.read_table(path)["district"].tolist() == labels


@pytest.mark.parametrize("kind", TABLES)
def test_the_limit_sets_the_flag(fit, tmp_path, kind):
    limit = float(fit.estimates["cv"].median())
    flags = sa.read_table(sa.export(fit, tmp_path / f"a.{kind}", cv_limit=limit))["reliable"]
    assert_array_equal(flags.astype(bool), fit.estimates["cv"] < limit)
    assert flags.sum() == 10


def test_no_mse_is_neither_reliable_nor_unreliable(tmp_path):
    assert sa.read_table(sa.export(area_fit(mse=None), tmp_path / "a.csv"))["reliable"].isna().all()


def test_equal_responses_are_not_called_reliable(tmp_path):
    sample = pd.DataFrame({"a": list("xxxyyyy"), "poor": [1, 1, 1, 0, 1, 0, 1], "w": 2.0})
    result = sa.direct("poor", sa.Survey(sample, weights="w"), area="a")
    assert result.estimates.loc["x", "mse"] == 0
    assert sa.read_table(sa.export(result, tmp_path / "a.csv"))["reliable"].isna().tolist() == [True, False]


@pytest.mark.parametrize("kind", TABLES)
def test_a_stored_direct_result_feeds_a_model(tmp_path, kind):
    result, covariates = direct(), area_table(12)[["district", "x"]]
    stored = sa.export(result, tmp_path / f"direct.{kind}")
    expected = sa.fay_herriot("income ~ x", result, covariates=covariates).estimates
    found = sa.fay_herriot("estimate ~ x", stored, covariates=covariates).estimates
    assert_allclose(found[["estimate", "mse"]], expected[["estimate", "mse"]], rtol=1e-9)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({"area": ["district", "year"]}, ["district", "year"]),
        ({"indicators": ["mean", "head_count"]}, ["district", "indicator"]),
        ({"area": None}, ["area", "estimate"]),
        ({"area": None, "indicators": ["mean", "head_count"]}, ["indicator", "estimate"]),
    ],
)
def test_every_layout(tmp_path, kind, options, first):
    result = direct(**options)
    back = sa.read_table(sa.export(result, tmp_path / f"a.{kind}"))
    assert list(back.columns[:2]) == first
    assert_allclose(back["estimate"], result.estimates["estimate"], rtol=1e-15)


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_a_workbook_has_the_model_and_the_notes(tmp_path, kind):
    table = area_table().assign(twice=lambda t: 2 * t["x"])
    fit = sa.fay_herriot("y ~ x + twice", table, area="district", variance="variance")
    path = sa.export(fit, tmp_path / f"a.{kind}", cv_limit=0.165)
    book = sheets(path)
    assert list(book) == ["Estimates", "Model", "Notes"]
    model = {row[0]: row[1] for row in book["Model"]}
    assert model["x"] == pytest.approx(fit.coefficients.loc["x", "estimate"], rel=1e-15)
    assert model["sigma2_u"] == pytest.approx(fit.parameters["sigma2_u"], rel=1e-15)
    notes = [row[1] for row in book["Notes"]]
    assert fit.notes[0] in notes
    assert any("16.5%" in note for note in notes)


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_a_workbook_is_well_formed_and_has_no_formula(tmp_path, kind):
    path = sa.export(area_fit([*AWKWARD, "bell\x07", "<r>&</r>"]), tmp_path / f"a.{kind}")
    with zipfile.ZipFile(path) as archive:
        for part in (archive.read(name) for name in archive.namelist() if name.endswith(".xml")):
            assert not minidom.parseString(part).getElementsByTagName("f")
            assert b"table:formula" not in part


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_shows_text_as_text(tmp_path):
    fit = area_fit(["=1+1", "=2*3", "-3+1", 'a, "b"', "a  b", "<b>x</b>"], unsampled=0)
    files = [sa.export(fit, tmp_path / f"{kind}.{kind}") for kind in ("csv", "xlsx", "ods")]
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        tmp_path / "seen",
        *files,
    ]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    for file in files:
        rows = next(iter(sheets(tmp_path / "seen" / f"{file.stem}.xlsx").values()))[1:]
        assert [row[0].removeprefix("'") for row in rows] == list(fit.estimates.index)
        assert_allclose([row[1] for row in rows], fit.estimates["estimate"], rtol=1e-13)


FROZEN_PANES = """<?xml version="1.0" encoding="UTF-8"?>
<script:module xmlns:script="http://openoffice.org/2000/script" script:name="Module1"
 script:language="StarBasic">
Sub Main
Open "{folder}/frozen.txt" For Output As #1
For Each kind In Array("xlsx", "ods")
book = StarDesktop.loadComponentFromURL("{folder}/a." + kind, "_blank", 0, Array())
view = book.CurrentController
Print #1, kind, view.ActiveSheet.Name, view.hasFrozenPanes(), view.getSplitRow(), view.getSplitColumn()
book.close(True)
Next
Close #1
StarDesktop.terminate()
End Sub
</script:module>"""


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_freezes_the_header_and_the_areas(tmp_path):
    """A conversion opens no view and loses the panes, so a macro in a fresh profile asks the view itself."""
    for kind in ("xlsx", "ods"):
        sa.export(area_fit(), tmp_path / f"a.{kind}")
    office = ["soffice", f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}", "--headless"]
    subprocess.run([*office, "--terminate_after_init"], check=True, capture_output=True, timeout=120)
    module = tmp_path / "profile/user/basic/Standard/Module1.xba"
    module.write_text(FROZEN_PANES.format(folder=tmp_path.as_uri()))
    subprocess.run([*office, "macro:///Standard.Module1.Main"], check=True, capture_output=True, timeout=120)
    seen = [line.split() for line in (tmp_path / "frozen.txt").read_text().splitlines()]
    assert seen == [[kind, "Estimates", "True", "1", "1"] for kind in ("xlsx", "ods")]


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_a_workbook_without_an_mse(tmp_path, kind):
    fit = sa.fay_herriot("y ~ x", area_table(), area="district", variance="variance", mse=None)
    path = sa.export(fit, tmp_path / f"a.{kind}")
    assert sa.read_table(path)[["mse", "reliable"]].isna().all().all()
    with zipfile.ZipFile(path) as archive:
        assert not any(b'="nan' in archive.read(name) for name in archive.namelist())


def test_stata_gets_a_name_that_it_allows(tmp_path):
    table = area_table().rename(columns={"district": "area code"})
    fit = sa.fay_herriot("y ~ x", table, area="area code", variance="variance")
    with pytest.warns(sa.SmallAreaWarning, match="area_code"):
        assert "area_code" in sa.read_table(sa.export(fit, tmp_path / "a.dta"))


def test_an_area_column_may_be_named_like_a_result_column(tmp_path):
    table = area_table().rename(columns={"district": "se"})
    fit = sa.fay_herriot("y ~ x", table, area="se", variance="variance")
    back = sa.read_table(sa.export(fit, tmp_path / "a.csv"))
    assert back["se_label"][0] == "Area 1"
    assert_array_equal(back["se"], fit.estimates["se"])


@pytest.mark.parametrize("kind", ["gpkg", "geojson"])
def test_boundaries_are_matched_by_label(fit, tmp_path, kind):
    geopandas = pytest.importorskip("geopandas")
    shapes = squares(["Lake", *fit.estimates.index[:0:-1]])
    with pytest.warns(sa.SmallAreaWarning, match="no shape for 1 area"):
        back = geopandas.read_file(sa.export(fit, tmp_path / f"a.{kind}", shapes=shapes)).set_index(
            "district"
        )
    given = geopandas.GeoDataFrame.from_features(shapes).set_index("name")
    assert_allclose(back.loc[given.index].bounds, given.bounds, atol=1e-7)
    assert_allclose(back["estimate"].iloc[:20], fit.estimates["estimate"], rtol=1e-14)
    assert back.geometry["Area 1"] is None
    assert np.isnan(back.loc["Lake", "estimate"])


def test_geojson_is_in_degrees_and_a_panel_repeats_its_shapes(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    panel = direct(["district", "year"])
    shapes = geopandas.GeoDataFrame.from_features(squares(panel.estimates.index.unique(0)), crs=4326)
    path = sa.export(panel, tmp_path / "a.geojson", shapes=shapes.to_crs(3035))
    features = json.loads(path.read_text())["features"]
    assert [(f["properties"]["district"], f["properties"]["year"]) for f in features] == list(
        panel.estimates.index
    )
    assert_allclose(features[2]["geometry"]["coordinates"][0][0], [10, 45], atol=1e-6)


def test_no_input_is_overwritten(tmp_path):
    data = tmp_path / "areas.csv"
    area_table().to_csv(data, index=False)
    (tmp_path / "link.csv").hardlink_to(data)
    fit, before = sa.fay_herriot("y ~ x", data, area="district", variance="variance"), data.read_bytes()
    for name in ("areas.csv", "link.csv"):
        with pytest.raises(sa.InputError, match="overwrite an input"):
            sa.export(fit, tmp_path / name)
    assert data.read_bytes() == before


def test_the_shapes_are_not_overwritten(fit, tmp_path):
    pytest.importorskip("geopandas")
    path = tmp_path / "shapes.geojson"
    path.write_text(json.dumps(squares(fit.estimates.index)))
    with pytest.raises(sa.InputError, match="overwrite an input"):
        sa.export(fit, path, shapes=path)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.xls", {}, r"Did you mean '\.xlsx'"),
        ("a", {}, "The formats are"),
        ("a.html", {}, "use the report"),
        ("a.gpkg", {}, "needs the boundaries"),
        ("a.csv", {"shapes": "b.shp"}, "holds no boundaries"),
        ("a.csv", {"cv_limit": 20}, "0.2 for 20%"),
        ("nowhere/a.csv", {}, "no folder"),
    ],
)
def test_bad_requests_leave_no_file(fit, tmp_path, name, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.export(fit, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_the_format_is_known_before_any_work(tmp_path):
    assert check_export(tmp_path / "A.XLSX") == ".xlsx"


@pytest.mark.parametrize("kind", ["gpkg", "geojson"])
@pytest.mark.parametrize("name", ["map!v2", "v2.{kind};b", "a!b/map"])
def test_a_name_is_no_syntax(fit, tmp_path, monkeypatch, kind, name):
    geopandas = pytest.importorskip("geopandas")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a!b").mkdir()
    (other := tmp_path / f"v2.{kind}").write_text("mine")
    path = sa.export(fit, f"{name.format(kind=kind)}.{kind}", shapes=squares(fit.estimates.index))
    assert other.read_text() == "mine" and len(list(tmp_path.rglob("*"))) == 3
    assert len(geopandas.read_file(path.rename(f"plain.{kind}"))) == 20


@pytest.mark.parametrize("labels", [[f"11-01-{k + 1:02}" for k in range(20)], [f"[{k}]" for k in range(20)]])
def test_geojson_keeps_codes_as_text(tmp_path, labels):
    shapes = pytest.importorskip("geopandas").GeoDataFrame.from_features(squares(labels))
    path = sa.export(area_fit(labels), tmp_path / "a.geojson", shapes=shapes)
    assert [f["properties"]["district"] for f in json.loads(path.read_text())["features"]] == labels


def test_projected_shapes_are_not_called_degrees(fit, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    shapes = squares(fit.estimates.index, origin=(5e5, 4e6), width=1e5)
    assert geopandas.read_file(sa.export(fit, tmp_path / "a.gpkg", shapes=shapes)).crs is None
    local = geopandas.GeoDataFrame.from_features(shapes, crs='LOCAL_CS["site",UNIT["metre",1]]')
    for given in (shapes, local):
        with pytest.warns(sa.SmallAreaWarning, match="not in longitude and latitude"):
            path = sa.export(fit, tmp_path / "a.geojson", shapes=given)
        written = json.loads(path.read_text())
        assert "crs" not in written and written["features"][0]["geometry"]["coordinates"][0][0] == [5e5, 4e6]


def test_a_geopackage_tells_names_apart_by_more_than_case(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    table = area_table().rename(columns={"district": "SE"})
    fit = sa.fay_herriot("y ~ x", table, area="SE", variance="variance")
    with pytest.warns(sa.SmallAreaWarning, match="'SE' is written as 'SE_label'"):
        back = geopandas.read_file(sa.export(fit, tmp_path / "a.gpkg", shapes=squares(table["SE"])))
    assert_allclose(back.set_index("SE_label").loc[fit.estimates.index, "se"], fit.estimates["se"])


@pytest.mark.parametrize(
    ("dtype", "first"),
    [("int32", 2**31 - 20), ("int32", -(2**31)), ("uint32", 2**32 - 20), ("int8", 108), ("int16", 32748)],
)
def test_stata_keeps_codes_at_the_end_of_their_type(tmp_path, dtype, first):
    codes = np.arange(first, first + 20).astype(dtype)
    assert_array_equal(pd.read_stata(sa.export(area_fit(codes), tmp_path / "a.dta"))["district"], codes)


def test_stata_gets_local_times(tmp_path):
    days = pd.date_range("2020-01-01", periods=20, tz="Asia/Tokyo")
    with pytest.warns(sa.SmallAreaWarning, match="local time of Asia/Tokyo"):
        back = pd.read_stata(sa.export(area_fit(days), tmp_path / "a.dta"))
    assert list(back["district"]) == list(days.tz_localize(None))
