"""Unit-level posteriors: Gaussian with BYM2 effects, and binomial."""

import pickle

import bayes_reference as ref
import numpy as np
import pandas as pd
import pytest
import tool_fits
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, ndtr

import smallarea as sa

AREAS = ref.labels(19)
STRUCTURE = ref.dense_structure(ref.adjacency())


def gaussian_sample():
    rng = np.random.default_rng(3)
    codes = np.repeat(np.delete(np.arange(19), [3, 16]), 2)
    x, k = rng.normal(size=34), rng.uniform(0.5, 2, 34)
    y = 5 + x + rng.normal(size=19)[codes] + np.sqrt(k) * rng.normal(size=34)
    return pd.DataFrame({"area": AREAS[codes], "x": x, "k": k, "y": y}), codes


@pytest.mark.parametrize("pc", [True, False])
def test_gaussian_bym2_gives_the_dense_posterior(pc):
    (sample, codes), means = gaussian_sample(), pd.DataFrame({"area": AREAS, "x": np.linspace(-1, 1, 19)})
    method = sa.Bayes(sa.PC(3)) if pc else sa.Bayes("flat", sa.Normal(1, [0, 4]), sa.ScaledInvChi2(4, 1.5))
    options = {"means": means, "error_scale": "k", "effects": sa.BYM2(ref.graph())}
    result = sa.nested_error("y ~ x", sample, area="area", method=method, **options)
    phis, chances = ref.mixing_prior(STRUCTURE, step=1.0)
    axes = np.arange(-12, 3.5, 0.5), np.arange(-2.7, 2, 0.3), np.arange(len(phis))
    u, e, j = (values.ravel() for values in np.meshgrid(*axes))
    log_prior = ref.pc_log_density(u, 3) if pc else u - e + stats.invgamma(2, scale=3).logpdf(np.exp(e)) + e
    k = sample["k"].to_numpy()
    cases = (
        (
            log_prior[i] + np.log(0.15 * chances[j[i]]),
            np.exp(u[i]) * ((1 - phis[j[i]]) * np.eye(19) + phis[j[i]] * STRUCTURE),
            np.exp(e[i]) * k,
            np.diag([0, 0 if pc else 4 / np.exp(e[i])]),
        )
        for i in range(len(u))
    )
    x, targets = (np.column_stack([np.ones(len(table)), table["x"]]) for table in (sample, means))
    exact = ref.DensePosterior(x, np.eye(19)[codes], sample["y"].to_numpy(), targets, cases, np.ones(2))
    assert_allclose(result.estimates["estimate"], exact.mean, atol=5e-3)
    assert_allclose(result.covariance(), exact.covariance, atol=0.01)
    assert_allclose(exact.below(result.estimates["lower"].to_numpy()), 0.025, atol=1e-3)
    assert result.statistics["log_marginal_likelihood"] == pytest.approx(exact.log_integral, abs=0.01)
    summary = result.tables["parameter_posterior"]
    for name, logs in (("sigma2_u", u), ("sigma2_e", e), ("ratio", u - e), ("phi", np.log(phis[j]))):
        mean = exact.weights @ np.exp(logs)
        assert summary.loc[name, "mean"] == pytest.approx(mean, rel=0.02)
        assert summary.loc[name, "sd"] == pytest.approx(
            np.sqrt(exact.weights @ np.exp(2 * logs) - mean**2), rel=0.03
        )
    for name, logs in (("sigma2_u", u), ("sigma2_e", e)):
        knots, group = np.unique(logs, return_inverse=True)
        fine = np.linspace(knots[0], knots[-1], 5000)
        density = np.exp(CubicSpline(knots, np.log(np.bincount(group, exact.weights)))(fine))
        found = np.log(summary.loc[name, ["lower", "median", "upper"]])
        assert_allclose(
            np.interp(found, fine, np.cumsum(density) / density.sum()), [0.025, 0.5, 0.975], atol=0.015
        )
    drawn = sa.draws(result, 4000)
    assert_allclose(drawn.std(), result.estimates["se"], rtol=0.06)


def test_gaussian_dic_and_waic_are_those_of_an_exact_sampler():
    sample, codes = gaussian_sample()
    result = sa.nested_error("y ~ 1", sample, area="area", method=sa.Bayes(ratio=0.7), error_scale="k")
    y, k, design = (
        sample["y"].to_numpy(),
        sample["k"].to_numpy(),
        np.column_stack([np.ones(34), np.eye(19)[codes]]),
    )
    covariance = np.linalg.inv((design.T / k) @ design + np.diag([0] + [1 / 0.7] * 19))
    mean, rng = covariance @ design.T @ (y / k), np.random.default_rng(0)
    variance = (y / k) @ (y - design @ mean) / rng.chisquare(33, (40_000, 1))
    eta = (mean + np.sqrt(variance) * rng.multivariate_normal(0 * mean, covariance, 40_000)) @ design.T
    logs = stats.norm.logpdf(y, eta, np.sqrt(variance * k))
    at_mean = stats.norm.logpdf(y, design @ mean, np.sqrt(variance.mean() * k)).sum()
    assert result.statistics["dic"] == pytest.approx(-4 * logs.mean(0).sum() + 2 * at_mean, abs=0.3)
    waic = -2 * (np.log(np.exp(logs).mean(0)).sum() - logs.var(0).sum())
    assert result.statistics["waic"] == pytest.approx(waic, abs=0.3)


