"""Direct and GREG estimates on a large stratified cluster sample, against a pandas grouped mean."""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from harness import peak_megabytes, report, seconds

import smallarea as sa

DESIGN = {"weights": "w", "strata": "stratum", "clusters": "psu"}


def records(rows: int, areas: int = 3000, strata: int = 300, per_cluster: int = 20) -> pd.DataFrame:
    """Rows in random order. Each cluster reaches two areas."""
    rng = np.random.default_rng(0)
    clusters = rows // per_cluster
    psu = rng.integers(clusters, size=rows)
    x = rng.gamma(4, 1, rows)
    return pd.DataFrame(
        {
            "stratum": psu * strata // clusters,
            "psu": psu,
            "area": (psu * areas // clusters + rng.integers(2, size=rows)) % areas,
            "w": rng.uniform(10, 200, rows),
            "x": x,
            "y": np.exp(0.2 * x + rng.normal(0, 0.2, clusters)[psu] + rng.normal(0, 0.5, rows)),
        }
    )


def with_stages(table: pd.DataFrame) -> tuple[pd.DataFrame, dict]:
    """A second stage of single rows, and 200 calibration totals: three margins and one number."""
    rng = np.random.default_rng(2)
    table = table.assign(
        unit=table.groupby("psu").cumcount(),
        psus=2000,
        units=200,
        region=table["stratum"] // 3,
        age=rng.integers(80, size=len(table)),
        job=rng.integers(19, size=len(table)),
    )
    true = table["w"] * np.exp(0.02 * table["x"] + 0.002 * table["age"] - 0.005 * table["job"])
    margins = {name: true.groupby(table[name]).sum() for name in ("region", "age", "job")}
    return table, {**margins, "x": true @ table["x"]}


def calibrated(table: pd.DataFrame, targets: dict, method: str) -> sa.Result:
    design = DESIGN | {"clusters": ["psu", "unit"], "population_size": ["psus", "units"]}
    bounds = (0.5, 2) if method == "logit" else None
    return sa.direct(
        "y", sa.Survey(table, **design).calibrate(targets, method=method, bounds=bounds), area="area"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="also bootstrap a million rows")
    full = parser.parse_args().full
    table = records(1_000_000)

    def direct(data: pd.DataFrame, **options: object) -> float:
        return seconds(lambda: sa.direct("y", sa.Survey(data, **DESIGN), area="area", **options))

    def grouped_mean(data: pd.DataFrame) -> float:
        return seconds(lambda: data.groupby("area")["y"].mean())

    scattered = table.assign(area=np.random.default_rng(1).permutation(table["area"]))
    named = table.assign(**{name: name + table[name].astype(str) for name in ("area", "stratum", "psu")})
    for name, data in {"": table, ", areas across all strata": scattered, ", labels as text": named}.items():
        taken = direct(data)
        report(f"direct mean, 1,000,000 rows in 3,000 areas{name}", taken, 0.5)
        report("  over a pandas grouped mean", taken / grouped_mean(data), 10, "times")
    report("linearised Gini, 1,000,000 rows", direct(table, indicators="gini"))
    means = table.groupby("area").agg(x=("x", "mean"), N=("w", "sum"))
    survey = sa.Survey(table, **DESIGN)
    report(
        "GREG by area, 1,000,000 rows",
        seconds(lambda: sa.greg("y ~ x", survey, area="area", means=means, size="N")),
    )
    for rows in [100_000] + [1_000_000] * full:
        taken = direct(records(rows), indicators=["median", "head_count"])
        report(f"median and head count, 200 bootstrap replicates, {rows:,} rows", taken)
    staged = with_stages(table)
    for method in ("linear", "raking", "logit"):
        taken = seconds(partial(calibrated, *staged, method))
        report(f"two stages and 200 calibration totals, {method}, 1,000,000 rows", taken, 5)
    report("peak memory", peak_megabytes(), 1500, "MB")


if __name__ == "__main__":
    main()
