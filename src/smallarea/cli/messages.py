"""Errors and warnings as a command shows them: short, in terms of its own options, with no traceback."""

import errno
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

import click

from smallarea.base.errors import ConvergenceError, InputError, SmallAreaWarning

# A keyword argument in a message, with its value if that is a plain one. Quoted text is passed over.
_ARGUMENT = re.compile(
    r"""(?<!\w)'[^']*'|sa\.\w+\([^)]*\)|(?<![\w.-])([a-z_]+)=('[^']*'|None\b|(?=[\s.,;:)]|$))"""
)
_MISSING = re.compile(r"\bmissing=\{'([^']*)': \[([^]]*)\]\}")
_COMMAND = re.compile(r"\bsa\.(estimate|direct|fay_herriot|nested_error|ebp|multilevel)\b(?![(.]\S)")
_READERS = re.compile(r"(, in| to) sa\.read_table or sa\.Survey")


class UserMistake(click.ClickException):
    exit_code = 2


def reworded(message: str, argument: Callable[[str, str], str | None], codes: Callable[[str], str]) -> str:
    """Other words for each keyword `argument`, from its name and value, and for missing `codes`."""
    message = _MISSING.sub(
        lambda found: codes(found[1] + "=" + ",".join(code.strip("'") for code in found[2].split(", "))),
        _READERS.sub("", message),
    )
    return _ARGUMENT.sub(lambda found: (found[1] and argument(found[1], found[2])) or found[0], message)


def as_flags(message: str, names: Collection[str]) -> str:
    """Write `method='amrl'` as `--method amrl`, for the arguments that are among the command's `names`."""

    def flag(name: str, value: str) -> str | None:
        plain = "none" if value == "None" else value[1:-1] if re.fullmatch(r"'[\w.,+-]+'", value) else value
        return f"--{name.replace('_', '-')} {plain}".rstrip() if name in names else None

    message = _COMMAND.sub(lambda found: f"`smallarea {found[1].replace('_', '-')}`", _plain_keys(message))
    return reworded(message, flag, lambda codes: f"--missing {shell_words(codes)}")


def as_keys(message: str) -> str:
    """Name the boundaries, and the place for a file's reading options, as the analysis file does."""
    if re.search(r"\b(encoding|decimal|sheet|missing)=", message) and "was not used" not in message:
        message += ' Options for reading a file go in a section [read."FILE"].'
    message = _MISSING.sub(r'missing = { "\1" = [\2] }', _READERS.sub("", _plain_keys(message)))
    return message.replace("shape_area=", "area in [shapes]").replace(" shapes=", " [shapes]")


def _plain_keys(message: str) -> str:
    """`sa.Key('a', 'b')` as 'a+b'."""
    message = message.replace("sa.Key(...)", "'LARGER+SMALLER'")
    return re.sub(r"sa\.Key\(('[^()]*')\)", lambda found: found[1].replace("', '", "+"), message)


def shell_words(*words: str) -> str:
    """Arguments as this system's shell takes them. That of Windows knows no single quotes."""
    if sys.platform != "win32":
        return shlex.join(words)
    escaped = (word.replace('"', '\\"') for word in words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\=+-]+", word) else f'"{word}"' for word in escaped)


def printable(text: str) -> str:
    """Text from the user's files must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def say(text: str, err: bool = False) -> None:
    """Print a message. A reader that has left, as `head` does, must not cost the user the output files."""
    try:
        click.echo(printable(text), err=err)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second for a closed pipe
            raise
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), (sys.stderr if err else sys.stdout).fileno())


def _warning(text: str) -> None:
    say(f"Warning: {text}", err=True)


@contextmanager
def speaking(reword: Callable[[str], str] = str, show: Callable[[str], None] = _warning) -> Iterator[None]:
    """Show each warning as one line when it comes; end with code 2 on a mistake and 1 on a failed fit."""
    from numpy.linalg import LinAlgError

    shown: set[str] = set()

    def once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(reword(str(message)))

    with warnings.catch_warnings():
        warnings.simplefilter("always", SmallAreaWarning)
        warnings.showwarning = once
        try:
            yield
        except InputError as error:
            raise UserMistake(printable(reword(str(error)))) from error
        except ConvergenceError as error:
            raise click.ClickException(printable(reword(str(error)))) from error
        except LinAlgError as error:
            raise click.ClickException(
                f"The fit broke down ({error}). Check for extreme values in the data and the options."
            ) from error
        except MemoryError as error:
            raise click.ClickException("There is not enough memory for this job.") from error
