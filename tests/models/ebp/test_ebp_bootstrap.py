"""The MSE, the intervals and the covariance of `sa.ebp`."""

import numpy as np
import pytest
from ebp_data import AVERAGES, CENSUS, LINE, RANKED, SAMPLE, country, design, ebp, same
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.models.ebp import job, layout
from smallarea.models.nested_error.kernel import NestedKernel


@pytest.mark.parametrize("linked", [False, True])
def test_mse_matches_a_plain_bootstrap(linked):
    fit = ebp(indicators="mean", mse=sa.Bootstrap(500), **({"unit_id": "id"} if linked else {}))
    rng, (sigma_u, sigma_e) = np.random.default_rng(5), np.sqrt(fit.parameters)
    x, area, rows = design(CENSUS), np.arange(len(CENSUS)) // 60, SAMPLE.index.to_numpy()
    kernel, errors = NestedKernel(x[rows], area[rows], 12), []
    for _ in range(500):
        mu = x @ fit.coefficients["estimate"].to_numpy() + rng.normal(0, sigma_u, 12)[area]
        t = rng.normal(mu, sigma_e)
        again = kernel.fit(t[rows] if linked else rng.normal(mu[rows], sigma_e))
        predicted = x @ again.beta + (again.effects + (again.effect_variance + again.sigma2_e) / 2)[area]
        if linked:
            predicted[rows] = t[rows]
        errors.append(np.bincount(area, np.exp(predicted) - np.exp(t)) / 60)
    plain, found = np.mean(np.square(errors), axis=0), fit.estimates["mse"].to_numpy()
    assert found[:9].mean() == pytest.approx(plain[:9].mean(), rel=0.12)
    assert found[9:].mean() == pytest.approx(plain[9:].mean(), rel=0.25)


@pytest.mark.parametrize("transform", ["log", "box_cox", "log_shift"])
def test_bins_leave_the_mse_as_it_is(transform, monkeypatch):
    sample, census = country(size=700)
    options = {"transform": transform, "indicators": AVERAGES, "mse": sa.Bootstrap(8)}
    binned = ebp(sample, census, **options).estimates
    monkeypatch.setattr(job, "fewest", lambda rows, *_: rows)
    exact = ebp(sample, census, **options).estimates
    assert_allclose(binned["estimate"], exact["estimate"], rtol=1e-7)
    assert_allclose(binned["mse"], exact["mse"], rtol=2e-3)


@pytest.mark.parametrize("options", [{}, {"subarea": "village", "unit_id": "id"}], ids=str)
def test_following_the_mixture_matches_the_inner_simulation(options, monkeypatch):
    options = {"indicators": RANKED, "mse": sa.Bootstrap(30), "draws": 300, **options}
    quick = ebp(**options).estimates
    monkeypatch.setattr(job, "FOLLOWS", 10**9)
    slow = ebp(**options).estimates
    assert not np.array_equal(quick["mse"], slow["mse"])
    assert_allclose(quick["se"], slow["se"], rtol=0.04)


def test_the_choice_of_mse_and_of_other_indicators_moves_nothing():
    options = {"aggregate_to": "region", "draws": 10}
    both = ebp(indicators=["head_count", "gini"], mse=sa.Bootstrap(10), **options)
    assert_allclose(
        both.estimates["estimate"], ebp(indicators=["head_count", "gini"], **options).estimates["estimate"]
    )
    alone = ebp(indicators="head_count", mse=sa.Bootstrap(10), **options)
    # The random numbers are the same. Only the bins differ, as Gini takes a region's areas together.
    assert_allclose(both["head_count"].estimates["mse"], alone.estimates["mse"], rtol=1e-3)


def test_seed_kind_and_level_matter():
    first = ebp(mse=sa.Bootstrap(60))
    same(first, ebp(mse=sa.Bootstrap(60)))
    for other in (ebp(mse=sa.Bootstrap(60), seed=1), ebp(mse=sa.Bootstrap(60, "wild"))):
        ratio = other.estimates["mse"] / first.estimates["mse"]
        assert (ratio != 1).all() and 0.75 < ratio.median() < 1.33
    narrow = ebp(mse=sa.Bootstrap(60), level=0.5).estimates
    assert (narrow["upper"] < first.estimates["upper"]).all()
    assert first.mse_method == "parametric bootstrap, 60 replicates"
    assert ebp().estimates[["mse", "lower"]].isna().all(axis=None)


