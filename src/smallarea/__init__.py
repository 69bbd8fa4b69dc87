"""Small area estimation: from a survey and a census to estimates with honest uncertainty.

The names in `__all__` are the public interface; the subpackages are internal. Each name is imported on
first use, so that the command line starts quickly.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "base.errors": ("ConvergenceError", "InputError", "SmallAreaWarning"),
    "inputs.options": (
        "AR1", "BYM2", "PC", "SAR", "Arcsin", "Bayes", "Bootstrap", "BoxCox", "Dual", "Independent", "Log",
        "LogShift", "Logit", "MeasurementError", "Normal", "Robust", "ScaledInvChi2",
    ),
    "inputs.tables": ("read_table",),
    "inputs.graph": ("Graph",),
    "results.result": ("Result",),
    "survey.design": ("Survey",),
    "survey.direct": ("direct",),
    "survey.greg": ("greg",),
    "survey.smoothing": ("smooth_variances",),
    "area.fay_herriot": ("fay_herriot",),
    "area.multivariate": ("multivariate_fay_herriot",),
    "unit.nested_error": ("nested_error",),
    "unit.ebp": ("ebp",),
    "tools.aggregate": ("aggregate",),
    "tools.autocorrelation": ("spatial_autocorrelation",),
    "tools.benchmark": ("benchmark",),
    "tools.change": ("change",),
    "tools.compare": ("compare",),
    "tools.criteria": ("criteria",),
    "tools.cross_validate": ("cross_validate",),
    "tools.diagnose": ("diagnose",),
    "tools.evaluate": ("evaluate",),
    "tools.probabilities": ("draws", "exceedance", "pairwise", "ranks"),
    "tools.select": ("select",),
    "tools.simulate": ("simulate",),
    "tools.unit_weights": ("unit_weights",),
    "output.export": ("export",),
    "output.report": ("report",),
}  # fmt: skip
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = sorted([*_MODULE_OF, "plot"])


def __getattr__(name: str) -> Any:
    if name == "plot":
        value = importlib.import_module("smallarea.output.plot")
    elif name in _MODULE_OF:
        value = getattr(importlib.import_module(f"smallarea.{_MODULE_OF[name]}"), name)
    else:
        raise AttributeError(f"module 'smallarea' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
