"""sa.nested_error without a prior, against dense versions of its equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from nested_data import country, dense_model
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.numerics.random import LabelledDraws
from smallarea.results.result import contents

SAMPLE, MEANS, CENSUS = country()
SCALES = {"error_scale": "k", "effect_scale": "a"}
METHODS = ["reml", "ml", "synthetic", "survey_regression"]


def fit(sample=SAMPLE, formula="y ~ x + z", **more):
    return sa.nested_error(formula, sample, **{"area": "area", "means": MEANS, "size": "N", **more})


def both(method="reml", scaled=False, weighted=False, sized=True, **more):
    options = {
        "weights": "w" if weighted else None,
        "size": "N" if sized else None,
        **(SCALES if scaled else {}),
    }
    result = fit(method=method, **options, **more)
    variances = result.parameters[["sigma2_u", "sigma2_e"]]
    ratio = {"synthetic": 0, "survey_regression": 1e7}.get(method)
    return result, dense_model(
        SAMPLE, MEANS, *variances, scaled=scaled, weighted=weighted, sized=sized, ratio=ratio
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_estimates_coefficients_and_unit_weights(method, scaled, weighted):
    result, dense = both(method, scaled, weighted)
    y, close = SAMPLE["y"].to_numpy(), {"rtol": 1e-5, "atol": 1e-6}
    assert_allclose(result.estimates["estimate"], dense.weights @ y, **close)
    assert_allclose(result.estimates["gamma"], dense.gamma, **close)
    assert_allclose(result.coefficients["estimate"], dense.to_beta @ y, **close)
    assert_allclose(result.coefficient_covariance, dense.to_beta @ dense.v @ dense.to_beta.T, **close)
    for position in (3, 13):
        assert_allclose(
            sa.unit_weights(result, area=MEANS["area"][position]), dense.weights[position], **close
        )
    assert_allclose(sa.unit_weights(result, total=True), MEANS["N"] @ dense.weights, rtol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("method", ["synthetic", "survey_regression"])
def test_fixed_predictors_have_their_exact_covariance(method, scaled, weighted):
    result, dense = both(method, scaled, weighted)
    assert_allclose(result.covariance(), dense.covariance, atol=1e-5)
    assert_allclose(result.estimates["mse"], np.diag(dense.covariance), rtol=1e-5)


def test_draws_of_synthetic_errors_have_that_covariance():
    result, dense = both("synthetic")
    errors = contents(result).errors.sample(LabelledDraws(0, range(6000), np.arange(len(MEANS))))
    assert_allclose(errors.sum(axis=1).var(), dense.covariance.sum(), rtol=0.06)
    assert_allclose(errors.var(axis=0), np.diag(dense.covariance), rtol=0.08)


@pytest.mark.parametrize("sized", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_second_order_mse(method, scaled, weighted, sized):
    result, dense = both(method, scaled, weighted, sized)
    theta = result.parameters[["sigma2_u", "sigma2_e"]].to_numpy()
    inverse, parts = np.linalg.inv(dense.v), [(dense.z * dense.a) @ dense.z.T, np.diag(dense.k)]
    c = np.linalg.inv([[np.trace(inverse @ p @ inverse @ q) / 2 for p in parts] for q in parts])
    left = inverse @ dense.x
    bias = -c @ [np.trace(np.linalg.solve(dense.x.T @ left, left.T @ p @ left)) for p in parts] / 2

    def gamma(t):
        return t[0] * dense.a / (t[0] * dense.a + t[1] * dense.noise)

    def g1(t):
        return t[0] * dense.a * (1 - gamma(t))

    def gradient(f):
        return np.array([(f(theta + step) - f(theta - step)) / 2e-5 for step in 1e-5 * np.eye(2)])

    variance = theta[0] * dense.a + theta[1] * np.nan_to_num(dense.noise, posinf=0)
    g3 = variance * np.einsum("am,ab,bm->m", gradient(gamma), c, gradient(gamma))
    shared = dense.d @ dense.to_beta @ dense.v @ dense.to_beta.T @ dense.d.T
    own = dense.share**2 * (g1(theta) + 2 * g3 - (method == "ml") * bias @ gradient(g1)) + dense.rest
    assert_allclose(result.covariance(), shared + np.diag(own), rtol=1e-7, atol=1e-12)


def test_tables_of_the_result():
    result, dense = both()
    table, y = result.estimates, SAMPLE["y"]
    assert table.index.name == "area" and list(table["in_sample"]) == [True] * 12 + [False] * 2
    assert_allclose(table["total"], table["estimate"] * MEANS["N"].to_numpy())
    assert_allclose(table["total_se"], table["se"] * MEANS["N"].to_numpy())
    groups = y.groupby(SAMPLE["area"])
    assert_allclose(table["direct"][:12], groups.mean())
    assert_allclose(table["direct_variance"][:12], groups.var() / groups.size() * dense.share[:12])
    sigma2_u = result.parameters["sigma2_u"]
    to_effects = sigma2_u * np.linalg.solve(dense.v, dense.z).T @ (np.eye(len(y)) - dense.x @ dense.to_beta)
    assert_allclose(result.random_effects["estimate"], to_effects @ y, atol=1e-12)
    assert_allclose(result.random_effects["se"] ** 2, sigma2_u * (1 - np.diag(to_effects @ dense.z)))
    assert result.fitted.index.equals(SAMPLE.index)
    assert_allclose(result.fitted, (dense.x @ dense.to_beta + dense.z @ to_effects) @ y)
    assert_allclose(result.fitted + result.residuals, y)
    assert "REML" in result.summary()


def test_survey_weights_benchmark_the_total():
    """You and Rao (2002): with weights that add up to the sizes, the totals add up to the GREG total."""
    means = MEANS[:12].set_index("area")
    scale = means["N"] / SAMPLE.groupby("area")["w"].sum()
    sample = SAMPLE.assign(w=SAMPLE["w"] * SAMPLE["area"].map(scale))
    result = fit(sample, "y ~ x", means=means, size=None, weights="w")
    gap = means["N"] @ means["x"] - sample["w"] @ sample["x"]
    greg = sample["w"] @ sample["y"] + gap * result.coefficients["estimate"]["x"]
    assert_allclose(means["N"] @ result.estimates["estimate"], greg)


@pytest.mark.parametrize("kind", ["parametric", "wild"])
@pytest.mark.parametrize("options", [{}, {"scaled": True}, {"scaled": True, "weighted": True}])
@pytest.mark.parametrize("method", ["synthetic", "survey_regression"])
def test_bootstrap_of_a_fixed_predictor_gives_its_exact_mse(method, options, kind):
    result, dense = both(method, **options, mse=sa.Bootstrap(3000, kind))
    ratio = result.estimates["mse"] / np.diag(dense.covariance)
    # The wild bootstrap keeps each unit's own residual, so it agrees only on average over areas.
    assert_allclose(
        ratio if kind == "parametric" else ratio.mean(), 1, atol=0.1 if kind == "parametric" else 0.25
    )


def test_bootstrap_from_statistics_agrees_with_one_from_rows():
    quick = fit(**SCALES, mse=sa.Bootstrap(5000)).estimates
    slow = fit(SAMPLE.assign(w=3.0), **SCALES, weights="w", mse=sa.Bootstrap(5000)).estimates
    assert_allclose(quick["mse"], slow["mse"], rtol=0.11)
    assert_allclose(quick["mse"].sum(), slow["mse"].sum(), rtol=0.03)
    assert_allclose((quick["upper"] - quick["lower"]).sum(), (slow["upper"] - slow["lower"]).sum(), rtol=0.05)


def test_bias_correction_brings_the_bootstrap_to_the_second_order_mse():
    sample, means, _ = country(1, areas=50)
    plain, corrected, analytic = (
        fit(sample, means=means, mse=mse).estimates["mse"].sum()
        for mse in (sa.Bootstrap(3000), sa.Bootstrap(3000, bias_corrected=True), "analytic")
    )
    assert plain < corrected
    assert_allclose(corrected, analytic, rtol=0.012)


@pytest.mark.parametrize(("method", "warned"), [("survey_regression", True), ("reml", False)])
def test_wild_intervals_of_a_survey_regression_come_with_a_warning(method, warned):
    notes = fit(method=method, mse=sa.Bootstrap(39, "wild")).notes
    assert any("cover too little" in note for note in notes) == warned


def test_wild_bootstrap_sees_an_area_with_larger_errors():
    sample, means, _ = country(2, areas=32)
    noisy = sample["area"] == "a07"
    sample.loc[noisy, "y"] += 8 * (-1) ** np.arange(noisy.sum())
    wild, normal = (fit(sample, means=means, mse=sa.Bootstrap(400, kind)) for kind in ("wild", "parametric"))
    assert wild.estimates["mse"]["a07"] > 2 * normal.estimates["mse"]["a07"]
    assert wild.mse_method == "wild bootstrap, 400 replicates"


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"mse": sa.Bootstrap(50)},
        {"mse": sa.Bootstrap(50, "wild")},
        {"mse": sa.Bootstrap(50, bias_corrected=True), "weights": "w", **SCALES},
    ],
)
def test_units_and_row_order_do_not_matter(options):
    formula, columns = "y ~ x + z + region", ["estimate", "se", "lower", "upper"]
    first = fit(formula=formula, **options)
    sample = SAMPLE.assign(
        y=SAMPLE["y"] * 1e6, x=SAMPLE["x"] * 1e-9, w=SAMPLE["w"] * 1e4, k=SAMPLE["k"] * 1e-5
    )
    means = MEANS.assign(x=MEANS["x"] * 1e-9, k=MEANS["k"] * 1e-5, a=MEANS["a"] * 1e7)
    other = fit(sample.sample(frac=1, random_state=1), formula, means=means[::-1], **options)
    assert_allclose(other.estimates[columns][::-1] / 1e6, first.estimates[columns], rtol=1e-7)


def test_seed_level_and_no_mse():
    one, two = (fit(mse=sa.Bootstrap(20), seed=seed).estimates for seed in (1, 2))
    assert (one["mse"] != two["mse"]).all() and one["estimate"].equals(two["estimate"])
    assert (fit(level=0.8).estimates["lower"] > fit().estimates["lower"]).all()
    bare = fit(mse=None)
    assert bare.mse_method is None and bare.estimates[["mse", "lower", "total_se"]].isna().all().all()


@pytest.mark.parametrize("method", METHODS)
def test_results_pickle(method):
    result = fit(method=method)
    back = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(back.covariance(), result.covariance())
    assert sa.unit_weights(back).equals(sa.unit_weights(result))


@pytest.mark.parametrize("mse", ["auto", sa.Bootstrap(50)])
def test_an_area_that_is_wholly_sampled_is_known(mse):
    means = MEANS.assign(N=MEANS["N"].where(MEANS["area"] != "a05", 6))
    result = fit(means=means, mse=mse)
    row = result.estimates.loc["a05"]
    assert row["mse"] == 0 and "Every unit of 'a05'" in result.notes[0]
    assert_allclose(row[["estimate", "lower", "upper"]].astype(float), row["direct"])


def test_variances_that_are_zero_or_out_of_reach_are_noted():
    flat = SAMPLE.assign(y=SAMPLE["y"] - SAMPLE.groupby("area")["y"].transform("mean"))
    assert "estimated at zero" in fit(flat, "y ~ 1").notes[0]
    single = fit(SAMPLE.drop_duplicates("area"), method="synthetic")
    assert "cannot be estimated" in single.notes[0] and np.isnan(single.parameters["sigma2_u"])


def test_prediction_of_one_total_is_the_textbook_one():
    totals = pd.DataFrame({"area": ["all"], "N": [len(CENSUS)]})
    result = fit(SAMPLE.assign(area="all"), "y ~ 1", means=None, totals=totals, method="synthetic")
    n = len(SAMPLE)
    assert_allclose(result.estimates["mse"], SAMPLE["y"].var() / n * (1 - n / len(CENSUS)))
    assert not result.notes


@pytest.mark.parametrize("intercept", [0, 5])
def test_the_ratio_estimator_of_one_total_has_royalls_variance(intercept):
    sample = SAMPLE.assign(area="all", y=SAMPLE["y"] + intercept)
    totals = pd.DataFrame({"area": ["all"], "N": [len(CENSUS)], "k": [CENSUS["k"].sum()]})
    options = {"means": None, "totals": totals, "error_scale": "k"}
    result = fit(sample, "y ~ k - 1", method="synthetic", **options)
    y, k = sample["y"], sample["k"]
    variance = ((y - k * y.sum() / k.sum()) ** 2 / k).sum() / (len(y) - 1)
    rest = CENSUS["k"].sum() - k.sum()
    assert_allclose(result.estimates["total_se"] ** 2, variance * rest * (1 + rest / k.sum()))
    with pytest.raises(sa.InputError, match="cannot be estimated from 1 area"):
        fit(sample, "y ~ k - 1", **options)


def test_rows_without_response_or_weight_are_left_out_with_a_note():
    sample = SAMPLE.reset_index(drop=True)
    sample.loc[2, ["y", "x"]], sample.loc[4, "w"] = np.nan, 0
    result = fit(sample, weights="w")
    assert "y is missing: row 3" in result.notes[0] and "is zero: row 5" in result.notes[1]
    pd.testing.assert_frame_equal(result.estimates, fit(sample.drop([2, 4]), weights="w").estimates)
    sample.loc[9, "x"] = np.nan
    with pytest.raises(sa.InputError, match=r"'x' of the sample is missing in row 10"):
        fit(sample)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "remel"}, "Did you mean 'reml'"),
        ({"mse": "jackknife"}, "choices are"),
        ({"mse": sa.Bootstrap(kind="residual")}, '"parametric" or "wild"'),
        ({"method": "bayes", "weights": "w"}, "takes no survey weights"),
        ({"method": "bayes", "mse": sa.Bootstrap()}, "posterior variance"),
        ({"effects": sa.SAR(None)}, "belongs to sa.fay_herriot"),
        ({"effects": sa.BYM2(None), "method": "reml"}, "is fitted by"),
        ({"effects": sa.BYM2(None), "method": sa.Bayes(ratio=1)}, "independent effects"),
        ({"family": "binomial"}, "neither 0 nor 1"),
        ({"family": "binomial", "error_scale": "k"}, "belongs to"),
        ({"family": "binomial", "sample": SAMPLE.assign(y=SAMPLE["y"] > 12)}, "means of 'x'. Give census="),
        ({"area": None}, "area is missing"),
        ({"level": 95}, "fraction"),
        ({"weights": "z"}, "'z' of the sample is negative in rows"),
        ({"error_scale": "z"}, "'z' of the sample is not positive"),
        ({"error_scale": "w"}, "no column 'w' .given as error_scale. in the table of means"),
        ({"error_scale": "k", "means": MEANS.assign(k=0.01)}, "less than the sample's own"),
        ({"effect_scale": "z"}, "not positive in areas"),
        ({"effect_scale": "w"}, "constant within areas"),
        ({"effect_scale": "a", "means": MEANS.drop(columns="a")}, "unsampled areas too"),
        ({"sample": SAMPLE.assign(y=5.0)}, "does not vary once"),
        ({"sample": SAMPLE.assign(y=SAMPLE["a"])}, "does not vary within areas"),
        ({"sample": SAMPLE.assign(y=np.nan)}, "In every row"),
        ({"sample": SAMPLE.drop_duplicates("area")}, "too few within"),
        ({"sample": SAMPLE[:3]}, "3 rows: too few"),
        ({"sample": SAMPLE[:0]}, "no rows"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(sa.InputError, match=message):
        fit(**options)


def test_effect_scale_from_a_series_or_the_sample():
    means = MEANS[:12][::-1]
    wanted = fit(means=means, effect_scale="a").estimates["mse"]
    assert_allclose(fit(means=means, effect_scale=MEANS.set_index("area")["a"]).estimates["mse"], wanted)
    assert_allclose(fit(means=means.drop(columns="a"), effect_scale="a").estimates["mse"], wanted)


def test_unit_weights_are_calibrated_and_summarised():
    weights = sa.unit_weights(fit(), total=True)
    assert weights.index.equals(SAMPLE.index)
    assert_allclose([weights.sum(), weights @ SAMPLE["x"]], [len(CENSUS), CENSUS["x"].sum()])
    summary = sa.unit_weights(fit(), area="a03").summary()
    one = sa.unit_weights(fit(), area="a03")
    assert_allclose(summary[["sum", "negative", "effective_size"]], [1, (one < 0).sum(), 1 / (one @ one)])


def test_unit_weights_say_why_not():
    with pytest.raises(sa.InputError, match="need population sizes"):
        sa.unit_weights(fit(size=None))
    with pytest.raises(sa.InputError, match="'a99'"):
        sa.unit_weights(fit(), area="a99")
    with pytest.raises(sa.InputError, match=r"changed after the fit|is not"):
        sa.unit_weights(sa.benchmark(fit(), 20.0))


def test_survey_regression_is_the_data_of_an_area_level_model():
    first = fit(method="survey_regression")
    table = MEANS.join(first.estimates.query("in_sample")[["estimate", "mse"]], on="area")
    chained = sa.fay_herriot("y ~ z", first, covariates=MEANS).estimates
    wanted = sa.fay_herriot("estimate ~ z", table, area="area", variance="mse").estimates
    pd.testing.assert_frame_equal(*(t[["estimate", "mse", "in_sample"]] for t in (chained, wanted)))
    with pytest.raises(sa.InputError, match="survey_regression"):
        sa.fay_herriot("y ~ z", fit(), covariates=MEANS)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"means": MEANS.assign(x=MEANS["x"] * MEANS["N"])}, "very different means"),
        ({"means": None, "totals": MEANS}, "very different means"),
        ({"formula": "log(y) ~ x"}, "area means of log(y)"),
        ({"sample": SAMPLE.assign(y=SAMPLE["z"] + SAMPLE["k"] / 3 > 1)}, "outside [0, 1]"),
    ],
)
def test_likely_mistakes_are_noted(options, note):
    assert any(note in said for said in fit(**options).notes)


@pytest.mark.parametrize("response", ["y", "I(y / 100)"])
def test_a_sound_fit_has_no_notes(response):
    assert not fit(formula=f"{response} ~ x + z").notes


def test_wild_bootstrap_gives_census_units_the_residuals_of_their_like():
    """Two small unsampled areas, of units from the quiet and from the noisy end of the covariate."""
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"area": np.arange(600) % 20, "x": np.repeat([0.0, 1.0], 300)})
    sample["y"] = 50 * sample["x"] + rng.normal(size=600) * (1 + 4 * sample["x"])
    census = pd.concat([sample, sample, pd.DataFrame({"area": [20, 21] * 4, "x": [0.0, 1.0] * 4})])
    options = {"means": None, "size": None, "mse": sa.Bootstrap(1000, "wild")}
    mse = fit(sample, "y ~ x", census=census, **options).estimates["mse"]
    assert mse[20] < 1 and 4.5 < mse[21] < 8
    assert_allclose(fit(sample[::-1], "y ~ x", census=census[::-1], **options).estimates["mse"], mse)
