"""Aggregation and benchmarking against their dense equations, and what they refuse."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tool_fits
from numpy.testing import assert_allclose
from tool_fits import area_model, areas, country, fit, poverty_map, regions, sizes, survey

import smallarea as sa
from smallarea.results.result import contents

METHODS = ("ratio", "difference", "mse", "covariance")
URBAN = (areas().set_index("district")["urban"] > areas()["urban"].median()).map(
    {True: "town", False: "land"}
)


def shares(result, *groupings):
    index = result.estimates.index
    weighted = [pd.get_dummies(one[index]).mul(sizes()[index], axis=0) for one in groupings]
    return np.hstack([(one / one.sum()).to_numpy() for one in weighted])


def means(values, by):
    return (values * sizes()).groupby(by).sum() / sizes().groupby(by).sum()


def other_truth():
    values = fit("plain").estimates["estimate"]
    return values * np.random.default_rng(0).uniform(0.9, 1.2, len(values))


def gain(result, s, method, variance):
    omega, table = result.covariance().to_numpy(), result.estimates
    between = s.T @ omega @ s
    spread = {"ratio": table["estimate"], "difference": np.ones(len(s)), "mse": table["mse"]}
    directions = omega @ s if method == "covariance" else (s > 0) * np.asarray(spread[method])[:, None]
    return directions @ np.linalg.pinv(s.T @ directions) @ between @ np.linalg.pinv(between + variance)


@pytest.mark.parametrize("name", ["plain", "spatial"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variance", [0, 900.0])
def test_each_method_and_mse_follows_its_equation(name, method, variance):
    result, target = fit(name), means(other_truth(), regions())
    s, omega, before = shares(result, regions()), result.covariance().to_numpy(), result.estimates
    noise = variance * np.eye(len(target))
    k = gain(result, s, method, noise)
    adjustment, rest = k @ (target - s.T @ before["estimate"]), np.eye(len(s)) - k @ s.T
    expected = {
        "keep": omega,
        "model": omega + np.outer(adjustment, adjustment),
        "exact": rest @ omega @ rest.T + k @ noise @ k.T,
    }
    for mse, covariance in expected.items():
        found = sa.benchmark(
            result, target, by="region", sizes="population", method=method, target_variance=variance, mse=mse
        )
        table = found.estimates
        assert_allclose(table["estimate"], before["estimate"] + adjustment)
        assert_allclose(table["mse"], np.diag(covariance))
        assert_allclose(found.covariance(), covariance, atol=1e-8 * omega.max())
        assert_allclose(table["upper"] - table["estimate"], 1.959963985 * table["se"])


@pytest.mark.parametrize("mse", ["model", "exact"])
def test_draws_have_the_covariance_of_the_result(mse):
    target = means(other_truth(), regions())
    moved = sa.benchmark(
        fit("spatial"), target, by="region", sizes="population", target_variance=2000, mse=mse
    )
    for result in (moved, sa.aggregate(moved, URBAN, sizes="population")):
        draws, scale = sa.draws(result, 4000).to_numpy(), np.outer(*[result.estimates["se"]] * 2)
        assert_allclose(np.cov(draws.T) / scale, result.covariance() / scale, atol=0.09)


@pytest.mark.parametrize("method", METHODS)
def test_overlapping_groupings_are_met_together(method):
    result, truth = fit("plain"), other_truth()
    targets = [np.average(truth, weights=sizes()[truth.index]), means(truth, regions()), means(truth, URBAN)]
    found = sa.benchmark(
        result, targets, by=[None, "region", URBAN], sizes="population", method=method, mse="exact"
    )
    after, before = found.estimates["estimate"], result.estimates["estimate"]
    assert_allclose(means(after, regions()), targets[1])
    assert_allclose(means(after, URBAN), targets[2])
    assert_allclose(found.tables["benchmarks"]["after"], found.tables["benchmarks"]["target"])
    assert sa.aggregate(found, URBAN, sizes="population").estimates["mse"].max() < 1e-8
    s = shares(result, regions(), URBAN)
    if method == "ratio":  # one factor for each group
        logs = np.log(after / before)
        assert_allclose((s > 0) @ np.linalg.lstsq(s > 0, logs)[0], logs, atol=1e-10)
    else:
        assert_allclose(after - before, gain(result, s, method, 0) @ (s.T @ (truth - before)), rtol=1e-6)


def test_targets_that_contradict_each_other_are_named():
    regional = means(other_truth(), regions())
    options = {"by": ["region", URBAN], "sizes": "population"}
    targets = [regional, {"town": 1000, "land": 1000}]
    with pytest.raises(
        sa.InputError, match=r"(?=.*1000 by urban 'land' and 'town')(?=.*by region 'North').*variance"
    ):
        sa.benchmark(fit("plain"), targets, **options)
    softened = sa.benchmark(fit("plain"), targets, target_variance=[0, 1e4], method="covariance", **options)
    assert_allclose(means(softened.estimates["estimate"], regions()), regional)


def test_a_contradiction_between_nested_groupings_names_only_its_own_groups():
    truth, half = other_truth(), regions().str[:5].rename("half")
    halves = means(truth, half)
    halves["South"] += 1
    with pytest.raises(sa.InputError, match="half 'South'") as error:
        sa.benchmark(fit("plain"), [halves, means(truth, regions())], by=[half, "region"], sizes="population")
    assert "North" not in str(error.value)


def test_targets_from_a_direct_result_find_their_grouping():
    direct = sa.direct("income", survey(), area="region")
    hard = sa.benchmark(fit("nested"), direct, by=regions())
    assert_allclose(means(hard.estimates["estimate"], regions()), direct.estimates["estimate"])
    assert_allclose(hard.estimates["total"], hard.estimates["estimate"] * hard.estimates["size"])
    with pytest.warns(sa.SmallAreaWarning, match="same survey"):
        soft = sa.benchmark(fit("plain"), direct, sizes="population", target_variance=direct, mse="exact")
    assert_allclose(soft.tables["benchmarks"]["target_variance"], direct.estimates["mse"])
    national = sa.direct("income", survey())
    overall = sa.aggregate(sa.benchmark(fit("nested"), national))
    assert_allclose(overall.estimates["estimate"], national.estimates["estimate"])
    with pytest.raises(sa.InputError, match="same indicator"):
        sa.benchmark(fit("nested"), sa.direct("income", survey(), indicators="total"))
    with pytest.raises(sa.InputError, match="same indicator"):
        sa.benchmark(fit("nested"), sa.direct("income", survey(), indicators="gini"))


def test_each_period_of_a_panel_has_its_own_target():
    target = {2020: 1500, 2021: 1600, 2023: 1700}
    moved = sa.benchmark(fit("panel"), target, sizes="population")
    assert_allclose(sa.aggregate(moved, sizes="population").estimates["estimate"], list(target.values()))
    with pytest.raises(sa.InputError, match="a target for each"):
        sa.benchmark(fit("panel"), 1500, sizes="population")


def test_totals_are_added_and_other_indicators_refused():
    totals = sa.direct("income", survey(), area="district", indicators="total")
    whole = sa.direct("income", survey(), indicators="total")
    assert_allclose(sa.aggregate(totals).estimates[["estimate", "mse"]], whole.estimates[["estimate", "mse"]])
    assert sa.benchmark(totals, 1e6).estimates["estimate"].sum() == pytest.approx(1e6)
    with pytest.raises(sa.InputError, match="no use"):
        sa.aggregate(totals, sizes=sizes())
    mixed = poverty_map(indicators=["mean", "gini"], threshold=None, mse=None, draws=5)
    for refused in (lambda: sa.aggregate(mixed), lambda: sa.benchmark(mixed["gini"], 0.3)):
        with pytest.raises(sa.InputError, match=r"'gini'.*aggregate_to"):
            refused()
    assert sa.benchmark(mixed, {"mean": 1500})["gini"].estimates["adjustment"].eq(0).all()


def test_indicators_with_separate_errors_keep_them_part_by_part():
    result, inside = fit("direct_several"), contents(fit("direct_several"))
    fields = {name: {"errors": inside.part(name).errors} for name in inside.part_names}
    separate = sa.Result(replace(inside, errors=None, part_fields=fields))
    found, expected = (sa.aggregate(one, regions(), sizes=sizes()) for one in (separate, result))
    assert_allclose(found["mean"].covariance(), expected["mean"].covariance())
    assert sa.draws(found["total"], 2).shape == (2, 6)
    with pytest.raises(sa.InputError, match="one at a time"):
        found.covariance()


def test_shares_that_leave_their_range_are_reported():
    for result in (fit("arcsin"), area_model(formula="poor ~ benefits")):
        with pytest.warns(sa.SmallAreaWarning, match=r"outside \[0, 1\]"):
            moved = sa.benchmark(result, 0.001, sizes="population", method="difference", bounds=None)
        assert moved.estimates["estimate"].min() < 0 and "outside" in moved.notes[-1]
    inside = sa.benchmark(fit("arcsin"), 0.02, sizes="population").estimates
    assert inside["lower"].min() >= 0


def test_an_interval_keeps_its_shape():
    before = fit("log").estimates
    after = sa.benchmark(fit("log"), 1700, sizes="population", mse="keep").estimates
    assert_allclose(after["upper"] - after["estimate"], before["upper"] - before["estimate"])
    narrow = sa.benchmark(fit("log"), 1700, sizes="population", mse="keep", level=0.5)
    assert_allclose(narrow.coefficients, area_model(transform="log", level=0.5).coefficients)
    assert narrow.level == 0.5 and (narrow.estimates["upper"] < after["upper"]).all()


@pytest.mark.parametrize("method", METHODS)
def test_units_and_row_order_do_not_matter(method):
    truth = other_truth()
    targets = [means(truth, regions()), means(truth, URBAN)]
    table = areas().sample(frac=1, random_state=0)
    table = table.assign(income=table["income"] * 1e-9, income_variance=table["income_variance"] * 1e-18)
    options = {"by": ["region", URBAN], "method": method, "mse": "exact"}
    plain = sa.benchmark(fit("plain"), targets, sizes="population", **options).estimates
    scaled = sa.benchmark(area_model(table), [t * 1e-9 for t in targets], sizes=sizes() * 1e7, **options)
    assert_allclose(scaled.estimates.loc[plain.index, ["estimate", "se"]] * 1e9, plain[["estimate", "se"]])


def test_regions_can_be_aggregated_in_turn():
    table = areas().assign(half=lambda t: t["region"].str[:5])
    result = area_model(table)
    twice = sa.aggregate(sa.aggregate(result, "region", sizes="population"), "half")
    once = sa.aggregate(result, "half", sizes="population")
    assert_allclose(twice.estimates[["estimate", "mse", "size"]], once.estimates[["estimate", "mse", "size"]])


def test_a_missing_variance_affects_its_own_region_alone():
    sample = country().sample
    lone = sample["district"].iloc[0]
    sample = sample[(sample["district"] != lone) | (sample["cluster"] == sample["cluster"].iloc[0])]
    direct = sa.direct("income", sa.Survey(sample, weights="weight", clusters="cluster"), area="district")
    with pytest.warns(sa.SmallAreaWarning, match=f"no finite MSE.*{lone}"):
        table = sa.aggregate(direct, "region", sizes=sizes()).estimates
    assert list(table.index[table["mse"].isna()]) == [regions()[lone]]
    with pytest.raises(sa.InputError, match=lone):
        sa.benchmark(direct, 1500, sizes=sizes(), method="covariance")
    assert sa.benchmark(direct, 1500, sizes=sizes()).estimates["mse"].isna().sum() == 1


FIRST = areas()["district"][0]
REGIONAL = dict.fromkeys(regions().unique(), 1500)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sizes": None}, "no population sizes"),
        ({"sizes": "populaton"}, "Did you mean 'population'"),
        ({"sizes": sizes().drop(FIRST)}, FIRST),
        ({"sizes": sizes().where(sizes().index != FIRST)}, f"missing in area '{FIRST}'"),
        ({"sizes": sizes().where(sizes().index != FIRST, -1)}, f"negative in area '{FIRST}'"),
        ({"sizes": sizes().to_numpy()}, "never by position"),
        ({"sizes": sizes() * 0}, "All sizes are zero"),
        ({"by": regions().drop(FIRST)}, FIRST),
        ({"by": regions().where(regions().index != FIRST)}, f"missing in area '{FIRST}'"),
        ({"by": "region"}, "a target for each"),
        ({"by": "region", "target": {"North": 1500}}, "not in target=: 'North-East'"),
        ({"by": "region", "target": {**REGIONAL, "Atlantis": 1}}, "'Atlantis', to which no area"),
        ({"by": "region", "target": {**REGIONAL, "South": np.nan}}, "missing for 'South'"),
        ({"by": "region", "target": {**REGIONAL, "South": "many"}}, "should hold numbers"),
        ({"by": "region", "target": [1500] * 6}, "never by position"),
        ({"by": ["region", None]}, "one entry for each"),
        ({"target": REGIONAL}, "Say with by="),
        ({"target": np.inf}, "infinite"),
        ({"target": "1500"}, "must be a number"),
        ({"target": -5}, "other sign"),
        ({"target_variance": -1}, "negative"),
        ({"method": "raking"}, "The choices are"),
        ({"mse": None}, "The choices are"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sa.InputError, match=message):
        sa.benchmark(fit("plain"), **{"target": 1500, "sizes": "population", **arguments})


def test_a_group_without_error_cannot_be_moved_by_its_errors():
    table = areas()
    table.loc[0, ["income", "income_variance", "region"]] = 1000, 0, "Counted"
    with pytest.raises(sa.InputError, match=r"cannot meet.*'Counted'"):
        sa.benchmark(
            area_model(table), {**REGIONAL, "Counted": 1100}, by="region", sizes="population", method="mse"
        )


def test_areas_without_an_estimate_are_not_left_out_in_silence():
    with pytest.warns(sa.SmallAreaWarning, match="no estimate for .* of sizes="):
        sa.benchmark(fit("direct"), 1500, sizes=sizes())


def test_a_benchmarked_result_keeps_the_sizes_that_it_was_given():
    assert_allclose(sa.aggregate(fit("benchmarked")).estimates["estimate"], 1700)


def test_categories_over_time_are_grouped_as_each_alone():
    survey = sa.Survey(tool_fits.with_status(tool_fits.country().sample), weights="weight")
    panel, options = (
        sa.direct("status", survey, area=["district", "year"]),
        {"by": regions(), "sizes": sizes()},
    )
    whole = sa.aggregate(panel, **options)
    pd.testing.assert_frame_equal(
        whole["seeking"].estimates, sa.aggregate(panel["seeking"], **options).estimates
    )
    target = whole["working"].estimates["estimate"] * 0.9
    with pytest.warns(sa.SmallAreaWarning, match="no longer add up to 1"):
        moved = sa.benchmark(panel, {"working": target}, **options)
    assert_allclose(moved["working"].estimates["estimate"], 0.9 * panel["working"].estimates["estimate"])
    assert moved["seeking"].estimates["adjustment"].eq(0).all()
