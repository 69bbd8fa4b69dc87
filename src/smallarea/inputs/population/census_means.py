"""The area means of a design's columns, from a census that is read piece by piece."""

from collections.abc import Collection, Hashable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import silenced, warn
from smallarea.base.progress import progress_bar
from smallarea.inputs.columns import Rows, column, numeric_column, positive_column, require_positive
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.key import parts
from smallarea.inputs.labels import label_codes, note_near_twins
from smallarea.inputs.names import as_named, spellings
from smallarea.inputs.population.area_means import constant_within, first_rows
from smallarea.inputs.population.census import EVERYTHING, Census, CensusView, open_census
from smallarea.inputs.population.census_pass import ChunkNotes, Reader, encoded, in_turn, reduced
from smallarea.inputs.population.stray_labels import note_strays

WHOLE = pd.Index(["all"], name="area")


@dataclass(frozen=True)
class EncodedRows:
    """A piece of a census: its design `x`, its area `codes`, and the units that each row stands for."""

    x: Floats
    codes: Ints
    counts: Floats


@dataclass(frozen=True)
class _Chunk:
    table: pd.DataFrame
    rows: Rows
    codes: Ints
    labels: pd.Index


class CensusRows:
    """A census with one row per unit or, with `size`, per cell of so many like units.

    Its first rows show which columns may be constant within areas. Those are read along with the covariates,
    so that a result can be aggregated by a region that only the census names.
    """

    def __init__(
        self,
        census: object,
        area: Hashable | None,
        size: object,
        argument: str = "area",
        reader: Reader = in_turn,
    ) -> None:
        if not isinstance(size, Hashable):
            raise InputError("With census=, size= names the column that counts the units of each row.")
        self._census, self._area, self._size, self._reader = census, area, size, reader
        self._keys = {name: role for name, role in ((area, argument), (size, "size")) if name is not None}
        self._places: list[Ints] = []
        self._size_repeats_rows, self._rows = False, np.zeros(0)
        with silenced():
            if isinstance(census, CensusView) and census.head is not None:
                table, rows = census.head
                head: _Chunk | None = _chunk(as_named(table, self._keys, rows.source), rows, area)
                if size is not None:
                    column(table, size, rows.source, "size")
            else:
                head = next(self._chunks(open_census(census, self._keys, [area], EVERYTHING)), None)
        if head is None:
            raise InputError("The census has no rows.")
        self._columns = head.table.columns
        self.candidates = collapsed(head.table, head.codes, head.labels).dtypes

    def area_columns(self, names: Collection[Hashable]) -> pd.DataFrame:
        """Those of the columns that the census has, by area. Each must be constant within areas."""
        present = [name for name in names if spellings(name, self._columns)]
        if not present:
            return pd.DataFrame()
        text = [name for name in present if name in self.candidates and self.candidates[name].kind == "O"]
        census = open_census(self._census, self._needing(present), [self._area, *text])
        constants = Constants(census)
        for chunk in self._chunks(census):
            constants.add(chunk.table[present], chunk)
        if varying := [name for name in present if name not in constants.table.columns]:
            raise InputError(
                f"The sample has no column {listing(varying)}, and in the census it varies within areas. "
                "Add it to the sample, or leave it out of the formula."
            )
        return constants.table

    def summarize(
        self, encoding: Encoding, averaged: Collection[Hashable]
    ) -> tuple[Floats, Floats, dict[Hashable, Floats], pd.DataFrame]:
        """By sorted area: the design's means, the sizes, the means of `averaged`, the constant columns."""
        needed = self._needing(encoding.formula.covariate_columns) | dict.fromkeys(averaged, "error_scale")
        others = [name for name in self.candidates.index if name not in parts(*needed)]
        census = open_census(self._census, needed, [self._area, *encoding.levels, *others], others)
        constants, sums, found, notes = Constants(census), [], [], ChunkNotes()
        work = partial(reduced, partial(_sums, self._area, self._size, encoding, tuple(averaged)))
        with (
            progress_bar("Reading the census", len(census.pieces)) as advance,
            closing(self._reader(work, census.pieces)) as pieces,
        ):
            for chunks in pieces:
                for (own_sums, own_constants), said in chunks:
                    sums.append(own_sums)
                    found.append(own_constants.index)
                    constants.merge(own_constants)
                    notes.pass_on(said)
                advance(1)
        self._places, labels = census.unite(found)
        if len(found) > 1:
            note_near_twins(labels, "the census")
        totals = np.zeros((len(labels), sums[0].shape[1]))
        for places, part in zip(self._places, sums, strict=True):
            totals[places] += part
        self._rows = totals[:, 0]
        remedy = "Remove those areas, or correct their counts."
        Rows("the census", labels).refuse(totals[:, 1] == 0, f"Column {self._size!r}", "is 0", remedy)
        table, p = self.typed(constants.table), len(encoding.columns)
        means = totals[:, 2:] / totals[:, 1:2]
        sizes = self._area_sizes(totals[:, 0], totals[:, 1], table)
        return means[:, :p], sizes, dict(zip(averaged, means[:, p:].T, strict=True)), table

    def note_strays(self, labels: pd.Index, sampled: Ints) -> None:
        """Report the areas that `summarize` found whose `labels` look like slips of the pen."""
        note_strays(labels.rename(self._area), self._rows, sampled)

    def cells(self, encoding: Encoding) -> Iterator[EncodedRows]:
        """The pieces, with codes into the areas that `summarize` found. Their counts add up to its sizes."""
        needed = self._needing(encoding.formula.covariate_columns)
        chunks = self._chunks(open_census(self._census, needed, [self._area, *encoding.levels]))
        for chunk, places in zip(chunks, self._places, strict=True):
            counts = np.ones(len(chunk.codes)) if self._size_repeats_rows else _counts(chunk, self._size)
            yield EncodedRows(encoding.encode(chunk.table, chunk.rows), places[chunk.codes], counts)

    def _needing(self, columns: Collection[Hashable]) -> dict[Hashable, str]:
        return self._keys | dict.fromkeys(columns, "part of the formula")

    def _chunks(self, census: Census) -> Iterator[_Chunk]:
        return (_chunk(table, rows, self._area) for table, rows in census.chunks())

    def typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Columns that nobody asked for are read as text, so that they cannot fail. Restore their numbers."""
        for name in table.columns:
            has_numbers = name in self.candidates and self.candidates[name].kind in "iuf"
            if has_numbers and table[name].dtype.kind == "O":
                values = pd.to_numeric(table[name], errors="coerce")
                table[name] = values if values.count() == table[name].count() else table[name]
        return table

    def _area_sizes(self, row_counts: Floats, sums: Floats, constants: pd.DataFrame) -> Floats:
        """The summed counts, unless the column of sizes only repeats each area's number of rows."""
        if self._size not in constants.columns or (sums == row_counts).all() or (row_counts == 1).all():
            return sums
        if (sums == row_counts**2).all():
            self._size_repeats_rows = True
            return row_counts
        warn(
            f"Column {self._size!r} of the census was read as the number of units that each row stands for, "
            "although it is constant within areas. If it is the area's size, divide it by the area's rows."
        )
        return sums


