"""What aggregation, benchmarking and the change share: the variances to start from, and some columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from smallarea.base.arrays import Bools
from smallarea.base.errors import listing
from smallarea.base.notes import warn
from smallarea.results.contents import Contents
from smallarea.results.derived import WidenedErrors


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
        part_fields={
            name: {key: value for key, value in fields.items() if key not in outdated}
            for name, fields in fit.part_fields.items()
        },
    )


def within_bounds(table: pd.DataFrame, fit: Contents) -> pd.DataFrame:
    """Estimates made from `fit`, with their intervals cut at its bounds unless the estimate lies beyond."""
    lowest, highest = fit.row_bounds(table.index)
    inside = table["estimate"].between(lowest, highest)
    ends = {end: table[end].mask(inside, np.clip(table[end], lowest, highest)) for end in ("lower", "upper")}
    return table.assign(**ends)


def with_totals(table: pd.DataFrame, summed: Bools) -> pd.DataFrame:
    """The table with `total` and `total_se`, from its `size`. The `summed` rows are totals already."""
    factor = np.where(summed, 1.0, table["size"])
    return table.assign(total=factor * table["estimate"], total_se=factor * table["se"])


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
