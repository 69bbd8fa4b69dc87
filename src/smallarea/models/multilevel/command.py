"""`smallarea multilevel`."""

import re

import click

from smallarea.base.errors import InputError
from smallarea.flags import model_options as shared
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
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.inputs.options import AR1
from smallarea.models.multilevel import api
from smallarea.models.multilevel.bars import Bar, find_bar, split_formula
from smallarea.models.multilevel.options import RandomWalk, StudentT
from smallarea.models.multilevel.settings import FAMILIES, SIZES
from smallarea.results.result import Result

_PASSED = (*SIZES, "family", "link", "correlation", "covariates", "census", "size", "on_missing")
_STRUCTURE = re.compile(r"(bym2|sar|independent)|(ar1|rw1|rw2)(?::(.+))?|t:(.+)", re.IGNORECASE)


def _reads_shapes(options: Options) -> bool:
    spatial = any(
        re.search(r"(^|[=+])\s*(bym2|sar)\b", text.lower()) for text in options.get("effects") or ()
    )
    return spatial and not options.get("neighbors")


@estimator_command(
    "multilevel",
    click.Argument(["data"], type=FILE),
    option("--formula", required=True, help='The model, as in "y ~ x + (1|district) + (1|age:sex)".'),
    option("--area", required=True, metavar="COLUMN", help="The column of areas."),
    option("--period", metavar="COLUMN", help="The column of periods, for estimates by area and period."),
    option(
        "--family",
        type=choice(*FAMILIES),
        default="gaussian",
        metavar="FAMILY",
        help=f"{', '.join(FAMILIES)}.",
    ),
    option(
        "--link", type=choice("identity", "log", "logit"), help="The link of a Gaussian model (identity)."
    ),
    option("--variance", metavar="COLUMN", help="The known sampling variances."),
    option("--se", metavar="COLUMN", help="Their square roots, in place of --variance."),
    option(
        "--correlation", type=float, metavar="X", help="That of the sampling errors of successive periods."
    ),
    option("--trials", metavar="COLUMN", help="The binomial trials, or the count of each row's category."),
    option("--exposure", metavar="COLUMN", help="What the counts are a rate of."),
    option("--effective-size", metavar="COLUMN", help="The effective sample sizes of shares."),
    option("--symmetric", is_flag=True, help="Give the first category effects too, as the others have."),
    option("--method", type=choice("bayes", "ml"), default="bayes", help="How to fit (bayes)."),
    option("--covariates", type=FILE, metavar="FILE", help="A second table, by area or by area and period."),
    option(
        "--census", type=FILE, metavar="FILE", help="A file or folder of the units or cells to predict for."
    ),
    option("--size", metavar="COLUMN", help="How many units each of its rows stands for."),
    shared.ON_MISSING,
    option(
        "--effects",
        multiple=True,
        metavar="[TERM=]KIND",
        help="A term's structure, by default the area's: bym2, sar, ar1, rw1, rw2, t:DF, or a pair such as "
        "bym2+ar1. A series runs over --period, or as in ar1:COLUMN. Repeat it for each term.",
    ),
    *shared.effects_options()[1:],
    *(own for own in shared.bayes_options(unit_level=True) if own.name != "ratio"),
    takes_shapes=_reads_shapes,
)
def multilevel(options: Options) -> Result:
    """Estimate means, shares or rates from DATA with a multilevel model.

    DATA has a row for each unit, cell or area. With --census the estimates are poststratified.

    \b
    Examples:
      smallarea multilevel survey.csv --formula "use ~ urban + (1|district) + (1|age)" --area district \\
          --family binomial --census cells.csv --size women -o estimates.csv
      smallarea multilevel deaths.csv --formula "deaths ~ (1|county)" --area county --family poisson \\
          --exposure births --effects bym2 --shapes counties.shp --report deaths.html
      smallarea multilevel panel.csv --formula "y ~ (1|area) + (1|year) + (1|area:year)" --area area \\
          --period year --variance v --effects year=rw1 --effects area:year=ar1
    """
    area, period = area_of(options["area"]), options["period"]
    fixed, bars = split_formula(options["formula"], area)
    for text in (fixed, *(f"response ~ {bar.slope}" for bar in bars if bar.slope)):
        guard_formula(str(text))
    return api.multilevel(
        options["formula"],
        options["data"],
        area=area if period is None else [area, period],
        effects=_effects(options, bars),  # type: ignore[arg-type]
        symmetric=bool(options["symmetric"]),
        method=shared.bayes_of(options) or options["method"],
        **{name: options[name] for name in _PASSED},
        **shared_arguments(options),
    )


def _effects(options: Options, bars: list[Bar]) -> dict[str, list[object]]:
    """The structures by term. A file of neighbours alone stands for BYM2 effects of the areas."""
    found: dict[str, list[object]] = {}
    unused = ["neighbors", "contiguity", "link_islands", "mixing_prior"]
    for text in options["effects"] or ["bym2"] * bool(options["neighbors"]):
        term, _, kinds = text.rpartition("=")
        matches = [_STRUCTURE.fullmatch(kind.strip()) for kind in kinds.split("+")]
        if not all(matches):
            raise InputError(
                f"effects= takes bym2, sar, ar1, rw1, rw2, t:DF or a pair such as bym2+ar1, not {kinds!r}."
            )
        series = [match[3] or options["period"] for match in matches if match and match[2]]
        bar = bars[
            find_bar(bars, term.strip() or Bar((area_of(options["area"]), *filter(None, series))).name)
        ]
        for spatial, walk, period, df in (match.groups() for match in matches if match):
            structure: object = None
            if df:
                structure = StudentT(*shared.numbers_in(df, "effects", "DF"))
            elif walk:
                column = period or (options["period"] if options["period"] in bar.groups else bar.groups[-1])
                structure = (
                    AR1(str(column)) if walk.lower() == "ar1" else RandomWalk(str(column), int(walk[-1]))
                )
            elif spatial.lower() != "independent":
                structure, unused = (
                    shared.effects_of({**options, "effects": spatial.lower()}, bar.groups[0]),
                    [],
                )
            found.setdefault(bar.name, []).append(structure)
    require_unused(options, unused, "spatial effects=")
    return found
