"""Bayes with SAR effects or periods, against a dense sum over the variance parameters."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spacetime_data import fit, panel

import smallarea as sa

YEARS = (2015, 2016, 2017, 2019, 2020)


def dense_posterior(table, covariances, log_priors):
    """The weight of each covariance G, and the mean and the variance of each row."""
    y, seen, x = (
        table.y.to_numpy(),
        table.y.notna().to_numpy(),
        np.column_stack([np.ones(len(table)), table.x]),
    )
    logs, means, variances = [], [], []
    for g in covariances:
        inverse = np.linalg.inv(g[seen][:, seen] + np.diag(table.v[seen]))
        q, gain = np.linalg.inv(x[seen].T @ inverse @ x[seen]), g[:, seen] @ inverse
        beta, d = q @ x[seen].T @ inverse @ y[seen], x - gain @ x[seen]
        r = y[seen] - x[seen] @ beta
        logs.append((np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(q)[1] - r @ inverse @ r) / 2)
        means.append(x @ beta + gain @ r)
        variances.append(np.diag(g - gain @ g[seen] + d @ q @ d.T))
    weights = np.exp(np.add(logs, log_priors) - max(logs))
    weights /= weights.sum()
    mean = weights @ means
    return weights, mean, weights @ (variances + (means - mean) ** 2)


def agrees(result, mean, variance):
    assert_allclose((result.estimates.estimate - mean) / np.sqrt(variance), 0, atol=0.03)
    assert_allclose(result.estimates.mse, variance, rtol=0.04)


@pytest.mark.parametrize("prior", [None, sa.PC(1.0)])
def test_sar_effects(prior):
    table, graph, w = panel(years=(2020,))
    w = w.loc[table.area, table.area].to_numpy()
    sd, rho = np.array(list(product(np.arange(0.1, 4, 0.1), np.arange(-0.975, 1, 0.05)))).T
    roots = [s * np.linalg.inv(np.eye(30) - r * w) for s, r in zip(sd, rho, strict=True)]
    log_priors = np.log(sd) if prior is None else np.log(0.01) * sd
    weights, mean, variance = dense_posterior(table, [root @ root.T for root in roots], log_priors)
    result = fit(table, effects=sa.SAR(graph), method=sa.Bayes(prior=prior))
    agrees(result, mean, variance)
    assert_allclose(result.random_effects.estimate, result.estimates.eval("estimate - synthetic"), atol=1e-9)
    assert_allclose(
        result.parameters[["sigma2_u", "rho"]], [weights @ sd**2, weights @ rho], rtol=0.02, atol=0.01
    )


def test_a_series_has_the_prior_on_its_own_variance_and_reports_that_of_its_innovations():
    table = panel(areas=12, years=YEARS)[0]
    same, year = np.equal.outer(*[table.area.to_numpy()] * 2), table.year.to_numpy()
    grid = product(np.arange(0.15, 3.5, 0.3), np.arange(0.1, 2.6, 0.2), np.arange(-0.95, 1, 0.1))
    u, s, rho = points = np.array(list(grid)).T
    covariances = (same * (a**2 + b**2 * r ** np.abs(year[:, None] - year)) for a, b, r in points.T)
    weights, mean, variance = dense_posterior(table, covariances, np.log(0.01) / 3 * (u + s))
    result = fit(table, time=sa.AR1("year"), method=sa.Bayes(prior=sa.PC(3.0)))
    agrees(result, mean, variance)
    expected = [weights @ u**2, weights @ (s**2 * (1 - rho**2)), weights @ rho]
    assert_allclose(result.parameters[["sigma2_u", "sigma2_t", "rho_t"]], expected, rtol=0.05, atol=0.02)


def test_space_and_time_in_any_units_and_order_with_the_tools(tmp_path):
    table, graph, _ = panel(areas=15, years=YEARS[:3])
    table.loc[table.y.first_valid_index(), "v"] = 0
    options = {"effects": sa.SAR(graph), "time": sa.Independent("year"), "method": "bayes"}
    result, other = (
        fit(table, **options),
        fit(table[::-1].eval("y = 1e6 * y").eval("v = 1e12 * v"), **options),
    )
    index, exact = result.estimates.index, (table.v == 0).to_numpy()
    assert result.summary().startswith("Bayesian space-time") and result.estimates.mse[exact].item() == 0
    assert_allclose(other.estimates.loc[index, "estimate"], 1e6 * result.estimates.estimate, rtol=1e-5)
    assert_allclose(sa.draws(other, 3).loc[:, index], 1e6 * sa.draws(result, 3), rtol=1e-4)
    sa.save(result, tmp_path / "fit.sae")
    result = sa.load(tmp_path / "fit.sae")
    assert_allclose(np.diag(result.covariance()), result.estimates.mse, atol=1e-12)
    assert sa.change(result, 2015, 2017).estimates.mse.gt(0).all() and np.isfinite(
        sa.criteria(result)["waic"]
    )
    assert sa.diagnose(result)["area_effects_p"] < 0.01


def test_what_has_no_meaning_or_no_posterior_is_refused():
    table, graph, _ = panel(areas=5, years=YEARS)
    with pytest.raises(sa.InputError, match="Leave out error= and ratio="):
        fit(table, effects=sa.SAR(graph), time=sa.AR1("year"), method=sa.Bayes(ratio="reml"))
    with pytest.raises(sa.InputError, match="improper"):
        fit(table[table.area != "a00"], time=sa.AR1("year"), method="bayes")
