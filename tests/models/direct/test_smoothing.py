"""The generalised variance function."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from survey_samples import records, survey

import smallarea as sa

TABLE = pd.DataFrame(
    {
        "code": list("abcdefgh"),
        "n": [5, 9, 14, 30, 55, 80, 7, 12],
        "v": [2.1, 0.8, 0.9, 0.3, 0.2, 0.1, 0, np.nan],
    }
)


def test_zero_and_missing_variances_are_predicted_from_the_others():
    slope, intercept = np.polyfit(np.log(TABLE.n[:6]), np.log(TABLE.v[:6]), 1)
    fit = intercept + slope * np.log(TABLE.n)
    s2 = ((np.log(TABLE.v[:6]) - fit[:6]) ** 2).sum() / 4
    with pytest.warns(sa.SmallAreaWarning, match="'g' and 'h'"):
        smooth = sa.smooth_variances("v ~ log(n)", TABLE, area="code")
    assert_allclose(smooth, np.exp(fit + s2 / 2))
    assert list(smooth.index) == list(TABLE.code)
    assert_allclose(
        sa.smooth_variances("v ~ log(n)", TABLE.assign(v=TABLE.v * 1e-12).set_index("code")), smooth * 1e-12
    )


def test_a_panel_with_an_empty_area():
    table = records()
    direct = sa.direct(
        "income", survey(table.assign(income=table.income.mask(table.area == "E"))), area=["area", "year"]
    )
    smooth = sa.smooth_variances("mse ~ log(n) + year", direct)
    assert smooth.index.equals(direct.estimates.index)
    assert smooth.notna().equals(direct.estimates.in_sample)


@pytest.mark.parametrize(
    ("formula", "table", "area", "message"),
    [
        ("log(v) ~ n", TABLE, "code", "logarithm is taken for you"),
        ("v ~ n", TABLE, None, "area="),
        ("v ~ size", TABLE, "code", "no column 'size'"),
        ("v ~ n", TABLE.assign(v=-TABLE.v), "code", "negative in areas 'a'"),
        ("v ~ n", TABLE[4:], "code", "2 areas: too few"),
        ("v ~ n", TABLE.assign(code="a"), "code", "more than one row"),
        (
            "mse ~ n",
            sa.direct("x", survey(), area="area", indicators=["mean", "gini"]),
            None,
            r"direct\['mean'\]",
        ),
    ],
)
def test_bad_input(formula, table, area, message):
    with pytest.raises(sa.InputError, match=message):
        sa.smooth_variances(formula, table, area=area)
