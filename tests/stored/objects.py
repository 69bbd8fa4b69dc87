"""Small objects of every public type but results, each with figures that it must give again.

What the first release lacked is kept apart, so that it could store the rest.
"""

import dataclasses
import lzma
import pickle
from functools import cache, partial

import numpy as np
import pandas as pd

import smallarea as sa


@cache
def country():
    return sa.simulate(12, households=30, sample_size=8, seed=1)


def surveys():
    sample = country().sample
    factors = np.random.default_rng(0).choice([0.5, 1.5], (4, len(sample)))
    sample = sample.assign(**{f"w{k}": sample["weight"] * own for k, own in enumerate(factors)})
    sample = sample.assign(lonely=sample["stratum"].mask(sample["cluster"] == sample["cluster"].iloc[0], "z"))
    counts = sample.groupby("stratum").size()
    designs = {
        "plain": {},
        "clustered": {"weights": "weight", "strata": ["region", "stratum"], "clusters": "cluster"},
        "finite": {"strata": "stratum", "population_size": counts * np.arange(1, len(counts) + 1)},
        "one size": {"clusters": "district", "population_size": 50},
        "lonely": {
            "weights": "weight",
            "strata": "lonely",
            "clusters": "cluster",
            "single_cluster": "average",
        },
        "replicated": {"weights": "weight", "replicates": ["w0", "w1", "w2", "w3"], "replicate_scale": 0.8},
    }
    return {f"{name} survey": sa.Survey(sample, **design) for name, design in designs.items()}


def area_model(**options):
    table = country().covariates.merge(country().direct, how="left").assign(variance=4e4)
    return sa.fay_herriot("income ~ benefits", table, area="district", variance="variance", **options)


def objects():
    graph, fit = sa.Graph.from_edges(country().neighbors), area_model()
    units = sa.nested_error("income ~ 1", country().sample, area="district", census=country().census)
    means = {"mean": lambda sample: sa.direct("income", sa.Survey(sample), area="district")}
    options = [
        *(sa.Arcsin("n", back="naive"), sa.Log("slud_maiti"), sa.Logit(), sa.Robust(2.0, correction=1.0)),
        *(
            sa.BoxCox(0.5),
            sa.Dual(),
            sa.LogShift(3.0),
            sa.MeasurementError({"x": "v"}),
            sa.Bootstrap(9, "wild"),
        ),
        *(sa.SAR(graph), sa.BYM2(graph), sa.AR1("year"), sa.Independent("year")),
        sa.Bayes(sa.PC(2.0), sa.Normal([0, 1], precision=[1, 0]), sa.ScaledInvChi2(3, 2.0), "reml"),
    ]
    functions = ["direct", "greg", "smooth_variances", "fay_herriot", "multivariate_fay_herriot", "ebp"]
    return {
        **surveys(),
        **{type(option).__name__: option for option in options},
        **{name: getattr(sa, name) for name in functions},
        "estimator": partial(sa.nested_error, "income ~ 1", area="district"),
        "graph": graph,
        "country": country(),
        "summary": fit.summary(),
        "diagnostics": sa.diagnose(units),
        "cross-validation": sa.cross_validate(fit, 3),
        "comparison": sa.compare({"reml": fit, "ml": area_model(method="ml")}),
        "evaluation": sa.evaluate(
            country().population, means, area="district", y="income", n=5, replicates=3
        ),
        "unit weights": sa.unit_weights(units),
    }


def later_objects():
    sample = country().sample
    staged = sa.Survey(sample, weights="weight", clusters=["district", "household"], missing=[-9])
    return {
        "calibrated survey": staged.calibrate({"urban": {0: 200, 1: 300}}, method="raking"),
        "key": sa.Key("region", "district"),
        "random walk": sa.RandomWalk("year", order=2),
        "t": sa.StudentT(4),
        "covariates": sa.compare_covariates("income ~ education", sample, country().census),
    }


def store(path):
    with lzma.open(path, "xb") as file:
        pickle.dump({name: (o, figures(o)) for name, o in (objects() | later_objects()).items()}, file, 5)


def figures(value):
    """What an object says or gives, as plain values."""
    if isinstance(value, sa.Survey):
        table = sa.direct("income", value, area="region").estimates[["estimate", "mse"]]
        return [repr(value), *value.data.columns, *figures(value.weights), *figures(table)]
    if isinstance(value, sa.Graph):
        return [repr(value), *figures(area_model(effects=sa.SAR(value), mse=None).estimates["estimate"])]
    if isinstance(value, partial):
        return figures(value(country().sample).estimates["estimate"])
    if isinstance(value, pd.Series | pd.DataFrame):
        return [type(value).__name__, *np.ravel(value)[:12].tolist()]
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, *(each for own in vars(value).values() for each in figures(own))]
    return [value.__name__ if callable(value) else str(value)[:200]]
