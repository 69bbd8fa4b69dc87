"""The paths that pickles name and that are no longer there, and the way from each to what it is today.

A result's pickle is opened by our own code. Any other, such as a survey's, makes Python import the old
module and ask it for the name. `Finder` answers both from the table, so that no alias modules are needed.
"""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

# What each became: the tag of a kind, a public name, or None for a part that its owner's conversion reads.
MOVED: dict[str, str | None] = {
    "area.bayes.BayesRecord": "area-model",
    "area.covariate_errors.CovariateErrors": "covariate-errors",
    "area.data.AreaData": "area-data",
    "area.fay_herriot.fay_herriot": "sa.fay_herriot",
    "area.multivariate.multivariate_fay_herriot": "sa.multivariate_fay_herriot",
    "area.problem.AreaProblem": "area-problem",
    "area.problem.AreaRecord": "area-model",
    "area.transform.Transformation": "area-transformation",
    "bayes.gaussian._Conditionals": "conditionals",
    "bayes.logistic._Conditionals": "conditionals",
    "inputs.graph.Graph": "sa.Graph",
    "inputs.options.Arcsin": "sa.Arcsin",
    "inputs.options.BoxCox": "sa.BoxCox",
    "inputs.options.Dual": "sa.Dual",
    "inputs.options.Log": "sa.Log",
    "inputs.options.LogShift": "sa.LogShift",
    "inputs.options.Logit": "sa.Logit",
    "inputs.options.MeasurementError": "sa.MeasurementError",
    "inputs.options.Robust": "sa.Robust",
    "numerics.bayes.bym2.Structure": "bym2",
    "numerics.bayes.hierarchy.Goal": "goal",
    "numerics.bayes.hierarchy.Hierarchy": "hierarchy",
    "numerics.bayes.latent.Quadratic": "quadratic",
    "numerics.bayes.mean_probability.MeanProbability": "mean-probability",
    "numerics.bayes.mixture.Mixture": "mixture",
    "numerics.correlated.kernel.ConditionalCovariance": "block-effects",
    "numerics.scales.ArcsinScale": "arcsin-scale",
    "numerics.scales.IdentityScale": "identity-scale",
    "numerics.scales.LogScale": "log-scale",
    "numerics.scales.LogitScale": "logit-scale",
    "numerics.survey.regression.Assisted": "assisted-regression",
    "numerics.survey.sampling.Linearized": "design-covariance",
    "numerics.survey.sampling.Replicated": "design-covariance",
    "numerics.survey.sampling.Strata": None,
    "numerics.unit.nested_predictor.CrossedErrors": "crossed",
    "results.derived.Benchmarked": "benchmarked",
    "results.derived.CombinedErrors": "combined",
    "results.derived.ConstrainedErrors": "constrained",
    "results.derived.Gain": "gain",
    "results.derived.SeparateErrors": "separate",
    "results.derived.ShiftedErrors": "shifted",
    "results.derived.WidenedErrors": "widened",
    "results.posterior.Joint": "joint-mixture",
    "results.posterior.Posterior": "transformed-mixture",
    "results.uncertainty.FactoredErrors": "factored",
    "results.uncertainty.Part": "part",
    "results.uncertainty.TransformedNormal": "transformed-normal",
    "survey.calibration.Calibration": "greg",
    "survey.design.Survey": "sa.Survey",
    "survey.direct.direct": "sa.direct",
    "survey.errors.DesignErrors": "design-errors",
    "survey.errors.RepairedNormal": "repaired-normal",
    "survey.greg.greg": "sa.greg",
    "survey.smoothing.smooth_variances": "sa.smooth_variances",
    "tools.change.DifferenceErrors": "differences",
    "unit.assemble.UnitModel": "units",
    "unit.ebp.estimator.ebp": "sa.ebp",
    "unit.ebp.uncertainty.BlockCovariance": "sparse-root",
    "unit.linear.LinearForm": "linear-form",
    "unit.nested_error.nested_error": "sa.nested_error",
}
_MODULES = {
    ".".join(["smallarea", *path.split(".")[:depth]])
    for path in MOVED
    for depth in range(1, path.count(".") + 1)
}


class Finder(MetaPathFinder):
    """Lets the modules of the table be imported: as they are today, or empty if they are gone."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None, is_package=True)
        spec.loader = _Loader(spec.loader)
        return spec


class _Loader(Loader):
    """Gives a module the names that it once had, and hands it to its `own` loader, if it has one."""

    def __init__(self, own: Loader | None) -> None:
        self.own = own

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_former, module.__name__)
        if self.own is not None and module.__spec__ is not None:
            module.__loader__ = module.__spec__.loader = self.own
            self.own.exec_module(module)


def _former(module: str, name: str) -> object:
    path = f"{module.removeprefix('smallarea.')}.{name}"
    if path not in MOVED:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return import_module("smallarea.results.storage.format_1").stand_in(path)  # late, since it is heavy
