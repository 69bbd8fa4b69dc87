"""A survey's records and the design under which they were drawn."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from smallarea.base import notes, sources
from smallarea.base.arrays import Bools, Floats
from smallarea.base.calls import call_text
from smallarea.base.errors import InputError, counted
from smallarea.base.types import ByArea, Table
from smallarea.inputs.codebook import Missing, value_labels_known
from smallarea.inputs.columns import numeric_column
from smallarea.inputs.files.coded import with_missing
from smallarea.inputs.key import parts
from smallarea.inputs.names import spellings
from smallarea.inputs.options import one_of
from smallarea.inputs.tables import load_table, snapshot
from smallarea.models.direct.calibration import Calibration
from smallarea.models.direct.replicates import Replicates, read_replicates
from smallarea.models.direct.stages import (
    ROWS,
    SINGLE_CLUSTER_RULES,
    Drawn,
    Stage,
    as_names,
    drawn_in,
    read_stages,
)
from smallarea.models.direct.targets import Targets, calibrated, check_distance, margin_columns
from smallarea.results.summary import Section, Summary, figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The inside of a `Survey`.

    `sampling_weights` (n,) are those before any `calibrations`, and 0 in the rows that `unweighed` marks,
    whose weight is missing. The `table` comes from the file `path`, or from the frame `unmasked` if it has
    lost the codes `missing`. `rows` is the index that the user's frame had.
    """

    table: pd.DataFrame
    rows: pd.Index
    path: str | None
    unmasked: pd.DataFrame | None
    missing: Missing
    strata: Sequence[Hashable]
    stages: Sequence[Stage]
    rule: str
    weights_column: Hashable | None
    columns: Sequence[Hashable]  # all that describe the design
    sampling_weights: Floats
    unweighed: Bools
    replicates: Replicates | None
    calibrations: tuple[Calibration, ...] = ()
    notes: tuple[str, ...]
    sources: tuple[str, ...]

    @cached_property
    def weights(self) -> Floats:
        """The weights that estimates take."""
        if not self.calibrations:
            return self.sampling_weights
        return self.calibrations[-1].before * self.calibrations[-1].ratio

    @cached_property
    def drawn(self) -> Drawn:
        return drawn_in(self.stages, self.rule)

    @property
    def is_clustered(self) -> bool:
        return self.stages[0].name is not None

    @property
    def has_sizes(self) -> bool:
        return bool(self.stages[0].fraction.any())

    @property
    def is_weighted(self) -> bool:
        """Whether the weights were given, or follow from population sizes or from calibration."""
        return self.weights_column is not None or self.has_sizes or bool(self.calibrations)

    def describe(self) -> str:
        """The design in a line."""
        first, lonely = self.stages[0], sum(int(stage.lonely.sum()) for stage in self.stages)
        clauses = [
            counted(len(self.table), "row"),
            self.strata and counted(len(first.count), "stratum", "strata"),
            self.is_clustered and counted(len(first.group), "cluster"),
            len(self.stages) > 1 and f"{len(self.stages)} stages",
            f"weights that sum to {self.weights.sum():,.0f}" if self.is_weighted else "no weights",
            self.has_sizes and "finite population correction",
            self.replicates and counted(len(self.replicates.columns), "replicate weight"),
            lonely and f"{counted(lonely, 'stratum', 'strata')} with one cluster ({self.rule})",
            *(f"calibrated ({step.description})" for step in self.calibrations),
        ]
        return ", ".join(clause for clause in clauses if isinstance(clause, str))

    def with_labels(self, names: Sequence[Hashable], answers: Sequence[Hashable] = ()) -> pd.DataFrame:
        """The records, with the columns `names` and `answers` as typed; the latter less the codes `missing`.

        The area column is named after the table was read, so codes such as 1.10 or 99 take a second reading.
        """
        table, origin = self.table, self.path or self.unmasked
        if origin is None:
            return table
        labels, coded = (
            [own for name in parts(*given) if isinstance(name, str) for own in spellings(name, table)]
            for given in (names, answers)
        )
        doubtful = [
            name
            for name in dict.fromkeys(labels + coded)
            if table[name].dtype.kind in "fb" or table[name].hasnans
        ]
        if not doubtful:
            return table
        with notes.silenced():
            again = load_table(origin, "The survey", labels=doubtful, missing=self.missing)
            if len(again) != len(table) or not set(doubtful) <= set(again.columns):
                raise InputError(
                    f"The file {self.path} has changed since it was read. Make the sa.Survey again."
                )
            again = with_missing(again[doubtful], self.missing, labels, ROWS.source, partial=True)
        return table.assign(**{str(name): again[name] for name in doubtful})


