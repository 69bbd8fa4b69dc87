"""Speed of the multilevel models. `--full` adds 30,000 areas, ten periods, glmmTMB and lme4."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bayes import country
from harness import peak_megabytes, report, seconds
from scipy.special import expit

import smallarea as sa

CROSSED = "y ~ x + urban + (1|area) + (1|age) + (1|job)"
PEERS = {
    "glmmTMB": f"glmmTMB::glmmTMB({CROSSED}, d, binomial)",
    "lme4": f"lme4::glmer({CROSSED}, d, binomial)",
}


def people(count=50_000):
    """A sample, and a census of 100,000 cells in 500 areas."""
    rng = np.random.default_rng(0)
    levels = {"area": 500, "age": 10, "job": 10, "urban": 2}
    cells = pd.MultiIndex.from_product(map(range, levels.values()), names=list(levels)).to_frame(index=False)
    cells = cells.assign(region=cells["area"] // 25, people=rng.integers(1, 200, len(cells)))
    groups = [cells[name] for name in ("area", "age", "job", "region")] + [10 * cells["age"] + cells["job"]]
    eta = 0.4 * cells["urban"] - 1 + sum(0.4 * rng.normal(size=own.max() + 1)[own] for own in groups)
    rows, x = rng.integers(len(cells), size=count), rng.normal(size=count)
    y = rng.random(count) < expit(eta.to_numpy()[rows] + 0.3 * x)
    return cells.iloc[rows].assign(x=x, y=y * 1), cells


def areas(count, periods=1):
    """Counts, shares and direct estimates by area and year, with the graph."""
    table, graph = country(count)
    rng = np.random.default_rng(1)
    table = table.merge(pd.DataFrame({"year": range(periods)}), how="cross")
    series = 0.15 * rng.normal(size=(count, periods)).cumsum(axis=1).ravel() * (periods > 1)
    eta = 0.3 * table["effect"] + 0.2 * table["x1"] + 0.1 * np.sin(table["year"]) + series
    n, people = rng.integers(5, 80, len(table)), rng.lognormal(9, 1, len(table))
    return graph, table.assign(
        n=n,
        people=people,
        deaths=rng.poisson(people * 5e-4 * np.exp(eta)),
        share=rng.binomial(n, expit(eta - 1)) / n,
        v=0.2 / n,
        region=table["area"] // 30,
        y=3 * eta + np.sqrt(table["psi"]) * rng.normal(size=len(table)),
    )


def categories(table):
    rng = np.random.default_rng(2)
    first = np.round(table["share"] * table["n"]).astype(int)
    second = rng.binomial(table["n"] - first, expit(0.3 * table["effect"] - 1))
    counts = {"a": first, "b": second, "c": table["n"] - first - second}
    return pd.concat([table.assign(status=name, count=own) for name, own in counts.items()])


def clusters():
    graph, table = areas(800)
    rng = np.random.default_rng(3)
    area = rng.integers(800, size=1500)
    chance = expit(0.4 * table["effect"].to_numpy()[area] + 0.5 * rng.normal(size=1500) - 2)
    data = pd.DataFrame({"area": area, "cluster": range(1500), "n": 25, "y": rng.binomial(25, chance)})
    options = {"family": "binomial", "trials": "n", "effects": sa.BYM2(graph), "census": table[["area"]]}
    return partial(sa.multilevel, "y ~ (1|area) + (1|cluster)", data, area="area", **options)


def disease(count):
    graph, table = areas(count)
    options = {"family": "poisson", "exposure": "people", "effects": sa.BYM2(graph)}
    return partial(sa.multilevel, "deaths ~ x1 + (1|area)", table, area="area", **options)


def by_area():
    graph, table = areas(3143)
    fit, own = partial(sa.multilevel, data=table, area="area"), " ~ x1 + (1|area)"
    return {
        "Beta with BYM2": partial(
            fit, "share" + own, family="beta", effective_size="n", effects=sa.BYM2(graph)
        ),
        "Multinomial": partial(
            fit, "status" + own, data=categories(table), family="multinomial", trials="count"
        ),
        "Multinomial, symmetric": partial(
            fit, "status" + own, data=categories(table), family="multinomial", trials="count", symmetric=True
        ),
        "Student's t effects": partial(fit, "y" + own, variance="psi", effects=sa.StudentT(3)),
        "Unmatched logit": partial(fit, "share" + own, variance="v", link="logit"),
        "SAR by Bayes": partial(fit, "y" + own, variance="psi", effects=sa.SAR(graph)),
        "A slope that varies over space, with its test": partial(
            fit, "y ~ x1 + (0 + x1|area)", variance="psi", effects={"x1|area": sa.SAR(graph)}
        ),
        "Sub-areas": partial(fit, f"y{own} + (1|region)", variance="psi"),
    }


def by_year():
    graph, table = areas(3143, 10)
    fit, own = (
        partial(sa.multilevel, data=table, area=["area", "year"]),
        " ~ x1 + (1|area) + (1|year) + (1|area:year)",
    )
    series = {"year": sa.RandomWalk("year"), "area:year": sa.AR1("year")}
    spatial = {**series, "area": sa.BYM2(graph)}
    return {
        "Trend, BYM2 and series": partial(fit, "y" + own, variance="psi", effects=spatial),
        "The same for beta shares": partial(
            fit, "share" + own, family="beta", effective_size="n", effects=spatial
        ),
        "A spatial field that persists": partial(
            fit, "y ~ x1 + (1|area:year)", variance="psi", effects=(sa.BYM2(graph), sa.AR1("year"))
        ),
        "Correlated sampling errors": partial(
            fit, "y" + own, variance="psi", correlation=0.5, effects=series
        ),
        "Multinomial with a trend": partial(
            fit,
            "status ~ x1 + (1|area) + (1|year)",
            data=categories(table),
            family="multinomial",
            trials="count",
            effects={"year": series["year"]},
        ),
    }


def peer_seconds(call, sample):
    """R's own time for a fit, or None if it cannot be made."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        sample.to_csv(Path(folder, "sample.csv"), index=False)
        load = f"loadNamespace('{call.partition(':')[0]}')"
        script = f"d <- read.csv('sample.csv'); x <- {load}; cat(system.time({call})[['elapsed']])"
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, text=True, check=False
        )
    return None if done.returncode else float(done.stdout.split()[-1])


