"""The measurement-error model against a plain version of its equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.numerics.random import LabelledDraws

COLUMNS = {"a": "va", "b": "vb", ("a", "b"): "cab"}


def data(areas=40, seed=0):
    """Two covariates with correlated errors and an exact one. The first two areas are unsampled."""
    rng = np.random.default_rng(seed)
    x, (va, vb, v) = rng.normal(3, 2, (areas, 3)), rng.uniform(0.1, 0.6, (3, areas))
    y = 1 + x @ [1, 0.5, -1] + rng.normal(size=areas) + np.sqrt(v) * rng.normal(size=areas)
    x[:, :2] += np.sqrt([va, vb]).T * rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], areas)
    y[:2] = np.nan
    table = pd.DataFrame(
        x, columns=["a", "b", "c"], index=pd.Index([f"n{i}" for i in range(areas)], name="area")
    )
    return table.assign(y=y, v=v, va=va, vb=vb, cab=0.4 * np.sqrt(va * vb))


def fit(table, errors=COLUMNS, formula="y ~ a + b + c", **more):
    return sa.fay_herriot(
        formula, table, area="area", variance="v", method=sa.MeasurementError(errors), **more
    )


def matrices(table):
    c = np.zeros((len(table), 4, 4))
    c[:, 1:3, 1:3] = table[["va", "cab", "cab", "vb"]].to_numpy().reshape(-1, 2, 2)
    return c


def plain(table, used):
    """β, A, the predictions and g₁, with the parameters from the `used` areas."""
    x, c = np.column_stack([np.ones(len(table)), table[["a", "b", "c"]]]), matrices(table)
    y, psi, w = table["y"].to_numpy(), table["v"].to_numpy(), np.ones(len(table))
    for _ in range(60):
        corrected = (x.T * w * used) @ x - np.tensordot(w * used, c, 1)
        beta = np.linalg.solve(corrected, x[used].T @ (w * y)[used])
        noise = c @ beta @ beta
        variance = max(0, ((y - x @ beta) ** 2 - psi - noise)[used].sum() / (used.sum() - 4))
        w = 1 / (variance + psi + noise)
    gamma = (variance + noise) * w * ~np.isnan(y)
    return beta, variance, x @ beta + gamma * np.nan_to_num(y - x @ beta), (1 - gamma) * (variance + noise)


def test_the_fit_and_the_jackknife_follow_the_equations():
    table = data()
    sampled, result = table["y"].notna().to_numpy(), fit(table)
    beta, variance, prediction, g1 = plain(table, sampled)
    others = [plain(table, sampled & (np.arange(len(table)) != u)) for u in np.flatnonzero(sampled)]
    mse = g1 + (1 - 1 / len(others)) * sum((o[2] - prediction) ** 2 - (o[3] - g1) for o in others)
    assert_allclose(result.coefficients["estimate"], beta, rtol=1e-7)
    assert result.parameters["sigma2_u"] == pytest.approx(variance, rel=1e-7)
    assert_allclose(result.estimates["estimate"], prediction, rtol=1e-7)
    assert_allclose(result.estimates["mse"], mse, rtol=1e-6)
    assert result.mse_method == "jackknife" and not result.estimates["in_sample"][:2].any()


def test_every_way_to_give_the_errors_agrees():
    table = data()
    arrays = dict(zip(table.index[::-1], matrices(table)[::-1], strict=True))
    frames = {area: pd.DataFrame(c[[2, 1]][:, 1:3], ["b", "a"], ["a", "b"]) for area, c in arrays.items()}
    expected = fit(table).estimates
    for errors in (
        {("b", "a"): table["cab"][::-1], "b": table["vb"], "a": "va"},
        arrays,
        {area: c[1:, 1:].tolist() for area, c in arrays.items()},
        pd.Series(arrays),
        frames,
        pd.concat(frames),
    ):
        pd.testing.assert_frame_equal(fit(table, errors).estimates, expected, rtol=1e-7)
    assert not np.allclose(fit(table, {"a": "va", "b": "vb"}).estimates["estimate"], expected["estimate"])


@pytest.mark.parametrize("mse", ["jackknife", sa.Bootstrap(50)])
def test_units_row_order_and_pickling(mse):
    t = data()
    other = t.assign(y=1e6 * t.y, v=1e12 * t.v, a=1e-9 * t.a, va=1e-18 * t.va, cab=1e-9 * t.cab, b=t.b + 1e5)
    first, second = fit(t, mse=mse).estimates, pickle.loads(pickle.dumps(fit(other[::-1], mse=mse))).estimates
    assert_allclose(second["estimate"][::-1], 1e6 * first["estimate"], rtol=1e-7)
    assert_allclose(second["mse"][::-1], 1e12 * first["mse"], rtol=1e-6)


def test_a_replicate_is_fitted_with_its_own_covariates():
    table = data()
    record = fit(table, mse=None)._contents.model
    draws = LabelledDraws(0, range(400), np.arange(len(table)))
    made = record.estimator.simulate(record.fit, draws, draws)
    again = record.estimator.refit(record.fit, made, False)
    raw = made.extra @ np.linalg.inv(record.problem.data.design.to_basis)
    noise = raw[..., 1:] - table[["a", "b", "c"]].to_numpy()
    assert_allclose(np.cov(noise.reshape(-1, 3).T), matrices(table).mean(axis=0)[1:, 1:], atol=0.012)
    one = table.assign(a=raw[7, :, 1], b=raw[7, :, 2], y=[np.nan, np.nan, *made.y[7]])
    assert_allclose(again.prediction[7], plain(one, one["y"].notna().to_numpy())[2], rtol=1e-7)


def test_the_bootstrap_and_the_jackknife_agree_in_a_large_sample():
    table = data(300)
    ratio = fit(table, mse=sa.Bootstrap(300)).estimates["mse"] / fit(table).estimates["mse"]
    assert ratio.mean() == pytest.approx(1, abs=0.02)


def test_standard_errors_of_the_coefficients_match_their_spread():
    fits = [fit(data(200, seed), mse=None).coefficients for seed in range(120)]
    scores = np.array([(c["estimate"] - [1, 1, 0.5, -1]) / c["se"] for c in fits])
    assert_allclose(scores.mean(axis=0), 0, atol=0.3)
    assert scores.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("mse", ["jackknife", "bootstrap"])
def test_exact_covariates_and_exact_estimates(mse):
    table = data().assign(va=0.0)
    table.loc["n5", "v"] = 0
    estimates = fit(table, {"a": "va"}, mse=mse).estimates
    assert estimates.loc["n5", "estimate"] == table.loc["n5", "y"] and estimates.loc["n5", "mse"] == 0
    assert (estimates["mse"].drop("n5") > 0).all()


def test_a_variance_of_zero_is_a_warning():
    with pytest.warns(sa.SmallAreaWarning, match="estimated at zero"):
        assert fit(data().assign(v=10.0)).parameters["sigma2_u"] == 0


@pytest.mark.parametrize(
    ("change", "errors", "message"),
    [
        ({"vb": 50.0}, {"a": "va", "b": "vb"}, "errors in 'b' are as large.*not positive definite"),
        ({"va": lambda t: t["va"].mask(t.index == "n1")}, COLUMNS, "'a' is missing.*area 'n1'"),
        ({"va": lambda t: t["va"].mask(t.index == "n7", -1)}, COLUMNS, "'a' is negative in area 'n7'"),
        ({"cab": lambda t: t["cab"].mask(t.index == "n7", 5)}, COLUMNS, "semidefinite in area 'n7'"),
        ({}, {"aa": "va"}, "Did you mean 'a'"),
        ({}, {"a": "vaa"}, "no column 'vaa'"),
        ({}, {"a": "va", ("a", "b"): "cab"}, "give both variances"),
        ({}, {**COLUMNS, ("b", "a"): "cab"}, "twice"),
        ({}, {}, "given nothing"),
        ({}, {"a": 0.3}, "column of its error variance"),
        ({}, np.zeros((40, 4, 4)), "which area"),
        ({}, {"n0": np.eye(3)}, "not in the covariance matrices: 'n1'"),
        ({}, {f"n{i}": np.eye(2) for i in range(40)}, "not 3 × 3.*'a', 'b' and 'c'"),
        ({}, {f"n{i}": np.tri(3) for i in range(40)}, "not symmetric"),
    ],
)
def test_bad_input(change, errors, message):
    with pytest.raises(sa.InputError, match=message):
        fit(data().assign(**change), errors)


def test_terms_that_share_a_noisy_covariate_do_not_pass_for_exact():
    with pytest.raises(sa.InputError, match="also in 'a:c'"):
        fit(data(), {"a": "va"}, "y ~ a * c")
    with pytest.raises(sa.InputError, match="term itself"):
        fit(data(), {"a": "va"}, "y ~ I(2 * a)")
    doubled = fit(data().eval("va = 4 * va"), {"I(2*a)": "va"}, "y ~ I(2 * a)")
    assert_allclose(doubled.estimates["estimate"], fit(data(), {"a": "va"}, "y ~ a").estimates["estimate"])
