"""A survey's records and the design under which they were drawn."""

import os
from collections.abc import Sequence
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base import notes, sources
from smallarea.base.arrays import Floats, Ints
from smallarea.base.calls import call_text
from smallarea.base.errors import InputError, counted, listing
from smallarea.inputs.columns import Rows, numbers, numeric_column, require_positive
from smallarea.inputs.labels import by_area, label_codes
from smallarea.inputs.options import number, one_of
from smallarea.inputs.tables import load_table, read_table
from smallarea.models.direct.sampling import Strata, compact

ROWS = Rows("the survey")
SINGLE_CLUSTER_RULES = ("error", "adjust", "certainty", "average")
_SCALES = (
    "(R − 1)/R for a jackknife of R replicates, 1/R for a bootstrap or balanced half-samples, "
    "1/(R(1 − ρ)²) for Fay's method, 4/R for successive differences"
)


class Survey:
    """The records of a sample survey, with their design. Give it to `direct` or `greg`.

    Keep every record, also those outside the areas of interest: variances depend on the whole design.

    Args:
        data: A table with one row for each sampled unit, or the path of a file.
        weights: The column of sampling weights. Without it, weights follow from `population_size`, or
            are all 1.
        strata: The column of strata, or several columns whose combinations are the strata.
        clusters: The column of first-stage clusters. They nest in the strata, so their codes may start
            again in each stratum. Without it, each row is a cluster.
        population_size: For the finite population correction, the number of clusters (without `clusters`,
            of units) in the population of each stratum: a column, a Series by stratum, or one number
            when there are no strata.
        replicates: The columns of replicate weights. A name may hold `*`, as in "repwt*".
        replicate_scale: The factor of the sum of squared deviations of the replicates, as the survey's
            documentation gives it; or one factor for each replicate.
        single_cluster: What a stratum with one cluster adds to a variance. "error" refuses it,
            "certainty" adds nothing, "adjust" adds its squared linearised total, and "average" adds the
            mean of the other strata.
    """

    def __init__(
        self,
        data: Any,
        *,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        clusters: str | None = None,
        population_size: Any = None,
        replicates: str | Sequence[str] | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        single_cluster: str = "error",
    ) -> None:
        rule = one_of(single_cluster, SINGLE_CLUSTER_RULES, "single_cluster")
        if len(as_names(clusters)) > 1:
            raise InputError(
                "clusters= takes one column, that of the first stage: the variance between those clusters "
                "includes the later stages."
            )
        with notes.collected() as said, sources.recorded() as read:
            self._table = load_table(data, "The survey", labels=[*as_names(strata), *as_names(clusters)])
            if not len(self._table):
                raise InputError("The survey has no rows. Check the file, or the filter that made the table.")
            self._path = read[0] if isinstance(data, str | os.PathLike) else None
            self._given = {"weights": weights, "strata": strata, "clusters": clusters}
            stratum, labels = _strata(self._table, strata)
            self._cluster, of_cluster = _clusters(self._table, clusters, stratum, len(labels))
            count = np.bincount(of_cluster)
            self._fraction = _sampled_fraction(self._table, population_size, stratum, labels, count)
            self._weights: Floats = (
                1 / self._fraction[stratum] if self._fraction.any() else np.ones(len(stratum))
            )
            if weights is not None:
                self._weights = _weights(self._table, weights, "weights")
            self._replicates = _replicate_columns(self._table, replicates, weights, self._weights)
            self._scales = _replicate_scales(replicate_scale, len(self._replicates))
            self._rule, self._lonely = rule, labels[(count == 1) & (self._fraction < 1)]
            self._strata = _apply_rule(of_cluster, count, self._fraction, rule)
        self._notes, self._sources = tuple(said), tuple(read)
        rest = {
            "population_size": population_size,
            "replicates": replicates,
            "replicate_scale": replicate_scale,
        }
        arguments = {"data": data, **self._given, **rest, "single_cluster": None if rule == "error" else rule}
        self._call = call_text(
            "Survey", {name: value for name, value in arguments.items() if value is not None}
        )

    @property
    def data(self) -> pd.DataFrame:
        """The records."""
        return self._table.copy(deep=False)

    @property
    def weights(self) -> pd.Series:
        """The sampling weight of each record."""
        return pd.Series(self._weights, index=self._table.index, name="weight", copy=True)

    def __repr__(self) -> str:
        return f"<Survey: {describe(self)}>"


