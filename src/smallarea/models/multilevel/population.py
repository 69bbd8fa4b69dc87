"""What a multilevel model predicts for: a census, read twice in pieces, or the data's own rows.

The first reading finds the labels. The second, after the fit, merges rows that have the same levels and
nearly the same linear predictor into cells.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import silenced, warn
from smallarea.inputs.columns import Rows, numeric_column, require_positive
from smallarea.inputs.geography.graph import align_graph
from smallarea.inputs.key import parts
from smallarea.inputs.labels import label_codes, label_ranks, match, match_all, united
from smallarea.inputs.names import spellings
from smallarea.inputs.population.area_means import constant_within
from smallarea.inputs.population.census import EVERYTHING, Census, CensusView, open_census
from smallarea.inputs.population.incomplete import prepared_census
from smallarea.models.multilevel.groups import Codes, distinct_rows
from smallarea.models.multilevel.sample import DATA, Sample

CENSUS = "the census"
_BIN = 0.05  # of a linear predictor; merging within it moves a rate by 0.01% of itself


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows with the `codes` of their labels, their `values` (design, then slopes) and their `sizes`."""

    codes: Codes
    values: Floats
    sizes: Floats


@dataclass(frozen=True, eq=False)
class Groups:
    """The sorted `labels` of each column, with the `codes` of the data's rows.

    `found` has those of the distinct rows that are predicted for, in the columns that they have. `places`
    takes each chunk of the `census` from its own codes to these. `whole` is the census if it is one chunk.
    """

    labels: Mapping[Hashable, pd.Index]
    codes: Codes
    found: Codes
    census: Census | None = None
    places: tuple[Codes, ...] = ()
    whole: pd.DataFrame | None = None

    def pieces(self, size: Hashable, encode: Callable[[pd.DataFrame, Rows], Floats]) -> Iterator[Piece]:
        assert self.census is not None
        for (table, rows), places in zip(self.census.chunks(), self.places, strict=True):
            with silenced():
                codes = {name: own[label_codes(table, name, rows.source)[0]] for name, own in places.items()}
            sizes = np.ones(len(table)) if size is None else numeric_column(table, size, rows, "size")
            require_positive(sizes, f"Column {size!r}", rows, zero=True)
            yield Piece(codes, encode(table, rows), sizes)


def read_groups(sample: Sample) -> Groups:
    settings, codes, labels = sample.settings, {}, {}
    for name in settings.groups:
        role = "area" if name in settings.keys else "a grouping of the formula"
        codes[name], labels[name] = label_codes(sample.table, name, DATA, role)
    census, whole, places, local = None, None, {}, []
    if settings.given["census"] is not None:
        census, whole, names = _open(sample)
        seen: list[dict[Hashable, pd.Index]] = []
        for table, rows in census.chunks():
            read = {name: label_codes(table, name, rows.source, first=rows.first) for name in names}
            first = distinct_rows([own for own, _ in read.values()])[1]
            local.append({name: own[first] for name, (own, _) in read.items()})
            seen.append({name: own for name, (_, own) in read.items()})
        for name in names:
            at, theirs = census.unite([chunk[name] for chunk in seen])
            labels[name], where = _united(labels[name], theirs, name, name in settings.keys[:1])
            places[name] = [where[own] for own in at]
    for bar in settings.bars:
        if bar.space is not None and len(bar.outer) == 1:
            labels[bar.outer[0]] = align_graph(bar.space.graph, labels[bar.outer[0]], extend=True)[0]
    ranks = {name: label_ranks(own) for name, own in labels.items()}
    labels = {name: own[np.argsort(ranks[name])] for name, own in labels.items()}
    codes = {name: ranks[name][own] for name, own in codes.items()}
    if census is None:
        return Groups(labels, codes, codes)
    chunks = tuple({name: ranks[name][own[j]] for name, own in places.items()} for j in range(len(local)))
    found = {
        name: np.concatenate([at[name][own[name]] for at, own in zip(chunks, local, strict=True)])
        for name in places
    }
    return Groups(labels, codes, found, census, chunks, whole if len(chunks) == 1 else None)


