"""The options of poverty mapping in repeated samples: bias, the honesty of the MSE, and coverage.

    python validation/poverty.py [STUDY ...] [--effort 4]

A country has 60 areas of 200 households in 6 regions. Each area has 4 villages, and 50 areas have 24 sampled
households. Every run draws new effects and errors. The true MSE comes from many runs without a bootstrap; the
estimated MSE and the coverage of 95% intervals from a few with one. The figures are for the head count.
"""

import argparse
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import smallarea as sa

AREAS, SAMPLED, UNITS, TAKEN = 60, 50, 200, 24
RUNS, BOOTSTRAPS, REPLICATES = 300, 20, 79
LINE = 0.65


@dataclass(frozen=True)
class Study:
    """`options` of the estimator, in a world with these departures from the plain log-normal model."""

    options: dict = field(default_factory=dict)
    unequal: bool = False  # towns have 4 times the variance of the countryside
    villages: bool = False  # have effects
    bent: bool = False  # income is a function of the log-normal one that no λ straightens
    tails: bool = False  # errors are Student's with 5 degrees of freedom


WEIGHTED, LEVELS = {"weights": "weight"}, {"levels": ["region", "village"]}
STUDIES = {
    "reml": Study(),
    "henderson": Study({"method": "henderson"}),
    "henderson-weights": Study({"method": "henderson", **WEIGHTED}),
    "variances-ignored": Study(unequal=True),
    "variances": Study({"error_model": "urban"}, unequal=True),
    "variances-henderson": Study({"error_model": "urban", "method": "henderson", **WEIGHTED}, unequal=True),
    "variances-heavy-tails": Study({"error_model": "urban"}, unequal=True, tails=True),
    "weights-subareas-levels": Study({"subarea": "village", **WEIGHTED, **LEVELS}, villages=True),
    "bent-log": Study({"levels": ["region"]}, bent=True),
    "bent-rank": Study({"transform": "rank", "levels": ["region"]}, bent=True),
    "benchmark": Study({"benchmark": "region", "levels": ["region"], **WEIGHTED}),
}


def households(areas, each, rng):
    area, place = np.divmod(np.arange(areas * each), each)
    country = np.random.default_rng(0)
    urban, wealth = country.beta(0.7, 0.7, AREAS), country.normal(0, 0.5, AREAS)
    columns = {"area": area, "region": area % 6, "village": 4 * area + place % 4}
    columns |= {"x": rng.normal(wealth[area]), "urban": 1.0 * (rng.random(len(area)) < urban[area])}
    return pd.DataFrame({**columns, "weight": rng.lognormal(0, 0.5, len(area))})


def incomes(study, table, effects, rng):
    errors = rng.standard_t(5, len(table)) * 0.6**0.5 if study.tails else rng.standard_normal(len(table))
    spread = 0.3 * (1 + table["urban"]) if study.unequal else 0.5
    t = 0.25 * table["x"] + 0.1 * table["urban"] + effects[table["village"]] + spread * errors
    return np.exp(t + 0.25 * np.sin(3 * (t - np.log(LINE))) * study.bent)


def one_run(study, sample, census, number, mse):
    """For each level, the estimates of the head count with their errors."""
    rng = np.random.default_rng([1, number])
    effects = np.repeat(rng.normal(0, 0.15, AREAS), 4) + study.villages * rng.normal(0, 0.15, 4 * AREAS)
    poor, sample = (
        incomes(study, census, effects, rng) < LINE,
        sample.assign(y=incomes(study, sample, effects, rng)),
    )
    options = {"transform": "log", "indicators": "head_count", "threshold": LINE, **study.options}
    fit = sa.ebp("y ~ x + urban", sample, census, area="area", mse=mse, seed=number, workers=1, **options)
    levels = ["area", *options.get("levels", ())]
    return {name: fit.at(name).estimates.assign(true=poor.groupby(census[name]).mean()) for name in levels}


def measured(study, effort):
    """A row for each level. The areas' bias is a root mean square, less its part from the runs' noise."""
    rng = np.random.default_rng(2)
    tables = households(SAMPLED, TAKEN, rng), households(AREAS, UNITS, rng)
    plain = [one_run(study, *tables, number, None) for number in range(int(RUNS * effort))]
    full = [one_run(study, *tables, n, sa.Bootstrap(REPLICATES)) for n in range(int(BOOTSTRAPS * effort))]
    for level in plain[0]:
        errors = np.array([run[level]["estimate"] - run[level]["true"] for run in plain])
        true, found = np.mean(errors**2, axis=1), np.array([run[level]["mse"].mean() for run in full])
        ratio = found.mean() / true.mean()
        noise = np.hypot(*(values.std() / values.mean() / len(values) ** 0.5 for values in (true, found)))
        covered = [
            own["true"].between(own["lower"], own["upper"]).mean() for own in (run[level] for run in full)
        ]
        bias = np.mean(errors.mean(axis=0) ** 2 - errors.var(axis=0, ddof=1) / len(errors))
        yield (
            f"{level} | {100 * errors.mean():+.2f} | {100 * max(bias, 0) ** 0.5:.2f} | "
            f"{100 * true.mean() ** 0.5:.2f} | {ratio:.2f} ± {ratio * noise:.2f} | "
            f"{100 * np.mean(covered):.1f} ± {100 * np.std(covered) / len(covered) ** 0.5:.1f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--effort", type=float, default=1.0, help="a factor on the number of runs")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", sa.SmallAreaWarning)
    print("| study | level | mean bias, points | areas' bias | root MSE | MSE over true | coverage, % |")
    print("|---" * 7 + "|")
    for name in options.studies or STUDIES:
        for row in measured(STUDIES[name], options.effort):
            print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
