"""The targets of a benchmarking as linear constraints S′θ = t, and whether they can all be met."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base import limits
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, did_you_mean, listing, quoted
from smallarea.base.notes import warn
from smallarea.base.types import ByArea, Label
from smallarea.inputs import key
from smallarea.inputs.columns import Rows, numbers
from smallarea.inputs.labels import require_unique
from smallarea.results.contents import Contents
from smallarea.results.result import Result, contents
from smallarea.tools.arrays.reconcile import RANK_TOLERANCE
from smallarea.tools.grouping import WHOLE, Grouping, group_rows, match_groups, row_sizes
from smallarea.tools.kinds import (
    NOT_AVERAGES,
    check_comparable,
    estimate_alike,
    indicator_names,
    kind_of,
    summed_rows,
)

AGREEMENT = 1e-8  # between targets, relative to their size


@dataclass(frozen=True, eq=False)
class TargetSet:
    """The targets of one grouping, for the groups at the positions `chosen`."""

    grouping: Grouping
    chosen: Ints
    values: Floats
    variance: Floats

    @property
    def name(self) -> str:
        return self.grouping.name or WHOLE


@dataclass(frozen=True, eq=False)
class Targets:
    """G constraints from one or more groupings: `shares` S (M, G), `values` t and their `variance` Λ."""

    sets: tuple[TargetSet, ...]
    shares: sparse.csc_array
    values: Floats
    variance: Floats
    from_survey: bool
    sizes: Floats | None

    @property
    def labels(self) -> pd.MultiIndex:
        """The grouping and the group of each constraint."""
        names = [one.name for one in self.sets for _ in one.chosen]
        groups = [label for one in self.sets for label in one.grouping.index[one.chosen].to_flat_index()]
        groups = [", ".join(map(key.label_text, own)) if isinstance(own, tuple) else own for own in groups]
        return pd.MultiIndex.from_arrays([names, pd.Index(groups, dtype=object)], names=["by", "group"])

    @cached_property
    def rows(self) -> Bools:
        """Whether each row is in a group that has a target."""
        return np.any([np.isin(one.grouping.codes, one.chosen) for one in self.sets], axis=0)

    def directions(self, spread: Floats) -> sparse.csc_array:
        """D (M, G), which moves the rows of each group in proportion to `spread`. S′D is symmetric."""
        return sparse.hstack([one.grouping.members(spread)[:, one.chosen] for one in self.sets], format="csc")


def gather_targets(
    fit: Contents, target: object, by: ByArea, sizes: ByArea, target_variance: object
) -> Targets:
    """The constraints that the arguments of `benchmark` stand for."""
    if isinstance(by, list | tuple):
        if not by:
            raise InputError("by= is an empty list. Name the groupings, or leave it out for one target.")
        wanted, variances = _each(target, by, "target"), _each(target_variance, by, "target_variance")
    elif isinstance(target, list | tuple):
        raise InputError(
            "Several targets need as many groupings, as in by=['region', 'urban']. For one grouping, give "
            "target= as a dict or a Series by group: groups are matched by label, never by position."
        )
    else:
        by = [_implied_grouping(fit, target) if by is None else by]
        wanted, variances = [target], [target_variance]
    by_part = [_by_part(fit, one, "target") for one in wanted]
    named = [name for parts in by_part for name in parts]
    summed = summed_rows(fit, "sa.benchmark", sizes, named if fit.layout == "stacked" else None)
    used = fit.estimates.index.get_level_values(0).isin(named) if fit.layout == "stacked" else True
    size = row_sizes(fit, sizes, used & ~summed)
    sets = tuple(
        _target_set(fit, group_rows(fit, one, size, summed), parts, variance)
        for one, parts, variance in zip(by, by_part, variances, strict=True)
    )
    targets = Targets(
        sets,
        sparse.hstack([one.grouping.shares[:, one.chosen] for one in sets], format="csc"),
        np.concatenate([one.values for one in sets]),
        np.concatenate([one.variance for one in sets]),
        any(isinstance(t, Result) for parts in by_part for t in parts.values()),
        size,
    )
    if len(sets) > 1:
        require_few(targets)
        _require_agreement(targets)
    return targets


def require_few(targets: Targets) -> None:
    """Refuse more targets than a dense targets × targets matrix allows."""
    remedy = "One grouping with hard targets and method='ratio', 'difference' or 'mse' works at any size."
    limits.require_within(len(targets.values), limits.DENSE_AREAS // 3, "targets solved together", remedy)


def _each(value: object, by: ByArea, argument: str) -> list[object]:
    """One entry for each grouping, from a list, or from a dict by the groupings' names."""
    if isinstance(value, list | tuple) and len(value) == len(by):
        return list(value)
    names = [one.name if isinstance(one, pd.Series) else one for one in by]
    if isinstance(value, Mapping) and len(value) == len(by) and all(name in list(value) for name in names):
        return [value[name] for name in names]
    if argument == "target_variance" and isinstance(value, Real):
        return [value] * len(by)
    raise InputError(
        f"by= lists {len(by)} groupings, so {argument}= must be a list with one entry for each, as in "
        "target=[{'north': 0.2, 'south': 0.3}, {'urban': 0.22, 'rural': 0.28}]."
    )


