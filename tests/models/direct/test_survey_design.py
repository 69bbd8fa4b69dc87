"""Describing a design, and the mistakes that can be made in it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from survey_samples import records, survey, with_jackknife

import smallarea as sa

TABLE, NAMES, SCALES = with_jackknife(records())


def mse(design):
    return sa.direct("income", design, area="area").estimates.mse


def spoiled(column, value):
    table = TABLE.astype({column: object})
    table.loc[[4, 9], column] = value
    return table


def test_clusters_nest_in_strata():
    assert_allclose(mse(survey()), mse(survey(TABLE.assign(psu=TABLE.stratum + TABLE.psu.astype(str)))))
    assert repr(survey()).startswith("<Survey: 288 rows, 4 strata, 32 clusters, weights that sum to")


def test_strata_from_several_columns():
    table = TABLE.assign(north=TABLE.stratum < "s2", urban=TABLE.stratum.isin(["s0", "s2"]))
    assert_allclose(mse(survey(table, strata=["north", "urban"])), mse(survey()))


def test_population_sizes_give_the_weights():
    by_column = survey(weights=None, population_size="psus")
    assert_allclose(by_column.weights, TABLE.psus / 8)
    assert_allclose(
        mse(by_column), mse(survey(weights=None, population_size=TABLE.groupby("stratum").psus.max()))
    )
    assert_allclose(sa.Survey(TABLE, population_size=2880).weights, 10)


def test_replicates_by_pattern():
    named = survey(TABLE, replicates=NAMES, replicate_scale=SCALES)
    assert_allclose(mse(survey(TABLE, replicates="r_*", replicate_scale=7 / 8)), mse(named))
    assert "replicates" in sa.direct("income", named, variance="linearization").notes[0]
    assert "jackknife" in sa.direct("income", named, indicators="median").notes[0]


@pytest.mark.parametrize(
    ("table", "design", "message"),
    [
        (spoiled("w", -1), {}, r"'w' \(weights\) of the survey is negative in rows 5 and 10"),
        (spoiled("w", np.nan), {}, "'w' of the survey is missing in rows 5 and 10"),
        (spoiled("w", "n.b."), {}, "should hold numbers, but has 'n.b.' in rows 5 and 10"),
        (spoiled("stratum", None), {}, "'stratum' of the survey has no label in rows 5 and 10"),
        (spoiled("psu", np.nan), {}, "'psu' of the survey has no label in rows 5 and 10"),
        (spoiled("psus", 99), {"population_size": "psus"}, "several values within 's0'"),
        (
            spoiled("stratum", "alone").drop(index=9),
            {},
            "only one cluster in stratum 'alone'.*single_cluster",
        ),
        (spoiled(NAMES[3], None), {"replicates": NAMES, "replicate_scale": 1}, "missing in rows 5 and 10"),
        (TABLE.assign(w=0), {}, "0 in every row"),
        (TABLE[:0], {}, "no rows"),
        (TABLE, {"strata": "strata"}, "Did you mean 'stratum'"),
        (TABLE, {"clusters": "stratum", "single_cluster": "average"}, "No stratum has more than one"),
        (TABLE, {"clusters": ["psu", "kind"], "population_size": "psus"}, "one entry for each stage"),
        (TABLE, {"clusters": ["psu", "kind"], "population_size": [None, "psus"]}, "stage above"),
        (
            TABLE,
            {"clusters": ["psu", "x"], "population_size": ["psus", None], "weights": None},
            "every stage",
        ),
        (TABLE, {"clusters": ["psu", "psu"]}, "twice"),
        (TABLE, {"replicates": NAMES, "replicate_method": "jkn"}, "needs replicate_scale"),
        (TABLE, {"replicates": NAMES, "replicate_method": "brr", "fay": 0.3}, "coefficient of"),
        (TABLE, {"replicates": NAMES, "replicate_method": "fay", "fay": 1}, "below 1"),
        (TABLE, {"replicate_method": "brr"}, "needs replicates"),
        (TABLE, {"population_size": 100}, "With strata"),
        (TABLE.assign(psus=0.1), {"population_size": "psus"}, "not a sampling fraction"),
        (TABLE, {"single_cluster": "remove"}, "not known"),
        (TABLE, {"replicates": NAMES}, "need replicate_scale"),
        (TABLE, {"replicate_scale": 1}, "needs replicates"),
        (TABLE, {"replicates": NAMES, "replicate_scale": [1, 2]}, "2 values for 32"),
        (TABLE, {"replicates": NAMES[:1], "replicate_scale": 1}, "two or more"),
        (TABLE, {"replicates": "rep*", "replicate_scale": 1}, r"no column 'rep\*'"),
        (TABLE.assign(a=1.0, b=1.0), {"replicates": ["a", "b"], "replicate_scale": 1}, "multiply them"),
    ],
)
def test_bad_designs(table, design, message):
    with pytest.raises(sa.InputError, match=message):
        mse(survey(table, **design))