def main():
    sample, cells = people()
    ours = seconds(partial(sa.multilevel, CROSSED, sample, area="area", family="binomial", method="ml"))
    report("Binomial by maximum likelihood, 50,000 rows, three crossed terms", ours)
    formula = "y ~ urban + (1|area) + (1|age) + (1|job) + (1|region) + (1|age:job)"
    job = partial(sa.multilevel, formula, sample, area="area", family="binomial", census=cells, size="people")
    report("Poststratified by Bayes, 50,000 rows, five terms, 100,000 cells", seconds(job), 10)
    report("Poisson with BYM2, 3,143 areas", seconds(disease(3143)), 4)
    report("Binomial with BYM2, 800 areas, 1,500 clusters", seconds(clusters()), 4)
    for name, job in by_area().items():
        report(f"{name}, 3,143 areas", seconds(job), 10)
    if "--full" in sys.argv:
        for name, call in PEERS.items():
            if (theirs := peer_seconds(call, sample)) is not None:
                report(f"The crossed binomial, as a share of {name}'s {theirs:.1f} s", ours / theirs, 0.1, "")
        report("Poisson with BYM2, 30,000 areas", seconds(disease(30_000)), 60)
        for name, job in by_year().items():
            report(f"{name}, 3,143 areas and ten periods", seconds(job), 60)
    report("Peak memory", peak_megabytes(), 2000, "MB")


if __name__ == "__main__":
    main()
