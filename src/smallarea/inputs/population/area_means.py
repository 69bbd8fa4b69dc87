"""The area means of a design's columns, from a table of means or totals."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows, covariate_numbers, numeric_column
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.formulas.linearity import is_linear
from smallarea.inputs.formulas.parse import columns_of, plain_column, squeezed
from smallarea.inputs.labels import spelling
from smallarea.inputs.names import as_named
from smallarea.inputs.responses import check_covariate


def first_rows(codes: Ints, areas: int) -> Ints:
    """The first row of each area; 0 for an area without rows."""
    first = np.zeros(areas, dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def constant_within(values: pd.Series, codes: Ints, first: Ints) -> bool:
    """Whether every row has the value of its area's `first` row. Most columns that vary show it early."""
    is_numeric = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    array = values.to_numpy() if is_numeric else values.array
    for stop in (2000, len(codes)):
        own, leading = array[:stop], array.take(first[codes[:stop]])
        if is_numeric:
            equal = np.array_equal(own, leading, equal_nan=True)
        else:
            equal = pd.Series(own, copy=False).equals(pd.Series(leading, copy=False))
        if not equal:
            return False
    return True


def design_means(
    encoding: Encoding,
    table: pd.DataFrame,
    rows: Rows,
    divisor: Floats | None,
    sample: pd.DataFrame,
    codes: Ints,
) -> Floats:
    """The means (M, p), for a `sample` whose `codes` are rows of `table`. Totals come with their `divisor`.

    A term is evaluated at the means of its columns where that is exact: where it is linear in those that
    vary within areas. Any other term needs columns of its own, named as its coefficients are.
    """
    sample = as_named(sample, encoding.formula.covariate_columns, "the sample")
    fixed = _area_level_columns(encoding, table, rows, divisor, sample, codes)

    def mean(name: Hashable) -> Floats:
        values = numeric_column(table, name, rows, "part of the formula")
        check_covariate(values, table, name, rows.source)
        return values if divisor is None else values / divisor

    if encoding.spec is None:  # Each term is a column of numbers, so there is nothing to evaluate.
        means = np.ones((len(table), len(encoding.columns)), order="F")
        for j in range(encoding.formula.intercept, len(encoding.columns)):
            name = encoding.columns[j]
            means[:, j] = covariate_numbers(fixed[name], rows) if name in fixed else mean(name)
        return means
    varying = [name for name in encoding.formula.covariate_columns if name not in fixed]
    headers = {squeezed(name): name for name in table.columns}
    given: dict[int, Hashable] = {}
    needed: dict[str, None] = {}
    for term, positions in encoding.term_columns.items():
        own = {j: headers.get(squeezed(encoding.columns[j])) for j in positions}
        is_number = plain_column(term) is not None and plain_column(term) not in encoding.levels
        if not positions or (not is_number and None not in own.values()):
            given |= own
        elif is_linear(term, varying, encoding.levels):
            needed |= dict.fromkeys(columns_of(term))
        else:
            raise _not_from_means(term, [encoding.columns[j] for j in positions], varying, encoding, rows)
    # Columns that no evaluated term reads are filled from the sample, so that the formula can be evaluated.
    columns = {name: fixed[name].array if name in fixed else mean(name) for name in needed}
    for name in encoding.formula.covariate_columns:
        if name not in columns:
            columns[name] = sample[name].array.take(np.zeros(len(table), dtype=int))
    frame = pd.DataFrame(columns, index=range(len(table)), copy=False)
    means = np.array(encoding.encode(frame, rows))
    for j, header in given.items():
        means[:, j] = mean(header)
    return means


def _area_level_columns(
    encoding: Encoding,
    table: pd.DataFrame,
    rows: Rows,
    divisor: Floats | None,
    sample: pd.DataFrame,
    codes: Ints,
) -> dict[str, pd.Series]:
    """The covariates that are constant within areas and agree with the table, with each area's value."""
    first = first_rows(codes, len(table))
    sampled = np.bincount(codes, minlength=len(table)) > 0
    fixed = {}
    for name in encoding.formula.covariate_columns:
        if not constant_within(sample[name], codes, first):
            continue
        seen = sample[name].iloc[first]
        if name not in table.columns:
            if sampled.all() and len(codes) >= 2 * len(table):
                warn(f"Column {name!r} is not in {rows.source}. It is constant within areas of the sample, "
                     "and was taken from there as an area-level covariate.")  # fmt: skip
                fixed[name] = seen
        elif name in encoding.levels:
            differs = np.array([spelling(a) != spelling(b) for a, b in zip(seen, table[name], strict=True)])
            remedy = "An area-level factor must have the same category in both."
            rows.refuse(differs & sampled, f"Column {name!r}", "differs from the sample's", remedy)
            fixed[name] = table[name]
        else:
            values, known = numeric_column(table, name, rows), seen.to_numpy(dtype=float)[sampled]
            # Among totals, an area-level covariate may stand as itself or as its total.
            for reading in [values] if divisor is None else [values / divisor, values]:
                if (np.abs(reading[sampled] - known) <= 1e-6 * np.abs(known).max()).all():
                    fixed[name] = pd.Series(reading)
                    break
            if name not in fixed and len(codes) > sampled.sum():
                warn(
                    f"Column {name!r} is constant within areas of the sample, but {rows.source} gives it "
                    "other values. If it is an area-level covariate, make the two agree."
                )
    return fixed


def _not_from_means(
    term: str, columns: list[str], varying: list[str], encoding: Encoding, rows: Rows
) -> InputError:
    read = [name for name in columns_of(term) if name in varying]
    factors = [name for name in read if name in encoding.levels]
    why = (
        f"it needs each category's share of the area, as {listing(factors)} is not given by area there"
        if factors
        else f"it is not linear, so its mean cannot be had from the means of {listing(read)}"
    )
    return InputError(
        f"The term {term.replace('`', '')} cannot be worked out from {rows.source}: {why}. Give census= "
        f"(one row per unit), or add to the table the column{'s' * (len(columns) > 1)} "
        f"{listing(columns, most=20)}."
    )
