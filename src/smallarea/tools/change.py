"""The change in each area between two periods, with its MSE."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing, quoted
from smallarea.base.notes import warn
from smallarea.base.progress import progress_bar
from smallarea.inputs.options import check_level
from smallarea.results.carried import DifferenceErrors
from smallarea.results.contents import Contents
from smallarea.results.derived import CombinedErrors
from smallarea.results.pairs import paired_covariances
from smallarea.results.protocols import Changing, offered
from smallarea.results.result import Result, contents, noted
from smallarea.results.tables import estimates_table
from smallarea.results.uncertainty import ErrorCovariance, FactoredErrors
from smallarea.tools.deriving import derived, with_intervals, with_predictive, with_usable_variances
from smallarea.tools.matching import find_period


@noted
def change(
    fit: Result, start: Hashable, end: Hashable, *, level: float | None = None, progress: bool = True
) -> Result:
    """The change in each area from one period to another, with its MSE.

    An area's two estimates share their errors in part, so the MSE of their difference is not the sum of
    their MSEs m₁ and m₂, but m₁ + m₂ − 2r√(m₁m₂), where r is the correlation of the errors. After REML or
    ML with the analytic MSE, this is the second-order MSE of the difference. After a bootstrap or a
    transformation, m₁ and m₂ are the fit's, and r is that of the model on the scale of the fit.

    Args:
        fit: A result by area and period: of `fay_herriot` with `time=`, of `direct` or `multilevel` with
            `area=[area, period]`, or of `aggregate` or `benchmark` after these.
        start: The period from which the change is measured.
        end: The period to which it is measured. Neither period has to be sampled.
        level: The coverage of the intervals, by default that of `fit`. They and `p` come from the posterior
            after a Bayesian fit, and otherwise from the normal distribution.
        progress: Whether long work shows a progress bar.

    Returns:
        A result indexed by area. `estimate` is the column `end` minus the column `start`, `p` is the
        two-sided p-value for no change, and `in_sample` says that both periods were sampled.
    """
    source = contents(fit)
    if source.layout != "panel":
        raise InputError(
            "sa.change needs estimates by area and period, such as those of sa.fay_herriot(..., "
            "time=sa.AR1(column)). Of several indicators, choose one with fit[name]."
        )
    level = source.level if level is None else check_level(level)
    areas, first, second = _paired_rows(source, start, end)
    source = with_usable_variances(source, np.isin(np.arange(len(source.estimates)), [first, second]))
    count = len(first)
    entries = np.repeat([-1.0, 1.0], count), (np.append(first, second), np.tile(np.arange(count), 2))
    contrasts = sparse.csc_array(entries, shape=(len(source.estimates), count))

    def differences(whole: ErrorCovariance) -> CombinedErrors:
        return CombinedErrors(whole, contrasts, source.ranks())

    mse, errors = None, None
    if source.mse_method is not None:
        mse, errors = _errors(source, differences(source.require_errors("sa.change")), first, second)
    periods = source.estimates.index.get_level_values(1).astype(str)
    span = f"from {periods[first[0]]} to {periods[second[0]]}"
    table = _table(source.estimates, areas, first, second, mse, level)
    made = replace(
        derived(source, table, level, "change", {"Change": span}),
        history=replace(source.history, change=span, thin_areas=source.thin_areas),
        area_table=None if source.area_table is None else source.area_table.iloc[second].set_axis(areas),
        errors=errors,
    )
    return Result(with_intervals(with_predictive(made, source, differences)))


def _paired_rows(source: Contents, start: Hashable, end: Hashable) -> tuple[pd.Index, Ints, Ints]:
    """The areas that have both periods, and their rows for each."""
    index = source.estimates.index
    area, areas = pd.factorize(index.get_level_values(0))
    period, periods = pd.factorize(index.get_level_values(1))
    wanted = [find_period(start, periods, "start"), find_period(end, periods, "end")]
    if wanted[0] == wanted[1]:
        raise InputError(f"start and end are the same period, {quoted(start)}. Give two different ones.")
    rows = np.full((2, len(areas)), -1)
    for found, code in zip(rows, wanted, strict=True):
        found[area[period == code]] = np.flatnonzero(period == code)
    both = (rows >= 0).all(axis=0)
    remedy = "A model predicts a period for which its data have a row with the covariates and no estimate."
    if not both.any():
        raise InputError(f"No area has estimates for both {quoted(start)} and {quoted(end)}. {remedy}")
    if not both.all():
        warn(f"There is no change for {listing(areas[~both])}, for lack of one of the periods. {remedy}")
    return areas[both].rename(index.names[0]), rows[0, both], rows[1, both]


def _errors(
    source: Contents, combined: CombinedErrors, first: Ints, second: Ints
) -> tuple[Floats, ErrorCovariance]:
    """The MSE of each difference, and the covariance of their errors between areas."""
    whole, each = combined.whole, source.estimates["mse"].to_numpy()
    total, errors = each[first] + each[second], None
    # Only these errors are ever corrected, and any others need no model, which a stored result may lack.
    if isinstance(whole, FactoredErrors) and not source.bayesian and (terms := _terms(source, first, second)):
        leading, correlation = terms
        scale = whole.split()[0]
        mse = np.maximum(total - 2 * correlation * np.sqrt(each[first] * each[second]), 0)
        variances = total - 2 * scale[first] * scale[second] * leading
        errors = FactoredErrors(mse, None, DifferenceErrors(combined, variances))
    else:
        mse = np.maximum(total - 2 * paired_covariances(whole, len(each), first, second), 0)
    if not np.isfinite(mse).all():
        areas = source.area_labels[first][~np.isfinite(mse)]
        warn(f"There is no MSE for the change in {listing(areas)}, because one of the periods has none.")
    return mse, errors or combined


def _terms(source: Contents, first: Ints, second: Ints) -> tuple[Floats, Floats] | None:
    with progress_bar("Finding the MSE of the change", None):
        record = offered(source, Changing, "sa.change")
        return record.change_terms(first, second) if record else None


def _table(
    old: pd.DataFrame, areas: pd.Index, first: Ints, second: Ints, mse: Floats | None, level: float
) -> pd.DataFrame:
    before, after = (old.iloc[rows].set_axis(areas) for rows in (first, second))
    has_direct = "direct" in old and "direct_variance" in old
    return estimates_table(
        areas,
        (after["estimate"] - before["estimate"]).to_numpy(),
        mse,
        level,
        in_sample=before["in_sample"] & after["in_sample"],
        start=before["estimate"],
        end=after["estimate"],
        direct=after["direct"] - before["direct"] if has_direct else None,
        direct_variance=after["direct_variance"] + before["direct_variance"] if has_direct else None,
    )
