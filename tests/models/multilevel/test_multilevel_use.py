"""`sa.multilevel` as users meet it: its inputs, its invariances and the tools."""

import pickle
from functools import cache

import multilevel_data as made
import numpy as np
import pandas as pd
import pytest
import tool_fits
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import smallarea as sa
from smallarea.inputs.population import census as reading
from smallarea.models.multilevel.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")

PANEL = {"area": ["area", "year"]}
CENSUS = {"area": "area", "census": made.cells(), "size": "units"}
MODELS = {
    "clusters": ("case ~ x + (1|area) + (1|cluster)", made.people, {**CENSUS, "family": "binomial"}),
    "units by ml": ("y ~ x + (1|area/cluster)", made.people, {**CENSUS, "method": "ml"}),
    "counts": ("visits ~ x + (1|area)", made.people, {"area": "area", "family": "negative_binomial"}),
    "categories": ("status ~ x + (1|area)", made.people, {**CENSUS, "family": "multinomial"}),
    "all categories": (
        "status ~ (1|area)",
        made.people,
        {"area": "area", "family": "multinomial", "symmetric": True},
    ),
    "shares": (
        "share ~ x + (1|area)",
        made.panel,
        {**PANEL, "family": "beta", "effective_size": "n", "effects": sa.BYM2(made.graph())},
    ),
    "series": (
        "y ~ x + (1|area:year)",
        made.panel,
        {**PANEL, "variance": "v", "effects": sa.AR1("year"), "correlation": 0.3},
    ),
    "tails": (
        "cases ~ x + (1|area)",
        made.panel,
        {"area": "area", "family": "poisson", "exposure": "n", "effects": sa.StudentT(3)},
    ),
}


@cache
def fitted(name):
    formula, data, options = MODELS[name]
    return sa.multilevel(formula, data(), **options)


