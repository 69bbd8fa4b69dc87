"""What is derived from a skewed distribution keeps its skew."""

import numpy as np
import pandas as pd
import pytest
import tool_fits
from numpy.testing import assert_allclose

import smallarea as sa


def table(rows=slice(None)):
    rng = np.random.default_rng(0)
    y = np.exp(rng.normal(0, 0.8, 40))
    return pd.DataFrame(
        {"area": range(1, 41), "y": y, "v": 0.4 * y**2, "pair": np.arange(40) // 2, "people": 1.0}
    )[rows]


def model(data, **options):
    return sa.fay_herriot("y ~ 1", data, area="area", variance="v", transform="log", **options)


@pytest.fixture(scope="module")
def fit():
    return model(table(), method="bayes")


def test_the_draws_of_an_aggregate_are_the_aggregates_of_the_draws(fit):
    for one in (fit, model(table())):
        expected = sa.draws(one, 30, seed=4).T.groupby(np.arange(40) // 2).mean().T
        assert_allclose(sa.draws(sa.aggregate(one, "pair", sizes="people"), 30, seed=4), expected)


def test_a_region_of_one_area_has_its_posterior(fit, tmp_path):
    alone = sa.aggregate(fit, pd.Series(range(40), index=range(1, 41)), sizes="people")
    assert_allclose(alone.estimates[["lower", "upper"]], fit.estimates[["lower", "upper"]], rtol=0.1)
    chances = sa.exceedance(alone, 1.2)
    assert_allclose(chances, sa.exceedance(fit, 1.2), atol=0.03)
    assert chances.attrs["distribution"] == "posterior"
    assert chances.equals(sa.exceedance(sa.load(sa.save(alone, tmp_path / "a.sae")), 1.2))


def test_intervals_do_not_depend_on_the_order_of_the_rows(fit):
    fits = fit, model(table(slice(None, None, -1)), method="bayes")
    first, second = (sa.aggregate(one, "pair", sizes="people").estimates for one in fits)
    assert_allclose(first["upper"], second["upper"], rtol=1e-6)


@pytest.mark.parametrize("mse", ["model", "exact", "keep"])
def test_benchmarked_draws_stay_skewed_and_have_the_mse(fit, mse):
    moved = sa.benchmark(fit, 1.1 * fit.estimates["estimate"].mean(), sizes="people", mse=mse)
    with pytest.warns(sa.SmallAreaWarning, match="the posterior, moved"):
        drawn = sa.draws(moved, 4000)
    assert drawn.skew().median() > 1
    assert_allclose(drawn.mean(), moved.estimates["estimate"], rtol=0.04)
    assert_allclose((drawn.var() / moved.estimates["mse"]).mean(), 1, atol=0.05)


def test_exact_targets_hold_in_every_draw(fit):
    moved = sa.benchmark(fit, 1.5, sizes="people", mse="exact")
    assert_allclose(sa.draws(moved, 20).mean(axis=1), 1.5, rtol=0.01)


def test_a_change_has_the_interval_of_its_posterior():
    formula = "poor ~ education + (1|district:year)"
    panel = tool_fits.multilevel(formula, family="binomial", area=["district", "year"])
    drawn = sa.draws(panel, 4000, seed=1).T
    moves = drawn.xs(2021, level="year") - drawn.xs(2020, level="year")
    found = sa.change(panel, 2020, 2021).estimates
    assert_allclose(found["se"], moves.std(axis=1), rtol=0.08)
    assert ((found["upper"] - moves.quantile(0.975, axis=1)).abs() < 0.35 * found["se"]).all()
    assert_allclose(found["p"], 1 - 2 * ((moves > 0).mean(axis=1) - 0.5).abs(), atol=0.07)


def test_the_categories_of_a_region_add_up_in_every_draw():
    whole = sa.aggregate(tool_fits.fit("multinomial"), tool_fits.regions())
    assert_allclose(sa.draws(whole, 20).T.groupby(level="region").sum(), 1)


def test_a_posterior_that_looks_normal_gets_intervals_without_noise():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"area": range(400), "y": rng.normal(100, 1.5, 400), "v": 1.0, "people": 1.0})
    fit = sa.fay_herriot("y ~ 1", data, area="area", variance="v", transform="log", method="bayes")
    found = sa.aggregate(fit, sizes="people").estimates
    assert_allclose(found["upper"] - found["estimate"], 1.959964 * found["se"], rtol=1e-6)
