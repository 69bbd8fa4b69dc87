"""The kernel for correlated effects against the dense equations."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.spatial import Delaunay

from smallarea.base.notes import collected
from smallarea.models.fay_herriot.correlated import profile, search
from smallarea.models.fay_herriot.correlated.blocks import Cells
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.correlated.spatial import Autoregression
from smallarea.models.fay_herriot.correlated.terms import BlockStructure, across_responses, over_time

TIMES = np.array([0.0, 1, 3, 4])
THETAS = {
    "sar": [1.3, 0.6],
    "rao_yu": [1.3, 0.7, -0.4],
    "independent": [1.3, 0.7],
    "space_time": [1.3, -0.5, 0.7, 0.6],
    "space_independent": [1.3, 0.6, 0.7],
    "diagonal": [1.0, 2, 0.5],
    "ar1": [1.3, 0.5],
    "heteroscedastic_ar1": [1.0, 2, 0.5, 0.6],
    "unstructured": [1.0, 2, 0.5, 0.6, -0.2, 0.3],
}
RESPONSES = list(THETAS)[5:]


def block(kind, theta):
    if kind in RESPONSES:
        if kind == "diagonal":
            return np.diag(theta)
        if kind == "unstructured":
            return theta[np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])]
        variances = theta[:3] if kind == "heteroscedastic_ar1" else theta[[0, 0, 0]]
        spread = np.linalg.inv(np.eye(3) - theta[-1] * np.eye(3, k=-1))
        return spread @ np.diag(variances / [1 - theta[-1] ** 2, 1, 1]) @ spread.T
    if kind == "sar":
        return np.zeros((1, 1))
    if kind.endswith("independent"):
        series = theta[-1] * np.eye(4)
    else:
        series = theta[-2] * theta[-1] ** np.abs(TIMES[:, None] - TIMES) / (1 - theta[-1] ** 2)
    return series + (0 if kind.startswith("space") else theta[0])


@dataclass
class Problem:
    kind: str
    kernel: CorrelatedKernel
    w: np.ndarray
    psi: np.ndarray
    y: np.ndarray = None

    def g(self, theta):
        area, slot = self.kernel.cells.area, self.kernel.cells.slot
        g = block(self.kind, theta)[np.ix_(slot, slot)] * (area[:, None] == area)
        if self.kernel.autoregression is not None:
            root = np.eye(len(self.w)) - theta[1] * self.w
            g = g + theta[0] * np.linalg.inv(root.T @ root)[np.ix_(area, area)]
        return g

    def dense(self, theta):
        s = self.kernel.sampled
        g, x = self.g(theta), self.kernel.x[s]
        v = g[s][:, s] + self.psi
        inverse = np.linalg.inv(v)
        q = np.linalg.inv(x.T @ inverse @ x)
        return g, v, inverse, q, inverse - inverse @ x @ q @ x.T @ inverse

    def loglik(self, theta, restricted):
        _, v, _, q, p = self.dense(theta)
        full = -(np.linalg.slogdet(2 * np.pi * v)[1] + self.y @ p @ self.y) / 2
        return full + restricted * np.linalg.slogdet(2 * np.pi * q)[1] / 2

    def second_order(self, theta, restricted, free):
        s = self.kernel.sampled
        g, v, inverse, q, p = self.dense(theta)
        steps = 1e-4 * np.eye(len(theta))[free]

        def slope(f, step):
            return lambda at: (f(at + step) - f(at - step)) / 2e-4

        first = [slope(self.g, step)(theta) for step in steps]
        moves = [move[s][:, s] for move in first]
        c = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in moves] for b in moves])
        r = np.eye(len(s)) - g[:, s] @ inverse @ np.eye(len(s))[s]
        gains = [r @ move[:, s] @ inverse for move in first]
        solved = inverse @ self.kernel.x[s]
        shift = -(not restricted) * c @ [np.trace(q @ solved.T @ move @ solved) for move in moves] / 2
        g3, drift = 0, np.tensordot(shift, first, 1)
        for a, b in np.ndindex(c.shape):
            g3 += c[a, b] * np.diag(gains[a] @ v @ gains[b].T)
            drift += c[a, b] * slope(slope(self.g, steps[a]), steps[b])(theta) / 2
        return g3, np.diag(r @ drift @ r.T)


def problem(kind, seed=0, areas=24, theta=None, exact=0, scale=1.0):
    """Shuffled cells, some absent and some unsampled, on a weighted, directed graph with an island."""
    rng = np.random.default_rng(seed)
    starts, neighbors = Delaunay(rng.random((areas, 2))).vertex_neighbor_vertices
    adjacency = sparse.csr_array((rng.uniform(0.5, 2, len(neighbors)), neighbors, starts)).toarray()
    adjacency[0] = adjacency[:, 0] = 0
    spatial = kind == "sar" or kind.startswith("space")
    if kind in RESPONSES:
        structure = across_responses(kind, "abc")
    elif kind == "sar":
        structure = BlockStructure(1, [])
    else:
        structure = over_time(TIMES, None if kind.endswith("independent") else np.ones(1), not spatial)
    size = structure.size
    area, slot = np.divmod(rng.permutation(areas * size)[2 * (size > 1) :], size)
    sampled = (rng.random(len(area)) > 0.15) & (area != 3)
    errors = np.eye(size) + 0.3 * (kind in RESPONSES) * (1 - np.eye(size))
    deviations = rng.uniform(0.5, 1.5, (areas, size))
    deviations[area[sampled][:exact], slot[sampled][:exact]] = 0
    errors = errors * deviations[:, :, None] * deviations[:, None]
    x = np.column_stack([np.ones(len(area)), rng.normal(size=len(area))])
    x = x @ np.linalg.inv(np.linalg.qr(x[sampled])[1])
    sar = Autoregression(sparse.csr_array(adjacency)) if spatial else None
    kernel = CorrelatedKernel(x, Cells(area, slot, sampled, errors * scale**2), structure, sar)
    a, t = area[sampled], slot[sampled]
    w = adjacency / np.maximum(adjacency.sum(axis=1, keepdims=True), 1e-9)
    made = Problem(kind, kernel, w, errors[a[:, None], t[:, None], t] * (a[:, None] == a))
    v = made.dense(np.array(THETAS[kind] if theta is None else theta, dtype=float))[1]
    made.y = scale * (x[sampled] @ [30, 5] + np.linalg.cholesky(v) @ rng.normal(size=len(v)))
    return made


@pytest.mark.parametrize("exact", [0, 2])
@pytest.mark.parametrize("kind", THETAS)
def test_conditional_matches_the_dense_equations(kind, exact):
    case, theta = problem(kind, exact=exact), np.array(THETAS[kind])
    kernel, y, s = case.kernel, case.y, case.kernel.sampled
    g, v, inverse, q, p = case.dense(theta)
    gain = g[:, s] @ inverse
    at = kernel.condition(theta, y)
    assert_allclose(at.beta, q @ kernel.x[s].T @ inverse @ y)
    assert_allclose(at.beta_covariance, q, atol=1e-9)
    assert_allclose(at.effects, g[:, s] @ p @ y, atol=1e-9)
    assert_allclose(at.g1, np.diag(g - gain @ g[s]), atol=1e-9)
    assert_allclose(at.d, kernel.x - gain @ kernel.x[s], atol=1e-9)
    assert_allclose(at.marginal_variance, np.diag(v))
    assert_allclose(at.loglik, case.loglik(theta, False))
    assert_allclose(search.Likelihood(kernel, y, True).value(theta), case.loglik(theta, True))
    assert_allclose(kernel.solve(theta, np.eye(len(y))), inverse, atol=1e-9)
    assert_allclose(kernel.predict(theta, np.array([y, 2 * y]))[1], 2 * (kernel.x @ at.beta + at.effects))
    operator = replace(kernel.conditional_covariance(theta))  # from its fields alone
    assert_allclose(operator.times(np.eye(len(s))), g - gain @ g[s], atol=1e-9)
    assert_allclose(operator.diagonal(), at.g1, atol=1e-9)
    moves = [(case.g(theta + e) - case.g(theta - e))[s][:, s] / 2e-6 for e in 1e-6 * np.eye(len(theta))]
    products = kernel.at(theta).v.products(kernel.cells.pad(np.eye(len(y))))
    assert_allclose([kernel.cells.of_sampled(product) for product in products], moves, atol=1e-7)
    assert_allclose(kernel.at(theta).v.traces(), [np.trace(inverse @ move) for move in moves], atol=1e-6)


@pytest.mark.parametrize(("restricted", "exact"), [(True, 0), (False, 0), (True, 2)])
@pytest.mark.parametrize("kind", THETAS)
def test_second_order_terms_match_the_dense_equations(kind, restricted, exact):
    case, theta = problem(kind, exact=exact), np.array(THETAS[kind])
    found = case.kernel.second_order(theta, restricted)
    g3, bias = case.second_order(theta, restricted, np.ones(len(theta), dtype=bool))
    assert_allclose(found[0], g3, rtol=1e-5, atol=1e-7)
    assert_allclose(found[1], bias, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "theta", "free", "exact", "note"),
    [
        ("sar", [0, 0.4], [0], 0, "sigma2_u is estimated at its bound"),
        ("sar", [0.002, 0.4], [0, 1], 0, None),
        ("sar", [1, 0.97], [0, 1], 0, None),
        ("sar", [1, -0.999], [0], 0, "rho is at its bound"),
        ("rao_yu", [1, 0, 0.4], [0, 1], 0, "sigma2_t is estimated at its bound"),
        ("rao_yu", [0, 1, 0.4], [0, 1, 2], 0, "sigma2_u is estimated at its bound"),
        ("space_time", [0, 0.3, 1, 0.4], [0, 2, 3], 0, "sigma2_u is estimated at its bound"),
        ("space_time", [1, 0.3, 0, 0.4], [0, 1, 2], 0, "sigma2_t is estimated at its bound"),
        ("space_time", [1, 0.3, 0, 0.4], [0, 1, 2], 1, "sigma2_t is estimated at its bound"),
        ("unstructured", [1, 4, 1, 2, 0, 0], range(6), 0, "singular"),
    ],
)
def test_at_and_near_the_bounds(kind, theta, free, exact, note, monkeypatch):
    monkeypatch.setattr("smallarea.models.fay_herriot.correlated.kernel._out_of_order", lambda *terms: False)
    case, theta = problem(kind, exact=exact), np.array(theta, dtype=float)
    found = case.kernel.second_order(theta, True)
    g3, bias = case.second_order(theta, True, list(free))
    # An exact cell whose block has no variance is given a small one while the differences are taken.
    assert_allclose(found[0], g3, rtol=0.02 if exact else 1e-3, atol=1e-7)
    assert_allclose(found[1], bias, rtol=1e-3, atol=(0.02 if exact else 1e-5) * np.abs(bias).max() + 1e-7)
    with collected() as notes:
        reported = case.kernel.review(theta)
    assert [note in text for text in notes] == [True] * (note is not None)
    for j, variances in case.kernel.correlations.items():
        assert np.isnan(reported[case.kernel.names[j]]) == (theta[variances[0]] == 0)


def test_g4_is_left_out_when_it_would_swallow_g1():
    case, theta = problem("rao_yu"), np.array([0, 0.3, 0.9])
    at = case.kernel.condition(theta, case.y)
    g3, g4 = case.second_order(theta, True, [0, 1, 2])
    assert np.median(g4 / at.g1) > 1
    with collected() as notes:
        reml, ml = (case.kernel.second_order(theta, restricted) for restricted in (True, False))
    assert ["poorly determined" in note for note in notes] == [True]
    assert_allclose(reml[0], g3, rtol=1e-3)
    assert not reml[1].any()
    assert_allclose(ml[1], case.second_order(theta, False, [0, 1, 2])[1] - g4, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("kind", THETAS)
def test_the_maximum_is_precise_in_any_units(kind, restricted):
    case = problem(kind, seed=3, areas=30)
    kernel = case.kernel
    theta = search.maximize(kernel, case.y, restricted)[0]
    best = case.loglik(theta, restricted)
    for step in 1e-5 * np.eye(len(theta)):
        for moved in np.clip([theta + step, theta - step], kernel.lower, kernel.upper):
            if np.linalg.eigvalsh(block(kind, moved))[0] >= 0:
                assert case.loglik(moved, restricted) <= best + 1e-12
    assert_allclose(search.maximize(kernel, case.y, restricted, np.array(THETAS[kind]))[0], theta, atol=1e-4)
    for scale in (1e-7, 1e6):
        other = problem(kind, seed=3, areas=30, scale=scale)
        units = np.where(np.isinf(kernel.upper), scale**2, 1)
        assert_allclose(search.maximize(other.kernel, other.y, restricted)[0] / units, theta, atol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_the_highest_maximum_is_found_when_the_signal_is_weak(seed):
    case = problem("sar", seed, theta=[0.1, 0.2])
    found = case.loglik(search.maximize(case.kernel, case.y, True)[0], True)
    for rho in (-0.999, -0.9, -0.5, 0, 0.5, 0.9, 0.999):
        profile = optimize.minimize_scalar(
            lambda t, rho=rho: -case.loglik(np.array([np.exp(t), rho]), True), bounds=(-20, 2)
        )
        assert found >= -profile.fun - 1e-6


def test_a_sharp_maximum_of_faint_effects_does_not_hide_a_higher_one():
    """A trend gives a peak at ρ = 0.99, with a small standard error. A chessboard gives a higher one."""
    places, areas = np.indices((16, 10)).reshape(2, -1).T, np.arange(160)
    y = np.random.default_rng(12).normal(size=160) + 0.3 * (-1) ** places.sum(axis=1)
    y += 0.4 * np.cos(places[:, 0] * np.pi / 15)
    cells = Cells(areas, 0 * areas, areas >= 0, np.ones(160))
    sar = Autoregression(sparse.csr_array(abs(places[:, None] - places).sum(axis=2) == 1))
    kernel = CorrelatedKernel(np.full((160, 1), 160**-0.5), cells, BlockStructure(1, []), sar)
    highest = profile._profile(kernel, kernel.freed(y[None]), False, np.array([-0.999, 0.99]))[1]
    assert highest[0] > highest[1] + 5
    assert kernel.condition(search.maximize(kernel, y, False)[0], y).loglik > highest[0] - 0.02


@pytest.mark.parametrize("restricted", [True, False])
def test_the_profile_of_a_small_map_is_the_highest_likelihood_at_each_correlation(restricted):
    case, rhos = problem("sar", seed=2), np.array([-0.999, 0.3, 0.95, 0.999])
    heights = profile._profile(case.kernel, case.kernel.freed(case.y[None]), restricted, rhos)[1]
    for rho, height in zip(rhos, heights, strict=True):
        best = max(case.loglik(np.array([s, rho]), restricted) for s in np.geomspace(1e-9, 20, 200))
        assert height == pytest.approx(best, abs=0.02)


def test_the_search_on_a_small_map_starts_from_the_top_of_the_profile():
    rhos = np.array([-0.8, -0.3, 0.3, 0.75, 0.95])
    assert_allclose(profile.Profile(rhos, 2 - rhos, -((rhos - 0.45) ** 2)).top(), [1.55, 0.45])
    assert profile.Profile(rhos, 2 - rhos, rhos).top() is None
    assert profile.Profile(rhos, 0 * rhos, -(rhos**2)).top() is None


@pytest.mark.parametrize(("theta", "rtol"), [([1.3, 0.6], 1e-5), ([0.5, 0.95], 1e-4), ([0.01, 0.4], 1e-3)])
def test_second_order_terms_of_a_larger_map_match_the_dense_equations(theta, rtol, monkeypatch):
    monkeypatch.setattr("smallarea.models.fay_herriot.correlated.kernel._out_of_order", lambda *terms: False)
    case, theta = problem("sar", areas=200), np.array(theta)
    g3, bias = case.second_order(theta, False, [0, 1])
    found = case.kernel.second_order(theta, False)
    assert_allclose(found[0], g3, rtol=rtol)
    assert_allclose(found[1], bias, rtol=rtol, atol=1e-6)


def test_restarts_that_head_for_the_known_maximum_stop_early(monkeypatch):
    case = problem("sar", seed=3, areas=160)
    monkeypatch.setattr(search, "_FAINT", np.inf)
    quick = search.maximize(case.kernel, case.y, True)
    monkeypatch.setattr(search, "_FLAT", 0)
    whole = search.maximize(case.kernel, case.y, True)
    assert_allclose(quick[0], whole[0], rtol=1e-7)
    assert quick[1] < whole[1]


class UnitDraws:
    """Every standard draw in turn is 1 and the others 0, so that sums of squares are exact covariances."""

    def __init__(self, cells):
        self.sizes, self.used = (len(cells.area), cells.shape[0]), 0
        self.unit = np.eye(2 * self.sizes[0] + self.sizes[1])

    def take(self, count):
        self.used += count
        return self.unit[:, self.used - count : self.used]

    def cells(self):
        return self.take(self.sizes[0])

    def areas(self):
        return self.take(self.sizes[1])


@pytest.mark.parametrize("kind", THETAS)
def test_simulations_have_the_right_covariance(kind):
    case, theta = problem(kind, exact=1), np.array(THETAS[kind])
    kernel, operator = case.kernel, case.kernel.conditional_covariance(theta)
    for draws, covariance in [
        (kernel.simulate_effects(theta, UnitDraws(kernel.cells)), case.g(theta)),
        (kernel.simulate_errors(UnitDraws(kernel.cells)), case.psi),
        (operator.sample(UnitDraws(kernel.cells)), operator.times(np.eye(len(kernel.x)))),
    ]:
        assert_allclose(draws.T @ draws, covariance, atol=1e-9)


@pytest.mark.parametrize("kind", ["sar", "rao_yu", "space_time", "unstructured"])
def test_standardized_parts_have_unit_variance(kind):
    case, theta = problem(kind, areas=12), np.array(THETAS[kind])
    root = np.linalg.cholesky(case.dense(theta)[1])
    for part in zip(*(case.kernel.standardized_parts(theta, column) for column in root.T), strict=True):
        assert_allclose(np.square(part).sum(axis=0), 1, rtol=1e-6)
