import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tool_fits import area_model, areas, country, fit

import smallarea as sa


def test_results_stand_side_by_side_by_label():
    direct, model = (
        fit("direct"),
        area_model(areas().iloc[::-1].assign(district=lambda t: t["district"].str.upper())),
    )
    with pytest.warns(sa.SmallAreaWarning, match="another spelling"):
        found = pickle.loads(pickle.dumps(sa.compare({"direct": direct, "model": model}, cv_limit=0.1)))
    index = direct.estimates.index
    gain = direct.estimates["mse"] / fit("plain").estimates["mse"][index]
    assert list(found.estimates.index[:33]) == list(index) and len(found.estimates) == 36
    assert_allclose(found.estimates["model", "gain"][index], gain, rtol=1e-6)
    row = found.precision.loc["model"]
    assert (row["areas"], row["common"], row["reliable"]) == (36, 33, (model.estimates["cv"] < 0.1).sum())
    assert_allclose(row[["median_gain", "improved"]], [gain.median(), (gain > 1).mean()], rtol=1e-6)
    assert "CV under 10%" in repr(found) and "<table>" in found._repr_html_()
    reverse = sa.compare({"direct": direct, "model": fit("plain")}, reference="model")
    assert_allclose(reverse.estimates["direct", "gain"][index], 1 / gain)


def test_indicators_are_matched_by_name():
    single = sa.compare({"direct": fit("direct"), "map": fit("ebp")})
    assert_allclose(
        single.estimates["map", "estimate"].sort_index(), fit("ebp")["mean"].estimates["estimate"]
    )
    with pytest.warns(sa.SmallAreaWarning, match="Not every result has 'total'"):
        several = sa.compare({"direct": fit("direct_several"), "map": fit("ebp")})
    assert list(several.precision.index) == [("mean", "direct"), ("mean", "map")]
    with pytest.warns(sa.SmallAreaWarning, match="different indicators"):
        sa.compare({"sum": fit("direct_several")["total"], "model": fit("plain")})


def test_what_cannot_be_compared_is_refused():
    renamed = area_model(areas().assign(district=np.arange(36)))
    for results, message in [
        ([fit("plain"), fit("log")], "by name"),
        ({"a": fit("plain"), "b": areas()}, "'b' must be the result"),
        ({"a": fit("plain"), "b": fit("panel")}, "not indexed alike"),
        ({"a": fit("plain"), "b": renamed}, "no area in common"),
    ]:
        with pytest.raises(sa.InputError, match=message):
            sa.compare(results)


def population():
    rng = np.random.default_rng(0)
    area = np.repeat(list("abcdef"), 40)
    return pd.DataFrame({"area": area, "y": rng.normal(10, 2, 240) + np.repeat(np.arange(6), 40)})


def sample_mean(sample):
    grouped = sample.groupby("area")
    mse = grouped["y"].var() / grouped.size() * (1 - 1 / grouped["weight"].first())
    mean = grouped["y"].mean()
    return pd.DataFrame(
        {"estimate": mean, "mse": mse, "lower": mean - 2 * mse**0.5, "upper": mean + 2 * mse**0.5}
    )


def evaluated(estimators, table=None, **options):
    options = {"area": "area", "y": "y", "n": 10, "replicates": 5, **options}
    return sa.evaluate(population() if table is None else table, estimators, **options)


def test_the_figures_are_those_of_the_samples_drawn():
    tables = []
    found = evaluated({"mean": lambda s: tables.append(sample_mean(s)) or tables[-1]}, replicates=150)
    truth, runs = population().groupby("area")["y"].mean(), pd.concat(tables)
    errors = runs["estimate"] - truth[runs.index]
    covered = errors.abs() <= 2 * runs["mse"] ** 0.5
    squares, by_area = (errors**2).groupby(level=0).mean(), found.areas.loc["mean"]
    assert_allclose(by_area["bias"], errors.groupby(level=0).mean())
    assert_allclose(by_area["bias_se"], errors.groupby(level=0).sem())
    assert_allclose(by_area["relative_rmse"], squares**0.5 / truth)
    assert_allclose(by_area["coverage"], covered.groupby(level=0).mean())
    assert_allclose(by_area["mse_bias"], runs["mse"].groupby(level=0).mean() / squares - 1)
    overall = found.overall.loc["mean"]
    assert_allclose(
        overall[["coverage", "mse_bias"]], [covered.mean(), runs["mse"].mean() / squares.mean() - 1]
    )
    assert overall["coverage_se"] == pytest.approx(stats.sem(covered.to_numpy().reshape(150, 6).mean(axis=1)))
    # Sampling theory: the mean is unbiased, and so is its variance estimate.
    assert (by_area["bias"].abs() < 4 * by_area["bias_se"]).all()
    assert abs(overall["mse_bias"]) < 3 * overall["mse_bias_se"]
    assert_allclose(by_area["rmse"] ** 2, population().groupby("area")["y"].var() * 0.075, rtol=0.35)
    assert "bias of MSE" in repr(pickle.loads(pickle.dumps(found)))


