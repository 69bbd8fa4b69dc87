"""The stages in which a sample was drawn: its strata, clusters and sampling fractions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.types import ByArea
from smallarea.inputs.columns import Rows, column, numbers, numeric_column
from smallarea.inputs.labels import by_area, label_codes
from smallarea.inputs.options import number
from smallarea.models.direct.sampling import Strata, compact

ROWS = Rows("the survey")
SINGLE_CLUSTER_RULES = ("error", "adjust", "certainty", "average")


@dataclass(frozen=True, eq=False)
class Stage:
    """K clusters, drawn within the groups `labels`: the strata, or the clusters of the stage above.

    `cluster` (n,) is each row's, and `group` (K,) each cluster's. By group, `count` is the number of clusters
    and `fraction` their share of its population, or 0 if that is not known. `above` is the product of the
    fractions above the group. `name` is the column of the clusters; without one, each row is a cluster.
    """

    name: Hashable | None
    cluster: Ints
    group: Ints
    labels: pd.Index
    count: Ints
    fraction: Floats
    above: Floats

    @property
    def lonely(self) -> Bools:
        """The groups that have a variance, and one cluster to show it."""
        return (self.count == 1) & (self.fraction < 1) & (self.above > 0)

    @property
    def probability(self) -> Floats:
        """Each cluster's chance of being drawn, or 0 if that is not known."""
        return (self.above * self.fraction)[self.group]


@dataclass(frozen=True, eq=False)
class Drawn:
    """What a variance needs of the stages: all of them in one `strata`, and each row's `clusters` at each.

    `primary` (n,) is the row's first cluster that was drawn at random, and not taken with certainty.
    `certain` marks the rows that were sure to be in the sample, and is None if there are none.
    """

    strata: Strata
    clusters: Sequence[Ints]
    primary: Ints
    certain: Bools | None


