"""The covariance of the prediction errors between areas, against its dense equations."""

import numpy as np
import pytest
from area_cases import area_table, fit
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.numerics.definite import is_semidefinite
from smallarea.results.uncertainty import FactoredErrors, coefficient_factor

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")


def test_an_mse_below_the_leading_terms_leaves_the_covariances_alone():
    table = area_table(70, unsampled=5)
    ring = np.roll(np.eye(70), 1, axis=0) + np.roll(np.eye(70), -1, axis=0)
    result = fit(table, effects=sa.SAR(sa.Graph.from_matrix(ring, table.area)), mse=sa.Bootstrap(30))
    variance, rho = result.parameters[["sigma2_u", "rho"]]
    whitener = np.eye(70) - rho * ring / 2
    g = variance * np.linalg.inv(whitener.T @ whitener)
    x, inverse = np.c_[np.ones(70), table.x, table.z], np.linalg.inv(g[5:, 5:] + np.diag(table.v[5:]))
    d = x - g[:, 5:] @ inverse @ x[5:]
    expected = g - g[:, 5:] @ inverse @ g[5:] + d @ np.linalg.inv(x[5:].T @ inverse @ x[5:]) @ d.T
    assert (result.estimates.mse < 0.9 * np.diag(expected)).any()
    np.fill_diagonal(expected, result.estimates.mse)
    assert_allclose(result.covariance(), expected, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_covariances_shrink_only_where_they_are_impossible(unit):
    factor = np.sqrt(unit) * np.array([[1.0], [1.0], [1.0]])
    possible = FactoredErrors(unit * np.array([0.8, 4, 0]), factor).times(np.eye(3)) / unit
    assert_allclose(possible, [[0.8, 1, 0], [1, 4, 0], [0, 0, 0]])
    impossible = FactoredErrors(unit * np.array([0.16, 4, 4]), factor).times(np.eye(3)) / unit
    assert_allclose(impossible, [[0.16, 0.4, 0.4], [0.4, 4, 1], [0.4, 1, 4]])


@pytest.mark.parametrize("least", [-0.02, 0.02])
def test_one_negative_eigenvalue_among_many_is_found(least):
    values = np.append(least, np.linspace(0.1, 3, 5000))
    assert is_semidefinite(lambda v: values[:, None] * v, np.ones(len(values))) == (least > 0)


def test_coefficients_in_very_different_units_keep_their_covariance():
    root, units = np.random.default_rng(0).normal(size=(6, 6)), np.repeat([1e-6, 1e6, 1], 2)
    factor = coefficient_factor(np.diag(1 / units), root @ root.T * np.outer(units, units))
    assert_allclose(factor @ factor.T, root @ root.T)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_spatial_effects_without_variance_have_the_errors_of_independent_ones(method):
    table = area_table(unsampled=2).eval("v = 30 * v")
    graph = sa.Graph.from_matrix(np.eye(30, k=1), table.area)
    spatial = fit(table, effects=sa.SAR(graph), method=method)
    assert spatial.parameters["sigma2_u"] == 0 and np.isnan(spatial.parameters["rho"])
    x, v = np.c_[np.ones(30), table.x, table.z], table.v.to_numpy()[2:]
    q = np.linalg.inv(x[2:].T / v @ x[2:])
    weighted, h = x[2:] / v[:, None], np.vecdot(x @ q, x)
    spread = 2 / np.sum((np.diag(1 / v) - weighted @ q @ weighted.T) ** 2)
    bias = -spread / 2 * np.sum(h[2:] / v**2) * (method == "ml")
    assert_allclose(spatial.estimates.mse, h - bias + 2 * np.append([0, 0], spread / v), rtol=1e-5)


def test_a_bias_correction_beyond_the_sampling_variance_is_reported():
    table = area_table().eval("v = 30 * v")
    table.loc[0, "v"] = 0.02
    result = fit(table, effects=sa.SAR(sa.Graph.from_matrix(np.eye(30, k=1), table.area)), method="ml")
    assert (result.estimates.mse.to_numpy() > 2 * table.v).any()
    assert any("breaks down" in note for note in result.notes)
