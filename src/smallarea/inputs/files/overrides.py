"""Reading options that a command or an analysis file gives for some of its files."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from smallarea.base.notes import warn

_overrides: ContextVar[Mapping[str, Mapping[str, object]] | None] = ContextVar("overrides", default=None)


@contextmanager
def overridden(options: Mapping[str, Mapping[str, object]]) -> Iterator[None]:
    """Inside the block, read each file named in `options` with its `encoding`, `decimal` and `sheet`."""
    token = _overrides.set({_key(path): given for path, given in options.items()})
    try:
        yield
    finally:
        _overrides.reset(token)


def override(path: str | os.PathLike[str], name: str, given: Any = None) -> Any:
    """The option `name` for a file: what the caller has `given`, else that of the file or of its folder."""
    known = _overrides.get()
    if given is not None or not known:
        return given
    key = Path(_key(path))
    return next((known[str(own)] for own in (key, *key.parents) if str(own) in known), {}).get(name)


def overrides(path: str | os.PathLike[str]) -> dict[str, Any]:
    """All the reading options of a file; None for those that are not given."""
    return {name: override(path, name) for name in ("encoding", "decimal", "sheet", "missing")}


def report_unused(options: Mapping[str, object], where: str) -> None:
    """Say which of these reading options, that mean nothing for the file, were given."""
    for name, value in options.items():
        if value is not None:
            warn(f"{name}={value!r} does not apply to a file such as {where} and was not used.")


def _key(path: str | os.PathLike[str]) -> str:
    return os.path.realpath(os.path.expanduser(path))