def _implied_grouping(fit: Contents, target: object) -> Label:
    """Targets that are a result by region say themselves which column groups the areas."""
    if not isinstance(target, Result) or not contents(target).has_areas:
        return None
    name = contents(target).area_labels.name
    known = [*(() if fit.area_table is None else fit.area_table.columns)]
    known += key.parts(fit.area_labels.name) * isinstance(fit.area_labels.name, key.Key)
    return name if all(part in known for part in key.parts(name)) else None


def _by_part(fit: Contents, value: object, argument: str) -> dict[str | None, object]:
    """What an argument holds for each indicator or response; under None if the fit has only one."""
    if isinstance(value, Result):
        parts = _result_by_part(fit, value, argument)
        for part in parts.values() if argument == "target" else ():
            check_comparable({"the fit": fit, "target=": contents(part)})
        return parts
    if fit.layout != "stacked":
        return {None: value}
    names = fit.part_names
    if isinstance(value, pd.Series):
        value = {name: value.loc[name] for name in value.index.unique(0)}
    if not isinstance(value, Mapping) or not value:
        if len(names) == 1:
            return {names[0]: value}
        raise InputError(
            f"This result has {listing(names)}. Give {argument}= for each that is to be benchmarked, as in "
            f"{{{names[0]!r}: ...}}, or benchmark one alone, as in result[{names[0]!r}]."
        )
    for name in value:
        if name not in names:
            raise InputError(
                f"{argument}= has {quoted(name)}, but this result has {listing(names)}."
                f"{did_you_mean(name, names)} Give {argument}= by indicator first, then by group."
            )
    return {name: _by_part(fit.part(name), one, argument)[None] for name, one in value.items()}


def _result_by_part(fit: Contents, value: Result, argument: str) -> dict[str | None, object]:
    given = contents(value)
    theirs = indicator_names(given)
    if fit.layout == "stacked":
        found = [name for name in fit.part_names if name in theirs]
        others = [name for name in found if kind_of(fit, name) in NOT_AVERAGES]
        if others and len(others) < len(found):
            warn(f"Benchmarking leaves {listing(others)} as estimated: it suits only means and totals.")
            found = [name for name in found if name not in others]
        if found or given.response in fit.part_names:
            return {name: value[name] for name in found} or {given.response: value}
    elif given.layout != "stacked":
        if estimate_alike(fit, given):
            return {None: value}
    elif fit.indicator in theirs or len(theirs) == 1:
        name = next((name for name in given.part_names if name == fit.indicator), given.part_names[0])
        return _result_by_part(fit, value[name], argument)
    raise InputError(
        f"{argument}= estimates {listing([name or given.response for name in theirs])}, but the fit "
        f"estimates {listing(fit.part_names or [fit.indicator or fit.response])}. Give a result for the "
        "same indicator."
    )


def _target_set(
    fit: Contents, grouping: Grouping, parts: dict[str | None, object], variance: object
) -> TargetSet:
    alike = isinstance(variance, Real)
    variances = dict.fromkeys(parts, variance) if alike else _by_part(fit, variance, "target_variance")
    chosen, values, spreads = [], [], []
    for name in [name for name in (*fit.part_names, None) if name in parts]:
        places, groups = np.arange(len(grouping.index)), grouping.index
        if name is not None:
            places = np.flatnonzero(groups.get_level_values(0) == name)
            groups = groups[places].droplevel(0)
        if name not in variances:
            raise InputError(f"target_variance= has nothing for {name!r}. Give 0 for a hard target.")
        chosen.append(places)
        values.append(_by_group(parts[name], groups, grouping.name, "target"))
        spreads.append(_by_group(variances[name], groups, grouping.name, "target_variance"))
        if (spreads[-1] < 0).any():
            raise InputError(f"target_variance= is negative for {listing(groups[spreads[-1] < 0])}.")
    return TargetSet(grouping, np.concatenate(chosen), np.concatenate(values), np.concatenate(spreads))


