"""The area means of a design's columns, from a census that is read piece by piece."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.area_means import constant_within, first_rows
from smallarea.inputs.columns import Rows, numeric_column, require_positive
from smallarea.inputs.design import Encoding
from smallarea.inputs.labels import label_codes, label_ranks
from smallarea.inputs.tables import load_table

WHOLE = pd.Index(["all"], name="area")


@dataclass(frozen=True)
class Cells:
    """A piece of a census: its design `x`, its area `codes`, and the units that each row stands for."""

    x: Floats
    codes: Ints
    counts: Floats


class CensusRows:
    """A census with one row per unit or, with `size`, per cell of so many like units."""

    def __init__(self, census: Any, area: Hashable | None, size: Any) -> None:
        if isinstance(size, pd.Series | dict):
            raise InputError("With census=, size= names the column that counts the units of each row.")
        self._table = load_table(census, "census", labels=[area])
        self._area, self._size = area, size
        self._labels: pd.Index | None = None

    def area_columns(self, names: Collection[Hashable]) -> pd.DataFrame:
        """Those of the columns that the census has, by area. Each must be constant within areas."""
        constants = _Constants()
        present: list[Hashable] = []
        for table, _, codes, labels in self._pieces():
            present = [name for name in names if name in table.columns]
            constants.add(table[present], codes, labels)
        found = constants.table()
        if varying := [name for name in present if name not in found.columns]:
            raise InputError(
                f"The sample has no column {listing(varying)}, and in the census it varies within areas. "
                "Add it to the sample, or leave it out of the formula."
            )
        return found

    def summarize(
        self, encoding: Encoding, averaged: Collection[Hashable]
    ) -> tuple[Floats, Floats, dict[Hashable, Floats], pd.DataFrame]:
        """By sorted area: the design's means, the sizes, the means of `averaged`, the constant columns."""
        sums, constants = pd.DataFrame(), _Constants()
        for table, rows, codes, labels in self._pieces():
            counts = self._counts(table, rows)
            extra = [_positive(table, name, rows) for name in averaged]
            columns = [1.0, *encoding.encode(table, rows).T, *extra]
            piece = [np.bincount(codes), *(np.bincount(codes, counts * values) for values in columns)]
            frame = pd.DataFrame(np.column_stack(piece), index=labels)
            sums = pd.concat([sums, frame]).groupby(level=0, sort=False).sum() if len(sums) else frame
            constants.add(table, codes, labels)
        table = constants.table()
        self._labels = table.index
        totals, p = sums.loc[table.index].to_numpy(), len(encoding.columns)
        remedy = "Remove those areas, or correct their counts."
        Rows("the census", table.index).refuse(totals[:, 1] == 0, f"Column {self._size!r}", "is 0", remedy)
        means = totals[:, 2:] / totals[:, 1:2]
        sizes = self._area_sizes(totals[:, 0], totals[:, 1], table)
        return means[:, :p], sizes, dict(zip(averaged, means[:, p:].T, strict=True)), table

    def cells(self, encoding: Encoding) -> Iterator[Cells]:
        """The pieces, with codes into the areas that `summarize` found."""
        assert self._labels is not None
        for table, rows, codes, labels in self._pieces():
            positions = self._labels.get_indexer(labels)
            yield Cells(encoding.encode(table, rows), positions[codes], self._counts(table, rows))

    def _pieces(self) -> Iterator[tuple[pd.DataFrame, Rows, Ints, pd.Index]]:
        table, rows = self._table, Rows("the census")
        if not len(table):
            raise InputError("The census has no rows.")
        if self._area is None:
            yield table, rows, np.zeros(len(table), dtype=np.intp), WHOLE
        else:
            yield table, rows, *label_codes(table, self._area, rows.source)

    def _counts(self, table: pd.DataFrame, rows: Rows) -> Floats:
        if self._size is None:
            return np.ones(len(table))
        counts = numeric_column(table, self._size, rows, "size")
        require_positive(counts, f"Column {self._size!r}", rows, zero=True)
        return counts

    def _area_sizes(self, row_counts: Floats, sums: Floats, constants: pd.DataFrame) -> Floats:
        """The summed counts, unless the column of sizes only repeats each area's number of rows."""
        if self._size not in constants.columns or (sums == row_counts).all() or (row_counts == 1).all():
            return sums
        if (sums == row_counts**2).all():
            return row_counts
        warn(
            f"Column {self._size!r} of the census was read as the number of units that each row stands for, "
            "although it is constant within areas. If it is the area's size, divide it by the area's rows."
        )
        return sums


class _Constants:
    """The columns that have been constant within areas in every piece so far, and their values."""

    def __init__(self) -> None:
        self._found: pd.DataFrame | None = None

    def add(self, table: pd.DataFrame, codes: Ints, labels: pd.Index) -> None:
        table = table if self._found is None else table[[c for c in self._found.columns if c in table]]
        found = _collapsed(table, codes, labels)
        if self._found is not None:
            both = pd.concat([self._found[found.columns], found])
            found = _collapsed(both, *both.index.factorize())
        self._found = found.rename_axis(labels.name)

    def table(self) -> pd.DataFrame:
        assert self._found is not None
        return self._found.iloc[np.argsort(label_ranks(self._found.index))]


def _collapsed(table: pd.DataFrame, codes: Ints, labels: pd.Index) -> pd.DataFrame:
    first = first_rows(codes, len(labels))
    names = [name for name in table.columns if constant_within(table[name], codes, first)]
    return table[names].iloc[first].set_axis(labels)


def _positive(table: pd.DataFrame, name: Hashable, rows: Rows) -> Floats:
    values = numeric_column(table, name, rows, "error_scale")
    require_positive(values, f"Column {name!r}", rows)
    return values
