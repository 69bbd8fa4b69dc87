"""The population as means, totals or a census: all must give the same fit, or say why they cannot."""

import numpy as np
import pandas as pd
import pytest
from nested_data import country
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.inputs.formulas.linearity import is_linear
from smallarea.inputs.population import census as census_module
from smallarea.results.result import contents

SAMPLE, MEANS, CENSUS = country(areas=20)
TOTALS = MEANS.assign(x=MEANS["x"] * MEANS["N"], k=MEANS["k"] * MEANS["N"])


def fit(formula="y ~ x + z", sample=SAMPLE, **more):
    return sa.nested_error(formula, sample, area="area", **more)


def same(one, other):
    columns = ["estimate", "mse", "total"]
    assert_allclose(one.estimates[columns], other.estimates[columns], rtol=1e-9)


@pytest.mark.parametrize(
    "terms",
    ["x + z", "x * region", "scale(x) * z", "I(x / 1000 + k) + exp(z)", "x:exp(z) + C(region) - 1", "1"],
)
def test_means_totals_and_census_agree(terms):
    formula, scales = f"y ~ {terms}", {"error_scale": "k", "effect_scale": "a"}
    whole = fit(formula, census=CENSUS, **scales)
    same(whole, fit(formula, means=MEANS, size="N", **scales))
    same(whole, fit(formula, totals=TOTALS, size="N", **scales))
    same(whole, fit(formula, totals=TOTALS.assign(z=MEANS["z"] * MEANS["N"]), size="N", **scales))
    assert not whole.notes


@pytest.mark.parametrize(
    ("term", "column", "values"),
    [
        ("log(x)", "log(x)", np.log(CENSUS["x"])),
        ("I(x**2)", "I(x ** 2)", CENSUS["x"] ** 2),
        ("abs(x)", "abs(x)", CENSUS["x"]),
        ("x:k", "x:k", CENSUS["x"] * CENSUS["k"]),
        ("sex", "sex[T.m]", CENSUS["sex"] == "m"),
    ],
)
def test_other_terms_need_a_census_or_their_own_column(term, column, values):
    formula = f"y ~ z + {term}"
    with pytest.raises(sa.InputError, match="cannot be worked out from the table of means") as caught:
        fit(formula, means=MEANS)
    assert repr(column) in str(caught.value) and "census=" in str(caught.value)
    means = MEANS.assign(**{column: values.groupby(CENSUS["area"]).mean().to_numpy()})
    same(fit(formula, means=means, size="N"), fit(formula, census=CENSUS))


@pytest.mark.parametrize(
    ("term", "linear"),
    [
        ("center(x):z", True),
        ("I(-x * z + 2)", True),
        ("I(`a b` / z)", True),
        ("I(z / x)", False),
        ("I(x * `a b`)", False),
        ("I(x > 3)", False),
        ("np.maximum(x, 0)", False),
        ("poly(x, 2)", False),
        ("C(x)", False),
        ("sex:z", False),
        ("poly(z, 2):x", True),
    ],
)
def test_linearity_is_read_from_the_text(term, linear):
    assert is_linear(term, ["x", "a b", "sex"], ["sex"]) == linear


@pytest.mark.parametrize("population", [{"means": MEANS, "size": "N"}, {"census": CENSUS}])
def test_area_level_covariates_are_joined(population):
    joined = fit("y ~ x + z + region", SAMPLE.drop(columns=["z", "region"]), **population)
    same(joined, fit("y ~ x + z + region", census=CENSUS))
    assert "area-level covariate" in joined.notes[0]


def test_an_area_level_covariate_may_be_in_the_sample_alone():
    means = MEANS[:18]
    same(fit(means=means.drop(columns="z"), size="N"), fit(means=means, size="N"))
    assert "make the two agree" in fit(means=means.assign(z=means["z"] + 1)).notes[0]


def test_no_table_is_needed_without_covariates():
    sizes = MEANS.set_index("area")["N"]
    wanted = fit("y ~ 1", means=MEANS[:18], size="N")
    same(fit("y ~ 1", size=sizes), wanted)
    same(fit("y ~ 1", SAMPLE.assign(N=SAMPLE["area"].map(sizes)), size="N"), wanted)


