"""The jobs in smallarea, from data frames to a result."""

from functools import partial

import numpy as np
import pandas as pd

import smallarea as sa

TERMS = " ~ x1 + x2 + x3 + x4 + x5"
NOISY = [f"noisy_x{k}" for k in range(1, 6)]
LINE = 700
INDICATORS = [
    *("mean", "head_count", "poverty_gap", "gini", "quintile_share"),
    *("quantile_10", "quantile_25", "median", "quantile_75", "quantile_90"),
]


def convert(name, table):
    return sa.Graph.from_edges(table) if name == "edges" else table


def collect(result):
    if isinstance(result, pd.DataFrame):
        return result["statistic"].to_numpy(), np.nan
    return result.estimates["estimate"].to_numpy(), result.estimates["mse"].to_numpy()


def fit(areas, formula="y" + TERMS, variance="v", **options):
    return sa.fay_herriot(formula, areas, area="area", variance=variance, progress=False, **options)


reml = fit
ml = partial(fit, method="ml")
moments = partial(fit, method="fay_herriot")
adjusted = partial(fit, method="amrl")
bayes = partial(fit, method="bayes")
log = partial(fit, formula="income" + TERMS, variance="income_v", transform="log")
slud_maiti = partial(log, transform=sa.Log("slud_maiti"), method="ml")
shares = partial(fit, formula="share" + TERMS, variance=None)
jackknife = partial(shares, transform=sa.Arcsin("n_eff", "naive"), mse="jackknife")
weighted_jackknife = partial(jackknife, mse="weighted_jackknife")
robust = partial(fit, formula="outlying" + TERMS, method="robust")
measurement_error = partial(
    fit, formula="y ~ " + " + ".join(NOISY), method=sa.MeasurementError(dict.fromkeys(NOISY, "noise"))
)


def bootstrap(areas, replicates):
    return fit(areas, mse=sa.Bootstrap(replicates))


def arcsin(areas, replicates):
    return shares(areas, transform=sa.Arcsin("n_eff"), mse=sa.Bootstrap(replicates))


def logit(areas, replicates):
    return shares(areas, variance="share_v", transform="logit", mse=sa.Bootstrap(replicates))


def robust_bootstrap(areas, replicates):
    return robust(areas, mse=sa.Bootstrap(replicates))


def sar(areas, edges, **options):
    return fit(areas, "spatial" + TERMS, effects=sa.SAR(edges), **options)


def robust_sar(areas, edges):
    return sar(areas, edges, method="robust", mse=None)


def sar_bootstrap(areas, edges, replicates):
    return sar(areas, edges, mse=sa.Bootstrap(replicates))


def space_time(panel, edges):
    return fit(panel, effects=sa.SAR(edges), time=sa.AR1("year"), mse=None)


def stepwise(areas):
    return sa.select(fit(areas, f"y{TERMS} + z1 + z2 + z3", method="ml", mse=None), progress=False)


def moran(areas, edges):
    return sa.spatial_autocorrelation(areas.set_index("area")["spatial"], edges)


def nested(sample, means, **options):
    return sa.nested_error(
        "y" + TERMS, sample, area="area", means=means, size="size", progress=False, **options
    )


nested_bayes = partial(nested, method="bayes")


def nested_bootstrap(sample, means, replicates):
    return nested(sample, means, mse=sa.Bootstrap(replicates))


def ebp(sample, census, **options):
    options = {"indicators": "head_count", "threshold": LINE, "transform": "log", "mse": None} | options
    return sa.ebp("income" + TERMS, sample, census, area="area", workers=1, progress=False, **options)


ebp_gini = partial(ebp, indicators="gini", threshold=None, transform="box_cox", draws=50)


def ebp_bootstrap(sample, census, replicates):
    return ebp(sample, census, mse=sa.Bootstrap(replicates))


def multilevel(sample, response="y", **options):
    formula = f"{response}{TERMS} + (1|stratum) + (1|area)"
    return sa.multilevel(formula, sample, area="area", method="ml", progress=False, **options)


def multilevel_binomial(sample):
    return multilevel(sample.assign(poor=1 * (sample["income"] < LINE)), "poor", family="binomial")


def direct(sample):
    survey = sa.Survey(sample, weights="weight", strata="stratum", clusters="cluster")
    return sa.direct("income", survey, area="area")


def direct_stages(sample):
    table = sample.assign(unit=np.arange(len(sample)), clusters=150, units=20)
    stages = {"clusters": ["cluster", "unit"], "population_size": ["clusters", "units"]}
    return sa.direct("income", sa.Survey(table, strata="stratum", **stages), area="area")


def direct_ratio(sample):
    survey = sa.Survey(sample, weights="weight", strata="stratum", clusters="cluster")
    return sa.direct("income", survey, area="area", denominator="y", where="x1 > -2")


def direct_raked(sample, means):
    survey = sa.Survey(sample, weights="weight", strata="stratum", clusters="cluster")
    counts = means["size"].groupby((means["area"] - 1) // 10 + 1).sum()
    raked = survey.calibrate({"stratum": counts, "x1": means["size"] @ means["x1"]}, method="raking")
    return sa.direct("income", raked, area="area")


def direct_poisson(sample, means):
    sizes = means.set_index("area")["size"]
    return sa.direct(
        "income", sa.Survey(sample, weights="weight"), area="area", sizes=sizes, variance="poisson"
    )


def direct_bootstrap(sample, replicates):
    survey = sa.Survey(sample, weights="weight", strata="area")
    options = {"indicators": INDICATORS, "threshold": LINE, "variance": sa.Bootstrap(replicates)}
    return sa.direct("income", survey, area="area", progress=False, **options)["mean"]
