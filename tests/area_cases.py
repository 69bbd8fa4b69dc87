"""Simulated area-level data, and the Fay-Herriot model written out with dense matrices."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import smallarea as sa

METHODS = ["reml", "ml", "fay_herriot", "prasad_rao", "amrl", "ampl", "amrl_yl", "ampl_yl"]


def area_table(areas=30, seed=0, variance=1.0, unsampled=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"area": [f"A{i:03d}" for i in range(areas)]})
    table["x"], table["z"] = rng.normal(size=(2, areas))
    table["v"] = rng.uniform(0.3, 3, areas)
    table["y"] = 20 + table.x - 0.5 * table.z + rng.normal(size=areas) * np.sqrt(variance + table.v)
    table.loc[: unsampled - 1, ["y", "v"]] = np.nan
    return table


def share_table(areas=30, seed=0, unsampled=0):
    table = area_table(areas, seed, unsampled=unsampled)
    return table.assign(y=table.y / 50, v=table.v / 2500, n=600 / table.v)


def fit(table, formula="y ~ x + z", **options):
    return sa.fay_herriot(formula, table, **{"area": "area", "variance": "v", **options})


class Dense:
    def __init__(self, table):
        self.all_x = np.column_stack([np.ones(len(table)), table.x, table.z])
        self.sampled = table.y.notna().to_numpy()
        self.x, self.y = self.all_x[self.sampled], table.y.to_numpy()[self.sampled]
        self.psi = table.v.to_numpy()[self.sampled]
        self.m, self.p = self.x.shape

    def gls(self, a):
        inverse = np.linalg.inv(np.diag(a + self.psi))
        q = np.linalg.inv(self.x.T @ inverse @ self.x)
        return q @ self.x.T @ inverse @ self.y, q, inverse

    def height(self, a, method):
        beta, q, inverse = self.gls(a)
        r = self.y - self.x @ beta
        value = -(np.log(a + self.psi).sum() + r @ inverse @ r) / 2
        if method in ("reml", "amrl", "amrl_yl"):
            value += np.log(np.linalg.det(q)) / 2
        if method in ("amrl", "ampl"):
            value += np.log(a)
        if method.endswith("_yl"):
            value += np.log(np.arctan((a / (a + self.psi)).sum())) / self.m
        return value

    def estimate(self, method):
        if method == "prasad_rao":
            hat = self.x @ np.linalg.pinv(self.x)
            e = self.y - hat @ self.y
            return max((e @ e - self.psi @ (1 - np.diag(hat))) / (self.m - self.p), 0)
        if method == "fay_herriot":

            def excess(a):
                r = self.y - self.x @ self.gls(a)[0]
                return (r**2 / (a + self.psi)).sum() - self.m + self.p

            return 0 if excess(0) < 0 else brentq(excess, 0, 1e5, xtol=1e-14)
        grid = np.geomspace(1e-7, 1e4, 90)
        best = np.argmax([self.height(a, method) for a in grid])
        if best == 0:
            return 0

        def slope(a):  # by a complex step, which loses no digits
            return self.height(a + 1e-30j, method).imag

        return brentq(slope, grid[best - 1], grid[best + 1], xtol=1e-15)

    def terms(self, a, beta=None):
        """The prediction, g1, g2 and B of all areas."""
        own, q, _ = self.gls(a)
        b, y = np.ones(len(self.all_x)), np.zeros(len(self.all_x))
        b[self.sampled], y[self.sampled] = self.psi / (a + self.psi), self.y
        synthetic = self.all_x @ (own if beta is None else beta)
        return (1 - b) * y + b * synthetic, a * b, b**2 * np.diag(self.all_x @ q @ self.all_x.T), b

    def variance_error(self, a, method):
        v = a + self.psi
        information, h = (v**-2).sum(), np.diag(self.x @ self.gls(a)[1] @ self.x.T)
        if method == "prasad_rao":
            return 2 * (v**2).sum() / self.m**2, 0
        if method == "fay_herriot":
            total = (1 / v).sum()
            return 2 * self.m / total**2, 2 * (self.m * information - total**2) / total**3
        bias = -(h / v**2).sum() / information if method in ("ml", "ampl", "ampl_yl") else 0
        return 2 / information, bias + (2 / (a * information) if method in ("amrl", "ampl") else 0)

    def mse(self, a, method):
        _, g1, g2, b = self.terms(a)
        spread, bias = self.variance_error(a, method)
        g3 = np.zeros(len(b))
        g3[self.sampled] = b[self.sampled] ** 2 * spread / (a + self.psi)
        return np.maximum(g1 + g3 - b**2 * bias, 0) + g2 + g3
