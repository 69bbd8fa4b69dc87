"""The sample behind a unit-level fit, and the call that made the fit."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError
from smallarea.base.notes import silenced
from smallarea.base.types import Census
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.tables import load_table, snapshot
from smallarea.results.contents import Contents
from smallarea.results.result import Result, contents

_KEPT_CENSUS_ROWS = 50_000


class Call:
    """An estimator with the arguments that it was given, so that a tool can call it again with others.

    Tables are held as they were then. `read` holds those among them that were read from a file or converted.
    """

    def __init__(
        self, function: Callable[..., Result], arguments: Mapping[str, Any], census_lost: bool = False
    ) -> None:
        self.function, self.census_lost = function, census_lost
        self.arguments = {name: snapshot(value) for name, value in arguments.items()}
        self.read: dict[str, pd.DataFrame] = {}

    def __call__(self, **changes: object) -> Contents:
        if self.census_lost and "census" not in changes:
            raise InputError(
                "This result was stored without its census, so it cannot be fitted again. "
                "Run the estimator once more, or give it the census as a file."
            )
        return contents(self.function(**{**self.arguments, **changes}))

    def portable(self) -> "Call":
        """The call as a file keeps it: without the executor, or a census in memory that is large."""
        arguments = {name: value for name, value in self.arguments.items() if name != "executor"}
        census = _portable(arguments.get("census"))
        lost = self.census_lost or (census is None and arguments.get("census") is not None)
        read = {name: table.reset_index(drop=True) for name, table in self.read.items()}
        return Call(self.function, {**arguments, **read, "census": census}, lost)


@dataclass(frozen=True, eq=False, kw_only=True)
class Units:
    """The n sampled units, in the order of the user's rows, as criteria and diagnostics read them.

    The variances, coefficients, `fitted` and `residuals` (by unit, in this order) come from the result.
    Stored results hold the fields from `table` on by name: give a new one a default, and rename none.
    """

    encoding: Encoding
    x: Floats  # (n, p), the columns `encoding.columns`
    call: Call  # has the arguments `formula`, `sample` and `weights`
    table: pd.DataFrame  # the sample with all its columns
    y: Floats  # (n,), on the scale of the fit
    codes: Ints  # (n,), positions in `areas`
    areas: pd.Index  # may hold areas without sample
    method: str  # "reml", "ml", "henderson", "synthetic", "survey_regression" or "bayes"
    family: str = "gaussian"
    spatial: bool = False  # whether the area effects are correlated
    error_scale: Floats | None = None  # (n,), given or from a model for the variances
    effect_scale: Floats | None = None  # one value for each of `areas`
    weights: Floats | None = None  # (n,), the survey weights
    subarea_codes: Ints | None = None  # (n,); no code occurs in two areas
    log_jacobian: float = 0.0  # Σ log T′(y) of the transformation T


def _portable(census: Census) -> Census:
    """Files by their names, a small table as a frame, and None for anything else."""
    if isinstance(census, list | tuple):
        return [os.fspath(each) if isinstance(each, os.PathLike) else each for each in census]
    if isinstance(census, str | os.PathLike):
        return os.fspath(census)
    in_memory = isinstance(census, pd.DataFrame) or hasattr(census, "__arrow_c_stream__")
    if not in_memory or len(census) > _KEPT_CENSUS_ROWS:
        return None
    with silenced():
        return census if isinstance(census, pd.DataFrame) else load_table(census, "census")
