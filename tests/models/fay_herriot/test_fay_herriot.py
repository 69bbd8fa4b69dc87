import pickle

import numpy as np
import pandas as pd
import pytest
from area_cases import METHODS, Dense, area_table, fit
from numpy.testing import assert_allclose
from scipy import stats

import smallarea as sa
from smallarea.models.fay_herriot.independent import moments


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variance", [1.0, 0.0, 300.0])
def test_each_method_agrees_with_the_dense_equations(method, variance):
    table = area_table(seed=3, variance=variance, unsampled=4)
    dense, result = Dense(table), fit(table, method=method)
    a = dense.estimate(method)
    beta, q, _ = dense.gls(a)
    assert_allclose(result.parameters["sigma2_u"], a, rtol=1e-9)
    assert_allclose(result.coefficients["estimate"], beta, rtol=1e-9)
    assert_allclose(result.coefficient_covariance, q, rtol=1e-8)
    assert_allclose(result.estimates["estimate"], dense.terms(a)[0], rtol=1e-9)
    assert_allclose(result.estimates["mse"], dense.mse(a, method), rtol=1e-8)
    assert result.estimates["in_sample"].sum() == 26


def test_the_methods_differ():
    table = area_table()
    assert len({fit(table, method=method).parameters["sigma2_u"] for method in METHODS}) == len(METHODS)


@pytest.mark.parametrize("spread", [3.0, 6.0, 14.0])
def test_the_highest_of_two_maxima_is_taken(spread):
    rng = np.random.default_rng(1)
    table = area_table(24).assign(v=np.repeat([0.01, 30.0], [6, 18]))
    table["y"] = np.where(table.v < 1, 0.3, spread * np.sqrt(30) / 3) * rng.normal(size=24)
    for method in ("reml", "ml"):
        assert_allclose(
            fit(table, method=method).parameters["sigma2_u"], Dense(table).estimate(method), rtol=1e-7
        )


def test_blocks_of_rows_give_the_same_fit(monkeypatch):
    table = area_table(50)
    whole = fit(table).estimates
    monkeypatch.setattr(moments, "_BLOCK_ROWS", 7)
    pd.testing.assert_frame_equal(fit(table).estimates, whole, rtol=1e-10)


@pytest.mark.parametrize("method", [*METHODS, "pretest"])
@pytest.mark.parametrize("unit", [1e-60, 1e-6, 1e9])
def test_units_and_row_order_do_not_matter(method, unit):
    table = area_table(unsampled=2)
    other = table.assign(y=table.y * unit, v=table.v * unit**2, x=table.x * 1e-9, z=table.z + 1e5)
    before = fit(table, method=method).estimates
    after = fit(other.sample(frac=1, random_state=0), method=method).estimates.loc[before.index]
    assert_allclose(after["estimate"], before["estimate"] * unit, rtol=1e-8)
    assert_allclose(after["mse"], before["mse"] * unit**2, rtol=1e-8)


