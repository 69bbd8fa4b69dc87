"""The sample behind a unit-level fit. Each unit-level record in `Contents.model` holds it as `units`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError
from smallarea.inputs.design import Encoding

_KEPT_CENSUS_ROWS = 50_000


class Call:
    """An estimator with the arguments that it was given, so that a tool can call it again with others.

    Tables are held by reference. A pickle leaves out the executor, and a census in memory that is large.
    """

    def __init__(self, function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
        self.function = function
        self.arguments = {
            name: value.copy(deep=False) if isinstance(value, pd.DataFrame) else value
            for name, value in arguments.items()
        }
        self.census_lost = False

    def __call__(self, **changes: Any) -> Any:
        if self.census_lost and "census" not in changes:
            raise InputError(
                "This result was stored without its census, so it cannot be fitted again. "
                "Run the estimator once more, or give it the census as a file."
            )
        return self.function(**{**self.arguments, **changes})

    def __getstate__(self) -> dict[str, Any]:
        arguments = {name: value for name, value in self.arguments.items() if name != "executor"}
        lost = self.census_lost or not _is_small(arguments.get("census"))
        if lost:
            arguments["census"] = None
        return {"function": self.function, "arguments": arguments, "census_lost": lost}


@dataclass(frozen=True, eq=False, kw_only=True)
class Units:
    """The n sampled units, in the order of the user's rows, as criteria and diagnostics read them.

    The variances, coefficients, `fitted` and `residuals` (by unit, in this order) come from the result.
    """

    table: pd.DataFrame  # the sample with all its columns
    encoding: Encoding
    x: Floats  # (n, p), the columns `encoding.columns`
    y: Floats  # (n,), on the scale of the fit
    codes: Ints  # (n,), positions in `areas`
    areas: pd.Index  # may hold areas without sample
    call: Call  # has the arguments `formula` and `sample`
    method: str  # "reml", "ml", "synthetic", "survey_regression" or "bayes"
    family: str = "gaussian"
    spatial: bool = False  # whether the area effects are correlated
    error_scale: Floats | None = None  # (n,)
    effect_scale: Floats | None = None  # one value for each of `areas`
    weights: Floats | None = None  # (n,), the survey weights
    subarea_codes: Ints | None = None  # (n,); no code occurs in two areas
    log_jacobian: float = 0.0  # Σ log T′(y) of the transformation T


def _is_small(census: Any) -> bool:
    if census is None or isinstance(census, str | os.PathLike | list | tuple):
        return True
    in_memory = isinstance(census, pd.DataFrame) or hasattr(census, "__arrow_c_stream__")
    return in_memory and len(census) <= _KEPT_CENSUS_ROWS