def describe(survey: Survey) -> str:
    """The design in a line."""
    parts = [counted(len(survey._table), "row")]
    if survey._given["strata"] is not None:
        parts.append(counted(len(survey._strata.count), "stratum", "strata"))
    if survey._given["clusters"] is not None:
        parts.append(counted(len(survey._strata.of_cluster), "cluster"))
    parts.append(f"weights that sum to {survey._weights.sum():,.0f}" if is_weighted(survey) else "no weights")
    if survey._fraction.any():
        parts.append("finite population correction")
    if survey._replicates:
        parts.append(counted(len(survey._replicates), "replicate weight"))
    if len(survey._lonely):
        parts.append(f"{counted(len(survey._lonely), 'stratum', 'strata')} with one cluster ({survey._rule})")
    return ", ".join(parts)


def is_weighted(survey: Survey) -> bool:
    """Whether the weights were given, or follow from the population size."""
    return survey._given["weights"] is not None or bool(survey._fraction.any())


def require_survey(survey: object) -> Survey:
    """Refuse anything but a `Survey`, and put its files on record for the result."""
    if not isinstance(survey, Survey):
        raise InputError(
            f"survey must be a sa.Survey, not {type(survey).__name__}. "
            "Describe the design first: sa.Survey(data, weights=..., strata=..., clusters=...)."
        )
    for path in survey._sources:
        sources.record(path)
    return survey


def variance_strata(survey: Survey) -> Strata:
    """The strata, for a variance between their clusters. Strata with one cluster then need a rule."""
    if len(survey._lonely) == len(survey._strata.count) and survey._rule != "adjust":
        raise InputError(
            f"No stratum has more than one cluster ({listing(survey._lonely)}), so there is no variance "
            "between clusters. Check strata= and clusters=, or choose single_cluster='adjust'."
        )
    if len(survey._lonely) and survey._rule == "error":
        unit = "row" if survey._given["clusters"] is None else "cluster"
        raise InputError(
            f"There is only one {unit} in {'stratum' if len(survey._lonely) == 1 else 'each of the strata'} "
            f"{listing(survey._lonely)}, so its variance cannot be estimated. Merge it with a like stratum, "
            "or give the survey single_cluster='adjust' (cautious), 'average' or 'certainty'."
        )
    return survey._strata


def with_labels(survey: Survey, names: Sequence[Any]) -> pd.DataFrame:
    """The records, with these columns as they were typed.

    A file is read before its area column is known, so codes such as 1.10 or NA take a second reading.
    """
    table = survey._table
    doubtful = [
        name
        for name in names
        if isinstance(name, str) and name in table and (table[name].dtype.kind in "fb" or table[name].hasnans)
    ]
    if survey._path is None or not doubtful:
        return table
    with notes.silenced():
        again = read_table(survey._path, labels=doubtful)
    if len(again) != len(table) or not again.columns.equals(table.columns):
        raise InputError(f"The file {survey._path} has changed since it was read. Make the sa.Survey again.")
    return table.assign(**{name: again[name] for name in doubtful})


