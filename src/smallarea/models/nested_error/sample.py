"""A unit-level sample: checked once, and held as aligned arrays."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted
from smallarea.base.notes import silenced, warn
from smallarea.base.types import Table
from smallarea.inputs.columns import KeptRows, Rows, numeric_column, positive_column, require_positive
from smallarea.inputs.formulas.design import Encoding, build_design, response_values
from smallarea.inputs.formulas.parse import ModelFormula, parse_formula
from smallarea.inputs.indicators import Threshold, call_threshold
from smallarea.inputs.labels import label_codes, note_without_area
from smallarea.inputs.population.incomplete import complete_rows, drops
from smallarea.inputs.population.source import PopulationSource
from smallarea.inputs.tables import load_table
from smallarea.models.direct.design import Survey
from smallarea.models.direct.sample import records_of, sample_and_weights
from smallarea.numerics.indicators import default_threshold

SOURCE = "the sample"


@dataclass(frozen=True, eq=False)
class ErrorDesign:
    """The covariates of the units' log variances: `z` (n, q) is their columns less the sample's `centre`."""

    z: Floats
    centre: Floats
    encoding: Encoding  # its first column is the intercept

    @property
    def names(self) -> tuple[str, ...]:
        return self.encoding.columns[1:]

    def encode(self, table: pd.DataFrame, rows: Rows) -> Floats:
        """`z` for another table."""
        return self.encoding.encode(table, rows)[:, 1:] - self.centre


@dataclass(frozen=True, eq=False)
class UnitSample:
    """The n rows that a model is fitted to, in the user's order.

    `x` (n, p) is the design in the basis of `encoding.to_basis`, so its columns are orthonormal. `codes`
    index `labels`, the sorted labels of the sampled areas. `table` holds the user's columns for these rows,
    under the user's index, and `rows` names them in messages. `clusters` are the codes of a survey's first
    stage. `unused_weights` are a survey's, where the method takes none.
    """

    y: Floats
    x: Floats
    columns: Floats  # the design as the formula gives it
    codes: Ints
    labels: pd.Index
    weights: Floats | None
    error_scale: Floats | None
    encoding: Encoding
    table: pd.DataFrame
    rows: Rows
    error_design: ErrorDesign | None = None
    weights_column: Hashable | None = None
    clusters: Ints | None = None
    unused_weights: Floats | None = None

    @property
    def formula(self) -> ModelFormula:
        return self.encoding.formula

    @property
    def counts(self) -> Ints:
        """The number of rows in each sampled area."""
        return np.bincount(self.codes, minlength=len(self.labels))

    @cached_property
    def is_binary(self) -> bool:
        """Whether every response is 0 or 1."""
        return bool(((self.y == 0) | (self.y == 1)).all())

    def describe(self) -> str:
        """The sample's size, for the summary."""
        return f"{counted(len(self.y), 'unit')} in {counted(len(self.labels), 'area')}"

    def by_row(self, values: Floats, name: str) -> pd.Series:
        """One value per row, under the user's index."""
        return pd.Series(values, index=self.table.index, name=name)

    def row_ranks(self) -> Ints:
        """Each row's place in an order that depends on its values alone. Random draws follow it."""
        columns = [*self.x.T, *(v for v in (self.weights, self.error_scale) if v is not None)]
        columns += [] if self.error_design is None else list(self.error_design.z.T)
        # Only identical rows tie on a sum with irrational factors, and those can change places.
        blend = sum(np.sqrt(np.pi + j) / np.abs(column).max() * column for j, column in enumerate(columns))
        ranks = np.empty(len(self.y), dtype=np.intp)
        ranks[np.lexsort((np.round(blend, 9), self.y, self.codes))] = np.arange(len(self.y))
        return ranks


