"""How the n rows of a sample fall into M areas and C cells. A cell is what a cluster has of one area."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Bools, Floats, Ints

_LEAST_MEAN_WEIGHT = 2  # Smaller weights are taken for relative ones, scaled to a mean near 1.
_UNEVEN = 3
_NEGLIGIBLE = 1e9  # units for each row, where nothing says how large the areas are


@dataclass(frozen=True, eq=False)
class Layout:
    """Each row's `area`, `weights`, `cluster` and `stratum`, and the areas' `known_sizes` if there are any.

    `replicated` gives the variances of the areas' weighted means from replicate weights, where those are all
    that is known of the design.
    """

    count: int
    area: Ints
    weights: Floats
    cluster: Ints
    stratum: Ints
    known_sizes: Floats | None = None
    replicated: Callable[[Floats], Floats] | None = None
    counting: bool = False  # whether the design says that the weights count units

    def sums(self, values: Floats) -> Floats:
        """From rows to areas."""
        return np.bincount(self.area, values, self.count).astype(float)

    def means(self, values: Floats) -> Floats:
        """The weighted (Hájek) mean of each area; 0 without a sample."""
        return self.sums(self.share * values)

    def by_cell(self, values: Floats) -> Floats:
        """From rows to cells."""
        return np.bincount(self.cell, values).astype(float)

    def of_cells(self, values: Floats) -> Floats:
        """From cells to areas."""
        return np.bincount(self.cell_area, values, self.count).astype(float)

    @cached_property
    def n(self) -> Ints:
        return np.bincount(self.area, minlength=self.count)

    @cached_property
    def sampled(self) -> Bools:
        return self.n > 0

    @cached_property
    def share(self) -> Floats:
        """Each row's weight over its area's. An area that was sampled whole needs no weights."""
        weights = self.weights
        if self.known_sizes is not None:
            weights = np.where((self.n >= self.known_sizes)[self.area], 1, weights)
        return weights / self.sums(weights)[self.area]

    @cached_property
    def cell(self) -> Ints:
        return np.unique(self.cluster.astype(np.int64) * self.count + self.area, return_inverse=True)[1]

    @cached_property
    def cell_area(self) -> Ints:
        return self._of_each_cell(self.area)

    @cached_property
    def cell_share(self) -> Floats:
        return self.by_cell(self.share)

    @cached_property
    def cells(self) -> Ints:
        """The number of cells in each area."""
        return np.bincount(self.cell_area, minlength=self.count)

    @property
    def clustered(self) -> bool:
        return len(self.cell_area) < len(self.area)

    @cached_property
    def group(self) -> Ints:
        """For each cell, those that it is compared with: its stratum if that lies in one area, else its area.

        The design fixes the part of such a stratum in the area, so differences between them are no error.
        """
        stratum = self._of_each_cell(self.stratum)
        some_area = np.zeros(stratum.max() + 1, dtype=np.intp)
        some_area[stratum] = self.cell_area
        within = (np.bincount(stratum, some_area[stratum] != self.cell_area) == 0) & (
            np.bincount(stratum) > 1
        )
        return np.unique(
            np.where(within[stratum], self.count + stratum, self.cell_area), return_inverse=True
        )[1]

    def over_group(self, values: Floats) -> Floats:
        """For each cell, the sum over its group."""
        return np.bincount(self.group, values).astype(float)[self.group]

    @property
    def weights_count_units(self) -> bool:
        return self.counting or bool(self.weights.mean() >= _LEAST_MEAN_WEIGHT)

    @cached_property
    def _cell_totals(self) -> Floats:
        """The units that each cell stands for."""
        totals = self.by_cell(self.weights)
        if self.known_sizes is not None:
            return totals * float(self.known_sizes.sum() / totals.sum())
        return totals if self.weights_count_units else totals * float(_NEGLIGIBLE / self.weights.mean())

    @cached_property
    def sizes(self) -> Floats:
        """The known sizes, or the number of cells times what a cell of the area stands for.

        The plain sum of the weights would share its error with the area's estimate. So the mean total of an
        area's cells is drawn to the overall one, as far as the totals vary within areas and not between.
        """
        if self.known_sizes is not None:
            return self.known_sizes
        totals, sampled = self._cell_totals / self._cell_totals.mean(), self.sampled.sum()
        own = self.of_cells(totals) / np.maximum(self.cells, 1)
        within = np.sum((totals - own[self.cell_area]) ** 2) / max(len(totals) - sampled, 1)
        between = max((self.cells @ (own - 1) ** 2 - within * sampled) / len(totals), 0) + 1e-12
        trust = self.cells * between / (self.cells * between + within + 1e-24)
        cells = np.where(self.sampled, self.cells, 0.7)  # An area that was missed is likely to be small.
        least = np.maximum(self.n * max(self.weights.min(), 1), 1)
        return np.maximum(cells * (1 + trust * (own - 1)) * self._cell_totals.mean(), least)

    @cached_property
    def cell_sizes(self) -> Floats:
        """A cell's population: the geometric mean of its rows and of the units that it stands for.

        Clusters whose rows vary far more than a fixed take would let them were taken whole.
        """
        rows, takes = np.bincount(self.cell), np.unique(self.cluster, return_counts=True)[1]
        whole = takes.max() > _UNEVEN * np.median(takes)
        sizes = rows * 1.0 if whole else np.sqrt(rows * np.maximum(self._cell_totals, rows))
        room = self.sizes / np.maximum(self.of_cells(sizes), 1)
        return np.asarray(sizes * np.minimum(room, 1)[self.cell_area])

    def _of_each_cell(self, codes: Ints) -> Ints:
        found = np.zeros(self.cell.max() + 1, dtype=np.intp)
        found[self.cell] = codes
        return found
