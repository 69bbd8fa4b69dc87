"""Results that are made from other results, given to the tools in turn."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm
from tool_fits import area_model, country, fit, graph, panel, poverty_map, regions, sizes, survey

import smallarea as sa

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")


@cache
def change(name="panel", end=2023):
    return sa.change(fit(name), 2020, end)


@cache
def rare():
    """A share by area and wave. Area 'a' has no case in either wave, and 'b' none in the first."""
    rows = pd.MultiIndex.from_product([list("abcd"), [1, 2], range(10)], names=["area", "wave", "unit"])
    rows = rows.to_frame(index=False).assign(w=5.0)
    cases = np.repeat([0, 0, 0, 1, 3, 4, 5, 2], 10)
    survey = sa.Survey(rows.assign(y=1.0 * (rows["unit"] < cases)), weights="w", strata="area")
    return sa.direct("y", survey, area=["area", "wave"])


def test_changes_are_compared_by_their_intervals():
    found = sa.compare({"series": change(), "spatial": change("space_time")})
    table = change().estimates
    assert found.precision.loc["series", "established"] == (table["p"] < 0.05).sum()
    assert found.precision.loc["series", "median_se"] == table["se"].median()
    assert not {"reliable", "median_cv"} & set(found.precision) and "cv" not in found.estimates["series"]
    assert "CV" not in repr(found) and "excludes zero" in repr(found)
    assert "no effect" in sa.compare({"a": change(), "b": change()}, cv_limit=0.3).notes[0]
    assert "from 2020 to 2021 in 'b'" in sa.compare({"a": change(), "b": change(end=2021)}).notes[0]


def test_a_change_is_never_taken_for_a_level():
    with pytest.raises(sa.InputError, match="change between periods in 'b', but a level in 'a'"):
        sa.compare({"a": fit("plain"), "b": change()})
    with pytest.raises(sa.InputError, match="but a level in target="):
        sa.benchmark(change(), sa.direct("income", survey()), sizes=sizes())
    with pytest.raises(sa.InputError, match="but a level in direct="):
        sa.plot.compare(change(), fit("direct"))


def test_a_cv_limit_in_percent_is_refused():
    with pytest.raises(sa.InputError, match="a fraction"):
        sa.compare({"a": fit("plain"), "b": fit("log")}, cv_limit=20)


def test_the_p_of_a_change_follows_its_estimate():
    moved = sa.benchmark(change(), 300, sizes=sizes(), method="difference")
    for table in (moved.estimates, sa.aggregate(change(), regions(), sizes=sizes()).estimates):
        assert_allclose(table["p"], 2 * norm.sf(table["estimate"].abs() / table["se"]))
    assert "end" not in moved.estimates and not moved.notes


@pytest.mark.parametrize("part", [None, "income"])
def test_two_benchmarkings_add_the_square_of_their_sum(part):
    result = fit("multivariate" if part else "plain")
    first = sa.benchmark(result, {part: 2000} if part else 2000, sizes=sizes(), method="difference")
    result, first = (result[part], first[part]) if part else (result, first)
    twice, once = (sa.benchmark(one, 1700, sizes=sizes(), method="difference") for one in (first, result))
    assert_frame_equal(twice.estimates, once.estimates)
    assert_allclose(twice.covariance(), once.covariance())
    assert twice.mse_method == once.mse_method


def test_no_case_in_the_sample_does_not_make_a_change_certain():
    found = pickle.loads(pickle.dumps(sa.change(rare(), 1, 2)))
    variance = rare().estimates["model_variance"].unstack().sum(axis=1)
    assert_allclose(found.estimates["mse"][["a", "b"]], variance[["a", "b"]])
    assert found.estimates.loc["a", "p"] == 1 and "model_variance stands for" in found.notes[-1]
    assert_allclose(np.diag(found.covariance()), found.estimates["mse"])
    assert_allclose(sa.draws(found, 4000).var(), found.estimates["mse"], rtol=0.1)


def test_no_case_in_the_sample_does_not_make_a_region_certain():
    region = pd.Series({"a": "one", "b": "two", "c": "two", "d": "three"})
    found = sa.aggregate(rare(), region, sizes=pd.Series(50, region.index)).estimates
    table = rare().estimates
    assert found.loc[("one", 1), "mse"] == pytest.approx(table.loc[("a", 1), "model_variance"])
    assert found.loc[("two", 1), "mse"] == pytest.approx(table.loc[("c", 1), "mse"] / 4)


def test_no_case_in_the_sample_keeps_its_interval_when_benchmarked():
    options = {"sizes": pd.Series(50, list("abcd")), "mse": "keep"}
    moved = sa.benchmark(rare(), {1: 0.21, 2: 0.2}, **options).estimates.loc["a"]
    assert_allclose(moved["upper"], rare().estimates.loc["a", "upper"])
    assert_allclose(moved["mse"], rare().estimates.loc["a", "model_variance"])


def test_a_variance_of_zero_is_no_gain():
    found = sa.compare({"repaired": sa.benchmark(rare(), {1: 0.2, 2: 0.2}, sizes="n"), "direct": rare()})
    assert found.estimates.loc["a", ("direct", "gain")].isna().all()


def test_an_area_that_a_period_lacks_is_named():
    table = panel()
    name = table["district"].iloc[0]
    result = area_model(table.iloc[1:], time=sa.AR1("year"))
    assert any(
        f"lacks some periods of {name!r}" in note for note in sa.aggregate(result, sizes=sizes()).notes
    )
    assert sa.aggregate(fit("panel"), sizes=sizes()).notes == fit("panel").notes


def test_autocorrelation_is_that_of_the_models_residuals():
    assert_frame_equal(*(sa.spatial_autocorrelation(fit(name), graph()) for name in ("benchmarked", "plain")))
    by_region = poverty_map(aggregate_to="region", mse=None)
    assert_frame_equal(*(sa.spatial_autocorrelation(one, graph()) for one in (by_region, fit("ebp"))))
    found = sa.spatial_autocorrelation(fit("synthetic"), graph()).loc["moran", "statistic"]
    assert found == pytest.approx(sa.diagnose(fit("synthetic"), graph())["moran_statistic"])
    with pytest.raises(sa.InputError, match="whole result"):
        sa.spatial_autocorrelation(fit("multivariate")["poor"], graph())


def test_ranks_of_several_indicators_use_the_covariance_of_each():
    design = sa.Survey(country().sample.assign(psu=lambda t: t["household"] % 8), clusters="psu")
    both = sa.direct("income", design, area="district", indicators=["mean", "median"])
    assert_frame_equal(sa.ranks(both, n=200).loc["mean"], sa.ranks(both["mean"], n=200))
