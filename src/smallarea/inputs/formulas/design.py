"""From a formula and a table to the response and the design matrix, and on to other tables."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dgeqrf, dtrtri

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.codebook import entry, value_labels_known
from smallarea.inputs.columns import (
    Rows,
    clean_floats,
    column,
    covariate,
    covariate_categories,
    covariate_numbers,
    numbers,
    numeric_column,
)
from smallarea.inputs.formulas.design_size import Columns, require_room
from smallarea.inputs.formulas.parse import ModelFormula, functions, plain_column
from smallarea.inputs.labels import match, note_near_twins
from smallarea.inputs.responses import check_covariate, note_codes, response_column

Spec: TypeAlias = Any  # formulaic's ModelSpec, or None

# A column is redundant when the others explain all but this share of its spread, or all but rounding.
_UNEXPLAINED = 1e-7
_ROUNDING = 1e-13
# A call of anything else, or a method, may look at the whole column.
_ROW_BY_ROW = r"(?:np\.)?(?:log\w*|exp|sqrt|abs|minimum|maximum|where|I|C|factor)"
_OTHER_CALL = rf"(?<![\w.])(?!{_ROW_BY_ROW}\()[\w.]+\(|\.\s*[^\d\s]|\["
_MISSED, _RARE = 7, 0.05  # the most rows expected of a category that chance left out, and its largest share
_PROBE_ROWS = 64


@dataclass(frozen=True, eq=False)
class Encoding:
    """How a formula turns a table into columns. It is small, and it pickles.

    `columns` names the p columns that were kept, and `term_columns` gives those of each term.
    `to_basis` (p, p) is the upper triangular T for which XT has orthonormal columns on the fitted rows.
    Kernels work on XT, whatever the scales of the covariates; their coefficients b give β = Tb. `spec` is
    formulaic's, or None for plain numbers. `probe` holds some of the sample's rows, with their design, if a
    term may depend on the other rows of its table. `codes` are those of the levels that are value labels.
    With `counts`, the sample's rows by level, a category that it missed by chance counts as its commonest.
    """

    formula: ModelFormula
    columns: tuple[str, ...]
    term_columns: Mapping[str, tuple[int, ...]]
    levels: Mapping[str, pd.Index]
    to_basis: Floats
    kept: Ints
    spec: Spec
    probe: tuple[pd.DataFrame, Floats] | None = None
    codes: Mapping[str, Mapping[str, float] | None] = field(default_factory=dict)
    counts: Mapping[str, Ints] | None = None

    def encode(self, table: pd.DataFrame, rows: Rows) -> Floats:
        """The design matrix of another table, such as a piece of a census."""
        self.formula.require_columns(table.columns, rows.source, response=False)
        if self._unsteady:
            raise InputError(
                f"The term {listing(self._unsteady)} depends on the other rows of its table, so it would not "
                "mean in the population what it means in the sample. Write it with a number, as in "
                "I((x - 40)**2), or as center(x) or poly(x, 2) alone; or add it as a column to both tables."
            )
        columns: dict[str, Floats | pd.Categorical] = {}
        for name in self.formula.covariate_columns:
            values = column(table, name, rows.source)
            if name in self.levels:
                columns[name] = self._known_levels(name, values, rows)
            else:
                columns[name] = covariate_numbers(values, rows)
                check_covariate(columns[name], table, name, rows.source)
        x, _, _ = _matrix(self.formula, columns, len(table), rows, self.spec)
        return x if len(self.kept) == x.shape[1] else x[:, self.kept]

    @cached_property
    def _unsteady(self) -> list[str]:
        """The terms that give other values on parts of the sample than on the whole.

        formulaic keeps no state for `x - x.mean()`, and loses that of a transform that a term calls twice.
        """
        if self.probe is None:
            return []
        frame, whole = self.probe
        differs = np.zeros(whole.shape[1], dtype=bool)
        for part in (np.arange(len(frame))[::-1], *np.array_split(np.arange(len(frame)), min(3, len(frame)))):
            columns = {
                name: values.array[part] if name in self.levels else values.to_numpy()[part]
                for name, values in frame.items()
            }
            try:
                x = _matrix(self.formula, columns, len(part), Rows(""), self.spec)[0][:, self.kept]
            except InputError:
                return [term for term in self.formula.terms if re.search(_OTHER_CALL, term)]
            differs |= (np.abs(x - whole[part]) > 1e-9 * np.abs(whole).max(axis=0)).any(axis=0)
        return [term for term, own in self.term_columns.items() if differs[list(own)].any()]

    def _known_levels(self, name: str, values: pd.Series, rows: Rows) -> pd.Categorical:
        given = covariate_categories(values, rows)
        levels = self.levels[name]
        with value_labels_known(codes=[self.codes.get(name), entry(values, values.name).get("codes")]):
            found = match(given.categories, levels, f"column {name!r} of {rows.source}", "the sample")
        codes, new = found[given.codes], given.categories[found < 0]
        if self.counts and 0 < (codes < 0).mean() <= min(_MISSED / self.counts[name].sum(), _RARE):
            commonest = self.counts[name].argmax()
            warn(
                f"Column {name!r} of {rows.source} has {listing(new)}, which the sample lacks, in "
                f"{rows.name(codes < 0)}. They count as {listing(levels[[commonest]])}, the commonest, and "
                "no interval allows for that. If another category is more like it, merge the two."
            )
            codes = np.where(codes < 0, commonest, codes)
        _refuse_new_levels(name, new, codes < 0, rows)
        return pd.Categorical.from_codes(codes, levels)


def build_design(
    formula: ModelFormula, table: pd.DataFrame, rows: Rows, fitted: Bools | None = None, lenient: bool = False
) -> tuple[Floats, Encoding]:
    """The design matrix of all rows, and its encoding. Only the `fitted` rows (default: all) have a response.

    Columns that are redundant on those rows are dropped, with a warning. A `lenient` encoding takes rare
    categories that the sample lacks.
    """
    formula.require_columns(table.columns, rows.source, response=False)
    categorical = formula.categorical_columns
    columns: dict[str, Floats | pd.Categorical] = {}
    for name in formula.covariate_columns:
        if name in categorical or (clean := clean_floats(table, name)) is None:
            columns[name] = covariate(column(table, name, rows.source), rows, categorical=name in categorical)
        else:
            columns[name] = clean
        check_covariate(columns[name], table, name, rows.source)
    factors = {name: values for name, values in columns.items() if isinstance(values, pd.Categorical)}
    levels = {name: values.categories for name, values in factors.items()}
    require_room(formula, columns, len(table))
    for name, labels in levels.items():
        note_near_twins(labels.rename(name), rows.source)
        if len(labels) == 1:
            warn(
                f"Column {name!r} of {rows.source} is {listing(labels)} in every row, so it has no effect to "
                "estimate. Check the column, or leave it out."
            )
        if fitted is not None:
            codes = factors[name].codes
            absent = np.bincount(codes[fitted], minlength=len(labels)) == 0
            _refuse_new_levels(name, labels[absent], absent[codes], rows)
    x, names, spec = _matrix(formula, columns, len(table), rows, None)
    sample = x if fitted is None or fitted.all() else x[fitted]
    kept, to_basis = independent_columns(sample, formula.intercept)
    if not len(kept):
        raise InputError(f"The formula {str(formula)!r} leaves no column to fit. Keep the intercept.")
    if len(kept) < len(names):
        _warn_dropped(x, names, kept, to_basis, rows, np.ones(len(x), bool) if fitted is None else fitted)
        x = x[:, kept]
    place = {j: i for i, j in enumerate(kept.tolist())}
    spans = [[j] for j in range(len(names))] if spec is None else list(spec.term_indices.values())
    term_columns = {
        term: tuple(place[j] for j in span if j in place)
        for term, span in zip(formula.terms, spans[formula.intercept :], strict=True)
    }
    may_depend = spec is not None and any(re.search(_OTHER_CALL, term) for term in formula.terms)
    probe = _probe(columns, x) if may_depend else None
    kept_names = tuple(names[j] for j in kept)
    books = {name: entry(table, name).get("codes") for name in levels}
    counts = {name: np.bincount(own.codes) for name, own in factors.items()} if lenient else None
    return x, Encoding(formula, kept_names, term_columns, levels, to_basis, kept, spec, probe, books, counts)


def _probe(columns: Columns, x: Floats) -> tuple[pd.DataFrame, Floats]:
    """A few rows from all over the sample, with the extremes of each column of the design."""
    spread = np.linspace(0, len(x) - 1, _PROBE_ROWS).astype(int)
    at = np.unique([*spread, *x.argmin(axis=0)[:_PROBE_ROWS], *x.argmax(axis=0)[:_PROBE_ROWS]])
    at = at[np.lexsort(x[at].T[::-1])]
    return pd.DataFrame({name: values[at] for name, values in columns.items()}, index=range(len(at))), x[at]


def response_values(
    formula: ModelFormula, table: pd.DataFrame, rows: Rows, *, missing: bool = False, counts: bool = False
) -> Floats:
    """The left side of the formula, evaluated. `missing` and `counts` are as in `response_column`."""
    assert formula.response is not None
    if (name := plain_column(formula.response)) is not None:
        return response_column(table, name, rows, missing=missing, counts=counts)
    alone = ModelFormula(None, (formula.response,), intercept=False)
    alone.require_columns(table.columns, rows.source)
    columns = {
        name: column(table, name, rows.source).array
        if name in alone.categorical_columns
        else numeric_column(table, name, rows, missing=missing)
        for name in alone.covariate_columns
    }
    for name in (name for name in columns if not counts and name not in alone.categorical_columns):
        note_codes(columns[name], table, name, rows.source, formula.response)
    require_room(alone, columns, len(table))
    frame = pd.DataFrame(columns)
    given = frame.notna().all(axis=1).to_numpy()
    with _evaluating(formula):
        matrix = _evaluated(alone, frame)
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
    r = pieces[0] if len(pieces) == 1 else _triangle(np.concatenate(pieces))
    size = np.abs(r).max(axis=0)
    unit = r / np.where(size > 0, size, 1)
    floor = np.maximum(
        _UNEXPLAINED * np.sqrt((unit[int(intercept) :] ** 2).sum(axis=0)), _ROUNDING * len(pieces) ** 0.5
    )
    # Where no column is redundant, the diagonal holds what the earlier columns leave of each.
    is_full = r.shape[0] == r.shape[1] and (np.abs(unit.diagonal()) > floor).all()
    kept = np.arange(len(r)) if is_full else _beyond_floor(unit, floor)
    if not len(kept):
        return kept, np.zeros((0, 0))
    triangle = r if is_full else _triangle(r[:, kept])
    return kept, dtrtri(triangle * np.sign(triangle.diagonal())[:, None])[0]


def _beyond_floor(unit: Floats, floor: Floats) -> Ints:
    kept: list[int] = []
    basis = np.empty((len(unit), len(unit)))
    for j, rest in enumerate(unit.T):
        for _ in range(2):
            rest = rest - basis[: len(kept)].T @ (basis[: len(kept)] @ rest)
        if len(kept) < len(unit) and np.linalg.norm(rest) > floor[j]:
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def _triangle(x: Floats) -> Floats:
    return np.triu(dgeqrf(x, lwork=64 * x.shape[1])[0][: x.shape[1]])


def _matrix(
    formula: ModelFormula, columns: Columns, count: int, rows: Rows, spec: Spec
) -> tuple[Floats, list[str], Spec]:
    """Every column of the design, with its name. Numeric columns alone need no help from formulaic."""
    plain = [plain_column(term) for term in formula.terms]
    if all(name is not None and isinstance(columns[name], np.ndarray) for name in plain):
        x = np.ones((count, formula.intercept + len(plain)), order="F")
        for j, name in enumerate(plain, start=formula.intercept):
            x[:, j] = columns[str(name)]
        return x, ["Intercept"] * formula.intercept + [str(name) for name in plain], None
    frame = pd.DataFrame(columns, index=range(count), copy=False)
    with _evaluating(formula):
        matrix = (
            _evaluated(formula, frame) if spec is None else spec.get_model_matrix(frame, context=functions())
        )
        x = np.asarray(matrix, dtype=float)
    names = [name.replace("`", "") for name in matrix.model_spec.column_names]
    for j in np.flatnonzero(~np.isfinite(x).all(axis=0)).tolist():
        remedy = "Check the values there: a logarithm, for one, needs positive numbers."
        rows.refuse(~np.isfinite(x[:, j]), f"The term {names[j]}", "is not defined", remedy)
    return x, names, matrix.model_spec


def _evaluated(formula: ModelFormula, frame: pd.DataFrame) -> Any:
    from formulaic import Formula

    terms = Formula(" + ".join([str(int(formula.intercept)), *formula.terms]), _ordering="none")
    return terms.get_model_matrix(frame, output="numpy", na_action="ignore", context=functions())


@contextmanager
def _evaluating(formula: ModelFormula) -> Iterator[None]:
    """Turn formulaic's failures into input errors. It would code a new category as the reference level."""
    from formulaic.errors import DataMismatchWarning

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except Exception as error:
        reason = re.sub(r"\s+", " ", str(error)).partition(" They are being cast")[0][:300]
        raise InputError(f"Cannot evaluate the formula {str(formula)[:200]!r}: {reason}") from error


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
