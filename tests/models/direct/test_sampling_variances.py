"""Repeated samples from one population: estimated variances against the estimates' real spread.

The real spread comes from 3,000 samples, for which only the estimates are worked out; as a variance it has a
standard error of 2.6%. The library estimates the variance in 120 of them.
"""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.numerics.indicators import Distribution

STRATA, CLUSTERS, DRAWN, ROWS, AREAS = 4, 150, 30, 6, 4
MANY, FEW = 3000, 120


@pytest.fixture(scope="module")
def population():
    rng = np.random.default_rng(11)
    cluster = np.repeat(np.arange(STRATA * CLUSTERS), ROWS)
    area = (cluster + rng.integers(0, 2, len(cluster))) % AREAS
    x = rng.gamma(5, 1, len(cluster))
    noise = rng.normal(0, 0.15, STRATA * CLUSTERS)[cluster] + rng.normal(0, 0.25, len(cluster))
    income = (2 + x + 0.5 * area + 0.4 * (cluster // CLUSTERS)) * np.exp(noise)
    columns = {"stratum": cluster // CLUSTERS, "psu": cluster, "psus": CLUSTERS, "area": area}
    return pd.DataFrame({**columns, "x": x, "y": income}).sort_values("y")


@pytest.fixture(scope="module")
def weights(population):
    """One row for the whole population, then one for each stratified sample of 13% to 27% of the clusters."""
    rng = np.random.default_rng(5)
    counts = (DRAWN + np.array([-10, 0, 0, 10]))[:, None]
    ranks = rng.permuted(np.tile(np.arange(CLUSTERS), (MANY, STRATA, 1)), axis=-1)
    by_cluster = ((ranks < counts) * CLUSTERS / counts).reshape(MANY, -1)
    return np.vstack([np.ones(STRATA * CLUSTERS), by_cluster])[:, population.psu].copy(order="C")


def surveys(population, weights):
    for row in weights[1 : FEW + 1]:
        yield sa.Survey(population[row > 0], strata="stratum", clusters="psu", population_size="psus")


def by_area(population, weights, statistic):
    y, area = population.y.to_numpy(), population.area.to_numpy()
    return np.transpose([statistic(Distribution(y[area == a], weights[:, area == a])) for a in range(AREAS)])


def check(tables, values, tolerance=0.1):
    truth, sampled = values[0], values[1:]
    estimate, mse, lower, upper = (
        np.array([table[name] for table in tables]) for name in ("estimate", "mse", "lower", "upper")
    )
    assert_allclose(estimate, sampled[:FEW], rtol=1e-9)
    assert_allclose(mse.mean(axis=0), sampled.var(axis=0), rtol=tolerance)
    # In 120 samples the coverage has a standard error of 1.2 points.
    assert 0.91 < ((lower <= truth) & (truth <= upper)).mean() < 0.98


def test_linearised_gini(population, weights):
    tables = [
        sa.direct("y", s, area="area", indicators="gini").estimates for s in surveys(population, weights)
    ]
    check(tables, by_area(population, weights, Distribution.gini))


def test_the_interval_of_a_gini_allows_for_the_few_clusters_that_carry_its_variance():
    rng, areas, clusters, rows = np.random.default_rng(2), 2000, 10, 5
    logs = 0.2 * rng.normal(size=(areas, clusters, 1)) + 0.45 * rng.normal(size=(areas, clusters, rows))
    place = np.arange(logs.size)
    table = pd.DataFrame(
        {"y": np.exp(logs).ravel(), "psu": place // rows, "area": place // (clusters * rows)}
    )
    design = sa.Survey(table, strata="area", clusters="psu")
    found = sa.direct("y", design, area="area", indicators="gini").estimates
    truth = math.erf(math.hypot(0.2, 0.45) / 2)
    assert ((found.estimate - truth).abs() < 1.96 * found.se).mean() < 0.9
    assert 0.935 < ((found.lower < truth) & (truth < found.upper)).mean() < 0.965


def test_bootstrap_of_the_gini_a_quantile_and_a_head_count_with_an_estimated_line(population, weights):
    names = ["gini", "quantile_25", "head_count"]
    fits = [
        sa.direct("y", s, area="area", indicators=names, variance=sa.Bootstrap(50), seed=seed)
        for seed, s in enumerate(surveys(population, weights))
    ]
    line = 0.6 * Distribution(population.y.to_numpy(), weights).quantile(0.5)[:, None]
    statistics = [
        Distribution.gini,
        lambda d: d.quantile(0.25),
        lambda d: (d.weights * (d.y < line)).sum(1) / d.size,
    ]
    # The bootstrap of a statistic that moves in steps converges slowly, as n^(-1/4), and errs high.
    for name, statistic, tolerance in zip(names, statistics, [0.1, 0.25, 0.25], strict=True):
        check([fit[name].estimates for fit in fits], by_area(population, weights, statistic), tolerance)


@pytest.mark.parametrize("size", ["N", None])
def test_greg_by_area(population, weights, size):
    means = population.groupby("area").agg(x=("x", "mean"), N=("x", "size"))
    tables = [
        sa.greg("y ~ x", s, area="area", means=means, size=size).estimates
        for s in surveys(population, weights)
    ]
    x, y, member = population.x.to_numpy(), population.y.to_numpy(), np.eye(AREAS)[population.area]
    n, sx, sy, sxx, sxy = (weights @ np.transpose([np.ones(len(x)), x, y, x * x, x * y])).T[..., None]
    slope = (sxy - sx * sy / n) / (sxx - sx * sx / n)
    intercept = (sy - slope * sx) / n
    residuals = (weights * (y - intercept - slope * x)) @ member
    divisor = means.N.to_numpy() if size else weights @ member
    check(tables, intercept + slope * means.x.to_numpy() + residuals / divisor)


def test_calibrated_variances_are_honest_and_fixed_weights_are_not(population, weights):
    x, y, member = population.x.to_numpy(), population.y.to_numpy(), np.eye(AREAS)[population.area]
    design = np.c_[member, x]
    targets = {"area": population.area.value_counts(), "x": x.sum()}
    gram = (weights @ (design[:, :, None] * design[:, None]).reshape(len(x), -1)).reshape(
        -1, AREAS + 1, AREAS + 1
    )
    steps = np.linalg.solve(gram, (design.sum(axis=0) - weights @ design)[..., None])[..., 0]
    totals = (weights * (1 + steps @ design.T)) @ (member * y[:, None])
    calibrated = [s.calibrate(targets) for s in surveys(population, weights)]
    check([sa.direct("y", s, area="area", indicators="total").estimates for s in calibrated], totals)
    first = calibrated[0]
    fixed = sa.Survey(first.data.assign(w=first.weights), weights="w", strata="stratum", clusters="psu")
    assert (
        sa.direct("y", fixed, area="area", indicators="total").estimates.mse > 5 * totals.var(axis=0)
    ).all()
