"""Direct estimates: their equations, their repairs and the rules that every estimator keeps."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from survey_samples import area_figures, records, survey, with_jackknife

import smallarea as sa
from smallarea.numerics.random import LabelledDraws
from smallarea.results.result import contents

ALL = ["mean", "total", "head_count", "poverty_gap", "gini", "quintile_share", "median"]
SIZES = area_figures().set_index("area").N
FEW = sa.Bootstrap(30)


def by_area(y="income", table=None, design=None, **options):
    return sa.direct(y, survey(table, **design or {}), **{"area": "area", **options})


def said(fit, *words):
    return any(all(word in note for word in words) for note in fit.notes)


def errors(fit, count):
    inside = contents(fit)
    return inside.errors.sample(LabelledDraws(0, range(count), *inside.ranks()))


def test_known_sizes_give_horvitz_thompson_and_the_poisson_form():
    table = records()
    found = by_area(design={"strata": None, "clusters": None}, sizes=SIZES, variance="poisson").estimates
    assert_allclose(found.estimate, (table.w * table.income).groupby(table.area).sum() / SIZES)
    assert_allclose(
        found.mse, (table.w * (table.w - 1) * table.income**2).groupby(table.area).sum() / SIZES**2
    )
    assert_allclose(found[["total", "total_se"]], found[["estimate", "se"]].mul(SIZES, axis=0))


def test_sizes_as_a_column_a_mapping_or_a_number():
    table = records().assign(N=lambda t: t.area.map(SIZES))
    assert_frame_equal(by_area(table=table, sizes="N").estimates, by_area(sizes=SIZES.to_dict()).estimates)
    assert_allclose(by_area(area=None, sizes=9000).estimates.estimate, table.w @ table.income / 9000)


def test_poisson_form_of_the_hajek_mean_says_what_it_ignores():
    table, fit = records(), by_area(variance="poisson")
    e = table.income - table.area.map(fit.estimates.estimate)
    sums = table.assign(v=table.w * (table.w - 1) * e**2).groupby("area")[["v", "w"]].sum()
    assert_allclose(fit.estimates.mse, sums.v / sums.w**2)
    assert said(fit, "strata and clusters")


def test_the_gini_is_linearised_by_its_derivative():
    table = records(strata=1, clusters=4, rows=6)

    def gini(w):
        return by_area(table=table.assign(w=w), area=None, indicators="gini").estimates.iloc[0]

    steps = [1e-5 * table.w * (table.psu == k) for k in range(1, 5)]
    totals = [(gini(table.w + step).estimate - gini(table.w - step).estimate) / 2e-5 for step in steps]
    assert_allclose(gini(table.w).mse, 4 * np.var(totals, ddof=1), rtol=1e-6)


@pytest.mark.parametrize("rule", ["adjust", "certainty", "average"])
def test_the_bootstrap_of_a_total_has_its_linearised_variance(rule):
    table = records()
    table.loc[(table.stratum == "s0") & (table.psu == 1), "stratum"] = "alone"
    options = {
        "design": {"single_cluster": rule, "population_size": "psus"},
        "area": None,
        "indicators": "total",
    }
    drawn = by_area(table=table, variance=sa.Bootstrap(12_000), **options)
    assert_allclose(drawn.estimates.mse, by_area(table=table, **options).estimates.mse, rtol=0.05)


def test_auto_picks_a_method_for_each_indicator():
    fit = by_area(indicators=ALL)
    linear = [name for name in ALL if fit[name].mse_method == "linearization"]
    assert linear == ["mean", "total", "gini"]
    assert fit["median"].mse_method == "Rao-Wu bootstrap, 200 replicates"
    assert by_area(indicators="head_count", threshold=700).mse_method == "linearization"
    assert list(fit.estimates.index.unique("indicator")) == ALL
    for name in ALL:
        alone = by_area(indicators=name)
        assert_frame_equal(fit[name].estimates, alone.estimates)
        assert_allclose(fit[name].covariance(), alone.covariance(), rtol=1e-8)
    assert "60% of the weighted median" in fit.summary()


def test_the_whole_population():
    fit = by_area(area=None, indicators=["mean", "gini"])
    assert list(fit.estimates.index) == ["mean", "gini"]
    assert_frame_equal(fit["gini"].estimates, by_area(area=None, indicators="gini").estimates)
    assert fit.covariance().shape == (2, 2)


def test_thresholds_as_a_number_a_column_and_a_function():
    table = records().assign(line=700)
    expected = by_area("poor").estimates.estimate
    for threshold in (700, "line", lambda y: 700):
        assert_allclose(
            by_area(table=table, indicators="head_count", threshold=threshold).estimates.estimate, expected
        )
    fixed = by_area(indicators="head_count", variance="linearization")
    assert said(fixed, "threshold as fixed")
    same = by_area(indicators="head_count", threshold=fixed.statistics["threshold"])
    assert_frame_equal(fixed.estimates, same.estimates)


def test_an_own_indicator():
    own = {"mine": lambda y, w: np.average(y, weights=w), "plain": lambda y, w: y.mean()}
    fit = by_area(indicators=["mean", own], variance=FEW)
    assert_allclose(fit["mine"].estimates[["estimate", "mse"]], fit["mean"].estimates[["estimate", "mse"]])
    assert said(fit, "'plain'", "whatever the weights") and not said(fit, "'mine'")


def test_a_panel():
    table, fit = records(), by_area(area=["area", "year"], indicators=["mean", "gini"])
    joined = by_area(table=table.assign(area=table.area + table.year.astype(str)))
    assert fit.estimates.index.names == ["indicator", "area", "year"]
    assert contents(fit["mean"]).layout == "panel"
    assert_allclose(fit["mean"].covariance(), joined.covariance())
    assert (
        by_area(area=["area", "year"], sizes=SIZES[::-1]).estimates["size"].tolist()
        == SIZES.repeat(2).tolist()
    )
    assert "5 sampled" in fit.summary()


def test_shares_of_zero_and_one_are_not_certain():
    table = records()
    table["poor"] = table.poor.mask(table.area == "A", 0).mask(table.area == "B", 1)
    fit = by_area("poor", table)
    found, groups = fit.estimates, table.groupby("area")
    kish = groups.w.sum() ** 2 / groups.w.agg(lambda w: w @ w)
    pooled = (found.n * found.estimate * (1 - found.estimate)).sum() / (found.n - 1).sum()
    assert found.estimate[:2].tolist() == [0, 1] and found.mse[:2].tolist() == [0, 0]
    assert found.cv[:2].isna().all()
    assert_allclose(found.n_eff[:2], kish[:2])
    assert_allclose(found.model_variance, [*pooled / kish[:2], *found.mse[2:]])
    squared = stats.t.ppf(0.975, found.df[:2]) ** 2
    assert_allclose([found.upper["A"], 1 - found.lower["B"]], squared / (kish[:2] + squared))
    assert (found.lower >= 0).all() and (found.upper <= 1).all()
    assert said(fit, "'A' and 'B'", "model_variance")
    totals = by_area("poor", table, indicators="total").estimates
    assert_allclose(totals.model_variance["A"], found.model_variance["A"] * groups.w.sum()["A"] ** 2)


@pytest.mark.parametrize("method", ["linearization", "bootstrap", "replicates"])
def test_an_area_in_one_cluster_has_no_variance(method):
    table, names, scales = with_jackknife(records())
    table.loc[(table.stratum == "s1") & (table.psu == 2), "area"] = "hamlet"
    design = {"strata": None, "clusters": None, "replicates": names, "replicate_scale": scales}
    fit = by_area(table=table, design=design if method == "replicates" else None, variance=method)
    assert fit.estimates.loc["hamlet", ["mse", "lower", "n_eff", "model_variance"]].isna().all()
    assert fit.estimates.drop("hamlet").notna().all(axis=None) and said(fit, "'hamlet'", "no variance")
    assert np.isnan(fit.covariance()).to_numpy().sum() == 1


def test_a_median_that_never_moves_is_not_certain():
    fit = by_area("poor", area=None, indicators="quantile_10")
    assert fit.estimates.mse.isna().all() and said(fit, "does not make it certain")


def test_a_stratum_counted_in_full_is_certain():
    table = pd.DataFrame({"h": list("aabbbc"), "N": [2, 2, 9, 9, 9, 1], "y": [1.0, 4, 2, 3, 7, 5]})
    fit = sa.direct("y", sa.Survey(table, strata="h", population_size="N"), area="h")
    assert_allclose(fit.estimates.mse, [0, 7 / 3 * (1 - 3 / 9), 0])
    assert not fit.notes


def test_missing_responses_and_weights_of_zero_stay_in_the_design():
    table = records()
    gone = (table.area == "E") | (table.index < 9)
    fit = by_area(table=table.assign(income=table.income.mask(gone)))
    assert said(fit, f"missing in {gone.sum()} rows") and said(fit, "no estimate", "'E'")
    assert fit.estimates.in_sample.tolist() == [True] * 4 + [False]
    assert_frame_equal(fit.estimates, by_area(table=table.assign(w=table.w.mask(gone, 0))).estimates)
    assert_allclose(
        fit.estimates.mse[:4], by_area(table=table.assign(area=table.area.mask(gone, "Z"))).estimates.mse[:4]
    )
    empty = by_area(table=table.assign(income=table.income.mask(gone)), indicators=ALL, sizes=SIZES)
    assert empty.estimates.xs("E", level=1)[["estimate", "mse"]].isna().all(axis=None)
    assert said(empty, "counts as 0")


@pytest.mark.parametrize("clusters", ["psu", None])
def test_row_order_and_units_do_not_matter(clusters):
    table, design = records(), {"clusters": clusters}
    fit = by_area(table=table, design=design, indicators=ALL)
    other = table.sample(frac=1, random_state=1).assign(
        income=lambda t: t.income * 1e-9, w=lambda t: t.w * 1e4
    )
    moved = by_area(table=other, design=design, indicators=ALL)
    for name in ALL:
        unit = {"mean": 1e-9, "median": 1e-9, "total": 1e-5}.get(name, 1)
        columns = ["estimate", "se", "lower", "upper"]
        assert_allclose(moved[name].estimates[columns], unit * fit[name].estimates[columns], rtol=1e-8)
        assert_allclose(moved[name].estimates.n_eff, fit[name].estimates.n_eff, rtol=1e-8)
        assert_allclose(errors(moved[name], 3), unit * errors(fit[name], 3), rtol=1e-4)


@pytest.mark.parametrize("variance", ["linearization", "poisson", FEW])
def test_drawn_errors_have_the_covariance(variance):
    fit = by_area(indicators=["mean", "total"], variance=variance)
    scale = np.outer(fit.estimates.se, fit.estimates.se)
    assert_allclose(np.diag(fit.covariance()), fit.estimates.mse)
    assert_allclose(np.cov(errors(fit, 4000).T) / scale, fit.covariance() / scale, atol=0.08)


def test_totals_of_areas_add_up_with_their_covariance():
    whole = by_area(area=None, indicators="total").estimates
    assert_allclose(by_area(indicators="total").covariance().to_numpy().sum(), whole.mse.item())


def test_seed_and_level():
    first, second = (by_area(indicators="median", seed=seed).estimates for seed in (1, 2))
    assert (first.mse != second.mse).all()
    narrow = by_area(level=0.5).estimates
    assert_allclose(narrow.upper - narrow.estimate, stats.t.ppf(0.75, narrow.df) * narrow.se)


def test_tables_of_any_kind_and_pickles():
    table = records()
    design = survey(table)
    fit = sa.direct("income", design, area="area", indicators=["mean", "gini"])
    assert_frame_equal(table, records())
    table.loc[:, "w"] = 1.0
    for again in (survey(pl.from_pandas(records())), pickle.loads(pickle.dumps(design)), design):
        assert_frame_equal(sa.direct("income", again, area="area").estimates, fit["mean"].estimates)
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).covariance(), fit.covariance())


@pytest.mark.parametrize(
    "codes", [["01", "02", "03", "04", "05"], ["1.1", "1.10", "1.2", "2", "3"], ["1", "2", "3", "4", "NA"]]
)
def test_area_codes_of_a_file_stay_as_typed(tmp_path, codes):
    table = records()
    table.assign(area=table.area.map(dict(zip("ABCDE", codes, strict=True)))).to_csv(
        tmp_path / "s.csv", index=False
    )
    fit = by_area(table=tmp_path / "s.csv")
    assert list(fit.estimates.index) == codes
    assert contents(fit).sources == (str(tmp_path / "s.csv"),)


def test_columns_that_are_constant_within_areas_are_kept_for_the_tools():
    fit = by_area(table=records().assign(region=lambda t: t.area < "C"))
    assert contents(fit).area_table.region.tolist() == [True, True, False, False, False]


def test_weights_that_do_not_fit_the_sizes_are_reported():
    assert said(by_area(table=records().assign(w=1.0), sizes=SIZES), "weights sum to 288")
    assert said(by_area(table=records().assign(w=1.0), variance="poisson"), "full count")
    assert said(by_area(design={"weights": None}, indicators="total"), "no weights")
    assert said(by_area("poor", records().assign(poor=1), sizes=SIZES * 0.8), "outside [0, 1]")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": "incom"}, "Did you mean 'income'"),
        ({"y": "kind", "table": records().replace({"kind": {"farm": "7"}})}, "should hold numbers"),
        ({"area": "aera"}, "Did you mean 'area'"),
        ({"area": ["area", "year", "kind"]}, "two for a panel"),
        ({"variance": "jackknife"}, "not known"),
        ({"variance": "replicates"}, "needs replicate weights"),
        ({"variance": sa.Bootstrap(kind="wild")}, "Rao and Wu"),
        ({"variance": "linearization", "indicators": "median"}, "but not 'median'"),
        ({"variance": "poisson", "table": records().assign(w=0.5)}, "is below 1 in rows 1, 2"),
        ({"sizes": SIZES.drop("C")}, "not in sizes=: 'C'"),
        ({"sizes": SIZES / 1000}, "smaller than the sample"),
        ({"sizes": "x"}, "several values within 'A'"),
        ({"sizes": 9000}, "Series indexed by area"),
        ({"table": records().assign(income=np.nan)}, "No row"),
        ({"level": 95}, "fraction"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sa.InputError, match=message):
        by_area(**options)


def test_a_table_is_not_a_survey():
    with pytest.raises(sa.InputError, match=r"sa\.Survey\(data"):
        sa.direct("income", records())
