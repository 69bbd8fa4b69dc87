"""A result stays what it was when the tables that it was made from are edited afterwards."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import smallarea as sa

UNITS, QUICK = "income ~ education + members", {"workers": 1, "mse": sa.Bootstrap(2)}


def tables():
    country = sa.simulate(12, households=40, sample_size=12, seed=3)
    areas = country.covariates.merge(country.direct, on="district").dropna()
    areas = areas.assign(income_variance=2e4, poor_variance=0.005, population=areas["population"] * 1.0)
    by_area = areas.set_index("district")
    held = {"sample": country.sample, "census": country.census, "areas": areas, "all": country.covariates}
    held["variance"] = by_area["income_variance"]
    return {name: table.copy() for name, table in held.items()}


def overwrite(table):
    """Other numbers in the same memory."""
    if isinstance(table, pd.Series):
        table.iloc[:] = table.to_numpy()[::-1] * 2
        return
    for name in table.select_dtypes("number"):
        table.loc[:, name] = table[name].to_numpy()[::-1] * 2


def survey(t):
    return sa.Survey(t["sample"], weights="weight", strata="stratum", clusters="cluster")


def area_model(t, **options):
    options = {"variance": "income_variance", **options}
    return sa.fay_herriot("income ~ benefits", t["areas"], area="district", **options)


def unit_model(t, **options):
    return sa.nested_error(UNITS, t["sample"], area="district", census=t["census"], **options)


FITS = {
    "direct": lambda t: sa.direct("income", survey(t), area="district"),
    "greg": lambda t: sa.greg(UNITS, survey(t), area="district", census=t["census"]),
    "fay_herriot": area_model,
    "series": lambda t: area_model(t, variance=t["variance"]),
    "multivariate": lambda t: sa.multivariate_fay_herriot(
        ["income ~ benefits", "poor ~ benefits"],
        t["areas"],
        area="district",
        variance={"income": "income_variance", "poor": "poor_variance"},
    ),
    "nested_error": lambda t: unit_model(t, weights="weight"),
    "bayes": lambda t: unit_model(t, method="bayes"),
    "ebp": lambda t: sa.ebp(UNITS, t["sample"], t["census"], area="district", indicators="mean", **QUICK),
    "multilevel": lambda t: sa.multilevel(
        UNITS + " + (1|district)", t["sample"], area="district", census=t["census"], method="ml"
    ),
    "estimate": lambda t: sa.estimate("income ~ benefits", survey(t), area="district", covariates=t["all"]),
}
READINGS = {
    "estimates": lambda fit: fit.estimates,
    "residuals": lambda fit: fit.residuals,
    "fitted": lambda fit: fit.fitted,
    "random_effects": lambda fit: fit.random_effects,
    "draws": lambda fit: sa.draws(fit, 3),
    "aggregate": lambda fit: sa.aggregate(fit, sizes="population").estimates,
    "unit_weights": sa.unit_weights,
    "criteria": sa.criteria,
    "cross_validate": lambda fit: sa.cross_validate(fit, folds=2).predictions,
    "predict": lambda fit: fit.predict().estimates,
}


def readings(fit):
    found = {}
    for name, read in READINGS.items():
        try:
            found[name] = pd.DataFrame(read(fit))
        except sa.InputError:  # not offered by this model
            continue
    return found


@pytest.mark.parametrize("name", FITS)
def test_a_result_outlasts_edits(name):
    own = tables()
    fit = FITS[name](own)
    for table in own.values():
        overwrite(table)
    found, expected = readings(fit), readings(FITS[name](tables()))
    assert list(found) == list(expected) and "estimates" in found
    for reading, table in expected.items():
        assert_frame_equal(found[reading], table, obj=reading)


def test_a_survey_outlasts_edits_of_what_it_hands_out():
    design = survey(tables())
    before = sa.direct("income", design, area="district").estimates
    overwrite(design.data)
    overwrite(design.weights)
    assert_frame_equal(sa.direct("income", design, area="district").estimates, before)
