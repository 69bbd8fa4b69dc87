"""The tables of a result, assembled in one place for every estimator."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from smallarea.base.arrays import Floats

try:
    from pandas.api.internals import create_dataframe_from_blocks as _from_blocks
except ImportError:  # before pandas 3
    _from_blocks = None

_COEFFICIENT_COLUMNS = pd.Index(["estimate", "se", "z", "p", "lower", "upper"])
_EFFECT_COLUMNS = pd.Index(["estimate", "se"])


def normal_quantile(level: float) -> float:
    """The z of an equal-tailed interval: 1.96 at 0.95."""
    return float(ndtri((1 + level) / 2))


def normal_interval(estimate: Floats, variance: Floats, level: float) -> tuple[Floats, Floats]:
    """estimate ± z√variance."""
    reach = normal_quantile(level) * np.sqrt(variance)
    return estimate - reach, estimate + reach


def estimates_table(
    index: pd.Index,
    estimate: Floats,
    mse: Floats | None,
    level: float,
    *,
    interval: tuple[Floats, Floats] | None = None,
    in_sample: object = True,
    **more: object,
) -> pd.DataFrame:
    """The `estimates` frame. Without an `interval` it is estimate ± z√mse; without an `mse`, NaN.

    `more` are further columns, such as `direct`, `gamma` or `n`, in the order given; None is skipped.
    """
    mse = np.full(len(index), np.nan) if mse is None else mse
    se = np.sqrt(mse)
    if interval is None:
        interval = normal_interval(estimate, mse, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = se / np.abs(estimate)
    columns = {
        "estimate": estimate,
        "mse": mse,
        "se": se,
        "cv": cv,
        "lower": interval[0],
        "upper": interval[1],
    }
    extra = {name: values for name, values in more.items() if values is not None}
    return _frame({**columns, "in_sample": in_sample, **extra}, index)


def total_columns(sizes: Floats, estimate: Floats, se: Floats | float) -> dict[str, Floats]:
    """The columns that turn means into totals, for areas of these `sizes`."""
    return {"total": sizes * estimate, "total_se": sizes * se}


def coefficient_tables(
    names: Sequence[str] | pd.Index, beta: Floats, covariance: Floats, level: float
) -> dict[str, pd.DataFrame]:
    """`coefficients` and `coefficient_covariance`, as keyword arguments for `Contents`."""
    index = names if isinstance(names, pd.MultiIndex) else pd.Index(names, name="term")
    se = np.sqrt(np.diag(covariance))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = beta / se
    lower, upper = normal_interval(beta, np.diag(covariance), level)
    columns = [beta, se, z, 2 * ndtr(-np.abs(z)), lower, upper]
    return {
        "coefficients": _numbers(columns, index, _COEFFICIENT_COLUMNS),
        "coefficient_covariance": pd.DataFrame(covariance, index=index, columns=index),
    }


def effects_table(index: pd.Index, effects: Floats, variance: Floats) -> pd.DataFrame:
    """The `random_effects` frame, from the predicted effects and the variances of their errors."""
    return _numbers([effects, np.sqrt(np.maximum(variance, 0))], index, _EFFECT_COLUMNS)


def _frame(columns: dict[str, Any], index: pd.Index) -> pd.DataFrame:
    """The frame of some columns. Plain arrays go in as blocks, in a fraction of the constructor's time."""
    if _from_blocks is None or not all(_is_plain(values, len(index)) for values in columns.values()):
        return pd.DataFrame(columns, index=index)
    arrays, places = list(columns.values()), defaultdict(list)
    for j, values in enumerate(arrays):
        places[values.dtype].append(j)
    blocks = [(np.array([arrays[j] for j in own]), np.array(own)) for own in places.values()]
    return _from_blocks(blocks, index=index, columns=_names(tuple(columns)).view())


def _is_plain(values: object, rows: int) -> bool:
    return type(values) is np.ndarray and values.shape == (rows,) and values.dtype.kind in "bif"


@lru_cache(maxsize=64)
def _names(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def _numbers(columns: list[Floats], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    """A frame made from one array, which is several times as quick as from a dict."""
    return pd.DataFrame(np.array(columns, dtype=float).T, index=index, columns=names.view(), copy=False)
