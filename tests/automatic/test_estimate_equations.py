"""The equations of `estimate`, against dense algebra and against simulations whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from smallarea.automatic import linking, spatial
from smallarea.automatic.layout import Layout
from smallarea.automatic.regression import regress
from smallarea.automatic.scales import Matched, Scale
from smallarea.automatic.variances import Noise, own_factor, pool
from smallarea.results.uncertainty import FactoredErrors


def rows_alone(area, weights, stratum=None, sizes=None):
    stratum = np.zeros(len(area), dtype=int) if stratum is None else stratum
    return Layout(area.max() + 1, area, weights, np.arange(len(area)), stratum, sizes)


def pooled(layout, e):
    return pool(layout, e, np.ones(len(e)), np.ones(layout.count), None, trend=False)


def test_the_posterior_is_that_of_dense_algebra_on_a_fine_grid():
    rng, m = np.random.default_rng(0), 30
    z, sample, population = rng.normal(size=(m, 2)), rng.uniform(0.2, 1, m), rng.uniform(0.01, 0.1, m)
    direct, sampled = z @ [0.5, -0.3] + rng.normal(0, 0.9, m), np.arange(m) >= 4
    noise = Noise(sample, population, population * sampled, np.ones(m), np.zeros(m))
    zero = np.zeros(m)
    link = linking.Link(
        Scale("any", 0), direct, sampled, noise, zero, zero, z, np.array([0.3, 1]), zero + 9, 1
    )
    odds, means, variances = [], [], []
    for sigma in np.geomspace(0.002, 5, 200):
        for ridge in (0.3, 1):
            shared = 1e6 + ridge**2 * z @ z.T + sigma**2 * np.eye(m)
            v = (shared + np.diag(sample))[np.ix_(sampled, sampled)]
            c = (shared + np.diag(noise.shared))[:, sampled]
            density = stats.multivariate_normal(cov=v, allow_singular=True).logpdf(direct[sampled])
            odds.append(density + np.log(sigma * stats.halfcauchy.pdf(sigma, scale=0.3)))
            means.append(c @ np.linalg.solve(v, direct[sampled]))
            variances.append(np.diag(shared - c @ np.linalg.solve(v, c.T)) + population)
    chance = np.exp(odds - np.max(odds)) / np.exp(odds - np.max(odds)).sum()
    mean = chance @ means
    found = linking.shrink(link)
    assert_allclose(found.estimate, mean, atol=0.005)
    assert_allclose(found.mse, chance @ (variances + (means - mean) ** 2), rtol=0.02)


def test_the_pooled_variances_are_those_of_repeated_cluster_samples():
    rng, m = np.random.default_rng(1), 3000
    of_cluster = np.repeat(np.arange(m), rng.integers(1, 5, m))
    cluster = np.repeat(np.arange(len(of_cluster)), rng.integers(2, 9, len(of_cluster)))
    area, n = of_cluster[cluster], len(cluster)
    layout = Layout(m, area, rng.uniform(0.5, 1.5, n), cluster, np.zeros(n, dtype=int))
    errors = rng.normal(0, 0.5, len(of_cluster))[cluster] + rng.normal(0, 2, n)
    found = pooled(layout, rng.normal(0, 3, m)[area] + errors)
    assert (found.unit_variance, found.cluster_variance) == pytest.approx((4, 0.25), rel=0.15)
    for areas in (layout.cells == 1, layout.cells == 4):
        assert np.mean((layout.means(errors) ** 2 / found.noise.of_direct)[areas]) == pytest.approx(
            1, abs=0.12
        )


def test_a_simple_sample_has_the_finite_population_correction():
    area = np.repeat(np.arange(50), 4)
    e = np.random.default_rng(2).normal(size=200)
    found = pooled(rows_alone(area, np.full(200, 2.5), sizes=np.full(50, 10.0)), e)
    assert_allclose(found.noise.of_direct, e.reshape(50, 4).var(axis=1, ddof=1).mean() * (1 / 4 - 1 / 10))


def test_differences_between_the_strata_of_an_area_are_no_sampling_error():
    stratum = np.repeat(np.arange(200), 5)
    e = np.random.default_rng(3).normal(size=1000) + 10 * (stratum % 2)
    assert pooled(rows_alone(stratum // 2, np.ones(1000), stratum), e).unit_variance == pytest.approx(
        1, abs=0.1
    )


def test_the_bias_of_a_weighted_mean_of_few_rows_is_found():
    rng = np.random.default_rng(4)
    area = np.repeat(np.arange(20_000), rng.integers(1, 9, 20_000))
    y = rng.lognormal(0.36, 0.6, len(area))  # as drawn in proportion to y, from a mean of exp(0.18)
    layout, e = rows_alone(area, 1e4 / y), y - np.exp(0.18)
    bias = pooled(layout, e).bias
    for n in (1, 2, 4, 8):
        assert bias[layout.n == n].mean() == pytest.approx(layout.means(e)[layout.n == n].mean(), rel=0.2)
    assert np.abs(pooled(rows_alone(area, rng.permutation(1e4 / y)), e).bias).max() < bias.max() / 100


def test_an_areas_own_spread_counts_only_where_spreads_differ():
    rng, one = np.random.default_rng(5), np.ones(500)
    noise = Noise(one, one, one, rng.chisquare(10, 500) / 10, 10 * one)
    assert np.ptp(own_factor(noise)) < 0.5
    true = rng.lognormal(-0.5, 1, 500)
    assert np.corrcoef(own_factor(replace(noise, own=noise.own * true)), true)[0, 1] > 0.8


def test_the_regressions_solve_their_weighted_equations():
    rng = np.random.default_rng(6)
    x, w = np.column_stack([np.ones(4000), rng.uniform(1, 9, 4000)]), rng.uniform(1, 5, 4000)
    layout = rows_alone(np.arange(4000) % 7, w)
    amount, share = x[:, 1] * rng.gamma(5, 1, 4000), (rng.random(4000) < x[:, 1] / 10) * 1.0
    linear = regress(layout, amount, x, Scale.of(amount, w))
    bread = np.linalg.inv(x.T * w @ x)
    scores = x.T * w * (amount - x @ linear.beta)
    assert_allclose(linear.beta, bread @ (x.T * w) @ amount)
    assert_allclose(linear.covariance, bread @ scores @ scores.T @ bread)
    assert linear.scale.power == pytest.approx(2, abs=0.15)
    fitted = regress(layout, share, x, Scale.of(share, w)).predict(x)
    assert_allclose(x.T * w @ (share - fitted) / w.sum(), 0, atol=1e-3)


@pytest.mark.parametrize("family", ["share", "amount", "any"])
def test_exceedance_undoes_the_quantile(family):
    errors = FactoredErrors(np.array([0.001, 0.004]))
    law = Matched(np.array([0.1, 0.4]), errors, Scale(family, 0.2), np.full(2, 1e6))
    for z in (-2, 0.3, 2.5):
        assert_allclose(law.exceedance(law.quantile(z)), stats.norm.sf(z), rtol=1e-5)
    assert list(law.exceedance(np.array([-5.0, 5.0]))) == [1, 0]


def chain(areas):
    return sparse.csr_array(sparse.diags_array([np.ones(areas - 1)] * 2, offsets=[-1, 1]))


def test_the_spatial_basis_gives_an_intrinsic_autoregression():
    links = sparse.block_diag([chain(9), chain(4), np.zeros((1, 1))], format="csr")
    exact = np.linalg.pinv(np.diag(links.toarray().sum(axis=1)) - links.toarray())
    basis = spatial.spatial_basis(links)
    assert_allclose(basis @ basis.T, exact * 13 / np.trace(exact), atol=1e-10)


def test_a_large_map_gets_the_patterns_of_a_dense_solution(monkeypatch):
    monkeypatch.setattr(spatial, "MOST_PATTERNS", 12)
    dense = spatial.spatial_basis(chain(200))
    monkeypatch.setattr(spatial, "_DENSE", 10)
    found = spatial.spatial_basis(chain(200))
    assert_allclose(found @ found.T, dense @ dense.T, atol=1e-6)
