import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from area_cases import area_table, fit
from numpy.testing import assert_allclose

import smallarea as sa

TABLE = area_table()
DIRECT, COVARIATES = TABLE[["area", "y", "v"]], TABLE[["area", "x", "z"]]
CLEAN = fit(TABLE).estimates


def changed(column, value, table=TABLE):
    kind = object if isinstance(value, str) else float
    return table.assign(**{column: table[column].astype(kind).mask(table.index == 4, value)})


@pytest.fixture(scope="module")
def country():
    return sa.simulate(40, households=60, sample_size=12)


@pytest.fixture(scope="module")
def survey(country):
    return sa.Survey(country.sample, weights="weight", strata="stratum", clusters="cluster")


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (TABLE, {"formula": "y ~ xx"}, "'xx'.*Did you mean 'x'"),
        (TABLE, {"method": "rml"}, "Did you mean 'reml'"),
        (TABLE, {"mse": "jacknife"}, "Did you mean 'jackknife'"),
        (TABLE, {"level": 95}, "fraction"),
        (TABLE, {"seed": -1}, "seed"),
        (TABLE, {"se": "v"}, "not both"),
        (TABLE, {"variance": None}, "variance= is missing"),
        (TABLE, {"area": None}, "area= is missing"),
        (TABLE, {"variance": TABLE.v.to_numpy()}, "never by position"),
        (TABLE, {"variance": TABLE.v}, "indexed by area"),
        (TABLE, {"effects": "sar"}, r"sa.SAR\(graph\)"),
        (TABLE, {"time": "year"}, r"sa.AR1\(column\)"),
        (TABLE, {"variance_df": 5, "mse": "jackknife"}, "variance_df"),
        (changed("v", -1), {}, "'v'.*negative.*A004"),
        (changed("x", np.nan), {}, "'x'.*missing.*A004"),
        (changed("y", np.inf), {}, "'y'.*infinite.*A004"),
        (changed("x", "about 3"), {}, "'x'.*about 3.*A004"),
        (changed("area", "A005"), {}, "more than one row for 'A005'"),
        (changed("area", " "), {}, "no label in row 5"),
        (TABLE.assign(v=0), {}, "Every sampling variance is zero"),
        (TABLE.head(3), {}, "too few sampled areas"),
        (TABLE.head(0), {}, "too few sampled areas"),
        (TABLE.head(5), {"method": "amrl"}, "needs 6"),
        (
            DIRECT,
            {"covariates": changed("area", "A0004x", COVARIATES)},
            "Nearest matches: 'A004' and 'A0004x'",
        ),
        (TABLE, {"covariates": changed("x", 99, COVARIATES)}, "both have a column 'x'.*A004"),
    ],
)
def test_bad_input_is_named(table, options, words):
    with pytest.raises(sa.InputError, match=words):
        fit(table, **options)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda t: t.set_index("area")])
def test_any_kind_of_table_serves(convert):
    pd.testing.assert_frame_equal(fit(convert(TABLE)).estimates, CLEAN)


def test_variances_come_as_errors_or_as_a_series():
    by_area = TABLE.set_index("area").v[::-1]
    pd.testing.assert_frame_equal(fit(TABLE, variance=by_area).estimates, CLEAN)
    pd.testing.assert_frame_equal(fit(TABLE, variance=None, se=by_area**0.5).estimates, CLEAN)


def test_covariates_join_by_label_and_add_unsampled_areas():
    result = fit(DIRECT[3:], covariates=COVARIATES[::-1]).estimates
    expected = fit(area_table(unsampled=3)).estimates
    pd.testing.assert_frame_equal(result.loc[expected.index], expected)
    assert list(result.index[:27]) == list(DIRECT.area[3:])


def test_the_second_table_never_supplies_a_direct_estimate():
    assert fit(TABLE[3:], covariates=TABLE).estimates["in_sample"].sum() == 27


@pytest.mark.parametrize(("first", "second"), [("{:05d}".format, float), (int, "{:05d}".format), (str, int)])
def test_results_keep_the_first_tables_spelling(first, second):
    codes = np.arange(30) + 1001
    direct, covariates = (
        DIRECT.assign(area=list(map(first, codes))),
        COVARIATES.assign(area=list(map(second, codes))),
    )
    with pytest.warns(sa.SmallAreaWarning, match="spelling"):
        result = fit(direct[:28], covariates=covariates)
    assert list(result.estimates.index) == list(direct.area)


def test_redundant_and_constant_columns_are_dropped():
    with pytest.warns(sa.SmallAreaWarning, match="'twice' and 'same'"):
        result = fit(TABLE.assign(twice=2 * TABLE.x, same=0.1), "y ~ x + z + twice + same")
    pd.testing.assert_frame_equal(result.estimates, CLEAN)


