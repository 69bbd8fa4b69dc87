"""`smallarea fay-herriot`."""

import click

from smallarea.base.errors import InputError
from smallarea.flags import model_options as shared
from smallarea.flags.declare import (
    FILE,
    Options,
    area_of,
    choice,
    estimator_command,
    given,
    option,
    require_unused,
    shared_arguments,
)
from smallarea.inputs.options import AR1, Independent
from smallarea.models.direct.source import read_once
from smallarea.models.fay_herriot import api
from smallarea.models.fay_herriot.options import Arcsin, Log, Logit, MeasurementError, Robust
from smallarea.models.fay_herriot.problem import Method
from smallarea.results.result import Result

_METHODS = (
    "reml", "ml", "fay_herriot", "prasad_rao", "amrl", "ampl", "amrl_yl", "ampl_yl", "pretest", "robust",
    "measurement_error", "bayes",
)  # fmt: skip


@estimator_command(
    "fay-herriot",
    click.Argument(["data"], type=FILE),
    shared.FORMULA,
    option("--area", metavar="COLUMN", help="The column of areas, or several joined by +."),
    option("--variance", metavar="COLUMN", help="The column of sampling variances."),
    option("--se", metavar="COLUMN", help="The column of standard errors, in place of --variance."),
    option("--moe", metavar="COLUMN", help="The column of margins of error, in place of --variance."),
    option(
        "--interval",
        metavar="LOWER,UPPER",
        help="The columns of the interval's ends, in place of --variance.",
    ),
    option(
        "--confidence", type=float, metavar="LEVEL", help="The level of --moe or --interval, such as 0.90."
    ),
    option("--covariates", type=FILE, metavar="FILE", help="A second table, joined by area."),
    option("--variance-df", metavar="COLUMN|N", help="The degrees of freedom of estimated variances."),
    option("--method", type=choice(*_METHODS), metavar="METHOD", help=f"{', '.join(_METHODS)} (reml)."),
    option("--robust-k", type=float, metavar="K", help="Huber's constant (1.345)."),
    option(
        "--robust-correction",
        type=float,
        metavar="C",
        help="Stay within C standard errors of the direct estimate.",
    ),
    option("--error-variance", multiple=True, metavar="X=COLUMN", help="The error variance of covariate X."),
    option(
        "--error-covariance",
        multiple=True,
        metavar="X,Z=COLUMN",
        help="The covariance of two covariates' errors.",
    ),
    option("--transform", type=choice("log", "arcsin", "logit"), help="The scale of the fit."),
    option(
        "--back", type=choice("crude", "slud_maiti", "corrected", "naive"), help="The back-transformation."
    ),
    option("--effective-size", metavar="COLUMN", help="The effective sample sizes, for arcsin."),
    option("--time", metavar="COLUMN", help="The column of periods, for a panel."),
    option("--time-effects", type=choice("ar1", "independent"), help="The effects over time (ar1)."),
    *shared.effects_options("sar", "bym2"),
    *shared.bayes_options(unit_level=False),
    *shared.mse_options(
        ("analytic", "jackknife", "weighted_jackknife", "pseudolinear"), ("parametric", "residual")
    ),
)
def fay_herriot(options: Options) -> Result:
    """Improve the direct estimates in DATA with an area-level model.

    DATA has one row for each area. A file that `smallarea direct` wrote needs no --area and no --variance.
    Areas that have covariates and no direct estimate are predicted.

    \b
    Examples:
      smallarea fay-herriot areas.csv --formula "income ~ lights + C(region)" \\
          --area district --variance income_variance -o estimates.csv
      smallarea fay-herriot direct.csv --covariates districts.xlsx --formula "poor ~ lights" \\
          --transform arcsin --effects sar --shapes districts.shp --report poverty.html
      smallarea fay-herriot acs.csv --formula "y ~ x" --area state+county --moe y_moe --confidence 0.90
      smallarea fay-herriot panel.csv --formula "y ~ x" --area district --se se --time year
    """
    method, transform, time = _method(options), _transform(options), _time(options)
    formula, mse = shared.formula_of(options), shared.mse_of(options)
    data, area = read_once(options["data"], area_of(options["area"]))
    return api.fay_herriot(
        formula,
        data,
        area=area_of(options["area"]),
        variance=options["variance"],
        se=options["se"],
        moe=options["moe"],
        interval=_interval(options["interval"]),
        confidence=options["confidence"],
        covariates=options["covariates"],
        variance_df=shared.number_or_text(options["variance_df"]),
        method=method,
        effects=shared.effects_of(options if time is None else {**options, "method": None}, area),
        time=time,
        transform=transform,
        mse=mse,
        **shared_arguments(options),
    )


def _interval(text: str | None) -> tuple[str, str] | None:
    if text is None:
        return None
    if len(ends := shared.names_in([text])) != 2:
        raise InputError(f"interval= takes two columns in the form LOWER,UPPER, not {text!r}.")
    return ends[0], ends[1]


def _method(options: Options) -> Method:
    """An option that only one method has implies that method."""
    own = {
        "robust": ["robust_k", "robust_correction"],
        "measurement_error": ["error_variance", "error_covariance"],
    }
    implied = [method for method, names in own.items() if any(given(options, name) for name in names)]
    method = options["method"] or (
        implied[0] if implied else "bayes" if options["effects"] == "bym2" else "reml"
    )
    for other, names in own.items():
        if other != method:
            require_unused(options, names, f"method={other!r}")
    bayes = shared.bayes_of({**options, "method": method})
    if method == "robust":
        k = Robust.k if options["robust_k"] is None else options["robust_k"]
        return Robust(k, options["robust_correction"])
    return _measurement_error(options) if method == "measurement_error" else bayes or method


def _measurement_error(options: Options) -> MeasurementError:
    errors: dict[object, str] = dict(
        shared.pairs_in(options["error_variance"], "error_variance", "COVARIATE=COLUMN").items()
    )
    if not errors:
        raise InputError(
            "method='measurement_error' needs error_variance= for each covariate that has errors."
        )
    for pair, column in shared.pairs_in(
        options["error_covariance"], "error_covariance", "X,Z=COLUMN"
    ).items():
        errors[tuple(name.strip() for name in pair.split(","))] = column
    return MeasurementError(errors)


def _transform(options: Options) -> Log | Arcsin | Logit | None:
    name, back = options["transform"], {"back": options["back"]} if options["back"] else {}
    if name == "arcsin":
        return Arcsin(options["effective_size"], **back)
    require_unused(options, ["effective_size"], "transform='arcsin'")
    if name is None:
        require_unused(options, ["back"], "transform=")
        return None
    return Log(**back) if name == "log" else Logit(**back)


def _time(options: Options) -> AR1 | Independent | None:
    if options["time"] is None:
        require_unused(options, ["time_effects"], "time=")
        return None
    return (Independent if options["time_effects"] == "independent" else AR1)(options["time"])
