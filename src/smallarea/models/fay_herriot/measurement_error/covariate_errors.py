"""From `sa.MeasurementError` as the user wrote it to a checked covariance matrix for each area."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError, did_you_mean, listing, quoted
from smallarea.base.kinds import kind
from smallarea.base.types import ByArea
from smallarea.inputs.formulas.parse import squeezed
from smallarea.inputs.labels import match_all, require_unique
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.options import MeasurementError
from smallarea.models.fay_herriot.table import AreaTable
from smallarea.models.fay_herriot.variances import by_cell

_FORMS = (
    "sa.MeasurementError takes {covariate: the column of its error variance}, or {area: covariance matrix}."
)


@kind("covariate-errors")
@dataclass(frozen=True, eq=False)
class CovariateErrors:
    """The `covariances` (M, q, q) of the errors in the design's columns `names`."""

    names: pd.Index
    covariances: Floats


def with_checked_errors(option: MeasurementError, data: AreaData) -> MeasurementError:
    """The option with `CovariateErrors` in it, which still hold when a tool refits with other covariates."""
    given = option.errors
    if isinstance(given, pd.DataFrame) and given.index.nlevels == 2:
        errors = _from_stacked(given, data)
    elif not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{_FORMS} A {type(given).__name__} does not say which area or covariate is which.")
    elif not len(given):
        raise InputError(f"{_FORMS} It was given nothing.")
    elif all(isinstance(value, str | pd.Series) for _, value in given.items()):
        errors = _from_columns(dict(given.items()), data)
    else:
        errors = _from_matrices(given, data)
    _require_covariances(errors, data)
    _require_related_terms(errors.names, data)
    return MeasurementError(errors)


def _from_columns(given: dict[object, ByArea], data: AreaData) -> CovariateErrors:
    pairs = [key if isinstance(key, tuple) and len(key) == 2 else (key, key) for key in given]
    pairs = [(_column(first, data), _column(second, data)) for first, second in pairs]
    names = pd.Index(dict.fromkeys(first for first, second in pairs if first == second))
    if len({frozenset(pair) for pair in pairs}) < len(pairs):
        raise InputError("sa.MeasurementError gives the same variance or covariance twice. Keep one of them.")
    table, everywhere = AreaTable(data.index, data.table), np.ones(len(data.index), dtype=bool)
    covariances = np.zeros((len(data.index), len(names), len(names)))
    for pair, source in zip(pairs, given.values(), strict=True):
        a, b = names.get_indexer(pair)
        if min(a, b) < 0:
            raise InputError(
                f"sa.MeasurementError has a covariance of {listing(pair)}: give both variances too."
            )
        covariances[:, a, b] = covariances[:, b, a] = by_cell(source, table, "MeasurementError", everywhere)
    return CovariateErrors(names, covariances)


def _from_stacked(frame: pd.DataFrame, data: AreaData) -> CovariateErrors:
    """From a frame indexed by area and covariate with a column for each covariate, as `groupby.cov` gives."""
    require_unique(frame.index, "the covariance matrices")
    if set(frame.index.unique(1)) != set(frame.columns):
        raise InputError(
            f"The covariance matrices have rows {listing(frame.index.unique(1))} but columns "
            f"{listing(frame.columns)}. Both must name the same covariates."
        )
    areas = frame.index.unique(0)
    areas = areas[match_all(data.index, areas, "the data", "the covariance matrices")]
    values = _numbers(frame.reindex(pd.MultiIndex.from_product([areas, frame.columns])))
    names = pd.Index([_column(name, data) for name in frame.columns])
    return CovariateErrors(names, values.reshape(len(areas), len(names), len(names)))