def as_names(columns: object) -> list[Hashable]:
    """None, one column or several, as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple | pd.Index) else [columns]


def crossed_codes(
    table: pd.DataFrame, names: Sequence[Hashable], argument: str, *, missing: bool = False
) -> tuple[Ints, pd.Index]:
    """Each row's code, and the sorted labels, for one column or the combinations of several.

    With `missing`, a row that lacks a label has the code −1.
    """
    (codes, labels), *rest = (label_codes(table, n, ROWS.source, argument, missing=missing) for n in names)
    if len(set(names)) < len(names):
        raise InputError(f"{argument}= names a column twice: {listing(names)}.")
    for inner, own in rest:
        known, crossed = (codes >= 0) & (inner >= 0), np.full(len(codes), -1)
        crossed[known], _, labels = _within(codes[known], labels, inner[known], own)
        codes = crossed
    return codes, labels


def _within(outer: Ints, above: pd.Index, codes: Ints, labels: pd.Index) -> tuple[Ints, Ints, pd.Index]:
    """The combinations of two codings, sorted: each row's, each one's `outer` code, and their labels."""
    of_label = np.full(len(labels), -1)
    of_label[codes] = outer
    if (of_label >= 0).all() and (of_label[codes] == outer).all():  # nested: no sort of all rows is needed
        rank, keys = compact(of_label * len(labels) + np.arange(len(labels)), len(above) * len(labels))
        joint = rank[codes]
    else:
        joint, keys = compact(outer * len(labels) + codes, len(above) * len(labels))
    first, second = np.divmod(keys, len(labels))
    levels, parts = [above], [first]
    if isinstance(above, pd.MultiIndex):
        levels, parts = list(above.levels), [part[first] for part in above.codes]
    names = [*above.names, labels.name]
    return (
        joint,
        first,
        pd.MultiIndex([*levels, labels], [*parts, second], names=names, verify_integrity=False),
    )


def one_per_group(table: pd.DataFrame, name: str, group: Ints, labels: pd.Index, argument: str) -> Floats:
    """The value that a column has throughout each stratum, cluster or area. The `group` −1 is none."""
    values, inside = numeric_column(table, name, ROWS, argument, missing=True), group >= 0
    ROWS.refuse(np.isnan(values) & inside, f"Column {name!r}", "is missing", "Fill in those values.")
    if not inside.all():
        values, group = values[inside], group[inside]
    by_group = np.empty(len(labels))
    by_group[group] = values
    if len(varying := np.unique(group[by_group[group] != values])):
        raise InputError(
            f"Column {name!r} (given as {argument}) has several values within {listing(labels[varying])}. "
            "It must repeat one number on all the rows of each."
        )
    return by_group


def read_stages(
    table: pd.DataFrame, strata: Sequence[Hashable], clusters: Sequence[Hashable], population_size: ByArea
) -> list[Stage]:
    """The stages that the arguments of `Survey` describe."""
    names, sizes = list(clusters) or [None], _sizes_by_stage(population_size, clusters)
    if len({column(table, name, ROWS.source, "clusters").name for name in clusters}) < len(clusters):
        raise InputError(f"clusters= names a column twice: {listing(names)}.")
    outer: Ints = np.zeros(len(table), dtype=np.intp)
    labels = pd.Index(["the whole survey"])
    if strata:
        outer, labels = crossed_codes(table, strata, "strata")
    stages: list[Stage] = []
    for name, size in zip(names, sizes, strict=True):
        cluster: Ints = np.arange(len(table))
        group, inner = outer, labels
        if name is not None:
            cluster, group, inner = _within(outer, labels, *label_codes(table, name, ROWS.source, "clusters"))
        count = np.bincount(group)
        fraction = _sampled_fraction(table, size, outer, labels, count)
        above = stages[-1].probability if stages else np.ones(len(count))
        stages.append(Stage(name, cluster, group, labels, count, fraction, above))
        outer, labels = cluster, inner if strata or len(stages) > 1 or name is None else inner.droplevel(0)
    return stages


def _sizes_by_stage(size: ByArea, clusters: Sequence[Hashable]) -> list[ByArea]:
    stages = max(len(clusters), 1)
    sizes = [None] * stages if size is None else list(size) if isinstance(size, list | tuple) else [size]
    if len(sizes) != stages:
        raise InputError(
            f"population_size= needs one entry for each stage in clusters=, {stages} here, but has "
            f"{len(sizes)}. Give None for a size that is not known; where the last stage drew single rows, "
            "add a column that numbers them to clusters=."
        )
    if any(earlier is None and later is not None for earlier, later in pairwise(sizes)):
        raise InputError("A stage's population_size counts only with that of the stage above. Give both.")
    return sizes


def _sampled_fraction(
    table: pd.DataFrame, size: ByArea, group: Ints, labels: pd.Index, count: Ints
) -> Floats:
    if size is None:
        return np.zeros(len(labels))
    if isinstance(size, str):
        population = one_per_group(table, size, group, labels, "population_size")
    elif not isinstance(size, Real):
        given = by_area(size, labels, None, "population_size")
        population = numbers(given, "population_size", Rows("the strata", labels))
    elif len(labels) == 1:
        population = np.array([number(size, "population_size", above=0)])
    else:
        raise InputError(
            "With strata, and below the first stage, population_size= is a column or a Series that gives "
            "each one's size."
        )
    if (short := population < count).any():
        raise InputError(
            f"population_size is below the number sampled in {listing(labels[short])} "
            f"({population[short][0]:g} against {count[short][0]:,}). Give the number of clusters, or "
            "without clusters of units, in the population, and not a sampling fraction."
        )
    return count / population


def drawn_in(stages: Sequence[Stage], rule: str) -> Drawn:
    """The stages that add to a variance, under a `rule` for groups with one cluster."""
    stages = [stage for stage in stages if stage.above.any()]
    groups, clusters, corrections, inflations = [], [], [], []
    group_start = cluster_start = 0
    primary = stages[0].cluster
    for stage in stages:
        lonely = stage.lonely
        inflations.append(len(lonely) / max(int((~lonely).sum()), 1) if rule == "average" else 1.0)
        correction = np.where(lonely & (rule != "adjust"), 0, 1 - stage.fraction) * stage.above
        corrections.append(correction * (inflations[-1] / inflations[0]))
        groups.append(stage.group + group_start)
        clusters.append(stage.cluster + cluster_start if cluster_start else stage.cluster)
        if cluster_start:
            primary = np.where(stage.above[stage.group[stage.cluster]] == 1, clusters[-1], primary)
        group_start, cluster_start = group_start + len(stage.count), cluster_start + len(stage.group)
    last, certain = stages[-1], None
    if len(last.group) == len(last.cluster) and (last.fraction == 1).any():
        certain = last.probability[last.cluster] == 1
    count = np.concatenate([stage.count for stage in stages])
    strata = Strata(
        np.concatenate(groups), count, np.concatenate(corrections), len(corrections[0]), inflations[0]
    )
    return Drawn(strata, clusters, primary, certain)


def require_variance(stages: Sequence[Stage], rule: str) -> None:
    """Refuse groups with one cluster, unless the `rule` says what they add to a variance."""
    first = stages[0]
    if first.lonely.all() and rule != "adjust":
        raise InputError(
            f"No stratum has more than one cluster ({listing(first.labels)}), so there is no variance "
            "between clusters. Check strata= and clusters=, or choose single_cluster='adjust'."
        )
    rules = "give the survey single_cluster='adjust' (cautious), 'average' or 'certainty'."
    for stage in stages if rule == "error" else ():
        if not len(lonely := stage.labels[stage.lonely]):
            continue
        if stage is not first:
            raise InputError(
                f"Only one {stage.name!r} of several was drawn in {listing(lonely)}, so the variance of that "
                f"stage cannot be estimated there. Leave the stage out, or {rules}"
            )
        raise InputError(
            f"There is only one {'row' if first.name is None else 'cluster'} in "
            f"{'stratum' if len(lonely) == 1 else 'each of the strata'} {listing(lonely)}, so its variance "
            f"cannot be estimated. Merge it with a like stratum, or {rules}"
        )
