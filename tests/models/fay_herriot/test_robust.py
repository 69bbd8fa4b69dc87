"""The robust models against their equations written with dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.linalg import block_diag
from scipy.spatial import Delaunay

import smallarea as sa
from smallarea.models.fay_herriot.robust.huber import consistency, fit_independent
from smallarea.numerics.random import LabelledDraws

KINDS = ["independent", "sar", "ar1", "periods", "space_time"]
YEARS = np.array([2001, 2002, 2004, 2005])


class Case:
    """Data with outliers among the effects and among the errors; an unsampled area; an island."""

    def __init__(self, kind, seed=0, areas=40, rho=0.6):
        rng = np.random.default_rng(seed)
        self.kind, self.areas = kind, areas
        self.years = YEARS[:1] if kind in KINDS[:2] else YEARS
        starts, neighbors = Delaunay(rng.random((areas, 2))).vertex_neighbor_vertices
        self.adjacency = sparse.csr_array((np.ones(len(neighbors)), neighbors, starts)).toarray()
        self.adjacency[0] = self.adjacency[:, 0] = 0
        z, g = self.structure({"sigma2_u": 1.5, "rho": rho, "sigma2_t": 0.8, "rho_t": 0.5})
        u = np.linalg.cholesky(g) @ rng.normal(size=len(g)) + 7 * (rng.random(len(g)) < 0.04)
        x, psi = rng.normal(size=len(z)), rng.lognormal(-0.3, 0.8, len(z))
        y = 5 + 2 * x + z @ u + np.sqrt(psi) * (rng.normal(size=len(z)) - 8 * (rng.random(len(z)) < 0.05))
        area = np.repeat(np.arange(areas), len(self.years))
        y[(area == 3) | (rng.random(len(z)) < 0.05)] = np.nan
        self.table = pd.DataFrame(
            {"area": area, "year": np.tile(self.years, areas), "x": x, "y": y, "v": psi}
        )

    def structure(self, theta):
        """Z and G for the stacked effects."""
        spatial = self.kind in ("sar", "space_time")
        w = self.adjacency / np.maximum(self.adjacency.sum(axis=1, keepdims=True), 1)
        root = np.eye(self.areas) - spatial * theta.get("rho", 0) * w
        g = theta["sigma2_u"] * np.linalg.inv(root.T @ root)
        z = np.repeat(np.eye(self.areas), len(self.years), axis=0)
        if len(self.years) == 1:
            return z, g
        rho = 0 if self.kind == "periods" else theta["rho_t"]
        series = theta["sigma2_t"] * rho ** np.abs(YEARS[:, None] - YEARS) / (1 - rho**2)
        return np.hstack([z, np.eye(len(z))]), block_diag(g, *[series] * self.areas)

    def fit(self, table=None, method=None, **more):
        if self.kind in ("sar", "space_time"):
            more["effects"] = sa.SAR(sa.Graph.from_matrix(self.adjacency, areas=range(self.areas)))
        if len(self.years) > 1:
            more["time"] = (sa.Independent if self.kind == "periods" else sa.AR1)("year")
        table = self.table if table is None else table
        return sa.fay_herriot("y ~ x", table, area="area", variance="v", method=method or sa.Robust(), **more)


def weights(z, k=1.345):
    return k / np.maximum(np.abs(z), k)


@pytest.mark.parametrize("correction", [None, 1.0])
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_and_its_mse_solve_the_dense_equations(kind, correction):
    case = Case(kind)
    fit = case.fit(method=sa.Robust(correction=correction), mse="pseudolinear")
    theta, beta = fit.parameters.to_dict(), fit.coefficients["estimate"].to_numpy()
    s = case.table["y"].notna().to_numpy()
    x = np.column_stack([np.ones(len(s)), case.table["x"]])
    y, psi = case.table.loc[s, ["y", "v"]].to_numpy().T
    z, g = case.structure(theta)

    def covariance(**changes):
        return z[s] @ case.structure(theta | changes)[1] @ z[s].T + np.diag(psi)

    inverse, r = np.linalg.inv(covariance()), y - x[s] @ beta
    w1 = weights(r / np.sqrt(np.diag(covariance())))
    solved = inverse @ (w1 * r)
    assert_allclose(x[s].T @ solved, 0, atol=1e-6)
    for name, value in theta.items():
        slope = (covariance(**{name: value + 1e-6}) - covariance(**{name: value - 1e-6})) / 2e-6
        assert solved @ slope @ solved == pytest.approx(
            consistency(1.345) * np.sum(inverse * slope), abs=1e-5
        )

    u, precision, seen = np.zeros(len(g)), np.linalg.inv(g), z[s].any(axis=0)
    for _ in range(20_000):
        w2, w3 = weights((r - z[s] @ u) / np.sqrt(psi)), weights(seen * u / np.sqrt(np.diag(g)))
        left = z[s].T * w2 / psi
        before, u = u, np.linalg.solve(left @ z[s] + precision * w3, left @ r)
        if np.abs(u - before).max() < 1e-10:
            break
    assert max(w1.min(), w2.min(), w3.min()) < 0.9
    f = np.linalg.solve(x[s].T @ inverse * w1 @ x[s], x[s].T @ inverse * w1)
    linear = x @ f + z @ np.linalg.solve(left @ z[s] + precision * w3, left) @ (np.eye(len(y)) - x[s] @ f)
    if correction:
        kept = weights(((linear @ y)[s] - y) / np.sqrt(psi), correction)
        linear[s] = kept[:, None] * linear[s] + np.diag(1 - kept)
    missed = linear @ z[s] - z
    assert_allclose(fit.estimates["estimate"], linear @ y, atol=1e-6)
    assert_allclose(fit.estimates["mse"], np.diag(missed @ g @ missed.T) + linear**2 @ psi, rtol=1e-6)
    assert_allclose(fit.estimates["robust_weight"][s], w1, rtol=1e-9)


@pytest.mark.parametrize("k", [0.3, 1.345, 5, 1e200])
def test_the_consistency_constant(k):
    assert consistency(k) == pytest.approx(stats.norm.expect(lambda z: min(abs(z), k) ** 2), rel=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_constant_gives_maximum_likelihood(kind):
    case = Case(kind)
    robust, ml = case.fit(method=sa.Robust(k=100)), case.fit(method="ml", mse=None)
    assert_allclose(robust.estimates["estimate"], ml.estimates["estimate"], atol=1e-5)
    assert_allclose(robust.coefficient_covariance, ml.coefficient_covariance, rtol=1e-4)
    assert robust.tables["downweighted"].empty


@pytest.mark.parametrize("kind", KINDS)
def test_units_row_order_and_pickling(kind):
    case = Case(kind)
    table, mse = case.table, sa.Bootstrap(3)
    other = table.assign(y=1e6 * table["y"], v=1e12 * table["v"], x=1e-9 * table["x"]).sample(
        frac=1, random_state=0
    )
    for option, tolerance in (("auto", 1e-5), (mse, 1e-3)):
        first, second = case.fit(mse=option), pickle.loads(pickle.dumps(case.fit(other, mse=option)))
        again = second.estimates.loc[first.estimates.index]
        assert_allclose(again["estimate"], 1e6 * first.estimates["estimate"], atol=1)
        assert_allclose(again["mse"], 1e12 * first.estimates["mse"], rtol=tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_a_wild_value_is_named_and_moves_no_other_area(kind):
    case = Case(kind)
    wild = case.table.index == case.table["y"].last_valid_index()
    near, far = (case.fit(case.table.assign(y=case.table["y"].mask(wild, value))) for value in (1e3, 1e7))
    assert any("is an outlier" in note and "39" in note for note in far.notes)
    assert_allclose(far.estimates["estimate"][~wild], near.estimates["estimate"][~wild], atol=1e-5)
    assert far.tables["downweighted"].index[0] == far.estimates.index[wild][0]
    assert "Weighted down" in str(far.summary())


@pytest.mark.parametrize("kind", KINDS)
def test_an_exact_estimate_is_kept(kind):
    case = Case(kind)
    exact = case.table.index.isin(case.table["y"].dropna().index[[1, 9]])
    estimates = case.fit(case.table.assign(v=case.table["v"].mask(exact, 0))).estimates
    assert_allclose(estimates["estimate"][exact], case.table["y"][exact], rtol=1e-12)
    assert (estimates["mse"][exact] == 0).all() and (estimates["mse"][~exact] > 0).all()


@pytest.mark.parametrize("variance", [np.nan, 100, 1e6])
def test_neighbours_may_push_an_area_without_information_past_its_bound(variance):
    """Reweighting would send its effect to infinity."""
    case = Case("sar", seed=2, areas=150, rho=0.9)
    table, around = case.table, case.adjacency[20] > 0
    table.loc[around, ["y", "v"]] = 40.0, 0.01
    table.loc[20, ["y", "v"]] = 5.0, variance
    fit = case.fit()
    bound = 1.345 * np.sqrt(case.structure(fit.parameters)[1][20, 20])
    effect = fit.random_effects.loc[20, "estimate"]
    assert bound < effect < 2 * bound


def test_rounds_that_swing_back_and_forth_settle():
    case = Case("sar", seed=37, areas=25, rho=0.97)
    fit = case.fit(case.table.eval("v = v / 1e6"), sa.Robust(k=0.7))
    assert 0.72 < fit.parameters["rho"] < 0.79


def test_the_correction_keeps_predictions_near_the_direct_estimates():
    fit = Case("independent").fit(method=sa.Robust(correction=0.5))
    estimates = fit.estimates.query("in_sample")
    distance = (estimates["estimate"] - estimates["direct"]).abs() / np.sqrt(estimates["direct_variance"])
    assert distance.max() == pytest.approx(0.5) and "bootstrap" in fit.mse_method
    mixed = estimates["gamma"] * estimates["direct"] + (1 - estimates["gamma"]) * estimates["synthetic"]
    assert_allclose(estimates["estimate"], mixed)


@pytest.mark.parametrize("correction", [None, 1.0])
def test_batched_replicates_equal_single_fits(correction):
    record = Case("independent").fit(method=sa.Robust(correction=correction), mse=None)._contents.model
    estimator, draws = record.estimator, LabelledDraws(0, range(20), np.arange(40))
    made = estimator.simulate(record.fit, draws, draws)
    batch, single = (
        estimator.refit(record.fit, made, True),
        super(type(estimator), estimator).refit(record.fit, made, True),
    )
    for name in ("prediction", "g1", "g2", "mse"):
        assert_allclose(getattr(batch, name), getattr(single, name), rtol=1e-7, atol=1e-9)


def test_data_without_area_effects():
    case = Case("independent")
    table = case.table.assign(y=5 + 2 * case.table["x"] + 0.1 * np.sin(np.arange(40)))
    with pytest.warns(sa.SmallAreaWarning, match="estimated at zero"):
        estimates = case.fit(table).estimates
    assert_allclose(estimates["estimate"], estimates["synthetic"])
    assert (estimates["mse"] > 0).all()


@pytest.mark.parametrize("k", [0.2, 1.345])
def test_hard_data_sets_converge(k):
    """Few areas, heavy tails, variances over six orders of magnitude, and categories of two areas."""
    rng = np.random.default_rng(0)
    x = np.linalg.qr(np.column_stack([np.ones(12), rng.normal(size=12), np.arange(12) < 2]))[0]
    psi, ys = np.geomspace(1e-3, 1e3, 12)[rng.permutation(12)], rng.standard_cauchy((300, 12))
    fits = fit_independent(x, psi, ys, k)
    v = fits.variance[:, None] + psi
    clipped = np.clip((ys - fits.beta @ x.T) / np.sqrt(v), -k, k)
    score = ((clipped**2 - consistency(k)) / v).sum(axis=1) / (1 / v).sum(axis=1)
    assert fits.ok.all()
    assert_allclose((clipped / np.sqrt(v)) @ x, 0, atol=1e-6)
    assert np.all(np.where(fits.variance > 0, np.abs(score), score) < 1e-7)


@pytest.mark.parametrize(
    ("areas", "options", "shortfall"),
    [
        (30, {}, "a fifth or more"),
        (60, {}, "a tenth or more"),
        (150, {}, "5 to 10%"),
        (300, {}, None),
        (300, {"method": sa.Robust(correction=1), "mse": "pseudolinear"}, "a tenth or more"),
        (30, {"mse": sa.Bootstrap(39)}, None),
        (30, {"mse": sa.Bootstrap(39), "transform": "log"}, None),
    ],
)
def test_a_warning_gives_the_shortfall_of_the_pseudolinear_mse(areas, options, shortfall):
    table = Case("independent", areas=areas).table.assign(y=lambda t: t["y"] + 100)
    fit = sa.fay_herriot("y ~ x", table, area="area", variance="v", **{"method": "robust", **options})
    said = [note for note in fit.notes if "pseudolinear MSE is too small" in note]
    assert [shortfall in note for note in said] == [True] * (shortfall is not None)
