"""From estimates and their raw variances to a table: design effects, repairs, intervals and notes."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from smallarea.base.arrays import Bools, Floats
from smallarea.base.notes import warn
from smallarea.models.direct.domains import Domains
from smallarea.models.direct.variance import Support
from smallarea.numerics.indicators import ratio
from smallarea.results.tables import estimates_table, total_columns

_NO_VARIANCE = 1e-10  # a design effect below this is the rounding error of a variance of zero
_REMEDY = "A model takes such an area as unsampled, unless it is given variances from sa.smooth_variances."


@dataclass(frozen=True, eq=False)
class Spread:
    """How a value of each row varies within the areas.

    `mean` is Σwy/Σw, `variance` is n/(n − 1) Σw(y − mean)²/Σw, and `equal` marks the areas with one value.
    """

    deviations: Floats
    mean: Floats
    variance: Floats
    equal: Bools
    pooled: float

    @classmethod
    def of(cls, values: Floats, domains: Domains) -> "Spread":
        # Measured from one of the area's own values, equal values give deviations of exactly 0.
        origin = np.zeros(domains.count)
        origin[domains.area] = values
        deviations = values - origin[domains.area]
        offset = ratio(domains.sums(domains.weights * deviations), domains.weight_sum)
        deviations -= np.nan_to_num(offset)[domains.area]
        weights, size = domains.weights, domains.weight_sum
        if domains.design.calibrations:  # which can make a weight negative
            weights, size = np.abs(weights), domains.sums(np.abs(weights))
        squares = domains.n * ratio(domains.sums(weights * deviations**2), size)
        freedom = np.maximum(domains.n - 1, 0)
        pooled = float(np.nansum(squares) / freedom.sum()) if np.nansum(squares) > 0 else math.nan
        return cls(deviations, origin + offset, ratio(squares, freedom.astype(float)), squares == 0, pooled)


@dataclass(frozen=True, eq=False)
class Estimates:
    """One indicator by area, with the `variance` that the method gave.

    An indicator that averages has the `spread` of what it averages, and `multiple` turns that mean into it.
    Any other has the spread of the response, and the variance of the response's mean as `mean_variance`.
    """

    name: str
    estimate: Floats
    variance: Floats
    spread: Spread
    is_share: bool
    multiple: Floats | float = 1.0
    mean_variance: Floats | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        return (0.0, 1.0) if self.is_share else (-math.inf, math.inf)


def is_binary(y: Floats) -> bool:
    """Whether the mean of the response is a share."""
    return bool(((y == 0) | (y == 1)).all())


def precision_table(
    found: Estimates, domains: Domains, support: Support, level: float, **more: Floats | None
) -> pd.DataFrame:
    """The `estimates` frame with `n, deff, n_eff, model_variance`, then `more` columns, and `df`."""
    mse, repaired = _usable_variance(found, domains, support)
    of_mean = mse / found.multiple**2 if found.mean_variance is None else found.mean_variance
    n_eff = np.where(repaired, domains.kish_size, ratio(found.spread.variance, of_mean))
    n_eff = np.where(support.exact, np.inf, np.where(np.isnan(mse), np.nan, n_eff))
    # With known sizes, equal responses still have the variance of the estimated size: keep the larger.
    own = np.where(mse > 0, mse, np.nan)
    pooled = np.fmax(found.spread.pooled / domains.kish_size * found.multiple**2, own)
    model_variance = np.where(repaired, pooled, mse)
    freedom, place = np.unique(support.freedom, return_inverse=True)
    t = stdtrit(freedom, (1 + level) / 2)[place]
    if found.is_share:
        interval = _share_interval(found, np.where(repaired, np.nan, mse), n_eff, t, domains)
    else:
        reach = t * np.sqrt(model_variance)
        interval = found.estimate - reach, found.estimate + reach
    columns = {
        "n": domains.n,
        "deff": ratio(domains.n.astype(float), n_eff),
        "n_eff": n_eff,
        "model_variance": model_variance,
    }
    table = estimates_table(
        domains.labels,
        found.estimate,
        mse,
        level,
        interval=interval,
        in_sample=domains.n > 0,
        **columns,
        **more,
        df=support.freedom,
    )
    return table.assign(cv=table["cv"].mask(repaired & (mse == 0))) if repaired.any() else table


def with_totals(table: pd.DataFrame, sizes: Floats) -> pd.DataFrame:
    """A `precision_table` of means with their totals. `df` stays last, where it moves no older column."""
    totals = total_columns(sizes, table["estimate"], table["se"])
    return table.drop(columns="df").assign(**totals, df=table["df"])


def _usable_variance(found: Estimates, domains: Domains, support: Support) -> tuple[Floats, Bools]:
    """The variance, NaN where the sample cannot give one; and the areas whose equal responses need repair."""
    if support.one_cluster.any():
        unit = "row" if (domains.n[support.one_cluster] == 1).all() else "cluster"
        warn(
            f"There is no variance estimate for {domains.name(support.one_cluster)}: the sample there is a "
            f"single {unit}. {_REMEDY}"
        )
    if (undefined := np.isnan(found.estimate) & (domains.n > 0)).any():
        warn(f"{found.name!r} is not defined for the sample in {domains.name(undefined)}, and is NaN there.")
    sampled = np.isfinite(found.estimate) & (domains.n > 0) & ~support.one_cluster
    is_average = found.mean_variance is None
    repaired = sampled & found.spread.equal & ~support.exact & is_average
    if repaired.any():
        warn(
            f"All rows have the same value for {found.name!r} in {domains.name(repaired)}, so the estimated "
            "variance means nothing there. The intervals allow for that, and so do models, by way of "
            "model_variance or n_eff."
            if found.spread.pooled > 0
            else f"{found.name!r} does not vary within any area, so the sample cannot show how it varies in "
            "the population. A variance of 0 does not make an estimate certain; no model takes it so."
        )
    plain = found.spread.variance / np.maximum(domains.n, 1) * found.multiple**2
    floor = _NO_VARIANCE * plain if is_average else (_NO_VARIANCE * found.estimate) ** 2
    vanished = sampled & ~repaired & ~support.exact & (found.variance <= floor)
    if vanished.any():
        warn(
            f"There is no variance estimate for {found.name!r} in {domains.name(vanished)}: it does not vary "
            f"between the clusters or replicates, which does not make it certain. {_REMEDY}"
        )
    # What rounding leaves of a variance of zero would wreck a fit to the logarithms of the variances.
    rounded = repaired & (found.variance <= (_NO_VARIANCE * found.estimate) ** 2)
    variance = np.where(rounded | (support.exact & is_average), 0, found.variance)
    return np.where(sampled & ~vanished, variance, np.nan), repaired


def _share_interval(
    found: Estimates, mse: Floats, n_eff: Floats, t: Floats, domains: Domains
) -> tuple[Floats, Floats]:
    """Wilson's (1927) interval with p(1 − p)/mse trials, or `n_eff` of them where that says nothing."""
    p = np.clip(found.estimate, 0, 1)
    if (outside := np.abs(found.estimate - p) > 1e-12).any():
        warn(
            f"The estimate of the share {found.name!r} is outside [0, 1] in {domains.name(outside)}, as can "
            "happen with population figures. Its interval is kept inside."
        )
    informative = (p > 0) & (p < 1) & np.isfinite(mse)
    step = t**2 * np.where(informative, ratio(mse, p * (1 - p)), 1 / n_eff)
    reach = np.sqrt(step * p * (1 - p) + step**2 / 4)
    lower, upper = (p + step / 2 - reach) / (1 + step), (p + step / 2 + reach) / (1 + step)
    return np.clip(lower, 0, p), np.clip(upper, p, 1)


def note_gaps(gaps: Bools, domains: Domains, support: Support) -> None:
    """Name the areas whose estimates many replicates could not give."""
    if (areas := gaps.reshape(-1, domains.count).any(axis=0) & ~support.one_cluster).any():
        warn(
            f"In {domains.name(areas)}, over 5% of the replicates have too few rows for an estimate. The "
            "variance there comes from the other replicates, and is rough."
        )