def _chunk(table: pd.DataFrame, rows: Rows, area: Hashable | None) -> _Chunk:
    if area is None:
        return _Chunk(table, rows, np.zeros(len(table), dtype=np.intp), WHOLE)
    return _Chunk(table, rows, *label_codes(table, area, rows.source, first=rows.first))


def _sums(
    area: Hashable | None,
    size: Hashable | None,
    encoding: Encoding,
    averaged: Collection[Hashable],
    table: pd.DataFrame,
    rows: Rows,
) -> tuple[Floats, pd.DataFrame]:
    """By area of a chunk: its rows, its units, the sums of the design and of `averaged`; its constants."""
    chunk = _chunk(table, rows, area)
    counts = _counts(chunk, size)
    extra = [positive_column(table, name, rows, "error_scale") for name in averaged]
    columns = [1.0, *encoded(encoding, table, rows).T, *extra]
    weighted = (np.bincount(chunk.codes, counts * values) for values in columns)
    return np.column_stack([np.bincount(chunk.codes), *weighted]), collapsed(table, chunk.codes, chunk.labels)


def _counts(chunk: _Chunk, size: Hashable | None) -> Floats:
    if size is None:
        return np.ones(len(chunk.table))
    counts = numeric_column(chunk.table, size, chunk.rows, "size")
    require_positive(counts, f"Column {size!r}", chunk.rows, zero=True)
    return counts


class Constants:
    """The `table`, by sorted area, of the columns that have been constant within areas in every chunk."""

    def __init__(self, census: Census) -> None:
        self._census = census
        self._found: pd.DataFrame | None = None

    def add(self, table: pd.DataFrame, chunk: _Chunk) -> None:
        if self._found is not None:
            table = table[self._found.columns.intersection(table.columns)]
        self.merge(collapsed(table, chunk.codes, chunk.labels))

    def merge(self, new: pd.DataFrame) -> None:
        """Take in a chunk that has been `collapsed`."""
        if self._found is None:
            self._found = new
            return
        new = new[self._found.columns.intersection(new.columns)]
        places, labels = Census(()).unite([self._found.index, new.index])
        self._found = collapsed(pd.concat([self._found[new.columns], new]), np.concatenate(places), labels)

    @property
    def table(self) -> pd.DataFrame:
        assert self._found is not None
        (places,), labels = self._census.unite([self._found.index])
        return self._found.iloc[np.argsort(places)].set_axis(labels)


def collapsed(
    table: pd.DataFrame, codes: Ints, labels: pd.Index, skip: Collection[Hashable] = ()
) -> pd.DataFrame:
    """One row for each area, with the columns that are constant within areas, except those to `skip`."""
    first, names = first_rows(codes, len(labels)), enumerate(table.columns.tolist())
    kept = [j for j, name in names if name not in skip and constant_within(table[name], codes, first)]
    return table.take(kept, axis=1).take(first).set_axis(labels)
