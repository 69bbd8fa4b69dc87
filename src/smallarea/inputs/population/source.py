"""What is known of the population, as means, totals or a census, reduced to one row per area.

source = population_source(area, means=..., totals=..., census=..., size=...)
table = source.complete(table, formula.covariate_columns, codes, labels)   # area-level covariates
x, encoding = build_design(formula, table, rows)
population = source.summarize(encoding, table, codes, labels)
"""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, counted, listing, quoted
from smallarea.base.notes import warn
from smallarea.base.types import ByArea, Census, Table
from smallarea.inputs.columns import Rows, numbers, positive_column, require_positive
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.key import Key, flat_index, joined, split
from smallarea.inputs.labels import by_area, label_column, match_all, require_unique, spelling
from smallarea.inputs.names import spellings
from smallarea.inputs.population.area_means import design_means
from smallarea.inputs.population.census_means import WHOLE, CensusRows, EncodedRows, collapsed
from smallarea.inputs.population.census_pass import Reader, in_turn
from smallarea.inputs.population.incomplete import drops, prepared_census
from smallarea.inputs.second_table import load_second

_SAMPLE = "the sample"


@dataclass(frozen=True, eq=False)
class Population:
    """The M areas to predict: in the order of the table of means or totals, and otherwise sorted.

    `labels` are spelled as in the sample, and `sampled` (m,) gives the position of each of the sample's
    labels among them. `means` (M, p) are the means of the columns of the design, as `Encoding.encode` gives
    them. `averages` holds the area means of further columns, and `table` the user's columns by area.
    """

    labels: pd.Index
    sampled: Ints
    means: Floats
    sizes: Floats | None
    averages: Mapping[Hashable, Floats]
    table: pd.DataFrame


@dataclass(frozen=True, eq=False)
class PopulationSource:
    """The population as the user gave it. `kind` is "means", "totals", "census" or None.

    `table` holds means or totals, indexed by area. With `area=None` the population is one area.
    """

    kind: str | None
    area: Hashable | None
    size: ByArea
    table: pd.DataFrame | None = None
    census: CensusRows | None = None

    @property
    def name(self) -> str:
        """The table, as messages call it."""
        return {None: _SAMPLE, "census": "the census"}.get(self.kind, f"the table of {self.kind}")

    def complete(
        self, sample: pd.DataFrame, columns: Iterable[Hashable], codes: Ints, labels: pd.Index
    ) -> pd.DataFrame:
        """The sample, with those `columns` added that it lacks and that the population has for each area."""
        lacking = [name for name in columns if not spellings(name, sample.columns)]
        if not lacking or self.kind is None:
            return sample
        table = self.table if self.census is None else self.census.area_columns(lacking)
        assert table is not None
        found = [name for name in lacking if name in table.columns]
        if not found:
            return sample
        positions = match_all(labels, table.index, _SAMPLE, self.name)
        warn(
            f"The sample has no {listing(found)}: each unit takes its area's value from {self.name}, as an "
            "area-level covariate."
        )
        sample = sample.copy(deep=False)
        for name in found:
            values = table[name].iloc[positions]
            missing = values.isna().to_numpy()
            Rows(self.name, labels).refuse(missing, f"Column {name!r}", "is missing", "Fill in those values.")
            sample[name] = values.array.take(codes)
        return sample

    def summarize(
        self,
        encoding: Encoding,
        sample: pd.DataFrame,
        codes: Ints,
        labels: pd.Index,
        *,
        averaged: Collection[Hashable] = (),
    ) -> Population:
        """The population's side of the design, for a `sample` whose rows have `codes` into `labels`.

        `averaged` names positive columns whose area means are wanted too. With `area=None`, pass zeros and
        `pd.Index(["all"])`. A sampled area must be in the population, with a size no smaller than its sample.
        """
        sizes: Floats | None
        if self.census is not None:
            means, sizes, averages, table = self.census.summarize(encoding, averaged)
            sampled = match_all(labels, table.index, _SAMPLE, self.name)
            self.census.note_strays(table.index, sampled)
        elif self.table is not None:
            table = self.table
            sampled = match_all(labels, table.index, _SAMPLE, self.name)
            rows, sizes = Rows(self.name, table.index), self._sizes(table)
            divisor = sizes if self.kind == "totals" else None
            means = design_means(encoding, table, rows, divisor, sample, sampled[codes])
            averages = {name: positive_column(table, name, rows, "error_scale") for name in averaged}
            if divisor is not None:
                averages = {name: values / divisor for name, values in averages.items()}
        else:
            table, sampled = self._from_sample(encoding, sample, codes, labels), np.arange(len(labels))
            if averaged:
                raise InputError(
                    f"With sizes, the area means of {listing(list(averaged))} (given as error_scale) are "
                    "needed. Give them in means=, or leave out size=."
                )
            means, sizes, averages = np.ones((len(labels), 1)), self._sizes(table), {}
        if sizes is not None:
            remedy = f"Check the sizes in {self.name}: they count units, not thousands."
            counts = np.bincount(codes, minlength=len(labels))
            require_room_for_sample(counts, sizes[sampled], labels, "the population size", remedy)
        index = spelled_as_sample(table.index, labels, sampled)
        return Population(index, sampled, means, sizes, averages, table.set_axis(index))

    def cells(self, encoding: Encoding) -> Iterator[EncodedRows]:
        """The census in pieces, for a model whose target is not linear in the covariates.

        The pieces' codes are positions in the `Population` that `summarize` gives.
        """
        assert self.census is not None
        return self.census.cells(encoding)

    def _sizes(self, table: pd.DataFrame) -> Floats | None:
        if self.size is None:
            return None
        rows = Rows(self.name, table.index)
        if not isinstance(self.size, pd.Series | Mapping):
            return positive_column(table, self.size, rows, "size")
        sizes = numbers(by_area(self.size, table.index, None, "size"), "size=", rows)
        require_positive(sizes, "size=", rows)
        return sizes

    def _from_sample(
        self, encoding: Encoding, sample: pd.DataFrame, codes: Ints, labels: pd.Index
    ) -> pd.DataFrame:
        """Without a population table, the columns of the sample that are constant within areas."""
        if encoding.columns != ("Intercept",):
            raise InputError(
                f"The model has covariates ({listing(encoding.formula.covariate_columns)}), so it needs "
                "the population: give means= or totals= (one row per area) or census= (one row per unit)."
            )
        table = collapsed(sample, codes, labels)
        if isinstance(self.size, Hashable) and self.size in sample.columns and self.size not in table.columns:
            raise InputError(
                f"Column {self.size!r} (given as size) varies within areas of the sample. It must hold the "
                "population size of each row's area."
            )
        return table


