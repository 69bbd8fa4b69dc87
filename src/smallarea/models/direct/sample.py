"""A `Survey` as the sample of a model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted
from smallarea.base.notes import warn
from smallarea.models.direct.design import Survey, design_of, survey_with
from smallarea.models.direct.stages import ROWS

_WEIGHTS = "survey weight"


@dataclass(frozen=True, eq=False)
class Records:
    """The n rows of a survey that have a weight, which `kept` marks among all its rows.

    `weights` (n,) are positive, and `weights_column` names them in `table`; it is None for a survey without
    weights, where they are 1. `stratum` and `cluster` (n,) are codes, the latter of the first stage and
    distinct between strata; each is None where the design has none. `design` describes it in a line, and
    `design_columns` are those of `table` that belong to it, which `y ~ .` leaves out.
    """

    table: pd.DataFrame
    kept: Bools
    weights: Floats
    weights_column: Hashable | None
    stratum: Ints | None
    cluster: Ints | None
    design: str
    design_columns: Sequence[Hashable]
    replicated: bool  # whether the survey has replicate weights


def records_of(survey: Survey, labels: Sequence[Hashable] = ()) -> Records:
    """The survey's rows, with the columns `labels` as they were typed. Its notes and files go on record."""
    design = design_of(survey)
    for note in design.notes:
        warn(note)
    weights, name = design.weights, design.weights_column
    table = design.with_labels(labels)
    remedy = "A model needs positive weights: calibrate with method='raking' or with bounds=."
    ROWS.refuse(weights < 0, "The calibrated weight", "is negative", remedy)
    if design.is_weighted and (name is None or design.calibrations):
        table, name = table.assign(**{_WEIGHTS: weights}), _WEIGHTS
    if not (kept := weights > 0).all():
        warn(
            f"The model leaves out {counted(int((~kept).sum()), 'row')} without a weight: {ROWS.name(~kept)}."
        )
        table = table[kept]
    first = design.stages[0]
    cluster = first.cluster[kept]
    stratum = first.group[cluster] if design.strata else None
    return Records(
        table,
        kept,
        weights[kept],
        name,
        stratum,
        cluster if design.is_clustered else None,
        design.describe(),
        [*design.columns, _WEIGHTS],
        design.replicates is not None,
    )


def sample_and_weights(
    sample: object, weights: Hashable | None, labels: Sequence[Hashable] = ()
) -> tuple[object, Hashable | None]:
    """The arguments `sample` and `weights` of a unit-level model, with a survey turned into its table."""
    if not isinstance(sample, Survey):
        return sample, weights
    records = records_of(sample, labels)
    if weights is not None and weights != records.weights_column:
        raise InputError(
            f"A sa.Survey brings its own weights, so weights={weights!r} cannot apply. Leave it out, or give "
            "the table, survey.data, as the sample."
        )
    return records.table, records.weights_column


def with_columns(survey: Survey, columns: dict[str, Floats]) -> Survey:
    """The same design with further columns, one value for each of its rows: residuals, say, for `direct`."""
    design = design_of(survey)
    return survey_with(replace(design, table=design.table.assign(**columns)), survey._call)
