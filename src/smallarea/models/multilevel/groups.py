"""The labels of a model's groupings over the data, the census and the graphs; and the levels of each term."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError
from smallarea.inputs.columns import column
from smallarea.inputs.geography.graph import align_graph
from smallarea.inputs.key import label_text
from smallarea.inputs.options import AR1, BYM2
from smallarea.inputs.periods import period_times
from smallarea.models.multilevel import hyper, terms
from smallarea.models.multilevel.bars import Bar
from smallarea.numerics import bym2

Codes = Mapping[Hashable, Ints]  # for each column of labels, the code of each row

_LONGEST_WALK = 1500


@dataclass(frozen=True, eq=False)
class Levels:
    """Combinations of the `labels` of some columns, as sorted `keys` in the mixed radix of their codes."""

    labels: Mapping[Hashable, pd.Index]
    keys: Ints

    @classmethod
    def among(cls, labels: Mapping[Hashable, pd.Index], tables: Iterable[Codes]) -> "Levels":
        """The combinations that occur."""
        shape = [len(own) for own in labels.values()]
        keys = [np.ravel_multi_index([codes[name] for name in labels], shape) for codes in tables]
        return cls(labels, np.sort(pd.unique(np.concatenate(keys))))

    def __len__(self) -> int:
        return len(self.keys)

    def of(self, codes: Codes) -> Ints:
        """The level of each row, or −1."""
        keys = np.ravel_multi_index([codes[name] for name in self.labels], self._shape)
        if len(self.keys) == np.prod(self._shape, dtype=float):
            return np.asarray(keys)
        found = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[found] == keys, found, -1)

    @property
    def codes(self) -> dict[Hashable, Ints]:
        return dict(zip(self.labels, np.unravel_index(self.keys, self._shape), strict=True))

    @property
    def index(self) -> pd.Index:
        levels = [self.labels[name][codes] for name, codes in self.codes.items()]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    @property
    def names(self) -> list[Hashable]:
        """One plain label for each level."""
        return [label_text(label) if isinstance(label, tuple) else label for label in self.index]

    @property
    def _shape(self) -> list[int]:
        return [len(own) for own in self.labels.values()]


def by_category(categories: pd.Index, index: pd.Index) -> pd.MultiIndex:
    """The `index` once for each category."""
    inner = [
        index.get_level_values(j)[np.tile(np.arange(len(index)), len(categories))]
        for j in range(index.nlevels)
    ]
    return pd.MultiIndex.from_arrays([categories.repeat(len(index)).rename("category"), *inner])


def times_of(periods: pd.Index, table: pd.DataFrame) -> Floats:
    """Where the labels of a column of periods lie in time."""
    given = column(table, periods.name, "the data").dtype
    ordered = given.categories if isinstance(given, pd.CategoricalDtype) and given.ordered else None
    return period_times(periods, periods.name, ordered)


def distinct_rows(columns: Sequence[Ints | Floats]) -> tuple[Ints, Ints]:
    """A code for each row that is the same where all columns are, and the first row with each code."""
    codes, count = np.zeros(len(columns[0]), dtype=np.int64), 1
    for values in columns:
        own, distinct = pd.factorize(values)
        codes, found = pd.factorize(codes * len(distinct) + own)
        if (count := len(found)) == len(codes):
            break
    first = np.empty(count, dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return codes, first


def levels_of(bar: Bar, labels: Mapping[Hashable, pd.Index], tables: Sequence[Codes]) -> Levels:
    """All the areas of a graph and all periods of a series are levels, whether or not they occur."""
    outer = Levels({name: labels[name] for name in bar.outer}, np.zeros(1, dtype=np.intp))
    if bar.space is not None:
        if len(bar.outer) > 1:
            raise InputError(
                f"A graph is for one column of areas, and {bar} has several. Write (1|{bar.outer[-1]}), or "
                "give area= as a sa.Key."
            )
        outer = Levels(outer.labels, np.arange(len(labels[bar.outer[0]])))
    elif bar.outer:
        outer = Levels.among(outer.labels, tables)
    if bar.time is None:
        return outer
    periods = labels[bar.time.column]
    keys = np.add.outer(outer.keys * len(periods), np.arange(len(periods))).ravel()
    return Levels({**outer.labels, bar.time.column: periods}, keys)


def structure_of(bar: Bar, levels: Levels, table: pd.DataFrame, name: str, bayesian: bool) -> terms.Structure:
    """The structure of a term, whose parameters carry this `name` in brackets."""
    space = None if bar.space is None else _spatial(bar, levels.labels[bar.outer[0]], name, bayesian)
    if bar.time is None:
        return space or terms.Structure(len(levels))
    periods = levels.labels[bar.time.column]
    if len(periods) <= (least := 1 if isinstance(bar.time, AR1) else bar.time.order):
        raise InputError(
            f"The structure of {bar} needs more than {least} of the periods in {bar.time.column!r}. Leave it "
            "out."
        )
    times = times_of(periods, table)
    if isinstance(bar.time, AR1):
        symbol = "rho" if bar.space is None or isinstance(bar.space, BYM2) else "rho_t"
        series: terms.Structure = terms.Ar1(
            times, hyper.correlation(f"{symbol}[{name}]", bool((times % 1).any()))
        )
    else:
        limits.require_within(
            len(times), _LONGEST_WALK, "periods in a random walk", "Use sa.AR1, or coarser periods."
        )
        series = terms.Walk(times, bar.time.order)
    return terms.Product(space or terms.Structure(len(levels) // len(periods)), series)


def _spatial(bar: Bar, areas: pd.Index, name: str, bayesian: bool) -> terms.Structure:
    assert bar.space is not None
    adjacency = align_graph(bar.space.graph, areas, extend=False)[1]
    if not isinstance(bar.space, BYM2):
        return terms.Sar(adjacency, hyper.correlation(f"rho[{name}]"))
    field, prior = bym2.Structure(adjacency, np.arange(len(areas))), bar.space.mixing
    return terms.Bym2(
        field, hyper.mixing(f"phi[{name}]", bym2.Mixing(field, prior.u, prior.alpha) if bayesian else None)
    )
