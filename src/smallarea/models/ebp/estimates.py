"""The estimates of one level of geography, with their uncertainty."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import counted, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.inputs.columns import is_missing
from smallarea.inputs.key import parts, split
from smallarea.inputs.labels import label_codes, match
from smallarea.inputs.responses import note_outside_range
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.job import Job
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.request import Request
from smallarea.models.ebp.rounds import Level
from smallarea.models.ebp.uncertainty import error_covariance, indicator_bounds, interval
from smallarea.models.nested_error.sample import SOURCE
from smallarea.results.contents import Contents
from smallarea.results.tables import estimates_table
from smallarea.results.uncertainty import FactoredErrors


def level_contents(
    fit: Contents,
    level: Level,
    request: Request,
    job: Job,
    model: Model,
    places: Geography,
    constants: pd.DataFrame,
) -> Contents:
    """The `fit` with a level's estimates. `constants` are the census's columns at the main level."""
    measures, totals = job.measures, level.totals
    labels, sizes = places.labels[level.name], places.sizes(level.name)
    names = [measure.name for measure in measures]
    divisor = np.where([[measure.is_average] for measure in measures], sizes, 1.0)
    # A total is a mean times the size, for its interval too.
    factor = np.where([[measure.kind == "total"] for measure in measures], sizes, 1.0)
    estimate, (ends, errors) = (
        totals.estimate / divisor,
        _uncertainty(level, request, job, model, places, divisor, factor),
    )
    _report_undefined(measures, labels, totals.undefined > 0, "drawn populations")
    for own in estimate[[measure.kind == "mean" for measure in measures]]:
        note_outside_range(model.y, own, labels, fit.response)
    rows, index = np.tile(np.arange(len(labels)), len(names)), labels
    if request.stacked:
        first = pd.Index(names).repeat(len(labels))
        index = pd.MultiIndex.from_arrays([first, labels[rows]], names=["indicator", labels.name])
    table = estimates_table(
        index,
        (estimate * factor).ravel(),
        None if errors is None else errors.mse,
        request.level,
        interval=ends,
        **{name: values[rows] for name, values in _sampled(level.name, places, model).items()},
        size=sizes[rows],
        simulation_error=np.sqrt(totals.noise).ravel() if job.own or job.ranked else None,
        adjustment=None if level.adjustment is None else (level.adjustment / divisor * factor).ravel(),
    )
    if level.name != request.columns.group:
        constants = _enclosing(level.name, places)
    facts = dict(fit.facts)
    if job.own or job.ranked:
        large = int(totals.mixed.any(axis=0).sum())
        mixed = f"; the mixture in {counted(large, 'large area')}" if large else ""
        facts["Simulation"] = f"{job.draws:,} draws{mixed}"
    whole = replace(
        fit, estimates=table, errors=errors, area_table=constants.iloc[rows].set_axis(index), facts=facts
    )
    if not request.stacked:
        return replace(whole, indicator=names[0], bounds=indicator_bounds(measures[0], model.scale))
    own_fields: dict[str, dict[str, object]] = {
        m.name: {"bounds": indicator_bounds(m, model.scale)} for m in measures
    }
    for measure in measures:
        if measure.line_name and measure.column is None:
            own_fields[measure.name]["statistics"] = {**fit.statistics, "threshold": measure.line}
    return replace(whole, layout="stacked", part_fields=own_fields)


def _uncertainty(
    level: Level, request: Request, job: Job, model: Model, places: Geography, divisor: Floats, factor: Floats
) -> tuple[tuple[Floats, Floats] | None, FactoredErrors | None]:
    """The intervals and the error covariance of the totals over `divisor`, times `factor`.

    The replicates' totals are the largest arrays of a run, so they are overwritten here.
    """
    if job.replicates is None or level.variance is None:
        return None, None
    totals, name = level.totals, level.name
    predicted, true = (np.divide(sums, divisor, out=sums) for sums in (totals.predicted, totals.true))
    estimate = totals.estimate / divisor
    spreads = np.sqrt(level.variance / places.sizes(name) ** 2 + 1 / len(model.y))
    found = [
        interval(measure, model.scale, estimate[k], predicted[:, k], true[:, k], spreads, request.level)
        for k, measure in enumerate(job.measures)
    ]
    low, high = ((np.array(side) * factor).ravel() for side in zip(*found, strict=True))
    misses = np.subtract(predicted, true, out=predicted)
    misses *= factor
    undefined = (~np.isfinite(misses)).sum(axis=0) > 0
    _report_undefined(job.measures, places.labels[name], undefined, "bootstrap replicates")
    # The groups of a benchmarked region share the error of its target.
    regions = places.codes.get(request.columns.benchmark, 0 * places.area)
    linked = places.linked(name, [places.area, regions] if request.benchmarked else [places.area])
    return (low, high), error_covariance(misses, job.replicates.fits, linked)


def _sampled(name: Hashable, places: Geography, model: Model) -> dict[str, np.ndarray]:
    """`in_sample`, `gamma` and `n`, as far as the labels of a column have them."""
    sample, group, count = model.sample, places.codes[name], len(places.labels[name])
    first = np.unique(places.area, return_index=True)[1]
    sampled, found = places.sampled_area[first], {}
    if name == places.columns.area:
        found["gamma"] = np.append(model.fit.gamma, 0)[sampled]
    if (group[first][places.area] == group).all():
        found["n"] = np.bincount(group[first], np.append(sample.counts, 0)[sampled], count).astype(int)
    elif all(
        part in sample.table.columns and not is_missing(sample.table[part]).any() for part in parts(name)
    ):
        codes, labels = label_codes(sample.table, name, SOURCE, places.columns.keys[name])
        own = match(labels, places.labels[name], SOURCE, "the census")[codes]
        found["n"] = np.bincount(own[own >= 0], minlength=count)
    in_sample = found["n"] > 0 if found else np.bincount(group, places.sampled_area >= 0) > 0
    return {"in_sample": in_sample, **found}


def _enclosing(name: Hashable, places: Geography) -> pd.DataFrame:
    """By the labels of one column, those of the others that do not vary within them."""
    group, first = places.codes[name], np.unique(places.codes[name], return_index=True)[1]
    constant = [other for other, codes in places.codes.items() if (codes[first][group] == codes).all()]
    found = (part for other in constant for part in split(places.labels[other][places.codes[other][first]]))
    return pd.DataFrame({part.name: part for part in found})


def _report_undefined(indicators: Sequence[Indicator], labels: pd.Index, where: Bools, among: str) -> None:
    for indicator, own in zip(indicators, where, strict=True):
        if own.any():
            cause = (
                "its function gave no finite number"
                if indicator.function
                else "an income total was not positive"
            )
            warn(
                f"{indicator.name} was not defined in some {among} of {counted(int(own.sum()), 'area')}, "
                f"because {cause}: {listing(labels[own])}. Those were left out, so its figures there are "
                "unreliable."
            )
