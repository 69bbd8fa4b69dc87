"""Ratios, categories, conditions, subpopulations and several responses, and how they reach the models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from survey_samples import STAGES, records, staged_records, survey

import smallarea as sa

TABLE = records()
FEW = sa.Bootstrap(20)


def by_area(y="income", table=TABLE, **options):
    return sa.direct(y, survey(table), **{"area": "area", **options})


def said(fit, *words):
    return any(all(word in note for word in words) for note in fit.notes)


@pytest.mark.parametrize("variance", ["linearization", FEW])
def test_each_of_several_responses_keeps_its_own_rows(variance):
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index % 7 == 0))
    fit = by_area(["income", "x", "x > 4", "kind"], table, variance=variance)
    assert list(fit.estimates.index.unique("response"))[2:] == [
        "x > 4",
        "kind=city",
        "kind=farm",
        "kind=town",
    ]
    for name, y in {"income": "income", "x": "x", "x > 4": "x > 4", "kind=farm": "kind == 'farm'"}.items():
        assert_frame_equal(fit[name].estimates, by_area(y, table, variance=variance).estimates)


def test_several_indicators_of_several_responses():
    fit = by_area(["income", "x"], indicators=["mean", "head_count"], variance=FEW)
    assert list(fit.estimates.index.unique(0)) == [
        "mean[income]",
        "head_count[income]",
        "mean[x]",
        "head_count[x]",
    ]
    assert_frame_equal(
        fit["head_count[x]"].estimates, by_area("x", indicators="head_count", variance=FEW).estimates
    )
    totals = sa.aggregate(by_area(["income", "x"], indicators="total")).estimates
    assert_allclose(totals.estimate, TABLE.w @ TABLE[["income", "x"]])


def test_shares_of_categories_add_to_one_without_error():
    table = TABLE.assign(code=TABLE.kind.map({"city": 1, "farm": 2, "town": 10}).mask(TABLE.index < 3))
    fit = by_area("C(code)", table)
    assert fit.estimates.index.names == ["category", "area"]
    assert list(fit.estimates.index.unique(0)) == ["1", "2", "10"] and said(fit, "missing in 3 rows")
    assert_allclose(fit.estimates.estimate.groupby("area").sum(), 1)
    assert_allclose(fit.covariance().groupby("area").sum(), 0, atol=1e-15)
    counts = by_area("kind", area=None, indicators="total").estimates.estimate
    assert_allclose(counts, TABLE.groupby("kind").w.sum())


@pytest.mark.parametrize("variance", ["linearization", FEW])
def test_a_ratio_of_conditions_is_a_share_of_a_subpopulation(variance):
    columns = ["estimate", "mse"]
    ratio = by_area("poor == 1 and x < 4", denominator="x < 4", variance=variance)
    share = by_area("poor", where="x < 4", variance=variance)
    assert_allclose(ratio.estimates[columns], share.estimates[columns])
    assert ratio.estimates.lower.min() > 0


def test_a_ratio_without_a_denominator_in_an_area():
    table = TABLE.assign(x=TABLE.x.mask(TABLE.area == "A", 0).mask(TABLE.index == 100))
    fit = by_area(table=table, denominator="x")
    assert fit.estimates.mse.isna().tolist() == [True] + [False] * 4
    assert said(fit, "not defined", "'A'") and said(fit, "'income / x' is missing in 1 row")
    assert np.isnan(fit.covariance()).to_numpy().sum() == 1


def test_a_subpopulation_has_the_poverty_line_of_all():
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index == 5), area=TABLE.area.mask(TABLE.index < 4))
    options = {"indicators": "head_count", "variance": FEW}
    fit = by_area(table=table, where="x < 4", **options)
    outside = by_area(table=table.assign(area=table.area.where(table.x < 4).fillna("Z")), **options)
    assert_allclose(
        fit.estimates[["estimate", "mse", "df"]], outside.estimates[["estimate", "mse", "df"]][:5]
    )
    assert fit.statistics["threshold"] == by_area(**options).statistics["threshold"]
    assert said(fit, "'x < 4' open in 1 row") and said(fit, "no label in 4 rows")


def test_a_weight_may_be_missing_where_no_estimate_needs_it():
    table = TABLE.assign(w=TABLE.w.mask(TABLE.kind == "farm"))
    assert_frame_equal(*(by_area(table=t, where="kind != 'farm'").estimates for t in (table, TABLE)))
    with pytest.raises(sa.InputError, match="'w' of the survey is missing in rows"):
        by_area(table=table)


def test_an_area_with_one_cluster_in_each_stratum_keeps_an_interval():
    table = TABLE.assign(area=TABLE.area.mask(TABLE.psu == 1, "spread"))
    found = by_area(table=table).estimates.loc["spread"]
    assert found.df == 1
    assert_allclose(found.upper - found.estimate, 12.7062 * found.se, rtol=1e-5)


def test_a_cluster_taken_with_certainty_is_a_stratum_of_the_next_stage():
    table = staged_records().query("stratum == 0")
    staged = sa.direct("score", sa.Survey(table, **STAGES), area="school").estimates
    below = {"strata": "school", **{name: STAGES[name][1:] for name in ("clusters", "population_size")}}
    assert_frame_equal(staged, sa.direct("score", sa.Survey(table, **below), area="school").estimates)
    assert (staged.mse > 0).all()


def test_the_bootstrap_of_three_stages_has_the_linearised_variance():
    design = sa.Survey(staged_records().query("stratum < 2").assign(one=lambda t: t.score - 55), **STAGES)
    linear, drawn = (
        sa.direct("one", design, area="stratum", indicators="total", variance=variance).estimates.mse
        for variance in ("linearization", sa.Bootstrap(6000))
    )
    assert_allclose(drawn, linear, rtol=0.06)


def test_a_key_with_periods_and_sizes():
    table = TABLE.assign(side=TABLE.area < "C", name=TABLE.area.replace({"C": "A", "D": "B"}))
    key, sizes = sa.Key("side", "name"), table.groupby(["side", "name"]).w.sum()
    fit = by_area(["income", "x"], table, area=[key, "year"], sizes=sizes[::-1])
    assert fit.estimates.index.names == ["response", "side", "name", "year"]
    plain = by_area("x", area=["area", "year"], sizes=TABLE.groupby("area").w.sum())
    assert_allclose(fit["x"].estimates.mse.sort_values(), plain.estimates.mse.sort_values())
    keyed = by_area(table=table, area=key)
    smooth = sa.smooth_variances("mse ~ log(n)", keyed)
    assert sa.fay_herriot("income ~ 1", keyed, variance=smooth).estimates.index.equals(keyed.estimates.index)
    means = table.groupby(["side", "name"]).x.mean().reset_index()
    assert sa.greg("income ~ x", survey(table), area=key, means=means).estimates.index.equals(smooth.index)


@pytest.mark.parametrize("stored", [None, "d.csv", "d.sae"])
def test_a_model_takes_the_part_that_its_formula_names(tmp_path, stored):
    table = TABLE.assign(answer=np.where(TABLE.poor == 1, "Yes", np.where(TABLE.x > 5, "NO", "no")))

    def modelled(name, y, **options):
        data = by_area(y, table, **options)
        if stored:
            (sa.save if stored == "d.sae" else sa.export)(data, tmp_path / stored)
            data = sa.load(tmp_path / stored) if stored == "d.sae" else tmp_path / stored
        return sa.fay_herriot(f"{name} ~ 1", data).estimates[["estimate", "mse"]]

    expected = modelled("poor", "poor")
    for name, y in [("answer", "answer"), ("Yes", "answer"), ("poor", ["x", "poor"]), ("`1`", "C(poor)")]:
        assert_allclose(modelled(name, y), expected)
    assert_allclose(modelled("x", ["x", "poor"], indicators="total"), modelled("x", "x", indicators="total"))
    with pytest.raises(sa.InputError, match="'city', 'farm' and 'town'"):
        modelled("kind", "kind")


def test_a_multivariate_model_gets_the_sampling_covariances():
    table = records(strata=12).assign(area=lambda t: t.stratum)
    fit = sa.direct(["income", "x"], survey(table), area="area")
    given = fit.estimates.unstack("response")
    given = given.estimate.assign(
        a=given.mse.income, b=given.mse.x, c=np.diag(fit.covariance().loc["income", "x"])
    )
    formulas = ["income ~ 1", "x ~ 1"]
    by_hand = sa.multivariate_fay_herriot(
        formulas, given, area="area", variance={"income": "a", "x": "b"}, covariance={("income", "x"): "c"}
    )
    assert_allclose(
        sa.multivariate_fay_herriot(formulas, fit).estimates.mse, by_hand.estimates.mse, rtol=1e-6
    )


def test_greg_with_coded_answers_gaps_and_a_dot():
    table = TABLE[["stratum", "psu", "w", "area", "x", "poor"]]
    means = pd.DataFrame({"area": list("ABCDE"), "x": 4.0})
    gaps = table.assign(poor=table.poor.map({0: "no", 1: "YES"}), x=table.x.mask(table.index == 3))
    gaps["area"] = gaps.area.mask(gaps.index == 4)
    fit = sa.greg("poor ~ .", survey(gaps), area="area", means=means, on_missing="drop")
    clean = survey(table.assign(poor=table.poor.mask(table.index.isin([3, 4]))))
    assert_frame_equal(fit.estimates, sa.greg("poor ~ x", clean, area="area", means=means).estimates)
    assert said(fit, "Dropped 1 row")
    with pytest.raises(sa.InputError, match="missing in row 4"):
        sa.greg("poor ~ x", survey(gaps), area="area", means=means)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": []}, "empty list"),
        ({"y": ["x", "x"]}, "more than once"),
        ({"y": "kind", "indicators": "gini"}, "holds categories"),
        ({"y": "x > __import__('os').getpid()"}, "not allowed"),
        ({"where": "x"}, "neither true nor false"),
        ({"where": "x < 0"}, "No row of the survey meets"),
        ({"denominator": "x", "indicators": "total"}, "neither sizes= nor other"),
        ({"denominator": "z"}, "given as denominator"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sa.InputError, match=message):
        by_area(**options)


def test_sizes_of_the_whole_population_are_noticed_in_a_subpopulation():
    whole, part = (rows.groupby("area").w.sum() for rows in (TABLE, TABLE[TABLE.x < TABLE.x.quantile(0.8)]))
    where = f"x < {TABLE.x.quantile(0.8)}"
    assert said(by_area(where=where, sizes=whole), "looks like the whole population")
    assert not said(by_area(where=where, sizes=part), "looks like the whole population")


def test_the_interval_of_a_count_stops_at_zero():
    rare = TABLE.assign(rare=(TABLE.groupby("area").cumcount() == 0) * 1.0)
    count = by_area("rare", rare, indicators="total").estimates
    amount = by_area("rare", rare.assign(rare=2 * rare.rare), indicators="total").estimates
    assert (amount.lower < 0).all() and (count.lower == 0).all()
    assert_allclose(count.upper, amount.upper / 2)


def test_clusters_whose_totals_are_zero_count_in_the_degrees_of_freedom():
    varied, constant = (by_area(table=table).estimates.df for table in (TABLE, TABLE.assign(income=0.0)))
    assert_allclose(constant, varied)


@pytest.mark.parametrize("y", ["income", ["income", "poor"]])
def test_direct_ratios_combine_by_the_denominator(y):
    ratio = by_area(y, denominator="x")
    for fit in (ratio, ratio["income"]):
        with pytest.raises(sa.InputError, match="regions as area="):
            sa.aggregate(fit)
    with pytest.raises(sa.InputError, match="regions as area="):
        sa.benchmark(ratio["income"], 300)
    totals, own = (TABLE.w * TABLE.x).groupby(TABLE.area).sum(), ratio["income"]
    whole, shares = sa.aggregate(own, sizes=totals).estimates, totals / totals.sum()
    assert_allclose(whole.estimate, sa.direct("income", survey(TABLE), denominator="x").estimates.estimate)
    assert_allclose(whole.mse, shares @ own.covariance() @ shares)


@pytest.mark.parametrize("y", ["income", ["income", "poor"]])
def test_a_model_of_ratios_combines_by_the_denominator(y):
    fit = sa.fay_herriot("income ~ 1", by_area(y, denominator="x"))
    with pytest.raises(sa.InputError, match="total of the denominator"):
        sa.aggregate(fit)
    totals = (TABLE.w * TABLE.x).groupby(TABLE.area).sum()
    whole = sa.aggregate(fit, sizes=totals)
    assert_allclose(whole.estimates.estimate, totals @ fit.estimates.estimate / totals.sum())
    assert said(whole, "known total of the ratio's denominator")


@pytest.mark.parametrize("as_file", [False, True])
def test_codes_for_all_columns_leave_categories_and_spare_areas(as_file, tmp_path):
    table = TABLE.assign(
        area=TABLE.area.map(dict(zip("ABCDE", [1, 2, 3, 4, 99], strict=True))),
        poor=TABLE.poor.mask(TABLE.index == 0, 99).mask(TABLE.index == 1, -666666666),
    )
    table.to_csv(tmp_path / "s.csv", index=False)
    design = survey(tmp_path / "s.csv" if as_file else table, missing=[99])
    shares = sa.direct("C(poor)", design, area="area")
    tidy = sa.direct("poor", survey(table.assign(poor=table.poor.mask(table.index < 2))), area="area")
    assert shares.estimates.index.unique(0).tolist() == ["0", "1"]
    assert_allclose(shares["1"].estimates[["estimate", "mse"]], tidy.estimates[["estimate", "mse"]])


def test_yes_in_any_case_in_a_condition_and_among_several_responses():
    words = np.where(TABLE.poor == 0, "No", np.where(TABLE.index % 2, "yes", "YES"))
    design, means = survey(TABLE.assign(poor=words)), by_area(["poor", "x"])
    found = sa.direct("poor == 'Yes'", design, area="area")
    assert_allclose(found.estimates.estimate, means["poor"].estimates.estimate)
    fits = [
        sa.multivariate_fay_herriot(["poor ~ 1", "X ~ 1"], direct).estimates.mse
        for direct in (sa.direct(["poor", "x"], design, area="area"), means)
    ]
    assert_allclose(*fits)


@pytest.mark.parametrize("variance", ["linearization", sa.Bootstrap(10)])
def test_a_negative_denominator_turns_the_sign(variance):
    plus, minus = (
        sa.direct("income", survey(TABLE.assign(x=sign * TABLE.x)), denominator="x", variance=variance)
        for sign in (1, -1)
    )
    assert_allclose(minus.estimates[["estimate", "se"]] * [-1, 1], plus.estimates[["estimate", "se"]])


def test_codes_in_a_condition_or_a_denominator_are_reported():
    first = TABLE.index == 0
    design = survey(TABLE.assign(poor=TABLE.poor.mask(first, 9), x=TABLE.x.mask(first, 999)))
    assert said(sa.direct("poor == 1", design), "missing={'poor': [9]}")
    for options in ({"where": "x > 4"}, {"denominator": "x"}):
        assert said(sa.direct("income", design, **options), "missing={'x': [999]}")
    assert not sa.direct("income", design, where="x > 4 and x != 999").notes
    assert said(sa.nested_error("I(poor == 1) ~ 1", design, area="area"), "missing={'poor': [9]}")
