"""Small simulated panels and multivariate tables, and the dense predictor that they are checked against."""

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import smallarea as sa


def neighbors(areas, seed=0):
    """A graph over the areas a00, a01, ..., and its row-standardised weights."""
    starts, others = Delaunay(np.random.default_rng(seed).random((areas, 2))).vertex_neighbor_vertices
    matrix = np.zeros((areas, areas))
    matrix[np.repeat(np.arange(areas), np.diff(starts)), others] = 1
    labels = [f"a{i:02}" for i in range(areas)]
    weights = pd.DataFrame(matrix / matrix.sum(axis=1, keepdims=True), index=labels, columns=labels)
    return sa.Graph.from_matrix(matrix, areas=labels), weights


def effect_covariance(table, parameters, weights=None):
    """G for the rows of a table, from the equations in the manual."""
    p, same = parameters, table["area"].to_numpy()[:, None] == table["area"].to_numpy()
    if weights is None:
        g = p["sigma2_u"] * same
    else:
        root, at = np.eye(len(weights)) - p["rho"] * weights.to_numpy(), weights.index.get_indexer(table.area)
        g = p["sigma2_u"] * np.linalg.inv(root.T @ root)[np.ix_(at, at)]
    if "sigma2_t" in p:
        year, rho = table["year"].to_numpy(), p.get("rho_t", 0.0)
        g = g + p["sigma2_t"] * same * rho ** np.abs(year[:, None] - year) / (1 - rho**2)
    return g


def panel(areas=30, years=(2015, 2016, 2018, 2019, 2020, 2021), seed=1):
    """Shuffled rows. Area a03 and the last of several years are unsampled, as are some other cells."""
    rng = np.random.default_rng(seed)
    graph, weights = neighbors(areas)
    table = pd.MultiIndex.from_product([weights.index, years], names=["area", "year"]).to_frame(index=False)
    size = len(table)
    truth = {"sigma2_u": 2.0, "rho": 0.5, "sigma2_t": 1.0 * (len(years) > 1), "rho_t": 0.4}
    root = np.linalg.cholesky(effect_covariance(table, truth, weights))
    table["x"], table["v"] = rng.normal(size=size), rng.uniform(0.2, 0.8, size)
    table["y"] = 20 + table.x + root @ rng.normal(size=size) + rng.normal(scale=np.sqrt(table.v))
    future = (table.year == years[-1]) & (len(years) > 3)
    table.loc[(table.area == "a03") | future | (rng.random(size) < 0.08), ["y", "v"]] = np.nan
    return table.sample(frac=1, random_state=seed).reset_index(drop=True), graph, weights


def dense_predictor(y, x, g, psi):
    """The best linear predictor of every row and the covariance of its errors; y is NaN where unsampled."""
    s = ~np.isnan(y)
    inverse = np.linalg.inv((g + psi)[s][:, s])
    q = np.linalg.inv(x[s].T @ inverse @ x[s])
    beta, gain = q @ x[s].T @ inverse @ y[s], g[:, s] @ inverse
    d = x - gain @ x[s]
    return x @ beta + gain @ (y - x @ beta)[s], g - gain @ g[s] + d @ q @ d.T, beta


def dense_mse(y, x, covariance_at, theta, psi, contrasts):
    """The second-order REML MSE of `contrasts` @ prediction, by numerical derivatives of dense matrices."""
    s, steps = ~np.isnan(y), 1e-4 * np.eye(len(theta))

    def slope(f, step):
        return lambda at: (f(at + step) - f(at - step)) / 2e-4

    g = covariance_at(theta)
    inverse = np.linalg.inv((g + psi)[s][:, s])
    p = inverse - inverse @ x[s] @ np.linalg.solve(x[s].T @ inverse @ x[s], x[s].T @ inverse)
    first = [slope(covariance_at, step)(theta) for step in steps]
    c = np.linalg.inv([[np.trace(p @ a[s][:, s] @ p @ b[s][:, s]) / 2 for a in first] for b in first])
    r = np.eye(len(y)) - g[:, s] @ inverse @ np.eye(len(y))[s]
    total = dense_predictor(y, x, g, psi)[1]
    for a, b in np.ndindex(c.shape):
        bend = slope(slope(covariance_at, steps[a]), steps[b])(theta)
        total += c[a, b] * r @ (2 * first[a][:, s] @ inverse @ first[b][s] - bend / 2) @ r.T
    return np.diag(contrasts @ total @ contrasts.T)


def dense_panel_mse(table, result, weights, contrasts):
    """`dense_mse` for the model y ~ x at the parameters of a result."""
    names, x = result.parameters.index, np.column_stack([np.ones(len(table)), table.x])

    def covariance_at(theta):
        return effect_covariance(table, dict(zip(names, theta, strict=True)), weights)

    theta = result.parameters.to_numpy()
    return dense_mse(table.y.to_numpy(), x, covariance_at, theta, np.diag(table.v), contrasts)


def fit(table, formula="y ~ x", **options):
    return sa.fay_herriot(formula, table, area="area", variance="v", **options)
