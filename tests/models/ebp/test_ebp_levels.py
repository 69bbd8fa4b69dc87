"""Several lines and levels, benchmarking, a fit used again, and the other ways to give the inputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from ebp_data import CENSUS, LINE, SAMPLE, country, ebp, same
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.models.ebp import model

FEW = sa.Bootstrap(5)
POOR = ["head_count", "poverty_gap"]


@pytest.mark.parametrize("transform", ["log", "box_cox", "rank"])
def test_each_line_gives_what_it_gives_alone(transform):
    census = CENSUS.assign(own=LINE + CENSUS["village"] % 2, other=30.0 - CENSUS["village"] % 3)
    lines = {"low": 10, "by place": "own", "half": lambda y: y.mean() / 2, "high": "other"}
    options = {"census": census, "transform": transform, "unit_id": "id", "mse": FEW, "subarea": "village"}
    fit = ebp(threshold=lines, indicators=["mean", *POOR], **options)
    assert fit.estimates.index.unique(0)[:3].tolist() == ["mean", "head_count[low]", "head_count[by place]"]
    for name, line in lines.items():
        alone = ebp(threshold=line, indicators=POOR, **options)
        for indicator in POOR:
            same(fit[f"{indicator}[{name}]"], alone[indicator], rtol=1e-4)
    assert fit["head_count[low]"].statistics["threshold"] == fit.statistics["threshold[low]"] == 10


def test_a_list_of_lines_is_named_by_its_values():
    fit = ebp(threshold=[10, 12.5], indicators="head_count")
    assert fit.estimates.index.unique(0).tolist() == ["head_count[10]", "head_count[12.5]"]


@pytest.mark.parametrize("indicators", [["total", "head_count"], ["mean", "gini"], "median"], ids=str)
def test_each_level_gives_what_it_gives_alone(indicators):
    options = {"indicators": indicators, "subarea": "village", "unit_id": "id", "census_weights": "members"}
    options |= {"draws": 5, "mse": FEW}
    fit = ebp(levels=["region", "village", "kind"], **options)
    for level in ("area", "region", "village", "kind"):
        found, alone = fit.at(level).estimates, ebp(aggregate_to=level, **options).estimates
        columns = alone.columns.drop(["mse", "se", "cv", "lower", "upper"])
        pd.testing.assert_frame_equal(found[columns], alone[columns])
        if "total" not in indicators:  # these draw the census as they do alone
            last = slice(-len(found) // (1 if indicators == "median" else 2), None)
            assert_allclose(found[["se", "upper"]][last], alone[["se", "upper"]][last], rtol=1e-6)


def test_levels_have_the_mse_that_they_have_alone():
    # In a large census the units' own errors, which are drawn otherwise, hardly count.
    options = {
        "indicators": "head_count",
        "mse": sa.Bootstrap(40),
        "census_counts": "count",
        "subarea": "village",
    }
    census = CENSUS.assign(count=30)
    fit = ebp(census=census, levels=["region", "kind"], **options)
    for level in ("area", "region", "kind"):
        alone = ebp(census=census, aggregate_to=level, **options).estimates
        assert_allclose(fit.at(level).estimates["se"], alone["se"], rtol=0.07)
        assert_allclose(fit.at(level).estimates["upper"], alone["upper"], rtol=0.07)


def test_coarser_levels_leave_the_areas_as_they_are_and_serve_the_tools(tmp_path):
    fit = ebp(levels=["region"], mse=FEW)
    same(fit, ebp(mse=FEW))
    villages = sa.load(sa.save(ebp(levels=["village", "region"], mse=FEW), tmp_path / "fit.sae")).at(
        "village"
    )
    summed = sa.aggregate(villages["mean"], by="region").estimates["estimate"]
    assert_allclose(summed, fit.at("region")["mean"].estimates["estimate"])


def test_a_combination_without_weight_does_no_harm():
    census = CENSUS.assign(
        members=CENSUS["members"].mask((CENSUS["area"] == "a10") & (CENSUS["kind"] == "farm"), 0)
    )
    fit = ebp(census=census, census_weights="members", levels=["kind"], benchmark=True, mse=FEW)
    assert np.isfinite(fit.at("kind").estimates[["estimate", "se", "upper"]]).all(axis=None)


class TestBenchmark:
    def test_it_is_the_ratio_method_with_the_surveys_targets(self):
        options = {
            "weights": "w",
            "census_weights": "members",
            "indicators": ["mean", *POOR],
            "levels": ["region"],
        }
        census = CENSUS[CENSUS["region"] != "r3"]
        fit, plain = ebp(census=census, benchmark="region", **options), ebp(census=census, **options)
        survey = sa.Survey(SAMPLE.eval("people = w * members"), weights="people")
        direct = sa.direct("y", survey, area="region", indicators=["mean", *POOR], threshold=LINE).estimates
        assert_allclose(fit.at("region").estimates["estimate"], direct["estimate"])
        assert_allclose(fit.tables["benchmarks"][["target", "after"]].T, [direct["estimate"]] * 2)
        after = sa.benchmark(plain["mean"], direct.loc["mean", "estimate"], by="region").estimates
        assert_allclose(fit["mean"].estimates[["estimate", "adjustment"]], after[["estimate", "adjustment"]])
        named = ebp(survey.data, census, benchmark="region", benchmark_weights="people", **options)
        same(named, fit)

    def test_a_regions_mse_is_that_of_its_target(self):
        sample, census = country(size=400, sampled=12)
        options = {
            "indicators": "mean",
            "threshold": None,
            "transform": None,
            "formula": "y ~ 1",
            "levels": ["region"],
        }
        fit = ebp(sample, census, benchmark="region", mse=sa.Bootstrap(300), **options)
        # Areas of one size, sampled alike: the effects cancel between a region's sample and its census.
        exact = fit.parameters["sigma2_e"] * (1 / 36 + 1 / 1200)
        mse = fit.at("region").estimates["mse"]
        assert mse.mean() == pytest.approx(exact, rel=0.12)
        assert_allclose(sa.aggregate(fit, by="region").estimates["mse"], mse)

    def test_shares_stay_below_one(self):
        sample = SAMPLE.assign(heavy=1 + 30.0 * (SAMPLE["y"] < 35))
        fit = ebp(
            sample, threshold=35, indicators="head_count", benchmark=True, benchmark_weights="heavy", mse=FEW
        )
        assert fit.estimates["estimate"].max() == 1
        assert fit.estimates["estimate"].mean() == pytest.approx(
            np.average(sample["y"] < 35, weights=sample["heavy"])
        )

    def test_what_is_not_benchmarked_is_said(self):
        fit = ebp(benchmark="region", indicators=["total", "gini"], threshold=None, draws=3)
        assert [note[:28] for note in fit.notes] == [
            "Benchmarking leaves 'gini' a",
            "The sample has no unit in 'r",
        ]
        assert (fit["total"].estimates["adjustment"] != 0).tolist() == [True] * 9 + [False] * 3
        people = SAMPLE.assign(w=SAMPLE["members"] * 60 / 9)
        assert (
            "count people already"
            in ebp(people, weights="w", census_weights="members", benchmark=True).notes[-1]
        )


class TestPredict:
    def test_it_gives_what_a_new_fit_gives_without_fitting(self, monkeypatch):
        options = {"transform": "box_cox", "error_model": "members", "weights": "w"}
        later = CENSUS[::2].assign(x=CENSUS["x"] + 0.01)
        fit, changes = (
            ebp(unit_id="id", **options),
            {"threshold": {"a": 9, "b": 20}, "levels": ["region"], "mse": FEW},
        )
        new = ebp(census=later, **options, **changes)
        monkeypatch.setattr(model.Model, "__init__", None)
        again = fit.predict(later, unit_id=None, **changes)
        same(again, new)
        same(again.at("region"), new.at("region"))
        same(again.predict(threshold=20)["head_count"], new["head_count[b]"], rtol=1e-6)

    def test_the_notes_of_the_fit_stay(self):
        assert "shift" in ebp(SAMPLE.assign(y=SAMPLE["y"] - 10)).predict(threshold=5).notes[0]

    def test_a_stored_fit_needs_its_records(self, tmp_path):
        fit = ebp(sa.Survey(SAMPLE, weights="w"), transform="rank", error_model="members")
        expected = fit.predict(CENSUS[::2], threshold=20)
        for kept in (
            pickle.loads(pickle.dumps(fit)),
            sa.load(sa.save(fit, tmp_path / "a.sae", records=True)),
        ):
            same(kept.predict(CENSUS[::2], threshold=20), expected)
        with pytest.raises(sa.InputError, match="records=True"):
            sa.load(sa.save(fit, tmp_path / "b.sae")).predict(CENSUS)

    @pytest.mark.parametrize(
        ("changes", "message"),
        [({"transform": None}, "would change it"), ({"treshold": 3}, "mean 'threshold'")],
    )
    def test_refusals(self, changes, message):
        with pytest.raises(sa.InputError, match=message):
            ebp().predict(**changes)


def test_a_survey_brings_its_weights():
    same(ebp(sa.Survey(SAMPLE, weights="w", clusters="village"), mse=FEW), ebp(weights="w", mse=FEW))


def test_keys_name_areas_subareas_and_levels():
    sample, census = (t.assign(name=t["village"] // 3 % 3, place=t["village"] % 3) for t in (SAMPLE, CENSUS))
    area, village = sa.Key("region", "name"), sa.Key("region", "name", "place")
    keyed = ebp(sample, census, area=area, subarea="place", levels=[village, "region"], mse=FEW)
    plain = ebp(subarea="village", levels=["village", "region"], mse=FEW)
    assert keyed.estimates.index.names == ["indicator", "region", "name"]
    assert_allclose(keyed.estimates["se"], plain.estimates["se"])
    assert_allclose(keyed.at(village).estimates[["se", "n"]], plain.at("village").estimates[["se", "n"]])
    assert len(sa.aggregate(keyed["mean"], by="region").estimates) == 4


def test_rows_that_lack_a_covariate_may_be_dropped():
    sample, census = (
        t.assign(x=t["x"].mask(t.index == 5), members=t["members"].mask(t.index == 61))
        for t in (SAMPLE, CENSUS)
    )
    fit = ebp(sample, census, error_model="members", on_missing="drop")
    same(fit, ebp(SAMPLE.drop([5, 61]), CENSUS.drop([5, 61]), error_model="members"))
    assert sum("Dropped 2 rows" in note for note in fit.notes) == 2
    assert "Dropped 2 rows" in fit.predict(threshold=12).notes[-1]


def test_a_dot_leaves_out_what_other_arguments_name():
    sample = SAMPLE[["y", "x", "kind", "area", "region", "w", "members"]]
    options = {"weights": "w", "census_weights": "members", "levels": ["region"]}
    same(ebp(sample, formula="y ~ .", **options), ebp(**options))