def as_names(columns: Any) -> list[Any]:
    """None, one column or several, as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple | pd.Index) else [columns]


def crossed_codes(table: pd.DataFrame, names: Sequence[Any], argument: str) -> tuple[Ints, pd.Index]:
    """Each row's code, and the sorted labels, for one column or the combinations of several."""
    codes, labels = label_codes(table, names[0], ROWS.source, argument)
    if len(set(names)) < len(names):
        raise InputError(f"{argument}= names a column twice: {listing(names)}.")
    levels = [labels]
    for name in names[1:]:
        inner, labels = label_codes(table, name, ROWS.source, argument)
        codes, keys = compact(codes * len(labels) + inner, len(levels[0]) * len(labels))
        levels = [*(level[keys // len(labels)] for level in levels), labels[keys % len(labels)]]
    return codes, levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def one_per_group(table: pd.DataFrame, name: str, group: Ints, labels: pd.Index, argument: str) -> Floats:
    """The value that a column has throughout each stratum or area."""
    values = numeric_column(table, name, ROWS, argument)
    by_group = np.empty(len(labels))
    by_group[group] = values
    if len(varying := np.unique(group[by_group[group] != values])):
        raise InputError(
            f"Column {name!r} (given as {argument}) has several values within {listing(labels[varying])}. "
            "It must repeat one number on all the rows of each."
        )
    return by_group


def _strata(table: pd.DataFrame, strata: Any) -> tuple[Ints, pd.Index]:
    if not as_names(strata):
        return np.zeros(len(table), dtype=np.intp), pd.Index(["the whole survey"])
    return crossed_codes(table, as_names(strata), "strata")


def _clusters(table: pd.DataFrame, clusters: Any, stratum: Ints, strata: int) -> tuple[Ints, Ints]:
    """Each row's cluster, and each cluster's stratum."""
    if not as_names(clusters):
        return np.arange(len(table)), stratum
    codes, labels = label_codes(table, as_names(clusters)[0], ROWS.source, "clusters")
    of_label = np.empty(len(labels), dtype=np.intp)
    of_label[codes] = stratum
    if (of_label[codes] == stratum).all():
        # The same numbering as below, by stratum and then by label, without a sort of all rows.
        rank, keys = compact(of_label * len(labels) + np.arange(len(labels)), strata * len(labels))
        return rank[codes], keys // len(labels)
    cluster, keys = compact(stratum * len(labels) + codes, strata * len(labels))
    return cluster, keys // len(labels)


def _sampled_fraction(table: pd.DataFrame, size: Any, stratum: Ints, labels: pd.Index, count: Ints) -> Floats:
    if size is None:
        return np.zeros(len(labels))
    if isinstance(size, str):
        population = one_per_group(table, size, stratum, labels, "population_size")
    elif not isinstance(size, Real):
        given = by_area(size, labels, None, "population_size")
        population = numbers(given, "population_size", Rows("the strata", labels))
    elif len(labels) == 1:
        population = np.array([number(size, "population_size", above=0)])
    else:
        raise InputError("With strata, population_size= is a column or a Series that gives each one's size.")
    if (short := population < count).any():
        raise InputError(
            f"population_size is below the number sampled in {listing(labels[short])} "
            f"({population[short][0]:g} against {count[short][0]:,}). Give the number of clusters, or "
            "without clusters of units, in the population, and not a sampling fraction."
        )
    return count / population


def _apply_rule(of_cluster: Ints, count: Ints, fraction: Floats, rule: str) -> Strata:
    lonely = (count == 1) & (fraction < 1)
    correction = np.where(lonely & (rule != "adjust"), 0, 1 - fraction)
    inflation = len(count) / max(int((~lonely).sum()), 1) if rule == "average" else 1.0
    return Strata(of_cluster, count, correction, inflation)


def _weights(table: pd.DataFrame, name: Any, argument: str) -> Floats:
    weights = numeric_column(table, name, ROWS, argument)
    ROWS.refuse(
        weights < 0,
        f"Column {name!r} ({argument})",
        "is negative",
        "Correct those weights; a weight of 0 keeps a row out of the estimates.",
    )
    if not weights.any():
        raise InputError(
            f"Column {name!r} ({argument}) is 0 in every row. Check that it is the right column."
        )
    return weights


def _replicate_columns(table: pd.DataFrame, replicates: Any, main: Any, weights: Floats) -> list[Any]:
    if replicates is None:
        return []
    names = []
    for name in as_names(replicates):
        is_pattern = isinstance(name, str) and "*" in name and name not in table
        found = [c for c in table if c != main and fnmatchcase(str(c), name)] if is_pattern else []
        names += found or [name]
    means = [_weights(table, name, "replicates").mean() for name in names]
    if len(set(names)) < max(len(names), 2) or main in names:
        raise InputError(
            "replicates= must name two or more columns of replicate weights, each once and without the main "
            f"weights, not {listing(names) or 'none'}."
        )
    if not 2 / 3 < np.mean(means) / weights.mean() < 1.5:
        raise InputError(
            f"The replicate weights ({listing(names, most=3)}) average {np.mean(means):.4g} and the weights "
            f"{weights.mean():.4g}. Give the main weights with weights=; if the replicate columns are "
            "factors, multiply them by the weights first."
        )
    return names


def _replicate_scales(scale: Any, count: int) -> Floats:
    if not count:
        if scale is not None:
            raise InputError("replicate_scale= needs replicates=, the columns of replicate weights.")
        return np.zeros(0)
    if scale is None:
        raise InputError(
            f"Replicate weights need replicate_scale=, from the survey's documentation: {_SCALES}."
        )
    if np.ndim(scale) == 0:
        return np.full(count, number(scale, "replicate_scale", above=0))
    if len(scale) != count:
        raise InputError(
            f"replicate_scale= has {len(scale)} values for {count} replicates. Give one, or {count}."
        )
    rows = Rows("the replicates")
    scales = numbers(pd.Series(list(scale)), "replicate_scale", rows)
    require_positive(scales, "replicate_scale", rows)
    return scales
