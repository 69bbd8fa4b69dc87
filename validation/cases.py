"""The cases of the model-based studies: which options are fitted to which world, and how often."""

from dataclasses import dataclass

import area_worlds as areas
import unit_worlds as units

import smallarea as sa
from smallarea.models.fay_herriot.combinations import MSES

SIZES = (30, 200)
REPLICATES = (
    39  # the fewest that place a 95% interval; the mean of a bootstrap MSE is the same for any number
)
BOOTSTRAPS = {
    "bootstrap": sa.Bootstrap(REPLICATES),
    "residual bootstrap": sa.Bootstrap(REPLICATES, "residual"),
    "wild bootstrap": sa.Bootstrap(REPLICATES, "wild"),
    "bias-corrected bootstrap": sa.Bootstrap(REPLICATES, bias_corrected=True),
    "bias-corrected residual bootstrap": sa.Bootstrap(REPLICATES, "residual", bias_corrected=True),
    "bias-corrected wild bootstrap": sa.Bootstrap(REPLICATES, "wild", bias_corrected=True),
}
CLASSICAL = [name for name, kinds in MSES.items() if "weighted_jackknife" in kinds.get("independent", ())]
AVERAGES = ("mean", "head_count", "poverty_gap")


@dataclass(frozen=True, eq=False)
class Case:
    """A `model` with one `mse`, both as the page names them. `runs` has a number for each of the `SIZES`."""

    model: str
    mse: str
    world: type
    options: dict
    runs: tuple[int, int]
    default: bool

    @property
    def parts(self):
        return self.options.get("indicators", ("mean",))


def cases(model, world, mses, runs, other_runs=None, **options):
    """A case for each MSE. The first is the one that `mse="auto"` picks."""
    for place, name in enumerate(mses):
        mse = BOOTSTRAPS.get(name, name if place else "auto")
        yield Case(model, name, world, {**options, "mse": mse}, other_runs if place else runs, not place)


def fay_herriot():
    for method in CLASSICAL:
        mses = MSES[method]["independent"]
        yield from cases(f"Fay-Herriot, {method}", areas.AreaWorld, mses, (250, 80), (80, 36), method=method)
    model, world = "Fay-Herriot, estimated variances", areas.EstimatedVariances
    runs, given = (250, 100), {"variance_df": world.DF}
    yield from cases(f"{model}, with variance_df", world, ["analytic"], runs, **given)
    yield from cases(f"{model}, taken as known", world, ["analytic"], runs)
    moments = {"method": "prasad_rao", **given}
    yield from cases(f"{model}, prasad_rao with variance_df", world, ["analytic"], runs, **moments)
    yield from cases(f"{model}, smoothed", areas.SmoothedVariances, ["analytic"], runs)


def weak_effects():
    world, runs = areas.WeakEffects, (200, 200)
    mses = ["analytic", "jackknife", "bootstrap"]
    yield from cases("Weak effects, reml", world, mses, runs, (100, 100))
    for method in ("amrl", "amrl_yl", "pretest"):
        yield from cases(f"Weak effects, {method}", world, ["analytic"], runs, method=method)
    yield from cases("Weak effects, Bayes", world, ["posterior"], (60, 100), method="bayes")


def transformations():
    worlds = {"Log": areas.LogWorld, "Arcsin": areas.ArcsinWorld, "Logit": areas.LogitWorld}
    transforms = [sa.Log("crude"), sa.Log("slud_maiti"), sa.Arcsin("n_eff"), sa.Arcsin("n_eff", "naive")]
    transforms += [sa.Logit(), sa.Logit("naive")]
    for transform in transforms:
        name, mses = type(transform).__name__, MSES["reml"]["independent"]
        model = f"{name}, {transform.back}"
        yield from cases(model, worlds[name], mses, (200, 80), (60, 24), transform=transform)
    for transform in transforms[::2]:
        name = type(transform).__name__
        options = {"transform": transform, "method": "bayes"}
        yield from cases(f"{name}, Bayes", worlds[name], ["posterior"], (50, 30), **options)


def robust():
    """The runs are for the pseudolinear MSE, and for the bootstrap with and without a correction."""
    plans = [
        ("independent", areas.AreaWorld, (200, 200), (100, 100), (100, 100)),
        ("SAR", areas.Spatial, (90, 90), (24, 24), (24, 24)),
        ("time", areas.RaoYu, (80, 40), (24, 18), (24, 18)),
        ("SAR and time", areas.SpaceTime, (48, 36), (18, 18), (18, 18)),
    ]
    for kind, world, quick, slow, plain in plans:
        name = f"Robust, {kind} effects"
        yield from cases(name, world, MSES["robust"][kind], quick, plain, method=sa.Robust())
        mses, method = MSES["robust with correction"][kind], sa.Robust(correction=1)
        yield from cases(f"{name}, correction=1", world, mses, slow, quick, method=method)


