"""Where the census rows are, and how its areas relate to the sample's.

A *group* is a row of the result: an area, or a label of `aggregate_to`. A *cell* is what a group has of one
subarea, so its units share their effect. A *part* is what a group has of one area. A *domain* is what is
predicted in one go: one large group or several small ones, so that these share the cost of setting it up. If
all indicators add up over units, a domain may hold only some parts of a group.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base.arrays import Ints
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.census import Census
from smallarea.inputs.labels import match, mismatch, note_near_twins
from smallarea.inputs.population import require_room_for_sample, spelled_as_sample
from smallarea.inputs.stray_labels import note_strays
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.scan import Columns, Gathered, combine

BUCKET_ROWS = 500_000
DOMAIN_ROWS = 20_000  # up to which small groups are put together
_SET_UP = 300  # a group costs about as much to set up as so many units do
_SAMPLE, _CENSUS = "the sample", "the census"


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells in sorted order, each with its codes. Codes follow the labels, and so key the random numbers.

    `sampled_area` and `sampled_subarea` are the sample's codes, or −1. `part` counts the parts of an area.
    """

    group: Ints
    area: Ints
    subarea: Ints
    part: Ints
    sampled_area: Ints
    sampled_subarea: Ints


@dataclass(frozen=True, eq=False)
class Bucket:
    """Whole domains, from each of `borders` to the next, and their rows.

    `runs` has for each chunk the start, the length and the cell of some runs of records, shape (3, runs).
    """

    borders: Ints
    runs: dict[int, Ints]
    work: float