@pytest.mark.parametrize("replicates", [5, 50])
@pytest.mark.parametrize("line", [LINE / 3, LINE * 5])
def test_intervals_respect_the_bounds(replicates, line):
    fit = ebp(indicators=[*AVERAGES, *RANKED], threshold=line, mse=sa.Bootstrap(replicates), draws=10)
    table = fit.estimates
    assert (
        (table["lower"] >= 0) & (table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])
    ).all()
    assert (table.loc[["head_count", "poverty_gap", "poverty_severity", "gini"], "upper"] <= 1).all()


def test_an_area_that_was_sampled_whole_has_no_error():
    census = CENSUS[(CENSUS["area"] != "a00") | CENSUS.index.isin(SAMPLE.index)]
    fit = ebp(census=census, unit_id="id", indicators=["mean", "median"], mse=sa.Bootstrap(50), draws=5)
    own, y = fit.estimates.xs("a00", level=1), SAMPLE["y"][SAMPLE["area"] == "a00"]
    for column in ("estimate", "lower", "upper"):
        assert_allclose(own[column], [y.mean(), y.median()])
    assert (own["se"] < 1e-12).all()


def test_covariance_gives_the_mse_of_aggregates():
    # Each level draws its own unit errors. In large villages those hardly count.
    options = {"indicators": "head_count", "subarea": "village", "mse": sa.Bootstrap(50)}
    options |= {"census": CENSUS.assign(count=40), "census_counts": "count"}
    villages = ebp(aggregate_to="village", **options)
    covariance = villages.covariance().to_numpy()
    assert_allclose(np.diag(covariance), villages.estimates["mse"])
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    for level in ("area", "region"):
        summed, own = sa.aggregate(villages, by=level).estimates, ebp(aggregate_to=level, **options).estimates
        assert_allclose(summed["estimate"], own["estimate"])
        assert_allclose(summed["se"], own["se"], rtol={"area": 0.08, "region": 0.25}[level])


def test_draws_keep_the_correlation_of_an_areas_indicators():
    fit = ebp(indicators=["head_count", "poverty_gap"], mse=sa.Bootstrap(60))
    covariance = fit.covariance()
    pair = [("head_count", "a00"), ("poverty_gap", "a00")]
    block = covariance.loc[pair, pair].to_numpy()
    assert block[0, 1] > 0.8 * np.sqrt(block[0, 0] * block[1, 1])
    assert_allclose(sa.draws(fit["head_count"], 2000)["a00"].std(), block[0, 0] ** 0.5, rtol=0.15)


def test_undefined_values_are_named():
    fit = ebp(
        indicators={"odd": lambda y, w: y.mean() if y[0] < 12 else np.nan}, draws=20, mse=sa.Bootstrap(5)
    )
    assert any("odd was not defined" in note for note in fit.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"indicators": AVERAGES, "transform": "box_cox", "threshold": "line"},
        {"indicators": AVERAGES, "aggregate_to": "kind", "unit_id": "id", "census_weights": "members"},
        {"indicators": ["mean", "gini"], "subarea": "village", "aggregate_to": "village", "unit_id": "id"},
    ],
    ids=str,
)
def test_small_areas_give_the_same_together_as_alone(options, monkeypatch):
    sample, census = country(areas=90, size=30, sampled=60, n=6)
    # One area is sampled whole, and in another one kind of unit has no weight.
    census = census[(census["area"] != "a01") | census.index.isin(sample.index)]
    census = census.assign(line=LINE + census["village"] % 2)
    census.loc[(census["area"] == "a70") & (census["kind"] == "farm"), "members"] = 0
    options = {"mse": sa.Bootstrap(5), "draws": 10, **options}
    together = ebp(sample, census, **options)
    assert together.estimates.equals(ebp(sample, census[::-1], **options, workers=12).estimates)
    monkeypatch.setattr(layout, "DOMAIN_ROWS", 1)
    alone = ebp(sample, census, **options).estimates
    assert_allclose(together.estimates["estimate"], alone["estimate"], rtol=1e-6)
    assert_allclose(together.estimates[["se", "upper"]], alone[["se", "upper"]], rtol=5e-3, atol=1e-9)


def test_a_large_sampling_fraction_without_links_is_noted():
    def noted(*tables, **options):
        return [note for note in ebp(*tables, **options).notes if "unit_id=" in note]

    few = sa.Bootstrap(2)
    assert "holds 20% of the units in 9 areas: 'a00'" in noted(mse=few)[0]
    assert not noted() and not noted(mse=few, unit_id="id") and not noted(*country(size=400), mse=few)
