"""The files that a piece of work has read, so that no output overwrites one of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_recorders: ContextVar[tuple[list[str], ...]] = ContextVar("recorders", default=())


def record(path: str | os.PathLike[str]) -> None:
    """Tell every enclosing `recorded` block that this file or folder was read."""
    absolute = os.path.abspath(os.path.expanduser(path))
    for paths in _recorders.get():
        if absolute not in paths:
            paths.append(absolute)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Gather the absolute paths given to `record` inside the block."""
    paths: list[str] = []
    token = _recorders.set((*_recorders.get(), paths))
    try:
        yield paths
    finally:
        _recorders.reset(token)


def read_so_far() -> list[str]:
    """The paths of the outermost enclosing `recorded` block; none outside such a block."""
    recorders = _recorders.get()
    return list(recorders[0]) if recorders else []