def test_an_estimate_without_a_variance_is_unsampled():
    with pytest.warns(sa.SmallAreaWarning, match="A004.*unsampled"):
        result = fit(changed("v", np.nan))
    assert_allclose(result.estimates["estimate"], fit(changed("y", np.nan)).estimates["estimate"])


def test_an_area_in_two_spellings_is_reported():
    with pytest.warns(sa.SmallAreaWarning, match="differ only in spelling: 'A005' and 'a005 '"):
        fit(changed("area", "a005 "))


def test_no_mse_is_nan():
    result = fit(TABLE, mse=None)
    assert result.estimates[["mse", "se", "cv", "lower", "upper"]].isna().all(axis=None)
    assert result.mse_method is None


def test_a_transformed_response_is_flagged():
    with pytest.warns(sa.SmallAreaWarning, match=r"those of log\(y\)"):
        fit(TABLE, "log(y) ~ x")


@pytest.mark.parametrize("transform", [None, "arcsin"])
def test_a_direct_result_and_its_file_give_the_same_model(country, survey, transform, tmp_path):
    direct = sa.direct("poor", survey, area="district")
    options = {"covariates": country.covariates, "transform": transform}
    result = sa.fay_herriot("poor ~ benefits", direct, **options)
    stored = sa.fay_herriot("poor ~ benefits", sa.export(direct, tmp_path / "direct.csv"), **options)
    pd.testing.assert_frame_equal(stored.estimates, result.estimates)
    assert (direct.estimates["estimate"] == 0).any()
    assert (result.estimates["se"] > 0.005).all()
    assert result.estimates["n"].sum() == len(country.sample)


def test_the_response_chooses_among_indicators(country, survey):
    both = sa.direct("income", survey, area="district", indicators=["mean", "head_count"], threshold=900)
    chosen = sa.fay_herriot("head_count ~ 1", both)
    pd.testing.assert_frame_equal(
        chosen.estimates, sa.fay_herriot("income ~ 1", both["head_count"]).estimates
    )
    with pytest.raises(sa.InputError, match="several indicators"):
        sa.fay_herriot("income ~ 1", both)
    with pytest.raises(sa.InputError, match="estimates 'income'"):
        sa.fay_herriot("poor ~ 1", both["mean"])


def test_only_design_based_results_are_data(country):
    with pytest.raises(sa.InputError, match="not design-based"):
        sa.fay_herriot("y ~ 1", fit(TABLE))
    options = {"area": "district", "means": country.covariates, "method": "survey_regression"}
    regression = sa.nested_error("income ~ education", country.sample, **options)
    result = sa.fay_herriot("income ~ benefits", regression, covariates=country.covariates)
    assert result.estimates["in_sample"].sum() == len(country.direct)


def test_a_panel_joins_covariates_by_area_or_by_cell():
    panel = pd.concat([area_table(12, seed).assign(year=2020 + seed, x=np.arange(12.0)) for seed in range(3)])
    panel = panel.reset_index(drop=True)
    panel.loc[(panel.area == "A000") | (panel.index == 5), ["y", "v"]] = np.nan
    options = {"formula": "y ~ x", "time": sa.AR1("year")}
    expected, data = fit(panel, **options).estimates, panel.dropna()[["area", "year", "y", "v"]]
    for covariates in (panel[["area", "x"]][:12], panel[["area", "year", "x"]].astype({"year": float})):
        found = fit(data, covariates=covariates, **options).estimates
        pd.testing.assert_frame_equal(found.loc[expected.index], expected, rtol=1e-4)


def test_a_response_among_the_covariates_is_explained():
    with pytest.raises(sa.InputError, match="response among the covariates"):
        fit(area_table(), "y ~ x + y")


def test_a_column_that_is_redundant_only_in_the_sample_names_the_other_areas():
    table = area_table(unsampled=2).eval("island = 1.0 * (area == 'A001')\ntwice = 2 * x")
    with pytest.warns(sa.SmallAreaWarning, match="Dropped 'island' and 'twice'.* not so in area 'A001'"):
        fit(table, "y ~ x + island + twice")
    with pytest.warns(sa.SmallAreaWarning, match=r"Dropped 'twice'.*other columns\.$"):
        fit(table, "y ~ x + twice")


def test_row_numbers_do_not_pass_for_area_codes_in_silence():
    table = area_table().assign(area=range(29, -1, -1))
    with pytest.warns(sa.SmallAreaWarning, match="variance= looks like row numbers"):
        fit(table, variance=table.v)
    assert not fit(table, variance=table.set_index("area").v).notes
