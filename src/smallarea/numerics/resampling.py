"""The resampling engine: batches of replicates, their progress, their failures and their averages.

A model supplies one function from the numbers of some replicates to a `Batch`. Bootstraps and
jackknives of every model run through `resample`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from smallarea.base import limits
from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import ConvergenceError
from smallarea.base.notes import silenced, warn
from smallarea.base.progress import progress_bar

BATCH_CELLS = 200_000  # a handful of arrays of this size stay in the processor's cache
MOST_FAILURES = 0.2


@dataclass(frozen=True)
class Batch:
    """What some replicates gave. Every array has one row per replicate.

    `averaged` holds the quantities whose mean is wanted, `kept` those needed whole (pivots), and `ok`
    marks the replicates whose fit converged (None: all of them).
    """

    averaged: Mapping[str, Floats]
    kept: Floats | None = None
    ok: Bools | None = None


@dataclass(frozen=True)
class Resampled:
    """The means over the replicates that converged, and their kept rows."""

    means: dict[str, Floats]
    kept: Floats | None


def batches(replicates: int, cells: int, most: int | None = None) -> list[range]:
    """Split the replicates into runs that suit arrays of `cells` values per replicate."""
    size = max(1, min(BATCH_CELLS // max(cells, 1), most or replicates))
    return [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]


def resample(
    work: Callable[[range], Batch],
    runs: list[range],
    description: str,
    mapper: Callable[[Callable[[range], Batch], list[range]], Iterable[Batch]] = map,
) -> Resampled:
    """Run `work` on each run of replicates, and average. `mapper` may spread the runs, keeping their order.

    Failed replicates are left out with a note; more than a fifth of them is a `ConvergenceError`.
    """
    total = sum(map(len, runs))
    sums: dict[str, Floats] = {}
    kept: list[Floats] = []
    done = 0
    with progress_bar(description, total) as advance:
        for run, batch in zip(runs, _quietly(mapper(work, runs)), strict=True):
            rows = slice(None) if batch.ok is None or batch.ok.all() else batch.ok
            for name, values in batch.averaged.items():
                sums[name] = sums.get(name, 0.0) + values[rows].sum(axis=0)
            if batch.kept is not None:
                require_room(total * batch.kept[0].size)
                kept.append(batch.kept[rows])
            done += len(run) if batch.ok is None else int(batch.ok.sum())
            advance(len(run))
    _report_failures(total - done, total, description)
    means: dict[str, Floats] = {name: values / done for name, values in sums.items()}
    return Resampled(means, np.concatenate(kept) if kept else None)


def pivot_interval(
    estimate: Floats, spread: Floats, pivots: Floats, level: float
) -> tuple[Floats, Floats] | None:
    """The bootstrap interval from pivots (θ̂* − θ*)/spread*, shape (replicates, M).

    None when there are too few replicates to place the quantiles, that is, fewer than 2/(1 − level) − 1.
    """
    tail = (1 - level) / 2
    if (len(pivots) + 1) * tail < 1 - 1e-9:
        return None
    # The k-th smallest of B values lies above a fresh one with probability k/(B + 1): Weibull's positions.
    low, high = np.quantile(pivots, [tail, 1 - tail], axis=0, method="weibull")
    return estimate - high * spread, estimate - low * spread


def _quietly(results: Iterable[Batch]) -> Iterator[Batch]:
    remaining = iter(results)
    while True:
        with silenced():
            batch = next(remaining, None)
        if batch is None:
            return
        yield batch


def require_room(cells: int) -> None:
    """Refuse so many replicates × areas when that is past the limit."""
    limits.require_within(cells, limits.ARRAY_CELLS // 2, "replicates × areas", "Use fewer replicates.")


def _report_failures(failed: int, total: int, description: str) -> None:
    message = f"{description}: {failed:,} of {total:,} replicates did not converge"
    if failed > MOST_FAILURES * total:
        raise ConvergenceError(f"{message}. Choose another MSE, or a simpler model.")
    if failed:
        warn(f"{message}, and were left out.")
