"""The result of a benchmarking, from the adjustments and their MSE."""

from dataclasses import replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.options import number
from smallarea.results.contents import Contents
from smallarea.results.derived import Benchmarked
from smallarea.results.tables import estimates_table, normal_interval, normal_quantile
from smallarea.tools.deriving import parts_without, with_entries, with_p, with_totals, within_bounds
from smallarea.tools.kinds import indicator_names, kind_of, total_rows
from smallarea.tools.targets import Targets

MSE_CHOICES = {
    "model": "plus the squared adjustment",
    "exact": "given the targets",
    "keep": "before benchmarking",
}
# The last three hold for the estimates as they were, and no longer.
_REMADE = ("estimate", "mse", "se", "cv", "lower", "upper", "model_variance", "start", "end")


def unadjusted(source: Contents) -> Contents:
    """The result before any benchmarkings with mse="model", whose adjustments are squared as one sum."""
    while isinstance(source.model, Benchmarked) and source.model.squared:
        source = source.model.before(source)
    return source


def with_bounds(source: Contents, targets: Targets, bounds: object) -> Contents:
    """The result with the user's `bounds` on each indicator that has a target."""
    if bounds is None or (isinstance(bounds, str) and bounds == "auto"):
        return source
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise InputError(f"bounds must be two numbers, such as (0, 1) or (0, None), or None; not {bounds!r}.")
    low, high = (
        open_end
        if end is None or (isinstance(end, float) and end == open_end)
        else number(end, "Each of bounds")
        for end, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if low >= high:
        raise InputError(f"bounds must have the lower end first, as in (0, 1), not ({low:g}, {high:g}).")
    if source.layout != "stacked":
        return replace(source, bounds=(low, high))
    named = source.estimates.index[targets.rows].unique(0)
    own = {name: {**source.part_fields.get(name, {}), "bounds": (low, high)} for name in named}
    return replace(source, part_fields={**source.part_fields, **own})


def adjusted_table(source: Contents, estimate: Floats, mse: Floats, level: float) -> pd.DataFrame:
    """The new estimates. An interval keeps its shape: it moves with the estimate and scales with the se."""
    old = source.estimates
    before, old_mse, lower, upper = (old[name].to_numpy() for name in ("estimate", "mse", "lower", "upper"))
    adjustment = np.nan_to_num(estimate - before)
    with np.errstate(invalid="ignore"):
        stretch = np.sqrt(mse / np.where(old_mse > 0, old_mse, np.nan))
        stretch *= normal_quantile(level) / normal_quantile(source.level)
        stretch[(mse == old_mse) & (level == source.level)] = 1.0
        ends = estimate + (np.array([lower, upper]) - before) * stretch
    lower, upper = np.where(np.isnan(ends), normal_interval(estimate, mse, level), ends)
    more = {name: old[name] for name in old.columns if name not in _REMADE}
    table = estimates_table(old.index, estimate, mse, level, interval=(lower, upper), **more)
    table = within_bounds(table, source)
    if "median" in old:
        table["median"] = np.clip(table["median"] + adjustment, *source.row_bounds())
    if "total" in old and "size" in old:
        table = with_totals(table, total_rows(source))
    table["adjustment"] = adjustment + old.get("adjustment", 0)
    return with_p(table) if source.is_change else table


def report_range(source: Contents, table: pd.DataFrame, targets: Targets, method: str) -> None:
    """Warn of estimates that have left their range. Values that all lay in [0, 1] count as shares."""
    lowest, highest = source.row_bounds(table.index)
    before, after = source.estimates["estimate"].to_numpy(), table["estimate"].to_numpy()
    for name in indicator_names(source):
        rows = table.index.get_level_values(0) == name if source.part_names else np.ones(len(table), bool)
        own = targets.values[targets.shares.T @ rows > 0]
        low, high = lowest[rows].min(), highest[rows].max()
        if np.isinf([low, high]).all() and kind_of(source, name) != "total" and not source.is_change:
            values = np.concatenate([before[rows], own])
            low = 0.0 if (values >= 0).all() else low
            high = 1.0 if low == 0 and (values <= 1).all() else high
        outside = rows & ((after < low) | (after > high)) & (after != before)
        if outside.any():
            remedy = "a target_variance softens them"
            if (after[outside] < low).any() and method != "ratio":
                remedy = "method='ratio' keeps estimates positive"
            ends = f"{low:g}, {high:g}".replace("inf", "None").replace("-None", "None")
            warn(
                f"Benchmarking took {counted(int(outside.sum()), 'estimate')} outside [{low:g}, {high:g}]: "
                f"{listing(table.index[outside])}. They are left so, to meet the targets. Check the targets; "
                f"{remedy}, and bounds=({ends}) holds the estimates inside."
            )
    if source.part_names and all(kind_of(source, name) == "category" for name in source.part_names):
        sums = table["adjustment"].groupby(level=list(range(1, table.index.nlevels))).sum().abs()
        if sums.max() > 1e-6:
            warn(
                "Each category is benchmarked on its own, so an area's shares no longer add up to 1: they "
                f"are off by up to {sums.max():.2g}. With a target for every category, method='difference' "
                "or 'covariance' keeps the sum."
            )


def assemble(
    source: Contents, table: pd.DataFrame, targets: Targets, method: str, mse: str, level: float
) -> Contents:
    """The contents of `source`, with the adjusted `table` and what was done to it."""
    columns = {
        "target": targets.values,
        "target_variance": targets.variance,
        "before": targets.shares.T @ source.estimates["estimate"].to_numpy(),
        "after": targets.shares.T @ table["estimate"].to_numpy(),
    }
    names = " and ".join(one.grouping.name for one in targets.sets if one.grouping.name)
    fact = f"{method} method, {counted(len(targets.values), 'target')}{names and f' by {names}'}"
    before = (unadjusted(source) if mse == "model" else source).mse_method
    if source.levels:
        warn(
            f"The estimates by {listing(list(source.levels))} would no longer agree with the areas', and are "
            "left out. sa.aggregate makes them from the benchmarked result."
        )
    outdated = ("title", "mse_method", "errors", "predictive", "model", "estimates", "levels")
    parts = parts_without(source, outdated)
    for name, fields in source.part_fields.items():
        if "coefficients" in fields:
            parts[name]["coefficients"] = _at_level(fields["coefficients"], source.level, level)
    made = replace(
        source,
        title=source.title if source.history.benchmarked else f"{source.title}, benchmarked",
        mse_method=before and f"{before}, {MSE_CHOICES[mse]}",
        model=Benchmarked(source, squared=mse == "model"),
        history=replace(source.history, benchmarked=True),
        coefficients=_at_level(source.coefficients, source.level, level),
        estimates=table,
        level=level,
        levels={},
        facts=source.lasting_facts,
        part_fields=parts,
    )
    benchmarks = pd.DataFrame(columns, index=targets.labels)
    return with_entries(made, {"Benchmarked": fact}, {"benchmarks": benchmarks})


def _at_level(table: pd.DataFrame | None, old: float, new: float) -> pd.DataFrame | None:
    """The coefficients, with intervals that are stretched as those of the estimates are."""
    if table is None or old == new:
        return table
    stretch, estimate = normal_quantile(new) / normal_quantile(old), table["estimate"]
    return table.assign(**{end: estimate + stretch * (table[end] - estimate) for end in ("lower", "upper")})
