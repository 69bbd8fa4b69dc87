"""Are the multilevel posteriors calibrated? Run `python validation/multilevel.py [RUNS] [STUDY ...]`.

Each run draws the parameters from the prior, the data from the model, and fits with that same prior. An
exact posterior then puts the true value below its q quantile in a share q of all areas (Cook, Gelman and
Rubin 2006). The studies marked as wrong draw from another model than they fit.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from effects import bym2_covariance, random_map
from scipy.special import expit, softmax

import smallarea as sa

AREAS, YEARS, RUNS = 40, 5, 200
PC, SPREAD = sa.PC(2, 0.01), 0.3  # the prior of a standard deviation, and the sd of a coefficient's
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
ADJACENCY = random_map(AREAS, np.random.default_rng(0))
GRAPH = sa.Graph.from_matrix(ADJACENCY, areas=pd.RangeIndex(AREAS))


def sd(rng):
    return rng.exponential(PC.u / -np.log(PC.alpha))


def fit(formula, table, level, **options):
    prior = sa.Bayes(PC, coefficients=sa.Normal({"Intercept": level}, SPREAD**-2))
    return sa.multilevel(formula, table, **{"area": "area", "method": prior, **options})


def areas(rng, level, effects=None):
    """A table by area, and its linear predictor."""
    x, beta = rng.normal(size=AREAS), rng.normal(0, SPREAD, 2)
    effects = rng.normal(size=AREAS) if effects is None else effects
    table = pd.DataFrame({"area": range(AREAS), "x": x, "n": rng.integers(3, 40, AREAS)})
    return table, level + beta[0] + beta[1] * x + sd(rng) * effects


def clusters(rng, level, size, skewed=False):
    """Binary responses in five clusters of each area, but none in the last four areas."""
    table, eta = areas(rng, level, rng.exponential(size=AREAS) - 1 if skewed else None)
    sample, spread = table.loc[np.repeat(np.arange(AREAS - 4), 5)], sd(rng)
    own = rng.exponential(size=len(sample)) - 1 if skewed else rng.normal(size=len(sample))
    y = rng.binomial(size, expit(eta[sample["area"]] + spread * own))
    options = {"family": "binomial", "trials": "n", "census": table}
    found = fit(
        "y ~ x + (1|area) + (1|cluster)", sample.assign(cluster=range(len(y)), n=size, y=y), level, **options
    )
    values = -np.log((np.arange(400) + 0.5) / 400) - 1 if skewed else NODES
    return found, np.average(
        expit(eta[:, None] + spread * values), axis=1, weights=None if skewed else MASSES
    )


def poststratified(rng):
    table, eta = areas(rng, -1)
    cells = table.merge(pd.DataFrame({"age": range(6)}), how="cross")
    cells["units"] = rng.integers(1, 100, len(cells))
    chance = expit(
        eta[cells["area"]]
        + sd(rng) * rng.normal(size=6)[cells["age"]]
        + sd(rng) * rng.normal(size=len(cells))
    )
    n = rng.poisson(3, len(cells))
    sample = cells.assign(n=n, y=rng.binomial(n, chance))[n > 0]
    options = {"family": "binomial", "trials": "n", "census": cells, "size": "units"}
    truth = np.bincount(cells["area"], chance * cells["units"]) / np.bincount(cells["area"], cells["units"])
    return fit("y ~ x + (1|area) + (1|age) + (1|area:age)", sample, -1, **options), truth


def overdispersed(rng, family, fitted=None):
    table, eta = areas(rng, -1.5)
    rows, dispersion = table.loc[np.repeat(table.index, 4)], sd(rng) ** -2
    mean = (truth := expit(eta) if family == "beta_binomial" else np.exp(eta))[rows["area"]]
    if family == "beta_binomial":
        y, size = rng.binomial(rows["n"], rng.beta(mean * dispersion, (1 - mean) * dispersion)), "trials"
    else:
        y, size = rng.poisson(rows["n"] * rng.gamma(dispersion, mean / dispersion)), "exposure"
    return fit("y ~ x + (1|area)", rows.assign(y=y), -1.5, family=fitted or family, **{size: "n"}), truth


def autoregressive(rng):
    root = np.eye(AREAS) - rng.uniform(-1, 1) * ADJACENCY / ADJACENCY.sum(axis=1, keepdims=True)
    return np.linalg.solve(root, rng.normal(size=AREAS))


def spatial_counts(rng):
    table, eta = areas(rng, -2.5, autoregressive(rng))
    table["y"] = rng.poisson(table["n"] * np.exp(np.minimum(eta, 15)))
    return fit(
        "y ~ x + (1|area)", table, -2.5, family="poisson", exposure="n", effects=sa.SAR(GRAPH)
    ), np.exp(eta)


def shares(rng, exact=True):
    table, eta = areas(rng, -1.5)
    mean, n = expit(eta), table["n"].to_numpy()
    zero, one = (1 - mean) ** n, mean**n
    first, second = (
        (mean - one) / (1 - zero - one),
        (mean * (1 - mean) / n + mean**2 - one) / (1 - zero - one),
    )
    total, pick = (first - second) / (second - first**2), rng.random(AREAS)
    y = np.where(pick < zero, 0, np.where(pick > 1 - one, 1, rng.beta(first * total, (1 - first) * total)))
    table["y"] = y if exact else rng.binomial(n, mean) / n
    return fit("y ~ x + (1|area)", table, -1.5, family="beta", effective_size="n"), mean


def direct(rng, link="identity", df=None):
    table, eta = areas(rng, 0, None if df is None else rng.standard_t(df, AREAS))
    truth = {"identity": lambda t: t, "log": np.exp, "logit": expit}[link](eta)
    table["v"] = (0.25 if link == "logit" else 1) / table["n"]
    table["y"] = truth + np.sqrt(table["v"]) * rng.normal(size=AREAS)
    return fit("y ~ x + (1|area)", table, 0, variance="v", link=link, effects=df and sa.StudentT(df)), truth


def categories(rng, level, shared=False, symmetric=False):
    table, first = areas(rng, level)
    beta = rng.normal(0, SPREAD, 2)
    second = level + beta[0] + beta[1] * table["x"] + sd(rng) * rng.normal(size=AREAS)
    own = sd(rng) * rng.normal(size=AREAS) if shared else np.zeros(AREAS)
    truth = softmax([own, first, second], axis=0)
    counts = rng.multinomial(table["n"], truth.T).T
    rows = pd.concat([table.assign(y=name, n=own) for name, own in zip("abc", counts, strict=True)])
    options = {"family": "multinomial", "trials": "n", "symmetric": symmetric}
    return fit("y ~ x + (1|area)", rows, level, **options), truth.ravel()


def rotating_panel(rng):
    table, eta = areas(rng, 0)
    rows, lags = (
        table.merge(pd.DataFrame({"year": range(YEARS)}), how="cross"),
        abs(np.subtract.outer(*[range(YEARS)] * 2)),
    )

    def series(rho):
        return rng.multivariate_normal(np.zeros(YEARS), rho**lags, AREAS).ravel()

    steps = np.linalg.pinv(np.diff(np.eye(YEARS), axis=0))
    trend = steps @ rng.normal(size=YEARS - 1) / np.exp(np.log((steps**2).sum(axis=1)).mean() / 2)
    truth = eta[rows["area"]] + sd(rng) * trend[rows["year"]] + sd(rng) * series(rng.uniform(-1, 1))
    rows = rows.assign(v=1 / rows["n"], y=truth + series(0.6) / np.sqrt(rows["n"]))
    effects = {"year": sa.RandomWalk("year"), "area:year": sa.AR1("year")}
    options = {"area": ["area", "year"], "variance": "v", "correlation": 0.6, "effects": effects}
    return fit("y ~ x + (1|area) + (1|year) + (1|area:year)", rows, 0, **options), truth


def observed(rng, rows, truth):
    return rows.assign(v=1 / rows["n"], y=truth + rng.normal(size=len(rows)) / np.sqrt(rows["n"]))


def varying_slope(rng):
    table, eta = areas(rng, 0)
    truth = eta + sd(rng) * autoregressive(rng) * table["x"].to_numpy()
    options = {"variance": "v", "effects": {"x|area": sa.SAR(GRAPH)}}
    return fit("y ~ x + (1|area) + (0 + x|area)", observed(rng, table, truth), 0, **options), truth


def sub_areas(rng):
    table, eta = areas(rng, 0)
    table["region"] = table["area"] // 5
    truth = eta + sd(rng) * rng.normal(size=AREAS // 5)[table["region"]]
    return fit("y ~ x + (1|region) + (1|area)", observed(rng, table, truth), 0, variance="v"), truth


def forecast(rng):
    """The last year has no data. BYM2's mixing is a half, and not drawn from its prior."""
    table, eta = areas(rng, 0, rng.multivariate_normal(np.zeros(AREAS), bym2_covariance(ADJACENCY, 1, 0.5)))
    rows = table.merge(pd.DataFrame({"year": range(YEARS)}), how="cross")
    steps = np.linalg.pinv(np.diff(np.eye(YEARS), 2, axis=0))
    bend = steps @ rng.normal(size=YEARS - 2) / np.exp(np.log((steps**2).sum(axis=1)).mean() / 2)
    trend = sd(rng) * bend + rng.normal(0, SPREAD) * (np.arange(YEARS) - (YEARS - 1) / 2)
    truth = eta[rows["area"]] + trend[rows["year"]] + sd(rng) * rng.normal(size=len(rows))
    rows = observed(rng, rows, truth)
    rows.loc[rows["year"] == YEARS - 1, ["y", "v"]] = np.nan
    effects = {"area": sa.BYM2(GRAPH), "year": sa.RandomWalk("year", order=2)}
    options = {"area": ["area", "year"], "variance": "v", "effects": effects}
    return fit("y ~ x + (1|area) + (1|year) + (1|area:year)", rows, 0, **options), truth