def measurement_error():
    mses = MSES["measurement error"]["independent"]
    yield from cases("Measurement error", areas.NoisyCovariate, mses, (250, 120), (150, 80))


def space_time():
    plans = [
        ("SAR", "SAR", areas.Spatial, (120, 60), (24, 18)),
        ("Rao-Yu", "time", areas.RaoYu, (80, 40), (24, 18)),
        ("Space-time", "SAR and time", areas.SpaceTime, (60, 36), (18, 18)),
    ]
    for name, kind, world, runs, other_runs in plans:
        for method in ("reml", "ml"):
            yield from cases(f"{name}, {method}", world, MSES[method][kind], runs, other_runs, method=method)
    yield from cases("Independent periods, reml", areas.IndependentPeriods, ["analytic"], (80, 40))


def multivariate():
    mses, runs = MSES["reml"]["time"], (80, 40)
    for method in ("reml", "ml"):
        model = f"Multivariate, unstructured, {method}"
        yield from cases(model, areas.Multivariate, mses, runs, (30, 18), method=method)
    for world in (areas.DiagonalResponses, areas.AR1Responses, areas.HeteroscedasticResponses):
        yield from cases(f"Multivariate, {world.structure}, reml", world, ["analytic"], runs)


def bayes():
    plans = [
        ("Area-level Bayes", areas.AreaWorld, (100, 40), {"method": "bayes"}),
        ("Area-level BYM2", areas.Bym2, (60, 30), {}),
        ("SAR, Bayes", areas.Spatial, (40, 20), {"method": "bayes"}),
        ("Rao-Yu, Bayes", areas.RaoYu, (24, 18), {"method": "bayes"}),
        ("Space-time, Bayes", areas.SpaceTime, (18, 18), {"method": "bayes"}),
        ("Nested error, Bayes", units.NestedWorld, (60, 30), {"method": "bayes"}),
        ("Nested error, BYM2", units.NestedBym2, (36, 24), {}),
        ("Binomial", units.Binomial, (60, 30), {}),
        ("Binomial, BYM2", units.BinomialBym2, (24, 24), {}),
    ]
    for model, world, runs, options in plans:
        yield from cases(model, world, ["posterior"], runs, **options)


def nested_error():
    mses = ["analytic", *(name for name in BOOTSTRAPS if "residual" not in name)]
    plans = [(name, units.NestedWorld, {"method": name}) for name in ("reml", "ml")]
    plans += [(name, units.NestedWorld, {"method": name}) for name in ("synthetic", "survey_regression")]
    plans += [("weights", units.NestedWorld, {"weights": "weight"}), ("scales", units.ScaledVariances, {})]
    for name, world, options in plans:
        yield from cases(f"Nested error, {name}", world, mses, (150, 60), (60, 30), **options)


def ebp():
    every = (*AVERAGES, "gini", "quantile_10")
    both = ["bootstrap", "wild bootstrap"]
    yield from cases(
        "EBP, log", units.CensusWorld, both, (90, 36), (60, 24), transform="log", indicators=every
    )
    ranked = ("gini", "quantile_10", "quintile_share")
    yield from cases(
        "EBP, log, areas of 1,000 units",
        units.LargeAreas,
        both[:1],
        (72, 144),
        transform="log",
        indicators=ranked,
    )
    plans = [
        ("none", units.NormalIncomes, {"transform": None}),
        ("box_cox", units.BoxCoxIncomes, {}),
        ("box_cox, log-normal incomes", units.CensusWorld, {}),
        ("dual", units.DualIncomes, {"transform": "dual"}),
        ("log_shift", units.ShiftedIncomes, {"transform": "log_shift"}),
        ("log, weights", units.CensusWorld, {"transform": "log", "weights": "weight"}),
        ("log, two-fold", units.TwoFold, {"transform": "log", "subarea": "subarea"}),
        ("log, sample linked by unit_id", units.SampleInCensus, {"transform": "log", "unit_id": "unit"}),
        ("log, sample in the census but not linked", units.SampleInCensus, {"transform": "log"}),
    ]
    for name, world, options in plans:
        yield from cases(f"EBP, {name}", world, both[:1], (72, 24), indicators=AVERAGES, **options)


STUDIES = {
    study.__name__.replace("_", "-"): list(study())
    for study in (
        fay_herriot,
        weak_effects,
        transformations,
        robust,
        measurement_error,
        space_time,
        multivariate,
        nested_error,
        ebp,
        bayes,
    )
}
