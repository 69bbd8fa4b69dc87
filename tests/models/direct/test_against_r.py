"""Estimates and variances against those of R's survey package; see reference/make.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from survey_samples import DESIGN, STAGES, TARGETS, survey, with_jackknife

import smallarea as sa

FOLDER = Path(__file__).parent / "reference"
SAMPLE = pd.read_csv(FOLDER / "sample.csv")
PUPILS = pd.read_csv(FOLDER / "stages.csv")
VALUES = pd.read_csv(FOLDER / "values.csv", comment="#").set_index(["case", "area"]).sort_index()
TOTALS = {"totals": pd.DataFrame({"N": [8700], "x": [35000]}), "size": "N"}


def check(case, estimate, variance):
    assert list(estimate.index) == list(VALUES.loc[case].index)
    assert_allclose(estimate, VALUES.loc[case].estimate, rtol=1e-9)
    assert_allclose(variance, VALUES.loc[case].variance, rtol=1e-9)


def jackknife():
    table, names, scales = with_jackknife(SAMPLE)
    return sa.Survey(table, weights="w", replicates=names, replicate_scale=scales)


@pytest.mark.parametrize(
    ("case", "y", "design", "indicator"),
    [
        ("weights", "income", {"weights": "w"}, "mean"),
        ("strata", "income", {"weights": "w", "strata": "stratum"}, "mean"),
        ("clusters", "income", DESIGN, "mean"),
        ("fpc", "income", {**DESIGN, "population_size": "psus"}, "mean"),
        ("total", "income", {**DESIGN, "population_size": "psus"}, "total"),
        ("share", "poor", DESIGN, "mean"),
    ],
)
def test_linearization(case, y, design, indicator):
    found = sa.direct(y, sa.Survey(SAMPLE, **design), area="area", indicators=indicator).estimates
    check(case, found.estimate, found.mse)


def test_replicate_weights():
    found = sa.direct("income", jackknife(), area="area").estimates
    check("jackknife", found.estimate, found.mse)


def test_design_effect_and_covariance_between_areas():
    fit = sa.direct("poor", survey(SAMPLE), area="area")
    assert_allclose(fit.estimates.deff, VALUES.loc["deff"].estimate, rtol=1e-9)
    assert_allclose(fit.estimates.n_eff, fit.estimates.n / fit.estimates.deff)
    check("covariance_with_A", fit.estimates.estimate, fit.covariance()["A"])


@pytest.mark.parametrize("rule", ["adjust", "certainty", "average"])
def test_a_stratum_with_one_cluster(rule):
    table = SAMPLE.assign(stratum=SAMPLE.stratum.mask((SAMPLE.stratum == "s0") & (SAMPLE.psu == 1), "alone"))
    found = sa.direct("poor", survey(table, population_size="psus", single_cluster=rule)).estimates
    check(rule, found.estimate, found.mse)


def test_greg_is_the_calibrated_total():
    fit = sa.greg("poor ~ x", survey(SAMPLE, population_size="psus"), **TOTALS)
    check("greg", fit.estimates.total, fit.estimates.total_se**2)
    check("coefficients", fit.coefficients.estimate, fit.coefficients.se**2)


def test_greg_calibrates_each_replicate():
    found = sa.greg("poor ~ x", jackknife(), **TOTALS).estimates
    check("greg_jackknife", found.total, found.total_se**2)


def three_stages(table=PUPILS, **more):
    return sa.Survey(table, **STAGES, **more)


@pytest.mark.parametrize(
    ("case", "y", "options"),
    [
        ("three_stages", "score", {}),
        ("three_stages_total", "score", {"indicators": "total"}),
        ("condition", "score >= 55", {"where": "sex == 'f' and hours > 3"}),
        ("ratio", "score", {"denominator": "hours"}),
    ],
)
def test_three_stages(case, y, options):
    found = sa.direct(y, three_stages(), area="area", **options).estimates
    check(case, found.estimate, found.mse)


def test_two_stages_with_weights():
    design = {name: STAGES[name][:2] for name in ("clusters", "population_size")}
    found = sa.direct("score", sa.Survey(PUPILS, strata="stratum", weights="w", **design), area="area")
    check("two_stages", found.estimates.estimate, found.estimates.mse)


@pytest.mark.parametrize("rule", ["adjust", "certainty"])
def test_a_cluster_with_one_unit(rule):
    table = PUPILS.query("not (stratum == 1 and school < 3 and room == 0 and pupil > 0)")
    found = sa.direct("score", three_stages(table, single_cluster=rule), indicators="total").estimates
    check(f"one_pupil_{rule}", found.estimate, found.mse)
    with pytest.raises(sa.InputError, match=r"Only one 'pupil' of several was drawn in \(1, 0, 0\)"):
        sa.direct("score", three_stages(table))


def test_categories():
    fit = sa.direct("home", three_stages(), area="area")
    for home in ("city", "farm", "town"):
        check(home, fit[home].estimates.estimate, fit[home].estimates.mse)


def test_degrees_of_freedom():
    design = sa.Survey(PUPILS, strata="stratum", clusters="school", weights="w")
    assert sa.direct("score", design, area="area").estimates.df.tolist() == VALUES.loc["df"].estimate.tolist()


def test_covariance_between_responses():
    covariance = sa.direct(["score", "hours"], three_stages(), area="area").covariance()
    assert_allclose(np.diag(covariance.loc["score", "hours"]), VALUES.loc["score_with_hours"].variance)


@pytest.mark.parametrize(
    ("case", "method", "bounds", "options"),
    [
        ("linear", "linear", None, {}),
        ("raking", "raking", None, {}),
        ("logit", "logit", (0.8, 1.3), {}),
        ("linear_bounded", "linear", (0.82, 1.2), {}),
        ("raking_bounded", "raking", (0.82, 1.2), {}),
        ("raking_total", "raking", None, {"indicators": "total"}),
        ("raking_ratio", "raking", None, {"denominator": "hours"}),
    ],
)
def test_calibration(case, method, bounds, options):
    design = three_stages().calibrate(TARGETS, method=method, bounds=bounds)
    found = sa.direct("score", design, area="area", **options).estimates
    check(case, found.estimate, found.mse)


def test_calibration_ties_the_areas_together():
    design = three_stages().calibrate(TARGETS, method="raking")
    covariance = sa.direct("score", design, area="area", indicators="total").covariance()
    assert_allclose(covariance.loc["A", "B"], VALUES.loc["raking_A_with_B"].variance)


def test_each_replicate_is_calibrated():
    table, names, scales = with_jackknife(PUPILS.rename(columns={"school": "psu"}))
    design = sa.Survey(table, weights="w", replicates=names, replicate_method="jkn", replicate_scale=scales)
    found = sa.direct("score", design.calibrate(TARGETS, method="raking"), area="area").estimates
    check("raking_jackknife", found.estimate, found.mse)


@pytest.mark.parametrize("method", ["brr", "fay", "jk1", "sdr", "bootstrap"])
def test_replicate_methods_with_negative_weights(method):
    options = {"replicates": [f"r{r + 1}" for r in range(8)], "fay": 0.3 if method == "fay" else None}
    found = sa.direct("score", sa.Survey(PUPILS, weights="w", replicate_method=method, **options)).estimates
    check(method, found.estimate, found.mse)
    assert found.df.item() == 7


def test_ratios_and_categories_in_a_subpopulation():
    asked = {"area": "area", "where": "hours > 3"}
    sizes = {"clusters": ["school", "room"], "population_size": ["schools", None], "single_cluster": "adjust"}
    designs = {
        "first_size_only": sa.Survey(PUPILS, strata="stratum", weights="w", **sizes),
        "logit_where": three_stages().calibrate(TARGETS, method="logit", bounds=(0.8, 1.3)),
    }
    for case, design in designs.items():
        found = sa.direct("score", design, denominator="hours", **asked).estimates
        check(case, found.estimate, found.mse)
    table, names, scales = with_jackknife(PUPILS.rename(columns={"school": "psu"}))
    design = sa.Survey(table, weights="w", replicates=names, replicate_scale=scales).calibrate(TARGETS)
    found = sa.direct("home", design, **asked)["farm"].estimates
    check("jackknife_where_farm", found.estimate, found.mse)
