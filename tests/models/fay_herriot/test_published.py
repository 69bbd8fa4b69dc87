"""Tables as their publishers send them: margins of error, intervals, codes, keys and loose names."""

import numpy as np
import pandas as pd
import pytest
from area_cases import area_table, fit
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

import smallarea as sa
from smallarea.cli.main import cli

KEY = sa.Key("state", "county")


def published():
    table = area_table(unsampled=2)
    moe = stats.norm.ppf(0.95) * np.sqrt(table.v)
    parts = {"state": table.index // 10, "county": [f"C{i % 10}" for i in table.index]}
    return table.assign(moe=moe, low=table.y - moe, high=table.y + moe, **parts)


def model(table, formula="y ~ x + z", area="area", **options):
    return sa.fay_herriot(formula, table, area=area, **options)


def same(result, expected=None):
    expected = fit(published()) if expected is None else expected
    assert_allclose(result.estimates[["estimate", "mse"]], expected.estimates[["estimate", "mse"]], rtol=1e-7)


@pytest.mark.parametrize("given", [{"moe": "moe"}, {"interval": ("low", "high")}])
def test_a_margin_or_an_interval_gives_the_variance_at_its_confidence(given):
    table = published()
    same(model(table, confidence=0.9, **given))
    ratio = (stats.norm.ppf(0.95) / stats.norm.ppf(0.975)) ** 2
    same(model(table, confidence=0.95, **given), fit(table.assign(v=ratio * table.v)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"moe": "moe"}, "needs confidence="),
        ({"moe": "moe", "confidence": 90}, "a fraction"),
        ({"variance": "v", "confidence": 0.9}, "belongs to moe="),
        ({"se": "v", "moe": "moe", "confidence": 0.9}, "not both"),
        ({"interval": "low", "confidence": 0.9}, "two ends"),
        ({"interval": ("high", "low"), "confidence": 0.9}, "does not hold the estimate in areas 'A002'"),
    ],
)
def test_slips_are_explained(given, message):
    with pytest.raises(sa.InputError, match=message):
        model(published(), **given)


def test_an_interval_that_was_cut_is_noted():
    table = published()
    table.loc[5, "low"] = table.y[5]
    notes = model(table, interval=("low", "high"), confidence=0.9).notes
    assert any("far from symmetric in area 'A005'" in note for note in notes)


def test_a_controlled_estimate_is_kept_and_a_missing_one_predicted():
    table = published()
    table.loc[5, "moe"], table.loc[6, ["y", "moe"]] = -555555555, [-666666666, -222222222]
    estimates = model(table, moe="moe", confidence=0.9).estimates
    assert estimates.estimate["A005"] == pytest.approx(table.y[5]) and estimates.mse["A005"] == 0
    assert not estimates.in_sample["A006"] and abs(estimates.estimate["A006"]) < 100


def test_a_key_joins_tables_and_series_and_names_the_predicted_areas():
    table = published().drop(columns="area")
    direct, covariates = table.dropna()[["state", "county", "y"]], table[["county", "state", "x", "z"]]
    variance = table.set_index(["state", "county"]).v.dropna()
    result = model(direct, area=KEY, covariates=covariates[::-1], variance=variance)
    found = result.estimates.sort_index()
    assert found.index.names == ["state", "county"]
    assert_allclose(found.estimate, fit(published()).estimates.estimate)
    assert len(sa.aggregate(result, by="state", sizes=pd.Series(1.0, found.index)).estimates) == 3


def test_a_key_with_periods_and_with_several_responses():
    table = published()
    panel = pd.concat([table.assign(year=k, y=table.y + np.sin(k * table.index)) for k in (1, 2)])
    options = {"variance": "v", "time": sa.Independent("year")}
    same(model(panel, area=KEY, **options), model(panel, **options))
    both = table.assign(b=area_table(seed=5).y)
    formulas, moe = ["y ~ x", "b ~ z"], {"y": "moe", "b": "moe"}
    keyed = sa.multivariate_fay_herriot(formulas, both, area=KEY, moe=moe, confidence=0.9)
    same(keyed, sa.multivariate_fay_herriot(formulas, both, area="area", variance={"y": "v", "b": "v"}))
    assert keyed["b"].estimates.index.names == ["state", "county"]


