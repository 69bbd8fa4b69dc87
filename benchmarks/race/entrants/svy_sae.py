"""The jobs in svy-sae."""

import time
from functools import partial

import jax
import numpy as np
import polars as pl
from svy_sae.core.enumerations import Indicator
from svy_sae.models import AreaLevel, UnitLevel

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
LINE = 700.0

# JAX traces and compiles again in some repeated calls, also after the warm-up. The worker takes this off.
uncounted = np.zeros(2)  # CPU and wall seconds
_under_way = []


def _now():
    return np.array([time.process_time(), time.perf_counter()])


def _began(event, *_, **__):
    if event.startswith("/jax/core/compile/"):
        _under_way.append(_now())


def _ended(event, *_, **__):
    if event.startswith("/jax/core/compile/"):
        start = _under_way.pop()
        if not _under_way:
            uncounted[:] += _now() - start


jax.monitoring.register_scalar_listener(_began)
jax.monitoring.register_event_duration_secs_listener(_ended)


def convert(name, table):
    return pl.from_pandas(table)


def collect(result):
    rows = sorted(result.prediction, key=lambda row: int(row.area))
    return [row.pred for row in rows], [row.mse or np.nan for row in rows]


def reml(areas, **options):
    return AreaLevel(areas).fh(y="y", x=COVARIATES, area="area", variance="v", **options)


ml = partial(reml, method="ml")


def bootstrap(areas, replicates):
    return reml(areas, mse="bootstrap", n_reps=replicates, rstate=1)


def nested(sample, means, **options):
    return UnitLevel(sample).eblup(
        y="y", x=COVARIATES, area="area", pop_data=means, pop_size="size", **options
    )


def nested_bootstrap(sample, means, replicates):
    return nested(sample, means, mse="bootstrap", n_reps=replicates, rstate=1)


def ebp(sample, census, replicates=0, transformation="log", indicator=Indicator.POVERTY_HEADCOUNT):
    return UnitLevel(sample).ebp(
        y="income",
        x=COVARIATES,
        area="area",
        pop_data=census,
        transformation=transformation,
        indicators=[indicator],
        threshold=LINE,
        n_mc=50,
        n_reps=replicates,
        rstate=1,
    )


ebp_gini = partial(ebp, transformation="boxcox", indicator=Indicator.GINI)
ebp_bootstrap = ebp
