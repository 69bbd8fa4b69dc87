"""Spatial and temporal effects, as users call them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from spacetime_data import dense_panel_mse, dense_predictor, effect_covariance, fit, neighbors, panel

import smallarea as sa

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")

MODELS = {
    "sar": (True, None),
    "rao_yu": (False, sa.AR1("year")),
    "independent": (False, sa.Independent("year")),
    "space_time": (True, sa.AR1("year")),
    "space_independent": (True, sa.Independent("year")),
}


def case(name):
    spatial, time = MODELS[name]
    table, graph, weights = panel() if time else panel(60, years=(2020,))
    return table, {"effects": sa.SAR(graph) if spatial else None, "time": time}, weights if spatial else None


@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_mse_match_the_dense_equations(name):
    table, options, weights = case(name)
    result = pickle.loads(pickle.dumps(fit(table, **options)))
    x = np.column_stack([np.ones(len(table)), table.x])
    g = effect_covariance(table, result.parameters, weights)
    estimate, errors, beta = dense_predictor(table.y.to_numpy(), x, g, np.diag(table.v))
    mse = dense_panel_mse(table, result, weights, np.eye(len(table)))
    assert result.notes == ()
    assert list(result.estimates.index.get_level_values("area")) == list(table.area)
    assert list(result.estimates.in_sample) == list(table.y.notna())
    assert_allclose(result.estimates.estimate, estimate)
    assert_allclose(result.coefficients.estimate, beta)
    assert_allclose(result.estimates.mse, mse, rtol=1e-5)
    assert_allclose(np.diag(result.covariance()), mse, rtol=1e-5)
    expected = np.triu(errors, 1)
    assert_allclose(np.triu(result.covariance(), 1), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
@pytest.mark.parametrize("name", ["sar", "rao_yu", "space_time"])
def test_row_order_and_units_do_not_matter_to_a_bootstrap(name, kind):
    table, options, _ = case(name)
    options["mse"] = sa.Bootstrap(4, kind)
    first = fit(table, **options).estimates
    second = fit(table[::-1].assign(y=table.y * 1e6, v=table.v * 1e12, x=table.x * 1e-9), **options).estimates
    assert_allclose(second.estimate[::-1], first.estimate * 1e6, rtol=1e-7)
    assert_allclose(second.mse[::-1], first.mse * 1e12, rtol=1e-3)
    assert not np.allclose(fit(table, **options, seed=1).estimates.mse, first.mse, rtol=0.01)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
@pytest.mark.parametrize("name", ["sar", "rao_yu", "space_independent"])
def test_the_bootstraps_agree_with_the_analytic_mse(name, kind):
    table, options, _ = case(name)
    analytic = fit(table, **options).estimates
    ratio = fit(table, **options, mse=sa.Bootstrap(50, kind)).estimates.mse / analytic.mse
    assert_allclose(ratio.groupby(analytic.in_sample).mean(), 1, atol=0.2)


@pytest.mark.parametrize("name", ["sar", "rao_yu", "space_time"])
def test_a_transformation_wraps_the_fit_on_its_scale(name):
    table, options, _ = case(name)
    plain = fit(table.assign(y=(table.y - 20) / 10, v=table.v / 100), **options).estimates
    y = np.exp((table.y - 20) / 10)
    logged = fit(table.assign(y=y, v=table.v / 100 * y**2), transform="log", **options).estimates
    assert_allclose(logged.estimate, np.exp(plain.estimate + plain.mse / 2))
    assert_allclose(logged.lower, np.exp(plain.lower))
    p = y / (1 + y)
    shares = table.assign(y=p, v=table.v / 100 * (p * (1 - p)) ** 2, n=400 / table.v)
    logit = fit(shares, transform=sa.Logit(back="naive"), **options).estimates
    assert_allclose(logit.estimate, 1 / (1 + np.exp(-plain.estimate)))
    arcsin = fit(shares, transform=sa.Arcsin("n"), mse=sa.Bootstrap(5), **options).estimates
    assert_allclose(arcsin.estimate, logit.estimate, atol=0.002)
    assert 0.6 < (arcsin.mse / logit.mse).mean() < 1.5


def test_absent_rows_are_as_good_as_empty_ones():
    table, options, _ = case("rao_yu")
    whole, sampled = fit(table, **options).estimates, fit(table.dropna(), **options).estimates
    assert_frame_equal(sampled, whole.loc[sampled.index])


def test_areas_that_only_the_graph_has_are_predicted_from_their_neighbours():
    table, options, _ = case("sar")
    listed = fit(table, "y ~ 1", **options).estimates
    extended = fit(table.dropna(), "y ~ 1", **options).estimates
    assert_frame_equal(extended.loc[listed.index], listed, rtol=1e-5)
    assert listed.estimate[~listed.in_sample].std() > 0.1


@pytest.mark.parametrize(
    "spell",
    [
        lambda year: 5 * year,
        lambda year: year.astype(str),
        lambda year: pd.to_datetime(year.astype(str) + "-07-01"),
        lambda year: year.map(lambda t: f"{1500 + t // 4}Q{t % 4 + 1}"),
        lambda year: pd.Categorical.from_codes(year - 2015, list("gfedcba"), ordered=True),
    ],
)
def test_periods_may_be_written_in_any_way(spell):
    table, options, _ = case("rao_yu")
    other = fit(table.assign(year=spell(table.year)), **options)
    assert_allclose(other.estimates.estimate, fit(table, **options).estimates.estimate)


def test_only_a_series_needs_ordered_periods():
    table, options, _ = case("independent")
    named = table.assign(year=table.year.map(lambda t: "gfedcba"[t - 2015]))
    assert_allclose(fit(named, **options).estimates.mse, fit(table, **options).estimates.mse)
    with pytest.raises(sa.InputError, match="'year' holds the periods"):
        fit(named, time=sa.AR1("year"))


def test_a_fractional_gap_keeps_the_correlation_from_being_negative():
    table, _, _ = panel(years=(0, 1, 2, 3, 4, 5))
    table["y"] += 3 * (-1.0) ** (table.year + table.area.str[1:].astype(int))
    assert fit(table, time=sa.AR1("year")).parameters["rho_t"] < -0.5
    uneven = fit(table.assign(year=table.year + 0.5 * (table.year > 3)), time=sa.AR1("year"))
    assert uneven.parameters["rho_t"] == 0
    assert any("rho_t is at its bound" in note for note in uneven.notes)


def test_a_variance_of_zero_is_a_warning_and_has_no_correlation():
    table, options, _ = case("sar")
    with pytest.warns(sa.SmallAreaWarning, match="sigma2_u is estimated at its bound"):
        result = fit(table.assign(y=table.x + table.y / 1e3), **options)
    assert result.parameters["sigma2_u"] == 0
    assert np.isnan(result.parameters["rho"])
    assert (result.estimates.mse > 0).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_sampling_variance_of_zero_keeps_the_direct_estimate(name):
    table, options, _ = case(name)
    row = table.y.first_valid_index()
    table.loc[row, "v"] = 0
    found = fit(table, **options).estimates.iloc[row]
    assert (found.estimate, found.mse) == (pytest.approx(table.y[row]), 0)


def test_a_short_panel_has_an_honest_mse():
    rng, errors, mses = np.random.default_rng(0), [], []
    table = pd.MultiIndex.from_product([range(200), range(3)], names=["area", "year"]).to_frame(index=False)
    root = np.linalg.cholesky(effect_covariance(table[:3], {"sigma2_u": 1, "sigma2_t": 1, "rho_t": 0.5}))
    table["v"] = rng.uniform(0.4, 3, len(table))
    for _ in range(40):
        truth = (rng.normal(size=(200, 3)) @ root.T).ravel()
        table["y"] = truth + rng.normal(scale=np.sqrt(table.v))
        found = fit(table, "y ~ 1", time=sa.AR1("year")).estimates
        errors.append((found.estimate - truth) ** 2)
        mses.append(found.mse)
    assert np.mean(mses) / np.mean(errors) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("change", "time", "message"),
    [
        (lambda t: t[t.year == 2015], sa.Independent("year"), "No area has direct estimates for two periods"),
        (lambda t: t[t.year < 2017], sa.AR1("year"), r"only two periods.*sa.Independent\('year'\)"),
        (lambda t: t[t.area == "a01"], sa.Independent("year"), "too few direct estimates: . in 1 area"),
        (lambda t: pd.concat([t, t[:1]]), sa.AR1("year"), "one row for each area and period"),
        (lambda t: t, sa.AR1("yaer"), "Did you mean 'year'"),
    ],
)
def test_panels_that_cannot_be_fitted(change, time, message):
    with pytest.raises(sa.InputError, match=message):
        fit(change(panel()[0]), time=time)


def test_areas_on_one_side_only_are_named_with_near_matches():
    table = panel()[0].replace({"area": {"a07": "a07x"}})
    with pytest.raises(sa.InputError, match="'a07x' and 'a07'"):
        fit(table, effects=sa.SAR(neighbors(30)[0]), time=sa.AR1("year"))


def test_a_g3_above_the_sampling_variance_is_a_warning():
    table, options, _ = case("sar")
    table = table.assign(y=table.x + table.y / 1e3, v=table.v.mask(table.index == table.y.idxmax(), 1e-3))
    with pytest.warns(sa.SmallAreaWarning, match="breaks down in area "):
        fit(table, **options)
