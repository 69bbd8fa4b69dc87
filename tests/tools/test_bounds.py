"""Benchmarking within bounds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from tool_fits import fit, regions, sizes

import smallarea as sa

METHODS = ["ratio", "difference", "mse", "covariance"]


@pytest.fixture(scope="module")
def rates():
    x = np.linspace(0, 1, 30)
    table = pd.DataFrame(
        {"area": [f"A{i:02}" for i in range(30)], "x": x, "v": 4e-4 * (1 + np.arange(30) % 3)}
    )
    table = table.assign(rate=0.04 + 0.8 * x + 0.06 * np.sin(np.arange(30)), people=1.0 + np.arange(30) % 4)
    return sa.fay_herriot("rate ~ x", table.assign(side=np.arange(30) % 2), area="area", variance="v")


def mean(result):
    return sa.aggregate(result, sizes="people").estimates["estimate"].iloc[0]


@pytest.mark.parametrize("mse", ["model", "exact", "keep"])
@pytest.mark.parametrize("method", METHODS)
def test_the_target_is_met_within_the_bounds(rates, method, mse):
    with pytest.warns(sa.SmallAreaWarning, match="at a bound"):
        moved = sa.benchmark(rates, 0.75, sizes="people", method=method, mse=mse, bounds=(0, 1))
    assert moved.estimates[["estimate", "lower", "upper"]].stack().between(0, 1).all()
    assert mean(moved) == pytest.approx(0.75) and sa.draws(moved, 20).max().max() == 1
    assert_allclose(np.diag(moved.covariance()), moved.estimates["mse"])


@pytest.mark.parametrize("method", ["ratio", "difference", "mse"])
def test_the_adjustment_is_the_least_that_the_bounds_allow(rates, method):
    before, shares = rates.estimates["estimate"].to_numpy(), (1.0 + np.arange(30) % 4) / 73
    spread = {"ratio": before, "difference": np.ones(30), "mse": rates.estimates["mse"].to_numpy()}[method]
    cost = shares * spread.mean() / spread
    best = minimize(
        lambda after: cost @ (after - before) ** 2,
        before,
        jac=lambda after: 2 * cost * (after - before),
        bounds=[(0, 1)] * 30,
        constraints={"type": "eq", "fun": lambda after: shares @ after - 0.7},
        tol=1e-15,
    )
    moved = sa.benchmark(rates, 0.7, sizes="people", method=method, bounds=(0, 1))
    assert_allclose(moved.estimates["estimate"], best.x, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_several_groupings_and_soft_targets(rates, method):
    half = pd.Series(np.arange(30) // 15, index=rates.estimates.index, name="half")
    options = {"sizes": "people", "method": method, "bounds": (0, 1)}
    moved = sa.benchmark(
        rates, [{0: 0.6, 1: 0.63}, {0: 0.3, 1: 0.9}], by=["side", half], target_variance=[0, 1e-6], **options
    )
    assert moved.estimates["estimate"].max() == 1
    assert_allclose(moved.tables["benchmarks"]["after"][:2], [0.6, 0.63], rtol=1e-6)


def test_a_known_share_is_bounded_unless_that_is_lifted():
    options = {"sizes": sizes(), "method": "difference"}
    assert sa.benchmark(fit("arcsin"), 0.03, **options).estimates["estimate"].min() == 0
    with pytest.warns(sa.SmallAreaWarning, match=r"outside \[0, 1\].*bounds=\(0, 1\)"):
        assert sa.benchmark(fit("arcsin"), 0.03, bounds=None, **options).estimates["estimate"].min() < 0


def test_bounds_hold_for_the_indicators_that_have_targets():
    moved = sa.benchmark(fit("ebp"), {"head_count": 0.25}, bounds=(None, 0.3)).estimates
    assert moved.loc["head_count", "estimate"].max() == 0.3 and moved.loc["mean", "lower"].min() > 100


def test_bounds_that_are_not_reached_change_no_estimate():
    options = {"by": regions(), "sizes": sizes()}
    target = sa.aggregate(fit("plain"), **options).estimates["estimate"] * 1.02
    free, bounded = (sa.benchmark(fit("plain"), target, bounds=b, **options) for b in (None, (0, np.inf)))
    assert free.estimates.equals(bounded.estimates)


@pytest.mark.parametrize(
    ("target", "bounds", "message"),
    [
        (21.3, (0, 1), "not a percentage"),
        (0.5, (1, 0), "lower end first"),
        (0.5, 1, "two numbers"),
        (0.5, (0, "1"), "Each of bounds"),
    ],
)
def test_mistakes(rates, target, bounds, message):
    with pytest.raises(sa.InputError, match=message):
        sa.benchmark(rates, target, sizes="people", bounds=bounds)