def _by_group(value: ByArea, groups: pd.Index, by: str | None, argument: str) -> Floats:
    """One number for each of the `groups`, from a number, a dict, a Series or a result."""
    if isinstance(value, Result):
        series = contents(value).estimates["estimate" if argument == "target" else "mse"]
        value = series.iloc[0] if contents(value).layout == "none" else series
    if isinstance(value, Real) and not isinstance(value, bool):
        if argument == "target" and len(groups) > 1:
            example = f"{{{quoted(groups[0] if by else groups[0][1])}: {float(value):g}, ...}}"
            raise InputError(
                f"There are {len(groups):,} groups to benchmark. Give a target for each: {example}."
            )
        value = pd.Series(float(value), index=groups)
    elif not isinstance(value, pd.Series | Mapping):
        raise InputError(
            f"{argument}= must be a number, a dict or Series by group, or a result, not "
            f"{type(value).__name__}."
        )
    series = value if isinstance(value, pd.Series) else pd.Series(dict(value))
    series = series.set_axis(key.regrouped(series.index, groups.names))
    require_unique(series.index, f"{argument}=", "Give one value for each group.")
    if by is None and series.index.nlevels < groups.nlevels:
        groups = groups.droplevel(0)
    elif by is None and groups.nlevels == 1 and list(series.index) != [WHOLE]:
        raise InputError(
            f"{argument}= has values for {listing(series.index)}. Say with by= which areas belong to which."
        )
    if series.index.nlevels != groups.nlevels:
        raise InputError(
            f"{argument}= must be indexed by {listing(key.parts(*groups.names))}, as in {quoted(groups[0])}."
        )
    series = series.iloc[match_groups(groups, series.index, argument)]
    if (lacking := series.isna().to_numpy()).any():
        raise InputError(
            f"{argument}= is missing for {listing(groups[lacking])}. Give a number for each group."
        )
    return numbers(series, "A value", Rows(f"{argument}=", groups))


def _require_agreement(targets: Targets) -> None:
    """Hard targets must agree wherever the groups of one grouping add up to those of another."""
    hard = np.flatnonzero(targets.variance == 0)
    if not len(hard):
        return
    shares = targets.shares[:, hard]
    gram = (shares.T @ shares).toarray()
    scale = 1 / np.sqrt(np.diag(gram))
    eigenvalues, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    null = vectors[:, eigenvalues < RANK_TOLERANCE]
    scaled = scale * targets.values[hard]
    conflict = null @ (null.T @ scaled)
    # Each target is measured against those that it is tied to, as another indicator may have other units.
    size = np.abs(null @ null.T) @ np.abs(scaled)
    tied = (null**2).sum(axis=1) > RANK_TOLERANCE
    wrong = tied & (np.abs(conflict) > AGREEMENT * size)
    if wrong.any():
        weights = np.zeros(len(targets.values))
        weights[hard[wrong]] = (conflict * scale)[wrong]
        raise InputError(_contradiction(targets, weights))


def _contradiction(targets: Targets, weights: Floats) -> str:
    """The targets with positive and with negative `weights` cover the same areas, and differ."""
    labels = targets.labels
    is_total = all(
        (one.grouping.divisors == 1).all() and (one.grouping.weights == 1).all() for one in targets.sets
    )
    sides = []
    for side in (weights > 0, weights < 0):
        scale = np.abs(weights).max() if is_total else abs(weights[side].sum())
        implied = np.abs(weights[side]) @ targets.values[side] / scale
        names = [
            "the overall target"
            if by == WHOLE
            else f"{by} {listing(labels[side & (labels.get_level_values(0) == by)].get_level_values(1))}"
            for by in labels[side].unique(0)
        ]
        sides.append(f"{implied:.10g} by {' with '.join(names)}")
    return (
        f"The targets contradict each other: with these sizes, the same areas come to {sides[0]}, but to "
        f"{sides[1]}. Make the targets agree, or give the less certain ones a target_variance above 0."
    )
