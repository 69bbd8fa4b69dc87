"""Small area estimation: from a survey and a census to estimates with honest uncertainty.

The names in `__init__.pyi` are the public interface; the subpackages are internal. Each name is imported on
first use, so that the command line starts quickly.
"""

import re as _re
import sys as _sys
from importlib import import_module as _import_module
from importlib.resources import files as _files

from smallarea.results.storage.moved import Finder as _Finder

_sys.meta_path.insert(0, _Finder())  # for pickles that name what has moved

__version__ = "0.1.0"

_STUB = _files(__name__).joinpath("__init__.pyi").read_text(encoding="utf-8")
_MODULE_OF = {name: module for module, name in _re.findall(r"^from (\S+) import (\w+) as", _STUB, _re.M)}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'smallarea' has no attribute {name!r}")
    module = _MODULE_OF[name]
    value = _import_module(f"{module}.plot") if name == "plot" else getattr(_import_module(module), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
