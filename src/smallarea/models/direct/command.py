"""`smallarea direct`."""

import ast
import re
from collections.abc import Hashable, Sequence
from typing import Any

import click
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.types import ByArea
from smallarea.flags.declare import (
    FILE,
    Options,
    area_of,
    choice,
    estimator_command,
    option,
    require_unused,
    shared_arguments,
)
from smallarea.flags.model_options import formula_of, names_in, number_or_text
from smallarea.inputs.columns import Rows, column, is_missing, numeric_column
from smallarea.inputs.formulas.parse import parse_formula
from smallarea.inputs.key import parts
from smallarea.inputs.labels import label_column, row_labels
from smallarea.inputs.options import Bootstrap
from smallarea.inputs.tables import load_table
from smallarea.models.direct import api, replicates, targets
from smallarea.models.direct.design import Survey
from smallarea.models.direct.greg import greg
from smallarea.models.direct.stages import SINGLE_CLUSTER_RULES
from smallarea.results.result import Result

SURVEY = [
    option("--weights", metavar="COLUMN", help="The sampling weights."),
    option(
        "--strata", multiple=True, metavar="COLUMN", help="The strata. Repeat it to cross several columns."
    ),
    option("--clusters", multiple=True, metavar="COLUMN", help="The clusters. Repeat it for each stage."),
    option(
        "--population-size",
        multiple=True,
        metavar="COLUMN|N",
        help="The clusters (or units) in the stratum's population, for the finite population correction. "
        "Repeat it for each stage.",
    ),
    option("--replicates", multiple=True, metavar="COLUMNS", help="Replicate weights: a,b,c or 'repwt*'."),
    option("--replicate-method", type=choice(*replicates.METHODS), help="How they were made."),
    option(
        "--replicate-scale", metavar="X", help="The factor of their sum of squares; or one for each: X,Y,Z."
    ),
    option("--fay", type=float, metavar="X", help="The coefficient of Fay's method (0.5)."),
    option(
        "--single-cluster",
        type=choice(*SINGLE_CLUSTER_RULES),
        default="error",
        help="What a stratum with one cluster adds to a variance (error).",
    ),
    option(
        "--calibrate",
        multiple=True,
        metavar="COLUMN=TARGETS",
        help="Calibrate the weights to counts, sex=f:510,m:490, or to a total, income=3.2e7. Repeat it.",
    ),
    option(
        "--targets",
        type=FILE,
        metavar="FILE",
        help="Or to a table with the columns variable, category and total.",
    ),
    option("--calibration-method", type=choice(*targets.METHODS), help="How to calibrate (linear)."),
    option("--calibration-bounds", metavar="LOW,HIGH", help="Limits on the ratio of new to old weights."),
]
_POPULATION = ("means", "totals", "census", "on_missing")


@estimator_command(
    "direct",
    click.Argument(["data"], type=FILE),
    option(
        "-y",
        "--response",
        multiple=True,
        metavar="COLUMN",
        help="What to estimate: a column, a condition such as 'bmi >= 30', or C(column) for the share of "
        "each category. Repeat it for several.",
    ),
    option("--denominator", metavar="COLUMN", help="For a ratio: what the response's total is divided by."),
    option("--where", metavar="CONDITION", help="Estimate for a subpopulation, such as 'age >= 18'."),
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
        "--on-missing", type=choice("error", "drop"), help="For GREG: rows with a missing covariate (error)."
    ),
    option(
        "--variance",
        type=choice("auto", "linearization", "poisson", "replicates", "bootstrap"),
        default="auto",
        help="How to find the variances (auto).",
    ),
    option("--bootstrap", type=int, metavar="N", help="Use a bootstrap with so many replicates (200)."),
)
def direct(options: Options) -> Result:
    """Estimate indicators by area from the survey records in DATA, with design-based variances.

    The output file is ready for `smallarea fay-herriot`. With --formula and population figures the
    estimates are regression-assisted (GREG).

    \b
    Examples:
      smallarea direct survey.csv --response poor --area district \\
          --weights weight --strata stratum --clusters cluster -o direct.csv
      smallarea direct survey.dta --response income --area district --weights weight \\
          --replicates 'repwt*' --replicate-method sdr --indicators head_count,gini --threshold 810
      smallarea direct survey.csv --response 'bmi >= 30' --where 'age >= 18' --area district \\
          --weights weight --calibrate sex=f:51000,m:49000 --calibration-method raking
      smallarea direct survey.csv --formula "income ~ education" --area district --weights weight \\
          --means districts.csv --size population
    """
    areas, responses = [area_of(name) for name in options["area"]], options["response"]
    common = {"area": _one_or_list(areas), "variance": _variance(options), **shared_arguments(options)}
    if bool(responses) == (options["formula"] is not None):
        raise InputError("Say what to estimate, with either response= (a column) or formula= (for GREG).")
    if options["formula"] is not None:
        require_unused(options, ["indicators", "threshold", "sizes", "denominator", "where"], "response=")
        population = {name: options[name] for name in (*_POPULATION, "size") if options[name] is not None}
        return greg(formula_of(options), survey_of(options), **population, **common)
    require_unused(options, _POPULATION, "formula=")
    if re.fullmatch(r"\w+=[0-9.]+", options["threshold"] or ""):
        raise InputError(
            "Direct estimates take one poverty line, without a name. Run them once for each line."
        )
    return api.direct(
        _one_or_list(responses),
        survey_of(options),
        denominator=options["denominator"],
        where=options["where"],
        indicators=_one_or_list(names_in(options["indicators"])) or "mean",
        threshold=number_or_text(options["threshold"]),
        sizes=_sizes(options, areas),
        **common,
    )