STUDIES = {
    "Binomial, clusters of 20": partial(clusters, level=-1, size=20),
    "Binomial, 2% in clusters of 3": partial(clusters, level=-4, size=3),
    "Binomial, poststratified": poststratified,
    "Beta-binomial": partial(overdispersed, family="beta_binomial"),
    "Poisson, SAR effects": spatial_counts,
    "Negative binomial": partial(overdispersed, family="negative_binomial"),
    "Beta": shares,
    "Multinomial": partial(categories, level=-0.5),
    "Multinomial, rare categories": partial(categories, level=-3),
    "Multinomial, symmetric": partial(categories, level=-0.5, shared=True, symmetric=True),
    "Student's t on 3 df": partial(direct, df=3),
    "Unmatched log": partial(direct, link="log"),
    "Unmatched logit": partial(direct, link="logit"),
    "Trend, series, correlated errors": rotating_panel,
    "A slope that varies over the map": varying_slope,
    "Sub-areas": sub_areas,
    "BYM2, a walk of order 2, a forecast": forecast,
    "Wrong: skewed effects": partial(clusters, level=-2, size=10, skewed=True),
    "Wrong: effects of the first category": partial(categories, level=-0.5, shared=True),
    "Wrong: beta for binomial shares": partial(shares, exact=False),
    "Wrong: Poisson for overdispersed counts": partial(
        overdispersed, family="negative_binomial", fitted="poisson"
    ),
}


def calibration(study, runs):
    """For each run, the shares of areas below and above the 95% interval, and inside the 50% one."""
    found = []
    for run in range(runs):
        result, truth = study(np.random.default_rng([1, run]))
        below = 1 - result._contents.predictive.exceedance(np.asarray(truth))
        found.append([np.mean(below < 0.025), np.mean(below > 0.975), np.mean(abs(below - 0.5) < 0.25)])
    return 100 * np.array(found)


def main(runs=RUNS, *chosen):
    warnings.simplefilter("ignore", sa.SmallAreaWarning)
    print("| model | below (2.5%) | above (2.5%) | in the 50% interval |\n|---|---|---|---|")
    for name, study in STUDIES.items():
        if not chosen or name.startswith(chosen):
            found = calibration(study, int(runs))
            pairs = zip(found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(len(found)), strict=True)
            print(f"| {name} | {' | '.join(f'{mean:.1f} ± {se:.1f}' for mean, se in pairs)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
