"""The change in each area between two periods, with its MSE."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing, quoted
from smallarea.base.notes import silenced, warn
from smallarea.base.progress import progress_bar
from smallarea.inputs.options import check_level
from smallarea.models.fay_herriot.correlated.estimator import LikelihoodEstimator
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.problem import AreaRecord
from smallarea.results.contents import Contents
from smallarea.results.derived import CombinedErrors
from smallarea.results.pairs import paired_covariances
from smallarea.results.result import Result, contents, noted
from smallarea.results.tables import estimates_table
from smallarea.results.uncertainty import ErrorCovariance, FactoredErrors
from smallarea.tools.deriving import with_p, with_usable_variances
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
        fit: A result by area and period: of `fay_herriot` with `time=`, of `aggregate` or `benchmark`
            after it, or of `direct` with two area columns.
        start: The period from which the change is measured.
        end: The period to which it is measured. Neither period has to be sampled.
        level: The coverage of the intervals, which are normal ones. By default that of `fit`.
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
    mse, errors = (None, None) if source.mse_method is None else _errors(source, first, second)
    periods = source.estimates.index.get_level_values(1).astype(str)
    return Result(
        Contents(
            estimates=_table(source.estimates, areas, first, second, mse, level),
            title=f"{source.title}, change",
            response=source.response,
            level=level,
            mse_method=source.mse_method,
            indicator=source.indicator,
            kinds=source.kinds,
            facts={**source.lasting_facts, "Change": f"from {periods[first[0]]} to {periods[second[0]]}"},
            area_table=None if source.area_table is None else source.area_table.iloc[second].set_axis(areas),
            errors=errors,
            notes=source.notes,
        )
    )


@dataclass(frozen=True, eq=False)
class DifferenceErrors:
    """The errors of differences between rows, with their `variances`, as a `CovarianceOperator`."""

    combined: CombinedErrors
    variances: Floats

    def diagonal(self) -> Floats:
        return self.variances

    def times(self, columns: Floats) -> Floats:
        return self.combined.times(columns)

    def sample(self, normals: Any) -> Floats:
        return self.combined.sample(normals)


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


def _errors(source: Contents, first: Ints, second: Ints) -> tuple[Floats, ErrorCovariance]:
    """The MSE of each difference, and the covariance of their errors between areas."""
    whole, each = source.require_errors("sa.change"), source.estimates["mse"].to_numpy()
    record, total = source.model, each[first] + each[second]
    by_likelihood = isinstance(record, AreaRecord) and isinstance(record.estimator, LikelihoodEstimator)
    if by_likelihood:
        assert isinstance(whole, FactoredErrors)
        with progress_bar("Finding the MSE of the change", None):
            leading, correlation = _model_terms(record, first, second)
        scale = whole.split()[0]
        variances = total - 2 * scale[first] * scale[second] * leading
        mse = total - 2 * correlation * np.sqrt(each[first] * each[second])
    else:
        mse = variances = total - 2 * paired_covariances(whole, len(each), first, second)
    count = len(first)
    entries = np.repeat([-1.0, 1.0], count), (np.append(first, second), np.tile(np.arange(count), 2))
    contrasts = sparse.csc_array(entries, shape=(len(each), count))
    mse = np.maximum(mse, 0)
    if not np.isfinite(mse).all():
        areas = source.area_labels[first][~np.isfinite(mse)]
        warn(f"There is no MSE for the change in {listing(areas)}, because one of the periods has none.")
    combined = CombinedErrors(whole, contrasts, source.ranks())
    return mse, FactoredErrors(
        mse, None, DifferenceErrors(combined, variances)
    ) if by_likelihood else combined


def _model_terms(record: AreaRecord, first: Ints, second: Ints) -> tuple[Floats, Floats]:
    """The covariance of two cells' errors at known θ, and their correlation with the second-order terms."""
    estimator, theta, at = record.estimator, record.fit.theta, record.fit.at
    kernel = estimator.kernel
    assert isinstance(kernel, CorrelatedKernel) and isinstance(estimator, LikelihoodEstimator)
    area, slots = kernel.cells.area[first], kernel.cells.slot[[first[0], second[0]]]
    unit = np.eye(kernel.cells.shape[1])
    targets = np.vstack([unit, unit[slots[1]] - unit[slots[0]]])
    with silenced():  # the fit has given these notes
        terms = kernel.second_order_of(theta, estimator.restricted, targets)
    g1, g3, bias = (term[area][:, [*slots, -1]] for term in (kernel.at(theta).v.g1(targets), *terms))
    d = np.stack([at.d[first], at.d[second], at.d[second] - at.d[first]], axis=1)
    g2 = ((d @ at.beta_covariance) * d).sum(axis=2)
    mse = np.maximum(g1 + g3 - bias, 0) + g2 + g3
    covariance = np.array([0.5, 0.5, -0.5])
    spread = np.sqrt(mse[:, 0] * mse[:, 1])
    correlation = np.divide(mse @ covariance, spread, out=np.zeros(len(mse)), where=spread > 0)
    return (g1 + g2) @ covariance, np.clip(correlation, -1, 1)


def _table(
    old: pd.DataFrame, areas: pd.Index, first: Ints, second: Ints, mse: Floats | None, level: float
) -> pd.DataFrame:
    before, after = (old.iloc[rows].set_axis(areas) for rows in (first, second))
    has_direct = "direct" in old and "direct_variance" in old
    table = estimates_table(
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
    return with_p(table)
