"""Where a classical MSE or interval is known to fall short, the result says by how much."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import smallarea as sa


def draw(areas, variance, rng, df=None):
    """A table, and the mean and standard deviation of the true values given it."""
    psi, x = np.geomspace(1 / 3, 3, areas), np.linspace(-1, 1, areas)[::-1] ** 2
    residuals, gamma = rng.normal(scale=np.sqrt(variance + psi)), variance / (variance + psi)
    given = psi if df is None else psi * rng.chisquare(df, areas) / df
    table = pd.DataFrame({"area": range(areas), "x": x, "y": x + residuals, "v": given})
    return table, x + gamma * residuals, np.sqrt(gamma * psi)


def fit(table, **options):
    return sa.fay_herriot("y ~ x", table, area="area", variance="v", **options)


def stated_coverage(result):
    found = re.search(r"Coverage +about (\d+)%", result.summary())
    return found and int(found[1])


def test_the_stated_coverage_is_near_the_true_one_under_weak_effects():
    rng, stated, true = np.random.default_rng(0), [], []
    for _ in range(80):
        table, mean, sd = draw(120, 0.2, rng)
        result = fit(table)
        ends = result.estimates
        stated.append(stated_coverage(result))
        true.append(100 * (ndtr((ends["upper"] - mean) / sd) - ndtr((ends["lower"] - mean) / sd)).mean())
    assert np.mean(true) < 93.5
    assert np.mean(list(filter(None, stated))) == pytest.approx(np.mean(true), abs=2)


def test_only_normal_intervals_of_an_uncertain_variance_get_the_remark():
    weak = draw(60, 0.3, np.random.default_rng(2))[0]
    result = fit(weak)
    assert stated_coverage(result) < 94
    shrunk = weak.assign(v=1.25 * weak["v"])
    assert "well under 95%" in fit(shrunk).summary()
    assert stated_coverage(fit(weak.assign(y=weak["y"] * 1e6, v=weak["v"] * 1e12))) == stated_coverage(result)
    others = [
        fit(weak, mse=None),
        fit(weak, mse=sa.Bootstrap(39)),
        fit(weak, method="bayes"),
        fit(draw(200, 1, np.random.default_rng(3))[0]),
        sa.aggregate(result, sizes=pd.Series(1, result.estimates.index)),
    ]
    assert not any("Coverage" in other.summary() for other in others)


@pytest.mark.parametrize("method", ["reml", "fay_herriot"])
def test_the_stated_bias_from_estimated_variances_is_the_true_one(method):
    noisy = draw(100_000, 1, np.random.default_rng(0), df=9)[0]
    result = fit(noisy, variance_df=9, method=method)
    known = fit(noisy.assign(v=np.geomspace(1 / 3, 3, len(noisy))), method=method)
    stated = float(re.search(r"adds about ([\d.]+) to it", result.notes[-1])[1])
    assert stated == pytest.approx(result.parameters["sigma2_u"] - known.parameters["sigma2_u"], rel=0.2)


@pytest.mark.parametrize("options", [{"variance_df": 100}, {"variance_df": 9, "method": "prasad_rao"}, {}])
def test_no_bias_is_reported_where_there_is_little(options):
    notes = fit(draw(500, 1, np.random.default_rng(0), df=9)[0], **options).notes
    assert not any("adds about" in note for note in notes)
