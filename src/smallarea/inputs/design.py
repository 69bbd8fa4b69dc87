"""From a formula and a table to the response and the design matrix, and on to other tables."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning
from scipy.linalg import solve_triangular

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows, covariate, numbers, numeric_column
from smallarea.inputs.design_size import require_room
from smallarea.inputs.formula import FUNCTIONS, ModelFormula, plain_column
from smallarea.inputs.labels import match, note_near_twins

# A column is redundant when the others explain all but this share of its spread, or all but rounding.
_UNEXPLAINED = 1e-7
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Encoding:
    """How a formula turns a table into columns. It is small, and it pickles.

    `columns` names the p columns that were kept, and `term_columns` gives those of each term.
    `to_basis` (p, p) is the upper triangular T for which XT has orthonormal columns on the fitted rows.
    Kernels work on XT, whatever the scales of the covariates; their coefficients b give β = Tb.
    """

    formula: ModelFormula
    columns: tuple[str, ...]
    term_columns: Mapping[str, tuple[int, ...]]
    levels: Mapping[str, pd.Index]
    to_basis: Floats
    kept: Ints
    spec: Any

    def encode(self, table: pd.DataFrame, rows: Rows) -> Floats:
        """The design matrix of another table, such as a piece of a census."""
        self.formula.require_columns(table.columns, rows.source, response=False)
        columns = {
            name: self._known_levels(table[name], rows)
            if name in self.levels
            else numeric_column(table, name, rows)
            for name in self.formula.covariate_columns
        }
        x, _, _ = _matrix(self.formula, columns, len(table), rows, self.spec)
        return x if len(self.kept) == x.shape[1] else x[:, self.kept]

    def _known_levels(self, values: pd.Series, rows: Rows) -> pd.Categorical:
        given: pd.Categorical = covariate(values, rows, categorical=True)
        levels = self.levels[values.name]
        found = match(given.categories, levels, f"column {values.name!r} of {rows.source}", "the sample")
        codes = found[given.codes]
        _refuse_new_levels(values.name, given.categories[found < 0], codes < 0, rows)
        return pd.Categorical.from_codes(codes, levels)


def build_design(
    formula: ModelFormula, table: pd.DataFrame, rows: Rows, fitted: Bools | None = None
) -> tuple[Floats, Encoding]:
    """The design matrix of all rows, and its encoding. Only the `fitted` rows (default: all) have a response.

    Columns that are redundant on those rows are dropped, with a warning.
    """
    formula.require_columns(table.columns, rows.source, response=False)
    categorical = formula.categorical_columns
    columns: dict[str, Any] = {
        name: covariate(table[name], rows, categorical=name in categorical)
        for name in formula.covariate_columns
    }
    levels = {
        name: values.categories for name, values in columns.items() if isinstance(values, pd.Categorical)
    }
    require_room(formula, columns, len(table))
    for name, labels in levels.items():
        if labels.inferred_type == "string":
            note_near_twins(labels.rename(name), rows.source)
    if fitted is not None:
        for name, labels in levels.items():
            codes = columns[name].codes
            absent = np.bincount(codes[fitted], minlength=len(labels)) == 0
            _refuse_new_levels(name, labels[absent], absent[codes], rows)
    x, names, spec = _matrix(formula, columns, len(table), rows, None)
    kept, to_basis = independent_columns(
        x if fitted is None or fitted.all() else x[fitted], formula.intercept
    )
    if not len(kept):
        raise InputError(f"The formula {str(formula)!r} leaves no column to fit. Keep the intercept.")
    if len(kept) < len(names):
        _warn_dropped(x, names, kept, to_basis, rows, np.ones(len(x), bool) if fitted is None else fitted)
        x = x[:, kept]
    place = {j: i for i, j in enumerate(kept.tolist())}
    term_columns = {
        term: tuple(place[j] for j in js if j in place) for term, js in _term_columns(formula, spec)
    }
    return x, Encoding(formula, tuple(names[j] for j in kept), term_columns, levels, to_basis, kept, spec)


def response_values(
    formula: ModelFormula, table: pd.DataFrame, rows: Rows, *, missing: bool = False
) -> Floats:
    """The left side of the formula, evaluated. With `missing`, NaN is allowed."""
    assert formula.response is not None
    if (name := plain_column(formula.response)) is not None:
        return numeric_column(table, name, rows, "the response", missing=missing)
    alone = ModelFormula(None, (formula.response,), intercept=False)
    alone.require_columns(table.columns, rows.source)
    columns = {
        name: table[name].array
        if name in alone.categorical_columns
        else numeric_column(table, name, rows, missing=missing)
        for name in alone.covariate_columns
    }
    require_room(alone, columns, len(table))
    frame = pd.DataFrame(columns)
    given = frame.notna().all(axis=1).to_numpy()
    with _evaluating(formula):
        matrix = _formulaic(alone).get_model_matrix(frame, **_EVALUATION)
    subject = f"The response {formula.response_name}"
    if matrix.shape[1] != 1:
        raise InputError(f"{subject} must give one number for each row.")
    values = np.where(given, np.asarray(matrix, dtype=float)[:, 0], np.nan)
    rows.refuse(given & ~np.isfinite(values), subject, "is not defined", "Check the values there.")
    return numbers(pd.Series(values), subject, rows, missing=missing)


def independent_columns(x: Floats, intercept: bool) -> tuple[Ints, Floats]:
    """The columns that the earlier ones do not explain, and the T that makes them orthonormal."""
    if not x.size:
        return np.arange(0), np.zeros((0, 0))
    # A QR in pieces is as stable as one on the whole, and stays in the processor's cache.
    step = max(4096, 8 * x.shape[1])
    pieces = [_triangle(x[start : start + step]) for start in range(0, len(x), step)]
    r = _triangle(np.concatenate(pieces))
    size = np.abs(r).max(axis=0)
    unit = r / np.where(size > 0, size, 1)
    floor = np.maximum(
        _UNEXPLAINED * np.linalg.norm(unit[int(intercept) :], axis=0), _ROUNDING * np.sqrt(len(pieces))
    )
    kept: list[int] = []
    basis = np.empty((len(r), len(r)))
    for j, rest in enumerate(unit.T):
        for _ in range(2):
            rest = rest - basis[: len(kept)].T @ (basis[: len(kept)] @ rest)
        if len(kept) < len(r) and np.linalg.norm(rest) > floor[j]:
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(j)
    if not kept:
        return np.arange(0), np.zeros((0, 0))
    triangle = _triangle(r[:, kept])
    triangle *= np.sign(np.diag(triangle))[:, None]
    return np.array(kept), solve_triangular(triangle, np.eye(len(kept)), check_finite=False)


def _triangle(x: Floats) -> Floats:
    return np.asarray(np.linalg.qr(x, mode="r"))


_EVALUATION: dict[str, Any] = {"output": "numpy", "na_action": "ignore", "context": FUNCTIONS}


def _matrix(
    formula: ModelFormula, columns: Mapping[str, Any], count: int, rows: Rows, spec: Any
) -> tuple[Floats, list[str], Any]:
    """Every column of the design, with its name. Numeric columns alone need no help from formulaic."""
    plain = [plain_column(term) for term in formula.terms]
    if all(name is not None and isinstance(columns[name], np.ndarray) for name in plain):
        x = np.ones((count, formula.intercept + len(plain)), order="F")
        for j, name in enumerate(plain, start=formula.intercept):
            x[:, j] = columns[str(name)]
        return x, ["Intercept"] * formula.intercept + [str(name) for name in plain], None
    frame = pd.DataFrame(columns, index=range(count), copy=False)
    with _evaluating(formula):
        if spec is None:
            matrix = _formulaic(formula).get_model_matrix(frame, **_EVALUATION)
        else:
            matrix = spec.get_model_matrix(frame, context=FUNCTIONS)
        x = np.asarray(matrix, dtype=float)
    names = [name.replace("`", "") for name in matrix.model_spec.column_names]
    for j in np.flatnonzero(~np.isfinite(x).all(axis=0)).tolist():
        remedy = "Check the values there: a logarithm, for one, needs positive numbers."
        rows.refuse(~np.isfinite(x[:, j]), f"The term {names[j]}", "is not defined", remedy)
    return x, names, matrix.model_spec


def _formulaic(formula: ModelFormula) -> Any:
    return Formula(" + ".join([str(int(formula.intercept)), *formula.terms]), _ordering="none")


@contextmanager
def _evaluating(formula: ModelFormula) -> Iterator[None]:
    """Turn formulaic's failures into input errors. It would code a new category as the reference level."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except Exception as error:
        reason = re.sub(r"\s+", " ", str(error)).partition(" They are being cast")[0][:300]
        reason += " Write a power as x**2." * ("xor" in reason)
        raise InputError(f"Cannot evaluate the formula {str(formula)[:200]!r}: {reason}") from error


