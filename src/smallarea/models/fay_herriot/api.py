"""The area-level model and its options."""

from collections.abc import Hashable, Mapping

from smallarea.base.errors import InputError
from smallarea.base.types import ByArea, Table
from smallarea.inputs import options
from smallarea.inputs.formulas.parse import parse_formula
from smallarea.inputs.options import BYM2, SAR, Bayes
from smallarea.models.fay_herriot import combinations
from smallarea.models.fay_herriot.independent.area_variance import METHODS
from smallarea.models.fay_herriot.measurement_error.covariate_errors import with_checked_errors
from smallarea.models.fay_herriot.options import Arcsin, Log, Logit, MeasurementError, Robust
from smallarea.models.fay_herriot.prepare import prepare_data
from smallarea.models.fay_herriot.problem import AreaProblem, Method, Mse, Time
from smallarea.models.fay_herriot.record import fit_problem
from smallarea.models.fay_herriot.structures import STRUCTURES, graph_of, without_graph
from smallarea.models.fay_herriot.transform import Transformation
from smallarea.models.fay_herriot.variances import Precision
from smallarea.results.result import Result, noted

_METHODS: dict[str, Method] = {**{name: name for name in METHODS}, "robust": Robust(), "bayes": Bayes()}
_TRANSFORMS: dict[str, Log | Arcsin | Logit] = {"log": Log(), "arcsin": Arcsin(), "logit": Logit()}
_MSES: dict[str, Mse] = {
    **{name: name for name in ("auto", "analytic", "jackknife", "weighted_jackknife", "pseudolinear")},
    "bootstrap": options.Bootstrap(),
}


@noted
def fay_herriot(
    formula: str,
    data: Table,
    *,
    area: Hashable | None = None,
    variance: ByArea = None,
    se: ByArea = None,
    moe: ByArea = None,
    interval: tuple[ByArea, ByArea] | None = None,
    confidence: float | None = None,
    covariates: Table = None,
    variance_df: ByArea = None,
    method: Method = "reml",
    effects: SAR | BYM2 | str | None = None,
    time: Time = None,
    transform: Log | Arcsin | Logit | str | None = None,
    mse: Mse = "auto",
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Improve direct estimates with an area-level model (Fay and Herriot 1979).

    Each estimate is a weighted mean of the area's direct estimate and a regression on its covariates. An
    area with covariates and no direct estimate is predicted, and has `in_sample` false.

    Args:
        formula: The response and the covariates, as in "poor ~ log(lights) + C(region)".
        data: A table with one row for each area (and period), or a result of `direct`, `greg` or a survey
            regression, which supplies the area, the response, the variance and the effective sample size.
        area: The column of area labels, or a `Key` of several.
        variance: The sampling variances: a column, or a Series by area.
        se: The standard errors, in place of `variance`.
        moe: The published margins of error, in place of `variance`. That of a controlled estimate is zero.
        interval: The lower and the upper ends of the published intervals, in place of `variance`.
        confidence: The level of `moe` or `interval`, such as 0.90. It has no default.
        covariates: A second table, joined by area, and by period if it has that column.
        variance_df: The degrees of freedom of estimated sampling variances: a number, a column or a Series.
        method: "reml", "ml", "fay_herriot", "prasad_rao", "amrl", "ampl", "amrl_yl", "ampl_yl", "pretest",
            `Robust`, `MeasurementError` or `Bayes`.
        effects: None for independent area effects, `SAR` or `BYM2`.
        time: `AR1` or `Independent`, for a panel.
        transform: None, `Log`, `Arcsin` or `Logit`, or one of their names in lower case.
        mse: "auto", "analytic", "jackknife", "weighted_jackknife", "pseudolinear", `Bootstrap`, or None.
        level: The coverage of the intervals.
        seed: The seed of the bootstrap.
        progress: Whether long work shows a progress bar.
    """
    method = options.resolve(method, _METHODS, (Robust, MeasurementError, Bayes), "method")
    transform = resolved_transform(transform)
    structure = _checked_effects(effects, time)
    mse = combinations.checked_mse(method, structure, time, resolved_mse(mse))
    combinations.check_transform(method, transform)
    if variance_df is not None:
        combinations.check_variance_df(method, structure, time, mse)
    level, seed = options.check_level(level), options.whole_number(seed, "seed")
    transformation = Transformation.of(transform)
    precision = Precision(variance, se, moe, interval, confidence, variance_df, effective_size(transform))
    column, graph = time and time.column, graph_of(structure)
    errors = method.errors if isinstance(method, MeasurementError) else None
    others = errors.values() if isinstance(errors, Mapping) else ()
    prepared = prepare_data(
        parse_formula(formula), data, area, covariates, precision, transformation, column, graph, others
    )
    if isinstance(method, MeasurementError):
        method = with_checked_errors(method, prepared)
    problem = AreaProblem(
        data=prepared,
        method=method,
        transformation=transformation,
        mse=mse,
        level=level,
        seed=seed,
        effects=without_graph(structure),
        time=time,
    )
    return Result(fit_problem(problem))


def resolved_mse(mse: object) -> Mse:
    """The `mse` argument of an area-level model, with a shorthand replaced by its option."""
    return None if mse is None else options.resolve(mse, _MSES, (options.Bootstrap,), "mse")


def resolved_transform(transform: object) -> Log | Arcsin | Logit | None:
    """The `transform` argument of an area-level model, with a shorthand replaced by its option."""
    if transform is None:
        return None
    return options.resolve(transform, _TRANSFORMS, (Log, Arcsin, Logit), "transform")


def effective_size(transform: Log | Arcsin | Logit | None) -> ByArea:
    return transform.effective_size if isinstance(transform, Arcsin) else None


def _checked_effects(effects: object, time: object) -> object:
    """The option of the effects; None for independent ones."""
    arguments = {option: structure.argument for option, structure in STRUCTURES.items()}
    if time is not None and arguments.get(type(time)) != "time":
        raise InputError(f"time must be sa.AR1(column) or sa.Independent(column), not {time!r}.")
    if arguments.get(type(effects)) == "effects":
        if STRUCTURES[type(effects)].on_graph and graph_of(effects) is None:
            raise InputError(f"sa.{type(effects).__name__} needs a graph, such as sa.Graph.from_shapes(...).")
        return effects
    if effects is None or (isinstance(effects, str) and effects.lower() == "independent"):
        return None
    shown = repr(effects) if isinstance(effects, str) else f"a {type(effects).__name__}"
    raise InputError(f"effects must be None, sa.SAR(graph) or sa.BYM2(graph), not {shown}.")
