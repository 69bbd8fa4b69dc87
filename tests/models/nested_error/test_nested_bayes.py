"""Hierarchical Bayes for the Gaussian nested error model, against dense matrices on a fine grid."""

import pickle

import numpy as np
import pandas as pd
import pytest
from nested_data import country, dense_model
from numpy.testing import assert_allclose
from scipy import stats

import smallarea as sa

SAMPLE, MEANS, CENSUS = country()
Y = SAMPLE["y"].to_numpy()
SCALES = {"error_scale": "k", "effect_scale": "a"}
CHAIN = sa.Graph.from_edges(pd.DataFrame({"a": MEANS["area"][:-1].array, "b": MEANS["area"][1:].array}))


def fit(method="bayes", sample=SAMPLE, formula="y ~ x + z", **more):
    options = {"area": "area", "means": MEANS, "size": "N", **more}
    return sa.nested_error(formula, sample, method=method, **options)


def dense_posterior(ratios, log_prior, scaled):
    """Given the ratio, the area means are Student's t around the BLUP (Datta and Ghosh 1991)."""
    df, logs, models, scales = len(Y) - 3, [], [], []
    for ratio in ratios:
        model = dense_model(SAMPLE, MEANS, ratio, 1.0, scaled=scaled)
        residuals = Y - model.x @ model.to_beta @ Y
        squares = residuals @ np.linalg.solve(model.v, residuals)
        logdet = (
            np.linalg.slogdet(model.v)[1]
            + np.linalg.slogdet(model.x.T @ np.linalg.solve(model.v, model.x))[1]
        )
        logs.append(log_prior(ratio) + np.log(ratio) - (logdet + df * np.log(squares)) / 2)
        models.append(model)
        scales.append(squares / df)
    weights = np.exp(np.array(logs) - max(logs))
    return weights / weights.sum(), models, np.array(scales), df


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("own_prior", [False, True])
def test_posterior_against_a_dense_grid(own_prior, scaled):
    prior = (lambda ratio: (1 + ratio) ** -2.0) if own_prior else None
    result = fit(sa.Bayes(prior=prior), **(SCALES if scaled else {}))
    ratios = np.exp(np.arange(-14, 9, 0.2))
    weights, models, scales, df = dense_posterior(ratios, lambda r: np.log(prior(r)) if prior else 0, scaled)
    means = np.array([model.weights @ Y for model in models])
    covariances = scales[:, None, None] * np.array([model.covariance for model in models])
    mean = weights @ means
    covariance = np.tensordot(weights, covariances, 1) * df / (df - 2) + (means - mean).T * weights @ (
        means - mean
    )
    table = result.estimates
    assert_allclose(table["estimate"], mean, rtol=1e-5)
    assert_allclose(result.covariance(), covariance, rtol=1e-3, atol=1e-4)
    spreads = np.sqrt(np.einsum("kii->ki", covariances))
    for column, probability in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        assert_allclose(
            weights @ stats.t.cdf(table[column].to_numpy(), df, means, spreads), probability, atol=1e-4
        )
    assert_allclose(result.parameters["ratio"], weights @ ratios, rtol=1e-3)
    assert_allclose(result.parameters["sigma2_e"], weights @ scales * df / (df - 2), rtol=1e-4)
    assert_allclose(sa.unit_weights(result, area="a04"), weights @ [m.weights[4] for m in models], atol=1e-5)


def test_the_reml_plug_in_is_the_eblup():
    plugged, eblup = fit(sa.Bayes(ratio="reml"), **SCALES), fit("reml", **SCALES)
    columns = ["estimate", "synthetic", "gamma", "total"]
    assert_allclose(plugged.estimates[columns], eblup.estimates[columns], rtol=1e-6)
    assert_allclose(plugged.fitted, eblup.fitted, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"effects": sa.BYM2(CHAIN)}])
def test_units_row_order_and_pickling(options):
    columns = ["estimate", "se", "lower", "upper"]
    first = pickle.loads(pickle.dumps(fit(**options)))
    sample = SAMPLE.assign(y=Y * 1e6, x=SAMPLE["x"] * 1e-9).sample(frac=1, random_state=0)
    other = fit(sample=sample, means=MEANS.assign(x=MEANS["x"] * 1e-9)[::-1], **options)
    assert_allclose(other.estimates[columns][::-1] / 1e6, first.estimates[columns], rtol=1e-6)
    assert {"log_marginal_likelihood", "integration_error", "dic", "waic"} <= set(first.statistics.index)


def test_bym2_is_bayesian_by_default_and_predicts_the_areas_of_its_graph():
    result = sa.nested_error("y ~ 1", SAMPLE, area="area", effects=sa.BYM2(CHAIN))
    assert list(result.estimates.index) == list(MEANS["area"]) and 0 < result.parameters["phi"] < 1
    assert not result.estimates["in_sample"]["a13"]
    with pytest.raises(sa.InputError, match="linear in the sampled responses"):
        sa.unit_weights(result, area="a01")
    with pytest.raises(sa.InputError, match="for independent effects"):
        fit(effects=sa.BYM2(CHAIN), effect_scale="a")


def test_an_area_that_is_wholly_sampled_is_known():
    row = fit(means=MEANS.assign(N=MEANS["N"].where(MEANS["area"] != "a05", 6))).estimates.loc["a05"]
    assert_allclose(row["mse"], 0, atol=1e-20)
    assert_allclose(row[["estimate", "lower", "upper"]].astype(float), row["direct"])


def test_bym2_with_a_tiny_spatial_share_has_the_errors_of_independent_effects():
    method = sa.Bayes(sa.PC(4))
    plain, spatial = (fit(method=method, effects=e) for e in (None, sa.BYM2(CHAIN, sa.PC(0.001, 0.99))))
    sd = plain.estimates["se"].to_numpy()
    assert_allclose(spatial.estimates["estimate"] / sd, plain.estimates["estimate"] / sd, atol=0.005)
    assert_allclose((spatial.covariance() - plain.covariance()) / np.outer(sd, sd), 0, atol=0.02)
    assert_allclose(sa.draws(spatial, 4000).corr(), plain.covariance() / np.outer(sd, sd), atol=0.07)