def test_samples_follow_the_seed_and_not_the_row_order():
    first = evaluated({"mean": sample_mean}).areas
    assert_allclose(
        evaluated({"mean": sample_mean}, population().sample(frac=1, random_state=0)).areas, first
    )
    assert not np.allclose(evaluated({"mean": sample_mean}, seed=1).areas["bias"], first["bias"])


def test_designs():
    seen = []
    spy = {"spy": lambda s: seen.append(s) or s.groupby("area")["y"].mean()}
    evaluated(spy, n=0.25, replicates=2)
    assert seen[-1].groupby("area")["weight"].agg(["size", "sum"]).eq([10, 40]).all().all()
    with pytest.warns(sa.SmallAreaWarning, match="fewer units.*'b'"):
        found = evaluated(spy, n=dict(zip("abcdef", [0, 50, 2, 2, 2, 2], strict=True)))
    assert found.areas["replicates"].tolist() == [0, 5, 5, 5, 5, 5] and found.areas["rmse"].iloc[1] < 1e-12
    assert found.overall["coverage"].isna().all()
    evaluated(spy, n=None, sampler=lambda table, rng: table.sample(30, random_state=rng))
    assert len(seen[-1]) == 30 and not seen[-1].equals(seen[-2])


def test_a_model_is_scored_apart_in_unsampled_areas():
    made = country()
    counts = made.sample.groupby("district").size().reindex(made.truth.index, fill_value=0)
    line = {"threshold": made.poverty_line}
    estimators = {
        "direct": lambda s: sa.direct(
            "income",
            sa.Survey(s, weights="weight"),
            area="district",
            indicators=["mean", "head_count"],
            **line,
        ),
        "model": lambda s: sa.nested_error(
            "poor ~ education", s, area="district", means=made.covariates, size="population"
        ),
    }
    found = sa.evaluate(
        made.population,
        estimators,
        area="district",
        y="income",
        indicator="head_count",
        n=counts,
        replicates=8,
        **line,
    )
    assert_allclose(found.areas.loc["model", "truth"], made.truth["poor"])
    assert found.by_sampling["areas"].to_dict() == {
        ("direct", "sampled"): 33,
        ("model", "sampled"): 33,
        ("model", "unsampled"): 3,
    }
    given = sa.evaluate(
        made.population,
        {"model": estimators["model"]},
        area="district",
        truth=made.truth["poor"],
        n=counts,
        replicates=8,
    )
    assert_allclose(given.overall, found.overall.loc[["model"]])


def test_failures_are_counted_and_faults_are_raised():
    def fragile(sample):
        if sample["y"].mean() > 12.5:
            raise sa.ConvergenceError("no luck")
        return sample_mean(sample)

    with pytest.warns(sa.SmallAreaWarning, match=r"'f' failed on \d+ of 20 samples.*no luck"):
        found = evaluated({"f": fragile}, replicates=20)
    assert found.overall.loc["f", "failed"] + found.areas["replicates"].iloc[0] == 20
    with pytest.raises(sa.InputError, match=r"'f' failed on each.*'why'"):
        evaluated({"f": lambda s: sa.direct("why", sa.Survey(s, weights="weight"), area="area")})
    with pytest.raises(ZeroDivisionError):
        evaluated({"f": lambda s: 1 / 0})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimators": sample_mean}, "functions by name"),
        ({"estimators": {"f": lambda s: 3.0}}, "returned float"),
        ({"estimators": {"f": lambda s: pd.Series({"z": 1.0})}}, "'z'"),
        ({"y": None}, "one of y="),
        ({"n": None}, "one of n="),
        ({"n": 2.5}, "whole number"),
        ({"n": {"a": 3}}, "'b', 'c'"),
        ({"area": "areas"}, "Did you mean 'area'"),
        ({"indicator": ["mean", "gini"]}, "one indicator"),
        ({"table": population().assign(weight=1)}, "'weight' already"),
        ({"replicates": 1}, "at least 2"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sa.InputError, match=message):
        evaluated(**{"estimators": {"mean": sample_mean}, **arguments})
