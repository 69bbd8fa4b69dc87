"""`sa.compare_covariates`."""

import numpy as np
import pandas as pd
import pytest
from ebp_data import CENSUS, SAMPLE, country, ebp
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.inputs.population import census as census_module


def test_it_compares_the_weighted_sample_with_the_whole_census(tmp_path, monkeypatch):
    monkeypatch.setattr(census_module, "CHUNK_ROWS", 100)
    CENSUS.to_parquet(tmp_path / "census.parquet", row_group_size=100)
    table = sa.compare_covariates("x + kind", SAMPLE.drop(columns="y"), tmp_path, weights="w")
    assert table.index.tolist() == ["x", "kind[T.farm]", "kind[T.town]"]
    direct = sa.direct("x", sa.Survey(SAMPLE, weights="w")).estimates.iloc[0]
    expected = [direct["estimate"], CENSUS["x"].mean(), direct["estimate"] - CENSUS["x"].mean()]
    assert_allclose(table.loc["x", ["sample", "census", "difference"]].astype(float), expected)
    assert table.loc["x", "se"] == pytest.approx(direct["se"], rel=0.05)
    assert not table["flagged"].any()


def test_by_area_it_is_the_check_that_ebp_makes():
    table, kept = (
        sa.compare_covariates("y ~ x + kind", SAMPLE, CENSUS, area="area"),
        ebp().tables["covariate_comparison"],
    )
    assert_allclose(table[["sample", "census"]], kept[["sample_mean", "census_mean"]])
    assert_allclose(table["difference"] / table["se"], kept["z"])


@pytest.mark.parametrize("spoiled", [CENSUS["x"] + 1, CENSUS["x"] / 12, CENSUS["x"] * 100])
def test_other_units_and_definitions_are_flagged(spoiled):
    table = sa.compare_covariates("y ~ x + members", SAMPLE, CENSUS.assign(x=spoiled))
    assert table["flagged"].tolist() == [True, False]


def test_what_a_model_would_drop_or_refuse_is_shown():
    def extended(table, z):
        return table.assign(z=z, same=0.1, year=2020, farm=table["kind"] == "farm", twice=2 * table["x"])

    sample, census = extended(SAMPLE, 0), extended(CENSUS, CENSUS.index % 2).assign(year=2021)
    table = sa.compare_covariates("x + twice + z + same + year", sample, census)
    assert table["flagged"].to_dict() == {"x": False, "twice": False, "z": True, "same": False, "year": True}
    assert_allclose(table.loc["z", ["sample", "census"]].astype(float), [0, 0.5], atol=1e-12)
    with pytest.warns(sa.SmallAreaWarning, match="'r3', which the sample lacks"):
        table = sa.compare_covariates("C(region) + kind", sample, census)
    assert table.index[table["flagged"]].tolist() == ["region[not in the sample]"]
    assert table["census"].iloc[-1] == pytest.approx(0.25)
    few = sample[(sample["kind"] != "city") | (sample.index % 20 == 0)]
    assert sa.compare_covariates("kind", few, census).loc["kind[city]", "flagged"]


def test_a_surveys_clusters_count():
    sample, census = country(areas=40, sampled=8, n=60)
    sample, census = (
        t.assign(x=t["x"] * 0.1 + np.sin(t["village"] ** 2) + 0.45 * (t["village"] < 24))
        for t in (sample, census)
    )
    assert sa.compare_covariates("x", sample, census)["flagged"].all()
    assert not sa.compare_covariates("x", sa.Survey(sample, clusters="village"), census)["flagged"].any()


def test_counts_and_dropped_rows():
    cells = CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 3))
    with pytest.raises(sa.InputError, match="missing in row 4"):
        sa.compare_covariates("x", SAMPLE, cells)
    found = sa.compare_covariates("x", SAMPLE, cells, census_counts="members", on_missing="drop")
    repeated = cells.dropna().pipe(lambda t: t.loc[t.index.repeat(t["members"])])
    pd.testing.assert_frame_equal(found, sa.compare_covariates("x", SAMPLE, repeated))


@pytest.mark.parametrize(
    ("formula", "census", "message"),
    [
        ("y ~ 1", CENSUS, "nothing to compare"),
        ("y ~ x", CENSUS[["kind"]], "no column 'x'"),
        ("y ~ x", CENSUS[:0], "no rows"),
    ],
)
def test_refusals(formula, census, message):
    with pytest.raises(sa.InputError, match=message):
        sa.compare_covariates(formula, SAMPLE, census)
