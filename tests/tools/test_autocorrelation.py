"""Moran's I and Geary's C against all permutations of a small map, and on fits."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import smallarea as sa

RING = sa.Graph.from_edges(pd.DataFrame({"area": range(60), "neighbor": np.roll(range(60), 1)}))


def table(seed=0):
    rng = np.random.default_rng(seed)
    x, v = np.sin(np.arange(60) * np.pi / 15), rng.uniform(0.1, 2, 60)
    return pd.DataFrame({"area": range(60), "x": x, "v": v, "y": 9 + 4 * x + rng.normal(0, np.sqrt(1 + v))})


def test_the_moments_are_those_of_all_permutations():
    rng = np.random.default_rng(0)
    w = np.triu(rng.random((7, 7)) * (rng.random((7, 7)) < 0.7), 1)
    w[0] = 0
    w, values = w + w.T, rng.exponential(size=7)
    found = sa.spatial_autocorrelation(
        pd.Series(1e-9 * values)[::-1], sa.Graph.from_matrix(w, areas=range(7))
    )
    w[1:] /= w[1:].sum(axis=1, keepdims=True)
    z = np.array(list(permutations(values - values.mean())))
    moran = 7 * np.vecdot(z @ w, z) / (w.sum() * z[0] @ z[0])
    geary = 6 * (w * (z[:, :, None] - z[:, None]) ** 2).sum(axis=(1, 2)) / (2 * w.sum() * z[0] @ z[0])
    for name, sign, every in (("moran", 1, moran), ("geary", -1, geary)):
        p = stats.norm.sf(sign * (every[0] - every.mean()) / every.std())
        assert_allclose(
            found.loc[name, ["statistic", "expected", "se", "p"]], [every[0], every.mean(), every.std(), p]
        )


def test_a_fit_is_tested_by_its_standardized_residuals():
    data = table().assign(y=lambda t: t["y"].mask(t["area"] == 4))
    fit = sa.fay_herriot("y ~ x", data, area="area", variance="v")
    residuals = (data["y"] - fit.estimates["synthetic"]) / np.sqrt(fit.parameters["sigma2_u"] + data["v"])
    found = sa.spatial_autocorrelation(fit, RING)
    with pytest.warns(sa.SmallAreaWarning, match="1 area without a value: 4"):
        assert_frame_equal(found, sa.spatial_autocorrelation(residuals.dropna(), RING))
    assert (found["p"] > 0.05).all() and (found["areas"] == 59).all()


@pytest.mark.parametrize("method", ["reml", "bayes", sa.Robust()])
def test_a_missing_covariate_shows_in_the_residuals(method):
    fit = sa.fay_herriot("y ~ 1", table(), area="area", variance="v", method=method)
    assert (sa.spatial_autocorrelation(fit, RING)["p"] < 1e-6).all()


def test_unit_level_fits_direct_estimates_and_panels():
    units = pd.concat([table(seed).assign(year=2000 + seed) for seed in range(3)], ignore_index=True)
    nested = sa.nested_error("y ~ 1", units, area="area")
    assert_frame_equal(
        sa.spatial_autocorrelation(nested, RING),
        sa.spatial_autocorrelation(sa.direct("y", sa.Survey(units), area="area"), RING),
    )
    panel = sa.spatial_autocorrelation(units.set_index(["area", "year"])["y"], RING)
    assert_frame_equal(panel.loc[2001], sa.spatial_autocorrelation(table(1)["y"], RING))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.arange(60), "Series indexed by area"),
        (pd.Series(1.0, range(60)), "are equal"),
        (pd.Series([1.0, 2, 3]), "at least 4"),
        (pd.Series(range(61)), "not in the graph: 60"),
        (pd.Series(range(5), range(0, 10, 2)), "No two areas"),
        (pd.Series(["1", "2", "high", "4"]), "should hold numbers"),
    ],
)
def test_bad_input(values, message):
    with pytest.raises(sa.InputError, match=message):
        sa.spatial_autocorrelation(values, RING)


@pytest.mark.filterwarnings("error")
def test_the_unsampled_areas_of_a_model_are_left_out_without_a_warning():
    areas = table()
    areas.loc[:4, ["y", "v"]] = np.nan
    fit = sa.fay_herriot("y ~ x", areas, area="area", variance="v")
    assert list(sa.spatial_autocorrelation(fit, RING)["areas"]) == [55, 55]
    assert sa.diagnose(fit, RING)["moran_p"] == pytest.approx(
        sa.spatial_autocorrelation(fit, RING)["p"].iloc[0]
    )
