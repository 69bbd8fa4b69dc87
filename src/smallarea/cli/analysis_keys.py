"""The sections and keys of the analysis file. Those of the estimators are their commands' options."""

from collections.abc import Sequence

import click

from smallarea.cli.commands import declared
from smallarea.cli.outputs import CV_LIMIT, LABEL, RECORDS
from smallarea.flags.declare import FILE, choice, option
from smallarea.models.direct.command import SURVEY

FORMAT = 1
MODELS = ("fay_herriot", "nested_error", "ebp", "multilevel", "estimate")
ANY = click.UNPROCESSED  # a key whose value keeps its TOML type

TOP = [
    option("--format", type=int, required=True, help=f"The version of the file's format: {FORMAT}."),
    option("--title", help="The heading of the report."),
    option("--level", type=float, default=0.95, help="The coverage of the intervals."),
    option("--seed", type=int, default=0, help="The seed of all random numbers."),
]
READ = [
    option("--encoding", help="The text's encoding, such as cp1250."),
    option("--decimal", type=choice(".", ","), help="The decimal mark."),
    option("--sheet", help="The sheet of a workbook."),
    option("--missing", multiple=True, help="Codes that mean no value: [-9, 99], or { height = [9998] }."),
]
_KIND = option("--kind", type=choice(*MODELS), default=MODELS[0], help="The model.")
_MODEL_DATA = option(
    "--data", type=FILE, help="The model's table. By default the direct estimates, or the survey's records."
)
_SMOOTH = option(
    "--smooth-variances", help='Smooth the direct variances first, by a formula such as "mse ~ log(n)".'
)
_FIXED = {
    "shapes": [
        option("--data", type=FILE, required=True, help="The boundaries, for maps and for spatial effects."),
        option("--area", help="The column of the shapes that names the areas."),
        option("--link", type=FILE, help="For maps: a table from the areas to the ids in the shapes."),
    ],
    "select": [
        option("--criterion", help="aic, bic, kic, or another criterion of sa.select."),
        option(
            "--direction",
            type=choice("backward", "forward", "both", "lasso"),
            default="backward",
            help="The search.",
        ),
        option("--keep", help="Terms that stay in any case."),
        option("--scope", help='Further terms that may enter, as in "a + log(b)".'),
        option("--replicates", type=int, help="The replicates of a bootstrap criterion."),
    ],
    "benchmark": [
        option(
            "--target",
            type=ANY,
            required=True,
            help='"survey" for its own estimate, a number, or numbers by group.',
        ),
        option("--by", help="The column of groups, such as regions."),
        option("--sizes", help="The column of population sizes."),
        option(
            "--method",
            type=choice("ratio", "difference", "mse", "covariance"),
            default="ratio",
            help="How to spread the gap.",
        ),
        option(
            "--target-variance", type=ANY, help="Given as the target is. Without it, targets are met exactly."
        ),
        option(
            "--bounds", type=ANY, help='[LOW, HIGH] for the estimates, or "none". A share stays in [0, 1].'
        ),
        option(
            "--mse", type=choice("model", "exact", "keep"), default="model", help="What becomes of the MSE."
        ),
    ],
    "output": [
        option(
            "--estimates", type=FILE, multiple=True, help="The files for the estimates, in any export format."
        ),
        option("--direct", type=FILE, multiple=True, help="The files for the direct estimates."),
        option("--report", type=FILE, help="The HTML report."),
        option("--result", type=FILE, help="The stored result. By default beside the report, with .sae."),
        RECORDS,
        LABEL,
        CV_LIMIT,
        option("--names", help="A column of area names, for the report to show with the codes."),
        option(
            "--threshold", type=ANY, help="The report gives each area's chance of being above this number."
        ),
        option("--truth", help="In a simulation, the column of true values."),
        option("--text", type=ANY, help="Your own sections of the report, as a table of headings and texts."),
    ],
}
SECTIONS = ("survey", "direct", "shapes", "model", "select", "benchmark", "output")


def takes_design(model: str) -> bool:
    """Whether a model takes the whole of [survey], and not its records alone."""
    return any(key in SURVEY for key in declared(model).own)


def section_keys(section: str, model: str = MODELS[0]) -> Sequence[click.Parameter]:
    """The keys of a section. Those of [model] depend on its kind."""
    if section in _FIXED:
        return _FIXED[section]
    if section == "model":
        # A scheduler gets the sample and can run code here, so only the command line may name one.
        own = [
            key for key in declared(model).own if key.name not in ("data", "scheduler") and key not in SURVEY
        ]
        return [
            _KIND,
            *[_MODEL_DATA] * (not takes_design(model)),
            *own,
            *[_SMOOTH] * (model == "fay_herriot"),
        ]
    if section == "survey":
        return [option("--data", type=FILE, required=True, help="The survey's records."), *SURVEY]
    return [key for key in declared("direct").own if key not in SURVEY and key.name != "data"]
