"""`smallarea report`."""

import os
from typing import Any

import click

import smallarea as sa
from smallarea.base import sources
from smallarea.cli.messages import as_flags, speaking
from smallarea.cli.outputs import CV_LIMIT, LABEL, check_outputs, write_outputs
from smallarea.flags.declare import FILE, area_of, option, require_unused
from smallarea.flags.model_options import lines_in

_PAGES = (".html", ".htm")
_BY_INDICATOR = ("a dict with such keys", "written as INDICATOR=X")
_OF_PAGES = ("title", "names", "threshold")


@click.command(
    params=[
        click.Argument(["result"], type=FILE),
        option(
            "-o",
            "--output",
            multiple=True,
            metavar="FILE",
            help="The report (RESULT with .html), or the estimates in any export format. May be repeated.",
        ),
        option("--shapes", type=FILE, metavar="FILE", help="Boundaries, for the map."),
        option("--shape-area", metavar="COLUMN", help="The column of the shapes that names the areas."),
        option("--at", metavar="LEVEL", help="One of the --levels of a poverty map, in place of its areas."),
        option("--title", metavar="TEXT", help="The heading of the report."),
        option("--names", metavar="COLUMN", help="A column of area names, to show with the codes."),
        option(
            "--threshold",
            multiple=True,
            metavar="[INDICATOR=]X",
            help="Give each area's chance of being above X.",
        ),
        LABEL,
        CV_LIMIT,
    ]
)
def report(**options: Any) -> None:
    """Make a report, or a table, from the stored RESULT that `-o result.sae` or sa.save wrote.

    \b
    Examples:
      smallarea report poverty.sae --shapes districts.shp
      smallarea report poverty.sae -o poverty.xlsx -o poverty.html
    """
    outputs = options["output"] or [os.path.splitext(options["result"])[0] + _PAGES[0]]
    pages = [path for path in outputs if path.lower().endswith(_PAGES)]
    tables = [path for path in outputs if path not in pages]
    with speaking(lambda message: as_flags(message.replace(*_BY_INDICATOR), options)), sources.recorded():
        fit = sa.load(options["result"])
        fit = fit if options["at"] is None else fit.at(area_of(options["at"]))
        for page in pages or [None]:
            check_outputs(tables, page, options, model_has_shapes=False)
        if not pages:
            require_unused(options, _OF_PAGES, "an .html output=")
        options["threshold"] = lines_in(options["threshold"])
        write_outputs(fit, tables, None, options)
        for page in pages:
            write_outputs(fit, (), page, options, **{name: options[name] for name in _OF_PAGES})
