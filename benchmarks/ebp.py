"""Empirical best prediction over a census, with 15 covariates.

    python benchmarks/ebp.py                      every job at a tenth of its size
    python benchmarks/ebp.py --full               every job at full size
    python benchmarks/ebp.py --full box_cox gini  some of them

At full size the census has 4 million households in 2,000 areas, in random order, and 40,000 are sampled.
The job `parquet` writes 40 million households (5 GB) to a temporary folder. So does `national`, which
runs only when it is named, and takes them through 200 replicates.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import peak_megabytes, report, seconds
from scipy.special import ndtr

import smallarea as sa

COVARIATES = [f"x{j}" for j in range(15)]
FORMULA = f"income ~ {' + '.join(COVARIATES)}"
AVERAGES = ["mean", "head_count", "poverty_gap"]
RANKED = ["gini", "quantile_10", "quantile_25", "median", "quantile_75", "quantile_90"]
LINES = {"low": 7000, "middle": 9000, "high": 12_000}
LEVELS = ["province", "ward"]  # of 50 areas, and a fifth of one
AT_MOST_TWICE = ("variances", "levels")  # the processor time of "bootstrap"
# For each job: its title, its target at full size in seconds, and its arguments.
JOBS = {
    "point": ("log scale, no MSE", 3, {"mse": None}),
    "bootstrap": ("log scale, 200 replicates", 60, {}),
    "box_cox": ("Box-Cox, 200 replicates", 180, {"transform": "box_cox"}),
    "variances": ("log scale, a model for the variances", 120, {"error_model": "x0 + x1 + x2"}),
    "levels": ("log scale, three lines at three levels", 120, {"threshold": LINES, "levels": LEVELS}),
    "rank": ("ranks, 200 replicates", 180, {"transform": "rank"}),
    "gini": (
        "Box-Cox, Gini and five quantiles too, 200 replicates",
        600,
        {"transform": "box_cox", "indicators": AVERAGES + RANKED},
    ),
}


def households(count: int, areas: int, seed: int, unequal: bool = False) -> pd.DataFrame:
    """Households in random order. The areas' sizes and effects do not depend on the seed."""
    country, rng = np.random.default_rng(0), np.random.default_rng(seed)
    sizes, effects = country.lognormal(0, 0.7, areas), country.normal(0, 0.15, areas)
    area = rng.choice(areas, count, p=sizes / sizes.sum())
    columns = {
        name: rng.standard_normal(count) if j % 3 else (rng.random(count) < 0.3).astype(float)
        for j, name in enumerate(COVARIATES)
    }
    errors = rng.normal(0, 0.5, count) * np.exp(unequal * (0.2 * columns["x0"] + 0.15 * columns["x1"]))
    log_income = 9.5 + 0.12 * sum(columns.values()) + effects[area] + errors
    places = {"area": area, "province": area // 50, "ward": 5 * area + rng.integers(5, size=count)}
    return pd.DataFrame({**places, **columns, "income": np.exp(log_income)})


def run(sample: pd.DataFrame, census: object, **arguments: object) -> sa.Result:
    arguments = {"indicators": AVERAGES, "transform": "log", **arguments}
    return sa.ebp(FORMULA, sample, census, area="area", progress=False, **arguments)


def reference_seconds(count: int) -> float:
    """200 rounds of one normal draw and one normal cdf per household."""
    rng = np.random.default_rng(0)
    return 200 * seconds(lambda: ndtr(rng.standard_normal(count)))


def in_memory(names: list[str], share: float, workers: int | None) -> None:
    count, areas = int(4_000_000 * share), int(2000 * share)
    census, plain = households(count, areas, 1), None
    for name in names:
        title, target, arguments = JOBS[name]
        sample = households(count // 100, areas, 2, True) if name == "variances" else census[: count // 100]
        cpu = time.process_time()
        job = lambda: run(sample, census, workers=workers, **arguments)  # noqa: B023, E731
        took = seconds(job, most=1 if name != "point" else 3)
        cpu = time.process_time() - cpu
        report(f"{count:,} households, {title}", took, target * share)
        if name != "point":
            report("  processor time of all threads", cpu)
        if name == "bootstrap":
            report("  over 200 rounds of a draw and a cdf", took / reference_seconds(count), 2, "times")
            plain = cpu
        if name in AT_MOST_TWICE and plain:
            most = 2 if share == 1 else None  # the refits' cost hardly shrinks with the size
            report("  over that of one line and level with equal variances", cpu / plain, most, "times")


def from_parquet(share: float, whole: bool) -> None:
    """Each run has its own process, so that the peak memory is its own."""
    rows, areas = int(1_000_000 * share), int(20_000 * share)
    with tempfile.TemporaryDirectory() as folder:
        for part in range(40):
            frame = households(rows, areas, part + 1)
            frame.drop(columns="income").to_parquet(Path(folder, f"part-{part:02}.parquet"))
        frame.iloc[: rows // 25].to_parquet(Path(folder, "_sample.parquet"))
        if whole:
            command = [sys.executable, __file__, "--child", folder, "40", "200"]
            _, megabytes, cpu = map(float, subprocess.check_output(command, text=True).split())
            report(f"{40 * rows:,} households from Parquet, one worker, 200 replicates, processor time", cpu)
            report("  peak memory", megabytes, 2000, "MB")
            return
        for replicates in (0, 2):
            times = []
            for parts in (10, 40):
                command = [sys.executable, __file__, "--child", folder, str(parts), str(replicates)]
                took, megabytes, _ = map(float, subprocess.check_output(command, text=True).split())
                title = f"{replicates} replicates" if replicates else "no MSE"
                report(f"{parts * rows:,} households from Parquet, one worker, {title}", took)
                report("  peak memory", megabytes, 2000, "MB")
                times.append(took / parts)
            report("  time per row, over that of a quarter of the rows", times[1] / times[0], 1.25, "times")


def child(folder: str, parts: str, replicates: str) -> None:
    files = sorted(Path(folder).glob("part-*"))[: int(parts)]
    sample = pd.read_parquet(Path(folder, "_sample.parquet"))
    mse = sa.Bootstrap(int(replicates)) if int(replicates) else None
    took = seconds(lambda: run(sample, files, workers=1, mse=mse), most=1)
    print(took, peak_megabytes(), time.process_time())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}, parquet, national")
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(*options.child)
    jobs, share = options.jobs or [*JOBS, "parquet"], 1.0 if options.full else 0.1
    if unknown := set(jobs) - {*JOBS, "parquet", "national"}:
        parser.error(f"no such job: {', '.join(sorted(unknown))}")
    # A child starts with the peak memory of its parent, so this goes before the census in memory.
    for name in {"parquet", "national"} & set(jobs):
        from_parquet(share, whole=name == "national")
    if names := [name for name in jobs if name in JOBS]:
        in_memory(names, share, options.workers)
    return None


if __name__ == "__main__":
    main()
