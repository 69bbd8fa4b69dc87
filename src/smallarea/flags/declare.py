"""How a model declares its command: its options, and a function from their values to a result.

The command line and the analysis file both run that function, and take their flags and keys from the options.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import click

from smallarea.base import sources
from smallarea.base.errors import InputError
from smallarea.base.notes import silenced
from smallarea.inputs.key import Key
from smallarea.inputs.population.census import open_census
from smallarea.results.result import Result

Options = Mapping[str, Any]


FILE = click.Path()  # the type of every option that names an input; the readers explain what is wrong with it


def option(*names: str, **settings: Any) -> click.Option:
    """`click.Option`, for the lists that `estimator_command` takes."""
    return click.Option(names, **settings)


def choice(*values: str) -> click.Choice[str]:
    return click.Choice(values, case_sensitive=False)


def shared_arguments(options: Options) -> dict[str, Any]:
    """The arguments that every estimator takes."""
    return {name: options[name] for name in ("level", "seed", "progress")}


def area_of(text: str | None) -> Any:
    """The value of a flag that names the areas: a column, or columns joined by "+" for a `sa.Key`."""
    names = [name.strip() for name in (text or "").split("+")]
    if len(names) < 2 or not all(names):
        return text
    for path in sources.read_so_far():  # the command's inputs, in which one column may have the whole name
        with silenced(), suppress(InputError, StopIteration):
            next(open_census(path, {text: "area"}, [text]).chunks())
            return text
    return Key(*names)


def given(options: Options, name: str) -> bool:
    value = options.get(name)
    return value is not None and value is not False and value != ()


def require_unused(options: Options, names: Iterable[str], needed: str) -> None:
    """No option is ignored in silence: refuse those among `names` that were given, as they lack `needed`."""
    for name in names:
        if given(options, name):
            raise InputError(f"{name}= has no effect without {needed}. Give both, or neither.")


@dataclass(frozen=True)
class Declared:
    """`estimate` takes the values of `own` and of the shared options by name. The first is the main file."""

    name: str
    own: Sequence[click.Parameter]
    estimate: Callable[[Options], Result]
    takes_shapes: Callable[[Options], bool]  # whether, with these options, the model itself reads the shapes


def _has_spatial_effects(options: Options) -> bool:
    return options.get("effects") in ("sar", "bym2") and not options.get("neighbors")


def estimator_command(
    name: str, *own: click.Parameter, takes_shapes: Callable[[Options], bool] = _has_spatial_effects
) -> Callable[[Callable[[Options], Result]], Declared]:
    """Declare a command by a function from options to a result. Its docstring is the command's help."""
    return lambda estimate: Declared(name, own, estimate, takes_shapes)