@pytest.mark.parametrize("name", MODELS)
def test_the_order_of_rows_changes_nothing(name):
    formula, data, options = MODELS[name]
    if "census" in options:
        options = {**options, "census": options["census"].iloc[::-1]}
    other = sa.multilevel(formula, data().sample(frac=1, random_state=1), **options)
    assert_frame_equal(other.estimates, fitted(name).estimates, rtol=1e-5)
    assert_allclose(sa.draws(other, 5), sa.draws(fitted(name), 5), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_result_gives_the_same(name, tmp_path):
    fit = fitted(name)
    sa.save(fit, tmp_path / "plain.sae")
    sa.save(fit, tmp_path / "whole.sae", records=True)
    plain, whole = sa.load(tmp_path / "plain.sae"), sa.load(tmp_path / "whole.sae")
    for other in (plain, pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(other.estimates, fit.estimates)
        assert_frame_equal(sa.draws(other, 5), sa.draws(fit, 5))
        assert_frame_equal(other.covariance(), fit.covariance())
    assert dict(sa.criteria(whole)) == pytest.approx(dict(sa.criteria(fit)))


def test_a_saved_result_holds_nothing_of_the_clusters(tmp_path):
    sa.save(fitted("clusters"), tmp_path / "fit.sae")
    loaded = sa.load(tmp_path / "fit.sae")
    assert loaded._contents.predictive.joint.loadings.shape == (12, 12)
    assert list(loaded.random_effects.index.unique("term")) == ["area"]
    with pytest.raises(sa.InputError, match="records=True"):
        sa.diagnose(loaded)


@pytest.mark.parametrize("name", MODELS)
def test_every_tool_takes_it(name, tmp_path):
    fit = fitted(name)
    table, draws = fit.estimates, np.asarray(sa.draws(fit, 1500))
    assert_allclose(np.diag(fit.covariance()), table["mse"])
    assert np.linalg.eigvalsh(fit.covariance())[0] > -1e-12
    assert_allclose((draws < table["median"].to_numpy()).mean(axis=0), 0.5, atol=0.06)
    part = fit["work"] if name.endswith("categories") else fit
    threshold = part.estimates["estimate"].median()
    above = (np.asarray(sa.draws(part, 1500)) > threshold).mean(axis=0)
    assert_allclose(np.asarray(sa.exceedance(part, threshold)).ravel(), above, atol=0.05)
    sizes = pd.Series(np.arange(1.0, 13), made.AREAS)[part.estimates.index.unique(0)]
    assert (sa.aggregate(part, sizes=sizes).estimates["se"] < part.estimates["se"].max()).all()
    assert np.isfinite(list(dict(sa.criteria(fit)).values())).all()
    assert abs(sa.diagnose(fit)["residual_skewness"]) < 1
    assert np.isfinite(sa.cross_validate(fit, folds=2).score)
    assert "Multilevel" in str(fit.summary())
    sa.export(fit, tmp_path / "out.xlsx")
    sa.report(fit, tmp_path / "out.html")
    assert "multilevel" in (tmp_path / "out.html").read_text(encoding="utf-8")


def test_benchmarking_change_ranks_selection_and_plots():
    fit, panel = fitted("clusters"), fitted("series")
    assert sa.aggregate(sa.benchmark(fit, 0.5)).estimates["estimate"].item() == pytest.approx(0.5)
    assert list(sa.aggregate(fit, by="region").estimates.index) == ["n", "s"]
    assert len(sa.ranks(fit)) == 12
    covariance, first, last = panel.covariance(), ("a00", 2015), ("a00", 2016)
    variance = covariance.loc[first, first] + covariance.loc[last, last] - 2 * covariance.loc[first, last]
    assert sa.change(panel, 2015, 2016).estimates.loc["a00", "mse"] == pytest.approx(variance, rel=0.02)
    noisy = made.people().assign(noise=np.random.default_rng(3).normal(size=600))
    chosen = sa.select(
        sa.multilevel("y ~ x + noise + (1|area)", noisy, area="area", method="ml"), criterion="bic"
    )
    assert list(chosen.coefficients.index) == ["Intercept", "x"]
    assert len(sa.plot.posterior(fitted("counts")).axes) == 2
    assert sa.plot.diagnostics(fitted("counts")).axes


def test_the_checks_for_counts_notice_overdispersion():
    poisson = sa.multilevel("visits ~ x + (1|area)", made.people(), area="area", family="poisson")
    assert (
        sa.diagnose(poisson)["residual_shapiro_p"]
        < 1e-3
        < sa.diagnose(fitted("counts"))["residual_shapiro_p"]
    )
    assert sa.criteria(fitted("counts"))["loo"] < sa.criteria(poisson)["loo"] - 50


@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_units_do_not_matter(method):
    table, formula = made.people(), "y ~ x + (1 + x||area)"
    plain = sa.multilevel(formula, table, area="area", method=method).estimates
    scaled = sa.multilevel(
        formula, table.assign(y=table["y"] * 1e6 + 1e9, x=table["x"] * 1e-9), area="area", method=method
    ).estimates
    assert_allclose((scaled["estimate"] - 1e9) / 1e6, plain["estimate"], atol=1e-5)
    assert_allclose(scaled["se"] / 1e6, plain["se"], rtol=1e-3)


def test_a_census_in_pieces_equals_its_cells(tmp_path, monkeypatch):
    cells = made.cells()
    units = cells.loc[cells.index.repeat(cells["units"])].sample(frac=1, random_state=0)
    for j in range(2):
        units.iloc[j::2].to_parquet(tmp_path / f"part{j}.parquet")
    monkeypatch.setattr(reading, "CHUNK_ROWS", 1500)
    formula, data, options = MODELS["clusters"]
    fit = sa.multilevel(formula, data(), **{**options, "census": tmp_path, "size": None})
    assert_frame_equal(fit.estimates, fitted("clusters").estimates, rtol=1e-6)


def test_a_key_names_the_areas():
    def split(table):
        return table.assign(province=table["area"].str[:2], district=table["area"].str[2:]).drop(
            columns="area"
        )

    options = {"area": sa.Key("province", "district"), "size": "units", "family": "binomial"}
    fit = sa.multilevel(
        "case ~ x + (1|province:district) + (1|cluster)",
        split(made.people()),
        census=split(made.cells()),
        **options,
    )
    assert fit.estimates.index.names == ["province", "district"]
    assert_allclose(fit.estimates["estimate"], fitted("clusters").estimates["estimate"], rtol=1e-6)
    assert list(sa.aggregate(fit, by="province").estimates.index) == ["a0", "a1"]


def test_periods_without_data_are_forecast():
    table = made.panel().assign(y=lambda own: own["y"] + 2 * (own["year"] - 2015))
    future = table.query("year == 2020").assign(year=2022, y=np.nan, v=np.nan)
    steps = {}
    for order in (1, 2):
        effects = {"year": sa.RandomWalk("year", order)}
        fit = sa.multilevel(
            "y ~ x + (1|area) + (1|year)", pd.concat([table, future]), **PANEL, variance="v", effects=effects
        )
        own = fit.estimates.loc["a00"]
        assert not own.loc[2022, "in_sample"]
        assert own.loc[2022, "se"] > 2 * own.loc[2020, "se"]
        steps[order] = own.loc[2022, "estimate"] - own.loc[2020, "estimate"]
    assert abs(steps[1]) < 1e-3
    assert steps[2] > 1.5


def test_areas_that_only_the_graph_has_are_predicted_by_their_median():
    with pytest.warns(sa.SmallAreaWarning, match="'a10' and 'a11' the estimate is the median"):
        fit = sa.multilevel(
            "visits ~ (1|area)", made.people(), area="area", family="poisson", effects=sa.BYM2(made.graph())
        )
    assert list(fit.estimates.index) == made.AREAS
    assert fit.estimates.loc["a11", "estimate"] == fit.estimates.loc["a11", "median"]


def test_terms_that_cross_the_areas_by_mistake_are_reported():
    table, options = made.people(), {"method": "ml", "area": "area"}
    with pytest.warns(sa.SmallAreaWarning, match="no column 'age'.*recur across areas"):
        sa.multilevel("y ~ (1|age)", table, census=made.cells().rename(columns={"age": "years"}), **options)
    assert not fitted("clusters").notes
    table = table.assign(province=table["cluster"] // 30, district=table["cluster"] // 6 % 5)
    with pytest.warns(sa.SmallAreaWarning, match=r"write \(1\|province:district\)"):
        sa.multilevel("y ~ (1|district)", table, area=sa.Key("province", "district"), method="ml")


@pytest.mark.parametrize(
    ("formula", "family", "kept"),
    [("y ~ x + (1|area) + (1|cluster)", "gaussian", 10), ("status ~ (1|cluster)", "multinomial", 1)],
)
def test_clusters_that_count_in_the_target_are_not_held_either(formula, family, kept, monkeypatch):
    options = {"area": "area", "family": family, "method": "ml"}
    fit = sa.multilevel(formula, made.people(), **options)
    assert fit._contents.predictive.joint.normals[0].precision.shape == (kept, kept)
    monkeypatch.setattr(Problem, "clustered", [])
    whole = sa.multilevel(formula, made.people(), **options).covariance()
    assert_allclose(fit.covariance(), whole, atol=1e-10)
    assert_allclose(np.cov(np.asarray(sa.draws(fit, 3000)).T), whole, atol=0.12 * whole.max(axis=None))


def test_households_are_not_held_with_many_areas_or_else_that_is_said():
    table = made.people(1200).assign(area=np.arange(1200) // 8, home=np.arange(1200) // 2)
    fit = sa.multilevel("y ~ (1|area) + (1|home)", table, area="area", method="ml")
    assert fit._contents.predictive.joint.normals[0].precision.shape == (150, 150)
    table["school"] = 2 * table["area"] + np.arange(1200) % 2
    with pytest.warns(sa.SmallAreaWarning, match="do not pass that file on"):
        sa.multilevel("y ~ (1|area) + (1|home) + (1|school)", table, area="area", method="ml")


def test_second_tables_and_series_do_not_displace_the_rows_own_values():
    table, options = made.people(), {"area": "area", "method": "ml"}
    plain = sa.multilevel("y ~ x + (1|area)", table, **options)
    with pytest.warns(sa.SmallAreaWarning, match="differ in 'x'"):
        joined = sa.multilevel(
            "y ~ x + (1|area)", table, covariates=table.groupby("area")[["x"]].mean(), **options
        )
    assert_frame_equal(joined.coefficients, plain.coefficients)
    sizes = pd.Series(np.arange(100.0, 110), pd.Index(made.AREAS[:10], name="area"))
    assert_allclose(sa.multilevel("y ~ (1|area)", table, size=sizes, **options).estimates["size"], sizes)
    with pytest.warns(sa.SmallAreaWarning, match="whole area's population"):
        sa.multilevel("y ~ (1|area)", table.assign(people=table["area"].map(sizes)), size="people", **options)
    with pytest.raises(sa.InputError, match="must be a column"):
        sa.multilevel("y ~ (1|area)", table, variance=sizes, **options)


def test_the_direct_estimate_of_sub_areas_is_weighted_as_the_target_is():
    table = made.panel().query("year == 2015")
    fit = sa.multilevel("y ~ (1|area)", table, area="region", variance="v", size="n", method="ml")
    own = table.query("region == 'west'")
    weights = own["n"] / own["n"].sum()
    found = fit.estimates.loc["west", ["direct", "direct_variance"]].astype(float)
    assert_allclose(found, [weights @ own["y"], weights**2 @ own["v"]])


def test_a_survey_whose_clusters_have_no_term_is_reported():
    survey, options = sa.Survey(made.people(), clusters="cluster"), {"area": "area", "method": "ml"}
    with pytest.warns(sa.SmallAreaWarning, match="no term of the formula is for its clusters"):
        sa.multilevel("y ~ (1|area)", survey, **options)
    assert not sa.multilevel("y ~ (1|area) + (1|cluster)", survey, **options).notes


@pytest.mark.parametrize("factor", [1 / 12, 12])
def test_a_census_in_other_units_is_reported(factor):
    table = made.people().assign(x=lambda own: own["x"] + 1)
    with pytest.warns(sa.SmallAreaWarning, match="differ widely in x"):
        sa.multilevel(
            "y ~ x + (1|area)", table, area="area", census=table.assign(x=table["x"] * factor), method="ml"
        )


def test_a_slope_is_tested():
    table = made.people()
    varying = table.assign(y=table["y"] + table["x"] * (table["cluster"] // 6 % 2))
    for method, column, sign, limit in (("ml", "p", -1, -0.01), ("bayes", "log_bayes_factor", 1, 2)):
        found = [
            sa.multilevel("y ~ x + (x||area)", own, area="area", method=method).tables["slope_tests"]
            for own in (table, varying)
        ]
        assert sign * found[0].loc["x|area", column] < limit < sign * found[1].loc["x|area", column]


def test_direct_results_supply_variances_and_sizes():
    country, survey = tool_fits.country(), tool_fits.survey()
    direct = sa.direct("poor", survey, area="district")
    fit = sa.multilevel(
        "poor ~ benefits + (1|district)", direct, covariates=country.covariates, family="beta"
    )
    assert len(fit.estimates) == 36
    assert_allclose(fit.estimates["direct"].dropna(), direct.estimates["estimate"].dropna())
    income = sa.direct("income", survey, area="district")
    options = {"covariates": country.covariates, "method": "ml"}
    ours = sa.multilevel("income ~ benefits + (1|district)", income, **options).estimates["estimate"]
    assert_allclose(
        ours,
        sa.fay_herriot("income ~ benefits", income, **options).estimates["estimate"][ours.index],
        rtol=1e-4,
    )
    shares = sa.direct("status", sa.Survey(made.people()), area="area")
    from_rows = sa.multilevel("status ~ (1|area)", made.people(), area="area", family="multinomial").estimates
    assert_allclose(
        sa.multilevel("status ~ (1|area)", shares, family="multinomial").estimates["estimate"],
        from_rows["estimate"],
        atol=0.005,
    )


def test_a_survey_is_used_without_its_weights():
    with pytest.warns(sa.SmallAreaWarning, match="does not use the survey's weights"):
        fit = sa.multilevel("income ~ (1|district)", tool_fits.survey(), area="district")
    assert_frame_equal(
        fit.estimates,
        sa.multilevel("income ~ (1|district)", tool_fits.country().sample, area="district").estimates,
    )


def test_rows_that_lack_a_covariate_can_be_dropped():
    table = made.people()
    table.loc[[3, 8], "x"] = np.nan
    with pytest.raises(sa.InputError, match="rows 4 and 9"):
        sa.multilevel("y ~ x + (1|area)", table, area="area")
    with pytest.warns(sa.SmallAreaWarning, match="Dropped 2 rows"):
        fit = sa.multilevel("y ~ x + (1|area)", table, area="area", on_missing="drop")
    assert_frame_equal(
        fit.estimates, sa.multilevel("y ~ x + (1|area)", table.dropna(), area="area").estimates
    )


@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_separated_data_get_weak_priors(method):
    table = made.people().assign(case=lambda own: own["case"] * (own["age"] > 0))
    with pytest.warns(sa.SmallAreaWarning, match="separated"):
        fit = sa.multilevel("case ~ C(age) + (1|area)", table, area="area", family="binomial", method=method)
    assert -12 < fit.coefficients.loc["Intercept", "estimate"] < -4


def test_each_prior_changes_the_result():
    table = made.people(80)
    methods = [
        sa.Bayes(),
        sa.Bayes(sa.PC(0.2)),
        sa.Bayes("flat"),
        sa.Bayes(lambda v: np.exp(-9 * v)),
        sa.Bayes(coefficients=sa.Normal(0, 50)),
        sa.Bayes(error=sa.ScaledInvChi2(50, 4)),
    ]
    found = [
        sa.multilevel("y ~ x + (1|area)", table, area="area", method=own).estimates["se"].mean()
        for own in methods
    ]
    assert np.diff(np.sort(found)).min() > 1e-4


def changed(column, value):
    table = made.panel().astype({column: float})
    table.loc[7, column] = value
    return table


BINOMIAL, BETA = {"family": "binomial", "trials": "n"}, {"family": "beta", "effective_size": "n"}


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("cases ~ (1|area)", changed("cases", -1), BINOMIAL, "is negative in row 8"),
        ("cases ~ (1|area)", changed("cases", 99), BINOMIAL, "above its trials in row 8"),
        ("cases ~ (1|area)", None, {"family": "binomial"}, "for counts, give trials="),
        ("cases ~ (1|area)", changed("n", 0), {"family": "poisson", "exposure": "n"}, "is zero in row 8"),
        ("share ~ (1|area)", changed("share", 1.2), BETA, "between 0 and 1 in area 'a01'"),
        ("share ~ (1|area)", changed("n", 0), BETA, "not positive in area 'a01'"),
        ("share ~ (1|area)", changed("n", -3), BETA, "not positive in area 'a01'"),
        ("share ~ (1|area)", None, {"family": "beta"}, "needs effective_size="),
        (
            "region ~ (1|year)",
            made.panel().assign(n=[0] * 20 + [1] * 40),
            {"family": "multinomial", "trials": "n"},
            "'north' of 'region' never occurs",
        ),
        ("y ~ (1|one)", made.panel().assign(one=1), {}, "only one level"),
        ("y ~ (1|area) + (1|area:region)", None, {}, "cannot tell them apart"),
        ("y ~ (1|area:year)", None, {}, "cannot tell its effects from the noise"),
        ("y ~ region + (1|region)", None, {}, "its own coefficient"),
        ("y ~ (1|area) + (1|area)", None, {}, "twice"),
        ("y ~ x + (x|area)", None, {}, r"\(1\|area\) \+ \(0 \+ x\|area\)"),
        ("y ~ x + 1|area", None, {}, "Write a random term as"),
        ("y ~ x * (1|area)", None, {}, "Write a random term as"),
        ("cases ~ offset(log(n)) + (1|area)", None, {"family": "poisson"}, "give exposure="),
        ("cbind(cases, n - cases) ~ (1|area)", None, {"family": "binomial"}, "give trials="),
        ("y ~ (1|aera)", None, {}, "Did you mean 'area'"),
        ("y ~ (1|year)", None, {"effects": sa.BYM2(made.graph())}, r"\(1\|area\), which the formula lacks"),
        ("y ~ (1|year)", None, {"effects": {"yaer": sa.AR1("year")}}, "Did you mean 'year'"),
        ("y ~ (1|area)", None, {"effects": {"area": sa.AR1("year")}}, r"\(1\|area:year\)"),
        ("y ~ (1|area)", None, {"effects": "bym2"}, "must be one of"),
        ("y ~ (1|area)", None, {"effects": sa.StudentT(3), "method": "ml"}, "need method=sa.Bayes"),
        ("y ~ (1|area)", None, {"symmetric": True}, "symmetric= is for the multinomial"),
        ("y ~ (1|area)", None, {"trials": "n"}, "trials= is for the families"),
        ("y ~ (1|area)", None, {"correlation": 0.5}, "one row for each area and period"),
        ("y ~ (1|area)", None, {"link": "logit", "variance": "v"}, "cannot reach"),
        ("y ~ (1|area)", None, {"area": None}, "area= must be"),
        (
            "y ~ (1|year)",
            None,
            {"effects": {"year": sa.AR1("year")}, "census": made.cells()},
            "can be integrated out",
        ),
        ("y ~ (1|area)", None, {"census": made.cells().iloc[15:]}, "not in the census: 'a00'"),
    ],
)
def test_bad_input_is_named(formula, data, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.multilevel(formula, made.panel() if data is None else data, **{"area": "area", **options})


@pytest.mark.parametrize("method", ["bayes", "ml"])
def test_a_fit_that_does_not_settle_raises(method, monkeypatch):
    monkeypatch.setattr("smallarea.models.multilevel.evidence._NEWTON_STEPS", 1)
    with pytest.raises(sa.ConvergenceError):
        sa.multilevel("case ~ x + (1|area)", made.people(), area="area", family="binomial", method=method)
