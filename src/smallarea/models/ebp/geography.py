"""The places of the census, and how they relate to the sample's.

An *atom* is a combination of the labels of all the columns that matter: area, subarea and levels.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.labels import match, mismatch, note_near_twins
from smallarea.inputs.population.census import Census
from smallarea.inputs.population.source import require_room_for_sample, spelled_as_sample
from smallarea.inputs.population.stray_labels import note_strays
from smallarea.models.ebp.checkpoint import digest
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.scan import Columns, Gathered, combine

_SAMPLE, _CENSUS = "the sample", "the census"


class Geography:
    """The tallies of all chunks, put together.

    By column, `labels` are sorted and `codes` give each atom's. `units`, `weights`, `area`, `subarea` and the
    sample's codes `sampled_area` and `sampled_subarea` (or −1) are by atom too. `matched` gives each sampled
    area's place among the census's `areas`, or −1. The keys number the sample's areas and subareas likewise.
    """

    def __init__(self, census: Census, gathered: Gathered, columns: Columns, model: Model) -> None:
        self.tallies, self.columns, self._model = gathered.tallies, columns, model
        if not any(tally.rows.any() for tally in self.tallies):
            raise InputError("The census has no rows, or none that stands for a unit.")
        self._find_atoms(census)
        self.areas, self.area = self.labels[columns.area], self.codes[columns.area]
        self.matched = self._match_areas()
        self.subarea, matched_subareas = self._match_subareas()
        subareas = int(self.subarea.max()) + 1
        self.sample_area_keys = _keys(self.matched, len(self.areas))
        self.sample_subarea_keys = _keys(matched_subareas, subareas)
        self.sampled_area = _inverted(self.matched, len(self.areas))[self.area]
        self.sampled_subarea = _inverted(matched_subareas, subareas)[self.subarea]
        self._require_units()
        if model.ids is not None:
            self._check_links(model.ids)
        found = self.matched >= 0
        self.labels[columns.area] = spelled_as_sample(
            self.areas, model.sample.labels[found], self.matched[found]
        )

    def sizes(self, name: Hashable) -> Floats:
        """The weight of each label of a column."""
        return np.bincount(self.codes[name], self.weights).astype(float)

    def linked(self, name: Hashable, through: list[Ints]) -> Ints:
        """Number the sets of a column's labels that are joined by sharing a code of any of `through`."""
        starts = np.cumsum([len(self.labels[name]), *(codes.max() + 1 for codes in through)])
        ends = np.concatenate([start + codes for start, codes in zip(starts, through, strict=False)])
        pairs = np.tile(self.codes[name], len(through)), ends
        edges = sparse.csr_array((np.ones(len(ends)), pairs), (starts[-1], starts[-1]))
        return connected_components(edges, directed=False)[1][: starts[0]]

    def digest(self) -> str:
        """What stands for the census's labels and values, in whatever order and chunks they came."""
        sums = np.zeros(len(self.area), dtype=np.uint64)
        for atoms, tally in zip(self.chunk_atoms, self.tallies, strict=True):
            assert tally.digests is not None
            np.add.at(sums, atoms, tally.digests)
        return digest([sums, *self.codes.values(), *(labels.tolist() for labels in self.labels.values())])

    def _find_atoms(self, census: Census) -> None:
        """Number the cells of all chunks alike, and add up what they hold."""
        tallies, names = self.tallies, list(self.columns.keys)
        self.labels: dict[Hashable, pd.Index] = {}
        codes = []
        for k, name in enumerate(names):
            places, self.labels[name] = census.unite([tally.labels[k] for tally in tallies])
            if len(tallies) > 1:
                note_near_twins(self.labels[name].rename(name), _CENSUS)
            codes.append(np.concatenate([own[t.codes[k]] for own, t in zip(places, tallies, strict=True)]))
        atom, combinations = combine(codes)
        self.codes: dict[Hashable, Ints] = dict(zip(names, combinations, strict=True))
        self.chunk_atoms = np.split(atom, np.cumsum([len(tally.rows) for tally in tallies])[:-1])
        self.units, self.weights = totals = np.zeros((2, combinations.shape[1]))
        for own, tally in zip(self.chunk_atoms, tallies, strict=True):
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
                    f"Give column {self.columns.area!r} the same labels in both."
                )
            lost = counted(int((found < 0).sum()), "sampled area")
            warn(f"The census lacks {lost}: such areas serve the fit, and get no estimate. {details}")
        cells = np.concatenate(self.chunk_atoms)
        rows = np.bincount(
            self.codes[self.columns.area][cells], np.concatenate([t.rows for t in self.tallies])
        )
        note_strays(self.areas.rename(self.columns.area), rows, found)
        return found

    def _match_subareas(self) -> tuple[Ints, Ints]:
        """Each atom's subarea, and each sampled subarea's code among those, or −1."""
        name, sampled = self.columns.subarea, self._model.subareas
        area = self.codes[self.columns.area]
        if name is None or sampled is None:
            return area, np.arange(0)
        labels = self.labels[name]
        subarea, pairs = combine([area, self.codes[name]])
        shared = np.bincount(pairs[1]) > 1
        if name in self.columns.reported and shared.any():
            raise InputError(
                f"In the census, {name!r} has {listing(labels[shared])} in several areas, so "
                "its estimates would merge different subareas. Give each a label of its own, or use sa.Key."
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
        for name in self.columns.reported:
            if (empty := self.sizes(name) == 0).any():
                given = [own for own in (self.columns.census_weights, self.columns.census_counts) if own]
                raise InputError(
                    f"In the census, {' or '.join(map(repr, given))} is 0 in every row of "
                    f"{listing(self.labels[name][empty])}. Remove those rows, or correct them."
                )
        # Census weights may be expansion factors, so an area is as large as they say.
        sizes = np.maximum(*(np.bincount(self.area, values) for values in (self.units, self.weights)))
        sample, own = self._model.sample, np.where(self.matched >= 0, sizes[self.matched], np.inf)
        remedy = "Check that the census is complete; if a row stands for several units, give census_counts=."
        require_room_for_sample(sample.counts, own, sample.labels, "the census has", remedy)

    def _check_links(self, ids: pd.Index) -> None:
        """Each sampled unit of an area in the census must be there once, in the same area and subarea."""
        model, name = self._model, self.columns.unit_id
        units = np.concatenate([tally.links[0] for tally in self.tallies])
        cells = np.concatenate(
            [own[t.links[1]] for own, t in zip(self.chunk_atoms, self.tallies, strict=True)]
        )
        times = np.bincount(units, minlength=len(ids))
        moved = self.sampled_area[cells] != model.codes[units]
        if model.subarea_codes is not None:
            moved |= self.sampled_subarea[cells] != model.subarea_codes[units]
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
