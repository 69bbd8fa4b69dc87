"""What aggregation, benchmarking and the change share: the variances to start from, and what carries over."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr, ndtri

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import listing
from smallarea.base.notes import warn
from smallarea.numerics.mixture import Mixture
from smallarea.results.carried import Carried, Deviations
from smallarea.results.contents import Contents
from smallarea.results.derived import WidenedErrors
from smallarea.results.tables import total_columns
from smallarea.results.uncertainty import ErrorCovariance


def with_usable_variances(fit: Contents, rows: Bools | None = None) -> Contents:
    """Design-based estimates with `model_variance` as their MSE, where all of an area's responses are equal.

    The estimated variance of 0 would make whatever is derived from it look certain. Only `rows` change.
    """
    table = fit.estimates
    if "model_variance" not in table:
        return fit
    repaired = (table["model_variance"] > table["mse"]).to_numpy() & (True if rows is None else rows)
    if not repaired.any():
        return fit
    warn(
        f"All responses are equal in {listing(table.index[repaired])}, so model_variance stands for the "
        "estimated variance there."
    )
    mse = table["mse"].mask(repaired, table["model_variance"])
    outdated = ("estimates", "predictive", *["errors"] * (fit.errors is not None))
    return replace(
        fit,
        estimates=table.assign(mse=mse, se=np.sqrt(mse)),
        errors=fit.errors and WidenedErrors(fit.errors, np.where(repaired, mse - table["mse"], 0.0)),
        predictive=None,
        part_fields=parts_without(fit, outdated),
    )


def parts_without(fit: Contents, outdated: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    """The fields that each indicator or response has of its own, less some."""
    return {
        name: {key: value for key, value in fields.items() if key not in outdated}
        for name, fields in fit.part_fields.items()
    }


def derived(
    source: Contents, table: pd.DataFrame, level: float, title: str, facts: dict[str, str]
) -> Contents:
    """A result for other rows than those of `source`, which says what that does of the method."""
    return Contents(
        estimates=table,
        title=f"{source.title}, {title}",
        response=source.response,
        label=source.label,
        level=level,
        mse_method=source.mse_method,
        indicator=source.indicator,
        kinds=source.kinds,
        facts={**source.lasting_facts, **facts},
        description=source.description,
        bayesian=source.bayesian,
        notes=source.notes,
    )


def with_predictive(
    made: Contents, source: Contents, through: Callable[[ErrorCovariance], ErrorCovariance]
) -> Contents:
    """`made` with the draws of `source`, taken `through` the linear map that gave its errors."""
    if source.predictive is None or source.errors is None or made.mse_method is None:
        return replace(made, predictive=None)
    before, after = (fit.estimates["estimate"].to_numpy() for fit in (source, made))
    errors = through(Deviations(source.predictive, before, source.errors))
    size = source.predictive.size if isinstance(source.predictive, Carried) else len(before)
    return replace(made, predictive=Carried(after, errors, made.ranks(), size))


def with_intervals(made: Contents, posterior: Mixture | None = None) -> Contents:
    """The result with a posterior's own intervals, within its bounds; a change also with its `p`.

    They come from draws, unless the rows' `posterior` is given.
    """
    table, tail = made.estimates, (1 - made.level) / 2
    if made.is_change:
        table = with_p(table)
    if posterior is not None:
        lower, upper = posterior.quantiles([tail, 1 - tail])
        table = table.assign(lower=lower, upper=upper)
    elif made.bayesian and isinstance(made.predictive, Carried):
        drawn = np.concatenate(list(made.predictive.batches()))
        with np.errstate(invalid="ignore"):
            ends = np.quantile(drawn, [tail, 1 - tail], axis=0)
        if not _looks_normal(table, ends, tail, len(drawn)):
            table = table.assign(lower=ends[0], upper=ends[1])
            if made.is_change:
                rarer = np.minimum((drawn >= 0).sum(axis=0), (drawn <= 0).sum(axis=0))
                p = np.minimum(2 * (rarer + 1) / (len(drawn) + 1), 1)
                table["p"] = np.where(np.isnan(ends[0]), np.nan, p)
    return replace(made, estimates=within_bounds(table, made))


def _looks_normal(table: pd.DataFrame, ends: Floats, tail: float, count: int) -> bool:
    """Whether the quantiles of `count` draws differ from the normal intervals by their own noise alone.

    The normal intervals, which have none, are then the better ones. Both tests are at the 1% level.
    """
    noise = np.sqrt(2 * np.pi * tail * (1 - tail) / count) * np.exp(ndtri(tail) ** 2 / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (ends - table[["lower", "upper"]].to_numpy().T) / (noise * table["se"].to_numpy())
    return bool((z**2).sum() < chdtri(z.size, 0.01) and np.abs(z).max() < -ndtri(0.005 / z.size))


def within_bounds(table: pd.DataFrame, fit: Contents) -> pd.DataFrame:
    """Estimates made from `fit`, with their intervals cut at its bounds unless the estimate lies beyond."""
    lowest, highest = fit.row_bounds(table.index)
    estimate, lower, upper = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    inside = (lowest <= estimate) & (estimate <= highest)
    lower, upper = (np.where(inside, np.clip(end, lowest, highest), end) for end in (lower, upper))
    return table.assign(lower=lower, upper=upper)


def with_totals(table: pd.DataFrame, summed: Bools) -> pd.DataFrame:
    """The table with `total` and `total_se`, from its `size`. The `summed` rows are totals already."""
    factor = np.where(summed, 1.0, table["size"])
    return table.assign(**total_columns(factor, table["estimate"], table["se"]))


def with_p(table: pd.DataFrame) -> pd.DataFrame:
    """A table of changes with `p`, the two-sided p-value for no change."""
    return table.assign(p=2 * ndtr(-(table["estimate"] / table["se"]).abs()))


def with_entries(fit: Contents, facts: dict[str, str], tables: dict[str, pd.DataFrame]) -> Contents:
    """The result with further facts and tables, also in those parts that have their own."""
    more = {"facts": facts, "tables": tables}
    parts = {
        name: {key: {**value, **more[key]} if key in more else value for key, value in fields.items()}
        for name, fields in fit.part_fields.items()
    }
    return replace(fit, facts={**fit.facts, **facts}, tables={**fit.tables, **tables}, part_fields=parts)
