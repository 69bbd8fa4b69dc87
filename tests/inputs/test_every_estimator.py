"""Every estimator meets each rule on names, keys, codes and gaps: the untidy input gives the tidy result."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import smallarea as sa

_rng = np.random.default_rng(3)
NAMES = [
    f"{province}{district}" for province in "AB" for district in ("Ash", "Elm", "Fir", "Oak", "Yew", "Zed")
]
CODES = {name: 101 + i for i, name in enumerate(NAMES)}
CENSUS = pd.DataFrame({"area": np.repeat(NAMES, 60), "x": _rng.normal(np.repeat(np.arange(12) / 4, 60))})
SAMPLE = CENSUS[:660:4].reset_index(drop=True)
SAMPLE["y"] = 20 + 2 * SAMPLE.x + np.repeat(_rng.normal(size=11), 15) + _rng.normal(size=165)


def means(census):
    keys = [name for name in census if name.lower() != "x"]
    return census.groupby(keys, as_index=False).mean()


def fay_herriot(formula, sample, census, area):
    direct = sa.direct("y", sa.Survey(sample), area=area)
    return sa.fay_herriot(formula, direct, covariates=means(census))


UNIT_LEVEL = {
    "greg": lambda f, s, c, area, **more: sa.greg(f, sa.Survey(s), area=area, census=c, **more),
    "nested_error": lambda f, s, c, area, **more: sa.nested_error(f, s, census=c, area=area, **more),
    "ebp": lambda f, s, c, area, **more: sa.ebp(
        f, s, c, area=area, indicators="mean", transform=None, mse=None, **more
    ),
    "multilevel": lambda f, s, c, area, **more: sa.multilevel(f, s, census=c, area=area, method="ml", **more),
    "estimate": lambda f, s, c, area, **more: sa.estimate(f, sa.Survey(s), census=c, area=area, **more),
}
ESTIMATORS = {
    **UNIT_LEVEL,
    "nested_error from means": lambda f, s, c, area: sa.nested_error(f, s, means=means(c), area=area),
    "fay_herriot": fay_herriot,
    "estimate from means": lambda f, s, c, area: sa.estimate(f, sa.Survey(s), covariates=means(c), area=area),
}
every = pytest.mark.parametrize("name", ESTIMATORS)
unit_level = pytest.mark.parametrize("name", UNIT_LEVEL)


def fitted(name, sample=SAMPLE, census=CENSUS, area="area", formula="y ~ x", **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.SmallAreaWarning)
        return ESTIMATORS[name](formula, sample, census, area, **more)


def require_same(fit, tidy, *words):
    assert_allclose(np.sort(fit.estimates["estimate"]), np.sort(tidy.estimates["estimate"]), rtol=1e-6)
    assert not words or any(all(word in note for word in words) for note in fit.notes)


def keyed(table):
    return table.assign(province=table.area.str[0], district=table.area.str[1:]).drop(columns="area")


@every
def test_a_key_of_two_columns(name, tmp_path):
    fit, tidy = fitted(name, keyed(SAMPLE), keyed(CENSUS), sa.Key("province", "district")), fitted(name)
    require_same(fit, tidy)
    assert fit.estimates.index.names == ["province", "district"]
    assert fit.estimates["estimate"]["B", "Zed"] == pytest.approx(tidy.estimates["estimate"]["BZed"])
    sa.save(fit, tmp_path / "fit.sae")
    pd.testing.assert_frame_equal(sa.load(tmp_path / "fit.sae").estimates, fit.estimates)


@every
def test_names_in_capitals(name):
    require_same(
        fitted(name, SAMPLE.rename(columns=str.upper), CENSUS.rename(columns=str.upper)), fitted(name), "'X'"
    )


@every
def test_the_area_column_under_another_name(name):
    require_same(fitted(name, census=CENSUS.rename(columns={"area": "Bezirk"})), fitted(name), "Bezirk")


@every
def test_value_labels_against_codes(name, tmp_path):
    labels = {"area": {code: label for label, code in CODES.items()}}
    pyreadstat.write_dta(
        SAMPLE.assign(area=SAMPLE.area.map(CODES)), str(tmp_path / "s"), variable_value_labels=labels
    )
    require_same(
        fitted(name, tmp_path / "s", CENSUS.assign(area=CENSUS.area.map(CODES))), fitted(name), "value labels"
    )


@every
def test_a_flagged_code_is_refused(name, tmp_path):
    table = SAMPLE.assign(y=SAMPLE.y.mask(SAMPLE.index == 3, 9998))
    pyreadstat.write_sav(table, str(tmp_path / "s"), variable_value_labels={"y": {9998: "flagged"}})
    with pytest.raises(sa.InputError, match="9998 = flagged"):
        fitted(name, tmp_path / "s")


@every
def test_a_covariate_that_holds_a_code(name):
    census = CENSUS.assign(x=CENSUS.x.mask(CENSUS.area == "BZed", -9999))
    assert any("missing={'x': [-9999]}" in note for note in fitted(name, census=census).notes)


@pytest.mark.parametrize("column", ["x", "y"])
def test_the_code_of_a_margin_is_no_value(column, tmp_path):
    SAMPLE.assign(**{column: SAMPLE[column].mask(SAMPLE.index == 3, -555555555)}).to_csv(tmp_path / "s")
    with pytest.raises(sa.InputError, match=f"{column}' of the sample had -555555555"):
        fitted("nested_error", tmp_path / "s")


@every
def test_yes_and_no(name):
    high = SAMPLE.y > SAMPLE.groupby("area").y.transform("mean") + _rng.normal(size=len(SAMPLE))
    words = SAMPLE.assign(y=np.where(high, "Yes", "NO"))
    require_same(fitted(name, words), fitted(name, SAMPLE.assign(y=high.astype(float))))


@every
def test_a_dot_for_the_other_columns(name):
    require_same(fitted(name, formula="y ~ ."), fitted(name))


@every
def test_a_row_without_an_area(name):
    fit = fitted(name, SAMPLE.assign(area=SAMPLE.area.mask(SAMPLE.index == 3)))
    assert len(fit.estimates) == 12 and any("no label in 1 row" in note for note in fit.notes)


@unit_level
def test_rows_without_a_covariate(name):
    holed = CENSUS.assign(x=CENSUS.x.mask(CENSUS.index % 100 == 1))
    require_same(fitted(name, census=holed, on_missing="drop"), fitted(name, census=holed.dropna()), "8 rows")
    sample = SAMPLE.assign(x=SAMPLE.x.mask(SAMPLE.index == 3, -666666666))
    require_same(fitted(name, sample, on_missing="drop"), fitted(name, sample.drop(3)), "1 row")
    for tables in ({"census": holed}, {"sample": sample}):
        with pytest.raises(sa.InputError, match="on_missing"):
            fitted(name, **tables)


@unit_level
@pytest.mark.parametrize("labelled", ["sample", "census"])
def test_a_factor_as_value_labels_and_as_codes(name, labelled, tmp_path):
    tables = {key: own.assign(g=own.index % 3 + 1) for key, own in (("sample", SAMPLE), ("census", CENSUS))}
    labels = {"g": {1: "town", 2: "farm", 3: "city"}}
    pyreadstat.write_dta(tables[labelled], str(tmp_path / "t"), variable_value_labels=labels)
    fit = fitted(name, **{**tables, labelled: tmp_path / "t"}, formula="y ~ x + C(g)")
    require_same(fit, fitted(name, **tables, formula="y ~ x + C(g)"), "value labels")


@unit_level
def test_a_term_that_depends_on_other_rows(name):
    with pytest.raises(sa.InputError, match="other rows"):
        fitted(name, formula="y ~ I(x - x.mean())")


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if not name.startswith("estimate")])
def test_an_estimate_below_zero(name):
    fit = fitted(name, census=CENSUS.assign(x=CENSUS.x.mask(CENSUS.area == "BZed", -15)))
    assert any("below 0" in note and "BZed" in note for note in fit.notes)
