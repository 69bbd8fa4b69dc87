"""The jobs in samplics. Each gives its estimates and MSEs as dicts by area."""

from functools import partial

import numpy as np
from samplics.estimation import TaylorEstimator
from samplics.sae import EblupAreaModel, EblupUnitModel, EbUnitModel
from samplics.utils.types import FitMethod, PopParam

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
LINE = 700


def convert(name, table):
    return table


def collect(result):
    estimates, mses = result
    areas = sorted(estimates, key=int)
    return [float(estimates[area]) for area in areas], [float(mses.get(area, np.nan)) for area in areas]


def reml(areas, method=FitMethod.reml):
    model = EblupAreaModel(method=method)
    model.fit(areas["y"], areas[COVARIATES], areas["area"], np.sqrt(areas["v"]))
    model.predict(areas[COVARIATES], areas["area"])
    return model.area_est, model.area_mse


ml = partial(reml, method=FitMethod.ml)
moments = partial(reml, method=FitMethod.fh)


def nested(sample, means, replicates=0):
    model = EblupUnitModel()
    model.fit(sample["y"], sample[COVARIATES], sample["area"])
    model.predict(means[COVARIATES], means["area"], means["size"])
    if not replicates:
        return model.area_est, model.area_mse
    np.random.seed(1)  # noqa: NPY002 (samplics draws from the global generator)
    model.bootstrap_mse(replicates, show_progress=False)
    return model.area_est, model.area_mse_boot


nested_bootstrap = nested


def ebp(sample, census, replicates=0):
    np.random.seed(1)  # noqa: NPY002
    rest = census[census["sampled"] == 0]
    model = EbUnitModel(boxcox=0, constant=0)
    model.method = FitMethod.reml  # in 0.6.1 the constructor takes only text, and `fit` only the enum
    model.fit(sample["income"], sample[COVARIATES], sample["area"])
    population = (rest[COVARIATES], rest["area"], lambda y: np.mean(y < LINE, axis=-1))
    model.predict(*population, 50, show_progress=False)
    if not replicates:
        return model.area_est, {}
    model.bootstrap_mse(*population, replicates, show_progress=False)
    return model.area_est, model.area_mse_boot


ebp_bootstrap = ebp


def direct(sample):
    estimator = TaylorEstimator(PopParam.mean)
    design = {"samp_weight": sample["weight"], "stratum": sample["stratum"], "psu": sample["cluster"]}
    estimator.estimate(sample["income"], domain=sample["area"], **design)
    return estimator.point_est, estimator.variance
