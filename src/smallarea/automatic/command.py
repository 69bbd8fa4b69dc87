"""`smallarea estimate`."""

import click

from smallarea.automatic import api
from smallarea.flags import model_options as shared
from smallarea.flags.declare import (
    FILE,
    Options,
    area_of,
    estimator_command,
    given,
    option,
    require_unused,
    shared_arguments,
)
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.models.direct.command import SURVEY, survey_of
from smallarea.results.result import Result


@estimator_command(
    "estimate",
    click.Argument(["data"], type=FILE),
    option("--formula", required=True, help='As in "poor ~ lights + C(region)", or the response alone.'),
    option("--area", required=True, metavar="COLUMN", help="The column of areas, in all tables."),
    option("--covariates", type=FILE, metavar="FILE", help="A table with one row for each area."),
    option(
        "--census",
        type=FILE,
        multiple=True,
        metavar="FILE",
        help="A file, a folder or a 'pattern*.csv' with a row for each unit or cell. May be repeated.",
    ),
    option(
        "--size", metavar="COLUMN", help="The units that a row of the covariates or the census stands for."
    ),
    option(
        "--indicators",
        multiple=True,
        metavar="NAMES",
        help="mean (the default), total, head_count, poverty_gap or poverty_severity; with a census also "
        "gini, quintile_share, median or quantile_NN. Separate several with commas.",
    ),
    shared.THRESHOLD,
    shared.ON_MISSING,
    *(own for own in shared.effects_options() if own.name in ("neighbors", "contiguity", "link_islands")),
    *SURVEY,
    takes_shapes=lambda options: not given(options, "neighbors"),
)
def estimate(options: Options) -> Result:
    """Estimate each area's mean, share or poverty from the survey in DATA. Start here.

    It chooses the method from what you give it, and says which and why. With --shapes or --neighbors it adds
    a spatial effect if the data support one.

    \b
    Examples:
      smallarea estimate survey.dta --weights w --strata stratum --clusters psu --area district \\
          --formula "poor ~ lights + benefits" --covariates districts.xlsx -o estimates.csv
      smallarea estimate survey.csv --weights w --area district --formula "income ~ age + C(job)" \\
          --census census.parquet --indicators head_count --threshold 900 --report poverty.html
    """
    area, names, graph = area_of(options["area"]), shared.names_in(options["indicators"]), None
    if given(options, "neighbors") or given(options, "shapes"):
        effects = shared.effects_of({**options, "effects": "sar", "mixing_prior": None}, area)
        graph = effects and effects.graph
    else:
        require_unused(options, ["contiguity", "link_islands"], "shapes=")
    formula = options["formula"] if "~" in options["formula"] else f"`{options['formula']}` ~ 1"
    return api.estimate(
        guard_formula(formula),
        survey_of(options),
        area=area,
        covariates=options["covariates"],
        census=list(options["census"]) or None,
        size=options["size"],
        indicators=names if len(names) > 1 else names[0] if names else "mean",
        threshold=shared.lines_in(options["threshold"]),
        graph=graph,
        on_missing=options["on_missing"],
        **shared_arguments(options),
    )
