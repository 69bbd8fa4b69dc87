"""`smallarea ebp`."""

import click

import smallarea as sa
from smallarea.base.errors import InputError
from smallarea.flags import model_options as shared
from smallarea.flags import workers
from smallarea.flags.declare import (
    FILE,
    Options,
    area_of,
    choice,
    estimator_command,
    option,
    shared_arguments,
)
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.models.ebp.options import BoxCox, Dual, LogShift
from smallarea.results.result import Result

_WITH_LAMBDA = {"box_cox": BoxCox, "dual": Dual, "log_shift": LogShift}
_PASSED = (
    "method", "weights", "census_weights", "census_counts", "benchmark_weights", "unit_id",
    "on_missing", "draws", "workers", "checkpoint",
)  # fmt: skip


@estimator_command(
    "ebp",
    click.Argument(["data"], type=FILE),
    option(
        "--census",
        type=FILE,
        multiple=True,
        required=True,
        metavar="FILE",
        help="A file, a folder or a 'pattern*.csv' with a row for each unit. May be repeated.",
    ),
    shared.FORMULA,
    option("--area", required=True, metavar="COLUMN", help="The column of areas, in DATA and in the census."),
    option(
        "--indicators",
        multiple=True,
        metavar="NAMES",
        help="mean, head_count, poverty_gap (the default three), total, poverty_severity, gini, "
        "quintile_share, median or quantile_NN. Separate several with commas.",
    ),
    shared.THRESHOLD,
    option(
        "--transform",
        type=choice("none", "log", "rank", *_WITH_LAMBDA),
        default="box_cox",
        help="The scale of the fit (box_cox).",
    ),
    option("--lambda", type=float, metavar="X", help="Fix the transformation's parameter."),
    option("--method", type=choice("reml", "henderson"), default="reml", help="For the variances (reml)."),
    option("--error-model", metavar="TERMS", help="A model for the units' variances, as 'size + urban'."),
    option("--weights", metavar="COLUMN", help="The survey weights."),
    option("--census-weights", metavar="COLUMN", help="Weights in the indicators, such as household size."),
    option("--census-counts", metavar="COLUMN", help="How many like units a census row stands for."),
    option("--subarea", metavar="COLUMN", help="Subareas, which get a second effect."),
    option("--aggregate-to", metavar="COLUMN", help="Estimate for these labels, in place of the areas."),
    option(
        "--levels", multiple=True, metavar="COLUMNS", help="Estimate for the labels of these columns too."
    ),
    option(
        "--benchmark",
        metavar="COLUMN",
        help="Scale to the sample's own estimates in these regions, in the bootstrap too.",
    ),
    option("--benchmark-all", is_flag=True, help="Likewise for the whole population."),
    option("--benchmark-weights", metavar="COLUMN", help="The weights of those estimates."),
    shared.ON_MISSING,
    option(
        "--checkpoint",
        type=click.Path(),
        metavar="FOLDER",
        help="Keep finished work here, to go on after a stop.",
    ),
    option("--unit-id", metavar="COLUMN", help="Links the sampled units to their rows in the census."),
    option(
        "--draws", type=int, default=100, metavar="N", help="Populations drawn for Gini and quantiles (100)."
    ),
    *(own for own in shared.mse_options((), ("parametric", "wild")) if own.name != "bias_corrected"),
    *workers.OPTIONS,
)
def ebp(options: Options) -> Result:
    """Map poverty and inequality from the sampled units in DATA and a census, by empirical best prediction.

    The census may be larger than memory, and in any order. It needs the covariates, not the response.

    \b
    Examples:
      smallarea ebp survey.csv --census census.parquet --formula "income ~ age + C(education)" \\
          --area district --threshold 810 -o poverty.csv
      smallarea ebp survey.dta --census census/ --formula "income ~ rooms + urban" --area district \\
          --transform log --weights weight --census-weights members --indicators head_count,gini \\
          --scheduler tcp://127.0.0.1:8786 --shapes districts.shp --report poverty.html
    """
    names = shared.names_in(options["indicators"])
    passed = {name: options[name] for name in _PASSED}
    passed |= {name: area_of(options[name]) for name in ("area", "subarea", "aggregate_to")}
    if options["indicators"]:
        passed["indicators"] = names[0] if len(names) == 1 else names
    formula, transform, mse = shared.formula_of(options), _transform(options), shared.mse_of(options)
    terms = options["error_model"]
    if options["benchmark"] is not None and options["benchmark_all"]:
        raise InputError(
            "benchmark= names regions, and benchmark_all= the whole population. Give one of them."
        )
    with workers.connected(options) as client:
        return sa.ebp(
            formula,
            options["data"],
            list(options["census"]),
            threshold=shared.lines_in(options["threshold"]),
            levels=[area_of(name) for name in shared.names_in(options["levels"])],
            benchmark=area_of(options["benchmark"]) or options["benchmark_all"],
            transform=transform,
            error_model=terms and guard_formula(terms, response=False),
            mse=mse,
            executor=client,
            **passed,
            **shared_arguments(options),
        )


def _transform(options: Options) -> object:
    name = options["transform"]
    if name in _WITH_LAMBDA:
        return _WITH_LAMBDA[name](options["lambda"])
    if options["lambda"] is not None:
        raise InputError(f"transform={name!r} has no lambda= to fix. Choose box_cox, dual or log_shift.")
    return name
