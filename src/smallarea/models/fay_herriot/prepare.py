"""From the arguments of `fay_herriot` to its data: the direct estimates, their variances, the design."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.design import response_values
from smallarea.inputs.formula import ModelFormula, plain_column
from smallarea.models.direct.source import Source, direct_source
from smallarea.models.fay_herriot.data import AreaData, Design
from smallarea.models.fay_herriot.table import joined_table
from smallarea.models.fay_herriot.transform import Transformation
from smallarea.models.fay_herriot.variances import (
    Precision,
    degrees_of_freedom,
    sampled_cells,
    sampling_variances,
)


def prepare_data(
    formula: ModelFormula,
    data: Any,
    area: Hashable | None,
    covariates: Any,
    precision: Precision,
    transformation: Transformation,
    time: Hashable | None,
    graph: Any,
) -> AreaData:
    """Join, check and transform the inputs."""
    source = direct_source(data, formula, area, time)
    named = [value for value in vars(precision).values() if isinstance(value, str)]
    own = [name for name in source.frame.columns if name not in formula.covariate_columns] * source.designed
    table = joined_table(
        source.frame,
        source.area,
        covariates=covariates,
        used=formula.covariate_columns,
        measured=[*formula.response_columns, *named, *(name for name in own if name != "size")],
        time=time,
        graph=graph,
    )
    lacking = [name for name in formula.covariate_columns if name not in table.frame]
    if lacking and source.designed and covariates is None:
        raise InputError(
            f"Direct estimates hold no column {listing(lacking)}. Give a table with one row for each area, "
            "sampled or not, as covariates=."
        )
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
    prepared = AreaData(
        index=table.index,
        table=_with_groupings(table.frame, source),
        response=formula.response_name,
        formula=formula,
        sampled=sampled,
        direct=np.array(direct),
        direct_variance=np.where(np.isnan(direct), np.nan, variance),
        y=y,
        psi=psi,
        layout="area" if time is None else "panel",
        variance_df=degrees_of_freedom(precision.variance_df, table, sampled),
        adjacency=table.adjacency,
        bounds=transformation.scale.bounds if transformation else source.bounds,
        indicator=source.indicator,
        kinds=source.kinds,
        notes=source.notes,
        counts=_counts(table.frame, source) if source.designed else None,
    )
    return prepared.with_design(Design.of(formula, table.frame, table.rows, sampled))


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
