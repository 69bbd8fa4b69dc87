"""The frame of every command that makes a result: reading options, outputs, messages and the summary."""

import os
import shlex
import sys
from collections.abc import Iterable
from typing import Any

import click

from smallarea.base import sources
from smallarea.base.errors import InputError
from smallarea.cli.messages import as_flags, speaking
from smallarea.cli.outputs import CV_LIMIT, LABEL, RECORDS, check_outputs, show_summary, write_outputs
from smallarea.flags.declare import FILE, Declared, Options, option
from smallarea.inputs.files.overrides import overridden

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
        help="Write the estimates: .csv, .xlsx, .ods, .parquet, .dta, .gpkg or .geojson; or store the "
        "whole result: .sae. May be repeated.",
    ),
    option("--report", metavar="FILE", help="Write an HTML report."),
    RECORDS,
    LABEL,
    CV_LIMIT,
    option("-q", "--quiet", is_flag=True, help="Do not print the summary."),
]


def framed(model: Declared) -> click.Command:
    """A model's command, with the options for reading and writing that all of them share."""

    def run(**options: Any) -> None:
        files = input_files([*model.own, *SHARED], options)
        with speaking(lambda message: as_flags(_for_its_file(message, files), options)), sources.recorded():
            for path in files:
                sources.record(path)
            check_outputs(options["output"], options["report"], options, model.takes_shapes(options))
            with overridden(_reading_options(options, files)):
                fit = model.estimate(options)
                show_summary(fit, options["quiet"])
                recipe = shlex.join(["smallarea", *sys.argv[1:]]) if model.name in sys.argv[1:2] else None
                write_outputs(fit, options["output"], options["report"], options, recipe=recipe)

    params = [*model.own, *SHARED, *_FRAME]
    return click.Command(model.name, params=params, help=model.estimate.__doc__, callback=run)


def input_files(parameters: Iterable[click.Parameter], options: Options) -> list[str]:
    """The files that the options name, in the order of the parameters."""
    values = [options.get(str(p.name)) for p in parameters if isinstance(p.type, click.Path)]
    return [path for value in values for path in ([value] if isinstance(value, str) else value or ())]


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
