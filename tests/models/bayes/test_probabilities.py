"""Draws, exceedance, pairwise comparisons and ranks, for any kind of result."""

import bayes_reference as ref
import made_up
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smallarea as sa

TABLE = ref.area_table().assign(goal=np.linspace(7, 9, 19))


def fit(table=TABLE, **options):
    return sa.fay_herriot("y ~ x", table, area="area", variance="psi", **options)


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"method": "bayes"}])
def test_the_four_tools_describe_one_distribution(options):
    result = fit(**options)
    drawn = sa.draws(result, 6000, seed=1)
    assert_allclose(sa.exceedance(result, "goal"), (drawn > TABLE["goal"].to_numpy()).mean(), atol=0.025)
    values, chances = drawn.to_numpy(), sa.pairwise(result).to_numpy()
    shares = (values[:, :, None] > values[:, None]).mean(axis=0) + np.diag(np.full(19, np.nan))
    assert_allclose(chances, shares, atol=0.04)
    assert_allclose(np.nan_to_num(chances + chances.T, nan=1), 1)
    ranks, places = sa.ranks(result, n=6000, seed=1, level=0.8), drawn.rank(axis=1, ascending=False)
    assert_allclose(ranks["rank"], result.estimates["estimate"].rank(ascending=False))
    assert_allclose(ranks["mean"], places.mean())
    assert (places.ge(ranks["lower"]) & places.le(ranks["upper"])).mean().min() >= 0.8
    assert_allclose(sa.ranks(result, n=6000, seed=1, ascending=True)["mean"], 20 - ranks["mean"])


@pytest.mark.parametrize("tool", [sa.draws, sa.pairwise, sa.ranks, lambda result: sa.exceedance(result, 8)])
def test_the_distribution_is_named(tool, recwarn):
    assert tool(fit(method="bayes")).attrs["distribution"] == "posterior"
    assert not recwarn.list
    with pytest.warns(sa.SmallAreaWarning, match="predictive distribution"):
        assert tool(fit()).attrs["distribution"] == "predictive"
    for method in ("reml", "bayes"):
        with pytest.raises(sa.InputError, match="needs the MSE"):
            tool(fit(mse=None, method=method))


@pytest.mark.parametrize("method", ["reml", "bayes"])
def test_draws_follow_the_seed_and_not_the_batches(method, monkeypatch):
    result = fit(method=method)
    drawn = sa.draws(result, 30)
    assert not np.allclose(sa.draws(result, 30, seed=1), drawn)
    monkeypatch.setattr("smallarea.results.carried._BATCH_CELLS", 80)
    assert_allclose(sa.draws(fit(TABLE[::-1], method=method), 20)[drawn.columns], drawn[:20], rtol=1e-7)


def test_normal_exceedance_and_chosen_areas():
    result = fit()
    table = result.estimates
    goals = TABLE.set_index("area")["goal"]
    assert_allclose(sa.exceedance(result, goals[::-1]), stats.norm.sf(goals, table["estimate"], table["se"]))
    chosen = ["a07", "a02", "a11"]
    pd.testing.assert_frame_equal(sa.pairwise(result, areas=chosen), sa.pairwise(result).loc[chosen, chosen])


def test_periods_and_indicators_are_ranked_apart():
    panel = made_up.direct(["district", "year"])
    assert_allclose(sa.ranks(panel, n=50)["mean"].groupby(level=1).sum(), 12 * 13 / 2)
    by_area = panel.estimates["estimate"].groupby(level=0).mean()
    assert sa.exceedance(panel, by_area).between(0, 1).all()
    stacked = made_up.direct(indicators=["mean", "head_count"])
    assert_allclose(sa.ranks(stacked, n=50)["mean"].groupby(level=0).sum(), 12 * 13 / 2)
    assert sa.draws(stacked, 200)["head_count"].stack().between(0, 1).all()
    assert sa.pairwise(stacked["mean"]).shape == (12, 12)
    with pytest.raises(sa.InputError, match=r"fit\['mean'\]"):
        sa.pairwise(stacked)


def test_areas_without_an_mse_get_nan():
    sample = made_up.households()
    lonely = sample["district"].iloc[0]
    sample = sample[(sample["district"] != lonely) | (np.arange(len(sample)) == 0)]
    result = sa.direct("income", sa.Survey(sample, weights="w"), area="district")
    with pytest.warns(sa.SmallAreaWarning, match="get NaN"):
        ranks = sa.ranks(result, n=50)
    assert ranks.index[ranks["mean"].isna()].tolist() == [lonely]
    assert ranks["rank"].max() == 11
    assert sa.pairwise(result).notna().to_numpy().sum() == 110


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: sa.draws(result, 0), "n must be a whole number"),
        (lambda result: sa.draws(result, 10**9), "limit"),
        (lambda result: sa.draws(result.estimates), "must be the result"),
        (lambda result: sa.exceedance(result, np.nan), "threshold must be a number"),
        (lambda result: sa.exceedance(result, [1] * 19), "never by position"),
        (lambda result: sa.exceedance(result, "gaol"), "Did you mean 'goal'"),
        (lambda result: sa.pairwise(result, areas=["a01", "b"]), "'b'"),
        (lambda result: sa.pairwise(result, areas="a01"), "list of area labels"),
        (lambda result: sa.pairwise(result, n=-1), "n must be a whole number"),
        (lambda result: sa.ranks(result, level=95), "a fraction"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sa.InputError, match=message):
        call(fit())