def cells(shares):
    counts = np.round(200 * np.concatenate([1 - shares, shares]))
    return pd.DataFrame(
        {"area": np.tile(shares.index, 2), "x": np.repeat([0.0, 1.0], len(shares)), "N": counts}
    )


def binomial(sample, census, formula="y ~ x", size="N", effects=None, **priors):
    options = {"census": census, "size": size, "effects": effects, "method": sa.Bayes(**priors)}
    return sa.nested_error(formula, sample, area="area", family="binomial", **options)


SHARES = pd.Series(np.linspace(0.05, 0.95, 19), AREAS)
BINARY = ref.binary_sample(2, 18, 12, -2, 0.7, 0.8)


@pytest.mark.parametrize(
    ("size", "intercept", "sd", "u", "tolerance"),
    [(12, -2, 0.8, 1, 0.01), (30, -4.2, 0.7, 1, 0.03), (3, -1, 1.5, 3, 0.04), (40, -4, 2.5, 5, 0.06)],
)
def test_few_cases_against_brute_force(size, intercept, sd, u, tolerance):
    sample = ref.binary_sample(2, 18, size, intercept, 0.7, sd)
    result, exact = binomial(sample, cells(SHARES), prior=sa.PC(u)), ref.exact_logistic(sample, SHARES, u, 15)
    table = result.estimates
    assert_allclose(table["estimate"], exact["mean"], rtol=tolerance)
    assert_allclose(table["se"], exact["sd"], rtol=2 * tolerance)
    assert_allclose(exact["below"](table["lower"]), 0.025, atol=0.01)
    assert_allclose(exact["below"](table["upper"]), 0.975, atol=0.01)
    assert result.parameters["sigma2_u"] == pytest.approx(exact["sigma2_u"], rel=0.1)
    assert result.statistics["log_marginal_likelihood"] == pytest.approx(exact["log_evidence"], abs=0.2)


def test_binomial_bym2_against_monte_carlo():
    sample = ref.binary_sample(5, 18, 6, -1.6, 0, 0.8)
    method = sa.Bayes(sa.PC(1.5), sa.Normal(-1.5, 4))
    result = sa.nested_error(
        "y ~ 1", sample, area="area", family="binomial", effects=sa.BYM2(ref.graph()), method=method
    )
    phis, chances = ref.mixing_prior(STRUCTURE)
    values, vectors = np.linalg.eigh(STRUCTURE)
    cases = sample.groupby("area")["y"].sum().to_numpy()

    def logits(z):
        phi = phis[np.searchsorted(np.cumsum(chances)[:-1], ndtr(z[:, :1]))]
        sd = -np.log(ndtr(-z[:, 1:2])) * 1.5 / np.log(100)
        return -1.5 + 0.5 * z[:, 2:3] + sd * (np.sqrt(1 - phi + phi * values) * z[:, 3:]) @ vectors.T

    def log_likelihood(eta):
        return eta[..., :18] @ cases - 6 * np.log1p(np.exp(eta[..., :18])).sum(axis=-1)

    z, log_evidence = ref.tempered_sample(lambda z: log_likelihood(logits(z)), 22, 10_000)
    eta, found = logits(z), result.statistics
    assert_allclose(result.estimates["estimate"], expit(eta).mean(axis=0), rtol=0.015)
    assert_allclose(result.estimates["se"], expit(eta).std(axis=0), rtol=0.05)
    assert found["log_marginal_likelihood"] == pytest.approx(log_evidence, abs=0.05)
    logs, units = -np.logaddexp(0, np.hstack([-eta[:, :18], eta[:, :18]])), np.concatenate([cases, 6 - cases])
    assert found["waic"] == pytest.approx(-2 * units @ (np.log(np.exp(logs).mean(0)) - logs.var(0)), abs=0.3)
    dic = -4 * log_likelihood(eta).mean() + 2 * log_likelihood(eta.mean(axis=0))
    assert found["dic"] == pytest.approx(dic, abs=0.3)


def test_a_census_equals_its_cells_in_any_order_and_units():
    census = cells(SHARES)
    first = binomial(BINARY, census)
    rows = census.loc[census.index.repeat(census["N"])].drop(columns="N").sample(frac=1, random_state=0)
    shuffled = BINARY.sample(frac=1, random_state=0)
    second = binomial(shuffled.assign(x=shuffled["x"] * 1e-9), rows.assign(x=rows["x"] * 1e-9), size=None)
    second = pickle.loads(pickle.dumps(second))
    assert_allclose(second.estimates.astype(float), first.estimates.astype(float), rtol=1e-6)
    assert_allclose(sa.draws(second, 10), sa.draws(first, 10), rtol=1e-6)


