"""The simulated tables that every entrant reads. Areas are numbered from 1, and rows are in that order."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
YEARS = 4
HOUSEHOLDS = 300  # in the census of each area
SAMPLED = 16


def write(folder, areas):
    """Write the tables of a country with so many areas, as CSV files."""
    rng = np.random.default_rng(areas)
    starts, neighbors = Delaunay(rng.random((areas, 2))).vertex_neighbor_vertices
    links = sparse.csr_array((np.ones(len(neighbors)), neighbors, starts))
    weights = sparse.diags_array(1 / np.diff(starts)) @ links
    rows, columns = links.nonzero()
    tables = {
        "edges": pd.DataFrame({"area": rows + 1, "neighbor": columns + 1}).sort_values(["area", "neighbor"]),
        "areas": area_table(rng, weights),
        "panel": panel_table(rng, weights),
        **unit_tables(rng, areas),
    }
    folder.mkdir(parents=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.8g")


def spatial_effects(rng, weights, rho=0.6):
    effects = innovations = rng.normal(size=weights.shape[0])
    for _ in range(60):
        effects = innovations + rho * (weights @ effects)
    return effects


def area_table(rng, weights):
    """One response for each kind of model. z1 to z3 explain nothing; noisy_x1 is x1 with an error."""
    areas = weights.shape[0]
    table = pd.DataFrame(rng.normal(size=(areas, 8)), columns=[*COVARIATES, "z1", "z2", "z3"])
    mean, effects = table[COVARIATES].sum(axis=1), rng.normal(size=areas)
    v = rng.lognormal(0, 0.5, areas)
    errors = rng.normal(scale=np.sqrt(v))
    income = np.exp(7 + 0.2 * (mean + effects + errors))
    n_eff = 25 / v
    share = np.sin(0.7 + 0.04 * mean + 0.1 * (effects + errors)) ** 2
    noise = rng.uniform(0.05, 0.2, areas)
    return table.assign(
        area=np.arange(areas) + 1,
        y=10 + mean + effects + errors,
        v=v,
        outlying=10 + mean + effects + errors * np.where(rng.random(areas) < 0.03, 6, 1),
        spatial=10 + mean + spatial_effects(rng, weights) + errors,
        income=income,
        income_v=0.04 * v * income**2,
        share=share,
        share_v=share * (1 - share) / n_eff,
        n_eff=n_eff,
        noise=noise,
        **{f"noisy_{name}": table[name] + rng.normal(scale=np.sqrt(noise)) for name in COVARIATES},
    )


def panel_table(rng, weights, rho=0.5):
    areas = weights.shape[0]
    series = rng.normal(size=(areas, YEARS))
    series[:, 0] /= np.sqrt(1 - rho**2)
    for year in range(1, YEARS):
        series[:, year] += rho * series[:, year - 1]
    table = pd.DataFrame(rng.normal(size=(series.size, 5)), columns=COVARIATES)
    v = rng.lognormal(-1, 0.5, series.size)
    effects = (spatial_effects(rng, weights)[:, None] + series).ravel()
    area, year = np.divmod(np.arange(series.size), YEARS)
    y = 10 + table.sum(axis=1) + effects + rng.normal(scale=np.sqrt(v))
    return table.assign(area=area + 1, year=year + 1, y=y, v=v)


def unit_tables(rng, areas):
    """A census, its means by area, and a sample with four clusters in each area and ten areas a stratum."""
    area, place = np.divmod(np.arange(areas * HOUSEHOLDS), HOUSEHOLDS)
    spread = rng.lognormal(0, 0.25, (areas, 1))[area]  # so that inequality differs between areas
    x = spread * rng.normal(size=(len(area), 5)) + rng.normal(scale=0.3, size=(areas, 5))[area]
    census = pd.DataFrame(x.round(3), columns=COVARIATES).assign(area=area + 1, sampled=1 * (place < SAMPLED))
    sample = census[place < SAMPLED].drop(columns="sampled").reset_index(drop=True)
    effects = np.repeat(rng.normal(scale=0.2, size=areas), SAMPLED)
    y = 7 + 0.15 * sample[COVARIATES].sum(axis=1) + effects + rng.normal(scale=0.5, size=len(sample))
    sample = sample.assign(
        y=y,
        income=np.exp(y),
        weight=HOUSEHOLDS / SAMPLED * rng.uniform(0.5, 1.5, len(sample)),
        stratum=(sample["area"] - 1) // 10 + 1,
        cluster=np.arange(len(sample)) // 4 + 1,
    )
    means = census.groupby("area", as_index=False)[COVARIATES].mean().assign(size=HOUSEHOLDS)
    return {"census": census, "sample": sample, "means": means}
