"""Lists and matrices of neighbours, checked and turned into labels with a sparse matrix of weights."""

import ast
import os
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy  # It loads scipy.sparse when that is first used.

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, counted, listing, quoted
from smallarea.base.notes import warn
from smallarea.base.types import Sparse, Table
from smallarea.inputs.key import Key, flat_index, regrouped
from smallarea.inputs.labels import appended, match, match_all, mismatch, overlap, united, unmatched
from smallarea.inputs.tables import ROW_NAMES, is_from, load_table

_PART = r"""(?:0|-?[1-9][0-9]{0,17}|'[^'\\\n\0]*'|"[^"\\\n\0]*")"""
_ROLES = (("area", "focal", "from"), ("neighbor", "neighbour", "to"), ("weight", "weights", "w"))


def from_table(table: Table, areas: object) -> tuple[pd.Index, Sparse]:
    """From rows of area, neighbour and optionally weight."""
    frame = load_table(table, "The list of neighbours", labels=lambda names: _roles(names)[0][:2])
    columns = _columns(frame)
    unnamed = frame[columns[0]].isna()
    if unnamed.any():
        raise InputError(
            f"Column {quoted(columns[0])} of the list of neighbours is empty in rows "
            f"{listing(np.flatnonzero(unnamed) + 1)}. Name the area, or drop these rows."
        )
    paired = frame[frame[columns[1]].notna()]
    own_codes, own = pd.factorize(pd.Index(np.asarray(frame[columns[0]])))
    other_codes, others = pd.factorize(pd.Index(np.asarray(paired[columns[1]])))
    labels, at = united(own, others, match(others, own, "the column of neighbours", "the column of areas"))
    labels = _as_tuples(labels)
    if isinstance(table, str | os.PathLike) and overlap(labels, pd.Index(columns[:2])):
        raise InputError(
            f"The list of neighbours starts with {listing(columns[:2])}, which look like areas. Add a first "
            "row with the names of the columns: area, neighbor."
        )
    first, second = own_codes[frame[columns[1]].notna()], at[other_codes]
    if areas is not None:
        given = _distinct(areas)
        at = match_all(labels, given, "the list of neighbours", "areas=")
        labels, first, second = given, at[first], at[second]
    if not len(labels):
        raise InputError("The list of neighbours has no rows.")
    weights = _numbers(paired[columns[2]]) if len(columns) > 2 else np.ones(len(paired))
    return labels, _assembled(labels, first, second, weights)


def from_square(matrix: Table, areas: object) -> tuple[pd.Index, Sparse]:
    """From a square array, or a table whose columns are the areas."""
    is_table = isinstance(matrix, str | os.PathLike | pd.DataFrame | pa.Table)
    if is_table or is_from(matrix, "polars", "DataFrame"):
        matrix, areas = _labelled_square(matrix, areas)
    try:
        given = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
        weights = scipy.sparse.csr_array(given)
    except (TypeError, ValueError) as error:
        raise InputError("The matrix of neighbours must be a square array of numbers.") from error
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1] or not weights.shape[0]:
        raise InputError(f"The matrix of neighbours must be square, but has shape {weights.shape}.")
    if areas is None:
        raise InputError("Areas are matched by label: give the label of each row of the matrix with areas=.")
    labels = _distinct(areas)
    if len(labels) != weights.shape[0]:
        raise InputError(
            f"The matrix has {counted(weights.shape[0], 'row')}, but areas= has "
            f"{counted(len(labels), 'label')}."
        )
    return labels, weights


def mutual(labels: pd.Index, matrix: Sparse) -> Sparse:
    """The checked weights without a diagonal. A pair given in one direction gets its weight in the other."""
    entries = scipy.sparse.coo_array(matrix, dtype=float)
    bad = ~(np.isfinite(entries.data) & (entries.data >= 0))
    if bad.any():
        raise InputError(
            f"The weights of {_pairs(labels, entries.row[bad], entries.col[bad])} are negative, infinite or "
            "missing. A weight is positive for neighbours and otherwise zero."
        )
    own = (entries.row == entries.col) & (entries.data > 0)
    if own.any():
        warn(
            f"An area is not its own neighbour. That link was left out for "
            f"{listing(labels[entries.row[own]])}."
        )
    keep = (entries.data > 0) & ~own
    places = entries.row[keep], entries.col[keep]
    weights = scipy.sparse.csr_array((entries.data[keep], places), entries.shape)
    missing = scipy.sparse.coo_array(weights.T - weights.T * (weights > 0))
    if 0 < missing.nnz < weights.nnz:
        warn(
            f"Some neighbours are listed in one direction only: {_pairs(labels, missing.col, missing.row)}. "
            "They now hold in both. Check the list if that was not meant."
        )
    weights = scipy.sparse.csr_array(weights + missing)
    weights.sort_indices()
    return weights


def placed(labels: pd.Index, areas: pd.Index, *, extend: bool) -> tuple[pd.Index, Ints]:
    """A table's labels, followed by those that only the graph has, and the position of each in `areas`."""
    at = match(labels, areas, "the table", "the graph")
    rest = unmatched(areas, at)
    if (at < 0).any() or (len(rest) and not extend):
        remedies = ["Correct the labels."] * bool((at < 0).any() and len(rest))
        if (at < 0).any():
            remedies.append(
                "An area without neighbours must be in the graph too: in a list of neighbours, give it a row "
                "whose neighbour is empty, or list it in areas= of sa.Graph.from_edges."
            )
        if len(rest) and not extend:
            remedies.append(
                "Give each area of the graph a row with its covariates, even if it has no direct estimate, "
                "or make the graph without it."
            )
        raise InputError(" ".join([mismatch(labels, areas, at, "the table", "the graph"), *remedies]))
    return appended(labels, areas[rest]), np.append(at, rest)


