"""Codes for no answer, value labels, responses, and names that are spelled another way."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from reader_samples import read

import smallarea as sa
from smallarea.base.notes import collected, silenced
from smallarea.inputs.codebook import value_labels_known, variable_label
from smallarea.inputs.columns import Rows, column, numeric_column
from smallarea.inputs.formulas.conditions import is_condition, row_condition
from smallarea.inputs.labels import label_column, match
from smallarea.inputs.periods import period_times
from smallarea.inputs.responses import note_outside_range, response_column
from smallarea.inputs.second_table import load_second
from smallarea.inputs.tables import load_table

NAN, ROWS = np.nan, Rows("the survey")


def heard(function, *arguments, **options):
    """The value, and the notes joined into one text."""
    with silenced(), collected() as notes:
        return function(*arguments, **options), " ".join(notes)


def stata(tmp_path, values, names):
    table = pd.DataFrame({"v": values})
    pyreadstat.write_dta(
        table, str(tmp_path / "t"), variable_value_labels={"v": names}, column_labels=["Asked"]
    )
    return tmp_path / "t"


@pytest.mark.parametrize(
    ("code", "name", "refused"),
    [(9998, "flagged", True), (999, "other", True), (-9, "skipped", True), (98, "Don't know", True),
     (91, "91 or older", False), (500, "500+", False), (0, "none", False)],
)  # fmt: skip
def test_labelled_codes_outside_a_measurement(tmp_path, code, name, refused):
    path = stata(tmp_path, [*range(15, 91), code], {code: name})
    table, said = read(path)
    assert variable_label(table[1:], "v") == "Asked"
    if not refused:
        assert numeric_column(table, "v", ROWS)[-1] == code
        return
    assert f"{code} = {name}" in said
    for own in (table, table[5:].assign(w=1), pickle.loads(pickle.dumps(table)), copy.deepcopy(table)):
        with pytest.raises(sa.InputError, match=rf"missing=\{{'v': \[{code}\]"):
            numeric_column(own, "v", ROWS)
    assert len(numeric_column(table[:-1], "v", ROWS)) == 76
    for missing, last in (({"v": [code]}, NAN), ({"V": name}, NAN), ([code], NAN), ({"v": []}, code)):
        for given in (path, table):
            own, _ = heard(load_table, given, "data", missing=missing)
            assert_array_equal(numeric_column(own, "v", ROWS, missing=True)[-2:], [90, last])
    assert table.v.iloc[-1] == code


def test_each_flagged_code_needs_its_word(tmp_path):
    path = stata(tmp_path, [*range(15, 91), 995, 998, -666666666], {995: "other", 998: "flagged"})
    with pytest.raises(sa.InputError, match=r"\[995\]"):
        numeric_column(read(path, missing={"v": [998]})[0], "v", ROWS, missing=True)
    assert read(path, missing={"v": [995, 998]})[0].v.count() == 76


def test_a_one_that_is_labelled_no_is_reported(tmp_path):
    for names, words in (({0: "Yes", 1: "No"}, "1 is labelled 'No'"), ({0: "No", 1: "Yes"}, "")):
        said = heard(response_column, sa.read_table(stata(tmp_path, [0, 1], names)), "v", ROWS)[1]
        assert words in said if words else not said


def test_a_labelled_answer_without_its_third_code_is_an_indicator(tmp_path):
    path = stata(tmp_path, [0, 1, 8], {0: "absent", 1: "present", 8: "unsure"})
    for given in (path, sa.read_table(path)):
        assert_array_equal(load_table(given, "data", missing={"v": [8]}).v, [0, 1, NAN])


def test_a_list_of_codes_spares_labels_and_says_where_it_struck():
    table = pd.DataFrame({"area": [99, 1], "y": [99, 2], "text": ["99", "3"], "w": [1.0, 2.0]})
    found, said = heard(load_table, table, "data", labels=["area"], missing=[99])
    assert found.area.tolist() == [99, 1] and "'y' (1), 'text' (1)." in said
    assert_array_equal(found[["y", "text"]], [[NAN, NAN], [2, 3]])
    for missing, words in (({"z": [1]}, "no column 'z'"), ([None], "list of codes"), (True, "list of codes")):
        with pytest.raises(sa.InputError, match=words):
            load_table(table, "data", missing=missing)


@pytest.mark.parametrize("dtype", ["int64", "float32", "Int64", "str"])
def test_the_census_bureaus_codes_in_a_frame(dtype):
    table = pd.DataFrame({"v": [5, -666666666, -555555555]}).astype(dtype)
    values, said = heard(numeric_column, table, "v", ROWS, missing=True)
    assert_array_equal(values, [5, NAN, NAN])
    assert "no value" in said
    assert_array_equal(heard(numeric_column, table, "v", ROWS, missing=True, margin=True)[0], [5, NAN, 0])


def test_value_labels_match_their_codes_within_a_call(tmp_path):
    table = sa.read_table(stata(tmp_path, [30, 10], {10: "Ash", 20: "Elm", 30: "Fir"}))
    with value_labels_known():
        names = label_column(table, "v", "the data")
        found, said = heard(match, names, pd.Index(["010", "020", "030"]), "the data", "the map")
        assert found.tolist() == [2, 0] and "'Fir' = '030'" in said
        assert heard(match, pd.Index([10, 20, 30]), names, "the map", "the data")[0].tolist() == [1, -1, 0]
        # A second file numbers the same names in another way.
        label_column(sa.read_table(stata(tmp_path, [10, 30], {30: "Ash", 10: "Fir"})), "v", "the other")
        assert match(names, pd.Index([10, 30]), "the data", "the map").tolist() == [-1, -1]
    assert match(names, pd.Index([10, 30]), "the data", "the map").tolist() == [-1, -1]


@pytest.mark.parametrize(
    ("values", "words"),
    [([0, 1, 99], "[99]"), ([1, 2], "coded 1 and 2"), ([1, 2, 8, 9], "[8, 9]"), ([0, 1, -9], "[-9]"),
     ([15, 30, 41, 999], "[999]"), ([0, 1], ""), ([0, 1, 2], ""), ([20, 70, 99], ""), ([0, 1, 3, 9], ""),
     ([-9, 0, 800, 25000], "[-9]"), ([-2, -1, 0, 1, 2, 3], ""), ([-9, -5, 0, 4], "")],
)  # fmt: skip
def test_responses_that_look_coded(values, words):
    table = pd.DataFrame({"y": values})
    y, said = heard(response_column, table, "y", ROWS)
    assert y.tolist() == values and (words in said if words else not said)
    assert not heard(response_column, table, "y", ROWS, counts=True)[1]


def test_yes_and_no():
    for dtype in (object, "category"):
        table = pd.DataFrame({"y": ["Yes", "no ", None, "TRUE"]}, dtype=dtype)
        assert_array_equal(response_column(table, "y", ROWS, missing=True), [1, 0, NAN, 1])
    with pytest.raises(sa.InputError, match=r"missing=\{'y': \['Refused'\]"):
        response_column(pd.DataFrame({"y": ["yes", "no", "Refused"]}), "y", ROWS)


@pytest.mark.parametrize(
    ("observed", "words"),
    [([0, 0.9], ["below 0 in area 'a'", "above 1 in areas 'b' and 'c'"]),
     ([2, 90], ["above 100 in area 'c'"]), ([-1, 0.5], [])],
)  # fmt: skip
def test_estimates_outside_the_natural_range(observed, words):
    estimates, labels = np.array([-0.1, 1.2, 101]), pd.Index(list("abc"))
    _, said = heard(note_outside_range, np.array(observed), estimates, labels, "y")
    assert all(own in said for own in words) and bool(said) == bool(words)


@pytest.mark.parametrize(
    ("years", "far"),
    [([2017, 2018, 2019, 20180], "20180"), ([218, 2017, 2018, 2019, 20180], "218 and 20180"),
     ([2000, 2010, 2019, 2020], ""), ([2005, 2019, 2020], "")],
)  # fmt: skip
def test_a_year_far_from_the_rest(years, far):
    _, said = heard(period_times, pd.Index(years), "year")
    assert f"has {far}," in said if far else not said


def test_names_in_another_spelling():
    table = pd.DataFrame({"NIGHT LIGHTS": [1], "Age": [2], "AGE": [3]})
    found, said = heard(load_table, table, "data", columns=["night_lights", None, table.Age])
    assert list(found) == ["night_lights", "Age", "AGE"] and "'NIGHT LIGHTS'" in said
    with pytest.raises(sa.InputError, match="no column 'age'"):
        column(table, "age", "the data")


def test_the_area_column_under_another_name():
    first = pd.DataFrame({"area": [1, 2, 3]})
    second = pd.DataFrame({"Unnamed: 0": [1, 2, 3], "code": ["03", "01", "02"], "x": [1, 2, 3]})
    found, said = heard(load_second, second, "covariates", "area", first, columns=["x"])
    assert found.area.tolist() == ["03", "01", "02"] and "'code'" in said
    with pytest.raises(sa.InputError, match="'code' and 'x' could each be it"):
        load_second(second, "covariates", "area", first)


PEOPLE = pd.DataFrame(
    {
        "age": [10, 20, NAN, 40],
        "sex": ["f", "m", "f", None],
        "hh.size": [1, 2, 3, 4],
        "urban": [True, False] * 2,
    }
).assign(share=np.float32([0.1, 0.2, 0.3, 0.1]), day=pd.date_range("2024-01-30", periods=4))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age >= 18", [0, 1, NAN, 1]),
        ("age >= 18 & sex == 'f'", [0, 0, NAN, NAN]),
        ('age > 30 or sex = "f"', [1, 0, 1, 1]),
        ("!(15 < age <= 20)", [1, 0, NAN, 1]),
        ("hh.size %in% c(1, 4)", [1, 0, 0, 1]),
        ("sex not in ['f']", [0, 1, 0, NAN]),
        ("log(hh.size^2) > 1 and urban == TRUE", [0, 0, 1, 0]),
        ("urban", [1, 0, 1, 0]),
        ("~is.na(age)", [1, 1, 0, 1]),
        ("share == 0.1", [1, 0, 0, 1]),
        ("day >= '2024-02-01'", [0, 0, 1, 1]),
    ],
)
def test_conditions(text, expected):
    assert_array_equal(row_condition(text, PEOPLE, ROWS), expected)
    assert is_condition(text, PEOPLE.columns) == (text != "urban")


@pytest.mark.parametrize(
    ("text", "words"),
    [("open('f') > 1", "not allowed"), ("age.mean() > 1", "not allowed"), ("age", "age is neither"),
     ("age > '18'", "without quotes"), ("1 < 2", "no column"), ("age >", "Cannot read"), ("ag > 1", "'age'")],
)  # fmt: skip
def test_conditions_that_are_refused(text, words):
    with pytest.raises(sa.InputError, match=words):
        row_condition(text, PEOPLE, ROWS)


def test_a_condition_takes_a_label_or_its_code(tmp_path):
    table = sa.read_table(stata(tmp_path, [2, 1, 3], {1: "low", 2: "mid", 3: "high"}))
    for text in ("v >= 2", "v != 'low'", "v > 'low'"):
        assert row_condition(text, table, ROWS).tolist() == [1, 0, 1]
    assert "never 'F'" in heard(row_condition, "sex == 'F'", PEOPLE, ROWS)[1]


@pytest.mark.parametrize("dtype", ["float32", "float64", "int64"])
def test_a_publishers_code_is_missing_in_any_precision(dtype):
    table = pd.DataFrame({"rent": np.array([700, -666666666, 900], dtype=dtype)})
    assert_array_equal(row_condition("missing(rent)", table, ROWS), [0, 1, 0])
