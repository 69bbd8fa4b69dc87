"""The Fay-Herriot model with five covariates, from data frame to result, and the command's start."""

import subprocess
import sys
from tempfile import TemporaryDirectory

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


def process(*arguments: str) -> float:
    return seconds(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 4)


def main() -> None:
    for method in ("reml", "fay_herriot"):
        took = fitting(area_table(314), method=method)
        report(f"Fay-Herriot, method {method} with MSE, 314 areas", 1e3 * took, 1.5, "ms")
    counties = area_table(3143)
    report("Fay-Herriot, REML with MSE, 3,143 areas", 1e3 * fitting(counties), 15, "ms")
    report("  1,000 bootstrap replicates", fitting(counties, mse=sa.Bootstrap(1000)), 1.5)
    report("  jackknife", fitting(counties, mse="jackknife"), 0.1)
    report("  weighted jackknife", fitting(counties, mse="weighted_jackknife"), 0.1)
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
    report("smallarea --help", process("-m", "smallarea", "--help"), 0.3)
    with TemporaryDirectory() as folder:
        area_table(50).to_csv(path := f"{folder}/areas.csv", index=False)
        flags = ["--formula", FORMULA, "--area", "area", "--variance", "v", "-o", f"{folder}/estimates.csv"]
        whole = process("-m", "smallarea", "fay-herriot", path, *flags)
    report("smallarea fay-herriot, 50 areas, the whole process", whole)
    report(
        "  in imports of pandas and scipy.linalg",
        whole / process("-c", "import pandas, scipy.linalg"),
        1.3,
        "times",
    )


if __name__ == "__main__":
    main()
