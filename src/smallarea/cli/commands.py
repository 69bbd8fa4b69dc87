"""The table of commands. Each is imported only to be run, so that the help comes at once."""

from importlib import import_module
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from smallarea.flags.declare import Declared

# For each command: the module that defines it under its name, and its line in the help.
COMMANDS = {
    "estimate": (
        "automatic.command",
        "Start here: estimate by area from a survey, by the method that suits.",
    ),
    "app": ("app.command", "Go from a survey file to a map in the browser."),
    "demo": ("cli.demo", "Run a whole analysis on a simulated country."),
    "direct": ("models.direct.command", "Estimate from the survey records alone."),
    "fay-herriot": ("models.fay_herriot.command", "Improve direct estimates with an area-level model."),
    "nested-error": ("models.nested_error.command", "Estimate area means with a unit-level model."),
    "ebp": ("models.ebp.command", "Map poverty and inequality over a census."),
    "multilevel": ("models.multilevel.command", "Fit a multilevel model, and poststratify it."),
    "report": ("cli.report", "Make a report or a table from a stored result."),
    "init": ("cli.run", "Write an analysis file to fill in."),
    "run": ("cli.run", "Run the analysis that a TOML file describes."),
}


def declared(name: str) -> "Declared":
    """What a model says of its command, which an analysis file names with _ for -."""
    found = _defined(name.replace("_", "-"))
    assert not isinstance(found, click.Command)
    return found


def load_command(name: str) -> click.Command:
    """A command. That of a model gets the frame that reads and writes its files."""
    found = _defined(name)
    return found if isinstance(found, click.Command) else import_module("smallarea.cli.frame").framed(found)


def _defined(name: str) -> "click.Command | Declared":
    return getattr(import_module(f"smallarea.{COMMANDS[name][0]}"), name.replace("-", "_"))
