"""One small fit of every kind of estimator, for the tests of the tools."""

from functools import cache

import numpy as np
import pandas as pd

import smallarea as sa


@cache
def country():
    return sa.simulate(36, households=60, sample_size=18, seed=3)


@cache
def graph():
    return sa.Graph.from_edges(country().neighbors)


@cache
def survey():
    return sa.Survey(country().sample, weights="weight", strata="stratum", clusters="cluster")


def sizes():
    return country().covariates.set_index("district")["population"]


def regions():
    return country().covariates.set_index("district")["region"]


def areas():
    """Direct estimates with their covariates; some districts have none."""
    table = country().covariates.merge(country().direct, how="left", on="district")
    rng = np.random.default_rng(1)
    return table.assign(
        income_variance=table["income_variance"].where(table["income"].isna(), 3e5 / table["n"]),
        poor_variance=0.1 / table["n"],
        noise=rng.normal(size=len(table)),
        benefits_variance=1e-4,
    )


def panel():
    rng, table = np.random.default_rng(2), areas()
    effect = rng.normal(0, 150, len(table))
    years = [
        table.assign(year=year, income=table["income"] + effect + rng.normal(0, 200, len(table)))
        for year in (2020, 2021, 2023)
    ]
    years[1].loc[3, "income"] = np.nan
    return pd.concat(years, ignore_index=True)


def area_model(data=None, formula="income ~ benefits + noise", **options):
    variance = f"{formula.split()[0]}_variance"
    return sa.fay_herriot(
        formula, areas() if data is None else data, area="district", variance=variance, **options
    )


def unit_model(formula="income ~ education + members", **options):
    return sa.nested_error(formula, country().sample, area="district", census=country().census, **options)


def poverty_map(**options):
    sample, census = (
        table.assign(ward=table["district"] + (table["household"] % 3).astype(str))
        for table in (country().sample, country().census)
    )
    options = {"mse": sa.Bootstrap(10), "workers": 1, "threshold": country().poverty_line, **options}
    return sa.ebp("income ~ education + members", sample, census, area="district", **options)


def responses():
    return sa.multivariate_fay_herriot(
        ["income ~ benefits + noise", "poor ~ benefits + noise"],
        areas().assign(both=lambda t: -0.4 * np.sqrt(t["income_variance"] * t["poor_variance"])),
        area="district",
        variance={"income": "income_variance", "poor": "poor_variance"},
        covariance={("income", "poor"): "both"},
    )


def with_status(table):
    status = np.where(table["employed"] == 1, "working", np.where(table["urban"] == 1, "seeking", "inactive"))
    return table.assign(status=status, year=2020 + table["household"] % 2)


def multilevel(formula, **options):
    sample, census = with_status(country().sample), with_status(country().census)
    return sa.multilevel(formula, sample, **{"area": "district", "census": census, **options})


def counts():
    table = areas().assign(cases=lambda t: (t["poor"] * t["n"]).round())
    formula = "cases ~ benefits + noise + (1|district)"
    return sa.multilevel(formula, table, area="district", family="poisson", exposure="n")


BUILDERS = {
    "plain": area_model,
    "moments": lambda: area_model(method="prasad_rao", mse="jackknife"),
    "no_mse": lambda: area_model(mse=None),
    "log": lambda: area_model(transform="log"),
    "arcsin": lambda: area_model(formula="poor ~ benefits + noise", transform=sa.Arcsin("n")),
    "spatial": lambda: area_model(effects=sa.SAR(graph())),
    "panel": lambda: area_model(panel(), time=sa.AR1("year")),
    "space_time": lambda: area_model(panel(), time=sa.Independent("year"), effects=sa.SAR(graph())),
    "multivariate": responses,
    "robust": lambda: area_model(method="robust"),
    "robust_panel": lambda: area_model(panel(), time=sa.Independent("year"), method="robust"),
    "measurement_error": lambda: area_model(method=sa.MeasurementError({"benefits": "benefits_variance"})),
    "bayes": lambda: area_model(method="bayes"),
    "bym2": lambda: area_model(method="bayes", effects=sa.BYM2(graph())),
    "nested": unit_model,
    "weighted": lambda: unit_model(weights="weight"),
    "scaled": lambda: unit_model(error_scale="members", method="ml"),
    "synthetic": lambda: unit_model(method="synthetic"),
    "survey_regression": lambda: unit_model(method="survey_regression"),
    "nested_bayes": lambda: unit_model(method="bayes"),
    "nested_bym2": lambda: unit_model(method="bayes", effects=sa.BYM2(graph())),
    "binomial": lambda: unit_model("poor ~ education + members", family="binomial", method="bayes"),
    "ebp": poverty_map,
    "twofold": lambda: poverty_map(subarea="ward", transform="log", indicators="head_count"),
    "ranked": lambda: poverty_map(
        transform="rank",
        error_model="members",
        levels=["region"],
        indicators="head_count",
        threshold={"low": 700, "high": 1000},
    ),
    "automatic": lambda: sa.estimate(
        "poor ~ education + members", survey(), area="district", census=country().census
    ),
    "counts": counts,
    "logistic": lambda: multilevel(
        "poor ~ education + members + (1|district)", family="binomial", method="ml"
    ),
    "multinomial": lambda: multilevel(
        "status ~ education + members + (1|district)", family="multinomial", method="ml"
    ),
    "categories": lambda: sa.direct(
        "status", sa.Survey(with_status(country().sample), weights="weight"), area="district"
    ),
    "direct": lambda: sa.direct("income", survey(), area="district"),
    "direct_several": lambda: sa.direct("income", survey(), area="district", indicators=["mean", "total"]),
    "greg": lambda: sa.greg("income ~ education", survey(), area="district", census=country().census),
    "benchmarked": lambda: sa.benchmark(fit("plain"), 1700, sizes="population"),
}


@cache
def fit(name):
    return BUILDERS[name]()
