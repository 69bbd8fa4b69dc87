"""`sa.estimate` on a usual survey, and on a national one with a census of four million."""

from functools import partial

import numpy as np
import pandas as pd
from harness import report, seconds

import smallarea as sa


def world(rows: int, areas: int, units: int) -> tuple[sa.Survey, pd.DataFrame]:
    """A survey in clusters of about ten rows, and its census."""
    rng = np.random.default_rng(0)
    area = np.sort(rng.integers(areas, size=units))
    census = pd.DataFrame({"area": area, "job": rng.integers(5, size=units)})
    census = census.assign(
        **{name: rng.normal(size=units) + rng.normal(size=areas)[area] / 2 for name in "abc"}
    )
    sample = census.iloc[np.sort(rng.choice(units, rows, replace=False))].assign(psu=np.arange(rows) // 10)
    noise = (
        rng.normal(0, 0.2, areas)[sample.area]
        + rng.normal(0, 0.2, rows)[sample.psu]
        + rng.normal(0, 0.5, rows)
    )
    income = np.exp(0.3 * sample.a + 0.1 * sample.b + 0.1 * sample.job + noise)
    sample = sample.assign(
        income=income, poor=(income < 0.7) * 1, w=units / rows * rng.uniform(0.5, 1.5, rows)
    )
    return sa.Survey(sample, weights="w", clusters="psu"), census


def lattice(areas: int) -> sa.Graph:
    width = round(areas**0.5)
    pairs = [
        (i, j) for i in range(areas) for j in (i + 1, i + width) if j < areas and (j % width or j > i + 1)
    ]
    return sa.Graph.from_edges(pd.DataFrame(pairs))


def main() -> None:
    for rows, areas, units, budget in ((2_000, 100, 50_000, 0.3), (100_000, 3_000, 4_000_000, 10.0)):
        survey, census = world(rows, areas, units)
        means = census.groupby("area").mean().reset_index()
        run = partial(sa.estimate, survey=survey, area="area")
        terms = "a + b + c + C(job)"
        cases = {
            "a mean, census": partial(run, f"income ~ {terms}", census=census),
            "a share, census": partial(run, f"poor ~ {terms}", census=census),
            "a share, area means": partial(run, "poor ~ a + b + c", covariates=means),
        }
        for name, case in cases.items():
            report(f"estimate, {rows:,} rows in {areas:,} areas: {name}", seconds(case), budget)
        further = {
            "a head count": partial(run, f"income ~ {terms}", census=census, indicators="head_count"),
            "a share on a map": partial(run, "poor", graph=lattice(areas)),
        }
        for name, case in further.items():
            report(f"estimate, {rows:,} rows in {areas:,} areas: {name}", seconds(case), 2 * budget)


if __name__ == "__main__":
    main()