def test_an_area_with_an_enormous_variance_is_as_good_as_unsampled():
    table = area_table()
    vague, absent = table.copy(), table.copy()
    vague.loc[0, ["y", "v"]], absent.loc[0, ["y", "v"]] = [3e8, 1e20], np.nan
    assert_allclose(
        fit(vague).estimates[["estimate", "mse"]], fit(absent).estimates[["estimate", "mse"]], rtol=1e-7
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("exact", [1, 8])
@pytest.mark.parametrize("variance", [0.0, 2.0])
def test_a_zero_variance_keeps_the_direct_estimate(method, exact, variance):
    table = area_table(variance=variance, seed=5)
    table.loc[: exact - 1, "v"] = 0
    with pytest.warns(sa.SmallAreaWarning, match="A000.*smooth_variances"):
        estimates = fit(table, method=method).estimates
    assert_allclose(estimates["estimate"][:exact], table.y[:exact], rtol=1e-12)
    assert (estimates["mse"][:exact] == 0).all()
    assert (estimates["mse"][exact:] > 0).all()


def test_a_zero_variance_is_the_limit_of_a_small_one():
    table = area_table(variance=2.0)
    small = table.assign(v=table.v.mask(table.index < 2, 1e-10))
    result = fit(table.assign(v=table.v.mask(table.index < 2, 0)))
    assert_allclose(result.parameters["sigma2_u"], Dense(small).estimate("reml"), rtol=1e-7)


def test_a_variance_of_zero_is_a_result_with_a_warning():
    table = area_table().eval("v = v * 20")
    with pytest.warns(sa.SmallAreaWarning, match="amrl"):
        result = fit(table)
    assert result.parameters["sigma2_u"] == 0
    assert any("amrl" in note for note in result.notes)
    assert fit(table, method="amrl").parameters["sigma2_u"] > 0


def test_a_broken_approximation_is_reported():
    table = area_table(12, variance=0).eval("v = v * 20")
    table.loc[0, "v"] = 0.01
    assert any("g3" in note and "A000" in note for note in fit(table, method="prasad_rao").notes)


def test_the_pretest_chooses_between_reml_and_the_regression():
    strong, weak = area_table(variance=5), area_table().eval("v = v * 1.6")
    pd.testing.assert_frame_equal(fit(strong, method="pretest").estimates, fit(strong).estimates)
    dense = Dense(weak)
    statistic = ((dense.y - dense.x @ dense.gls(0)[0]) ** 2 / dense.psi).sum()
    assert stats.chi2.sf(statistic, 27) > 0.2
    estimates = fit(weak, method="pretest").estimates
    assert_allclose(estimates["estimate"], dense.terms(0)[0])
    assert_allclose(estimates["mse"], dense.terms(0)[2])


@pytest.mark.parametrize("given", [7, "df", pd.Series(7, index=area_table().area[::-1])])
def test_estimated_variances_add_their_term(given):
    table = area_table().assign(df=7)
    plain = fit(table)
    a, psi = plain.parameters["sigma2_u"], table.v.to_numpy()
    added = fit(table, variance_df=given).estimates["mse"] - plain.estimates["mse"]
    assert_allclose(added, 4 * a**2 * psi**2 / (7 * (a + psi) ** 3))


def test_intervals_follow_the_level():
    estimates = fit(area_table(), level=0.8).estimates
    assert_allclose(estimates["upper"] - estimates["estimate"], stats.norm.ppf(0.9) * estimates["se"])


def test_the_covariance_and_the_effects_match_the_dense_ones():
    table = area_table(unsampled=3)
    dense, result = Dense(table), fit(table)
    a = result.parameters["sigma2_u"]
    (beta, q, inverse), d = dense.gls(a), dense.terms(a)[3][:, None] * dense.all_x
    expected = d @ q @ d.T
    np.fill_diagonal(expected, result.estimates["mse"])
    assert_allclose(result.covariance(), expected, atol=1e-12)
    projection = inverse - inverse @ dense.x @ q @ dense.x.T @ inverse
    effects = result.random_effects[3:]
    assert_allclose(effects["estimate"], a * projection @ dense.y)
    assert_allclose(effects["se"] ** 2, a - a**2 * np.diag(projection))
    assert_allclose(result.fitted + result.residuals, dense.y)
    expected = stats.norm.logpdf(dense.y, dense.x @ beta, np.sqrt(a + dense.psi)).sum()
    assert_allclose(result.statistics["loglik"], expected)


def test_a_result_does_not_change_and_pickles():
    table = area_table()
    result = fit(table, "y ~ x + poly(z, 2)")
    before = result.estimates.copy(deep=True)
    estimates = result.estimates
    estimates.iloc[0, 0] = -1
    table.loc[0, ["y", "v"]] = -5.0
    pd.testing.assert_frame_equal(result.estimates, before)
    again = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(again.estimates, before)
    assert str(again.summary()) == str(result.summary())


def test_the_summary_counts_reliable_areas_before_and_after():
    table = area_table(unsampled=2).eval("y = y - 14")
    result = fit(table)
    before, after = (np.sqrt(table.v) / table.y.abs() < 0.2).sum(), (result.estimates["cv"][2:] < 0.2).sum()
    lines = [line.split() for line in str(result.summary()).splitlines()]
    assert before < after
    assert ["direct", str(before), "of", "28"] in [line[:4] for line in lines]
    assert ["model", str(after), "of", "28"] in [line[:4] for line in lines]


def test_the_notebook_summary_keeps_text_as_text():
    table = area_table().rename(columns={"x": "<b>x"})
    html = fit(table, "y ~ `<b>x`")._repr_html_()
    assert "&lt;b&gt;x" in html
    assert "<b>" not in html
