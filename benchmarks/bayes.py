"""Speed of the Bayesian models. `--full` adds BYM2 at 30,000 areas."""

import sys
from functools import partial

import numpy as np
import pandas as pd
from harness import peak_megabytes, report, seconds
from scipy.spatial import Delaunay
from scipy.special import expit

import smallarea as sa

FORMULA = "y ~ x1 + x2 + x3"


def country(areas):
    """Areas with six neighbours on average, whose effects are partly smooth."""
    rng = np.random.default_rng(0)
    points, x = rng.random((areas, 2)), rng.normal(size=(areas, 3))
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    edges = pd.DataFrame({"area": np.repeat(np.arange(areas), np.diff(starts)), "neighbor": neighbours})
    effect = np.sin(9 * points).sum(axis=1) * 0.7 + 0.7 * rng.normal(size=areas)
    psi = rng.uniform(0.3, 3, areas)
    y = x.sum(axis=1) + effect + np.sqrt(psi) * rng.normal(size=areas)
    table = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(area=range(areas), y=y, psi=psi, effect=effect)
    return table, sa.Graph.from_edges(edges)


def units(table, count, seed):
    rng = np.random.default_rng(seed)
    area, x = rng.integers(len(table), size=count), rng.normal(size=(count, 3))
    eta = 0.4 * x.sum(axis=1) + 0.5 * table["effect"].to_numpy()[area] - 2
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3"])
    return frame.assign(area=area, y=eta + rng.normal(size=count), case=rng.random(count) < expit(eta))


def area_level(table, **options):
    return sa.fay_herriot(FORMULA, table, area="area", variance="psi", method="bayes", **options)


def main():
    table, graph = country(3143)
    report("Fay-Herriot by Bayes, 3,143 areas", seconds(lambda: area_level(table)), 0.1)
    report("BYM2, 3,143 areas", seconds(lambda: area_level(table, effects=sa.BYM2(graph))), 10)
    fit = area_level(table, effects=sa.BYM2(graph))
    report("1,000 joint draws from it", seconds(lambda: sa.draws(fit, 1000)))
    sample, census = units(table, 30_000, 1), units(table, 1_000_000, 2)
    for name, formula, options in (
        ("Nested error by Bayes", FORMULA, {"method": "bayes"}),
        ("Nested error with BYM2", FORMULA, {"effects": sa.BYM2(graph)}),
        ("Binomial", "case ~ x1 + x2 + x3", {"family": "binomial"}),
        ("Binomial with BYM2", "case ~ x1 + x2 + x3", {"family": "binomial", "effects": sa.BYM2(graph)}),
    ):
        job = partial(sa.nested_error, formula, sample, area="area", census=census, **options)
        report(f"{name}, 3,143 areas, 30,000 units, census of 1,000,000", seconds(job))
    if "--full" in sys.argv:
        table, graph = country(30_000)
        report("BYM2, 30,000 areas", seconds(lambda: area_level(table, effects=sa.BYM2(graph))), 120)
    report("Peak memory", peak_megabytes(), unit="MB")


if __name__ == "__main__":
    main()
