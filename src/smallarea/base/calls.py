"""Calls as text, for a reader who wants to make a result again."""

import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def call_text(name: str, arguments: Mapping[str, Any]) -> str:
    """A call of `sa.name`, with tables abbreviated. An object of ours that has a `_call` is shown by it."""
    return f"sa.{name}({', '.join(f'{key}={_abbreviated(value)}' for key, value in arguments.items())})"


def _is_option(value: object) -> bool:
    module = type(value).__module__
    return module.startswith("smallarea.") and module.endswith(".options")


def _abbreviated(value: Any) -> str:
    own = getattr(value, "_call", "") if type(value).__module__.startswith("smallarea.") else ""
    if own:
        return own
    if type(value).__module__ == "smallarea.inputs.key":
        return repr(value)
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if value is None or isinstance(value, str | int | float):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, list | tuple) and len(value) <= 30:
        return f"[{', '.join(map(_abbreviated, value))}]"
    if isinstance(value, dict) and len(value) <= 30:
        return "{" + ", ".join(f"{key!r}: {_abbreviated(item)}" for key, item in value.items()) + "}"
    if _is_option(value) and is_dataclass(value):
        return call_text(type(value).__name__, {f.name: getattr(value, f.name) for f in fields(value)})
    return f"<{type(value).__name__}>"