def _from_matrices(given: ByArea, data: AreaData) -> CovariateErrors:
    """Frames are read by their labels; arrays follow the coefficients, with or without the intercept."""
    areas, matrices = pd.Index(list(given.keys())), [matrix for _, matrix in given.items()]
    require_unique(areas, "the covariance matrices")
    if all(isinstance(matrix, pd.DataFrame) for matrix in matrices):
        return _from_stacked(pd.concat(matrices, keys=areas), data)
    if any(isinstance(matrix, pd.DataFrame) or np.ndim(matrix) != 2 for matrix in matrices):
        raise InputError(f"{_FORMS} The matrices must be all frames or all two-dimensional arrays.")
    chosen = [matrices[at] for at in match_all(data.index, areas, "the data", "the covariance matrices")]
    terms, shapes = data.design.terms, [np.shape(matrix) for matrix in chosen]
    names = terms[1:] if data.formula.intercept and shapes[0] != (len(terms),) * 2 else terms
    data.rows.refuse(
        np.array([shape != (len(names),) * 2 for shape in shapes]),
        "The error covariance matrix",
        f"is not {len(names)} × {len(names)}",
        f"An array has a row and a column for each of {listing(names, most=20)}, in that order. "
        "A frame may name only some of them.",
    )
    return CovariateErrors(names, _numbers(chosen))


def _numbers(matrices: object) -> Floats:
    try:
        return np.array(matrices, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The error covariance matrices must hold numbers: {error}") from error


def _column(name: object, data: AreaData) -> str:
    """The design's column of that name, however it is spaced or quoted."""
    terms = data.design.terms
    if name in terms:
        return str(name)
    for term in terms:
        if squeezed(term) == squeezed(name):
            return term
    if name in data.formula.covariate_columns:
        raise InputError(
            f"sa.MeasurementError names {quoted(name)}, which is not a term of its own. Give the "
            f"error variance of the term itself, one of {listing(terms, most=20)}."
        )
    raise InputError(
        f"sa.MeasurementError names {quoted(name)}, which is not in the formula.{did_you_mean(name, terms)} "
        f"Its terms are {listing(terms, most=20)}."
    )


def _require_covariances(errors: CovariateErrors, data: AreaData) -> None:
    rows, matrices = data.rows, errors.covariances
    variances = np.einsum("mqq->mq", matrices)
    for name, values in zip(errors.names, variances.T, strict=True):
        subject = f"The error variance of {name!r}"
        remedy = "Every area needs one, sampled or not; it is 0 where the covariate is exact."
        _refuse(data, ~np.isfinite(values), f"{subject} is missing or infinite", remedy)
        _refuse(data, values < 0, f"{subject} is negative", "Check how those values were made.")
    subject = "The error covariance matrix"
    _refuse(data, ~np.isfinite(matrices).all(axis=(1, 2)), f"{subject} has missing entries", "Fill them in.")
    scale = np.sqrt(variances[:, :, None] * variances[:, None, :])
    uneven = (np.abs(matrices - matrices.mT) > 1e-6 * scale).any(axis=(1, 2))
    rows.refuse(uneven, subject, "is not symmetric", "Check the order of its rows and columns.")
    correlations = np.divide(matrices, scale, out=2.0 * (matrices != 0), where=scale > 0)
    rows.refuse(
        np.linalg.eigvalsh(correlations)[:, 0] < -1e-6,
        subject,
        "is not positive semidefinite",
        "A covariance cannot exceed the product of the two standard errors.",
    )


def _refuse(data: AreaData, bad: Bools | np.bool_, fault: str, remedy: str) -> None:
    if bad.any():
        raise InputError(f"{fault} in {data.rows.name(np.asarray(bad))}. {remedy}")


def _require_related_terms(names: pd.Index, data: AreaData) -> None:
    """An error in x is also one in log(x) and in x:z, which must not pass for exact."""
    noisy = set(names).intersection(data.formula.covariate_columns)
    for term, columns in data.encoding.term_columns.items():
        shared = noisy.intersection(data.formula.with_terms([term]).covariate_columns)
        exact = data.design.terms[list(columns)].difference(names)
        if shared and len(exact):
            raise InputError(
                f"The errors in {listing(sorted(shared))} are also in {listing(exact)}. Give "
                "sa.MeasurementError the variances and covariances of those terms too, or leave them out."
            )
