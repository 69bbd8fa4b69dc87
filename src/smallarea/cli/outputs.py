"""What a command or an analysis file writes: the summary, tables, the stored result and the report."""

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import smallarea as sa
from smallarea.base.errors import InputError
from smallarea.base.writing import check_output
from smallarea.cli.messages import say
from smallarea.flags.declare import Options, area_of, option, require_unused
from smallarea.inputs.geography.shapes import record_shapes
from smallarea.output.formats import SPATIAL_FORMATS, check_export, check_report
from smallarea.results.result import Result, contents
from smallarea.results.summary import summarize
from smallarea.tools.reliability import check_cv_limit

STORED = ".sae"
CV_LIMIT = option(
    "--cv-limit", type=float, default=0.2, show_default=True, help="Estimates under this CV are reliable."
)
LABEL = option("--label", metavar="TEXT", help="What is estimated, in words for the report and the tables.")
RECORDS = option("--records", is_flag=True, help="Keep the unit records in a stored result.")


def check_outputs(
    tables: Sequence[str], report: str | None, options: Options, model_has_shapes: bool
) -> None:
    """Refuse, before any work, outputs that cannot be written and boundaries that nothing would use."""
    check_cv_limit(options["cv_limit"])
    shapes = options["shapes"]
    if shapes is not None:
        record_shapes(shapes)
    for path in tables:
        check_output(path) if _is_stored(path) else check_export(path, has_shapes=shapes is not None)
    if report is not None:
        check_report(report)
    if len({os.path.realpath(os.path.expanduser(path)) for path in tables}) < len(tables):
        raise InputError("Two outputs have the same name. Give each its own.")
    if not any(map(_is_stored, tables)):
        require_unused(options, ["records"], f"a {STORED} output=")
    if shapes is None:
        require_unused(options, ["shape_area"], "shapes=")
    elif not (model_has_shapes or report or any(map(_is_spatial, tables))):
        raise InputError(
            "Nothing uses shapes=. Ask for spatial effects (effects='sar'), for a report= with its map, or "
            "for a .gpkg or .geojson output."
        )


def write_outputs(
    fit: Result, tables: Sequence[str], report: str | None, options: Options, **more: Any
) -> None:
    """Write each table and the report. `more` are further arguments of the report."""
    if options.get("label"):
        fit = Result(replace(contents(fit), label=options["label"]))
    boundaries: dict[str, Any] = {name: options.get(name) for name in ("shapes", "shape_area", "link")}
    boundaries["shape_area"] = area_of(boundaries["shape_area"])
    for path in tables:
        if _is_stored(path):
            sa.save(fit, path, records=bool(options.get("records")))
        else:
            sa.export(fit, path, cv_limit=options["cv_limit"], **(boundaries if _is_spatial(path) else {}))
        say(f"Wrote {path}", err=True)
    if report is not None:
        sa.report(fit, report, cv_limit=options["cv_limit"], **boundaries, **more)
        say(f"Wrote {report}", err=True)


def opened(path: str) -> str | Result:
    """A model's data. A stored result, such as one of direct estimates, stands for itself."""
    return sa.load(path) if _is_stored(path) else path


def show_summary(fit: Result, quiet: bool) -> None:
    """Print the summary. On a terminal its notes have just been shown as warnings, and are left out."""
    if not quiet:
        seen = sys.stdout.isatty() and sys.stderr.isatty()
        say(str(summarize(replace(contents(fit), notes=()) if seen else contents(fit))))


def _is_stored(path: str) -> bool:
    return path.lower().endswith(STORED)


def _is_spatial(path: str) -> bool:
    return path.lower().endswith(SPATIAL_FORMATS)
