"""`on_missing=`: rows of a sample or a census that lack a covariate. And a census under other names."""

from collections.abc import Collection, Hashable, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Ints
from smallarea.base.errors import InputError, counted, listing, quoted
from smallarea.base.notes import silenced, warn
from smallarea.inputs.columns import Rows, column, is_missing
from smallarea.inputs.key import flat_index, parts
from smallarea.inputs.labels import label_codes
from smallarea.inputs.names import spellings
from smallarea.inputs.options import one_of
from smallarea.inputs.population.census import EVERYTHING, CensusView, open_census
from smallarea.inputs.population.census_pass import Reader, in_turn, reduced
from smallarea.inputs.second_table import area_columns_among, lacking_parts, spelled

_MOST_AREAS = 200_000  # A column with more values than this is not looked at as one of areas.


def drops(on_missing: object) -> bool:
    """Whether `on_missing=` asks to drop rows."""
    return one_of(on_missing, ("error", "drop"), "on_missing") == "drop"


def complete_rows(
    table: pd.DataFrame, covariates: Iterable[Hashable], area: Hashable, rows: Rows, on_missing: object
) -> Bools:
    """The rows to keep. With "drop", those that lack a covariate are left out, with a warning.

    Otherwise all are kept, and building the design refuses them. Columns that the table lacks do not count.
    """
    if not drops(on_missing):
        return np.ones(len(table), dtype=bool)
    names = [name for name in covariates if spellings(name, table.columns)]
    gaps = _gaps(names, table, rows)
    lost = np.asarray(gaps.any(axis=0))
    if lost.any():
        labels, tally = _by_area(lost, area, table, rows)
        _report(rows.source, names, gaps.sum(axis=1), len(table), int(lost.sum()), labels, tally)
    return ~lost


def prepared_census(
    census: object,
    area: Hashable,
    sample: pd.DataFrame | None,
    covariates: Collection[Hashable] = (),
    on_missing: object = "error",
    reader: Reader = in_turn,
) -> object:
    """What to pass on as the census, to `open_census`, `CensusRows` or `population_source`.

    If it has no column `area`, the one that holds the areas of the `sample` takes that name. With "drop",
    rows that lack an area or one of the `covariates` are left out of every reading. Either costs a pass.
    """
    drop = drops(on_missing)
    if census is None or isinstance(census, CensusView):
        return census
    with silenced():
        head = next(open_census(census, {}, parts(area), EVERYTHING).chunks(), None)
    if head is None:
        raise InputError("The census has no rows.")
    present, view = head[0].columns, CensusView(census)
    if not (drop or lacking_parts(area, present)):
        return replace(view, head=head)
    if sample is not None and lacking_parts(area, present):
        found = _values_by_column(census, [name for name in present if name not in covariates])
        names = area_columns_among(found, area, present, sample, "the census")
        view = replace(view, stored={asked: own for own, asked in names.items()})
    if drop:
        needed = [*parts(area), *(name for name in covariates if spellings(name, present))]
        view = replace(view, complete=_count_dropped(view, area, list(dict.fromkeys(needed)), reader))
    return view


def _values_by_column(census: object, names: list[Hashable]) -> dict[Hashable, set[object]]:
    found: dict[Hashable, set[object]] = {name: set() for name in names}
    with silenced():
        for table, _ in open_census(census, {}, names, names).chunks():
            for name in found.keys() & set(table.columns):
                if table[name].astype(str).nunique() > min(_MOST_AREAS, max(len(table) // 2, 1000)):
                    del found[name]
                else:
                    found[name] |= spelled(table[name])
    return found


def _count_dropped(
    view: CensusView, area: Hashable, names: list[Hashable], reader: Reader
) -> tuple[Hashable, ...]:
    """Report the rows that lack one of these columns; return the columns that have gaps."""
    roles = dict.fromkeys(names, "part of the formula") | dict.fromkeys(parts(area), "area")
    census = open_census(view, roles, parts(area))
    with closing(reader(partial(reduced, partial(_tally, names, area)), census.pieces)) as pieces:
        gaps, sizes, found, tallies = zip(*(value for chunks in pieces for value, _ in chunks), strict=True)
    by_column, (rows, lost) = np.sum(gaps, axis=0), np.sum(sizes, axis=0)
    if lost:
        places, labels = census.unite(found)
        tally = np.zeros((2, len(labels)), dtype=np.intp)
        for at, own in zip(places, tallies, strict=True):
            tally[:, at] += own
        _report("the census", names, by_column, int(rows), int(lost), labels, tally)
    return tuple(name for name, count in zip(names, by_column, strict=True) if count)


def _tally(
    names: list[Hashable], area: Hashable, table: pd.DataFrame, rows: Rows
) -> tuple[Ints, tuple[int, int], pd.Index, Ints]:
    gaps = _gaps(names, table, rows)
    lost = np.asarray(gaps.any(axis=0))
    return gaps.sum(axis=1), (len(table), int(lost.sum())), *_by_area(lost, area, table, rows)


def _gaps(names: list[Hashable], table: pd.DataFrame, rows: Rows) -> Bools:
    gaps = [is_missing(column(table, name, rows.source)) for name in names]
    return np.array(gaps, dtype=bool).reshape(len(names), len(table))


def _by_area(lost: Bools, area: Hashable, table: pd.DataFrame, rows: Rows) -> tuple[pd.Index, Ints]:
    """The areas, and (2, m) how many rows each loses and has."""
    if area is None:
        return flat_index(["all"]), np.array([[lost.sum()], [len(lost)]])
    codes, labels = label_codes(table, area, rows.source, missing=True)
    counts = [np.bincount(own + 1, minlength=len(labels) + 1)[1:] for own in (codes[lost], codes)]
    return labels, np.array(counts)


def _report(
    source: str, names: list[Hashable], by_column: Ints, rows: int, lost: int, labels: pd.Index, tally: Ints
) -> None:
    columns = listing([name for name, count in zip(names, by_column, strict=True) if count])
    if lost == rows:
        raise InputError(f"Every row of {source} lacks a value, in {columns}. Check those columns.")
    share = tally[0] / tally[1]
    worst = [i for i in np.argsort(-share, kind="stable")[:5] if share[i]]
    shown = ", ".join(f"{quoted(labels[i])} ({tally[0, i]:,} of {tally[1, i]:,})" for i in worst)
    message = f"Dropped {counted(lost, 'row')} of {rows:,} in {source}, for missing values in {columns}."
    if worst:
        message += f" The areas that lose most: {shown}."
    if (share == 1).any():
        message += f" No row is left of {listing(labels[share == 1])}."
    warn(f"{message} The estimates take the remaining rows to be like the dropped ones.")
