import numpy as np
import pandas as pd
import pytest
from area_cases import METHODS, Dense, area_table, fit, share_table
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.numerics import resampling
from smallarea.numerics.random import LabelledDraws
from smallarea.numerics.resampling import Batch, pivot_interval, resample


@pytest.mark.parametrize("method", ["reml", "ampl", "amrl_yl", "fay_herriot", "prasad_rao"])
def test_the_jackknives_agree_with_plain_refits(method):
    table = area_table(14, variance=6, unsampled=2)
    dense = Dense(table)
    prediction, g1, g2, _ = dense.terms(dense.estimate(method))
    plain, weighted = g1.copy(), g1 + g2
    for row, leverage in zip(range(2, 14), np.diag(dense.x @ np.linalg.pinv(dense.x)), strict=True):
        rest = Dense(table.drop(row))
        a = rest.estimate(method)
        moved, own_g1, _, _ = dense.terms(a, rest.gls(a)[0])
        plain += 11 / 12 * ((moved - prediction) ** 2 - (own_g1 - g1))
        moved, own_g1, own_g2, _ = dense.terms(a)
        weighted += (1 - leverage) * ((moved - prediction) ** 2 - (own_g1 + own_g2 - g1 - g2))
    assert_allclose(fit(table, method=method, mse="jackknife").estimates["mse"], plain, rtol=1e-7)
    assert_allclose(fit(table, method=method, mse="weighted_jackknife").estimates["mse"], weighted, rtol=1e-7)


@pytest.mark.parametrize("kind", ["jackknife", "weighted_jackknife"])
def test_a_jackknife_with_an_exact_estimate_and_no_effects_is_the_limit_of_a_precise_one(kind):
    table = area_table().eval("v = 30 * v")
    exact, precise = (fit(table.assign(v=table.v.mask(table.index == 0, v)), mse=kind) for v in (0, 1e-9))
    assert exact.parameters["sigma2_u"] == 0 and exact.estimates.mse.iloc[0] == pytest.approx(0, abs=1e-20)
    assert_allclose(exact.estimates.mse[1:], precise.estimates.mse[1:], rtol=1e-3)


def test_a_jackknife_that_is_not_positive_drops_its_correction():
    results = [fit(area_table(seed=seed, variance=0), mse="jackknife") for seed in range(12)]
    assert all((result.estimates["mse"] > 0).all() for result in results)
    assert any("bias correction was dropped" in note for result in results for note in result.notes)


def test_an_area_with_a_category_of_its_own_cannot_be_left_out():
    table = area_table().assign(kind=["alone"] + ["a"] * 29)
    with pytest.raises(sa.InputError, match="A000"):
        fit(table, "y ~ x + kind", mse="jackknife")
    assert (fit(table, "y ~ x + kind", mse="weighted_jackknife").estimates["mse"] > 0).all()


@pytest.mark.parametrize("method", METHODS[:5])
def test_the_bootstrap_agrees_with_plain_refits(method):
    table = area_table(15, variance=6, unsampled=2)
    dense = Dense(table)
    a = dense.estimate(method)
    draws = LabelledDraws(4, range(6), np.arange(15))
    truths = dense.all_x @ dense.gls(a)[0] + np.sqrt(a) * draws.cells()
    squared, leading, moved = [], [], []
    for truth, error in zip(truths, draws.cells(), strict=True):
        again = Dense(table.assign(y=truth + np.sqrt(table.v) * error))
        prediction, g1, g2, _ = again.terms(again.estimate(method))
        squared.append((prediction - truth) ** 2)
        leading.append(g1 + g2)
        moved.append((prediction - again.terms(a)[0]) ** 2)
    corrected = 2 * sum(dense.terms(a)[1:3]) - np.mean(leading, axis=0) + np.mean(moved, axis=0)
    for option, expected in [
        (sa.Bootstrap(6), np.mean(squared, axis=0)),
        (sa.Bootstrap(6, bias_corrected=True), corrected),
    ]:
        assert_allclose(fit(table, method=method, mse=option, seed=4).estimates["mse"], expected, rtol=1e-7)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
@pytest.mark.parametrize("transform", [None, "log", sa.Arcsin("n"), "logit"])
def test_the_bootstrap_is_near_the_analytic_mse(kind, transform):
    table = share_table(120, unsampled=10)
    analytic = fit(table, transform=transform).estimates
    found = fit(table, transform=transform, mse=sa.Bootstrap(400, kind)).estimates
    assert_allclose((found["mse"] / analytic["mse"]).mean(), 1, atol=0.05)
    assert_allclose(
        ((found["upper"] - found["lower"]) / (analytic["upper"] - analytic["lower"])).mean(), 1.05, atol=0.08
    )


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_the_bootstrap_depends_on_the_seed_alone(kind, monkeypatch):
    table, option = area_table(unsampled=2), sa.Bootstrap(50, kind)
    np.random.seed(1)  # noqa: NPY002
    first = fit(table, mse=option, seed=1).estimates
    assert np.random.random() == np.random.RandomState(1).random()  # noqa: NPY002
    monkeypatch.setattr(resampling, "BATCH_CELLS", 500)
    pd.testing.assert_frame_equal(fit(table[::-1], mse=option, seed=1).estimates[::-1], first, rtol=1e-7)
    assert not np.allclose(fit(table, mse=option, seed=2).estimates["mse"], first["mse"])


def test_failed_replicates_are_counted():
    def work(run, every):
        numbers = np.array(run, dtype=float)
        return Batch({"number": numbers}, ok=numbers % every > 0)

    runs = [range(10), range(10, 20)]
    with pytest.warns(sa.SmallAreaWarning, match="2 of 20 replicates did not converge"):
        found = resample(lambda run: work(run, 10), runs, "Trial")
    assert found.means["number"] == 10
    with pytest.raises(sa.ConvergenceError, match="10 of 20"):
        resample(lambda run: work(run, 2), runs, "Trial")


def test_pivots_give_the_interval_reversed():
    pivots = np.arange(1.0, 40)[:, None]
    assert_allclose(pivot_interval(np.array([100.0]), np.array([2.0]), pivots, 0.95), [[22], [98]])
    assert pivot_interval(np.array([100.0]), np.array([2.0]), pivots[1:], 0.95) is None
