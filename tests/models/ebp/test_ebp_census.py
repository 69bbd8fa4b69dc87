"""However the census is stored, ordered and shared out, `sa.ebp` gives the same numbers."""

import tempfile
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from ebp_data import CENSUS, SAMPLE, ebp, same

import smallarea as sa
from smallarea.inputs.population import census as census_module
from smallarea.models.ebp import domain, layout, predict, workers

OPTIONS = {
    "indicators": ["mean", "poverty_gap", "gini"],
    "census_weights": "members",
    "mse": sa.Bootstrap(4),
    "draws": 4,
}
SHUFFLED = CENSUS.sample(frac=1, random_state=1)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(census_module, "CHUNK_ROWS", 170)
    monkeypatch.setattr(census_module, "WHOLE_TEXT_BYTES", 1000)
    monkeypatch.setattr(census_module, "_BLOCK_BYTES", 3000)
    monkeypatch.setattr(layout, "BUCKET_ROWS", 100)


@pytest.fixture(scope="module")
def expected():
    return ebp(**OPTIONS, unit_id="id", subarea="village")


def stored(kind, folder):
    parts = [SHUFFLED[i::3] for i in range(3)]
    if kind == "parquet":
        SHUFFLED.to_parquet(folder / "c.parquet", row_group_size=100)
        return folder / "c.parquet"
    if kind == "partitioned":
        SHUFFLED.to_parquet(folder, partition_cols=["village"], index=False)
        return folder
    if kind == "csv":
        SHUFFLED.to_csv(folder / "c.csv.gz", index=False, sep=";", decimal=",")
        return str(folder / "c.csv.gz")
    if kind in ("folder", "pattern", "list"):
        parts[0].to_parquet(folder / "c0.parquet")
        parts[1].to_csv(folder / "c1.csv", index=False)
        parts[2].to_stata(folder / "c2.dta")
        (folder / "_SUCCESS").touch()
        return {"folder": folder, "pattern": f"{folder}/c*", "list": sorted(folder.glob("c*"))}[kind]
    if kind == "dask":
        return pytest.importorskip("dask.dataframe").from_pandas(SHUFFLED, 3, sort=False)
    if kind == "polars":
        return pytest.importorskip("polars").from_pandas(SHUFFLED).lazy()
    if kind == "arrow":
        return pa.Table.from_pandas(SHUFFLED)
    return SHUFFLED.astype({"area": "category", "kind": "category", "village": "Int64"}).set_index("id")


@pytest.mark.parametrize(
    "kind", ["frame", "arrow", "polars", "dask", "parquet", "partitioned", "csv", "folder", "pattern", "list"]
)
def test_every_kind_of_census(kind, tmp_path, small_chunks, expected):
    fit = ebp(census=stored(kind, tmp_path), **OPTIONS, unit_id="id", subarea="village", workers=2)
    same(fit, expected)
    assert not fit.notes
    assert len(sa.aggregate(fit["mean"], by="region").estimates) == 4
    pd.testing.assert_frame_equal(fit.tables["covariate_comparison"], expected.tables["covariate_comparison"])


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "box_cox", "weights": "w", "aggregate_to": "region"},
        {"mse": sa.Bootstrap(4, "wild"), "formula": "y ~ kind", "unit_id": "id"},
        {"formula": "y ~ 1", "subarea": "village", "aggregate_to": "kind"},
    ],
    ids=str,
)
def test_order_blocks_and_temporary_files_change_nothing(options, tmp_path, monkeypatch, request):
    sample = SAMPLE.assign(
        y=SAMPLE["y"].round(-1) + 5
    )  # like rows, which only their other columns tell apart
    before = ebp(sample, **{**OPTIONS, **options})
    request.getfixturevalue("small_chunks")
    monkeypatch.setattr(domain, "BLOCK", 200)
    monkeypatch.setattr(predict, "_HELD", 30)
    monkeypatch.setattr(workers, "MEMORY_BYTES", 9000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    after = ebp(sample.sample(frac=1, random_state=2), SHUFFLED, **{**OPTIONS, **options}, workers=3)
    same(after, before, rtol=1e-6)
    assert not list(tmp_path.iterdir())


def test_an_interrupted_run_leaves_no_file_and_no_thread(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "MEMORY_BYTES", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    seen = []

    def interrupt(y, weights):
        seen.extend(tmp_path.rglob("*"))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ebp(indicators={"own": interrupt}, workers=2)
    assert seen and not list(tmp_path.iterdir())
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("smallarea")]


def test_codes_stay_as_typed_and_other_spellings_match(tmp_path, small_chunks):
    def coded(table):
        return table.assign(area=table["area"].str.replace("a", "01"))

    coded(SHUFFLED).assign(id=SHUFFLED["id"].map("{:06}".format)).to_csv(tmp_path / "c.csv", index=False)
    typed = ebp(coded(SAMPLE), tmp_path / "c.csv", indicators="mean", unit_id="id")
    assert typed.estimates.index[0] == "0100"
    numeric = ebp(coded(SAMPLE).astype({"area": int}), tmp_path / "c.csv", indicators="mean", unit_id="id")
    assert numeric.estimates.index.tolist() == list(range(100, 112))
    assert "spelling" in numeric.notes[-1]
    np.testing.assert_allclose(numeric.estimates["estimate"], typed.estimates["estimate"])


def test_subareas_may_be_numbered_within_areas():
    sample, census = (table.assign(village=table["village"] % 3) for table in (SAMPLE, CENSUS))
    same(ebp(sample, census, subarea="village", **OPTIONS), ebp(subarea="village", **OPTIONS))
    with pytest.raises(sa.InputError, match="in several areas"):
        ebp(sample, census, subarea="village", aggregate_to="village")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.assign(kind=c["kind"].mask(c.index == 500, "camp")), "'kind'.*bad.*'camp'.*row 501"),
        (lambda c: c.assign(x=c["x"].mask(c.index == 500)), "'x'.*bad.*missing in row 501"),
        (lambda c: c.assign(area=c["area"].mask(c.index == 500)), "'area'.*bad.*no label in row 501"),
        (lambda c: c.drop(columns="x"), "no column 'x'.*bad"),
    ],
)
def test_a_fault_is_named_with_its_file(spoil, message, suffix, tmp_path, small_chunks):
    CENSUS.to_parquet(tmp_path / "a.parquet")
    options = {"row_group_size": 100} if suffix == "parquet" else {}
    getattr(spoil(CENSUS), f"to_{suffix}")(tmp_path / f"bad.{suffix}", index=False, **options)
    with pytest.raises(sa.InputError, match=message):
        ebp(census=tmp_path, workers=2)


def test_faults_in_the_list_of_files(tmp_path):
    with pytest.raises(sa.InputError, match="holds no Parquet or CSV"):
        ebp(census=tmp_path)
    with pytest.raises(sa.InputError, match="There is no file"):
        ebp(census=tmp_path / "*.csv")
    CENSUS.to_parquet(tmp_path / "c.parquet")
    with pytest.raises(sa.InputError, match="twice"):
        ebp(census=[tmp_path, tmp_path / "c.parquet"])
    with pytest.raises(sa.InputError, match="must hold paths"):
        ebp(census=[CENSUS])
    (tmp_path / "README.md").write_text("About the census")
    assert "README.md" in ebp(census=tmp_path).notes[0]
    (tmp_path / "c.parquet").write_bytes((tmp_path / "c.parquet").read_bytes()[:-50])
    with pytest.raises(sa.InputError, match=r"Cannot read.*c\.parquet"):
        ebp(census=tmp_path)