def _open(sample: Sample) -> tuple[Census, pd.DataFrame | None, list[Hashable]]:
    """The census, its first chunk with all columns, and the groupings that it has."""
    settings, given = sample.settings, sample.settings.given
    view = prepared_census(
        given["census"], settings.keys[0], sample.table, settings.covariates, given["on_missing"]
    )
    roles: dict[Hashable, str] = dict.fromkeys(settings.covariates, "part of the formula")
    roles |= dict.fromkeys(parts(*settings.keys), "area")
    if isinstance(given["size"], Hashable) and given["size"] is not None:
        roles[given["size"]] = "size"
    head = view.head[0] if isinstance(view, CensusView) and view.head else None
    with silenced():
        present = (
            next(open_census(view, roles, parts(*settings.groups), EVERYTHING).chunks())[0]
            if head is None
            else head
        )
    names = [
        name
        for name in settings.groups
        if all(spellings(part, present.columns) for part in parts(name)) or name in settings.keys
    ]
    if (
        given["size"] is None
        and settings.sizing in ("trials", "exposure")
        and given[settings.sizing] in present
    ):
        warn(
            f"Each row of the census counts once. To weight the rows by their {settings.sizing}, give "
            f"size={given[settings.sizing]!r}."
        )
    roles = dict.fromkeys(parts(*names), "a grouping of the formula") | roles
    return open_census(view, roles, [*parts(*names), *settings.formula.categorical_columns]), present, names


def _united(ours: pd.Index, theirs: pd.Index, name: Hashable, is_area: bool) -> tuple[pd.Index, Ints]:
    """The labels of both tables, and the places of the census's among them."""
    found = (match_all if is_area else match)(
        ours, theirs, DATA if is_area else f"column {name!r} of {DATA}", CENSUS
    )
    if (found < 0).all():
        raise InputError(
            f"Column {name!r} has no label in common between the data ({listing(ours, 4)}) and the census "
            f"({listing(theirs, 4)}). Write them alike; or, to integrate that term out, drop it from the "
            "census."
        )
    if (found < 0).any():
        warn(
            f"In column {name!r}, the census lacks {listing(ours[found < 0])}. Those rows serve the fit "
            "alone."
        )
    back = np.full(len(theirs), -1)
    back[found[found >= 0]] = np.flatnonzero(found >= 0)
    return united(ours, theirs, back)


def merged(pieces: Iterable[Piece], directions: Floats) -> Piece:
    """Cells with mean values. Rows merge if their values times `directions` fall in the same bins."""
    held: list[Piece] = []
    for piece in pieces:
        held.append(_merge([piece], directions))
        if sum(len(own.sizes) for own in held[1:]) > max(len(held[0].sizes), 500_000):
            held = [_merge(held, directions)]
    return held[0] if len(held) == 1 else _merge(held, directions)


def _merge(pieces: list[Piece], directions: Floats) -> Piece:
    sizes = np.concatenate([piece.sizes for piece in pieces])
    kept = sizes > 0
    codes = {name: np.concatenate([piece.codes[name] for piece in pieces])[kept] for name in pieces[0].codes}
    values, sizes = np.vstack([piece.values for piece in pieces])[kept], sizes[kept]
    cells, first = distinct_rows([*codes.values(), *np.round(values @ directions / _BIN).T])
    sums = sparse.csc_array((sizes, cells, np.arange(len(cells) + 1)), shape=(len(first), len(cells)))
    totals = sums.sum(axis=1)
    return Piece({name: own[first] for name, own in codes.items()}, sums @ values / totals[:, None], totals)


def by_target(table: pd.DataFrame, codes: Ints, index: pd.Index) -> pd.DataFrame:
    """The columns that are constant among the rows of each target. `codes` is −1 for a row in none."""
    table, codes = table[codes >= 0], codes[codes >= 0]
    first = np.full(len(index), -1)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    names = [name for name in table.columns if constant_within(table[name], codes, first)]
    return table[names].reset_index(drop=True).reindex(first).set_axis(index)
