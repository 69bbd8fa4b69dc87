"""Pickles of format 1, which name classes of which many have moved or are gone.

Their objects are read as `Old` bags, without running any of today's code. Those in the table then become
today's kinds, from the inside out. This is the only place that knows the old paths.
"""

import io
from dataclasses import fields, replace
from functools import cache
from typing import Any

import smallarea as sa
from smallarea.base.kinds import Converting, Old
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.inputs.geography.graph import graph_of
from smallarea.results.contents import Contents, Description, History
from smallarea.results.derived import Benchmarked
from smallarea.results.storage.tree import Unpickler, kind_class

# The tag of the kind that each old class becomes. Options keep their public names.
_KINDS = {
    "area.bayes.BayesRecord": "area-model",
    "area.covariate_errors.CovariateErrors": "covariate-errors",
    "area.data.AreaData": "area-data",
    "area.problem.AreaProblem": "area-problem",
    "area.problem.AreaRecord": "area-model",
    "area.transform.Transformation": "area-transformation",
    "bayes.gaussian._Conditionals": "conditionals",
    "bayes.logistic._Conditionals": "conditionals",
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
    "survey.errors.DesignErrors": "design-errors",
    "survey.errors.RepairedNormal": "repaired-normal",
    "tools.change.DifferenceErrors": "differences",
    "unit.assemble.UnitModel": "units",
    "unit.ebp.uncertainty.BlockCovariance": "sparse-root",
    "unit.linear.LinearForm": "linear-form",
}
_UNMOVED = {("smallarea.results.result", "restore"), ("smallarea.base.errors", "InputError")}

_DESIGN_BASED = "Each estimate rests on the area's own sample, weighted as the survey was designed."
_MODEL_BASED = (
    "A survey has few respondents in each area, so its direct estimates are noisy. This model lets each area "
    "borrow from what all areas together show. An area without a sample gets the model's prediction alone."
)


class _Unpickler(Unpickler):
    def find_class(self, module: str, name: str) -> object:
        if not module.startswith("smallarea.") or (module, name) in _UNMOVED:
            return super().find_class(module, name)
        return _bag(f"{module.removeprefix('smallarea.')}.{name}")


@cache
def _bag(path: str) -> type[Old]:
    return type(path.rpartition(".")[2], (Old,), {"path": path})


def opened(stored: bytes) -> Contents:
    """The contents of a result that was pickled in format 1."""
    return _result(_upgraded(_Unpickler(io.BytesIO(stored)).load(), {}))


def _upgraded(value: Any, made: dict[int, object]) -> Any:
    """`value` with today's objects in it. `made` has those that were met before, by the old one's id."""
    if type(value) in (list, tuple):
        return type(value)(_upgraded(item, made) for item in value)
    if type(value) is dict:
        return {key: _upgraded(item, made) for key, item in value.items()}
    if not isinstance(value, Old):
        return value
    if id(value) not in made:
        bag = made[id(value)] = object.__new__(type(value))
        vars(bag).update(_upgraded(vars(value), made))
        made[id(value)] = _today(bag)
    return made[id(value)]


def _today(old: Old) -> object:
    own = vars(old)
    if old.path == "results.contents.Contents":
        return _result(own)
    if old.path == "inputs.graph.Graph":
        return graph_of(old._areas, old._matrix)
    if old.path == "inputs.formula.ModelFormula":
        return ModelFormula(old.response, old.terms, old.intercept)
    if old.path.startswith("inputs.options."):
        cls = getattr(sa, type(old).__name__)
    elif old.path in _KINDS:
        cls = kind_class(_KINDS[old.path])
    else:
        return old
    if issubclass(cls, Converting):
        return cls.from_format_1(old)
    return cls(**{each.name: own[each.name] for each in fields(cls) if each.name in own})


def _result(own: dict[str, Any]) -> Contents:
    """Format 1 told what a result is by its title and the lines of its summary."""
    result = Contents(**own)
    facts = {
        **result.facts,
        **{k: v for part in result.part_fields.values() for k, v in part.get("facts", {}).items()},
    }
    by_design = result.title.startswith(("Direct", "GREG")) or facts.get("Method") == "survey regression"
    model = result.model
    if isinstance(model, Benchmarked):
        model = replace(model, squared=(result.mse_method or "").endswith("plus the squared adjustment"))
    return replace(
        result,
        model=model,
        description=Description((_DESIGN_BASED if by_design else _MODEL_BASED,), model_based=not by_design),
        history=History("Benchmarked" in facts, "Aggregated" in facts, facts.get("Change")),
    )
