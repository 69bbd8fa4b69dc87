"""Which rows of a result belong to which larger group, and with what weight."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.progress import progress_bar
from smallarea.base.types import ByArea, Sparse
from smallarea.inputs.columns import Rows, column, numbers, require_positive
from smallarea.inputs.key import Key, expanded_index, parts
from smallarea.inputs.labels import label_codes, labelled_series, match_all
from smallarea.numerics.resampling import batches
from smallarea.results.contents import Contents
from smallarea.tools.matching import area_codes

WHOLE = "all"


@dataclass(frozen=True, eq=False)
class Grouping:
    """The group of each of M rows (`codes`, positions in `index`) and the row's `weights` in it.

    Periods and indicators are never mixed: `index` has their level too, as the result's index does.
    `divisors` holds each group's summed weight for a mean, and 1 for a total.
    """

    name: str | None
    index: pd.Index
    codes: Ints
    weights: Floats
    divisors: Floats

    @property
    def shares(self) -> sparse.csc_array:
        """S (M, G), so that S′θ gives the groups' values. Rows of weight zero are not stored."""
        matrix = self.members(self.weights)
        matrix.eliminate_zeros()
        return matrix

    def members(self, values: Floats) -> sparse.csc_array:
        """The matrix (M, G) with each row's value over its group's divisor, in its group's column."""
        rows = np.arange(len(self.codes))
        entries = values / self.divisors[self.codes]
        return sparse.csc_array((entries, (rows, self.codes)), (len(rows), len(self.index)))

    def sums(self, values: Floats | Bools) -> Floats:
        """The plain sum of `values` in each group."""
        return np.bincount(self.codes, values, len(self.index)).astype(float)


def column_runs(shares: Sparse, task: str) -> Iterator[slice]:
    """The groups in runs, so that no dense array has a column for each of them."""
    with progress_bar(task, shares.shape[1]) as advance:
        for run in batches(shares.shape[1], shares.shape[0] // 8):
            yield slice(run.start, run.stop)
            advance(len(run))


def row_sizes(fit: Contents, sizes: ByArea, needed: Bools) -> Floats | None:
    """The population size of each row, from `sizes` or the fit. None if no row `needed` one."""
    if not needed.any():
        if sizes is not None:
            raise InputError("Totals are added up as they are, so sizes= has no use here. Leave it out.")
        return None
    if sizes is None and "size" not in fit.estimates:
        raise InputError(
            "This result has no population sizes. Give sizes=, as a Series by area or as a column of the "
            "table that the model was fitted to."
        )
    given = fit.estimates["size"] if sizes is None else row_values(fit, sizes, "sizes")
    rows = Rows("the result", fit.estimates.index)
    values = numbers(given, "The size", rows)
    require_positive(values, "The size", rows, zero=True)
    return values


def row_values(fit: Contents, values: ByArea, argument: str) -> pd.Series:
    """One value for each row, from a column of the fit, or from a Series by area or by row."""
    index = fit.estimates.index
    if isinstance(values, str | Key):
        tables = [table for table in (fit.area_table, fit.estimates) if table is not None]
        if held := [table[values] for table in tables if values in table.columns]:
            return held[0].set_axis(index)
        levels = expanded_index(index).to_frame(index=False)
        whole = pd.concat([*(table.reset_index(drop=True) for table in tables), levels], axis=1)
        try:
            own = column(whole.loc[:, ~whole.columns.duplicated()], values, "the fit's area table", argument)
        except InputError as error:
            raise InputError(f"{error} Or give a Series indexed by area.") from error
        return own.set_axis(index)
    given, (codes, labels) = labelled_series(values, argument), area_codes(fit)
    if given.index.nlevels == expanded_index(index).nlevels:
        codes, labels = np.arange(len(index)), index
    elif index.nlevels > 2 and given.index.nlevels > expanded_index(labels).nlevels:  # by area and period
        labels = index.droplevel(0).unique()
        codes = labels.get_indexer(index.droplevel(0))
    found = match_all(labels, given.index, "the result", f"{argument}=")
    if len(given) > len(labels):
        warn(
            f"The result has no estimate for {listing(given.index.delete(found))} of {argument}=. The "
            "groups' values are for the other areas alone."
        )
    return given.iloc[found[codes]].set_axis(index)


def group_rows(fit: Contents, by: ByArea, sizes: Floats | None, summed: Bools) -> Grouping:
    """The rows grouped by `by` (None: all together), weighted by `sizes` unless they are `summed`."""
    index = fit.estimates.index
    name, codes, groups = _groups(fit, by)
    if index.nlevels > 1:
        codes, groups = _within_levels(fit, codes, groups)
    if fit.layout == "panel" or index.nlevels > 2:
        _report_absences(index if fit.layout == "panel" else index.droplevel(0).unique())
    weights = np.ones(len(index)) if sizes is None else np.where(summed, 1.0, sizes)
    divisors = np.bincount(codes, weights, len(groups)).astype(float)
    divisors[codes[summed]] = 1.0
    if (divisors == 0).any():
        raise InputError(f"All sizes are zero in {listing(groups[divisors == 0])}. Check sizes=.")
    return Grouping(name, groups, codes, weights, divisors)


def match_groups(groups: pd.Index, given: pd.Index, argument: str) -> Ints:
    """Where each group stands among the labels of an argument, which must have them all and no other."""
    found = match_all(groups, given, "the groups", f"{argument}=")
    if len(given) > len(groups):
        raise InputError(
            f"{argument}= has {listing(given.delete(found))}, to which no area belongs. "
            "Check by=, or leave those out."
        )
    return found


def _groups(fit: Contents, by: ByArea) -> tuple[str | None, Ints, pd.Index]:
    if by is None:
        return None, np.zeros(len(fit.estimates), dtype=np.intp), pd.Index([WHOLE], name="area")
    values = row_values(fit, by, "by")
    name = "group" if values.name is None else values.name
    name = name if isinstance(name, Key) else str(name)
    missing = values.isna().to_numpy()
    if values.dtype.kind == "O":
        missing = missing | values.isin([""]).to_numpy()
    rows = Rows("the result", values.index)
    rows.refuse(missing, f"The group ({name})", "is missing", "Give every area a group.")
    codes, groups = label_codes(pd.DataFrame({name: values.array}), name, "by=")
    return str(name), codes, groups


def _report_absences(index: pd.MultiIndex) -> None:
    """A group that lacks an area in some period is another population then."""
    codes, areas = pd.factorize(index.get_level_values(0))
    if len(absent := areas[np.bincount(codes) < len(index.unique(1))]):
        warn(
            f"The result lacks some periods of {listing(absent)}, so the groups' values for those periods "
            "are for the other areas alone. A model predicts a period for which its data have a row with the "
            "covariates and no estimate."
        )


def _within_levels(fit: Contents, codes: Ints, groups: pd.Index) -> tuple[Ints, pd.Index]:
    """Split each group by indicator, by period, or by both."""
    index, own = fit.estimates.index, int(fit.layout == "stacked")
    levels = []
    for j, name in enumerate(index.names):
        if j != own and name in parts(groups.name):
            raise InputError(f"Each {name} is kept apart in any case. Leave out by={name!r}.")
        if j == own:
            levels.append((codes, groups))
        else:
            places, values = pd.factorize(index.get_level_values(j), sort=j > own)
            levels.append((places, values.rename(name)))
    keys = np.ravel_multi_index([places for places, _ in levels], [len(values) for _, values in levels])
    _, first, joint = np.unique(keys, return_index=True, return_inverse=True)
    return joint, pd.MultiIndex.from_arrays([values[places[first]] for places, values in levels])
