"""The sampling variances of an area-level model: as given, repaired, or from effective sample sizes."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.inputs.columns import numbers, numeric_column, require_positive
from smallarea.inputs.labels import labelled_series, match, mismatch
from smallarea.inputs.options import number
from smallarea.models.direct.source import Source
from smallarea.models.fay_herriot.table import AreaTable
from smallarea.models.fay_herriot.transform import Transformation

_NOT_BINOMIAL = 1.5  # p(1 − p)/n_eff over the variance; for a response of 0 and 1 it is about 1


@dataclass(frozen=True, eq=False)
class Precision:
    """What the user said of the sampling errors: each a column name, a Series by area, or None."""

    variance: Any = None
    se: Any = None
    variance_df: Any = None
    effective_size: Any = None


def by_cell(values: Any, table: AreaTable, argument: str, needed: Bools) -> Floats:
    """Numbers for each cell, NaN allowed, from a column or from a Series that covers the `needed` cells."""
    if isinstance(values, str | int):
        return numeric_column(table.frame, values, table.rows, argument, missing=True)
    series = labelled_series(values, argument)
    if series.index.nlevels != table.index.nlevels:
        wanted = "area" if table.index.nlevels == 1 else "area and period"
        raise InputError(f"{argument}= must be a column name or a Series indexed by {wanted}.")
    at = match(table.index, series.index, "the data", f"{argument}=")
    if (at[needed] < 0).any():
        problem = mismatch(table.index[needed], series.index, at[needed], "the data", f"{argument}=")
        raise InputError(f"{problem} The Series must be indexed by area.")
    aligned = series.reset_index(drop=True).reindex(at)
    return numbers(aligned, f"{argument}=", table.rows, missing=True)


def sampling_variances(
    direct: Floats, table: AreaTable, source: Source, precision: Precision, transformation: Transformation
) -> tuple[Floats, Floats]:
    """The variances of the direct estimates, and those that the fit starts from."""
    given = ~np.isnan(direct)
    variance = _given_variance(table, source, precision, given, transformation)
    if transformation.is_arcsin:
        if precision.effective_size is None:
            sizes = _design_sizes(direct, variance, table, source, precision)
        else:
            sizes = by_cell(precision.effective_size, table, "effective_size", given)
        sizes = np.where(given, sizes, np.nan)
        require_positive(sizes, "The effective sample size", table.rows)
        return direct * (1 - direct) / sizes if variance is None else variance, 1 / (4 * sizes)
    if variance is None:
        raise InputError("variance= is missing: name the column of sampling variances, or give se=.")
    return variance, variance


def _design_sizes(
    direct: Floats, variance: Floats | None, table: AreaTable, source: Source, precision: Precision
) -> Floats:
    """The effective sample sizes that `direct` found; infinite for an area that was counted in full."""
    if variance is None or not (source.designed and "n_eff" in table.frame):
        raise InputError(
            "The arcsin transformation needs effective sample sizes: give transform=sa.Arcsin(column), "
            "or a result of sa.direct as the data."
        )
    full = table.frame["n_eff"].isin([np.inf])
    sizes = numbers(table.frame["n_eff"].mask(full), "Column 'n_eff'", table.rows, missing=True)
    usable = (direct > 0) & (direct < 1) & (variance > 0) & (sizes > 0)
    ratios = (direct * (1 - direct))[usable] / (sizes * variance)[usable]
    if precision.variance is not None or precision.se is not None:
        warn(
            "The arcsin transformation takes the precision of each estimate from n_eff, so the variances "
            "given do not enter the fit. To use them, give transform=sa.Arcsin(sizes) with p(1 − p)/variance."
        )
    elif len(ratios) and np.median(ratios) > _NOT_BINOMIAL:
        warn(
            "The arcsin transformation takes the sampling variance to be p(1 − p)/n_eff, as for a share of "
            f"units. Here that is typically {np.median(ratios):.1f} times the estimated variance, so the fit "
            "trusts the direct estimates too little. Use transform='logit', or none."
        )
    return np.where(full, np.inf, sizes)


def _given_variance(
    table: AreaTable, source: Source, precision: Precision, given: Bools, transformation: Transformation
) -> Floats | None:
    if precision.variance is not None and precision.se is not None:
        raise InputError("Give variance= or se=, not both.")
    argument, values = ("variance", precision.variance) if precision.se is None else ("se", precision.se)
    if values is None and not source.designed:
        return None
    found = by_cell("mse" if values is None else values, table, argument, given)
    subject = f"Column {values!r}" if isinstance(values, str) else f"{argument}="
    require_positive(np.where(given, found, np.nan), subject, table.rows, zero=True)
    variance = found**2 if argument == "se" else found
    if not source.designed:
        return variance
    repaired = numeric_column(table.frame, "model_variance", table.rows, missing=True)
    own = numeric_column(table.frame, "mse", table.rows, missing=True)
    variance = np.where(np.isnan(repaired) & (variance == 0), np.nan, variance)  # a zero beyond repair
    meaningless = given & (repaired > own) & ((variance == 0) | (variance == own))
    if meaningless.any():
        instead = (
            "As in every area, the fit takes the precision from the effective sample size."
            if transformation.is_arcsin
            else "The pooled variance within areas, over the effective sample size, stands for it."
        )
        warn(
            f"All responses are equal in {table.rows.name(meaningless)}, so the estimated variance of zero "
            f"means nothing. {instead}"
        )
    return np.where(meaningless, repaired, variance)


def sampled_cells(direct: Floats, psi: Floats, table: AreaTable) -> Bools:
    given = ~np.isnan(direct)
    lacking = given & np.isnan(psi)
    sampled = given & ~lacking
    if lacking.any():
        warn(
            f"The direct estimate has no sampling variance in {table.rows.name(lacking)}, so it is not used "
            "and counts as unsampled. sa.smooth_variances can supply a variance."
        )
    exact = sampled & (psi == 0)
    if exact.any() and exact.sum() == sampled.sum():
        raise InputError(
            "Every sampling variance is zero, which leaves nothing to improve. Check the column."
        )
    if exact.any():
        warn(
            f"The sampling variance is zero in {table.rows.name(exact)}, so the direct estimate is kept as "
            "exact. If it is not from a full count, replace the variance with sa.smooth_variances."
        )
    return sampled


def degrees_of_freedom(values: Any, table: AreaTable, sampled: Bools) -> Floats | None:
    if values is None:
        return None
    if isinstance(values, Real):
        return np.full(sampled.sum(), number(values, "variance_df", above=0))
    df = by_cell(values, table, "variance_df", sampled)
    remedy = "Give the degrees of freedom of each variance, such as its clusters less its strata."
    table.rows.refuse(sampled & ~(df > 0), "variance_df", "is missing or not positive", remedy)
    return df[sampled]
