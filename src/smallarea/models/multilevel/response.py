"""The response of a multilevel model and what each row rests on, checked and given its family."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing, quoted
from smallarea.base.notes import warn
from smallarea.base.types import Sparse
from smallarea.inputs.columns import Rows, column, numbers
from smallarea.inputs.formulas.design import response_values
from smallarea.inputs.formulas.parse import ModelFormula, plain_column
from smallarea.inputs.labels import label_codes, match_all
from smallarea.inputs.options import number
from smallarea.inputs.periods import period_times
from smallarea.inputs.responses import response_column
from smallarea.models.multilevel import families
from smallarea.models.multilevel.multinomial import Multinomial
from smallarea.models.multilevel.sample import DATA, Sample

_MOST_CATEGORIES = 12
_COUNTS: dict[str, Callable[[Floats, Floats], families.Family]] = {
    "binomial": families.Binomial,
    "beta_binomial": families.BetaBinomial,
    "poisson": families.Poisson,
    "negative_binomial": families.NegativeBinomial,
}


@dataclass(frozen=True, eq=False)
class Response:
    """The `family` of the `seen` rows, without its own parameter yet.

    `weights` are those of all rows in their area's mean; NaN where a row without a response has none.
    """

    family: families.Family | Multinomial
    seen: Bools
    weights: Floats
    categories: pd.Index | None = None


def read_response(sample: Sample, areas: Rows) -> Response:
    """`areas` names the rows by their areas."""
    settings, table, rows = sample.settings, sample.table, sample.rows
    size: Floats = np.ones(len(table))
    subject = f"The response {settings.formula.response_name}"
    if settings.sizing is not None:
        values = column(table, settings.given[settings.sizing], DATA, settings.sizing)
        size = numbers(
            values, f"Column {values.name!r}", rows, missing=True, margin=settings.family == "gaussian"
        )
        if settings.family != "beta":
            rows.refuse(
                size < 0,
                f"Column {values.name!r} ({settings.sizing})",
                "is negative",
                "Correct those values.",
            )
    if settings.family == "multinomial":
        return _categories(sample, size)
    if settings.family in _COUNTS and (name := plain_column(settings.formula.response or "")) is not None:
        y = response_column(
            table, name, rows, missing=True, counts=settings.sizing is not None or settings.link == "log"
        )
    else:
        y = response_values(settings.formula, table, rows, missing=True)
    if not (seen := ~np.isnan(y)).any():
        raise InputError(f"{subject} is missing in every row of the data.")
    if settings.family == "gaussian":
        return _gaussian(sample, y, size**2 if settings.sizing == "se" else size, seen)
    sized = f"Column {settings.given[settings.sizing or 'trials']!r} ({settings.sizing})"
    rows.refuse(seen & np.isnan(size), sized, "is missing", "Fill it in, or empty the response there.")
    if settings.family == "beta":
        if settings.sizing is None:
            raise InputError("family='beta' needs effective_size=, or a result of sa.direct as the data.")
        areas.refuse(
            (y < 0) | (y > 1), subject, "is not a share between 0 and 1", "Divide percentages by 100."
        )
        areas.refuse(seen & (size <= 0), sized, "is not positive", "Correct it, or empty the response there.")
        return Response(families.Beta((y * size)[seen], size[seen]), seen, np.where(size > 0, size, np.nan))
    rows.refuse(y < 0, subject, "is negative", "Counts start at 0; a missing one must be left empty.")
    if settings.link == "log":
        rows.refuse(seen & (size == 0), sized, "is zero", "Correct it, or empty the response there.")
    else:
        remedy = "Check both columns." if settings.sizing else "It must be 0 or 1; for counts, give trials=."
        rows.refuse(y > size, subject, "is above its trials" if settings.sizing else "is above 1", remedy)
        if (empty := seen & (size == 0)).any():
            warn(f"There are no trials in {rows.name(empty)}, so they count as rows without a response.")
            seen = seen & ~empty
        if settings.family == "beta_binomial" and size[seen].max(initial=0) <= 1:
            raise InputError(
                "With one trial in each row, a beta-binomial has no dispersion to fit. Sum the rows of each "
                "cluster and give trials=."
            )
    if (broken := seen & (abs(y - np.round(y)) > 1e-6)).any():
        warn(
            f"{subject} is not a whole count in {rows.name(broken)}. It is used as it is; for shares, use "
            "family='beta'."
        )
    return Response(_COUNTS[settings.family](y[seen], size[seen]), seen, np.where(size > 0, size, np.nan))


def _gaussian(sample: Sample, y: Floats, variance: Floats, seen: Bools) -> Response:
    rows, link = sample.rows, sample.settings.link
    if (lacking := seen & np.isnan(variance)).any():
        warn(f"The response has no variance in {rows.name(lacking)}, and counts as missing there.")
        seen = seen & ~lacking
    if not (variance[seen] > 0).any():
        raise InputError("No row has both a response and a positive variance. Check variance= or se=.")
    if (exact := seen & (variance == 0)).any():
        warn(
            f"The variance is zero in {rows.name(exact)}, so the estimate there stays as it is. If that is a "
            "chance of a small sample, replace the variances by those of sa.smooth_variances."
        )
        variance = np.where(exact, 1e-9 * np.median(variance[seen & ~exact]), variance)
    if link == "identity":
        return Response(families.Gaussian(y[seen], 1 / variance[seen]), seen, np.ones(len(y)))
    if not 0 < y[seen].mean() < (1 if link == "logit" else np.inf):
        raise InputError(
            f"The response has a mean of {y[seen].mean():.4g}, which link={link!r} cannot reach. Check its "
            "units."
        )
    return Response(families.Unmatched(y[seen], 1 / variance[seen], link=link), seen, np.ones(len(y)))


def _categories(sample: Sample, counts: Floats) -> Response:
    formula = sample.settings.formula
    if len(formula.response_columns) != 1 or not (
        plain_column(formula.response or "")
        or ModelFormula(None, (formula.response or "",), False).categorical_columns
    ):
        raise InputError("The response of a multinomial model is one column of categories.")
    values = column(sample.table, formula.response_columns[0], DATA, "the response")
    codes, labels = label_codes(sample.table, values.name, DATA, "the response", missing=True)
    sample.rows.refuse(
        (codes >= 0) & np.isnan(counts), "The count (trials)", "is missing", "Write 0 for none."
    )
    if not 2 <= len(labels) <= _MOST_CATEGORIES:
        raise InputError(
            f"A multinomial model takes 2 to {_MOST_CATEGORIES} categories, and column {values.name!r} has "
            f"{len(labels):,}: {listing(labels)}."
        )
    seen = (codes >= 0) & (counts > 0)
    y = (codes[seen] == np.arange(len(labels))[:, None]) * counts[seen]
    never = list(labels[y.sum(axis=1) == 0])
    if never:
        raise InputError(
            f"The category {listing(never)} of {values.name!r} never occurs, in any area. Remove it or merge "
            "it with another."
        )
    if isinstance(values.dtype, pd.CategoricalDtype) and len(
        unused := values.cat.categories.difference(labels)
    ):
        warn(
            f"The category {listing(unused)} of {values.name!r} never occurs, in any area, and gets no "
            "estimate."
        )
    return Response(Multinomial(y), seen, np.where(codes >= 0, counts, np.nan), labels)


def whitening(
    correlation: object, variance: Floats, codes: tuple[Ints, Ints], labels: tuple[pd.Index, pd.Index]
) -> Sparse:
    """The lower triangular W that makes sampling errors independent, with variance 1.

    The rows have `codes` into the `labels` of areas and of periods. Only errors of one area are correlated.
    """
    (areas, periods), order = labels, np.lexsort(codes[::-1])
    if isinstance(correlation, Mapping):
        tables = list(correlation.values())
        found = match_all(
            areas[np.unique(codes[0])], pd.Index(list(correlation), tupleize_cols=False), DATA, "correlation="
        )
        own = dict(zip(np.unique(codes[0]).tolist(), (tables[j] for j in found), strict=True))
    elif isinstance(correlation, Real):
        times = period_times(periods, periods.name)
        shared: Floats = number(correlation, "correlation", above=-1, below=1) ** abs(times[:, None] - times)
    else:
        shared = _by_period(correlation, periods, np.unique(codes[1]))
    blocks = []
    for rows in np.split(order, np.flatnonzero(np.diff(codes[0][order])) + 1):
        area, at, sd = int(codes[0][rows[0]]), codes[1][rows], np.sqrt(variance[rows])
        matrix = (_by_period(own[area], periods, at) if isinstance(correlation, Mapping) else shared)[
            np.ix_(at, at)
        ]
        if not np.allclose(np.diag(matrix), 1) and np.allclose(np.diag(matrix), sd**2, rtol=1e-3, atol=0):
            matrix = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if not (
            np.allclose(matrix, matrix.T)
            and np.allclose(np.diag(matrix), 1)
            and np.linalg.eigvalsh(matrix)[0] > 1e-8
        ):
            raise InputError(
                f"correlation= gives area {quoted(areas[area])} no valid matrix. It must be symmetric and "
                "positive definite, with 1 or the sampling variances on its diagonal."
            )
        inverse = np.linalg.inv(np.linalg.cholesky(matrix))
        blocks.append(np.where(abs(inverse) > 1e-12, inverse, 0) / sd)
    whole, back = sparse.csr_array(sparse.block_diag(blocks)), np.argsort(order)
    whole.eliminate_zeros()
    return whole[back][:, back]


def _by_period(matrix: object, periods: pd.Index, needed: Ints) -> Floats:
    if not isinstance(matrix, pd.DataFrame):
        raise InputError(
            "correlation= must be a number, a data frame with the periods as its index and its columns, or a "
            f"mapping from areas to such frames; not {type(matrix).__name__}."
        )
    rows, columns = (match_all(periods[needed], axis, DATA, "correlation=") for axis in matrix.axes)
    whole = np.eye(len(periods))
    whole[np.ix_(needed, needed)] = np.reshape(
        pd.to_numeric(matrix.to_numpy()[np.ix_(rows, columns)].ravel(), errors="coerce"), (len(rows), -1)
    )
    return whole
