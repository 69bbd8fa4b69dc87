"""The table of an area-level model: direct estimates, covariates and the graph, joined by label."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.types import Sparse
from smallarea.inputs.codebook import annotate, entry
from smallarea.inputs.columns import Rows
from smallarea.inputs.geography.graph import align_graph
from smallarea.inputs.key import parts, split
from smallarea.inputs.labels import (
    appended,
    match,
    match_all,
    note_near_twins,
    require_unique,
    row_labels,
    unmatched,
)
from smallarea.inputs.tables import numbered

_MOST_SPELL_CHECKED = 500_000  # rows; beyond, the check would cost as much as the fit
ONE_ROW_EACH = (
    "An area-level model takes one row for each area. For several periods give time=; for survey records, "
    'make direct estimates with sa.direct first; for areas of one name, area=sa.Key("province", "district").'
)


@dataclass(frozen=True, eq=False)
class AreaTable:
    """One row of `frame` for each cell of `index`: the data's rows first, then those only predicted.

    `adjacency` is the graph's weights, in the order in which the areas first appear.
    """

    index: pd.Index
    frame: pd.DataFrame
    adjacency: Sparse = None

    @property
    def rows(self) -> Rows:
        return Rows("the data", self.index)


def joined_table(
    data: pd.DataFrame,
    area: Hashable,
    *,
    second: pd.DataFrame | None = None,
    used: Collection[str] = (),
    measured: Collection[Hashable] = (),
    time: Hashable | None = None,
    graph: object = None,
) -> AreaTable:
    """Join the `second` table to the `data`, and add the cells that can be predicted without an estimate.

    `used` are the formula's covariates. The `measured` columns (response, variance) come from the survey:
    if the data have them, the second table's are left alone.
    """
    keys = [area] if time is None else [area, time]
    index = row_labels(data, keys, "the data")
    require_unique(
        index, "the data", ONE_ROW_EACH if time is None else "Keep one row for each area and period."
    )
    if (
        index.dtype.kind not in "iu"
        and len(index) <= _MOST_SPELL_CHECKED
        and (areas := index.unique(0)).inferred_type == "string"
    ):
        note_near_twins(areas, "the data")
    frame = numbered(data)
    by_area_alone = not any(name in data.columns and name not in parts(*keys) for name in used)
    if second is not None:
        by_cell = time is not None and time in second.columns
        by_area_alone &= not by_cell
        index, at = _placed(
            index, row_labels(second, keys if by_cell else [area], "the covariates"), by_area_alone
        )
        frame = _merged(
            frame, second.iloc[at].reset_index(drop=True), index, used, [*keys, *parts(area), *measured]
        )
    adjacency = None
    if graph is not None:
        areas = index.unique(0)
        extended, adjacency = align_graph(graph, areas, extend=set(used) <= {time})
        index = extended if time is None else _completed(index, extended[len(areas) :], every_area=False)
    if time is not None and second is None and by_area_alone:
        index = _completed(index, index.unique(0)[:0], every_area=True)
    if len(index) > len(frame):
        frame = frame.reindex(range(len(index)))
    for level, key in enumerate(keys if len(index) > len(data) else ()):
        labels = index.get_level_values(level).rename(key)
        for part in [*split(labels), *[labels] * (key in frame and key not in parts(key))]:
            frame[part.name] = part
    return AreaTable(index, frame, adjacency)


def _placed(index: pd.Index, theirs: pd.Index, every_period: bool) -> tuple[pd.Index, Ints]:
    """The cells of both tables, and for each its row in the covariates."""
    require_unique(theirs, "the covariates")
    if index.nlevels == 1:
        at = match_all(index, theirs, "the data", "the covariates")
        rest = unmatched(theirs, at)
        return appended(index, theirs[rest]), np.append(at, rest)
    if theirs.nlevels == 1:
        areas, at = _placed(index.unique(0), theirs, every_period)
        index = _completed(index, areas[len(index.unique(0)) :], every_area=every_period)
        return index, at[areas.get_indexer(index.get_level_values(0))]
    theirs = pd.MultiIndex.from_arrays(
        [_respelled(theirs, index, level) for level in (0, 1)], names=index.names
    )
    at = theirs.get_indexer(index)
    if (at < 0).any():
        match_all(index.unique(0), theirs.unique(0), "the data", "the covariates")
        raise InputError(f"The covariates have no row for {listing(index[at < 0])}. Add those rows.")
    rest = unmatched(theirs, at)
    return index.append(theirs[rest]), np.append(at, rest)


def _respelled(theirs: pd.Index, ours: pd.Index, level: int) -> pd.Index:
    """One level of the covariates' cells, spelled as in the data."""
    codes, labels = pd.factorize(theirs.get_level_values(level))
    own = ours.unique(level)
    at = match(labels, own, "the covariates", "the data")
    new = at < 0
    at[new] = len(own) + np.arange(new.sum())
    return appended(own, labels[new])[at[codes]]


def _completed(index: pd.Index, new_areas: pd.Index, every_area: bool) -> pd.Index:
    """A panel's cells, then every period of the new areas and, with `every_area`, the gaps of the others."""
    areas = index.unique(0).append(new_areas) if every_area else new_areas
    if not len(areas):
        return index
    grid = pd.MultiIndex.from_product([areas, index.unique(1)], names=index.names)
    return index.append(grid[~grid.isin(index)])


def _merged(
    first: pd.DataFrame,
    second: pd.DataFrame,
    index: pd.Index,
    used: Collection[str],
    kept: Collection[Hashable],
) -> pd.DataFrame:
    """The columns of both. `first` has the leading rows of `second`."""
    columns = dict(first.reindex(second.index).items())
    for name, values in second.items():
        if name not in first.columns:
            columns[name] = values
        elif name not in kept:
            differs = _differs(first[name], values.iloc[: len(first)])
            if not differs.any():
                columns[name] = values if values.notna().all() else values.fillna(columns[name])
            elif name in used:
                raise InputError(
                    f"The data and the covariates both have a column {name!r}, and they differ in "
                    f"{Rows('', index).name(differs)}. Rename or remove one of them."
                )
    merged = pd.DataFrame(columns, copy=False)
    annotate(merged, {name: entry(first if name in first.columns else second, name) for name in columns})
    return merged


def _differs(first: pd.Series, second: pd.Series) -> Bools:
    given = (first.notna() & second.notna()).to_numpy()
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        a, b = (values.to_numpy(dtype=float, na_value=np.nan) for values in (first, second))
        return given & ~np.isclose(a, b, rtol=1e-6, atol=0)
    return given & (first.astype(str) != second.astype(str)).to_numpy()
