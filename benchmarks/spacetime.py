"""Spatial, temporal and multivariate models on Delaunay graphs, each with its analytic MSE.

`--full` adds a model for 85,000 areas, as many as there are US census tracts.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import qdldl
from harness import peak_megabytes, report, seconds
from scipy import sparse
from scipy.spatial import Delaunay

import smallarea as sa

COUNTIES = 3_143
RHO = 0.6


def country(areas, years=1):
    """A table by area and year with a tenth of its cells unsampled, its graph, and a matrix to factorise."""
    rng = np.random.default_rng(areas)
    starts, neighbors = Delaunay(rng.random((areas, 2))).vertex_neighbor_vertices
    adjacency = sparse.csr_array((np.ones(len(neighbors)), neighbors, starts))
    weights = sparse.diags_array(1 / adjacency.sum(axis=1)) @ adjacency
    spatial = np.zeros(areas)
    innovations = rng.normal(size=areas)
    for _ in range(60):
        spatial = innovations + RHO * (weights @ spatial)
    series = rng.normal(scale=0.7, size=(years, areas)) * (years > 1)
    series[0] /= np.sqrt(1 - RHO**2)
    for year in range(1, years):
        series[year] += RHO * series[year - 1]
    table = pd.DataFrame(rng.normal(size=(areas * years, 3)), columns=["x1", "x2", "x3"])
    table["year"], table["area"] = np.divmod(np.arange(len(table)), areas)
    table["v"] = rng.uniform(0.4, 3, len(table))
    table["y"] = table.x1 - table.x2 + (spatial + series).ravel() + rng.normal(scale=np.sqrt(table.v))
    table.loc[rng.random(len(table)) < 0.1, ["y", "v"]] = np.nan
    whitener = sparse.eye_array(areas) - RHO * weights
    graph = sa.Graph.from_matrix(adjacency, areas=range(areas))
    return table, graph, sparse.csc_matrix(whitener.T @ whitener + sparse.eye_array(areas))


def fit(table, **options):
    return sa.fay_herriot("y ~ x1 + x2 + x3", table, area="area", variance="v", progress=False, **options)


def spatial(areas, target=None):
    table, graph, precision = country(areas)
    took = seconds(lambda: fit(table, effects=sa.SAR(graph)))
    report(f"SAR, {areas:,} areas", took, target)
    if areas >= 3_000:
        report("  in sparse factorisations", took / seconds(lambda: qdldl.Solver(precision)), 25, "times")


def panels():
    table, graph, _ = country(COUNTIES, years=10)
    over_time = partial(fit, table, time=sa.AR1("year"))
    report(f"Rao-Yu, {COUNTIES:,} areas over 10 years", seconds(over_time), 2)
    report("Space-time, the same", seconds(lambda: over_time(effects=sa.SAR(graph))), 60)
    result = over_time(effects=sa.SAR(graph))
    report("  the change between two years", seconds(lambda: sa.change(result, 8, 9)))


def bayes():
    table, graph, _ = country(COUNTIES)
    job = partial(fit, effects=sa.SAR(graph), method="bayes")
    report(f"SAR by Bayes, {COUNTIES:,} areas", seconds(lambda: job(table)), 10)
    panel = country(COUNTIES, years=10)[0]
    report("  over 10 years", seconds(lambda: job(panel, time=sa.AR1("year"))), 60)


def responses():
    table, _, _ = country(COUNTIES, years=3)
    wide = table.pivot(index="area", columns="year")
    wide.columns = [f"{name}_{year}" for name, year in wide.columns]
    formulas = [f"y_{k} ~ x1_{k} + x2_{k}" for k in range(3)]
    variance = {f"y_{k}": f"v_{k}" for k in range(3)}
    job = partial(sa.multivariate_fay_herriot, formulas, wide, area="area", variance=variance)
    report(
        f"Three responses, unstructured, {COUNTIES:,} areas", seconds(lambda: job(structure="unstructured"))
    )


def bootstrap():
    table, graph, _ = country(300)
    job = partial(fit, table, effects=sa.SAR(graph), mse=sa.Bootstrap(200))
    report("SAR with 200 bootstrap replicates, 300 areas", seconds(job))


if __name__ == "__main__":
    spatial(50, 0.01)
    spatial(314, 0.025)
    spatial(COUNTIES, 3)
    spatial(10_000)
    panels()
    bayes()
    responses()
    bootstrap()
    if "--full" in sys.argv:
        spatial(85_000, 600)
        report("  peak memory", peak_megabytes(), 2_000, "MB")
