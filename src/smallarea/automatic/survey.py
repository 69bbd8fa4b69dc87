"""What `estimate` reads of a survey, in a form that a stored result can hold."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.kinds import kind
from smallarea.base.notes import collected, silenced, warn
from smallarea.models.direct.design import Survey, design_of
from smallarea.models.direct.replicates import Replicates
from smallarea.models.direct.sample import Records, records_of


@kind("survey-rows")
@dataclass(frozen=True, eq=False, repr=False)
class Surveyed:
    """The n rows of a survey that have a weight, as in `Records`. `counting` weights count units.

    `replicates` is a survey that has replicate weights: itself, or its arguments once it is `portable`.
    """

    table: pd.DataFrame
    kept: Bools
    weights: Floats
    stratum: Ints
    cluster: Ints
    counting: bool
    design: str
    design_columns: Sequence[Hashable]
    notes: Sequence[str]
    replicates: Survey | Mapping[str, Any] | None = None

    @cached_property
    def replicated(self) -> Survey | None:
        if not isinstance(self.replicates, Mapping):
            return self.replicates
        with silenced():
            return Survey(**self.replicates)

    def portable(self) -> "Surveyed":
        """As plain data. The replicates of a calibrated survey are calibrated once and for all."""
        if not isinstance(self.replicates, Survey):
            return self
        design = design_of(self.replicates)
        assert design.replicates is not None
        columns = {}
        for k in range(len(design.replicates.columns)):
            weights = design.replicates.weights(design.table, k)
            for step in design.calibrations:
                weights = step.again(weights)[0]
            columns[f"r{k}"] = weights
        arguments = {
            "data": pd.DataFrame({"weight": design.weights, **columns}),
            "weights": "weight",
            "replicates": list(columns),
            "replicate_method": design.replicates.method,
            "replicate_scale": design.replicates.scales.tolist(),
        }
        return replace(self, replicates=arguments)


def surveyed(survey: Survey | Surveyed, area: Hashable) -> Surveyed:
    """The survey's rows. Its notes go on record."""
    if isinstance(survey, Surveyed):
        for note in survey.notes:
            warn(note)
        return survey
    with collected() as said:
        records = records_of(survey, [area])
    design, count, cluster = design_of(survey), len(records.weights), records.cluster
    if cluster is None and design.replicates is not None:
        cluster = _clusters_in(design.replicates, records, design.sampling_weights[records.kept])
    elif design.stages[0].name == area:  # A cluster's effect is then the very thing to estimate.
        cluster = None
    return Surveyed(
        table=records.table,
        kept=records.kept,
        weights=records.weights,
        stratum=np.zeros(count, dtype=np.intp) if records.stratum is None else records.stratum,
        cluster=np.arange(count) if cluster is None else cluster,
        counting=design.has_sizes,
        design=records.design,
        design_columns=records.design_columns,
        notes=tuple(said),
        replicates=survey if records.replicated else None,
    )


def _clusters_in(replicates: Replicates, records: Records, uncalibrated: Floats) -> Ints:
    """Rows that every replicate weighs alike are one cluster, as far as its variances go."""
    blend = sum(
        np.sqrt(np.pi + k) * replicates.weights(records.table, k) for k in range(len(replicates.columns))
    )
    return np.unique(np.round(blend / uncalibrated, 7), return_inverse=True)[1]
