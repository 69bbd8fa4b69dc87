"""`sa.nested_error` with Henderson's method, a model for the variances, and samples as they really come."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.cli.main import cli

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")


@cache
def world():
    rng, n = np.random.default_rng(3), 40 * 60
    codes = np.arange(n) // 60
    census = pd.DataFrame({"area": codes, "x": rng.normal(size=n), "z": rng.uniform(1, 4, n)})
    y = (
        10
        + census["x"]
        + 0.7 * rng.normal(size=40)[codes]
        + np.exp(0.4 * census["z"] - 1) * rng.normal(size=n)
    )
    sample = census.assign(y=y, w=rng.uniform(1, 5, n))[(np.arange(n) % 60 < 12) & (codes < 37)]
    return sample, census


def fit(sample=None, formula="y ~ x", **options):
    options = {"area": "area", "census": world()[1], **options}
    return sa.nested_error(formula, world()[0] if sample is None else sample, **options)


def said(result, text):
    return any(text in note for note in result.notes)


def test_henderson_follows_the_textbook():
    sample = world()[0]
    x, y = np.column_stack([np.ones(len(sample)), sample["x"]]), sample["y"].to_numpy()
    dummies = pd.get_dummies(sample["area"]).to_numpy(float)
    sigma2_e = np.linalg.lstsq(np.hstack([x[:, 1:], dummies]), y)[1][0] / (len(y) - 38)
    trace = np.trace(np.linalg.solve(x.T @ x, x.T @ dummies @ dummies.T @ x))
    sigma2_u = (np.linalg.lstsq(x, y)[1][0] - (len(y) - 2) * sigma2_e) / (len(y) - trace)
    found = fit(method="henderson")
    assert_allclose(found.parameters[["sigma2_u", "sigma2_e"]], [sigma2_u, sigma2_e])
    assert_allclose(found.estimates["mse"], fit().estimates["mse"], rtol=0.03)
    assert fit(method="henderson", weights="w").parameters["sigma2_u"] != pytest.approx(sigma2_u, rel=1e-3)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("method", ["reml", "ml", "henderson"])
def test_a_variance_model_is_the_fit_at_its_own_scale(method, weights):
    found = fit(error_model="z", method=method, weights=weights)
    alpha = found.error_coefficients.loc["z"]
    assert alpha["lower"] < 0.8 < alpha["upper"] and alpha["se"] < 0.12
    sample, census = (table.assign(k=np.exp(alpha["estimate"] * table["z"])) for table in world())
    known = fit(sample, census=census, error_scale="k", method=method, weights=weights)
    assert_allclose(found.estimates["estimate"], known.estimates["estimate"])
    assert_allclose(found.parameters, known.parameters)
    assert (found.estimates["mse"] / known.estimates["mse"]).between(1 - 1e-9, 1.03).all()
    assert (found.estimates["mse"] > 1.001 * known.estimates["mse"]).any()
    assert sa.criteria(found)["aic"] == pytest.approx(sa.criteria(known)["aic"] + 2)
    assert sa.unit_weights(found, area=3) @ sample["y"] == pytest.approx(found.estimates["estimate"][3])


def test_a_variance_model_from_area_means_and_in_the_bootstrap():
    means = world()[1].groupby("area", as_index=False).mean().assign(N=60)
    exact = fit(error_model="z").estimates["mse"]
    assert_allclose(
        fit(error_model="z", census=None, means=means, size="N").estimates["mse"], exact, rtol=0.05
    )
    options = {"error_model": "z", "mse": sa.Bootstrap(60, bias_corrected=True)}
    drawn = fit(**options).estimates["mse"]
    assert (drawn / exact).mean() == pytest.approx(1, abs=0.05)
    assert_allclose(fit(world()[0][::-1], **options).estimates["mse"], drawn, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_model": "y"}, "cannot use the response"),
        ({"error_model": "y ~ z"}, "no response"),
        ({"error_model": "z - 1"}, "intercept"),
        ({"error_model": ["z"]}, "must be text"),
        ({"error_model": "I(z + 1e4)"}, "center"),
        ({"error_model": "z", "method": "bayes"}, "is fitted by"),
        ({"error_model": "z", "error_scale": "z"}, "not both"),
        ({"on_missing": "skip"}, "choices"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(sa.InputError, match=message):
        fit(**options)


def test_a_survey_brings_its_weights_also_into_a_file(tmp_path):
    survey = sa.Survey(world()[0], weights="w")
    found = fit(survey, "y ~ x + z")
    assert_allclose(found.estimates["estimate"], fit(formula="y ~ x + z", weights="w").estimates["estimate"])
    back = sa.load(sa.save(found, tmp_path / "fit.sae", records=True))
    assert_allclose(sa.select(back).estimates["estimate"], sa.select(found).estimates["estimate"])
    assert said(fit(survey, method="bayes"), "does not use the survey's weights")


def test_weights_that_matter_are_noted_and_change_nothing():
    sample = world()[0]
    telling = sample.assign(w=np.exp(0.5 * (sample["y"] - sample["x"])))
    found = fit(telling)
    assert said(found, "column 'w'") and said(found, "higher") and said(found, "sa.estimate")
    assert found.estimates.equals(fit().estimates)
    assert not fit().notes and not said(fit(telling, weights="w"), "ignores")


def test_clusters_that_matter_are_noted():
    sample = world()[0].assign(psu=np.arange(37 * 12) // 4)
    alike = sample.assign(y=sample["y"] + 2 * np.random.default_rng(0).normal(size=111)[sample["psu"]])
    assert said(fit(sa.Survey(alike, weights="w", clusters="psu")), "ignores the clusters")
    assert not said(fit(sa.Survey(sample, weights="w", clusters="psu")), "clusters")


def test_incomplete_rows():
    sample, census = world()
    holed = sample.assign(
        x=sample["x"].mask(sample.index % 50 == 0), area=sample["area"].mask(sample.index == 1)
    )
    gaps = census.assign(z=census["z"].mask(census.index % 100 == 30))
    with pytest.raises(sa.InputError, match="on_missing"):
        fit(holed)
    found = fit(holed, census=gaps, error_model="z", on_missing="drop")
    whole = fit(holed.dropna(), census=gaps.dropna(), error_model="z")
    assert_allclose(found.estimates[["estimate", "mse"]], whole.estimates[["estimate", "mse"]])
    assert said(found, "no label in 1 row") and said(found, "Dropped 24 rows of 2,400 in the census")


def test_a_dot_leaves_out_what_other_arguments_name():
    assert list(fit(formula="y ~ .", weights="w").coefficients.index) == ["Intercept", "x", "z"]
    survey = sa.Survey(world()[0].assign(psu=np.arange(37 * 12) // 4), weights="w", clusters="psu")
    assert list(fit(survey, "y ~ .").coefficients.index) == ["Intercept", "x", "z"]


@pytest.mark.parametrize("options", [{}, {"method": "bayes"}, {"formula": "high ~ x", "family": "binomial"}])
def test_a_key_of_two_columns(options, tmp_path):
    sample, census = (table.assign(a=table["area"] // 8, b=table["area"] % 8) for table in world())
    sample["high"] = np.where(sample["y"] > 10, "Yes", "no")
    found = fit(sample, census=census, area=sa.Key("a", "b"), **options)
    assert found.estimates.index.names == ["a", "b"]
    assert_allclose(found.estimates["estimate"], fit(sample, **options).estimates["estimate"])
    back = sa.load(sa.save(found, tmp_path / "fit.sae", records=True))
    assert sa.cross_validate(back, folds=2).score == pytest.approx(sa.cross_validate(found, folds=2).score)
    assert_allclose(back.covariance(), found.covariance())


def test_the_command_takes_the_new_options(tmp_path):
    sample, census = (table.assign(a=table["area"] // 8, b=table["area"] % 8) for table in world())
    sample.assign(x=sample["x"].mask(sample.index == 0)).to_csv(tmp_path / "s.csv", index=False)
    census.to_csv(tmp_path / "c.csv", index=False)
    words = [
        "nested-error",
        tmp_path / "s.csv",
        "--census",
        tmp_path / "c.csv",
        "--formula",
        "y ~ x",
        "--area",
    ]
    words += [
        "a+b",
        "--method",
        "henderson",
        "--on-missing",
        "drop",
        "-o",
        tmp_path / "out.csv",
        "--error-model",
    ]
    outcome = CliRunner().invoke(cli, [*map(str, words), "z"])
    assert outcome.exit_code == 0, outcome.output
    expected = fit(sample[1:], method="henderson", error_model="z").estimates["estimate"]
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["estimate"], expected)
    assert "may not call" in CliRunner().invoke(cli, [*map(str, words), "I(z.sum())"]).output