def _term_columns(formula: ModelFormula, spec: Any) -> Iterator[tuple[str, list[int]]]:
    if spec is None:
        positions = [[j] for j in range(formula.intercept + len(formula.terms))]
    else:
        positions = list(spec.term_indices.values())
    return zip(formula.terms, positions[formula.intercept :], strict=True)


def _refuse_new_levels(name: object, new: pd.Index, where: Bools, rows: Rows) -> None:
    rows.refuse(
        where,
        f"Column {name!r}",
        f"has {listing(new)}, which the sample lacks,",
        "Its effect cannot be estimated: merge it with another category, or leave the column out.",
    )


def _warn_dropped(
    x: Floats, names: list[str], kept: Ints, to_basis: Floats, rows: Rows, fitted: Bools
) -> None:
    if fitted.sum() < len(names):  # the estimator refuses so few rows, and says why
        return
    dropped = np.setdiff1d(np.arange(len(names)), kept)
    message = (
        f"Dropped {listing([names[j] for j in dropped])} from the model: in the sample, constant or a "
        "combination of the other columns."
    )
    if not fitted.all():
        basis, columns = x[:, kept] @ to_basis, x[:, dropped]
        rest = np.abs(columns - basis @ (basis[fitted].T @ columns[fitted]))
        if (apart := (rest > 1e-6 * np.abs(columns).max(axis=0)).any(axis=1) & ~fitted).any():
            message += f" That is not so in {rows.name(apart)}: the prediction there misses that effect."
    warn(message)
