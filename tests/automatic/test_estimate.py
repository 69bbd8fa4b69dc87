"""`sa.estimate` as a user meets it."""

import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import smallarea as sa

MADE = runpy.run_path(str(Path(__file__).parents[2] / "validation" / "populations.py"))
FIGURES = ["estimate", "se", "lower", "upper"]

_rng = np.random.default_rng(0)
PEOPLE = MADE["country"](_rng, areas=36, size=200)
PEOPLE["income"] = MADE["income"](PEOPLE, _rng)
PEOPLE = PEOPLE.assign(poor=(PEOPLE.income < 800) * 1, north=PEOPLE.area // 18)
SAMPLE = MADE["in_clusters"](PEOPLE, _rng, fraction=0.3).query("area != 7")
CENSUS = PEOPLE[["area", "x", "z", "north"]]
AREAS = CENSUS.groupby("area").mean().assign(people=CENSUS.groupby("area").size()).reset_index()
CHAIN = sa.Graph.from_edges(pd.DataFrame({"area": range(35), "neighbor": range(1, 36)}))
WAYS = {
    "alone": ("{} ~ 1", {}),
    "covariates": ("{} ~ x + z", {"covariates": AREAS}),
    "census": ("{} ~ x + z", {"census": CENSUS}),
}


def design(table=SAMPLE):
    return sa.Survey(table, weights="weight", clusters="psu")


def fit(formula, table=SAMPLE, **more):
    return sa.estimate(formula, design(table), area="area", **more)


def choice(result, step):
    return result.decisions.set_index("step").choice[step]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("response", ["income", "poor"])
def test_it_beats_the_survey_and_stays_in_range(response, way):
    formula, given = WAYS[way]
    table = fit(formula.format(response), **given).estimates
    truth = PEOPLE.groupby("area")[response].mean()[table.index]
    assert (7 in table.index) == (way != "alone")
    assert ((table.lower >= 0) & (table.lower < table.estimate) & (table.estimate < table.upper)).all()
    assert response == "income" or (table.upper <= 1).all()
    assert truth.between(table.lower, table.upper).mean() > 0.85
    errors = (table[["estimate", "direct"]].sub(truth, axis=0) ** 2).dropna().mean()
    assert errors.estimate < errors.direct
    assert_allclose(table.direct.dropna(), sa.direct(response, design(), area="area").estimates.estimate)


@pytest.mark.parametrize("more", [{}, {"indicators": "poverty_gap"}])
def test_order_and_units_do_not_matter(more):
    first = fit("income ~ x + z", census=CENSUS, graph=CHAIN, **more).estimates[FIGURES]
    table = SAMPLE.eval("income = income * 1e6\nx = x / 1e9\nweight = weight * 1e6").iloc[::-1]
    census = CENSUS.eval("x = x / 1e9").sample(frac=1, random_state=0)
    second = fit("income ~ x + z", table, census=census, graph=CHAIN, **more).estimates[FIGURES]
    assert_allclose(second / (1 if more else 1e6), first, rtol=1e-5)


def test_cells_give_what_their_units_give():
    cells = CENSUS.groupby(["area", "z"]).size().rename("units").reset_index()
    assert_allclose(
        fit("poor ~ z", census=cells, size="units").estimates[FIGURES],
        fit("poor ~ z", census=CENSUS).estimates[FIGURES],
    )


@pytest.mark.parametrize("response", ["income", "poor"])
def test_an_area_that_was_sampled_whole_is_known(response):
    table = pd.concat([SAMPLE, PEOPLE.query("area == 7").assign(weight=1.0, psu=lambda t: t.cluster)])
    found = fit(f"{response} ~ x", table, census=CENSUS).estimates.loc[7, ["estimate", "lower", "upper"]]
    assert_allclose(found.astype(float), PEOPLE.query("area == 7")[response].mean(), rtol=1e-6)


def test_an_area_of_zeros_uses_its_data():
    area = SAMPLE.area.value_counts().index[0]
    row = fit("poor", SAMPLE.assign(poor=SAMPLE.poor * (SAMPLE.area != area))).estimates.loc[area]
    assert 0 < row.estimate < row.synthetic / 2
    assert row.se > 0


def test_clusters_count_also_through_replicate_weights():
    rng = np.random.default_rng(1)
    table = SAMPLE.assign(y=SAMPLE.c + SAMPLE.e / 2)
    counts = rng.poisson(1, (table.psu.max() + 1, 60))[table.psu]
    table = table.assign(**{f"r{k}": table.weight * (1 + (counts[:, k] - 1) / 4) for k in range(60)})
    surveys = {
        "clusters": design(table),
        "rows": sa.Survey(table, weights="weight"),
        "replicates": sa.Survey(table, weights="weight", replicates="r*", replicate_scale=16 / 60),
    }
    found = {name: sa.pooled_variances("y", survey, area="area").median() for name, survey in surveys.items()}
    assert min(found["clusters"], found["replicates"]) > 2.5 * found["rows"]
    calibrated = surveys["replicates"].calibrate({"e": 1.05 * table.weight @ table.e})
    assert sa.pooled_variances("y", calibrated, area="area").median() > 2.5 * found["rows"]


def test_pooled_variances_serve_fay_herriot():
    variances = sa.pooled_variances("poor ~ x", design(), area="area", covariates=AREAS)
    direct = sa.direct("poor", design(), area="area")
    table = sa.fay_herriot("poor ~ x", direct, covariates=AREAS, variance=variances).estimates
    assert (variances.dropna() > 0).all()
    assert table.in_sample.sum() == SAMPLE.area.nunique()


def test_a_spatial_effect_is_added_only_where_there_is_one():
    smooth = fit("y", SAMPLE.assign(y=np.sin(SAMPLE.area / 4) + SAMPLE.e), graph=CHAIN)
    assert choice(smooth, "spatial effect") == "added"
    assert smooth.estimates.estimate[7] == pytest.approx(np.sin(7 / 4), abs=0.35)
    rough = fit("y", SAMPLE.assign(y=SAMPLE.area % 2 + SAMPLE.e), graph=CHAIN)
    assert choice(rough, "spatial effect") == "left out"


def test_a_census_and_covariates_go_together():
    secret = pd.DataFrame({"area": range(36), "lights": PEOPLE.groupby("area").u.first()})
    table = SAMPLE.assign(y=SAMPLE.u + SAMPLE.x + SAMPLE.e)
    both = fit("y ~ x + lights", table, census=CENSUS, covariates=secret).estimates
    assert both.se[7] < fit("y ~ x", table, census=CENSUS).estimates.se[7] / 2


@pytest.mark.parametrize("name", ["poverty, outliers", "poverty, the poor oversampled"])
def test_poverty_rates_hold_where_the_model_is_wrong(name):
    found = MADE["scores"](MADE["STUDIES"][name], 6).loc["census"]
    assert found.cover > 90
    assert abs(found.bias) < 10
    assert found.rmse < 50


def test_several_indicators_are_those_of_single_calls():
    names = ["mean", "total", "head_count", "median"]
    with pytest.warns(sa.SmallAreaWarning):  # of ebp, for the median
        whole = fit("income ~ x + z", census=CENSUS, indicators=names, threshold=800)
    alone = fit("income ~ x + z", census=CENSUS, indicators="head_count", threshold=800)
    assert_frame_equal(whole["head_count"].estimates[FIGURES], alone.estimates[FIGURES])
    assert_allclose(whole["total"].estimates.upper, whole["mean"].estimates.upper * AREAS.people)
    assert whole["median"].estimates.estimate.corr(PEOPLE.groupby("area").income.median()) > 0.8
    assert "transformation (head_count)" in list(whole.decisions.step)
    assert len(sa.aggregate(whole["head_count"], by="north").estimates) == 2
    with pytest.raises(sa.InputError, match="one at a time"):
        sa.diagnose(whole)


def test_a_poverty_line_may_be_a_column():
    by_column = fit("income", SAMPLE.assign(line=800), indicators="head_count", threshold="line")
    assert_allclose(by_column.estimates[FIGURES], fit("poor").estimates[FIGURES])


def test_areas_may_have_a_key():
    def keyed(table):
        return table.assign(district=table.area % 18).drop(columns="area")

    key = sa.Key("north", "district")
    for given in ("covariates", "census"):
        table = {"covariates": AREAS.astype({"north": int}), "census": CENSUS}[given]
        found = sa.estimate("poor ~ x", design(keyed(SAMPLE)), area=key, **{given: keyed(table)}).estimates
        assert found.index.names == ["north", "district"]
        assert_allclose(found[FIGURES], fit("poor ~ x", **{given: table}).estimates[FIGURES])


def test_incomplete_rows_are_refused_or_dropped():
    gaps = SAMPLE.assign(x=SAMPLE.x.mask(SAMPLE.e > 2))
    with pytest.raises(sa.InputError, match="'x'"):
        fit("poor ~ x", gaps, census=CENSUS)
    with pytest.warns(sa.SmallAreaWarning, match="Dropped"):
        found = fit("poor ~ x", gaps, census=CENSUS, on_missing="drop")
    assert_allclose(
        found.estimates[FIGURES], fit("poor ~ x", gaps.dropna(), census=CENSUS).estimates[FIGURES]
    )


@pytest.mark.parametrize("column", ["poor", "area"])
def test_rows_without_a_response_or_an_area_are_reported(column):
    with pytest.warns(sa.SmallAreaWarning, match="do not count"):
        found = fit("poor", SAMPLE.assign(**{column: SAMPLE[column].mask(SAMPLE.e > 2)}))
    assert_allclose(found.estimates[FIGURES], fit("poor", SAMPLE[SAMPLE.e <= 2]).estimates[FIGURES])


def test_sizes_and_the_level_change_the_intervals():
    def width(**more):
        table = fit("poor ~ x", covariates=AREAS, **more).estimates
        return (table.upper - table.lower).mean()

    assert width(level=0.8) < width() != width(size="people")


def test_the_tools_take_a_stored_result(tmp_path):
    made = fit("poor ~ x + z", census=CENSUS)
    for copy in (sa.load(sa.save(made, tmp_path / "fit.sae")), pickle.loads(pickle.dumps(made))):
        assert_frame_equal(copy.decisions, made.decisions)
        assert_frame_equal(sa.draws(copy, 5), sa.draws(made, 5))
        assert sa.cross_validate(copy, 3).score == sa.cross_validate(made, 3).score
        assert sa.diagnose(copy)["residual_skewness"] == sa.diagnose(made)["residual_skewness"]
    assert_allclose(np.diag(made.covariance()), made.estimates.mse)
    assert_allclose(sa.exceedance(made, made.estimates.upper), 0.025, atol=1e-6)


def copies(made, folder):
    return sa.load(sa.save(made, folder / "fit.sae", records=True)), pickle.loads(pickle.dumps(made))


@pytest.mark.parametrize(
    ("formula", "more"),
    [
        ("`income < 800` ~ x + north", {"covariates": AREAS, "size": "people", "graph": CHAIN}),
        ("income ~ x + north", {"census": CENSUS, "indicators": "poverty_gap", "threshold": lambda y: 800}),
    ],
)
def test_selection_takes_a_result_that_was_stored_with_its_records(formula, more, tmp_path):
    made = fit(formula, **more)
    chosen = sa.select(made, direction="forward", scope="z", folds=2)
    for copy in copies(made, tmp_path):
        again = sa.select(copy, direction="forward", scope="z", folds=2)
        assert_frame_equal(again.estimates, chosen.estimates)
        assert str(sa.diagnose(copy)) == str(sa.diagnose(made))
    with pytest.raises(sa.InputError, match="records=True"):
        sa.select(sa.load(sa.save(made, tmp_path / "plain.sae")))


def test_a_stored_result_keeps_calibrated_replicates(tmp_path):
    counts = np.random.default_rng(1).poisson(1, (SAMPLE.psu.max() + 1, 12))[SAMPLE.psu]
    table = SAMPLE.assign(**{f"r{k}": SAMPLE.weight * (1 + (counts[:, k] - 1) / 4) for k in range(12)})
    survey = sa.Survey(table, weights="weight", replicates="r*", replicate_scale=16 / 12)
    survey = survey.calibrate({"north": PEOPLE.north.value_counts()})
    made = sa.estimate("income ~ x + north", survey, area="area", covariates=AREAS)
    assert_frame_equal(
        sa.select(copies(made, tmp_path)[0], folds=2).estimates, sa.select(made, folds=2).estimates
    )


@pytest.mark.parametrize("given", ["covariates", "census"])
@pytest.mark.parametrize("response", ["income", "poor"])
def test_the_lasso_finds_the_covariate_among_noise(response, given):
    rng = np.random.default_rng(2)
    noise = pd.DataFrame(rng.normal(size=(36, 8))).add_prefix("n").assign(area=range(36))
    noise["signal"] = PEOPLE.groupby("area").u.first()
    table = SAMPLE.merge(noise).eval("income = 2 * u + e\npoor = (income > 0) * 1")
    known = {given: noise if given == "covariates" else CENSUS.merge(noise)}
    chosen = sa.select(
        fit(response, table, **known), direction="lasso", scope=list(noise.drop(columns="area"))
    )
    assert "signal" in chosen.coefficients.index
    assert len(chosen.coefficients) <= 4


@pytest.mark.parametrize(
    ("given", "more"),
    [
        ("covariates", {"size": "people", "graph": CHAIN}),
        ("census", {}),
        ("census", {"indicators": "head_count", "threshold": 800}),
    ],
)
def test_sampled_areas_that_the_table_lacks_serve_the_fit(given, more):
    whole = {"covariates": AREAS, "census": CENSUS}[given]
    formula = "income ~ x + z" if "threshold" in more else "poor ~ x + z"
    with pytest.warns(sa.SmallAreaWarning, match="5 sampled areas: such areas serve"):
        found = fit(formula, **{given: whole.query("area > 4")}, **more)
    table, full = found.estimates, fit(formula, **{given: whole}, **more)
    assert list(table.index) == list(range(5, 36))
    assert_allclose(np.diag(found.covariance()), table.mse)
    less = {name: value for name, value in more.items() if name != "graph"}
    without = fit(formula, SAMPLE.query("area > 4"), **{given: whole.query("area > 4")}, **less)
    # Without covariates the five can tell the regression nothing. With their own rows they do.
    near = (without if given == "covariates" else full).estimates.loc[5:]
    assert ((table.estimate - near.estimate).abs() < 0.6 * table.se).all()
    assert_allclose(table.se, near.se, rtol=0.25)
    assert not np.allclose(table.direct_variance, without.estimates.direct_variance, equal_nan=True)


@pytest.mark.parametrize("given", ["covariates", "census"])
def test_a_misspelt_area_is_not_taken_for_a_missing_one(given):
    def named(table, third):
        return table.assign(area=[third if k == 3 else f"District {k}" for k in table.area])

    table = {"covariates": AREAS, "census": CENSUS}[given]
    with pytest.raises(sa.InputError, match=r"'Distrct 3'.*other labels"):
        fit("poor ~ x", named(SAMPLE, "Distrct 3"), **{given: named(table, "District 3")})
    with pytest.warns(sa.SmallAreaWarning, match="1 sampled area"):
        fit("poor ~ x", named(SAMPLE, "District 77"), **{given: named(table, "District 3")})


def test_several_poverty_lines_are_those_of_single_calls():
    lines = {"low": 600, "high": 1000}
    whole = fit("income ~ x", census=CENSUS, indicators=["mean", "head_count"], threshold=lines)
    assert list(whole.estimates.index.unique(0)) == ["mean", "head_count[low]", "head_count[high]"]
    for name, line in lines.items():
        alone = fit("income ~ x", census=CENSUS, indicators="head_count", threshold=line)
        assert_frame_equal(whole[f"head_count[{name}]"].estimates[FIGURES], alone.estimates[FIGURES])
        assert whole.statistics[f"threshold[{name}]"] == line
    chosen = sa.select(whole["head_count[high]"], folds=2)
    assert_frame_equal(chosen.estimates[FIGURES], alone.estimates[FIGURES])


def test_selection_keeps_the_covariate_that_matters():
    chosen = sa.select(fit("income ~ x + north", covariates=AREAS), folds=3)
    assert "x" in chosen.coefficients.index


def test_one_cluster_in_each_area_is_reported():
    with pytest.warns(sa.SmallAreaWarning, match="more than one cluster"):
        sa.estimate("poor", design(), area="cluster")
    assert not sa.estimate("poor", design(), area="psu").notes


def test_the_total_of_a_share_is_its_size_times_the_share():
    both = fit("income > 400", size=AREAS.set_index("area").people, indicators=["mean", "total"])
    mean, total = both["mean"].estimates, both["total"].estimates
    assert_allclose(total[FIGURES], mean[FIGURES].mul(mean["size"], axis=0))
    assert (total.upper <= mean["size"]).all()


def test_a_full_count_by_design_has_no_error():
    table = PEOPLE.query("area < 6").assign(units=lambda t: t.groupby("area").x.transform("size"))
    found = sa.estimate("income", sa.Survey(table, strata="area", population_size="units"), area="area")
    assert_allclose(found.estimates.upper, table.groupby("area").income.mean(), rtol=1e-4)


def test_a_census_in_other_units_is_reported():
    with pytest.warns(sa.SmallAreaWarning) as said:
        fit("income ~ x", census=CENSUS.assign(x=CENSUS.x - 2))
    assert all(
        text in " ".join(str(one.message) for one in said) for text in ("different means", "survey gives")
    )


def test_a_wild_prediction_is_reported():
    with pytest.warns(sa.SmallAreaWarning, match="beyond every value"):
        fit("income ~ x", covariates=AREAS.assign(x=AREAS.x.mask(AREAS.area == 7, 1e4)))


def test_a_rare_large_amount_keeps_its_level():
    rng, ratios = np.random.default_rng(3), []
    people = PEOPLE.assign(y=(rng.random(len(PEOPLE)) < 0.08) * np.exp(1.2 * PEOPLE.u + 1.5 * PEOPLE.e))
    for _ in range(8):
        table = MADE["by_chance"](people, rng, fraction=0.15)
        found = fit("y ~ z", table, census=CENSUS).estimates
        ratios.append(np.average(found.estimate, weights=found["size"]) / table.y.mean())
    assert min(ratios) > 0.75
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("poor ~ x", {}, "does not give by area"),
        ("poor ~ x - 1", {"census": CENSUS}, "intercept"),
        ("I(0 * poor) ~ 1", {}, "in every row"),
        ("poor ~ x", {"covariates": CENSUS}, "goes in census="),
        ("poor ~ x", {"covariates": AREAS.eval("area = area + 100")}, "other labels"),
        ("poor ~ x", {"census": CENSUS, "covariates": AREAS}, "serves the terms"),
        (
            "poor ~ C(people)",
            {"covariates": AREAS[AREAS.area.isin(SAMPLE.area)].assign(people=lambda t: t.area)},
            "too few",
        ),
        ("poor", {"on_missing": "drop"}, "needs census="),
        ("poor", {"graph": CHAIN, "shapes": "map.shp"}, "one way only"),
        ("poor", {"covariates": AREAS.assign(people=2), "size": "people"}, "more sampled units"),
        ("income", {"indicators": "total"}, "sizes"),
        ("income", {"indicators": "gini"}, "census="),
        ("income", {"indicators": "head_count", "threshold": 1}, "same units"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(formula, more, message):
    with pytest.raises(sa.InputError, match=message):
        fit(formula, **more)


@pytest.mark.parametrize("more", [{}, {"indicators": "head_count", "threshold": 800}])
def test_a_category_that_chance_left_out_counts_as_the_commonest(more):
    sample, census = (table.assign(kind=np.where(table.x > 1, "flat", "house")) for table in (SAMPLE, CENSUS))
    rare = census.assign(kind=census.kind.mask(np.arange(len(census)) < 9, "boat"))
    with pytest.warns(sa.SmallAreaWarning, match="'boat', which the sample lacks.*count as 'house'"):
        found = fit("income ~ z + kind", sample, census=rare, **more)
    same = fit("income ~ z + kind", sample, census=rare.replace({"boat": "house"}), **more)
    assert_frame_equal(found.estimates, same.estimates)
    with pytest.raises(sa.InputError, match="'Flat house', which the sample lacks"):
        fit("income ~ z + kind", sample, census=census.replace({"flat": "Flat house"}), **more)


def test_one_row_for_each_area_is_refused():
    with pytest.raises(sa.InputError, match="fay_herriot"):
        fit("income", SAMPLE.drop_duplicates("area"))


def test_the_command_gives_what_the_function_gives(tmp_path):
    SAMPLE.to_csv(tmp_path / "survey.csv", index=False)
    CHAIN.edges.to_csv(tmp_path / "links.csv", index=False)
    flags = "estimate survey.csv --weights weight --clusters psu --area area --formula poor"
    flags += " --neighbors links.csv -o out.csv"
    subprocess.run([sys.executable, "-m", "smallarea", *flags.split()], cwd=tmp_path, check=True)
    found = pd.read_csv(tmp_path / "out.csv").set_index("area")
    assert_allclose(found[FIGURES], fit("poor", graph=CHAIN).estimates[FIGURES].loc[found.index])