class Layout:
    """The tallies of all chunks, put together.

    `labels` and `sizes` are the groups'. `units` and `weights` are by cell, and `area_sums` by `areas`, the
    census's labels. `matched` gives each sampled area's place among those, or −1.
    """

    def __init__(self, census: Census, gathered: Gathered, columns: Columns, model: Model) -> None:
        tallies = gathered.tallies
        if not any(tally.rows.any() for tally in tallies):
            raise InputError("The census has no rows, or none that stands for a unit.")
        self._tallies, self._columns, self._model = tallies, columns, model
        self._find_cells(census)
        group = columns.group
        self.areas, self.labels = self._labels[columns.area], self._labels[group]
        self.area_sums = gathered.sums[np.argsort(census.unite([gathered.areas])[0][0])]
        self.squares = gathered.squares
        self.matched = self._match_areas()
        self.sample_area_keys = _keys(self.matched, len(self.areas))
        subarea, matched_subareas = self._match_subareas()
        self.sample_subarea_keys = _keys(matched_subareas, int(subarea.max()) + 1)
        area = self._codes[columns.area]
        self.cells = Cells(
            self._codes[group],
            area,
            subarea,
            _number_parts(area, self._codes[group]),
            _inverted(self.matched, len(self.areas))[area],
            _inverted(matched_subareas, int(subarea.max()) + 1)[subarea],
        )
        self.sizes = np.bincount(self.cells.group, self.weights).astype(float)
        self._require_units()
        if model.ids is not None:
            self._check_links(model.ids)
        if group == columns.area:
            found = self.matched >= 0
            self.labels = spelled_as_sample(self.areas, model.sample.labels[found], self.matched[found])

    def domains(self, whole_groups: bool, least: int) -> Ints:
        """The borders between the cells of the domains, of which there are `least` if the groups allow it.

        Rounding depends on what shares a domain, so neither the chunks nor the workers have a say in this.
        """
        new = np.diff(self.cells.group, prepend=-1) != 0
        if not whole_groups:
            new |= np.diff(self.cells.area, prepend=-1) != 0
        starts = np.flatnonzero(new)
        work = np.add.reduceat(self.units, starts) + _SET_UP
        size = min(DOMAIN_ROWS, work.sum() / least)
        first, large = np.diff((np.cumsum(work) - work) // size, prepend=-1) != 0, work > size / 2
        return np.append(starts[first | large | np.roll(large, 1)], len(new))

    def buckets(self, borders: Ints, least: int) -> Iterator[Bucket]:
        """The domains between `borders`, in `least` buckets or more if there are enough of them."""
        work = np.append(0, np.cumsum(np.add.reduceat(self.units, borders[:-1]) + _SET_UP))
        cuts = np.flatnonzero(np.diff(work[:-1] // min(BUCKET_ROWS, work[-1] / least), prepend=-1))
        starts = [np.cumsum(tally.rows) - tally.rows for tally in self._tallies]
        orders = [np.argsort(own) for own in self._chunk_cells]
        for first, last in zip(cuts, [*cuts[1:], len(borders) - 1], strict=True):
            runs = {}
            for chunk, (own, order) in enumerate(zip(self._chunk_cells, orders, strict=True)):
                mine = order[slice(*np.searchsorted(own, [borders[first], borders[last]], sorter=order))]
                if len(mine):
                    runs[chunk] = np.array([starts[chunk][mine], self._tallies[chunk].rows[mine], own[mine]])
            yield Bucket(borders[first : last + 1], runs, (work[last] - work[first]) / work[-1])

    def _find_cells(self, census: Census) -> None:
        """Number the cells of all chunks alike, by group, area and subarea, and add up what they hold."""
        tallies, names = self._tallies, list(self._columns.keys)
        self._labels: dict[Hashable, pd.Index] = {}
        codes = {}
        for k, name in enumerate(names):
            places, self._labels[name] = census.unite([tally.labels[k] for tally in tallies])
            if len(tallies) > 1 and self._labels[name].inferred_type == "string":
                note_near_twins(self._labels[name].rename(name), _CENSUS)
            codes[name] = np.concatenate([own[t.codes[k]] for own, t in zip(places, tallies, strict=True)])
        order = list(dict.fromkeys([self._columns.group, *names]))
        cell, combinations = combine([codes[name] for name in order])
        self._codes = dict(zip(order, combinations, strict=True))
        self._chunk_cells = np.split(cell, np.cumsum([len(tally.rows) for tally in tallies])[:-1])
        self.units, self.weights = totals = np.zeros((2, combinations.shape[1]))
        for own, tally in zip(self._chunk_cells, tallies, strict=True):
            totals[:, own] += tally.totals

    def _match_areas(self) -> Ints:
        """Each sampled area's code in the census, or −1."""
        labels = self._model.sample.labels
        found = match(labels, self.areas, _SAMPLE, _CENSUS)
        if (found < 0).any():
            details = mismatch(labels, self.areas, found, _SAMPLE, _CENSUS)
            if (found < 0).all():
                raise InputError(
                    f"No area of the sample is in the census. {details} "
                    f"Give column {self._columns.area!r} the same labels in both."
                )
            lost = counted(int((found < 0).sum()), "sampled area")
            warn(f"The census lacks {lost}: such areas serve the fit, and get no estimate. {details}")
        cells = np.concatenate(self._chunk_cells)
        rows = np.bincount(
            self._codes[self._columns.area][cells], np.concatenate([t.rows for t in self._tallies])
        )
        note_strays(self.areas.rename(self._columns.area), rows, found)
        return found

    def _match_subareas(self) -> tuple[Ints, Ints]:
        """Each cell's subarea, and each sampled subarea's code among those, or −1."""
        name, sampled = self._columns.subarea, self._model.subareas
        area = self._codes[self._columns.area]
        if name is None or sampled is None:
            return area, np.arange(0)
        labels = self._labels[name]
        subarea, pairs = combine([area, self._codes[name]])
        shared = np.bincount(pairs[1]) > 1
        if self._columns.aggregate_to == name and shared.any():
            raise InputError(
                f"In the census, {name!r} has {listing(labels[shared])} in several areas, so aggregate_to= "
                "would merge different subareas. Give each subarea a label of its own."
            )
        parents = self.matched[sampled.parents]
        own = match(sampled.labels, labels, _SAMPLE, _CENSUS)[sampled.places]
        known = pd.Index(pairs[0] * len(labels) + pairs[1])
        found = np.where((parents >= 0) & (own >= 0), known.get_indexer(parents * len(labels) + own), -1)
        if (lost := (found < 0) & (parents >= 0)).any():
            areas = self._model.sample.labels[sampled.parents[lost]]
            which = listing(list(zip(areas, sampled.labels[sampled.places[lost]], strict=True)))
            warn(
                f"The census lacks {counted(int(lost.sum()), 'sampled subarea')} ({name!r}), which serve the "
                f"fit only: {which}. Its own labels are {listing(labels, most=3)}."
            )
        return subarea, found

    def _require_units(self) -> None:
        if (self.sizes == 0).any():
            given = [name for name in (self._columns.census_weights, self._columns.census_counts) if name]
            raise InputError(
                f"In the census, {' or '.join(map(repr, given))} is 0 in every row of "
                f"{listing(self.labels[self.sizes == 0])}. Remove those rows, or correct them."
            )
        # Census weights may be expansion factors, so an area is as large as they say.
        sizes = np.maximum(*(np.bincount(self.cells.area, values) for values in (self.units, self.weights)))
        sample, own = self._model.sample, np.where(self.matched >= 0, sizes[self.matched], np.inf)
        remedy = "Check that the census is complete; if a row stands for several units, give census_counts=."
        require_room_for_sample(sample.counts, own, sample.labels, "the census has", remedy)

    def _check_links(self, ids: pd.Index) -> None:
        """Each sampled unit of an area in the census must be there once, in the same area and subarea."""
        model, name = self._model, self._columns.unit_id
        units = np.concatenate([tally.links[0] for tally in self._tallies])
        cells = np.concatenate(
            [own[t.links[1]] for own, t in zip(self._chunk_cells, self._tallies, strict=True)]
        )
        times = np.bincount(units, minlength=len(ids))
        moved = self.cells.sampled_area[cells] != model.codes[units]
        if model.subarea_codes is not None:
            moved |= self.cells.sampled_subarea[cells] != model.subarea_codes[units]
        level = "area" if model.subareas is None else "area or subarea"
        faults = {
            "in more than one row": ids[times > 1],
            f"in another {level} than the sample has": ids[np.sort(units[moved])],
            "in no row": ids[(times == 0) & (self.matched[model.codes] >= 0)],
        }
        for fault, which in faults.items():
            if len(which):
                raise InputError(
                    f"Column {name!r} of the census has the sampled {listing(which)} {fault}. Correct the "
                    "identifiers, or leave out unit_id= to predict every row of the census."
                )


def _keys(found: Ints, count: int) -> Ints:
    """Codes in the census; what it lacks is numbered after its `count` codes."""
    return np.where(found >= 0, found, count + np.arange(len(found)))


def _inverted(found: Ints, count: int) -> Ints:
    back = np.full(count, -1)
    back[found[found >= 0]] = np.flatnonzero(found >= 0)
    return back


def _number_parts(area: Ints, group: Ints) -> Ints:
    part, pairs = combine([area, group])
    return part - np.searchsorted(pairs[0], area)