def _as_tuples(labels: pd.Index) -> pd.Index:
    """The labels of a `Key`, where a file has them as `Graph.edges` wrote them: (1, 'Central')."""
    if labels.inferred_type != "string" or not labels.str.fullmatch(rf"\({_PART}(?:, {_PART})+\)").all():
        return labels
    return flat_index(map(ast.literal_eval, labels))


def _roles(names: Sequence[Hashable]) -> tuple[list[Hashable], list[Hashable]]:
    """The columns of area, neighbour and weight, by their usual names or else in order; and those left over.

    None stands for a column that is not there.
    """
    names = names[1:] if len(names) > 2 and names[0] in ROW_NAMES else names
    named = {str(name).strip().lower(): name for name in names}
    found = [next((named[word] for word in words if word in named), None) for words in _ROLES]
    free = [name for name in names if name not in found]
    columns = [name if name is not None or not free else free.pop(0) for name in found]
    return columns, free if None in found else []


def _columns(frame: pd.DataFrame) -> list[Hashable]:
    """The two or three columns that count. An id or a distance must not pass for a weight unnoticed."""
    names = list(frame.columns)
    (area, neighbor, weight), spare = _roles(names)
    if area is None or neighbor is None or spare:
        raise InputError(
            "A list of neighbours has two or three columns: area, neighbor and optionally weight. "
            f"This one has {listing(names)}."
        )
    if isinstance(weight, str) and weight.strip().lower() not in _ROLES[2]:
        warn(
            f"Column {weight!r} of the list of neighbours is taken for weights, which are larger for closer "
            "neighbours. Name it 'weight' to confirm that, or leave it out."
        )
    return [area, neighbor] if weight is None else [area, neighbor, weight]


def _distinct(areas: Any) -> pd.Index:
    if isinstance(areas, pd.MultiIndex):
        areas = regrouped(areas, [Key(*(j if name is None else name for j, name in enumerate(areas.names)))])
    is_array = isinstance(areas, np.ndarray | pd.Index | pd.Series)
    is_list = isinstance(areas, Iterable) and not isinstance(areas, str | pd.DataFrame)
    values = np.asarray(areas) if is_array else list(areas) if is_list else None
    if values is None or (
        np.ndim(values) != 1 and (is_array or not all(isinstance(v, tuple) for v in values))
    ):
        raise InputError("areas= must be a list of labels, one for each area.")
    labels = pd.Index(values, name=getattr(areas, "name", None), tupleize_cols=False)
    if (empty := labels.isna()).any():
        raise InputError(f"The labels of the areas are empty at {listing(np.flatnonzero(empty) + 1)}.")
    if not labels.is_unique:
        raise InputError(f"The graph lists {listing(labels[labels.duplicated()].unique())} more than once.")
    return labels


def _numbers(column: pd.Series) -> Floats:
    values = pd.to_numeric(column, errors="coerce")
    if (stray := values.isna() & column.notna()).any():
        raise InputError(
            f"Column {quoted(column.name)} must hold the neighbours' weights, but has "
            f"{listing(column[stray].unique(), most=3)}. Leave it out if it holds something else."
        )
    return values.to_numpy(dtype=float, na_value=np.nan)


def _assembled(labels: pd.Index, first: Ints, second: Ints, weights: Floats) -> Sparse:
    rows = pd.DataFrame({"first": first, "second": second, "weight": weights}).drop_duplicates()
    clash = rows[rows.duplicated(["first", "second"])]
    if len(clash):
        pairs = _pairs(labels, clash["first"].to_numpy(), clash["second"].to_numpy())
        raise InputError(
            f"The list of neighbours gives {pairs} different weights. Keep one row for each pair."
        )
    return scipy.sparse.csr_array((rows["weight"], (rows["first"], rows["second"])), shape=(len(labels),) * 2)


def _labelled_square(table: Table, areas: object) -> tuple[Floats, object]:
    """The numbers and labels of a table. Rows and columns that both have labels are matched by them."""
    frame = table if isinstance(table, pd.DataFrame) else load_table(table, "The matrix of neighbours")
    if frame.shape[1] == frame.shape[0] + 1:
        frame = frame.set_index(frame.columns[0])
    values = np.column_stack([_numbers(column) for _, column in frame.items()] or [np.empty(0)])
    counted_rows, counted_columns = (_is_position(index) for index in frame.axes)
    if values.shape[0] != values.shape[1] or (counted_rows and counted_columns):
        return values, areas
    if counted_rows or counted_columns:
        own = frame.columns if counted_rows else frame.index
    else:
        own = _distinct(frame.index)
        values = values[:, match_all(own, _distinct(frame.columns), "the matrix's rows", "its columns")]
    if areas is None or ((counted_rows or counted_columns) and not overlap(own, _distinct(areas))):
        return values, own if areas is None else areas
    at = match_all(_distinct(areas), _distinct(own), "areas=", "the matrix")
    if len(at) < len(own):
        raise InputError(f"areas= lacks {listing(own.delete(at))}, which the matrix has.")
    return values[np.ix_(at, at)], areas


def _is_position(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0 and index.step == 1


def _pairs(labels: pd.Index, first: Ints, second: Ints) -> str:
    return listing(pd.MultiIndex.from_arrays([labels[first], labels[second]]), most=4)
