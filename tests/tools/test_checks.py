"""Criteria, diagnostics and cross-validation against dense versions of their equations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tool_fits import area_model, areas, country, fit, graph, panel, poverty_map, unit_model

import smallarea as sa
from smallarea.numerics import divergence
from smallarea.numerics.random import LabelledDraws
from smallarea.results.fitted import Fitted
from smallarea.results.result import contents


def dense(name):
    """y, X and V of the sampled observations, and their areas."""
    result = fit(name)
    record, theta = contents(result).model, result.parameters
    if hasattr(record, "units"):
        units = record.units
        v = theta["sigma2_u"] * (units.codes[:, None] == units.codes)
        v += theta["sigma2_e"] * np.diag(np.ones(len(v)) if units.error_scale is None else units.error_scale)
        if units.subarea_codes is not None:
            v += theta["sigma2_subarea"] * (units.subarea_codes[:, None] == units.subarea_codes)
        return units.y, units.x, v, units.areas[units.codes]
    data = record.problem.data
    v = np.linalg.inv(record.estimator.kernel.solve(record.fit.theta, np.eye(len(data.y))))
    return data.y, data.x[data.sampled], v, data.areas[data.area_codes[data.sampled]]


def least_squares(y, x, v):
    solved = np.linalg.solve(v, x)
    return np.linalg.solve(x.T @ solved, solved.T @ y), x.T @ solved


GAUSSIAN = ["plain", "spatial", "panel", "space_time", "multivariate", "scaled", "twofold"]


@pytest.mark.parametrize("name", GAUSSIAN)
def test_influence_is_the_change_in_the_coefficients_without_an_area(name):
    y, x, v, labels = dense(name)
    beta, information = least_squares(y, x, v)
    influence = sa.diagnose(fit(name)).influence
    for area in influence.index[::8]:
        kept = labels != area
        change = least_squares(y[kept], x[kept], v[np.ix_(kept, kept)])[0] - beta
        assert influence[area] == pytest.approx(change @ information @ change / len(beta), rel=1e-6)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_the_likelihood_is_the_full_one(name):
    y, x, v, _ = dense(name)
    r, found = y - x @ least_squares(y, x, v)[0], sa.criteria(fit(name))
    loglik = -(np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)) / 2
    loglik -= y.sum() if name == "twofold" else 0  # the Jacobian of the logarithm
    k = x.shape[1] + len(fit(name).parameters.drop(["ratio", "lambda"], errors="ignore"))
    assert_allclose(
        found[["loglik", "aic", "bic", "kic"]], [loglik, *(k * np.array([2, np.log(len(y)), 3]) - 2 * loglik)]
    )


@pytest.mark.parametrize("name", GAUSSIAN)
def test_the_covariance_of_some_areas_is_the_block_of_the_whole(name):
    y, _, v, _ = dense(name)
    model = Fitted.behind(contents(fit(name)), "test")
    kept = np.arange(len(model.areas)) % 3 > 0
    rows = kept[model.codes]
    assert_allclose(v[np.ix_(rows, rows)] @ model.solver(kept)(y[rows, None])[:, 0], y[rows], atol=1e-8)


@pytest.mark.parametrize("name", ["scaled", "twofold"])
def test_unit_criteria_come_from_the_hat_matrix(name):
    y, x, v, _ = dense(name)
    units, inverse = contents(fit(name)).model.units, np.linalg.inv(v)
    variance = fit(name).parameters["sigma2_e"] * (
        np.ones(len(y)) if units.error_scale is None else units.error_scale
    )
    rest = variance[:, None] * (inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse))
    errors, found = rest @ y, sa.criteria(fit(name))
    loglik = stats.norm.logpdf(errors, scale=np.sqrt(variance)).sum() + units.log_jacobian
    assert found["caic"] == pytest.approx(-2 * loglik + 2 * (len(y) - np.trace(rest)))
    assert found["loo"] == pytest.approx(np.mean((errors / np.diag(rest)) ** 2))
    assert_allclose(
        sa.diagnose(fit(name)).standardized_residuals, errors / np.sqrt(np.diag(rest @ v @ rest.T))
    )


@pytest.mark.parametrize("name", ["synthetic", "survey_regression"])
def test_fixed_methods_have_the_criteria_of_least_squares(name):
    y, x, _, labels = dense(name)
    x = x if name == "synthetic" else np.column_stack([x, pd.get_dummies(labels)])
    hat = x @ np.linalg.pinv(x)
    assert sa.criteria(fit(name))["loo"] == pytest.approx(np.mean(((y - hat @ y) / (1 - np.diag(hat))) ** 2))


def test_transformations_of_a_unit_level_model_can_be_compared():
    aic = {name: sa.criteria(poverty_map(transform=name, mse=None))["aic"] for name in (None, "log")}
    assert aic[None] == pytest.approx(sa.criteria(fit("nested"))["aic"])
    assert aic["log"] < aic[None] - 100
    assert sa.criteria(fit("ebp"))["aic"] == pytest.approx(aic["log"], abs=2.1)  # λ is near 0, and costs 2


def test_bootstrap_terms_of_any_covariance_agree_with_dense_algebra():
    record = contents(fit("spatial")).model
    estimator, first, data = record.estimator, record.fit, record.problem.data
    draws = LabelledDraws(1, [0], *data.ranks)
    y_star = estimator.simulate(first, draws, draws).y[0]
    again, x = estimator.fit(y_star), data.x[data.sampled]
    plain, star = (estimator.kernel.solve(one.theta, np.eye(len(x))) for one in (first, again))
    delta, own, original = (
        x @ (first.at.beta - again.at.beta),
        y_star - x @ again.at.beta,
        data.y - x @ again.at.beta,
    )
    probes = LabelledDraws(2, range(4000), *data.ranks)
    found = divergence.kernel_terms(
        estimator.kernel, data.y, (first.theta, first.at), y_star, (again.theta, again.at), probes
    )
    ratio = np.linalg.solve(plain, star)
    assert_allclose(found[:3], [own @ star @ own, original @ star @ original, -np.linalg.slogdet(ratio)[1]])
    traces = np.trace(ratio) + delta @ star @ delta, np.trace(np.linalg.inv(ratio)) + delta @ plain @ delta
    assert_allclose(found[3:], traces, rtol=0.01)


def test_bootstrap_criteria_are_near_the_plain_ones_and_follow_the_seed():
    result = area_model(method="ml")
    found = sa.criteria(result, 500)
    assert 0 < found["aicc"] - found["aic"] < 3 and abs(found["kicb2"] - found["kic"]) < 4
    shuffled = area_model(areas().sample(frac=1, random_state=1), method="ml")
    assert_allclose(sa.criteria(shuffled, 500), found)
    assert sa.criteria(result, 500, seed=1)["aicc"] != found["aicc"]
    assert np.isfinite(sa.criteria(fit("panel"), 3)).all()
    for name, message in (("nested", "area-level"), ("bayes", "dic or waic")):
        with pytest.raises(sa.InputError, match=message):
            sa.criteria(fit(name), 10)


def test_the_tests_for_area_effects():
    y, x, _, labels = dense("nested")
    rss = [
        np.sum((y - z @ np.linalg.lstsq(z, y)[0]) ** 2)
        for z in (x, np.column_stack([x, pd.get_dummies(labels)]))
    ]
    statistic = (rss[0] - rss[1]) / 32 / (rss[1] / (len(y) - 35))
    assert sa.diagnose(fit("nested"))["area_effects_p"] == pytest.approx(
        stats.f.sf(statistic, 32, len(y) - 35)
    )
    y, x, v, labels = dense("multivariate")
    effects = np.kron(fit("multivariate").tables["effect_covariance"], np.eye(33))
    r = y - x @ least_squares(y, x, v - effects)[0]
    assert sa.diagnose(fit("multivariate"))["area_effects_statistic"] == pytest.approx(
        r @ np.linalg.solve(v - effects, r)
    )


def test_variance_inflation_is_that_of_the_correlation_matrix():
    names = ["benefits", "education", "urban"]
    found = sa.diagnose(area_model(formula="income ~ " + " + ".join(names))).vif
    assert_allclose(found[names], np.diag(np.linalg.inv(areas().dropna()[names].corr())))


def simulated(seed, m=300):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(m), "x": rng.normal(size=m), "v": rng.lognormal(-1, 1, m)})
    return table.assign(y=10 + table["x"] + rng.normal(size=m) * np.sqrt(0.3 + table["v"]))


def topics(table, formula="y ~ x", graph=None, **options):
    found = sa.diagnose(sa.fay_herriot(formula, table, area="id", variance="v", **options), graph)
    return {finding.topic: str(finding) for finding in found.findings}


def test_a_true_model_is_seldom_faulted():
    assert sum(bool(topics(simulated(seed))) for seed in range(30)) <= 3


def test_each_fault_is_found_and_has_its_remedy():
    table, rng = simulated(0), np.random.default_rng(1)
    y, x, first = table["y"], table["x"], table["id"] == 0
    assert 'transform="log"' in topics(table.assign(y=y + rng.lognormal(0, 0.9, 300)))["skewness"]
    assert "sa.Robust" in topics(table.assign(y=y + 2 * rng.standard_t(3, 300)))["heavy_tails"]
    assert "Area 0 lies" in topics(table.assign(y=y + 30 * first))["outliers"]
    assert "poly(x, 2)" in topics(table.assign(y=y + 0.4 * x**2))["curvature"]
    assert "widen" in topics(table.assign(y=y + np.exp(x / 2) * rng.normal(size=300)))["spread"]
    assert "smooth_variances" in topics(table.assign(y=y + np.log(table["v"])))["variance_link"]
    assert "amrl" in topics(table.assign(v=table["v"] + 5))["zero_variance"]
    assert "on 0 " in topics(table.assign(x=x + 15 * first))["influence"]
    assert "Without 0" in topics(table.assign(z=first), "y ~ x + z")["lone_area"]
    assert "'x' and 'z'" in topics(table.assign(z=x + rng.normal(0, 0.1, 300)), "y ~ x + z")["collinearity"]
    assert "collinearity" not in topics(table.assign(x=x + 50), "y ~ x + I(x**2)")
    assert "scope" in topics(table.assign(x=rng.normal(size=300)))["weak_covariates"]
    chain = sa.Graph.from_edges(pd.DataFrame({"a": np.arange(299), "b": np.arange(1, 300)}))
    waves = table.assign(y=y + np.sin(table["id"] / 8))
    assert "sa.SAR" in topics(waves, graph=chain)["spatial"]
    assert "spatial" not in topics(waves, graph=chain, effects=sa.SAR(chain))
    assert "box_cox" in repr(sa.diagnose(fit("nested")))


def test_an_unknown_figure_is_named():
    with pytest.raises(sa.InputError, match="graph="):
        sa.diagnose(fit("plain"))["moran_p"]
    with pytest.raises(KeyError, match="Did you mean 'brown_p'"):
        sa.diagnose(fit("plain"))["browns_p"]


def test_units_and_row_order_change_no_check():
    table = areas().sample(frac=1, random_state=0)
    other = area_model(
        table.assign(
            income=table["income"] * 1e6,
            income_variance=table["income_variance"] * 1e12,
            benefits=table["benefits"] * 1e-9,
        )
    )
    first, second = sa.diagnose(fit("plain"), graph()), sa.diagnose(other, graph())
    assert_allclose(second.statistics, first.statistics, rtol=1e-6)
    assert_allclose(second.influence[first.influence.index], first.influence, rtol=1e-6)
    assert sa.cross_validate(other).score == pytest.approx(sa.cross_validate(fit("plain")).score * 1e12)


@pytest.mark.parametrize("options", [{"transform": "log"}, {"time": sa.AR1("year")}])
def test_a_fold_is_predicted_as_unsampled_areas_are(options):
    table = panel() if "time" in options else areas()
    found = sa.cross_validate(area_model(table, **options), folds=3)
    fold = found.predictions.query("fold == 2")
    hidden = table["district"].isin(fold.index.get_level_values(0))
    expected = area_model(table.assign(income=table["income"].mask(hidden)), **options).estimates.loc[
        fold.index
    ]
    variance = area_model(table, **options).estimates["direct_variance"][fold.index]
    assert_allclose(fold["predicted"], expected["estimate"])
    assert_allclose(1 / fold["weight"], expected["mse"] + variance)
    assert found.predictions.groupby(level=0)["fold"].nunique().eq(1).all()


def test_a_unit_level_fold_predicts_the_means_of_its_samples():
    fold, sample = sa.cross_validate(fit("nested"), folds=3).predictions.query("fold == 1"), country().sample
    hidden = sample["district"].isin(fold.index)
    again = sa.nested_error("income ~ education + members", sample[~hidden], area="district", census=sample)
    assert_allclose(fold["predicted"], again.estimates["estimate"][fold.index])
    assert_allclose(1 / fold["weight"], again.estimates["mse"][fold.index])
    assert_allclose(fold["direct"], sample.groupby("district")["income"].mean()[fold.index])


def test_a_bayesian_model_without_a_population_is_cross_validated():
    result = sa.nested_error("income ~ 1", country().sample, area="district", method="bayes")
    assert sa.cross_validate(result, 3).score == pytest.approx(
        sa.cross_validate(unit_model("income ~ 1"), 3).score, rel=0.05
    )


def test_the_cost_the_seed_and_the_folds_are_used():
    plain = sa.cross_validate(fit("plain"))
    errors = (plain.predictions["direct"] - plain.predictions["predicted"]).abs()
    assert sa.cross_validate(fit("plain"), cost=lambda y, p: np.abs(y - p).max()).score == errors.max()
    assert sa.cross_validate(fit("plain"), cost=lambda y, p, w: w.sum()).score == pytest.approx(
        plain.predictions["weight"].sum()
    )
    assert sa.cross_validate(fit("plain"), seed=1).score != plain.score
    assert "10 folds" in repr(plain)
    bad = [({"folds": 34}, "33 sampled"), ({"folds": 1}, "at least 2"), ({"cost": "mae"}, "function")]
    for arguments, message in [
        *bad,
        ({"cost": lambda y: 0}, "arguments"),
        ({"cost": lambda y, p: y}, "number"),
    ]:
        with pytest.raises(sa.InputError, match=message):
            sa.cross_validate(fit("plain"), **arguments)


def test_an_area_that_alone_has_a_category_is_reported():
    table = simulated(0, 30).assign(kind=["rare"] + ["a", "b"] * 14 + ["a"])
    with pytest.warns(sa.SmallAreaWarning, match="Without 0 a coefficient"):
        found = sa.cross_validate(sa.fay_herriot("y ~ x + kind", table, area="id", variance="v"), 5)
    assert list(found.predictions.index[found.predictions["predicted"].isna()]) == [0]