def test_binomial_draws_agree_with_the_table():
    result = binomial(BINARY, cells(SHARES), effects=sa.BYM2(ref.graph()))
    table, drawn = result.estimates, sa.draws(result, 5000)
    assert_allclose(drawn.mean(), table["estimate"], rtol=0.03)
    assert_allclose((drawn > table["upper"]).mean(), 0.025, atol=0.008)
    assert_allclose(sa.exceedance(result, table["lower"]), 0.975, atol=1e-6)
    assert_allclose(sa.exceedance(result, 0), 1)
    assert sa.exceedance(result, 1).eq(0).all()
    assert_allclose(np.sqrt(result.covariance().to_numpy().sum()), drawn.sum(axis=1).std(), rtol=0.08)


def test_area_level_covariates_need_no_census():
    means = pd.DataFrame({"area": AREAS, "z": np.linspace(-1, 1, 19), "N": 50})
    sample = BINARY.merge(means[["area", "z"]])
    plain = sa.nested_error("y ~ z", sample, area="area", means=means, family="binomial")
    assert_allclose(
        plain.estimates["estimate"], binomial(sample, means, "y ~ z").estimates["estimate"], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("y", "priors", "message"),
    [
        (0 * BINARY["y"], {}, "is 0 for every unit"),
        (BINARY["y"] * (1 - BINARY["x"]), {}, "separated from other units by 'x'.*sa.Normal"),
        (BINARY["y"] * (BINARY["area"] < "a04"), {"prior": "flat"}, "both cases and other units"),
        (BINARY["y"], {"error": sa.ScaledInvChi2(1, 1)}, "has none"),
        (BINARY["area"] < "a09", {"prior": sa.PC(90)}, "runs off to infinity"),
    ],
)
def test_improper_binomial_posteriors_are_refused(y, priors, message):
    with pytest.raises(sa.InputError, match=message):
        binomial(BINARY.assign(y=y), cells(SHARES), **priors)


def test_very_wide_effects_are_noted():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(150), 10)
    sample = pd.DataFrame({"area": area, "y": rng.random(1500) < expit(6 * rng.normal(size=150))[area]})
    with pytest.warns(sa.SmallAreaWarning, match="on the logit scale, so many areas"):
        sa.nested_error("y ~ 1", sample, area="area", family="binomial")


def test_a_proper_prior_mends_separation():
    sample = BINARY.assign(y=BINARY["y"] * (1 - BINARY["x"]))
    result = binomial(sample, cells(SHARES), coefficients=sa.Normal(0, precision=0.1))
    assert -8 < result.coefficients["estimate"]["x"] < -2
    assert "only roughly approximated" in " ".join(result.notes)
    assert "roughly" not in " ".join(binomial(BINARY, cells(SHARES)).notes)


def test_a_ratio_of_zero_leaves_no_area_effects():
    result = sa.nested_error("y ~ 1", gaussian_sample()[0], area="area", method=sa.Bayes(ratio=0))
    y, summary = gaussian_sample()[0]["y"], result.tables["parameter_posterior"]
    assert_allclose(result.estimates["upper"], y.mean() + stats.t.ppf(0.975, 33) * y.sem())
    assert_allclose(summary.loc[["sigma2_u", "ratio"]], 0)
    assert summary.loc["sigma2_e", "median"] == pytest.approx(33 * y.var() / stats.chi2.median(33), rel=1e-3)


def test_priors_of_a_binomial_model_may_end_and_may_conflict():
    bounded = binomial(BINARY, cells(SHARES), prior=stats.uniform(0, 0.2).pdf)
    assert 0.15 < bounded.tables["parameter_posterior"].loc["sigma2_u", "upper"] <= 0.2
    with pytest.warns(sa.SmallAreaWarning, match="at odds with the data.*larger"):
        binomial(BINARY, cells(SHARES), prior=sa.PC(0.02))
    with pytest.warns(sa.SmallAreaWarning, match="coefficients is at odds"):
        binomial(BINARY, cells(SHARES), coefficients=sa.Normal({"x": -3}, {"x": 4}))


def test_spatial_effects_leave_the_variance_of_a_small_population_s_mean():
    """The units outside the sample add noise, whose share of an area's variance differs from node to node."""
    plain, spatial = (sa.aggregate(tool_fits.fit(name)).estimates for name in ("nested_bayes", "nested_bym2"))
    assert_allclose(spatial["mse"], 1164, rtol=0.02)  # by quadrature with the full covariance at every node
    assert_allclose(spatial["mse"], plain["mse"], rtol=0.06)
