"""The frame of every command that makes a result: reading options, outputs, messages and the summary."""

import os
import shlex
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from smallarea.base import sources
from smallarea.base.errors import InputError
from smallarea.cli.messages import as_flags, say, speaking
from smallarea.flags.declare import FILE, Declared, Options, option, require_unused

if TYPE_CHECKING:
    from smallarea.results.result import Result

READING = ("encoding", "decimal", "sheet")


SHARED = [
    option("--shapes", type=FILE, metavar="FILE", help="Boundaries, for maps and for spatial effects."),
    option("--shape-area", metavar="COLUMN", help="The column of the shapes that names the areas."),
    option("--level", type=float, default=0.95, show_default=True, help="The coverage of the intervals."),
    option("--seed", type=int, default=0, show_default=True, help="The seed of all random numbers."),
    option("--progress/--no-progress", default=True, help="Whether long work shows a progress bar."),
]
_PREFIX = "Write FILE= in front for any file but the first."
_FRAME = [
    option(
        "--encoding", multiple=True, metavar="NAME", help=f"The text's encoding, such as cp1250. {_PREFIX}"
    ),
    option("--decimal", multiple=True, metavar="MARK", help=f"The decimal mark, '.' or ','. {_PREFIX}"),
    option("--sheet", multiple=True, metavar="NAME", help=f"The sheet of a workbook. {_PREFIX}"),
    option(
        "-o",
        "--output",
        multiple=True,
        metavar="FILE",
        help="Write the estimates: .csv, .xlsx, .ods, .parquet, .dta, .gpkg or .geojson. May be repeated.",
    ),
    option("--report", metavar="FILE", help="Write an HTML report."),
    option(
        "--cv-limit", type=float, default=0.2, show_default=True, help="Estimates under this CV are reliable."
    ),
    option("-q", "--quiet", is_flag=True, help="Do not print the summary."),
]


class EstimatorCommand(click.Command):
    """A model's command, with the options for reading and writing that all of them share."""

    def __init__(self, declared: Declared) -> None:
        self.own, self.estimate = declared.own, declared.estimate
        params = [*self.own, *SHARED, *_FRAME]
        super().__init__(declared.name, params=params, help=self.estimate.__doc__, callback=self._run)

    def _run(self, **options: Any) -> None:
        from smallarea.inputs.files.overrides import overridden

        files = input_files([*self.own, *SHARED], options)
        with speaking(lambda message: as_flags(_for_its_file(message, files), options)), sources.recorded():
            for path in files:
                sources.record(path)
            check_outputs(options["output"], options["report"], options, model=options)
            with overridden(_reading_options(options, files)):
                fit = self.estimate(options)
                show_summary(fit, options["quiet"])
                recipe = shlex.join(["smallarea", *sys.argv[1:]]) if self.name in sys.argv[1:2] else None
                write_outputs(fit, options["output"], options["report"], options, recipe=recipe)


def input_files(parameters: Iterable[click.Parameter], options: Options) -> list[str]:
    """The files that the options name, in the order of the parameters."""
    values = [options.get(str(p.name)) for p in parameters if isinstance(p.type, click.Path)]
    return [path for value in values for path in ([value] if isinstance(value, str) else value or ())]


def check_outputs(tables: Sequence[str], report: str | None, options: Options, model: Options) -> None:
    """Refuse, before any work, outputs that cannot be written and boundaries that nothing would use."""
    from smallarea.inputs.shapes import record_shapes
    from smallarea.output.export import SPATIAL_FORMATS, check_export
    from smallarea.tools.reliability import check_cv_limit

    check_cv_limit(options["cv_limit"])
    if options["shapes"] is not None:
        record_shapes(options["shapes"])
    kinds = [check_export(path, has_shapes=options["shapes"] is not None) for path in tables]
    if report is not None:
        from smallarea.output.report import check_report

        check_report(report)
    targets = [os.path.realpath(os.path.expanduser(path)) for path in tables]
    if len(set(targets)) < len(targets):
        raise InputError("Two outputs have the same name. Give each its own.")
    shapes_used = model.get("effects") in ("sar", "bym2") and not model.get("neighbors")
    if options["shapes"] is None:
        require_unused(options, ["shape_area"], "shapes=")
    elif not (shapes_used or report or set(kinds) & set(SPATIAL_FORMATS)):
        raise InputError(
            "Nothing uses shapes=. Ask for spatial effects (effects='sar'), for a report= with its map, or "
            "for a .gpkg or .geojson output."
        )


def write_outputs(
    fit: "Result", tables: Sequence[str], report: str | None, options: Options, **more: Any
) -> None:
    """Write each table and the report. `more` are further arguments of the report."""
    from smallarea.output.export import SPATIAL_FORMATS, export

    boundaries: dict[str, Any] = {name: options.get(name) for name in ("shapes", "shape_area", "link")}
    for path in tables:
        spatial = path.lower().endswith(SPATIAL_FORMATS)
        export(fit, path, cv_limit=options["cv_limit"], **(boundaries if spatial else {}))
        say(f"Wrote {path}", err=True)
    if report is not None:
        from smallarea.output.report import report as write_report

        write_report(fit, report, cv_limit=options["cv_limit"], **boundaries, **more)
        say(f"Wrote {report}", err=True)


def show_summary(fit: "Result", quiet: bool) -> None:
    """Print the summary. On a terminal its notes have just been shown as warnings, and are left out."""
    from smallarea.results.result import contents
    from smallarea.results.summary import summarize

    if not quiet:
        seen = sys.stdout.isatty() and sys.stderr.isatty()
        say(str(summarize(replace(contents(fit), notes=()) if seen else contents(fit))))


def _for_its_file(message: str, files: list[str]) -> str:
    """Advice on how to read a file other than the first must say how to aim the option at it."""
    advised = [name for name in READING if f"{name}=" in message]
    named = [path for path in files[1:] if os.path.basename(path) in message and path != files[0]]
    if not advised or not named:
        return message
    return f"{message} For this file, write --{advised[0]} {shlex.quote(named[0] + '=VALUE')}."


def _reading_options(options: Options, files: list[str]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for name in READING:
        for text in options[name]:
            named = [path for path in files if text.startswith(f"{path}=")]
            if "=" in text and not named and name != "sheet":
                raise InputError(
                    f"--{name} {text} names no input. Write the file as it is written elsewhere."
                )
            path = named[0] if named else files[0]
            found.setdefault(path, {})[name] = text.removeprefix(f"{path}=")
    return found