class Survey:
    """The records of a sample survey, with their design. Give it to `direct`, `greg` or a unit-level model.

    Keep every record, also those outside the areas of interest: variances depend on the whole design.

    Args:
        data: A table with one row for each sampled unit, or the path of a file.
        weights: The column of sampling weights. Without it, weights follow from `population_size`, or
            are all 1. A weight may be missing where the response is missing too.
        strata: The column of strata, or several columns whose combinations are the strata.
        clusters: The column of clusters, or a list with one for each stage. They nest in the strata and in
            each other, so their codes may start again in each. Without it, each row is a cluster.
        population_size: For the finite population correction, the number of clusters (without `clusters`,
            of units) in the population of each stratum: a column, a Series by stratum, or one number
            when there are no strata. With several stages a list, whose later entries count the clusters
            within each cluster above.
        replicates: The columns of replicate weights. A name may hold `*`, as in "repwt*".
        replicate_method: How they were made: "brr", "fay", "jk1", "jkn", "sdr" or "bootstrap".
        replicate_scale: The factor of the replicates' sum of squared deviations, or one for each replicate.
            It takes the place of the method's own, and "jkn" needs it.
        fay: The coefficient of Fay's method; by default 0.5.
        single_cluster: What a stratum with one cluster adds to a variance. "error" refuses it,
            "certainty" adds nothing, "adjust" adds its squared linearised total, and "average" adds the
            mean of the other strata.
        missing: The codes that mean "no value", as in `read_table`: a list, or lists by column.
    """

    def __init__(
        self,
        data: Table,
        *,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        clusters: str | Sequence[str] | None = None,
        population_size: ByArea = None,
        replicates: str | Sequence[str] | None = None,
        replicate_method: str | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        fay: float | None = None,
        single_cluster: str = "error",
        missing: Missing = None,
    ) -> None:
        given = {
            name: value for name, value in dict(locals()).items() if value is not None and name != "self"
        }
        rule = one_of(single_cluster, SINGLE_CLUSTER_RULES, "single_cluster")
        with notes.collected() as said, sources.recorded() as read:
            labels = [*as_names(strata), *as_names(clusters)]
            named = [name for name in (weights, *as_names(population_size)) if isinstance(name, str)]
            is_file = isinstance(data, str | os.PathLike)
            unmasked = None if is_file or missing is None else load_table(data, "The survey", labels=labels)
            table = load_table(
                data if unmasked is None else unmasked,
                "The survey",
                labels=labels,
                columns=named,
                missing=missing,
            )
            if not len(table):
                raise InputError("The survey has no rows. Check the file, or the filter that made the table.")
            stages = read_stages(table, as_names(strata), as_names(clusters), population_size)
            values, unweighed = _weights(table, weights, stages)
            columns = read_replicates(
                table, weights, values, replicates, replicate_method, replicate_scale, fay
            )
        self._design = Design(
            table=table,
            rows=data.index if isinstance(data, pd.DataFrame) else table.index,
            path=read[0] if is_file else None,
            unmasked=unmasked,
            missing=missing,
            strata=as_names(strata),
            stages=stages,
            rule=rule,
            weights_column=weights,
            columns=[*labels, *named, *(columns.columns if columns else ())],
            sampling_weights=values,
            unweighed=unweighed,
            replicates=columns,
            notes=tuple(said),
            sources=tuple(read),
        )
        self._call = call_text(
            "Survey", {k: v for k, v in given.items() if k != "single_cluster" or rule != "error"}
        )

    @property
    def data(self) -> pd.DataFrame:
        """The records."""
        return snapshot(self._design.table)

    @property
    def weights(self) -> pd.Series:
        """The weight of each record, after any calibration, on the index of the frame that was given."""
        design = self._design
        return pd.Series(np.where(design.unweighed, np.nan, design.weights), design.rows, name="weight")

    def calibrate(
        self, targets: Targets, *, method: str = "linear", bounds: tuple[float, float] | None = None
    ) -> "Survey":
        """A new survey whose weights meet known population figures (Deville and Särndal 1992).

        Its variances allow for that: linearization takes the residuals on the calibration variables, and
        every replicate is calibrated anew.

        Args:
            targets: By column, either the count of each category (a mapping or a Series) or the total of
                its numbers: `{"sex": {"f": 510, "m": 490}, "income": 3.2e7}`. A tuple of columns takes
                counts by tuples of categories.
            method: "linear", which can give negative weights; "raking"; or "logit", which needs `bounds`.
            bounds: The least and the greatest ratio of a new weight to the old one.
        """
        design, distance = self._design, check_distance(method, bounds)
        with notes.collected() as said, value_labels_known():
            step = calibrated(
                design.with_labels((), margin_columns(targets)), design.weights, targets, distance
            )
        arguments = {"targets": targets, "method": method} | ({} if bounds is None else {"bounds": bounds})
        return survey_with(
            replace(design, calibrations=(*design.calibrations, step), notes=(*design.notes, *said)),
            self._call + call_text("calibrate", arguments).removeprefix("sa"),
        )

    def summary(self) -> Summary:
        """The strata, the clusters, the degrees of freedom and the spread of the weights."""
        design = self._design
        notes_given = Section("Notes", [("-", note) for note in design.notes])
        return Summary("Survey", [_layout(design), _spread_of_weights(design), notes_given])

    def __repr__(self) -> str:
        return f"<Survey: {self._design.describe()}>"


