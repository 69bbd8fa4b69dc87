"""Direct and GREG results as the data of a model and of the tools."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from survey_samples import area_figures, records, survey

import smallarea as sa

TABLE = records(clusters=20)
LINE = TABLE.income.median()


def test_a_share_of_zero_does_not_come_out_of_a_model_as_certain():
    design = survey(TABLE.assign(poor=TABLE.poor.mask(TABLE.area == "A", 0)))
    for direct in (sa.direct("poor", design, area="area"), sa.greg("poor ~ 1", design, area="area")):
        fit = sa.fay_herriot("poor ~ 1", direct)
        assert_allclose(fit.estimates.direct_variance, direct.estimates.model_variance)
        assert fit.estimates.se["A"] > 0.01 and fit.estimates.gamma["A"] < 1
        assert any("'A'" in note for note in fit.notes)


@pytest.mark.parametrize(("transform", "pooled"), [(None, True), ("arcsin", False)])
def test_the_note_on_a_share_of_zero_names_the_variance_that_the_fit_uses(transform, pooled):
    direct = sa.direct("poor", survey(TABLE.assign(poor=TABLE.poor.mask(TABLE.area == "A", 0))), area="area")
    notes = sa.fay_herriot("poor ~ 1", direct, transform=transform).notes
    assert any("pooled" in note for note in notes) == pooled
    assert any("over the effective" in note or "from the effective" in note for note in notes)


def test_an_area_without_a_sample_is_not_data_for_a_second_model():
    design = survey(TABLE.assign(income=TABLE.income.mask(TABLE.area == "E")))
    for direct in (
        sa.direct("income", design, area="area"),
        sa.greg("income ~ x", design, area="area", means=area_figures()),
    ):
        assert sa.fay_herriot("income ~ 1", direct).estimates.in_sample.tolist() == [True] * 4 + [False]


def test_smoothed_variances_bring_back_an_area_in_one_cluster():
    table = TABLE.assign(area=TABLE.area.mask((TABLE.stratum == "s1") & (TABLE.psu == 2), "hamlet"))
    direct = sa.direct("income", survey(table), area="area")
    assert not sa.fay_herriot("income ~ 1", direct).estimates.in_sample["hamlet"]
    smooth = sa.smooth_variances("mse ~ log(n)", direct)
    assert sa.fay_herriot("income ~ 1", direct, variance=smooth).estimates.in_sample.all()


def test_a_panel_feeds_a_model_over_time():
    direct = sa.direct("income", survey(TABLE), area=["area", "year"])
    fit = sa.fay_herriot("income ~ 1", direct, time=sa.Independent("year"))
    assert fit.estimates.index.equals(direct.estimates.index)
    assert_allclose(fit.estimates.direct, direct.estimates.estimate)


def test_aggregated_areas_are_the_direct_estimates_of_their_regions():
    table = TABLE.assign(region=np.where(TABLE.area < "C", "north", "south"))
    sizes = table.groupby("area").w.sum()
    options = {"indicators": ["mean", "total", "head_count"]}
    areas = sa.direct("income", survey(table), area="area", sizes=sizes, **options)
    regions = sa.direct(
        "income", survey(table), area="region", sizes=table.groupby("region").w.sum(), **options
    )
    columns = ["estimate", "mse"]
    assert_allclose(
        sa.aggregate(areas, by="region").estimates[columns], regions.estimates[columns], rtol=1e-8
    )


def test_probabilities_do_not_take_a_share_of_zero_as_certain():
    design = survey(TABLE.assign(poor=TABLE.poor.mask(TABLE.area == "A", 0)))
    alone, both = (
        sa.direct("poor", design, area="area", indicators=names) for names in ("mean", ["mean", "median"])
    )
    spread = np.sqrt(alone.estimates.model_variance["A"])
    for chances in (
        sa.exceedance(alone, spread),
        sa.exceedance(both["mean"], spread),
        sa.exceedance(both, spread)["mean"],
    ):
        assert_allclose(chances["A"], 0.158655, rtol=1e-5)
    assert_allclose(sa.draws(both["mean"], 2000)["A"].quantile(0.8413), spread, rtol=0.1)


def test_the_periods_of_several_indicators_are_never_pooled():
    panel = sa.direct("income", survey(TABLE), area=["area", "year"], indicators=["mean", "total"])
    sizes = area_figures().set_index("area").N
    together = sa.aggregate(panel, sizes=sizes)
    for name, alone in (
        ("mean", sa.aggregate(panel["mean"], sizes=sizes)),
        ("total", sa.aggregate(panel["total"])),
    ):
        assert_allclose(together[name].estimates.estimate, alone.estimates.estimate)
    assert list(sa.aggregate(panel["total"]).estimates.index) == [("all", 2020), ("all", 2021)]
    assert sa.ranks(panel).max(axis=None) == 5


def test_a_response_that_varies_within_no_area():
    design = survey(TABLE.assign(one=1, poor=TABLE.area < "C"))
    count = sa.direct("one", design, area="area", indicators="total").estimates
    assert_allclose(count.upper, count.estimate + stats.t.ppf(0.975, count.df) * count.se)
    shares = sa.direct("poor", design, area="area")
    assert (shares.estimates.upper > shares.estimates.lower).all() and "within any area" in shares.notes[0]
    with pytest.raises(sa.InputError):
        sa.fay_herriot("poor ~ 1", shares)


def test_a_model_of_direct_estimates_asks_for_its_covariates():
    with pytest.raises(sa.InputError, match=r"no column 'lights'.* as covariates="):
        sa.fay_herriot("poor ~ lights", sa.direct("poor", survey(TABLE), area="area"))


def test_a_survey_in_place_of_a_table_is_told_where_it_goes():
    with pytest.raises(sa.InputError, match=r"not Survey\. .*sa\.direct.*survey\.data"):
        sa.fay_herriot("poor ~ 1", survey(TABLE), area="area")


def test_arcsin_says_when_the_effective_size_is_not_what_the_user_has_in_mind():
    design = survey(TABLE)
    share = sa.direct("poor", design, area="area")
    assert not any("n_eff" in note for note in sa.fay_herriot("poor ~ 1", share, transform="arcsin").notes)
    given = sa.fay_herriot("poor ~ 1", share, transform="arcsin", variance=share.estimates.mse * 2)
    assert any("do not enter the fit" in note for note in given.notes)
    gap = sa.direct("income", design, area="area", indicators="poverty_gap", threshold=LINE)
    notes = sa.fay_herriot("poverty_gap ~ 1", gap, transform="arcsin").notes
    assert any("times the estimated variance" in note for note in notes)


def test_an_area_counted_in_full_keeps_its_share_under_arcsin():
    table = TABLE.assign(
        units=TABLE.groupby("area").area.transform("size") * np.where(TABLE.area == "A", 1, 9)
    )
    direct = sa.direct("poor", sa.Survey(table, strata="area", population_size="units"), area="area")
    row = sa.fay_herriot("poor ~ 1", direct, transform="arcsin").estimates.loc["A"]
    assert_allclose([row.estimate, row.mse], [direct.estimates.estimate["A"], 0], atol=1e-12)


def test_a_stored_total_does_not_borrow_the_variance_of_the_mean():
    design = survey(TABLE)
    stored = sa.direct(
        "income", design, area="area", sizes=design.weights.groupby(TABLE.area).sum()
    ).estimates
    with pytest.raises(sa.InputError, match="variance= is missing"):
        sa.fay_herriot("total ~ 1", stored)
    found = sa.fay_herriot("total ~ 1", stored, se="total_se")
    assert_allclose(found.estimates.direct_variance, stored.total_se**2)
    assert_allclose(sa.aggregate(found).estimates.estimate, found.estimates.estimate.sum())


def test_equal_responses_have_a_variance_of_exactly_zero_between_replicates():
    design = survey(TABLE.assign(income=TABLE.income.mask(TABLE.area == "A", 0.1)))
    direct = sa.direct("income", design, area="area", variance=sa.Bootstrap(50))
    assert direct.estimates.mse["A"] == 0
    assert sa.smooth_variances("mse ~ 1", direct).min() > direct.estimates.mse.drop("A").min()


def test_a_stored_result_keeps_the_bounds_of_a_share_and_its_area():
    both = sa.direct("income", survey(TABLE), area="area", indicators=["mean", "head_count"], threshold=LINE)
    small = sa.direct("income", survey(TABLE.assign(income=TABLE.income / 1e6)), area="area")
    far = pd.DataFrame({"area": [*"ABCDEF"], "x": [*both["head_count"].estimates.estimate, 50]})
    for formula, stored, is_share in (("head_count ~ x", both, True), ("income ~ x", small, False)):
        notes = sa.fay_herriot(formula, stored.estimates, covariates=far).notes
        assert any("outside [0, 1] in area 'F'" in note for note in notes) == is_share


def test_a_covariate_named_size_is_not_the_population():
    households = pd.DataFrame({"area": [*"ABCDE"], "size": [2.1, 2.4, 3.0, 2.2, 2.8]})
    direct = sa.direct("income", survey(TABLE), area="area")
    assert "size" not in sa.fay_herriot("income ~ size", direct, covariates=households).estimates


def test_stored_totals_are_added_up_and_stored_ginis_are_not(tmp_path):
    sizes = TABLE.groupby("area").w.sum()
    for names in ("total", ["mean", "total"]):
        direct = sa.direct("income", survey(TABLE), area="area", indicators=names, sizes=sizes)
        fit = sa.fay_herriot("total ~ 1", sa.export(direct, tmp_path / "totals.csv"))
        assert_allclose(sa.aggregate(fit).estimates.estimate, fit.estimates.estimate.sum())
    ginis = sa.export(sa.direct("income", survey(TABLE), area="area", indicators="gini"), tmp_path / "g.csv")
    with pytest.raises(sa.InputError, match="not defined for 'gini'"):
        sa.aggregate(sa.fay_herriot("estimate ~ 1", ginis), sizes=sizes)


def test_a_table_that_does_not_say_what_it_estimates():
    table = sa.direct("poor", survey(TABLE), area="area").estimates
    assert "are taken for 'gini'" in sa.fay_herriot("gini ~ 1", table).notes[0]
    assert not any("are taken for" in note for note in sa.fay_herriot("estimate ~ 1", table).notes)


def test_smoothing_leaves_out_the_unsampled_areas_of_a_stata_file(tmp_path):
    design = survey(TABLE.assign(income=TABLE.income.mask(TABLE.area == "E")))
    direct = sa.greg("income ~ x", design, area="area", means=area_figures())
    stored = sa.smooth_variances("mse ~ 1", sa.export(direct, tmp_path / "d.dta"), area="area")
    assert_allclose(stored, sa.smooth_variances("mse ~ 1", direct))


def test_row_numbers_before_a_stored_result_are_not_its_areas(tmp_path):
    direct = sa.direct("income", survey(TABLE), area="area")
    table = sa.read_table(sa.export(direct, tmp_path / "d.csv"))
    table.to_csv(tmp_path / "numbered.csv")
    assert list(sa.fay_herriot("income ~ 1", tmp_path / "numbered.csv").estimates.index) == [*"ABCDE"]
    with pytest.raises(sa.InputError, match="area= is missing"):
        sa.fay_herriot("income ~ 1", table.iloc[:, ::-1])
