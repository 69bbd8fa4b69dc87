"""A small census with a sample, and plain versions of what `sa.ebp` computes."""

import numpy as np
import pandas as pd

import smallarea as sa

LINE = 15.0
AVERAGES = ["mean", "total", "head_count", "poverty_gap", "poverty_severity"]
RANKED = ["gini", "quantile_10", "median", "quintile_share"]


def country(areas=12, size=60, sampled=9, n=12, seed=0):
    """The sample and the census. Each area has three villages, and three areas make a region."""
    rng = np.random.default_rng(seed)
    area, place = np.divmod(np.arange(areas * size), size)
    village = 3 * area + place % 3
    census = pd.DataFrame(
        {
            "id": rng.permutation(len(area)) + 1000,
            "area": [f"a{i:02}" for i in area],
            "village": village,
            "region": [f"r{i // 3}" for i in area],
            "x": rng.normal(size=len(area)),
            "kind": rng.choice(["farm", "town", "city"], len(area)),
            "members": rng.integers(1, 6, len(area)),
        }
    )
    effects = rng.normal(0, 0.3, areas)[area] + rng.normal(0, 0.25, 3 * areas)[village]
    y = np.exp(
        3 + 0.3 * census["x"] - 0.2 * (census["kind"] == "farm") + effects + rng.normal(0, 0.4, len(area))
    )
    sample = census.assign(y=y, w=rng.uniform(1, 4, len(area)))[(area < sampled) & (place < n)]
    return sample, census


SAMPLE, CENSUS = country()


def ebp(sample=SAMPLE, census=CENSUS, formula="y ~ x + kind", **options):
    options = {"area": "area", "transform": "log", "threshold": LINE, "mse": None, "workers": 1, **options}
    if "executor" in options:
        del options["workers"]
    return sa.ebp(formula, sample, census, **options)


def design(table):
    return np.column_stack(
        [np.ones(len(table)), table["x"], table["kind"] == "farm", table["kind"] == "town"]
    )


def conditional(fit, sample, census):
    """The mean and the covariance of the census units' transformed values given the sample."""
    p = fit.parameters

    def shared(a, b):
        same = {name: a[name].to_numpy()[:, None] == b[name].to_numpy() for name in ("area", "village")}
        return p["sigma2_u"] * same["area"] + p.get("sigma2_subarea", 0) * same["village"]

    beta, t = fit.coefficients["estimate"].to_numpy(), (fit.fitted + fit.residuals).to_numpy()
    gain = shared(census, sample) @ np.linalg.inv(
        shared(sample, sample) + p["sigma2_e"] * np.eye(len(sample))
    )
    covariance = shared(census, census) - gain @ shared(sample, census) + p["sigma2_e"] * np.eye(len(census))
    return design(census) @ beta + gain @ (t - design(sample) @ beta), covariance


def same(a, b, rtol=1e-7):
    pd.testing.assert_frame_equal(a.estimates, b.estimates, rtol=rtol, atol=1e-12)
