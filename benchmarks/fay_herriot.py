"""The Fay-Herriot model with five covariates, from data frame to result, and the command's start."""

import subprocess
import sys

import numpy as np
import pandas as pd
from harness import report, seconds

import smallarea as sa

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = "y ~ " + " + ".join(COVARIATES)


def area_table(areas: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(areas, 5)), columns=COVARIATES)
    variance = rng.lognormal(0, 0.7, areas)
    y = 30 + table.sum(axis=1) + rng.normal(size=areas) * np.sqrt(1 + variance)
    return table.assign(area=np.arange(areas) + 1001, y=y, v=variance)


def fitting(table: pd.DataFrame, budget: float = 2, **options: object) -> float:
    return seconds(lambda: sa.fay_herriot(FORMULA, table, area="area", variance="v", **options), budget)


def main() -> None:
    counties = area_table(3143)
    report("Fay-Herriot, REML with MSE, 3,143 areas", 1e3 * fitting(counties), 15, "ms")
    report("  1,000 bootstrap replicates", fitting(counties, mse=sa.Bootstrap(1000)), 1.5)
    report("  jackknife", fitting(counties, mse="jackknife"), 5)
    report("  weighted jackknife", fitting(counties, mse="weighted_jackknife"), 5)
    large = area_table(1_000_000)
    x, y = large[COVARIATES].assign(one=1.0).to_numpy(), large["y"].to_numpy()
    whole = fitting(large, budget=4)
    report("Fay-Herriot, REML with MSE, a million areas", whole)
    report(
        "  in least-squares fits of the same matrix",
        whole / seconds(lambda: np.linalg.lstsq(x, y)),
        15,
        "times",
    )
    command = [sys.executable, "-m", "smallarea", "--help"]
    report("smallarea --help", seconds(lambda: subprocess.run(command, check=True, capture_output=True)), 0.3)


if __name__ == "__main__":
    main()
