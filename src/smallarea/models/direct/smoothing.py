"""Generalised variance functions: sampling variances smoothed over the areas."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.base.types import Table
from smallarea.inputs.columns import Rows, numeric_column, require_positive
from smallarea.inputs.formulas.design import build_design
from smallarea.inputs.formulas.parse import ModelFormula, parse_formula, plain_column
from smallarea.inputs.key import Key, expanded
from smallarea.inputs.labels import require_unique, row_labels
from smallarea.inputs.names import as_named
from smallarea.inputs.tables import load_table
from smallarea.models.direct.domains import area_columns
from smallarea.results.result import Result, contents

_SOURCE = "the direct estimates"


def smooth_variances(
    formula: str, direct: Result | Table, *, area: str | Key | Sequence[str | Key] | None = None
) -> pd.Series:
    """Replace noisy sampling variances by a regression's, and fill in those that are zero or missing.

    The logarithm of the variance is fitted to the terms by least squares, and an area's smoothed variance is
    exp(fit + s²/2), s² being the residual variance (Wolter 2007, chapter 7).

    Args:
        formula: The column of variances and the terms, as in "mse ~ log(n)" or "mse ~ estimate * n". The
            logarithm of the left side is taken for you.
        direct: A result of `direct` or `greg`, or a table with one row for each area.
        area: For a table, its column of areas (two columns for a panel). By default its index.

    Returns:
        The variances by area, for `variance=` in `fay_herriot`. An area without a sample has NaN.
    """
    model = parse_formula(formula)
    name = plain_column(model.response or "")
    if name is None or name in ("se", "cv"):
        raise InputError(
            f"The left side of {str(model)!r} must be the column of variances itself, as in 'mse ~ log(n)'. "
            "Its logarithm is taken for you."
        )
    table, labels = _table(direct, area)
    model = model.over(table.columns, without=area_columns(area))
    table = as_named(table, model.columns, _SOURCE)
    require_unique(labels, _SOURCE, "Keep one indicator; for a panel, give area= the area and the period.")
    model.require_columns(table.columns, _SOURCE)
    given = numeric_column(table, name, Rows(_SOURCE, labels), missing=True, margin=True)
    require_positive(given, f"Column {name!r}", Rows(_SOURCE, labels), zero=True)
    wanted = _predictable(model, table, np.isnan(given), labels)
    rows, fitted = Rows(_SOURCE, labels[wanted]), given[wanted] > 0
    if fitted.sum() <= len(model.terms) + model.intercept:
        raise _too_few(model, fitted)
    x, encoding = build_design(model, table[wanted], rows, fitted)
    if fitted.sum() <= x.shape[1]:
        raise _too_few(model, fitted)
    basis, logs = x @ encoding.to_basis, np.log(given[wanted][fitted])
    fit = basis @ (logs @ basis[fitted])
    smoothed = np.full(len(labels), np.nan)
    smoothed[wanted] = np.exp(fit + ((logs - fit[fitted]) ** 2).sum() / (len(logs) - x.shape[1]) / 2)
    if not fitted.all():
        warn(f"The variance is zero or missing in {rows.name(~fitted)}, and was predicted from the others.")
    return expanded(pd.Series(smoothed, index=labels, name=name))


def _table(direct: Result | Table, area: object) -> tuple[pd.DataFrame, pd.Index]:
    if isinstance(direct, Result):
        inside = contents(direct)
        if inside.layout == "stacked":
            names = inside.part_names
            raise InputError(f"This result holds {listing(names)}. Give one: direct[{names[0]!r}].")
        if area is not None and area_columns(area) != list(inside.estimates.index.names):
            raise InputError("A result brings its own areas. Leave area= out.")
        table, more = inside.estimates, inside.area_table
        if more is not None:
            table = table.join(more[[name for name in more if name not in table]])
        return load_table(expanded(table), "direct"), table.index
    table = load_table(direct, "direct", labels=area_columns(area))
    if area is not None:
        return table, row_labels(table, area_columns(area), _SOURCE)
    if not isinstance(direct, pd.DataFrame) or (direct.index.dtype.kind == "i" and direct.index.name is None):
        raise InputError("Name the table's column of areas with area=: variances are matched by label.")
    return table, direct.index


def _predictable(model: ModelFormula, table: pd.DataFrame, lacks_variance: Bools, labels: pd.Index) -> Bools:
    """The areas that have a sample, and either a variance or all the terms."""
    sampled = np.ones(len(table), dtype=bool)
    if "in_sample" in table:
        sampled = ~table["in_sample"].isin([False]).to_numpy()  # Stata stores it as 0 and 1
    blank = sampled & lacks_variance & table[list(model.covariate_columns)].isna().any(axis=1).to_numpy()
    if blank.any():
        warn(
            f"The variance stays missing in {Rows(_SOURCE, labels).name(blank)}, where a term is missing too."
        )
    return sampled & ~blank


def _too_few(model: ModelFormula, fitted: Bools) -> InputError:
    return InputError(
        f"There is a positive variance for {counted(int(fitted.sum()), 'area')}: too few for {str(model)!r}. "
        "Use fewer terms."
    )
