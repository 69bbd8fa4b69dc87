"""How the census rows are grouped for one round of predictions, and shared out.

A *group* gets estimates: a label of one level, or a combination of the labels of several. A *cell* is what a
group has of one subarea, so its units share their effect. A *part* is what a group has of one area. A
*domain* is what is predicted in one go: one large group or several small ones, so that these share the cost
of setting it up. If all indicators add up over units, a domain may hold only some parts of a group.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Ints
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.scan import combine

BUCKET_ROWS = 500_000
DOMAIN_ROWS = 20_000  # up to which small groups are put together
_SET_UP = 300  # a group costs about as much to set up as so many units do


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
    """The groups that the columns `by` make, each with its `codes` in those and its weight in `sizes`."""

    def __init__(self, geography: Geography, by: Sequence[Hashable]) -> None:
        group, combinations = combine([geography.codes[name] for name in by])
        self.codes: dict[Hashable, Ints] = dict(zip(by, combinations, strict=True))
        self.sizes = np.bincount(group, geography.weights).astype(float)
        cell, (own, area, subarea) = combine([group, geography.area, geography.subarea])
        atom = np.unique(cell, return_index=True)[1]
        part, pairs = combine([area, own])
        part -= np.searchsorted(pairs[0], area)
        self.cells = Cells(
            own, area, subarea, part, geography.sampled_area[atom], geography.sampled_subarea[atom]
        )
        self.units = np.bincount(cell, geography.units)
        self._tallies, self._chunk_cells = geography.tallies, [cell[atoms] for atoms in geography.chunk_atoms]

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

    def buckets(self, borders: Ints, least: int, runs: bool = True) -> Iterator[Bucket]:
        """The domains between `borders`, in `least` buckets or more if there are enough of them.

        Without `runs` they do not say where their rows are.
        """
        work = np.append(0, np.cumsum(np.add.reduceat(self.units, borders[:-1]) + _SET_UP))
        cuts = np.flatnonzero(np.diff(work[:-1] // min(BUCKET_ROWS, work[-1] / least), prepend=-1))
        starts = [np.cumsum(tally.rows) - tally.rows for tally in self._tallies]
        orders = [np.argsort(own) for own in self._chunk_cells if runs]
        for first, last in zip(cuts, [*cuts[1:], len(borders) - 1], strict=True):
            found = {}
            for chunk, (own, order) in enumerate(zip(self._chunk_cells, orders, strict=False)):
                mine = order[slice(*np.searchsorted(own, [borders[first], borders[last]], sorter=order))]
                if len(mine):
                    found[chunk] = np.array([starts[chunk][mine], self._tallies[chunk].rows[mine], own[mine]])
            yield Bucket(borders[first : last + 1], found, (work[last] - work[first]) / work[-1])
