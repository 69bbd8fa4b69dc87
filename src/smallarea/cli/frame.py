"""The frame of every command that makes a result: reading options, outputs, messages and the summary."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

import click

from smallarea.base import sources
from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.cli.messages import as_flags, shell_words, speaking
from smallarea.cli.outputs import CV_LIMIT, LABEL, RECORDS, check_outputs, opened, show_summary, write_outputs
from smallarea.flags.declare import FILE, Declared, Options, option
from smallarea.flags.model_options import names_in, number_or_text
from smallarea.inputs.codebook import Missing
from smallarea.inputs.files.overrides import overridden

READING = ("encoding", "decimal", "sheet")
_REPEATED = "smallarea.repeated"
_EPILOG = "Columns that name an area together are joined by +, as in --area province+district."


SHARED = [
    option("--shapes", type=FILE, metavar="FILE", help="Boundaries, for maps and for spatial effects."),
    option("--shape-area", metavar="COLUMN", help="The column of the shapes that names the areas."),
    option("--level", type=float, default=0.95, show_default=True, help="The coverage of the intervals."),
    option("--seed", type=int, default=0, show_default=True, help="The seed of all random numbers."),
    option("--progress/--no-progress", default=True, help="Whether long work shows a progress bar."),
]
_READ = [
    option("--encoding", multiple=True, metavar="NAME", help="The text's encoding, such as cp1250."),
    option("--decimal", multiple=True, metavar="MARK", help="The decimal mark, '.' or ','."),
    option(
        "--missing",
        multiple=True,
        metavar="[COLUMN=]CODES",
        help="Codes that mean no value, as in height=9998,9999; with none, all codes are values.",
    ),
    option("--sheet", multiple=True, metavar="NAME", help="The sheet of a workbook."),
]
_WRITE = [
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


class _Grouped(click.Command):
    """A command whose help has its many options under headings, and that knows which ones were repeated."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        ctx.meta[_REPEATED] = [own.name for own, count in given.items() if count > 1 and not own.multiple]
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        design = import_module("smallarea.models.direct.command").SURVEY  # which a run may not need
        headings = {
            "The survey's design": design,
            "Reading (for a file other than the first, write FILE= in front)": _READ,
            "Output": _WRITE,
        }
        groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Options", *headings)}
        for own in self.get_params(ctx):
            if isinstance(own, click.Option) and (record := own.get_help_record(ctx)):
                groups[next((name for name, some in headings.items() if own in some), "Options")].append(
                    record
                )
        for heading, records in groups.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records, col_max=24)


def framed(model: Declared) -> click.Command:
    """A model's command, with the options for reading and writing that all of them share."""

    def run(**options: Any) -> None:
        files = input_files([*model.own, *SHARED], options)
        with speaking(lambda message: as_flags(_for_its_file(message, files), options)), sources.recorded():
            for name in click.get_current_context().meta[_REPEATED]:
                warn(f"{name}= takes one value. Only the last one that was given counts: {options[name]!r}.")
            for path in files:
                sources.record(path)
            check_outputs(options["output"], options["report"], options, model.takes_shapes(options))
            with overridden(_reading_options(options, files)):
                fit = model.estimate({**options, "data": opened(options["data"])})
                show_summary(fit, options["quiet"])
                recipe = shell_words("smallarea", *sys.argv[1:]) if model.name in sys.argv[1:2] else None
                write_outputs(fit, options["output"], options["report"], options, recipe=recipe)

    params = [*model.own, *SHARED, *_READ, *_WRITE]
    return _Grouped(model.name, params=params, help=model.estimate.__doc__, epilog=_EPILOG, callback=run)


def input_files(parameters: Iterable[click.Parameter], options: Options) -> list[str]:
    """The files that the options name, in the order of the parameters."""
    values = [options.get(str(p.name)) for p in parameters if p.type is FILE]
    return [path for value in values for path in ([value] if isinstance(value, str) else value or ())]


def _for_its_file(message: str, files: list[str]) -> str:
    """Advice on how to read a file other than the first must say how to aim the option at it."""
    advised = [name for name in (*READING, "missing") if re.search(rf"\b{name}=", message)]
    named = [path for path in files[1:] if os.path.basename(path) in message and path != files[0]]
    if not advised or not named:
        return message
    return f"{message} For this file, write --{advised[0]} {shell_words(named[0] + '=VALUE')}."


def missing_codes(texts: Sequence[str]) -> Missing:
    """`missing=` from texts in the form CODES or COLUMN=CODES, with commas between the codes."""
    pairs = [text.rpartition("=") for text in texts]
    by_column: dict[str, list[float | str]] = {}
    for column, _, codes in pairs:
        by_column.setdefault(column.strip(), []).extend(map(number_or_text, names_in([codes])))
    if "" in by_column and len(by_column) > 1:
        raise InputError("Give missing= either for all columns, as CODES, or by column, as COLUMN=CODES.")
    return by_column.get("", by_column or None)


def _reading_options(options: Options, files: list[str]) -> dict[str, dict[str, object]]:
    found: dict[str, dict[str, object]] = {}
    missing: dict[str, list[str]] = {}
    for text in options["missing"]:
        path = next((path for path in files if text.startswith(f"{path}=")), files[0])
        missing.setdefault(path, []).append(text.removeprefix(f"{path}="))
    for path, texts in missing.items():
        found[path] = {"missing": missing_codes(texts)}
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
