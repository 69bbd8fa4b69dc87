"""Correlated effects where some sampling variances are zero, and the effects are weak or absent."""

import numpy as np
import pytest
from area_cases import area_table, fit

import smallarea as sa

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")

CHAIN = np.eye(30, k=1) + np.eye(30, k=-1)
SAR = sa.SAR(sa.Graph.from_matrix(CHAIN, area_table().area))


def noisy_table(seed, periods=1):
    table = area_table(30 * periods, seed).eval("v = 30 * v")
    table.loc[: seed % 2, "v"] = 0
    return table.assign(area=np.repeat(area_table().area, periods).to_numpy(), year=table.index % periods)


def restricted_likelihood(table, variance, rho):
    """Through the contrasts, whose covariance stays regular when a sampling variance is zero."""
    contrasts = np.linalg.svd(np.c_[np.ones(30), table.x, table.z])[0][:, 3:]
    whitener = np.eye(30) - rho * CHAIN / CHAIN.sum(axis=1, keepdims=True)
    v = contrasts.T @ (variance * np.linalg.inv(whitener.T @ whitener) + np.diag(table.v)) @ contrasts
    z = contrasts.T @ table.y.to_numpy()
    return -(np.linalg.slogdet(v)[1] + z @ np.linalg.solve(v, z)) / 2


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(("spatial", "periods"), [(True, 1), (False, 3), (True, 3)])
@pytest.mark.parametrize("seed", [0, 4, 6, 10, 36])
def test_a_variance_that_vanishes_is_zero_and_noted(seed, spatial, periods, method):
    options = {"effects": SAR if spatial else None, "time": sa.AR1("year") if periods > 1 else None}
    result = fit(noisy_table(seed, periods), method=method, **options)
    variances = result.parameters.filter(like="sigma2")
    assert ((variances == 0) | (variances > 1e-6)).all() and np.isfinite(result.estimates.mse).all()
    assert sum("bound of zero" in note for note in result.notes) == (variances == 0).sum()


@pytest.mark.parametrize("seed", [3, 11, 21, 36])
def test_the_search_does_not_stall_near_zero(seed):
    table = noisy_table(seed)
    found = fit(table, effects=SAR, mse=None).parameters.fillna(0)
    grid = [(s, rho) for s in (0, *np.geomspace(0.003, 90, 18)) for rho in (-0.95, -0.5, 0, 0.5, 0.95)]
    best = max(restricted_likelihood(table, *point) for point in grid)
    assert restricted_likelihood(table, found.sigma2_u, found.rho) > best - 1e-4


def test_many_exact_cells_show_effects_far_below_the_other_cells_errors():
    table = area_table(seed=1)
    table["v"] = np.where(table.index < 14, 0, table.v)
    found = [
        fit(table.assign(v=unit * table.v), effects=SAR, mse=None).parameters.sigma2_u for unit in (1e4, 1e8)
    ]
    assert found[0] > 0.1 and found[1] == pytest.approx(found[0], rel=0.01)


def responses(seed, **options):
    other = area_table(seed=seed + 100)
    table = noisy_table(seed).assign(b=other.y - other.x + other.z / 2, w=other.v * (30 if seed % 3 else 1))
    formulas, variance = ["y ~ x + z", "b ~ x"], {"y": "v", "b": "w"}
    return sa.multivariate_fay_herriot(formulas, table, area="area", variance=variance, **options)


@pytest.mark.parametrize(
    ("structure", "method", "seed"),
    [("diagonal", "reml", 0), ("diagonal", "reml", 9), ("unstructured", "reml", 4)]
    + [("unstructured", "ml", seed) for seed in (9, 30, 45, 75)],
)
def test_the_variance_of_one_of_several_responses_vanishes_too(structure, method, seed):
    result = responses(seed, structure=structure, method=method)
    assert result.parameters["sigma2_u[y]"] == 0
    assert any("sigma2_u[y] is estimated at its bound" in note for note in result.notes)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_an_exact_cell_without_effects_leaves_the_analytic_mse_in_proportion(method):
    fits = [
        fit(noisy_table(3), effects=SAR, method=method),
        fit(noisy_table(2, 3), time=sa.AR1("year"), method=method),
        responses(3, structure="unstructured", method=method)["y"],
    ]
    for result in fits:
        estimates = result.estimates
        assert 0.05 < estimates.mse.max() / estimates.direct_variance.median() < 0.7
        assert not estimates.mse[estimates.direct_variance == 0].any()
