"""`smallarea direct`."""

from typing import TYPE_CHECKING, Any

import click

from smallarea.base.errors import InputError, listing
from smallarea.flags.declare import (
    FILE,
    Options,
    choice,
    estimator_command,
    option,
    require_unused,
    shared_arguments,
)
from smallarea.flags.model_options import formula_of, names_in, number_or_text
from smallarea.inputs.options import Bootstrap

if TYPE_CHECKING:
    from smallarea.models.direct.design import Survey
    from smallarea.results.result import Result

SURVEY = [
    option("--weights", metavar="COLUMN", help="The sampling weights."),
    option(
        "--strata", multiple=True, metavar="COLUMN", help="The strata. Repeat it to cross several columns."
    ),
    option("--clusters", metavar="COLUMN", help="The first-stage clusters."),
    option(
        "--population-size",
        metavar="COLUMN|N",
        help="The clusters (or units) in the stratum's population, for the finite population correction.",
    ),
    option("--replicates", multiple=True, metavar="COLUMNS", help="Replicate weights: a,b,c or 'repwt*'."),
    option(
        "--replicate-scale", metavar="X", help="The factor of their sum of squares; or one for each: X,Y,Z."
    ),
    option(
        "--single-cluster",
        type=choice("error", "adjust", "certainty", "average"),
        default="error",
        help="What a stratum with one cluster adds to a variance (error).",
    ),
]
_POPULATION = ("means", "totals", "census")


@estimator_command(
    "direct",
    click.Argument(["data"], type=FILE),
    option("-y", "--response", metavar="COLUMN", help="What to estimate. For a share, a column of 0 and 1."),
    option(
        "--area",
        multiple=True,
        metavar="COLUMN",
        help="The areas. Give it again for the periods of a panel; leave it out for the whole population.",
    ),
    *SURVEY,
    option(
        "--indicators",
        multiple=True,
        metavar="NAMES",
        help="mean (the default), total, head_count, poverty_gap, poverty_severity, gini, quintile_share, "
        "median or quantile_NN. Separate several with commas.",
    ),
    option("--threshold", metavar="N|COLUMN", help="The poverty line (60% of the weighted median)."),
    option(
        "--sizes", type=FILE, metavar="FILE", help="The areas' known populations, for Horvitz-Thompson means."
    ),
    option(
        "--size",
        metavar="COLUMN|N",
        help="The column of populations: in --sizes, in GREG's population table, or else in DATA.",
    ),
    option("--formula", help='For GREG, in place of --response: as in "y ~ x + log(z)".'),
    option("--means", type=FILE, metavar="FILE", help="For GREG: the covariates' population means, by area."),
    option("--totals", type=FILE, metavar="FILE", help="Their totals, in place of --means. Needs --size."),
    option("--census", type=FILE, metavar="FILE", help="Or a file or folder with a row for each unit."),
    option(
        "--variance",
        type=choice("auto", "linearization", "poisson", "replicates", "bootstrap"),
        default="auto",
        help="How to find the variances (auto).",
    ),
    option("--bootstrap", type=int, metavar="N", help="Use a bootstrap with so many replicates (200)."),
)
def direct(options: Options) -> "Result":
    """Estimate indicators by area from the survey records in DATA, with design-based variances.

    The output file is ready for `smallarea fay-herriot`. With --formula and population figures the
    estimates are regression-assisted (GREG).

    \b
    Examples:
      smallarea direct survey.csv --response poor --area district \\
          --weights weight --strata stratum --clusters cluster -o direct.csv
      smallarea direct survey.dta --response income --area district --weights weight \\
          --replicates 'repwt*' --replicate-scale 0.05 --indicators head_count,gini --threshold 810
      smallarea direct survey.csv --formula "income ~ education" --area district --weights weight \\
          --means districts.csv --size population
    """
    import smallarea as sa

    common = {"area": options["area"] or None, "variance": _variance(options), **shared_arguments(options)}
    if len(options["area"]) == 1:
        common["area"] = options["area"][0]
    if (options["response"] is None) == (options["formula"] is None):
        raise InputError("Say what to estimate, with either response= (a column) or formula= (for GREG).")
    if options["formula"] is not None:
        require_unused(options, ["indicators", "threshold", "sizes"], "response=")
        population = {name: options[name] for name in (*_POPULATION, "size")}
        return sa.greg(formula_of(options), survey_of(options), **population, **common)
    require_unused(options, _POPULATION, "formula=")
    indicators = names_in(options["indicators"]) or ["mean"]
    return sa.direct(
        options["response"],
        survey_of(options),
        indicators=indicators[0] if len(indicators) == 1 else indicators,
        threshold=number_or_text(options["threshold"]),
        sizes=_sizes(options),
        **common,
    )


def survey_of(options: Options) -> "Survey":
    """The survey that `data` and the options in `SURVEY` describe. An analysis file gives it ready."""
    from smallarea.models.direct.design import Survey

    if "survey" in options:
        return options["survey"]
    strata, replicates = list(options["strata"]), names_in(options["replicates"])
    if len(replicates) == 1 and replicates[0].isdigit():
        raise InputError("replicates= names columns of replicate weights. For a bootstrap, give bootstrap=.")
    scales = [number_or_text(text) for text in names_in(filter(None, [options["replicate_scale"]]))]
    return Survey(
        options["data"],
        weights=options["weights"],
        strata=strata[0] if len(strata) == 1 else strata or None,
        clusters=options["clusters"],
        population_size=number_or_text(options["population_size"]),
        replicates=replicates or None,
        replicate_scale=scales[0] if len(scales) == 1 else scales or None,
        single_cluster=options["single_cluster"],
    )


def without_population(options: Options) -> dict[str, Any]:
    """The changes to the options that leave only the survey, so that it can be estimated for other areas."""
    from smallarea.inputs.formula import parse_formula

    formula = options["formula"]
    response = options["response"] if formula is None else parse_formula(formula).response_name
    return {**dict.fromkeys(["formula", "sizes", "size", *_POPULATION]), "response": response}


def _variance(options: Options) -> str | Bootstrap:
    if options["variance"] in ("auto", "bootstrap") and options["bootstrap"] is not None:
        return Bootstrap(options["bootstrap"])
    require_unused(options, ["bootstrap"], "variance='bootstrap'")
    return options["variance"]


def _sizes(options: Options) -> Any:
    """A column of the survey, a number, or a Series from the file of sizes."""
    if options["sizes"] is None:
        return number_or_text(options["size"])
    from smallarea.inputs.columns import column
    from smallarea.inputs.labels import row_labels
    from smallarea.inputs.tables import read_table

    names, source = list(options["area"]), "the table of sizes"
    if not names:
        raise InputError("sizes= is a table by area. For the whole population, give its number as size=.")
    table = read_table(options["sizes"], labels=names)
    labels, others = row_labels(table, names, source), [name for name in table if name not in names]
    if options["size"] is None and len(others) != 1:
        raise InputError(f"Name the column of populations with size=. The choices are {listing(others, 20)}.")
    return column(table, options["size"] or others[0], source, "size").set_axis(labels)