def test_an_exact_name_in_either_table_wins_over_a_loose_one():
    table = published()
    direct = table[["area", "y", "v"]].assign(X=np.arange(30)).rename(columns={"y": "Y", "v": "V"})
    covariates = table[["area", "x", "z"]].rename(columns={"z": "Z", "area": "code"})
    result = model(direct, covariates=covariates, variance="v")
    same(result)
    assert all(any(repr(name) in note for note in result.notes) for name in ("Y", "V", "Z", "code"))


def test_a_dot_leaves_out_what_other_arguments_name():
    table = published()
    direct, covariates = table[["area", "y", "x", "low", "high"]], table[["area", "z"]]
    same(model(direct, "y ~ .", covariates=covariates, interval=("low", "high"), confidence=0.9))
    both = table[["area", "y", "v", "x"]].assign(b=area_table(seed=5).y, w=table.v, c=0.0)
    options = {"area": "area", "variance": {"y": "v", "b": "w"}, "covariance": {("y", "b"): "c"}}
    same(*(sa.multivariate_fay_herriot([f"y ~ {s}", f"b ~ {s}"], both, **options) for s in ".x"))


def test_a_prediction_below_zero_is_noted_unless_the_scale_rules_it_out():
    table = area_table(unsampled=1).eval("y = 0.3 + y / 1000 + x / 20").eval("v = v / 1e6")
    table.loc[0, "x"] = -50
    assert any("below 0 in area 'A000'" in note for note in fit(table).notes)
    assert not any("below 0" in note for note in fit(table, transform="log").notes)


@pytest.mark.parametrize(("rows", "warned"), [(4, True), (40, False)])
def test_variances_on_few_degrees_of_freedom_point_to_estimate(rows, warned):
    rng, area = np.random.default_rng(0), np.repeat(np.arange(1, 21), rows)
    sample = pd.DataFrame({"area": area, "y": np.sin(area) + rng.normal(size=len(area))})
    direct = sa.direct("y", sa.Survey(sample), area="area")
    result = sa.fay_herriot("y ~ 1", direct)
    assert any("sa.estimate" in note for note in result.notes) == warned
    given = sa.fay_herriot("y ~ 1", direct, variance=direct.estimates.mse)
    assert not any("sa.estimate" in note for note in given.notes)
    same(result, given)


def test_a_direct_result_of_several_responses_brings_its_covariances():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(1, 21), 15)
    noise = rng.normal(size=(2, len(area)))
    sample = pd.DataFrame({"area": area, "a": np.sin(area) + noise[0], "b": np.cos(area) + noise.sum(axis=0)})
    direct = sa.direct(["a", "b"], sa.Survey(sample), area="area")
    table = direct.estimates.estimate.unstack(0).join(direct.estimates.mse.unstack(0).add_prefix("v_"))
    table["c"] = np.diag(direct.covariance().loc["a", "b"])
    options = {"area": "area", "variance": {"a": "v_a", "b": "v_b"}, "covariance": {("a", "b"): "c"}}
    formulas = ["a ~ 1", "b ~ 1"]
    assert (table.c > 0).all()
    same(
        sa.multivariate_fay_herriot(formulas, direct), sa.multivariate_fay_herriot(formulas, table, **options)
    )


@pytest.mark.parametrize("given", [["--moe", "moe"], ["--interval", "low,high"]])
def test_the_command_takes_them_too(given, tmp_path):
    source, out = str(tmp_path / "in.csv"), str(tmp_path / "out.csv")
    published().to_csv(source, index=False)
    words = ["--formula", "y ~ x + z", "--area", "state+county", "--confidence", "0.9", "-o", out]
    outcome = CliRunner().invoke(cli, ["fay-herriot", source, *words, *given])
    assert outcome.exit_code == 0, outcome.output
    assert_allclose(pd.read_csv(out).estimate, fit(published()).estimates.estimate)
