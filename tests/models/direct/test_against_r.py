"""Estimates and variances against those of R's survey package; see reference/make.R."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from survey_samples import DESIGN, survey, with_jackknife

import smallarea as sa

FOLDER = Path(__file__).parent / "reference"
SAMPLE = pd.read_csv(FOLDER / "sample.csv")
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
