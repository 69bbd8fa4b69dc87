"""Repeated samples from fixed populations that break the models: which option pays, and when."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from effects import spread_out
from unit_worlds import BETA, SIGMA_E, SIGMA_U

import smallarea as sa

AREAS, UNITS = 60, 200
BATCHES, SAMPLES = 5, 3  # the spread between batches gives the simulation errors
POPULATIONS = {
    "skew": {"skew"},
    "outliers": {"outliers"},
    "informative sampling": {"informative"},
    "all three": {"skew", "outliers", "informative"},
}
INDICATORS = ("mean", "head_count")
FORMULA = "y ~ x1 + x2"


def population(faults):
    """One row for each unit, with its income `y` and its `chance` of being sampled."""
    rng, shape = np.random.default_rng(0), (AREAS, UNITS)
    x1 = 0.5 * rng.standard_normal((AREAS, 1)) + rng.standard_normal(shape)
    x2 = 1.0 * (rng.random(shape) < rng.uniform(0.2, 0.8, (AREAS, 1)))
    effects, errors = SIGMA_U * rng.standard_normal((AREAS, 1)), SIGMA_E * rng.standard_normal(shape)
    rich, counts = rng.random(shape) < 0.02, np.round(spread_out(8, 40, AREAS, rng))
    if "outliers" in faults:
        effects[:3] += 6 * SIGMA_U
    linear = BETA[1] * x1 + BETA[2] * x2 + effects
    if "skew" in faults:
        # Gamma errors, so that none of the transformations is exactly right.
        factors = rng.gamma(4, 1 / 4, shape)
        y, errors = 4000 * np.exp(linear) * factors, np.log(factors)
    else:
        y = 1000 * (4 + linear + errors)
    if "outliers" in faults:
        y = np.where(rich, 3 * y, y)
    appeal = np.where(errors < np.quantile(errors, 1 / 3), 3.0 if "informative" in faults else 1.0, 1.0)
    chance = counts[:, None] * appeal / appeal.sum(axis=1, keepdims=True)
    columns = {"area": np.indices(shape)[0], "x1": x1, "x2": x2, "y": y, "chance": chance}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def sample_of(people, rng):
    """Systematic sampling in random order within each area, with the given chances."""
    shuffled = people.iloc[np.lexsort((rng.random(len(people)), people["area"]))]
    reached = shuffled["chance"].to_numpy().reshape(AREAS, UNITS).cumsum(axis=1) + rng.random((AREAS, 1))
    chosen = shuffled[np.diff(np.floor(reached), prepend=0).ravel() > 0]
    return chosen.assign(weight=1 / chosen["chance"])


class Estimators:
    """The ways to estimate one indicator, as functions of a sample."""

    def __init__(self, people, indicator, threshold):
        self.census, self.indicator = people[["area", "x1", "x2"]], indicator
        self.means = self.census.groupby("area").mean().assign(size=UNITS).reset_index()
        self.line = {} if threshold is None else {"threshold": threshold}

    def by_name(self):
        found = {"direct": self.direct, "Fay-Herriot": self.fay_herriot}
        if self.indicator == "head_count":
            found["Fay-Herriot, arcsin"] = partial(self.fay_herriot, transform="arcsin")
        else:
            found |= {
                "Fay-Herriot, smoothed variances": self.smoothed,
                "Fay-Herriot, log": partial(self.fay_herriot, transform="log"),
                "Fay-Herriot, robust": partial(self.fay_herriot, method="robust"),
                "Fay-Herriot, robust, correction=1": partial(
                    self.fay_herriot, method=sa.Robust(correction=1)
                ),
                "nested error": self.nested_error,
                "nested error, weights": partial(self.nested_error, weights="weight"),
            }
        if self.indicator == "head_count":
            found["EBP, no transformation"] = partial(self.ebp, transform=None)
        return found | {
            "EBP, log": partial(self.ebp, transform="log"),
            "EBP, box_cox": self.ebp,
            "EBP, box_cox, weights": partial(self.ebp, weights="weight"),
        }

    def direct(self, sample):
        survey = sa.Survey(sample, weights="weight", strata="area")
        return sa.direct("y", survey, area="area", indicators=self.indicator, **self.line)

    def fay_herriot(self, sample, **options):
        return sa.fay_herriot(FORMULA, self.direct(sample), covariates=self.means, **options)

    def smoothed(self, sample):
        direct = self.direct(sample)
        variances = sa.smooth_variances("mse ~ log(n)", direct)
        return sa.fay_herriot(FORMULA, direct, covariates=self.means, variance=variances)

    def nested_error(self, sample, **options):
        return sa.nested_error(FORMULA, sample, area="area", means=self.means, size="size", **options)

    def ebp(self, sample, **options):
        options |= {"indicators": self.indicator, "mse": sa.Bootstrap(39), "workers": 1, **self.line}
        return sa.ebp(FORMULA, sample, self.census, area="area", **options)


def simulate(name, indicator, batches, seed, samples=SAMPLES):
    """For each batch of samples: each estimator's mean squared error, relative bias and coverage."""
    people, records = population(POPULATIONS[name]), []
    threshold = float(people["y"].quantile(0.2)) if indicator == "head_count" else None
    estimators = Estimators(people, indicator, threshold).by_name()
    options = {"y": "y", "indicator": indicator, "threshold": threshold, "replicates": samples}
    for batch in batches:
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sa.SmallAreaWarning)
            found = sa.evaluate(
                people,
                estimators,
                area="area",
                sampler=sample_of,
                seed=1000 * seed + batch,
                progress=False,
                **options,
            )
        scores = {key: _scores(found.areas.loc[key], found.overall.loc[key]) for key in estimators}
        failed = int(found.overall["failed"].sum())
        records.append({"scores": scores, "failed": failed, "seconds": time.process_time() - start})
    return records


def figures(records, estimator):
    """The root MSE over that of the direct estimate, the bias and the coverage; and their standard errors."""
    own, direct = (np.array([record["scores"][key] for record in records]) for key in (estimator, "direct"))
    each = np.column_stack([np.sqrt(own[:, 0] / direct[:, 0]), own[:, 1:]])
    whole = np.append(np.sqrt(own[:, 0].sum() / direct[:, 0].sum()), own[:, 1:].mean(axis=0))
    return whole, each.std(axis=0, ddof=1) / np.sqrt(len(records))


def _scores(areas, overall):
    return [(areas["rmse"] ** 2).mean(), areas["bias"].mean() / areas["truth"].mean(), overall["coverage"]]