def survey_with(design: Design, call: str) -> Survey:
    """The survey that holds a design, and is shown as `call`."""
    survey = object.__new__(Survey)
    survey._design, survey._call = design, call
    return survey


def design_of(survey: object) -> Design:
    """Refuse anything but a `Survey`, and put its files on record for the result."""
    if not isinstance(survey, Survey):
        raise InputError(
            f"survey must be a sa.Survey, not {type(survey).__name__}. "
            "Describe the design first: sa.Survey(data, weights=..., strata=..., clusters=...)."
        )
    for path in survey._design.sources:
        sources.record(path)
    return survey._design


def _weights(table: pd.DataFrame, name: str | None, stages: Sequence[Stage]) -> tuple[Floats, Bools]:
    """The weights, with 0 where one is missing; and those rows."""
    if name is None:
        chance = stages[-1].probability[stages[-1].cluster]
        if stages[0].fraction.any() and not chance.any():
            raise InputError(
                "Without weights=, population_size= needs the size of every stage, to give them."
            )
        return 1 / chance if chance.any() else np.ones(len(table)), np.zeros(len(table), dtype=bool)
    weights = numeric_column(table, name, ROWS, "weights", missing=True)
    remedy = "Correct those weights; a weight of 0 keeps a row out of the estimates."
    ROWS.refuse(weights < 0, f"Column {name!r} (weights)", "is negative", remedy)
    if (unweighed := np.isnan(weights)).any():
        weights = np.nan_to_num(weights)
    if not weights.any():
        fault = "is 0 or missing" if unweighed.any() else "is 0"
        raise InputError(
            f"Column {name!r} (weights) {fault} in every row. Check that it is the right column."
        )
    return weights, unweighed


def _layout(design: Design) -> Section:
    def between(values: np.ndarray) -> str:
        return " to ".join(dict.fromkeys(figure(end, 3) for end in (values.min(), values.max())))

    weighed = design.weights != 0
    lines = [("Rows", f"{len(weighed):,}" + f", {(~weighed).sum():,} without a weight" * (not weighed.all()))]
    lines.append(("Strata", f"{len(design.stages[0].count):,}" if design.strata else "none"))
    for place, stage in enumerate(design.stages):
        text = "each row" if stage.name is None else f"{len(stage.group):,} ({stage.name})"
        if place or design.strata:
            text += f", {between(stage.count)} in each {'cluster above' if place else 'stratum'}"
        if stage.fraction.any():
            text += f", sampling fraction {between(stage.fraction)}"
        if stage.lonely.any():
            text += f"; {stage.lonely.sum():,} alone (single_cluster={design.rule!r})"
        lines.append((f"Stage {place + 1}" if place else "Clusters", text))
    drawn, columns = design.drawn, design.replicates
    freedom = drawn.strata.freedom(drawn.primary[weighed], np.zeros(weighed.sum(), dtype=np.intp), 1)[1][0]
    if columns is not None:
        method = f" ({columns.method})" if columns.method else ""
        lines.append(("Replicates", f"{len(columns.columns):,}{method}, scale {between(columns.scales)}"))
        freedom = min(freedom, len(columns.columns) - 1)
    lines.append(("Degrees of freedom", f"{max(freedom, 1):,.0f}"))
    for step in design.calibrations:
        lines.append(("Calibration", f"{step.description}; weights times {between(step.ratio[weighed])}"))
    return Section("", lines)


def _spread_of_weights(design: Design) -> Section:
    """With Kish's (1965) design effect of unequal weights, nΣw²/(Σw)²."""
    stages = {"given": design.sampling_weights} | (
        {"calibrated": design.weights} if design.calibrations else {}
    )
    lines = []
    for name, weights in stages.items():
        w = weights[weights != 0]
        values = [
            w.sum(),
            w.min(),
            np.median(w),
            w.max(),
            w.std() / w.mean(),
            len(w) * (w @ w) / w.sum() ** 2,
        ]
        lines.append([name, *map(figure, values)])
    header = ["", "sum", "least", "median", "greatest", "CV", "design effect"]
    return Section("Weights", lines if design.is_weighted else [], header)
