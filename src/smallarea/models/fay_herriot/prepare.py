"""From the arguments of `fay_herriot` to its data: the direct estimates, their variances, the design."""

from collections.abc import Hashable, Iterable
from itertools import chain

import numpy as np
import pandas as pd

from smallarea.base.arrays import among_all
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.types import Table
from smallarea.inputs.codebook import variable_label
from smallarea.inputs.columns import column, not_a_name
from smallarea.inputs.formulas.design import response_values
from smallarea.inputs.formulas.parse import ModelFormula, plain_column
from smallarea.inputs.names import as_named
from smallarea.inputs.second_table import load_second
from smallarea.inputs.tables import load_table
from smallarea.models.direct.source import Source, direct_source
from smallarea.models.fay_herriot.data import AreaData, Design
from smallarea.models.fay_herriot.table import AreaTable, joined_table
from smallarea.models.fay_herriot.transform import Transformation
from smallarea.models.fay_herriot.variances import (
    Precision,
    degrees_of_freedom,
    review_freedom,
    sampled_cells,
    sampling_variances,
)
from smallarea.results.result import Result, contents


def prepare_data(
    formula: ModelFormula,
    data: Table,
    area: Hashable | None,
    covariates: Table,
    precision: Precision,
    transformation: Transformation,
    time: Hashable | None,
    graph: object,
    others: Iterable[object] = (),
) -> AreaData:
    """Join, check and transform the inputs. `others` are the columns that further arguments name."""
    precision.check()
    for argument, name in (("area", area), ("time", time)):
        if not isinstance(name, Hashable):
            raise not_a_name(name, "the data", argument)
    source = direct_source(data, formula, area, time)
    if (
        isinstance(data, Result)
        and covariates is not None
        and area not in (None, contents(data).area_labels.name)
    ):
        covariates = load_table(covariates, "covariates", labels=[area])
        column(covariates, area, "the covariates", "area")  # then area= can only name their column
    formula, table = _joined(formula, source, covariates, precision.columns, time, graph, others)
    direct = response_values(formula, table.frame, table.rows, missing=True)
    if plain_column(formula.response or "") is None:
        warn(
            f"The sampling variances are taken to be those of {formula.response_name} itself. If they are on "
            "another scale, name the response alone and give transform=."
        )
    variance, psi = sampling_variances(direct, table, source, precision, transformation)
    sampled = sampled_cells(direct, psi, table)
    transformation.require_range(np.where(sampled, direct, np.nan), formula.response_name, table.rows)
    y, psi = transformation.scale.forward(direct[sampled]), psi[sampled]
    if transformation and not transformation.is_arcsin:
        psi = psi / transformation.scale.slope(y) ** 2
    df = degrees_of_freedom(precision.variance_df, table, sampled)
    review_freedom(
        df if df is None else among_all(sampled, df), table, source, precision, sampled & (variance > 0)
    )
    prepared = AreaData(
        index=table.index,
        table=_with_groupings(table.frame, source),
        response=formula.response_name,
        label=variable_label(source.frame, formula.response_name),
        formula=formula,
        sampled=sampled,
        direct=np.array(direct),
        direct_variance=np.where(np.isnan(direct), np.nan, variance),
        y=y,
        psi=psi,
        layout="area" if time is None else "panel",
        variance_df=df,
        adjacency=table.adjacency,
        bounds=transformation.scale.bounds if transformation else source.bounds,
        indicator=source.indicator,
        kinds=source.kinds,
        notes=source.notes,
        counts=_counts(table.frame, source) if source.designed else None,
    )
    return prepared.with_design(Design.of(formula, table.frame, table.rows, sampled))


def _joined(
    formula: ModelFormula,
    source: Source,
    covariates: Table,
    named: list[str],
    time: Hashable | None,
    graph: object,
    others: Iterable[object],
) -> tuple[ModelFormula, AreaTable]:
    """The formula with its `.` written out, and the table whose columns are spelled as the call has them."""
    first, area, second = source.frame, source.area, None
    wanted = [*formula.response_columns, *formula.covariate_columns, *named, time]
    if covariates is not None:
        second = load_second(
            covariates,
            "covariates",
            area,
            first,
            columns=[name for name in wanted if name not in first.columns or name == time],
        )
    beside = [] if second is None else list(second.columns)
    first = as_named(first, [name for name in wanted if name not in beside or name == time], "the data")
    offered = chain(() if source.designed else first.columns, beside)
    formula = formula.over(offered, without=[area, time, *named, *others])
    used = formula.covariate_columns
    own = [name for name in first.columns if name not in (*used, "size")] if source.designed else []
    measured = [*formula.response_columns, *named, *own]
    table = joined_table(first, area, second=second, used=used, measured=measured, time=time, graph=graph)
    if source.designed and second is None and (lacking := [name for name in used if name not in table.frame]):
        raise InputError(
            f"Direct estimates hold no column {listing(lacking)}. Give a table with one row for each area, "
            "sampled or not, as covariates=."
        )
    return formula, table


def _counts(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """The sizes that the direct estimates bring. A covariate named size may mean anything."""
    counts = {}
    if "n" in frame and frame["n"].dtype.kind in "iuf":
        counts["n"] = frame["n"].fillna(0).astype("int64")
    if "size" in source.frame and frame["size"].dtype.kind in "iuf" and frame["size"].notna().all():
        counts["size"] = frame["size"]
    return pd.DataFrame(counts)


def _with_groupings(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Add the survey's own groupings of the areas, for `by=`. Its numbers are not covariates."""
    extra = [name for name in source.groupings.columns if name not in frame.columns]
    return frame.join(source.groupings[extra]) if extra else frame
