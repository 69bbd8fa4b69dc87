"""What `sa.ebp` refuses, and what it warns of."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from ebp_data import CENSUS, SAMPLE, country, ebp

import smallarea as sa

FIRST = CENSUS.index == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "boxcox"}, "Did you mean 'box_cox'"),
        ({"transform": sa.Log()}, "area-level"),
        ({"transform": sa.LogShift(-10)}, "y \\+ -10 of the sample is not positive in rows"),
        ({"mse": "analytic"}, "not available"),
        ({"mse": sa.Bootstrap(kind="residual")}, "not available"),
        ({"mse": sa.Bootstrap(bias_corrected=True)}, "not available"),
        ({"draws": 1}, "draws must be"),
        ({"workers": 0}, "workers must be"),
        ({"executor": ThreadPoolExecutor()}, "dask.distributed.Client"),
        ({"subarea": "village", "method": "henderson"}, "one effect per area"),
        ({"method": "ml"}, "method"),
        ({"levels": ["regoin"]}, "given as levels.*Did you mean 'region'"),
        ({"levels": [None]}, "name of a column"),
        ({"threshold": {}}, "name each of its lines"),
        ({"threshold": [10, 10]}, "different numbers"),
        ({"threshold": {"a": 10, "b": None}}, "'b' has no value"),
        ({"benchmark": 0.2}, "sa.benchmark"),
        ({"benchmark": True, "indicators": "gini"}, "adjusts means"),
        ({"benchmark": "region", "census": CENSUS.replace({"r1": "R 1"})}, "'r1' in the sample and not"),
        (
            {"benchmark": True, "census": CENSUS.assign(c=2), "census_weights": "c"},
            "sample lacks that column",
        ),
        ({"benchmark_weights": "w"}, "no effect without"),
        ({"subarea": "area"}, "both name"),
        ({"aggregate_to": "regoin"}, "aggregate_to.*Did you mean 'region'"),
        ({"census_weights": CENSUS["members"]}, "name of a column"),
        ({"threshold": "line"}, "no column 'line' .given as threshold. in the census"),
        ({"threshold": -1}, "must be positive"),
        ({"census": CENSUS.assign(z=0), "threshold": "z"}, "'z' of the census is not positive"),
        ({"census": CENSUS[:0]}, "no rows"),
        ({"census": CENSUS.assign(x=CENSUS["x"].mask(FIRST, 99999))}, "too large to compute in row 1"),
        ({"census": None}, "census must be"),
        ({"census": CENSUS.assign(area="b" + CENSUS["area"])}, "No area of the sample is in the census"),
        ({"census": CENSUS[55:]}, r"more sampled units.*'a00' \(12 of 5\)"),
        ({"census": CENSUS.assign(c=1.5), "census_counts": "c"}, "not a whole number"),
        ({"census": CENSUS.assign(c=-1), "census_weights": "c"}, "negative"),
        (
            {"census": CENSUS.assign(c=CENSUS.index >= 60), "census_weights": "c"},
            "is 0 in every row of 'a00'",
        ),
        ({"census": CENSUS.assign(c=2), "census_counts": "c", "unit_id": "id"}, "row of its own"),
        ({"census": CENSUS[1:], "unit_id": "id"}, f"{CENSUS['id'][0]} in no row"),
        ({"census": pd.concat([CENSUS, CENSUS[:1]]), "unit_id": "id"}, "more than one row"),
        ({"census": CENSUS.assign(area=CENSUS["area"].mask(FIRST, "a01")), "unit_id": "id"}, "another area"),
        ({"sample": SAMPLE.assign(id=1), "unit_id": "id"}, "tell all units apart"),
        ({"sample": SAMPLE.assign(y=3.0)}, "3 in every row"),
        ({"sample": SAMPLE.assign(y=SAMPLE["y"] * (SAMPLE["x"] > 1))}, "0 in at least half"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sa.InputError, match=message):
        ebp(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"census": CENSUS.replace({"a01": "a01x"})}, "lacks 1 sampled area.*'a01' and 'a01x'"),
        (
            {"census": CENSUS[CENSUS["village"] != 1], "subarea": "village"},
            r"1 sampled subarea.*\('a00', 1\)",
        ),
        ({"census": CENSUS.assign(x=CENSUS["x"] + 1)}, "covariates differ.*x has mean"),
        ({"census": CENSUS.assign(x=CENSUS["x"] / 1000)}, "covariates differ.*x has mean"),
        ({"census": CENSUS.assign(x=CENSUS["x"].mask(FIRST, 20))}, "row 1 far outside the range"),
        ({"census": CENSUS.assign(area=CENSUS["area"].mask(FIRST, "A00"))}, "spelling.*'A00' and 'a00'"),
        ({"threshold": 0.6}, "outside the sample"),
        ({"indicators": "gini"}, "threshold= was not used"),
        ({"sample": SAMPLE.assign(y=np.tile(np.arange(10, 22), 9)), "formula": "y ~ 1"}, "estimated at zero"),
        ({"sample": SAMPLE.assign(y=300 - SAMPLE["y"]), "transform": "log_shift"}, "end of the range"),
    ],
)
def test_warnings(options, message):
    with pytest.warns(sa.SmallAreaWarning) as caught:
        fit = ebp(**options)
    assert [str(warning.message) for warning in caught] == list(fit.notes)
    assert pd.Series(fit.notes).str.contains(message).any()


def test_a_sample_that_favours_some_areas_raises_no_alarm():
    sample, census = country(areas=30, sampled=15, n=40)
    sample, census = (table.assign(x=table["x"] + 2 * (table["area"] < "a15")) for table in (sample, census))
    fit = ebp(sample, census)
    assert not fit.notes
    assert fit.tables["covariate_comparison"].loc["x", "census_mean"] == pytest.approx(
        census["x"][:900].mean()
    )


def test_the_comparison_comes_before_the_long_part():
    with pytest.warns(sa.SmallAreaWarning, match="covariates differ"), pytest.raises(ZeroDivisionError):
        ebp(census=CENSUS.assign(x=CENSUS["x"] + 1), indicators={"own": lambda y, w: 1 / 0})


@pytest.mark.parametrize("transform", [sa.BoxCox(1e300), sa.BoxCox(-200), sa.Dual(100), sa.LogShift(1e20)])
def test_a_lambda_past_the_range_of_numbers_is_refused(transform):
    with pytest.raises(sa.InputError, match="Give a λ nearer to 0"):
        ebp(transform=transform)
