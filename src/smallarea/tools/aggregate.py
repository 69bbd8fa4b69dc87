"""Estimates for larger regions, from those of their areas."""

from dataclasses import replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import listing
from smallarea.base.notes import warn
from smallarea.base.types import ByArea, Sparse
from smallarea.inputs.key import split
from smallarea.inputs.options import check_level
from smallarea.numerics.mixture import Mixture
from smallarea.results.contents import Contents
from smallarea.results.derived import CombinedErrors, with_errors_like, with_joint_errors
from smallarea.results.result import Result, contents, noted
from smallarea.results.tables import estimates_table
from smallarea.results.uncertainty import ErrorCovariance, FactoredErrors, Mixed, Part, Predictive
from smallarea.tools.deriving import (
    derived,
    with_intervals,
    with_predictive,
    with_totals,
    with_usable_variances,
)
from smallarea.tools.grouping import Grouping, column_runs, group_rows, row_sizes
from smallarea.tools.kinds import summed_rows


@noted
def aggregate(
    fit: Result, by: ByArea = None, *, sizes: ByArea = None, level: float | None = None, progress: bool = True
) -> Result:
    """Combine the estimates of areas into those of larger regions, with their MSE.

    A region's estimate is s′θ̂, with s the areas' shares of its population, and its MSE is s′Ωs. Ω holds
    the covariance of the errors between areas, which share the estimated coefficients and, in a spatial
    model, their effects. Totals are added. Each period, indicator or response is combined on its own.

    Args:
        fit: The result of any estimator, for an indicator that is a mean or a total.
        by: The region of each area, as a Series by area or a column of the fit's area table, or a `Key` of
            such columns. By default all areas form one region, labelled "all".
        sizes: The population of each area, given in the same way. By default the fit's own sizes. For a
            ratio, each area's total of the denominator.
        level: The coverage of the intervals, by default that of `fit`. They are those of the posterior after
            a Bayesian fit, and otherwise normal ones.
        progress: Whether long work shows a progress bar.

    Returns:
        A result indexed by region. Its column `areas` counts the areas of each.
    """
    source = with_joint_errors(contents(fit))
    source.require_areas("sa.aggregate")
    level = source.level if level is None else check_level(level)
    summed = summed_rows(source, "sa.aggregate", sizes)
    size = row_sizes(source, sizes, ~summed)
    groups = group_rows(source, by, size, summed)
    # A sum of estimated variances is unbiased with its zeros, but a sum of nothing else is no estimate.
    varies = groups.sums(source.estimates["mse"].to_numpy() != 0) > 0
    usable = with_usable_variances(source, ~varies[groups.codes])
    mse, errors, posterior = (None, None, None) if source.mse_method is None else _combined(usable, groups)
    table = _table(source, groups, mse, level, size, summed)
    _report_gaps(source, table)
    fact = f"by {groups.name}" if groups.name else "over all areas"
    thin = source.thin_areas if isinstance(errors, CombinedErrors) else source.history.thin_areas
    kept = ("response", "label", "bounds", "mse_method", "layout")
    made = replace(
        derived(source, table, level, "aggregated", {"Aggregated": fact}),
        layout=source.layout,
        history=replace(source.history, aggregated=True, thin_areas=thin),
        statistics={name: value for name, value in source.statistics.items() if name == "threshold"},
        bounds=source.bounds,
        area_table=_shared_columns(source, groups, sizes, size),
        errors=errors,
        part_fields={
            name: {key: value for key, value in fields.items() if key in kept}
            for name, fields in source.part_fields.items()
        },
    )
    made = with_predictive(made, usable, lambda whole: CombinedErrors(whole, groups.shares, source.ranks()))
    return Result(with_errors_like(source, with_intervals(made, posterior)))


def _combined(source: Contents, groups: Grouping) -> tuple[Floats, ErrorCovariance, Mixture | None]:
    """diag S′ΩS, the errors of the groups, and their posterior where that takes no draws."""
    whole, shares = source.require_errors("sa.aggregate"), groups.shares
    if isinstance(whole, FactoredErrors) and whole.correlated is None:
        scale, own = whole.split()
        mse = shares.power(2).T @ own
        if whole.factor is None:
            return mse, FactoredErrors(mse), None
        factor = shares.T @ (scale[:, None] * whole.factor)
        mse = mse + (factor**2).sum(axis=1)
        return mse, FactoredErrors(mse, factor), None
    errors = CombinedErrors(whole, shares, source.ranks())
    if posterior := _posterior(source.predictive, shares):
        return posterior.variance, errors, posterior
    runs = (shares[:, run] for run in column_runs(shares, "Aggregating"))
    mse = np.concatenate([np.diag(some.T @ whole.times(some.toarray())) for some in runs])
    return np.maximum(mse, 0), errors, None


def _posterior(predictive: Predictive | None, shares: Sparse) -> Mixture | None:
    """A linear combination of a mixture of normal or t distributions is one too, with the same weights."""
    whole = predictive.whole if isinstance(predictive, Part) else predictive
    if not isinstance(whole, Mixed) or (joint := whole.components()) is None:
        return None
    areas = joint.marginals
    means, variances = np.empty((2, len(areas.weights), shares.shape[1]))
    for run in column_runs(shares, "Aggregating"):
        columns = shares[:, run].toarray()
        columns = predictive.padded(columns) if isinstance(predictive, Part) else columns
        means[:, run] = areas.means @ columns
        for nodes, product in joint.within(columns):
            variances[nodes, run] = np.einsum("mg,mg->g", columns, product)
    return Mixture(areas.weights, means, np.maximum(variances, 0), areas.df)


def _table(
    source: Contents, groups: Grouping, mse: Floats | None, level: float, size: Floats | None, summed: Bools
) -> pd.DataFrame:
    old = source.estimates
    table = estimates_table(
        groups.index,
        groups.shares.T @ old["estimate"].to_numpy(),
        mse,
        level,
        in_sample=groups.sums(old["in_sample"].to_numpy(dtype=float)) > 0,
        areas=np.bincount(groups.codes),
        n=groups.sums(old["n"].fillna(0)).astype(int) if "n" in old else None,
        size=None if size is None else groups.sums(size),
    )
    return table if size is None else with_totals(table, groups.sums(summed) > 0)


def _report_gaps(source: Contents, table: pd.DataFrame) -> None:
    for name, what in [("estimate", "estimate"), ("mse", "MSE")][: 1 + (source.mse_method is not None)]:
        lacking = ~np.isfinite(table[name].to_numpy())
        if lacking.any():
            areas = source.estimates.index[~np.isfinite(source.estimates[name].to_numpy())]
            warn(
                f"There is no finite {what} for {listing(table.index[lacking])}, because there is none for "
                f"{listing(areas)}."
            )


def _shared_columns(source: Contents, groups: Grouping, sizes: ByArea, size: Floats | None) -> pd.DataFrame:
    """The labels that are the same throughout each group, so that the regions can be grouped in turn."""
    columns = {}
    first = np.unique(groups.codes, return_index=True)[1]
    labels = source.area_labels
    keys = {part.name: pd.Series(part) for part in split(labels) if part.name != labels.name}
    for name, values in {**keys, **({} if source.area_table is None else source.area_table)}.items():
        if values.dtype.kind == "f":
            continue
        try:
            codes = pd.factorize(values)[0]
        except TypeError:  # a column of lists or shapes holds no labels
            continue
        if (codes == codes[first][groups.codes]).all():
            columns[name] = values.array[first]
    if isinstance(sizes, str) and size is not None:
        columns[sizes] = groups.sums(size)
    return pd.DataFrame(columns, index=groups.index)
