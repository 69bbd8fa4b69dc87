"""Every tool takes the result of every estimator, or says why not."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tool_fits import BUILDERS, fit, graph, regions, sizes

import smallarea as sa

WITHOUT_MODEL = {"direct", "direct_several", "greg", "categories"}
WITHOUT_COVARIANCE = {"automatic", "counts", "logistic", "multinomial"}
WITHOUT_LIKELIHOOD = {"robust", "robust_panel", "measurement_error"}
BY_LASSO = {"space_time", "multivariate", "robust_panel", "bym2", "nested_bym2", "twofold", "weighted"}
every = pytest.mark.parametrize("name", BUILDERS)
models = pytest.mark.parametrize("name", [name for name in BUILDERS if name not in WITHOUT_MODEL])


def shares(result, whole):
    """S, by a plain comparison of labels."""
    rows, groups = result.estimates.index.to_frame(), whole.estimates.index.to_frame()
    rows["region"], size = rows["district"].map(regions()), rows["district"].map(sizes()).to_numpy(float)
    member = (rows[groups.columns].to_numpy()[:, None] == groups.to_numpy()).all(axis=2)
    weighted = member * size[:, None]
    is_total = groups.iloc[:, 0].to_numpy() == "total"
    return np.where(is_total, member, weighted / weighted.sum(axis=0))


@every
def test_aggregates_are_weighted_means_with_the_dense_covariance(name):
    result = fit(name)
    whole = pickle.loads(pickle.dumps(sa.aggregate(result, regions(), sizes=sizes())))
    s = shares(result, whole)
    assert_allclose(whole.estimates["estimate"], result.estimates["estimate"] @ s)
    if name == "no_mse":
        assert whole.estimates[["mse", "lower"]].isna().all().all()
        return
    expected = s.T @ result.covariance().to_numpy() @ s
    assert_allclose(whole.estimates["mse"], np.diag(expected))
    assert_allclose(whole.covariance(), expected, atol=1e-9 * expected.max())
    assert "aggregated" in whole.summary()


@every
def test_benchmarked_results_meet_their_targets(name):
    method = "ratio" if name in ("no_mse", "log", "direct", "ebp") else "covariance"
    result, options = fit(name), {"by": regions(), "sizes": sizes()}
    before = sa.aggregate(result, **options).estimates["estimate"]
    target = before * 1.03
    if name == "direct_several":
        target = target[["mean"]]
    if name == "no_mse":
        with pytest.raises(sa.InputError, match="needs the MSE"):
            sa.benchmark(result, target, method="covariance", **options)
    moved = pickle.loads(pickle.dumps(sa.benchmark(result, target, method=method, **options)))
    assert_allclose(sa.aggregate(moved, **options).estimates["estimate"][target.index], target)
    assert "benchmarked" in moved.summary()
    if name != "no_mse":
        table = moved.estimates
        assert_allclose(np.diag(moved.covariance()), table["mse"])
        assert ((table["lower"] <= table["upper"]) & (table["mse"] >= result.estimates["mse"])).all()
        assert sa.draws(moved, 3).shape[0] in (3, len(table))


@every
def test_a_result_gains_nothing_on_itself(name):
    found = sa.compare({"one": fit(name), "other": fit(name)})
    assert_allclose(found.precision["median_gain"], np.nan if name == "no_mse" else 1)
    assert "other" in repr(found)


@models
def test_criteria(name):
    if name in WITHOUT_LIKELIHOOD:
        with pytest.raises(sa.InputError, match=r"no likelihood.*cross_validate"):
            sa.criteria(fit(name))
        return
    found = sa.criteria(fit(name))
    assert len(found) >= (1 if name == "automatic" else 2) and np.isfinite(found).all()
    for key, value in fit(name).statistics.items():
        assert key not in found or found[key] == pytest.approx(value, rel=1e-9)


@models
def test_diagnostics(name):
    found = pickle.loads(pickle.dumps(sa.diagnose(fit(name), graph())))
    assert np.isfinite(found["moran_p"])
    if name not in WITHOUT_COVARIANCE:
        assert len(found.influence) == 33 and (found.influence >= 0).all()
        assert np.isfinite([found["area_effects_p"], found["synthetic_correlation"]]).all()
    for values in (found.standardized_residuals, found.standardized_effects):
        assert values is None or 0.6 < values.std() < 1.5
    assert "Findings" in repr(found) and "Brown" not in repr(found)


@models
def test_cross_validation(name):
    found = sa.cross_validate(fit(name), folds=2)
    assert found.score > 0 and found.predictions.notna().all().all()
    assert 0.4 < found.predictions["standardized"].std() < 2


@models
def test_selection_keeps_the_model_and_its_real_covariate(name):
    result, direction = fit(name), "lasso" if name in BY_LASSO else "backward"
    options = {"folds": 2} if direction == "lasso" or name in {*WITHOUT_LIKELIHOOD, "automatic"} else {}
    if name == "benchmarked":
        with pytest.raises(sa.InputError, match="Select first"):
            sa.select(result, direction=direction)
        return
    real = "benefits" if "benefits" in str(result.coefficients.index) else "education"
    chosen = sa.select(result, direction=direction, keep=real, **options)
    assert real in chosen.coefficients.index.get_level_values(-1)
    assert chosen.summary().heading == result.summary().heading and "Selection" in chosen.summary()
    assert chosen.mse_method == result.mse_method and chosen.estimates.index.equals(result.estimates.index)


@pytest.mark.parametrize("tool", [sa.criteria, sa.diagnose, sa.cross_validate, sa.select])
def test_results_without_a_model_are_refused(tool):
    for name in WITHOUT_MODEL:
        with pytest.raises(sa.InputError, match="needs a fitted model"):
            tool(fit(name))
    with pytest.raises(sa.InputError, match=r"before sa\.aggregate"):
        tool(sa.aggregate(fit("nested")))
    with pytest.raises(sa.InputError, match="whole result"):
        tool(fit("multivariate")["poor"])
    with pytest.raises(sa.InputError, match="not DataFrame"):
        tool(fit("plain").estimates)


def test_one_indicator_of_a_poverty_map_has_the_model():
    part = fit("ebp")["head_count"]
    moved = sa.benchmark(fit("ebp"), {"head_count": 0.2})
    for same in (part, moved, moved["head_count"]):
        assert sa.criteria(same).equals(sa.criteria(fit("ebp")))
    assert moved["mean"].estimates["adjustment"].eq(0).all()
    assert sa.select(part).estimates.index.equals(part.estimates.index)
