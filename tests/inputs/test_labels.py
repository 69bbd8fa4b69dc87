import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.inputs.labels import label_codes, label_column, label_ranks, match, match_all


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["01001", "01002"], [1002, 1001]),
        ([1001, 1002], [1002.0, 1001.0]),
        (["1001.0", "1002.0"], ["01002", "01001"]),
        (["Wörgl", "Graz"], [" GRAZ ", "wo\u0308rgl"]),
    ],
)
def test_spellings_match_with_a_warning(ours, theirs):
    with pytest.warns(sa.SmallAreaWarning, match="spelling"):
        assert list(match(pd.Index(ours), pd.Index(theirs), "ours", "theirs")) == [1, 0]


def test_spellings_must_match_one_to_one():
    with pytest.raises(sa.InputError, match="one to one"):
        match(pd.Index(["01", "001"]), pd.Index([1, 2]), "ours", "theirs")


def test_an_exact_match_goes_before_a_spelling():
    assert list(match(pd.Index(["a", "A", "NA"]), pd.Index(["NA", "A", "a"]), "ours", "theirs")) == [2, 1, 0]


def test_a_mismatch_names_both_sides_and_the_nearest():
    with pytest.raises(
        sa.InputError, match=r"not in theirs: 'Baden'.*not in ours: 'Badn'.*'Baden' and 'Badn'"
    ):
        match_all(pd.Index(["Graz", "Baden"]), pd.Index(["Badn", "Graz"]), "ours", "theirs")


@pytest.mark.parametrize(
    "labels", [pd.Index(["b", 3, "a", 1.5]), pd.MultiIndex.from_product([["b", "a"], [2021, 2019]])]
)
def test_ranks_follow_the_labels(labels):
    order = np.array([2, 0, 3, 1])
    assert list(label_ranks(labels[order])) == list(label_ranks(labels)[order])
    assert sorted(label_ranks(labels)) == [0, 1, 2, 3]


def test_a_second_spelling_is_reported_in_words_that_suit_categories_too():
    with pytest.warns(sa.SmallAreaWarning, match=r"'Male' .* count as different\.$"):
        assert list(match(pd.Index(["male", "Male"]), pd.Index(["male"]), "ours", "theirs")) == [0, -1]


@pytest.mark.parametrize("values", [[3, -1, 3, 0, -1, 1], [7, 7], [2**63 - 1, -(2**63), 5], [900, 2, 900]])
def test_whole_numbers_are_coded_in_order_however_far_apart(values):
    table = pd.DataFrame({"area": values})
    codes, labels = label_codes(table, "area", "the data")
    pd.testing.assert_index_equal(labels, pd.Index(sorted(set(values)), name="area"))
    in_rows = label_column(table, "area", "the data")
    table.loc[0, "area"] = 99
    assert list(labels[codes]) == list(in_rows) == values


@pytest.mark.parametrize("area", ["name", ["province", "name"]])
def test_areas_of_one_name_are_pointed_to_a_key(area):
    table = pd.DataFrame({"province": [1, 2, 2], "name": ["North", "North", "South"], "y": 1.0, "v": 1.0})
    with pytest.raises(sa.InputError, match=r"area=sa\.Key"):
        sa.fay_herriot("y ~ 1", table, area=area, variance="v")
