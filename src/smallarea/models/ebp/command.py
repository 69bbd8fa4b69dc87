"""`smallarea ebp`."""

from typing import TYPE_CHECKING, Any

import click

from smallarea.base.errors import InputError
from smallarea.flags import model_options as shared
from smallarea.flags import workers
from smallarea.flags.declare import FILE, Options, choice, estimator_command, option, shared_arguments
from smallarea.models.ebp.options import BoxCox, Dual, LogShift

if TYPE_CHECKING:
    from smallarea.results.result import Result

_WITH_LAMBDA = {"box_cox": BoxCox, "dual": Dual, "log_shift": LogShift}
_PASSED = (
    "area", "weights", "census_weights", "census_counts", "subarea", "aggregate_to", "unit_id", "draws",
    "workers",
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
    option("--threshold", metavar="N|COLUMN", help="The poverty line (60% of the weighted median)."),
    option(
        "--transform",
        type=choice("none", "log", *_WITH_LAMBDA),
        default="box_cox",
        help="The scale of the fit (box_cox).",
    ),
    option("--lambda", type=float, metavar="X", help="Fix the transformation's parameter."),
    option("--weights", metavar="COLUMN", help="The survey weights."),
    option("--census-weights", metavar="COLUMN", help="Weights in the indicators, such as household size."),
    option("--census-counts", metavar="COLUMN", help="How many like units a census row stands for."),
    option("--subarea", metavar="COLUMN", help="Subareas, which get a second effect."),
    option("--aggregate-to", metavar="COLUMN", help="Estimate for these labels, in place of the areas."),
    option("--unit-id", metavar="COLUMN", help="Links the sampled units to their rows in the census."),
    option(
        "--draws", type=int, default=100, metavar="N", help="Populations drawn for Gini and quantiles (100)."
    ),
    *(own for own in shared.mse_options((), ("parametric", "wild")) if own.name != "bias_corrected"),
    *workers.OPTIONS,
)
def ebp(options: Options) -> "Result":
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
    import smallarea as sa

    names = shared.names_in(options["indicators"])
    passed = {name: options[name] for name in _PASSED}
    if options["indicators"]:
        passed["indicators"] = names[0] if len(names) == 1 else names
    formula, transform, mse = shared.formula_of(options), _transform(options), shared.mse_of(options)
    with workers.connected(options) as client:
        return sa.ebp(
            formula,
            options["data"],
            list(options["census"]),
            threshold=shared.number_or_text(options["threshold"]),
            transform=transform,
            mse=mse,
            executor=client,
            **passed,
            **shared_arguments(options),
        )


def _transform(options: Options) -> Any:
    name = options["transform"]
    if name in _WITH_LAMBDA:
        return _WITH_LAMBDA[name](options["lambda"])
    if options["lambda"] is not None:
        raise InputError(f"transform={name!r} has no lambda= to fix. Choose box_cox, dual or log_shift.")
    return name
