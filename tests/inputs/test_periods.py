"""Periods keep their real gaps, however they are written."""

import datetime

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smallarea as sa
from smallarea.inputs.periods import period_times


@pytest.mark.parametrize(
    "periods",
    [
        [2015, 2016, 2018],
        [2010, 2015, 2025],
        [0.1, 0.2, 0.4],
        [2015.75, 2016, 2016.5],
        ["9", "10", "12"],
        ["2015Q4", "2016q1", "2016-Q3"],
        ["Q4 2015", "Q1 2016", "Q3 2016"],
        ["2015H2", "2016H1", "2017H1"],
        ["2015-12", "2016-01", "2016-03"],
        ["2015M12", "2016M1", "2016M3"],
        ["2009/10", "2010/11", "2012/13"],
        ["2013-2017", "2014-2018", "2016-2020"],
        ["2016-01-31", "2016-02-29", "2016-04-30"],
        pd.to_datetime(["2015-01-01", "2016-01-01", "2018-01-01"]),
        pd.to_datetime(["2021-03-22", "2021-03-29", "2021-04-12"]).tz_localize("Europe/Vienna"),
        [datetime.date(2015, 12, 15), datetime.date(2016, 3, 15), datetime.date(2016, 9, 15)],
        pd.PeriodIndex(["2015Q4", "2016Q1", "2016Q3"], freq="Q"),
    ],
)
def test_gaps_count_in_multiples_of_the_smallest(periods):
    assert_array_equal(period_times(pd.Index(periods)[::-1], "t"), [3, 1, 0])


def test_fractional_gaps_and_a_single_period():
    assert_allclose(period_times(pd.Index([2010, 2012, 2015]), "t"), [0, 1, 2.5])
    assert_array_equal(period_times(pd.Index([2010]), "t"), [0])


@pytest.mark.parametrize("periods", [[202112, 202201, 202203], [20211201, 20220101, 20220301]])
def test_packed_dates_are_not_taken_for_numbers(periods):
    with pytest.warns(sa.SmallAreaWarning, match="read as year"):
        assert_array_equal(period_times(pd.Index(periods), "t"), [0, 1, 3])


def test_an_ordered_categorical_gives_the_order():
    waves = pd.Index(["first", "second", "third", "fourth"])
    assert_array_equal(period_times(pd.Index(["first", "fourth", "second"]), "t", waves), [0, 3, 1])


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (["spring", "summer"], "'spring' and 'summer', whose order"),
        (["01/02/2020", "01/03/2020"], "whose order"),
        (["2015", "2015.0", "2016"], "name the same time"),
        ([20213, 20214, 20221], "a year and a part"),
        ([2021.3, 2021.4, 2022.1], "a year and a part"),
    ],
)
def test_periods_without_a_place_in_time_are_refused(periods, message):
    with pytest.raises(sa.InputError, match=message):
        period_times(pd.Index(periods), "t")
