"""The uncertainty of linear combinations of a result's rows, with the skew of their distribution kept."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.base.progress import progress_bar
from smallarea.numerics.kernel import Normals
from smallarea.numerics.random import LabelledDraws
from smallarea.results.derived import CombinedErrors
from smallarea.results.uncertainty import ErrorCovariance, Predictive

_BATCH_CELLS = 10_000_000
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_CELLS = 4000, 1000, 40_000_000


@kind("deviations")
@dataclass(frozen=True, eq=False)
class Deviations:
    """The true values less their `estimate`: of covariance `errors`, but drawn from `predictive`."""

    predictive: Predictive
    estimate: Floats
    errors: ErrorCovariance

    def times(self, columns: Floats) -> Floats:
        return self.errors.times(columns)

    def sample(self, draws: LabelledDraws) -> Floats:
        return self.predictive.sample(draws) - self.estimate


@kind("carried")
@dataclass(frozen=True, eq=False)
class Carried:
    """The distribution of `estimate` plus `errors`, which are a linear map of `Deviations`.

    It is known by its draws alone. `ranks` order the rows and areas, and each draw takes `size` values.
    """

    estimate: Floats
    errors: ErrorCovariance
    ranks: tuple[Ints, Ints]
    size: int

    def sample(self, draws: LabelledDraws) -> Floats:
        return self.estimate + self.errors.sample(draws)

    def exceedance(self, threshold: Floats) -> Floats:
        return np.mean(np.concatenate([drawn > threshold for drawn in self.batches()]), axis=0)

    def batches(self) -> Iterator[Floats]:
        """The draws behind a probability or an interval, which are always the same."""
        count = int(np.clip(_DRAWN_CELLS // self.size, _FEWEST_DRAWS, _MOST_DRAWS))
        return draws_in_batches(self, count, 0, self.ranks, self.size)


def draws_in_batches(
    source: ErrorCovariance | Predictive, count: int, seed: int, ranks: tuple[Ints, Ints], size: int
) -> Iterator[Floats]:
    """`count` draws, each of which takes `size` values, a few at a time."""
    step = max(_BATCH_CELLS // size, 1)
    with progress_bar("Drawing", count) as advance:
        for start in range(0, count, step):
            run = range(start, min(start + step, count))
            yield source.sample(LabelledDraws(seed, run, *ranks))
            advance(len(run))


@kind("differences")
@dataclass(frozen=True, eq=False)
class DifferenceErrors:
    """The errors of differences between rows, with their `variances`, as a `CovarianceOperator`."""

    combined: CombinedErrors
    variances: Floats

    def diagonal(self) -> Floats:
        return self.variances

    def times(self, columns: Floats) -> Floats:
        return self.combined.times(columns)

    def sample(self, normals: Normals) -> Floats:
        assert isinstance(normals, LabelledDraws)
        return self.combined.sample(normals)
