"""The rounds of predictions that give every level of geography from the records of one reading.

Whatever adds up over units takes one round, for the combinations of all levels, and is then summed. A Gini or
a quantile needs a group whole, so each further level takes a round of its own.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.progress import progress_bar
from smallarea.models.ebp.benchmark import Benchmark
from smallarea.models.ebp.checkpoint import Checkpoint
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.job import Job, Outcome
from smallarea.models.ebp.layout import Bucket, Layout
from smallarea.models.ebp.uncertainty import relative_variance
from smallarea.models.ebp.workers import Workers
from smallarea.numerics.resampling import require_room

_KEPT_BUCKETS = 64  # at least, with a checkpoint: its files must suit any number of workers


@dataclass(frozen=True, eq=False)
class Level:
    """The `totals` of the labels of column `name`.

    `variance` (1 + B, labels) is `relative_variance` under the fit and under each replicate's, if there are
    any. `adjustment` is what benchmarking added to the totals' estimates.
    """

    name: Hashable
    totals: Outcome
    variance: Floats | None
    adjustment: Floats | None


class Rounds:
    """Runs `job`, whose cells are those of each round in turn. `benchmarks` tabulates any benchmarking."""

    def __init__(self, job: Job, places: Geography, pool: Workers, checkpoint: Checkpoint) -> None:
        self._job, self._places, self._pool, self._checkpoint = job, places, pool, checkpoint
        self.benchmarks: pd.DataFrame | None = None

    def levels(self, benchmark: Benchmark | None, regions: Ints | None) -> list[Level]:
        """The main level and the further ones."""
        job, places, columns = self._job, self._places, self._places.columns
        others, replicates, moved = sorted(job.own + job.ranked), job.replicates, None
        by = [*columns.reported, columns.benchmark] if job.sums else [columns.group]
        tiles = Layout(places, list(dict.fromkeys(name for name in by if name is not None)))
        whole = len(tiles.sizes) == len(places.labels[columns.group])
        first = self._round(0, tiles, list(range(len(job.measures))) if whole else job.sums)
        if benchmark is not None and regions is not None:
            moved, observed = -first.estimate, None if replicates is None else replicates.observed
            self.benchmarks = benchmark.apply(first, job.sums, tiles, regions, observed)
            moved += first.estimate
        levels = []
        for number, name in enumerate(columns.reported):
            layout, totals = tiles, first
            if number or not whole:
                if others:
                    layout = Layout(places, [name])
                totals = self._round(1 + number, layout, others) if others else self._nothing(name, first)
                for own, by_tile in zip(totals.by_group if job.sums else (), first.by_group, strict=False):
                    own[..., job.sums, :] = _summed(by_tile[..., job.sums, :], tiles.codes[name])
            variance = None
            if replicates is not None:
                cells, fits = layout.cells, (job.fit, replicates.fits)
                group = layout.codes[name][cells.group]
                variance = np.vstack([relative_variance(own, cells, group, totals.masses) for own in fits])
            levels.append(
                Level(name, totals, variance, None if moved is None else _summed(moved, tiles.codes[name]))
            )
        return levels

    def _nothing(self, name: Hashable, like: Outcome) -> Outcome:
        groups = slice(0, len(self._places.labels[name]))
        return replace(Outcome.empty(self._job, groups, like.cells), masses=like.masses)

    def _round(self, number: int, layout: Layout, rows: list[int]) -> Outcome:
        """The outcome of all groups, of which the measures at `rows` are filled in."""
        job, kept = replace(self._job, cells=layout.cells, measures=self._job.at(rows)), self._checkpoint
        groups, cells = slice(0, len(layout.sizes)), slice(0, len(layout.units))
        require_room(groups.stop * (0 if job.replicates is None else len(job.replicates.numbers)))
        totals, whole_groups = Outcome.empty(job, groups, cells), bool(job.own or job.ranked)
        # Drawing is slow enough to be worth spreading over the workers, even for a small census.
        least = 32 if whole_groups or job.replicates is not None else 1
        count = max(4 * self._pool.count, least) if kept.folder is None else _KEPT_BUCKETS
        borders = layout.domains(whole_groups, least)

        def named(bucket: Bucket) -> str:
            return f"round{number}-{bucket.borders[0]}-{bucket.borders[-1]}"

        shares = {named(bucket): bucket.work for bucket in layout.buckets(borders, count, runs=False)}
        done = set(filter(kept.has, shares))
        fresh = self._pool.solve(
            job, (own for own in layout.buckets(borders, count) if named(own) not in done)
        )
        with progress_bar("Predicting the census", 1.0) as advance:
            for name, work in shares.items():
                if name not in done:
                    kept.save(name, packed := next(fresh))
                else:
                    packed = kept.again(name)
                totals.add(packed)
                advance(work)
        if len(rows) == len(self._job.measures):
            return totals
        every = replace(Outcome.empty(self._job, groups, cells), masses=totals.masses)
        for own, filled in zip(every.by_group, totals.by_group, strict=True):
            own[..., rows, :] = filled
        return every


def _summed(values: Floats, codes: Ints) -> Floats:
    """The sums along the last axis, by `codes`."""
    adder = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return (values.reshape(-1, len(codes)) @ adder).reshape(*values.shape[:-1], adder.shape[1])
