"""The sampling variances of an area-level model: as given, repaired, or from effective sample sizes."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.base.types import ByArea
from smallarea.inputs.columns import numbers, numeric_column, require_positive
from smallarea.inputs.labels import labelled_series, match, mismatch
from smallarea.inputs.options import number
from smallarea.models.direct.source import Source
from smallarea.models.fay_herriot.table import AreaTable
from smallarea.models.fay_herriot.transform import Transformation

_NOT_BINOMIAL = 1.5  # p(1 − p)/n_eff over the variance; for a response of 0 and 1 it is about 1
_FEW_DF, _MANY_AREAS = 10, 0.1  # a variance on 10 degrees of freedom has a CV of 45%
_LOPSIDED = 0.2  # the gap between an interval's two sides, as a share of its width


@dataclass(frozen=True, eq=False)
class Precision:
    """What the user said of the sampling errors: columns or Series by area, and the `confidence`."""

    variance: ByArea = None
    se: ByArea = None
    moe: ByArea = None
    interval: ByArea = None  # a pair
    confidence: float | None = None
    variance_df: ByArea = None
    effective_size: ByArea = None

    @property
    def given(self) -> list[str]:
        """The arguments that give the variances in one form or another."""
        return [name for name in ("variance", "se", "moe", "interval") if vars(self)[name] is not None]

    @property
    def columns(self) -> list[str]:
        ends = self.interval if isinstance(self.interval, list | tuple) else ()
        return [value for value in (*vars(self).values(), *ends) if isinstance(value, str)]

    def check(self) -> None:
        """Refuse arguments that do not go together."""
        given, published = self.given, self.moe is not None or self.interval is not None
        if len(given) > 1:
            raise InputError(f"Give {given[0]}= or {given[1]}=, not both.")
        if published and self.confidence is None:
            raise InputError(
                f"{given[0]}= needs confidence=, the level that the publisher states: 0.90 for the US Census "
                "Bureau, and 0.95 for most others."
            )
        if self.confidence is not None:
            if not published:
                raise InputError(
                    "confidence= belongs to moe= or interval=. For the result's intervals, give level=."
                )
            number(self.confidence, "confidence (a fraction, such as 0.90)", above=0, below=1)


def by_cell(values: ByArea, table: AreaTable, argument: str, needed: Bools, margin: bool = False) -> Floats:
    """Numbers for each cell, NaN allowed, from a column or from a Series that covers the `needed` cells."""
    if isinstance(values, str | int):
        return numeric_column(table.frame, values, table.rows, argument, missing=True, margin=margin)
    series = labelled_series(values, argument, table.index)
    if series.index.nlevels != table.index.nlevels:
        wanted = "area" if table.index.nlevels == 1 else "area and period"
        raise InputError(f"{argument}= must be a column name or a Series indexed by {wanted}.")
    at = match(table.index, series.index, "the data", f"{argument}=")
    if (at[needed] < 0).any():
        problem = mismatch(table.index[needed], series.index, at[needed], "the data", f"{argument}=")
        raise InputError(f"{problem} The Series must be indexed by area.")
    aligned = series.reset_index(drop=True).reindex(at)
    return numbers(aligned, f"{argument}=", table.rows, missing=True, margin=margin)


def sampling_variances(
    direct: Floats, table: AreaTable, source: Source, precision: Precision, transformation: Transformation
) -> tuple[Floats, Floats]:
    """The variances of the direct estimates, and those that the fit starts from."""
    given = ~np.isnan(direct)
    variance = _given_variance(direct, table, source, precision, transformation)
    if transformation.is_arcsin:
        if precision.effective_size is None:
            sizes = _design_sizes(direct, variance, table, source, precision)
        else:
            sizes = by_cell(precision.effective_size, table, "effective_size", given)
        sizes = np.where(given, sizes, np.nan)
        require_positive(sizes, "The effective sample size", table.rows)
        return direct * (1 - direct) / sizes if variance is None else variance, 1 / (4 * sizes)
    if variance is None:
        raise InputError(
            "variance= is missing: name the column of sampling variances, or give se=, moe= or interval=."
        )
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
    if precision.given:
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


def _stated_variance(direct: Floats, table: AreaTable, precision: Precision) -> Floats:
    """From whichever argument was given; without any, a direct result's own."""
    given, (argument, *_) = ~np.isnan(direct), precision.given or ["variance"]
    values = vars(precision)[argument]
    if argument == "interval":
        found = _half_widths(direct, table, values)
    else:
        found = by_cell("mse" if values is None else values, table, argument, given, margin=True)
    subject = f"Column {values!r}" if isinstance(values, str) else f"{argument}="
    require_positive(np.where(given, found, np.nan), subject, table.rows, zero=True)
    if precision.confidence is not None:
        found = found / ndtri((1 + precision.confidence) / 2)
    return found if argument == "variance" else found**2


def _half_widths(direct: Floats, table: AreaTable, ends: object) -> Floats:
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError("interval= takes the columns of its two ends, as in interval=('lower', 'upper').")
    lower, upper = (by_cell(end, table, "interval", ~np.isnan(direct)) for end in ends)
    remedy = "Give the lower end first, and both in the units of the estimate."
    slack = 1e-6 * np.abs(direct)  # for a file in single precision
    outside = (lower > direct + slack) | (upper < direct - slack)
    table.rows.refuse(outside, "The interval", "does not hold the estimate", remedy)
    if (lopsided := np.abs(lower + upper - 2 * direct) > _LOPSIDED * (upper - lower) + slack).any():
        warn(
            f"The interval is far from symmetric in {table.rows.name(lopsided)}. The standard error comes "
            "from its width, which is then rough, and too small if the interval was cut at a bound. Give se= "
            "if the publisher has it."
        )
    return np.abs(upper - lower) / 2


def _given_variance(
    direct: Floats, table: AreaTable, source: Source, precision: Precision, transformation: Transformation
) -> Floats | None:
    if not precision.given and not source.designed:
        return None
    variance, given = _stated_variance(direct, table, precision), ~np.isnan(direct)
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


def degrees_of_freedom(values: ByArea, table: AreaTable, sampled: Bools) -> Floats | None:
    if values is None:
        return None
    if isinstance(values, Real):
        return np.full(sampled.sum(), number(values, "variance_df", above=0))
    df = by_cell(values, table, "variance_df", sampled)
    remedy = "Give the degrees of freedom of each variance, such as its clusters less its strata."
    table.rows.refuse(sampled & ~(df > 0), "variance_df", "is missing or not positive", remedy)
    return df[sampled]


def review_freedom(
    df: Floats | None, table: AreaTable, source: Source, precision: Precision, noisy: Bools
) -> None:
    """Warn when many of the variances of the `noisy` cells are themselves rough estimates. `df` is (M,)."""
    own = precision.columns in (["mse"], ["se"]) or not (
        precision.given or precision.effective_size is not None
    )
    if (
        df is None
        and source.designed
        and own
        and (name := "df" if "df" in table.frame else "n") in table.frame
    ):
        df = pd.to_numeric(table.frame[name], errors="coerce").to_numpy(dtype=float) - (name == "n")
    if df is not None and (few := noisy & (df < _FEW_DF)).sum() > _MANY_AREAS * noisy.sum():
        warn(
            f"{few.sum():,} of {noisy.sum():,} sampling variances rest on fewer than {_FEW_DF} degrees of "
            "freedom. The model weighs the areas by them, which can bias the estimates and make the "
            "intervals too short. sa.estimate allows for this; sa.smooth_variances helps."
        )
