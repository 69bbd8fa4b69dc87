"""`smallarea run` and `smallarea init`."""

import os
from importlib import resources

import click

from smallarea.base import sources
from smallarea.base.errors import InputError
from smallarea.base.writing import whole_file
from smallarea.cli.analysis import carry_out, check_analysis
from smallarea.cli.analysis_file import read_analysis
from smallarea.cli.messages import as_keys, say, speaking
from smallarea.results.result import Result


@click.command()
@click.argument("file", default="analysis.toml")
@click.option("--check", is_flag=True, help="Only check the file: its keys, inputs and outputs.")
@click.option("-q", "--quiet", is_flag=True, help="Do not print the summary.")
@click.option("--progress/--no-progress", default=True, help="Whether long work shows a progress bar.")
@click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler that you trust, for a model with a census."
)
def run(file: str, check: bool, quiet: bool, progress: bool, scheduler: str | None) -> None:
    """Run the analysis that FILE (analysis.toml) describes, from the survey to the report.

    \b
    Examples:
      smallarea init analysis.toml
      smallarea run --check analysis.toml
      smallarea run analysis.toml
    """
    with speaking(as_keys), sources.recorded():
        if check:
            check_analysis(read_analysis(file))
            say(f"The keys, inputs and outputs of {file} are in order.")
        else:
            run_file(file, quiet, progress, scheduler)


def run_file(path: str, quiet: bool, progress: bool, scheduler: str | None = None) -> Result:
    """Read, check and carry out an analysis file."""
    with sources.recorded():
        analysis = read_analysis(path)
        check_analysis(analysis)
        return carry_out(analysis, quiet, progress, scheduler)


@click.command()
@click.argument("file", default="analysis.toml")
def init(file: str) -> None:
    """Write a commented analysis file, FILE (analysis.toml), to fill in and give to `smallarea run`.

    \b
    Example:
      smallarea init poverty.toml
    """
    with speaking():
        if os.path.lexists(os.path.expanduser(file)):
            raise InputError(f"{file!r} exists already. Choose another name, or remove it first.")
        with whole_file(file) as draft:
            draft.write_text(template(), encoding="utf-8")
    say(f"Wrote {file}. Fill it in, then: smallarea run {file}")


def template() -> str:
    """The commented file. It describes the analysis of the demo's files."""
    return resources.files("smallarea.cli").joinpath("analysis.toml").read_text(encoding="utf-8")
