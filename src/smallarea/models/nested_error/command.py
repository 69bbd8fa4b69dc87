"""`smallarea nested-error`."""

import click

from smallarea.flags import model_options as shared
from smallarea.flags import workers
from smallarea.flags.declare import (
    FILE,
    Options,
    area_of,
    choice,
    estimator_command,
    given,
    option,
    shared_arguments,
)
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.inputs.options import SAR
from smallarea.models.nested_error import api
from smallarea.results.result import Result

_METHODS = ("reml", "ml", "henderson", "synthetic", "survey_regression", "bayes")
_PASSED = (
    "on_missing",
    "means",
    "totals",
    "census",
    "size",
    "weights",
    "error_scale",
    "effect_scale",
    "family",
)


@estimator_command(
    "nested-error",
    click.Argument(["data"], type=FILE),
    shared.FORMULA,
    option("--area", required=True, metavar="COLUMN", help="The column of areas; a+b for two together."),
    option("--means", type=FILE, metavar="FILE", help="The covariates' population means, by area."),
    option("--totals", type=FILE, metavar="FILE", help="Their totals, in place of --means. Needs --size."),
    option("--census", type=FILE, metavar="FILE", help="A file or folder with a row for each unit."),
    option("--size", metavar="COLUMN", help="The population sizes; in a census, the units of each row."),
    option("--method", type=choice(*_METHODS), metavar="METHOD", help=f"{', '.join(_METHODS)} (reml)."),
    option(
        "--family",
        type=choice("gaussian", "binomial"),
        default="gaussian",
        help="binomial is for a response of 0 and 1 (gaussian).",
    ),
    option("--weights", metavar="COLUMN", help="The survey weights."),
    option(
        "--error-scale", metavar="COLUMN", help="What the variance of the unit errors is proportional to."
    ),
    option("--error-model", metavar="TERMS", help='The terms of their log variance, as in "size + urban".'),
    option("--effect-scale", metavar="COLUMN", help="What the variance of the effects is proportional to."),
    shared.ON_MISSING,
    *shared.effects_options("bym2"),
    *shared.bayes_options(unit_level=True),
    *shared.mse_options(("analytic",), ("parametric", "wild")),
    *workers.OPTIONS,
)
def nested_error(options: Options) -> Result:
    """Estimate area means from the units in DATA with a nested error model.

    Give the population as --means, --totals or --census; a model without covariates needs none. All its
    areas are predicted, sampled or not. Binomial and BYM2 models are Bayesian.

    \b
    Examples:
      smallarea nested-error survey.csv --formula "income ~ age + rooms" --area district \\
          --means districts.csv --size households -o estimates.csv
      smallarea nested-error survey.dta --formula "income ~ log(rooms) + sex" --area district \\
          --census census.parquet --weights weight --replicates 500
      smallarea nested-error survey.csv --formula "poor ~ 1" --area district --family binomial \\
          --effects bym2 --shapes districts.shp --prior pc:1,0.01 --report poverty.html
    """
    # The only spatial effects at unit level are BYM2, so a file of neighbours implies them.
    effects = options["effects"] or ("bym2" if given(options, "neighbors") else None)
    latent = effects == "bym2" or options["family"] == "binomial"
    options = {**options, "effects": effects, "method": options["method"] or ("bayes" if latent else "reml")}
    method, mse = shared.bayes_of(options) or options["method"], shared.mse_of(options)
    area = area_of(options["area"])
    spatial = shared.effects_of(options, area)
    assert not isinstance(spatial, SAR)
    terms = options["error_model"]
    with workers.connected(options) as client:
        return api.nested_error(
            shared.formula_of(options),
            options["data"],
            area=area,
            method=method,
            effects=spatial,
            error_model=terms and guard_formula(terms, response=False),
            mse=mse,
            workers=options["workers"],
            executor=client,
            **{name: options[name] for name in _PASSED},
            **shared_arguments(options),
        )
