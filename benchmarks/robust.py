"""The robust and measurement-error models at the size of the US counties. `--full` adds a larger map."""

import sys
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from harness import peak_megabytes, report, seconds
from scipy import sparse
from scipy.spatial import Delaunay

import smallarea as sa

COUNTIES = 3_143


def country(areas, years=1):
    """A table with spatial effects, a series in each area and 3% outliers; and its graph."""
    rng = np.random.default_rng(0)
    starts, neighbors = Delaunay(rng.random((areas, 2))).vertex_neighbor_vertices
    links = sparse.csr_array((np.ones(len(neighbors)), neighbors, starts))
    effects = innovations = rng.normal(size=areas)
    for _ in range(30):
        effects = innovations + 0.6 * (links @ effects) / np.diff(starts)
    series = rng.normal(0, 0.7, (areas, years)) * (years > 1)
    for year in range(1, years):
        series[:, year] += 0.5 * series[:, year - 1]
    cells = areas * years
    x, variance, noise = (
        rng.normal(size=(cells, 3)),
        rng.lognormal(0, 0.7, cells),
        rng.uniform(0.05, 0.2, cells),
    )
    errors = np.sqrt(variance) * rng.normal(size=cells) * np.where(rng.random(cells) < 0.03, 6, 1)
    table = pd.DataFrame(x, columns=["a", "b", "c"]).assign(
        area=np.repeat(range(areas), years),
        year=np.tile(range(years), areas),
        y=x.sum(axis=1) + (effects[:, None] + series).ravel() + errors,
        variance=variance,
        noise=noise,
        a=x[:, 0] + np.sqrt(noise) * rng.normal(size=cells),
    )
    return table, sa.Graph.from_matrix(links, areas=range(areas))


def fit(table, method, **options):
    return partial(
        sa.fay_herriot, "y ~ a + b + c", table, area="area", variance="variance", method=method, **options
    )


def bytes_per_area(areas):
    job = fit(country(areas)[0], sa.Robust())
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / areas


def main():
    (table, graph), panel = country(COUNTIES), country(COUNTIES, 10)[0]
    robust, noisy = sa.Robust(), sa.MeasurementError({"a": "noise"})
    space, time = {"effects": sa.SAR(graph)}, {"time": sa.AR1("year")}
    jobs = [
        ("Robust fit with its pseudolinear MSE", fit(table, robust), 0.2),
        (
            "Robust fit with the correction, 200 bootstrap replicates",
            fit(table, sa.Robust(correction=1)),
            None,
        ),
        ("Robust SAR with its MSE", fit(table, robust, **space), None),
        ("Robust Rao-Yu over 10 years with its MSE", fit(panel, robust, **time), None),
        ("Robust space-time over 10 years with its MSE", fit(panel, robust, **space, **time), None),
        ("Measurement error with the jackknife", fit(table, noisy), 5),
        ("Measurement error, 1,000 bootstrap replicates", fit(table, noisy, mse=sa.Bootstrap(1000)), None),
    ]
    for name, job, target in jobs:
        report(f"{name}, {COUNTIES:,} areas", seconds(job), target)
    for areas in (COUNTIES, 85_000):
        report(
            f"Memory of a robust fit with its MSE, per area, {areas:,} areas",
            bytes_per_area(areas),
            unit="bytes",
        )
    if "--full" in sys.argv:
        table, graph = country(20_000)
        report("Robust SAR with its MSE, 20,000 areas", seconds(fit(table, robust, effects=sa.SAR(graph))))
        report("Peak memory", peak_megabytes(), unit="MB")


if __name__ == "__main__":
    main()
