"""Imports of the packages that only an extra installs."""

import importlib
from typing import Any

from smallarea.base.errors import InputError

_EXTRA_OF = {
    "matplotlib": "plot",
    "geopandas": "shapes",
    "pyogrio": "shapes",
    "shapely": "shapes",
    "flask": "app",
    "dask": "cluster",
    "distributed": "cluster",
}


class MissingExtraError(InputError, ImportError):
    """An optional package is not installed."""


def require(module: str, purpose: str) -> Any:
    """Import an optional module, or say which command installs it. `purpose` starts the sentence."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {package}, which is not installed. "
            f'In your copy of smallarea, run: pip install ".[{_EXTRA_OF[package]}]"'
        ) from error
