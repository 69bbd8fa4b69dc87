"""A progress bar that appears once work has taken two seconds, on a terminal or in a notebook."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from smallarea.base.errors import require_flag
from smallarea.base.notes import is_silenced

DELAY_SECONDS = 2.0

_hidden: ContextVar[bool] = ContextVar("hidden", default=False)
_listener: ContextVar[Callable[[str, float | None], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[[str, float | None], None]) -> Iterator[None]:
    """Tell `listener` of the work inside the block: what is being done, and the share of it that is done."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(step: str, share: float | None = None) -> None:
    """Say to whoever is `listening` that a step has begun, or how far it is."""
    if listener := _listener.get():
        listener(step, share)


@contextmanager
def progress_shown(shown: bool) -> Iterator[None]:
    """Apply the user's `progress=` to all work inside the block."""
    require_flag(shown, "progress")
    token = _hidden.set(_hidden.get() or not shown)
    try:
        yield
    finally:
        _hidden.reset(token)


@contextmanager
def progress_bar(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Give a function to call with each amount of work done. `total` is None when it is not known.

    Only the outermost bar shows, so that a bootstrap hides the bars of its refits.
    """
    bar = _Bar(description, total, wanted=not _hidden.get() and not is_silenced())
    try:
        with progress_shown(False):
            yield bar.advance
    finally:
        bar.close()


class _Bar:
    def __init__(self, description: str, total: float | None, wanted: bool) -> None:
        self._description, self._total, self._wanted = description, total, wanted
        self._announced, self._done = wanted, 0.0
        self._started = time.monotonic()
        self._display: Any = None

    def advance(self, amount: float) -> None:
        self._done += amount
        if self._announced:
            announce(self._description, self._done / self._total if self._total else None)
        if self._wanted and time.monotonic() - self._started > DELAY_SECONDS:
            self._wanted = False
            self._open()
        if self._display is not None:
            self._display.update(self._display.task_ids[0], completed=self._done)

    def close(self) -> None:
        if self._display is not None:
            self._display.stop()

    def _open(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        if console.is_terminal or console.is_jupyter:
            self._display = Progress(console=console, transient=True)
            self._display.add_task(self._description, total=self._total, completed=int(self._done))
            self._display.start()