def population_source(
    area: Hashable | None,
    *,
    means: Table = None,
    totals: Table = None,
    census: Census = None,
    size: ByArea = None,
    reader: Reader = in_turn,
    sample: pd.DataFrame | None = None,
    covariates: Collection[Hashable] = (),
    on_missing: object = "error",
) -> PopulationSource:
    """Open the one population table that was given, if any.

    `size` is the column of population sizes, or a Series by area. In a census it is the column that says how
    many units each row stands for. `reader` spreads the reading of a census over workers.

    The `sample` shows which column holds the areas, should it have another name. The formula's `covariates`
    are found in any spelling, and `on_missing` says what becomes of census rows that lack one.
    """
    drops(on_missing)
    tables = {"means": means, "totals": totals, "census": census}
    given = [name for name, table in tables.items() if table is not None]
    if len(given) > 1:
        raise InputError(f"Give the population in one way only, not as {' and '.join(given)}.")
    source = PopulationSource(given[0] if given else None, area, size)
    if source.kind is None:
        return source
    if source.kind == "census":
        census = prepared_census(census, area, sample, covariates, on_missing, reader)
        return replace(source, census=CensusRows(census, area, size, reader=reader))
    if source.kind == "totals" and size is None:
        raise InputError("totals= needs size=, the column of population sizes, to turn totals into means.")
    table = load_second(tables[source.kind], source.kind, area, sample, columns=[*covariates, size])
    if area is None:
        if len(table) != 1:
            raise InputError(
                f"Without area=, {source.name} must have one row, not {len(table):,}. Name the area column."
            )
        return replace(source, table=table.set_axis(WHOLE))
    labels = label_column(table, area, source.name)
    require_unique(labels, source.name, "Keep one row for each area; a table of units goes in census=.")
    return replace(source, table=table.set_axis(labels))


def require_room_for_sample(counts: Ints, sizes: Floats, labels: pd.Index, limit: str, remedy: str) -> None:
    """Refuse areas with more sampled units than their size, which the message calls the `limit`."""
    over = np.flatnonzero(counts > sizes * (1 + 1e-9))
    if len(over):
        shown = ", ".join(f"{quoted(labels[i])} ({counts[i]:,} of {sizes[i]:,g})" for i in over[:8])
        raise InputError(
            f"There are more sampled units than {limit} in {counted(len(over), 'area')}: "
            f"{shown}{', ...' if len(over) > 8 else '.'} {remedy}"
        )


def spelled_as_sample(own: pd.Index, labels: pd.Index, sampled: Ints) -> pd.Index:
    """The population's labels, with the sample's spelling where it has one, and its type where that fits."""
    if own.dtype == labels.dtype and own[sampled].equals(labels):
        return own.rename(labels.name)
    if isinstance(labels.name, Key):
        levels = zip(split(own.rename(labels.name)), split(labels), strict=True)
        return joined([_spelled_level(*level, sampled) for level in levels], labels.name)
    values = own.tolist()
    plain = [str(spelling(label)) for label in values]
    if all(text.isascii() and text.isdigit() for text in plain) and len(set(plain)) == len(plain):
        if labels.dtype.kind in "iuf":
            values = [labels.dtype.type(text) for text in plain]
        elif own.dtype.kind in "iuf":
            width = max((len(text) for text in map(str, labels) if text.startswith("0")), default=0)
            values = [text.zfill(width) for text in plain]
    for position, label in zip(sampled.tolist(), labels.tolist(), strict=True):
        values[position] = label
    return flat_index(values, labels.name)


def _spelled_level(own: pd.Index, labels: pd.Index, sampled: Ints) -> pd.Index:
    """One column of a `Key`, in which labels repeat."""
    codes, distinct = pd.factorize(own)
    met, first = np.unique(codes[sampled], return_index=True)
    return spelled_as_sample(distinct, labels[first], met)[codes]
