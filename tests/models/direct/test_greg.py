"""GREG against a plain version of its equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from survey_samples import area_figures, records, survey

import smallarea as sa
from smallarea.numerics.random import LabelledDraws
from smallarea.results.result import contents

TABLE, FIGURES = records(), area_figures()


def greg(formula="income ~ x", table=TABLE, **options):
    return sa.greg(formula, survey(table), **{"area": "area", "means": FIGURES, "size": "N", **options})


def plain(w, size):
    x = np.column_stack([np.ones(len(TABLE)), TABLE.x])
    beta = np.linalg.solve(x.T * w @ x, x.T * w @ TABLE.income)
    sums = pd.DataFrame({"e": w * (TABLE.income - x @ beta), "w": w}).groupby(TABLE.area).sum()
    return beta[0] + beta[1] * FIGURES.x.to_numpy() + sums.e / (FIGURES.N.to_numpy() if size else sums.w)


@pytest.mark.parametrize("size", ["N", None])
def test_estimates_and_covariance_follow_from_the_derivatives(size):
    w, expected = TABLE.w.to_numpy(), 0
    for stratum in TABLE.stratum.unique():
        steps = [1e-5 * w * ((TABLE.stratum == stratum) & (TABLE.psu == k)).to_numpy() for k in range(1, 9)]
        expected += 8 * np.cov(
            [(plain(w + step, size) - plain(w - step, size)) / 2e-5 for step in steps], rowvar=False
        )
    fit = pickle.loads(pickle.dumps(greg(size=size)))
    assert_allclose(fit.estimates.estimate, plain(w, size))
    assert_allclose(fit.covariance(), expected, rtol=1e-6)
    assert_allclose(fit.estimates.model_variance, np.diag(expected), rtol=1e-6)
    drawn = contents(fit).errors.sample(LabelledDraws(0, range(4000), np.arange(5)))
    assert_allclose(np.cov(drawn.T), expected, atol=0.08 * expected.max())
    assert_allclose(greg(size=size, variance=sa.Bootstrap(600)).estimates.se, fit.estimates.se, rtol=0.15)


def test_means_totals_and_a_census_agree():
    census = records(seed=3, rows=270)
    means = census.assign(**{"log(x)": np.log(census.x)}).groupby("area")[["x", "log(x)"]].mean()
    means["N"] = census.groupby("area").size()
    totals = means.mul(means.N, axis=0).assign(N=means.N)
    formula = "income ~ x + log(x)"
    expected = greg(formula, means=means).estimates
    pd.testing.assert_frame_equal(greg(formula, means=None, totals=totals).estimates, expected)
    pd.testing.assert_frame_equal(greg(formula, means=None, size=None, census=census).estimates, expected)


@pytest.mark.parametrize("variance", ["auto", "poisson", sa.Bootstrap(20)])
def test_row_order_and_units_do_not_matter(variance):
    def fit(table, figures):
        design = survey(table, clusters=None)
        return sa.greg(
            "income ~ x", design, area="area", means=figures, size="N", variance=variance
        ).estimates

    other = TABLE.sample(frac=1, random_state=0).assign(
        x=lambda t: t.x * 1e-9, income=lambda t: t.income * 1e6
    )
    moved = fit(other, FIGURES[::-1].assign(x=lambda t: t.x * 1e-9)).sort_index()
    assert_allclose(moved[["estimate", "se"]], 1e6 * fit(TABLE, FIGURES)[["estimate", "se"]], rtol=1e-8)


def test_an_area_without_a_sample_carries_the_bias_of_the_regression():
    table = TABLE.assign(income=TABLE.income + 3000 * TABLE.area.isin(["A", "B"]))
    fit = greg(
        table=table.assign(income=table.income.mask(table.area == "E"), x=table.x.mask(table.area == "E"))
    )
    found = fit.estimates.loc["E"]
    assert not found.in_sample and found.estimate == found.synthetic and np.isnan(found.model_variance)
    assert 1300 < found.se < 1700
    assert any("no sample in area 'E'" in note for note in fit.notes)


def test_unit_weights_are_calibrated():
    weights = sa.unit_weights(greg(), area="B", total=True)
    assert_allclose(weights @ TABLE[["x", "income"]], [2000 * 3.9, greg().estimates.total["B"]])
    assert_allclose(weights.sum(), 2000)


def test_a_share_of_zero_is_not_certain():
    found = greg("poor ~ 1", TABLE.assign(poor=TABLE.poor.mask(TABLE.area == "A", 0)), size=None).estimates
    assert found.model_variance["A"] > 0.5 * found.mse.drop("A").min() and found.upper["A"] > 0.03


def test_a_covariate_gives_back_its_own_figures():
    found = greg("copy ~ x", TABLE.assign(copy=TABLE.x)).estimates
    assert_allclose(found.estimate, FIGURES.x)
    assert (found.mse == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"means": None, "size": None}, "needs the population"),
        ({"means": FIGURES[1:]}, "not in the table of means: 'A'"),
        ({"area": ["area", "year"]}, "one area column"),
        ({"formula": "income ~ kind"}, "census="),
        (
            {
                "table": TABLE.assign(
                    income=TABLE.income.mask(TABLE.index < 3), x=TABLE.x.mask(TABLE.index == 7)
                )
            },
            "in row 8",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sa.InputError, match=message):
        greg(**options)