@dataclass(frozen=True, eq=False)
class SampleRows:
    """The usable rows of a sample, before their design is built. The fields are as in `UnitSample`."""

    formula: ModelFormula
    error_model: ModelFormula | None
    table: pd.DataFrame
    rows: Rows
    y: Floats
    codes: Ints
    labels: pd.Index
    weights_column: Hashable | None
    scale_column: Hashable | None
    clusters: Ints | None

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the formula and the model for the variances read."""
        return _covariates(self.formula, self.error_model)

    def designed(self, population: PopulationSource | None = None) -> UnitSample:
        """Covariates that the sample lacks are looked up by area in `population`."""
        table, rows, model, errors = self.table, self.rows, self.formula, self.error_model
        if population is not None:
            table = population.complete(table, self.covariates, self.codes, self.labels)
        x, encoding = build_design(model, table, rows)
        if len(x) <= x.shape[1]:
            raise InputError(
                f"The sample has {counted(len(x), 'row')}: too few for the model {str(model)!r}. "
                "Use fewer covariates."
            )
        return UnitSample(
            y=self.y,
            x=(encoding.to_basis.T @ x.T).T,  # by columns, as the kernels read it
            columns=x,
            codes=self.codes,
            labels=self.labels,
            weights=_positive(table, self.weights_column, rows, "weights"),
            error_scale=_positive(table, self.scale_column, rows, "error_scale"),
            encoding=encoding,
            table=table,
            rows=rows,
            error_design=None if errors is None else _error_design(errors, model, table, rows),
            weights_column=self.weights_column,
            clusters=self.clusters,
        )


def read_sample(
    formula: str | ModelFormula,
    sample: Table,
    area: Hashable,
    *,
    weights: Hashable | None = None,
    error_scale: Hashable | None = None,
    error_model: str | None = None,
    on_missing: str = "error",
    labels: Iterable[Hashable] = (),
    named: Iterable[object] = (),
) -> SampleRows:
    """Read a table or a survey. Rows without a response, an area or a weight are left out, with a note.

    `labels` are further columns that a file must keep as typed. They, and the columns `named` by other
    arguments, are no part of a formula's ".".
    """
    model, errors, labels = parse_formula(formula), _error_formula(error_model), [area, *labels]
    with silenced():
        survey = records_of(sample, labels) if isinstance(sample, Survey) else None
    sample, weights = sample_and_weights(sample, weights, labels)
    columns = [*model.response_columns, *_covariates(model, errors), weights, error_scale]
    table = load_table(sample, "sample", labels=labels, columns=columns)
    if isinstance(sample, pd.DataFrame):
        table.index = sample.index
    if not len(table):
        raise InputError("The sample has no rows.")
    design = () if survey is None else survey.design_columns
    model = model.over(table.columns, without=[*labels, weights, error_scale, *named, *design])
    rows = Rows(SOURCE)
    codes, areas = label_codes(table, area, SOURCE, missing=True)
    note_without_area(codes, area, rows, "The model leaves such rows out.")
    y = response_values(model, table, rows, missing=True)
    kept = _usable_rows(model, y, table, weights, codes >= 0)
    if drops(on_missing):
        rows = KeptRows(SOURCE, kept=kept.copy())
        kept[kept] = complete_rows(table[kept], _covariates(model, errors), area, rows, on_missing)
    if not kept.all():
        table, y, rows = table[kept], y[kept], KeptRows(SOURCE, kept=kept)
        codes, areas = label_codes(table, area, SOURCE)
    clusters = None if survey is None or survey.cluster is None else survey.cluster[kept]
    return SampleRows(model, errors, table, rows, y, codes, areas, weights, error_scale, clusters)


def _covariates(model: ModelFormula, errors: ModelFormula | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*model.covariate_columns, *(errors.covariate_columns if errors else ())]))


def poverty_line(rule: Threshold, y: Floats, weights: Floats) -> float:
    """The line for some units, under a `rule` that is not a column."""
    if rule.function is not None:
        return call_threshold(rule.function, y, weights)
    return float(default_threshold(y, weights)) if rule.value is None else rule.value


def _error_formula(text: object) -> ModelFormula | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise InputError(f'error_model must be text such as "size + urban", not {type(text).__name__}.')
    terms = parse_formula(text, response=False)
    if terms.response is not None or not terms.terms or not terms.intercept:
        raise InputError(
            f'error_model={text!r} must list the terms of the log variance, as in "size + urban", with no '
            "response. Its intercept is sigma2_e, and cannot be left out."
        )
    return terms


def _error_design(terms: ModelFormula, model: ModelFormula, table: pd.DataFrame, rows: Rows) -> ErrorDesign:
    if shared := [name for name in terms.covariate_columns if name in model.response_columns]:
        raise InputError(f"error_model cannot use the response, {shared[0]!r}. Use covariates only.")
    columns, encoding = build_design(terms, table, rows)
    if columns.shape[1] < 2:
        raise InputError("No term of error_model varies in the sample. Leave it out, or give other terms.")
    centre = columns[:, 1:].mean(axis=0)
    return ErrorDesign(columns[:, 1:] - centre, centre, encoding)


def _usable_rows(
    model: ModelFormula, y: Floats, table: pd.DataFrame, weights: Hashable | None, placed: Bools
) -> Bools:
    rows = Rows(SOURCE)
    unusable = {f"{model.response_name} is missing": np.isnan(y)}
    if weights is not None:
        values = numeric_column(table, weights, rows, "weights", missing=True)
        require_positive(values, f"Column {weights!r}", rows, zero=True)
        unusable[f"the weight {weights!r} is zero"] = (values == 0) & ~np.isnan(y)
    kept = placed & ~np.any(list(unusable.values()), axis=0)
    if not kept.any():
        reasons = " or ".join(reason for reason, where in unusable.items() if where.any())
        raise InputError(f"In every row of the sample {reasons}. Check that column.")
    for reason, where in unusable.items():
        if where.any():
            count = counted(int(where.sum()), "row")
            warn(f"Left out {count} of the sample where {reason}: {rows.name(where)}.")
    return kept


def _positive(table: pd.DataFrame, name: Hashable | None, rows: Rows, argument: str) -> Floats | None:
    return None if name is None else positive_column(table, name, rows, argument)
