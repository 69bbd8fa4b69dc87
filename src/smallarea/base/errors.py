"""The exceptions and the warning class, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause and a remedy."""


class ConvergenceError(RuntimeError):
    """A fit did not converge."""


class SmallAreaWarning(UserWarning):
    """Something that the user should know but need not stop for. Results keep it in `notes`."""


def require_flag(value: object, argument: str) -> None:
    """Refuse anything but True and False: the text "no" would otherwise count as True."""
    if not (isinstance(value, int) or type(value).__name__ == "bool") or value not in (True, False):
        raise InputError(f"{argument} must be True or False, not {repr(value)[:80]}.")


def quoted(value: object) -> str:
    """A label or name as messages show it: text in quotes, numbers bare, tuples joined."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(quoted, value)) + ")"
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 80 else value[:77] + "...")
    return str(value)


def listing(values: Sequence[Any] | Any, most: int = 8) -> str:
    """The first few of some values, and how many more there are: `'a', 'b' and 3 more`."""
    shown = [quoted(value) for value in islice(values, most)]
    if len(values) > most:
        return f"{', '.join(shown)} and {len(values) - most:,} more"
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """`1 area`, `2 areas`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def nearest(word: object, candidates: Iterable[Any]) -> Any | None:
    """The candidate that is spelled most like `word`, or None when none is close."""
    by_text = {str(candidate).casefold(): candidate for candidate in candidates}
    found = difflib.get_close_matches(str(word).casefold(), by_text, n=1, cutoff=0.6)
    return by_text[found[0]] if found else None


def did_you_mean(word: object, candidates: Iterable[Any]) -> str:
    """A sentence, with a space in front, that offers the nearest candidate; empty without one."""
    match = nearest(word, candidates)
    return "" if match is None else f" Did you mean {quoted(match)}?"
