"""Warnings that are also kept on the result.

Code at any depth calls `warn`. A public function gathers what was said while it ran with `collected`
(estimators through `results.result.noted`), and refits that the user did not ask for run `silenced`.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from smallarea.base.errors import SmallAreaWarning

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def warn(message: str) -> None:
    """Issue a `SmallAreaWarning` at the user's line, once per call, and keep it for the result."""
    collectors = _collectors.get()
    repeated = bool(collectors) and message in collectors[0]
    for notes in collectors:
        if message not in notes:
            notes.append(message)
    if not repeated and not _silent.get():
        warnings.warn(message, SmallAreaWarning, stacklevel=_levels_to_caller())


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather the messages given to `warn` inside the block."""
    notes: list[str] = []
    token = _collectors.set((*_collectors.get(), notes))
    try:
        yield notes
    finally:
        _collectors.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep what the block says from the user and from the blocks around it."""
    collectors, silent = _collectors.set(()), _silent.set(True)
    try:
        yield
    finally:
        _collectors.reset(collectors)
        _silent.reset(silent)


def is_silenced() -> bool:
    """Whether this code runs inside `silenced`."""
    return _silent.get()


def _levels_to_caller() -> int:
    level = 1
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__", "").startswith("smallarea."):
        frame, level = frame.f_back, level + 1
    return level
