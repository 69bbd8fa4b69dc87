"""Random numbers that depend on the seed and the labels, and not on row order, batches or workers."""

from collections.abc import Iterable

import numpy as np

from smallarea.base.arrays import Floats, Ints


def generator(seed: int, *keys: int) -> np.random.Generator:
    """The stream that belongs to a seed and some keys, such as a replicate's number and an area's rank."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=keys)))


class LabelledDraws:
    """Standard draws for some replicates, handed to cells and areas by the rank of their labels.

    Each replicate has its own stream. With a `pool`, values are resampled from it instead of being normal.
    """

    def __init__(
        self,
        seed: int,
        replicates: Iterable[int],
        cell_ranks: Ints,
        area_ranks: Ints | None = None,
        *,
        stream: int = 0,
        pool: Floats | None = None,
    ) -> None:
        self._generators = [generator(seed, stream, replicate) for replicate in replicates]
        self._cell_ranks = cell_ranks
        self._area_ranks = cell_ranks if area_ranks is None else area_ranks
        self._pool = None if pool is None else np.sort(pool)

    def relabelled(self, cell_ranks: Ints, area_ranks: Ints | None = None) -> "LabelledDraws":
        """The same streams, handed to other cells and areas."""
        other = LabelledDraws(0, (), cell_ranks, area_ranks, pool=self._pool)
        other._generators = self._generators
        return other

    def subset(self, replicates: Iterable[int]) -> "LabelledDraws":
        """The streams of the replicates at these positions."""
        other = self.relabelled(self._cell_ranks, self._area_ranks)
        other._generators = [self._generators[position] for position in replicates]
        return other

    def cells(self) -> Floats:
        """One value per replicate and cell."""
        return self.plain(len(self._cell_ranks))[:, self._cell_ranks]

    def areas(self) -> Floats:
        """One value per replicate and area."""
        return self.plain(len(self._area_ranks))[:, self._area_ranks]

    def plain(self, count: int) -> Floats:
        """`count` values per replicate, for things that have no label."""
        values = np.empty((len(self._generators), count))
        for row, stream in zip(values, self._generators, strict=True):
            if self._pool is None:
                stream.standard_normal(out=row)
            else:
                row[:] = self._pool[stream.integers(len(self._pool), size=count)]
        return values
