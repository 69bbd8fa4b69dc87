"""Repeated two-stage samples from one population: are the variances of calibrated estimates honest?

For each design it prints the mean estimated variance over the real mean squared error, and the coverage of
95% intervals, for the whole population and for its six areas. "fixed" takes the calibrated weights as given.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import smallarea as sa

STRATA, CLUSTERS, UNITS, TAKEN = 4, 100, 30, 8
STAGES = {"strata": "stratum", "clusters": ["psu", "unit"], "population_size": ["psus", "units"]}
# The clusters drawn in each stratum, the calibration variables, the method, and whether some do not respond.
DESIGNS = {
    "linear, 7 totals": (30, ["age", "x"], {}, False),
    "raking, 7 totals": (30, ["age", "x"], {"method": "raking"}, False),
    "logit, 7 totals": (30, ["age", "x"], {"method": "logit", "bounds": (0.4, 2.5)}, False),
    "raking, nonresponse": (30, ["age", "x"], {"method": "raking"}, True),
    "raking, 47 totals": (30, ["age", "x", "job"], {"method": "raking"}, False),
    "raking, 47 totals, 60 clusters": (15, ["age", "x", "job"], {"method": "raking"}, False),
}


def population(seed=0):
    """The response is skewed, and not linear in what is calibrated to."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(STRATA * CLUSTERS), UNITS)
    n, level = len(psu), rng.normal(0, 1, STRATA * CLUSTERS)[psu]
    age, x = rng.integers(6, size=n), rng.gamma(6, 1, n) * np.exp(0.2 * level)
    y = (2 + x**1.2 + 0.5 * age + 0.3 * (psu % 6)) * np.exp(0.04 * level + rng.normal(0, 0.2, n))
    design = {"stratum": psu // CLUSTERS, "psu": psu, "unit": np.arange(n), "psus": CLUSTERS, "units": UNITS}
    return pd.DataFrame(
        {**design, "area": psu % 6, "age": age, "job": rng.integers(40, size=n), "x": x, "y": y}
    )


def sample(people, drawn, nonresponse, rng):
    """With nonresponse, the young answer least, and the weights do not know. Every job has a row."""
    psus = np.argsort(rng.random((STRATA, CLUSTERS)))[:, :drawn] + CLUSTERS * np.arange(STRATA)[:, None]
    rows = psus.reshape(-1, 1) * UNITS + np.argsort(rng.random((psus.size, UNITS)))[:, :TAKEN]
    table = people.iloc[rows.ravel()].assign(w=CLUSTERS / drawn * UNITS / TAKEN)
    if table.job.nunique() < people.job.nunique():
        return sample(people, drawn, nonresponse, rng)
    return table[rng.random(len(table)) < 0.55 + 0.08 * table.age] if nonresponse else table


def measure(people, design, variances, samples, seed=0):
    """By variance and level: `ratio`, of the mean estimated variance to the real MSE, and `coverage`."""
    drawn, variables, options, nonresponse = design
    targets = {name: people.x.sum() if name == "x" else people[name].value_counts() for name in variables}
    truth = np.append(people.y.mean(), people.groupby("area").y.mean())
    rng, found = np.random.default_rng(seed), {name: [] for name in variances}
    for number in range(samples):
        table = sample(people, drawn, nonresponse, rng)
        survey = sa.Survey(table, weights="w", single_cluster="adjust", **STAGES).calibrate(
            targets, **options
        )
        for name in variances:
            own, variance = survey, sa.Bootstrap(50) if name == "bootstrap" else "linearization"
            if name == "fixed":
                own = sa.Survey(
                    table.assign(w=survey.weights.abs()), weights="w", single_cluster="adjust", **STAGES
                )
            fits = (sa.direct("y", own, area=area, variance=variance, seed=number) for area in (None, "area"))
            found[name].append(
                np.vstack([fit.estimates[["estimate", "mse", "lower", "upper"]] for fit in fits])
            )
    rows = {}
    for name, tables in found.items():
        estimate, mse, lower, upper = np.moveaxis(tables, -1, 0)
        ratio = np.nanmean(mse, axis=0) / np.mean((estimate - truth) ** 2, axis=0)
        covered = ((lower <= truth) & (truth <= upper)).mean(axis=0)
        rows[name, "all"], rows[name, "areas"] = (
            (ratio[0], covered[0]),
            (ratio[1:].mean(), covered[1:].mean()),
        )
    return pd.DataFrame(rows, index=["ratio", "coverage"]).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--variances", nargs="+", default=["linearization", "bootstrap", "fixed"])
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", sa.SmallAreaWarning)
    for name in options.designs:
        table = measure(population(), DESIGNS[name], options.variances, options.samples)
        print(name, table.round(3), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