def test_weighted_cells_stand_for_their_units():
    cells = CENSUS.groupby(["area", "sex", "z"]).size().rename("units").reset_index()
    wanted = fit("y ~ sex * z", census=CENSUS)
    same(fit("y ~ sex * z", census=cells, size="units"), wanted)
    repeated = CENSUS.assign(N=CENSUS.groupby("area")["x"].transform("size"))
    same(fit("y ~ sex * z", census=repeated, size="N"), wanted)
    assert "each row stands for" in fit(census=CENSUS.assign(N=500), size="N").notes[0]


@pytest.mark.parametrize("kind", ["frame", "parquet", "csv"])
def test_a_census_in_pieces_and_any_order(kind, tmp_path, monkeypatch):
    options = {"formula": "y ~ log(x) + sex + z", "sample": SAMPLE.drop(columns="z"), "effect_scale": "a"}
    wanted = fit(census=CENSUS, **options)
    monkeypatch.setattr(census_module, "CHUNK_ROWS", 100)
    monkeypatch.setattr(census_module, "WHOLE_TEXT_BYTES", 100)
    census = CENSUS.sample(frac=1, random_state=0)
    for i in range(3):
        getattr(census[i::3], "to_csv" if kind == "csv" else "to_parquet")(
            tmp_path / f"{i}.{kind}", index=False
        )
    result = fit(census=census if kind == "frame" else tmp_path, **options)
    same(result, wanted)
    table = contents(result).area_table
    assert list(table["region"]) == list(MEANS["region"]) and "x" not in table
    assert_allclose(table["a"], MEANS["a"])


def test_labels_are_matched_and_spelled_as_in_the_sample():
    sample = SAMPLE.assign(area=SAMPLE["area"].str.replace("a", "01"))
    means = MEANS.assign(area=100 + np.arange(20))
    result = fit(sample=sample, means=means, size="N")
    assert list(result.estimates.index) == [f"01{i:02}" for i in range(20)] and "Matched" in result.notes[0]
    same(result, fit(means=MEANS, size="N"))
    numbered = fit(sample=sample.astype({"area": int}), means=means.assign(area=result.estimates.index))
    assert list(numbered.estimates.index) == list(means["area"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the population"),
        ({"means": MEANS, "census": CENSUS}, "one way only"),
        ({"totals": TOTALS}, "totals= needs size="),
        ({"means": CENSUS}, "a table of units goes in census="),
        ({"means": MEANS[1:]}, "In the sample but not in the table of means: 'a00'"),
        ({"census": CENSUS[CENSUS["area"] != "a03"]}, "In the sample but not in the census: 'a03'"),
        ({"means": MEANS.drop(columns="x")}, "no column 'x'"),
        ({"means": MEANS.assign(x=MEANS["x"].shift())}, "'x' of the table of means is missing in area 'a00'"),
        ({"means": MEANS.assign(N=7), "size": "N"}, r"'a07' \(8 of 7\)"),
        ({"means": MEANS.assign(N=0), "size": "N"}, "not positive"),
        ({"means": MEANS, "size": "NN"}, "Did you mean 'N'"),
        ({"means": MEANS.assign(region="east"), "formula": "y ~ region"}, "differs from the sample's"),
        ({"census": CENSUS.assign(sex="d"), "formula": "y ~ sex"}, "'d', which the sample lacks"),
        ({"census": CENSUS, "sample": SAMPLE.drop(columns="x")}, "in the census it varies"),
        ({"census": CENSUS, "formula": "y ~ xx"}, "no column 'xx'.* in the sample"),
        ({"census": CENSUS[:0]}, "no rows"),
        ({"census": CENSUS, "size": pd.Series([1])}, "counts the units"),
        ({"formula": "y ~ 1", "size": "w"}, "varies within areas"),
    ],
)
def test_bad_populations_are_named(options, message):
    with pytest.raises(sa.InputError, match=message):
        fit(**options)


def test_a_fault_in_a_census_file_names_the_file(tmp_path):
    CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 6)).to_parquet(tmp_path / "people.parquet")
    with pytest.raises(sa.InputError, match=r"'x' of the census file .*people.parquet' is missing in row 7"):
        fit(census=tmp_path / "people.parquet")


def test_a_category_in_two_spellings_is_noted():
    sample = SAMPLE.assign(sex=["M", *SAMPLE["sex"][1:]])
    assert "differ only in spelling: 'M' and 'm'" in fit("y ~ sex", sample, census=CENSUS).notes[0]