def survey_of(options: Options) -> Survey:
    """The survey that `data` and the options in `SURVEY` describe. An analysis file gives it ready."""
    if "survey" in options:
        return options["survey"]
    columns = names_in(options["replicates"])
    if len(columns) == 1 and columns[0].isdigit():
        raise InputError("replicates= names columns of replicate weights. For a bootstrap, give bootstrap=.")
    survey = Survey(
        options["data"],
        weights=options["weights"],
        strata=_one_or_list(options["strata"]),
        clusters=_one_or_list(options["clusters"]),
        population_size=_one_or_list([number_or_text(text or None) for text in options["population_size"]]),
        replicates=columns or None,
        replicate_method=options["replicate_method"],
        replicate_scale=_numbers(options["replicate_scale"]),
        fay=options["fay"],
        single_cluster=options["single_cluster"],
    )
    given = [*map(_written_target, options["calibrate"]), *_filed_targets(options["targets"])]
    if not given:
        require_unused(options, ["calibration_method", "calibration_bounds"], "calibrate= or targets=")
        return survey
    if not (names := pd.Series([name for name, _ in given])).is_unique:
        raise InputError(
            f"The targets of {listing(names[names.duplicated()])} are given twice. Give them once."
        )
    method, bounds = options["calibration_method"] or "linear", _numbers(options["calibration_bounds"])
    return survey.calibrate(dict(given), method=method, bounds=bounds)


def without_population(options: Options) -> dict[str, object]:
    """The changes to the options that leave only the survey, so that it can be estimated for other areas."""
    formula = options["formula"]
    response = options["response"] if formula is None else (parse_formula(formula).response_name,)
    return {**dict.fromkeys(["formula", "sizes", "size", *_POPULATION]), "response": response}


def _one_or_list(values: Sequence[object]) -> Any:
    return values[0] if len(values) == 1 else list(values) or None


def _numbers(text: str | None) -> Any:
    return _one_or_list([number_or_text(part) for part in names_in([text or ""])])


def _written_target(text: str) -> tuple[Hashable, Any]:
    """`sex=f:510,m:490` or `income=3.2e7`. An analysis file's table of counts arrives in braces."""
    name, _, figures = (part.strip() for part in text.partition("="))
    try:
        if figures.startswith("{"):
            table = dict(ast.literal_eval(figures))
            return _counts(name, list(table), list(table.values()))
        if ":" not in figures:
            return name, float(figures)
        labels, _, counts = zip(*(part.rpartition(":") for part in names_in([figures])), strict=True)
        return _counts(name, [label.strip() for label in labels], list(map(float, counts)))
    except (ValueError, TypeError, SyntaxError, RecursionError):
        raise InputError(
            f"Cannot read calibrate={text[:200]!r}. Write counts as sex=f:510,m:490, and a total as "
            "income=3.2e7."
        ) from None


def _filed_targets(path: str | None) -> list[tuple[Hashable, Any]]:
    """The targets of a table with a row for each count or total. A total's category is empty."""
    if path is None:
        return []
    rows = Rows("the table of targets")
    table = load_table(path, "targets", labels=["variable", "category"], columns=["total"])
    names, totals = (
        label_column(table, "variable", rows.source, "its first column"),
        numeric_column(table, "total", rows),
    )
    categories = table["category"] if "category" in table else pd.Series([None] * len(table))
    blank = is_missing(categories)
    margins = [
        _counts(name, list(categories[~blank & (names == name)]), totals[~blank & (names == name)])
        for name in names[~blank].unique()
    ]
    return [*margins, *zip(names[blank], totals[blank], strict=True)]


def _counts(
    name: str, categories: Sequence[object], counts: Sequence[float] | Floats
) -> tuple[Hashable, pd.Series]:
    """A margin. One of crossed columns is named sex+age, and its categories f+young."""
    columns = parts(area_of(name))
    crossed = pd.DataFrame([str(own).split("+", len(columns) - 1) for own in categories])
    levels = [_as_typed(level) for _, level in crossed.items()]
    if len(columns) == 1:
        return name, pd.Series(counts, index=levels[0].tolist() if levels else [])
    return tuple(columns), pd.Series(counts, index=pd.MultiIndex.from_arrays(levels))


def _as_typed(categories: pd.Series) -> pd.Series:
    """Codes as the integers that a file's column holds; 01 stays text, as it does there."""
    return (
        categories.astype(int)
        if categories.str.fullmatch("0|-?[1-9][0-9]{0,17}", na=False).all()
        else categories
    )


def _variance(options: Options) -> str | Bootstrap:
    if options["variance"] in ("auto", "bootstrap") and options["bootstrap"] is not None:
        return Bootstrap(options["bootstrap"])
    require_unused(options, ["bootstrap"], "variance='bootstrap'")
    return options["variance"]


def _sizes(options: Options, areas: Sequence[Hashable]) -> ByArea:
    """A column of the survey, a number, or a Series from the file of sizes."""
    if options["sizes"] is None:
        return number_or_text(options["size"])
    if not areas:
        raise InputError("sizes= is a table by area. For the whole population, give its number as size=.")
    table, source = load_table(options["sizes"], "sizes", labels=areas), "the table of sizes"
    labels, others = row_labels(table, areas, source), [name for name in table if name not in parts(*areas)]
    if options["size"] is None and len(others) != 1:
        raise InputError(f"Name the column of populations with size=. The choices are {listing(others, 20)}.")
    return column(table, options["size"] or others[0], source, "size").set_axis(labels)
