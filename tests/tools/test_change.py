"""The change between two periods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from spacetime_data import dense_panel_mse, fit, panel

import smallarea as sa

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")

TABLE, GRAPH, WEIGHTS = panel()
SERIES = sa.AR1("year")


def contrasts(result, areas, start, end):
    area, year = (result.estimates.index.get_level_values(k).to_numpy() for k in (0, 1))
    return (areas.to_numpy()[:, None] == area) * (1.0 * (year == end) - (year == start))


@pytest.mark.parametrize("periods", [(2018, 2019), (2021, 2015)])
@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize("time", [SERIES, sa.Independent("year")])
def test_the_mse_is_the_second_order_one_of_the_difference(time, spatial, periods):
    result = fit(TABLE, time=time, effects=sa.SAR(GRAPH) if spatial else None)
    change = pickle.loads(pickle.dumps(sa.change(result, *periods)))
    found = change.estimates
    c = contrasts(result, found.index, *periods)
    assert found.index.name == "area"
    assert_allclose(found.estimate, c @ result.estimates.estimate)
    assert_allclose(found.estimate, found.end - found.start)
    assert_allclose(found.mse, dense_panel_mse(TABLE, result, WEIGHTS if spatial else None, c), rtol=1e-5)
    assert_allclose(found.p, 2 * norm.sf(np.abs(found.estimate) / found.se))
    assert list(found.in_sample) == list(np.abs(c) @ result.estimates.in_sample == 2)
    joint = c @ result.covariance().to_numpy() @ c.T
    assert_allclose(np.diag(change.covariance()), found.mse)
    assert_allclose(np.triu(change.covariance(), 1), np.triu(joint, 1), rtol=0.1, atol=1e-9)


def test_draws_of_the_change_have_its_mse():
    change = sa.change(fit(TABLE, time=SERIES), 2019, 2020)
    assert_allclose(
        np.sort(np.var(np.asarray(sa.draws(change, 4000)), axis=0)), np.sort(change.estimates.mse), rtol=0.1
    )


def test_a_transformed_fit_changes_on_the_original_scale():
    table = TABLE.assign(y=TABLE.y + 200)
    plain, logged = (fit(table, time=SERIES, transform=transform) for transform in (None, "log"))
    plain, logged = (sa.change(result, 2016, 2020).estimates for result in (plain, logged))
    assert_allclose(logged.estimate, plain.estimate, atol=0.05)
    assert_allclose(logged.mse, plain.mse, rtol=0.05)


def test_a_bootstrap_gives_its_own_mse_and_no_mse_gives_none():
    analytic, resampled, without = (
        sa.change(fit(TABLE, time=SERIES, mse=mse), 2019, 2020) for mse in ("auto", sa.Bootstrap(60), None)
    )
    ratio = resampled.estimates.mse / analytic.estimates.mse
    assert "bootstrap" in resampled.mse_method
    assert ratio.std() > 0.02
    assert ratio.mean() == pytest.approx(1, abs=0.15)
    assert without.mse_method is None
    assert without.estimates[["mse", "lower", "p"]].isna().all(axis=None)
    assert_allclose(without.estimates.estimate, analytic.estimates.estimate)


def test_regions_change_by_their_covariance():
    table = TABLE.assign(region=TABLE.area.str[1], size=100)
    regions = sa.aggregate(fit(table, time=SERIES), "region", sizes="size")
    found = sa.change(regions, 2015, 2016, level=0.9).estimates
    c = contrasts(regions, found.index, 2015, 2016)
    assert_allclose(found.mse, np.diag(c @ regions.covariance().to_numpy() @ c.T))
    assert_allclose(found.upper - found.estimate, norm.ppf(0.95) * found.se)


def test_direct_estimates_allow_for_clusters_that_are_visited_twice():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([["a", "b"], range(12), [1, 2]], names=["area", "psu", "wave"])
    rows = rows.to_frame(index=False).assign(w=1.0, y=np.repeat(rng.normal(size=24), 2))
    rows["y"] += rng.normal(scale=0.1, size=len(rows))
    direct = sa.direct(
        "y", sa.Survey(rows, weights="w", strata="area", clusters="psu"), area=["area", "wave"]
    )
    paired = rows.pivot(index=["area", "psu"], columns="wave", values="y").diff(axis=1)[2].groupby("area")
    assert_allclose(sa.change(direct, 1, 2).estimates.mse, paired.var() / 12)


def test_an_area_without_a_period_is_left_out_with_a_note():
    table = TABLE[(TABLE.area != "a05") | (TABLE.year != 2016)]
    with pytest.warns(sa.SmallAreaWarning, match="no change for 'a05'"):
        change = sa.change(fit(table, time=SERIES), 2015, 2016)
    assert sorted(change.estimates.index) == sorted(set(TABLE.area) - {"a05"})


def test_periods_may_be_named_as_they_print():
    dated = fit(TABLE.assign(year=pd.to_datetime(TABLE.year.astype(str))), time=SERIES)
    expected = sa.change(fit(TABLE, time=SERIES), "2015", 2016.0).estimates.mse
    assert_allclose(sa.change(dated, "2015-01-01", pd.Timestamp("2016")).estimates.mse, expected)


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [(2015, 2017, "end=2017 is not a period"), (2015, "2015", "the same period"), ([1], 2015, "start=")],
)
def test_periods_that_cannot_be_compared(start, end, message):
    with pytest.raises(sa.InputError, match=message):
        sa.change(fit(TABLE, time=SERIES), start, end)


def test_a_result_without_periods_is_refused():
    with pytest.raises(sa.InputError, match="by area and period"):
        sa.change(fit(TABLE[TABLE.year == 2015]), 2015, 2016)


def test_the_summary_and_the_exports_judge_a_change_by_its_interval(tmp_path):
    change = sa.change(fit(TABLE, time=SERIES), 2019, 2020)
    table, summary = change.estimates, " ".join(change.summary().split())
    assert "CV" not in summary
    assert f"above zero {(table.lower > 0).sum()} of {len(table)}" in summary
    assert f"including zero {(table.lower * table.upper <= 0).sum()} of {len(table)}" in summary
    for name in ("change.csv", "change.xlsx", "change.ods"):
        assert list(sa.read_table(sa.export(change, tmp_path / name))) == ["area", *table]
    notes = pd.read_excel(tmp_path / "change.xlsx", "Notes", engine="calamine").to_string()
    assert "excludes zero" in notes and "shaded" not in notes
