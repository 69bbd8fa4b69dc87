"""Clusters within strata: sums of squares between them, their degrees of freedom, and their bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.types import Sparse

_CACHED_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Strata:
    """K clusters in H groups, from each of which they were drawn separately.

    The groups of the first stage are the strata, and those of a later stage are the clusters above it. All
    stages stand in one list, whose first `leading` groups are the strata.

    `of_cluster` (K,) is each cluster's group. By group, `count` is the number of clusters and `correction` is
    1 − f times the sampling fractions above, or 0 for a group that adds no variance. The totals of a group
    with one cluster are not centred. `inflation` multiplies the whole variance.
    """

    of_cluster: Ints
    count: Ints
    correction: Floats
    leading: int
    inflation: float = 1.0

    @classmethod
    def independent(cls, correction: Floats) -> "Strata":
        """Units that were drawn independently, as in Poisson sampling, each with its 1 − π."""
        count = len(correction)
        return cls(np.arange(count), np.ones(count, dtype=np.intp), correction, count)

    @property
    def factor(self) -> Floats:
        """What each group's sum of squares is multiplied by: (1 − f) n/(n − 1)."""
        return self.inflation * self.correction * self.count / np.maximum(self.count - 1, 1)

    @property
    def averaging(self) -> Floats:
        """What turns a group's sum into the centre of its clusters: 1/n, or 0 for a single cluster."""
        return (self.count > 1) / self.count

    def weigh(self, totals: Floats) -> Floats:
        """Cluster totals (K, k), centred within their groups and multiplied by `factor`."""
        centres = group_sums(self.of_cluster, len(self.count), totals) * self.averaging[:, None]
        return (totals - centres[self.of_cluster]) * self.factor[self.of_cluster, None]

    def roots(self, totals: Sparse) -> tuple[Sparse, Sparse]:
        """A (K, k) and B (H, k) such that the covariance of sparse cluster totals is A′A − B′B."""
        scaled = scaled_rows(totals, np.sqrt(self.factor)[self.of_cluster])
        centring = membership(self.of_cluster, len(self.count), np.sqrt(self.averaging)[self.of_cluster])
        return scaled, centring.T.tocsr() @ scaled

    def sums_of_squares(self, totals: Sparse) -> Floats:
        """The variance of each column of sparse cluster totals, from deviations, so that nothing cancels."""
        width = totals.shape[1]
        group = np.repeat(self.of_cluster, np.diff(totals.indptr))
        if (self.count == 1).all():
            return sums(totals.indices, self.factor[group] * totals.data**2, width)
        cell, keys = compact(group * width + totals.indices, len(self.count) * width)
        group, area = np.divmod(keys, width)
        centre = np.bincount(cell, totals.data) * self.averaging[group]
        absent = self.count[group] - np.bincount(cell)
        squares = np.bincount(cell, (totals.data - centre[cell]) ** 2) + absent * centre**2
        return sums(area, self.factor[group] * squares, width)

    def freedom(self, cluster: Ints, area: Ints, areas: int) -> tuple[Floats, Floats]:
        """How many clusters have rows in each area; and that number, less the number of their groups."""
        cluster, area = np.divmod(distinct(cluster * areas + area, len(self.of_cluster) * areas), areas)
        cells = distinct(self.of_cluster[cluster] * areas + area, len(self.count) * areas)
        clusters = sums(area, None, areas)
        return clusters, clusters - sums(cells % areas, None, areas)

    def satterthwaite(self, totals: Sparse) -> Floats:
        """(Σv)²/Σv² for each column of sparse cluster totals, v being a cluster's part in the variance.

        This is Satterthwaite's (1946) rule with one degree for each cluster, so it is small when a few
        clusters carry the variance. It is at most the number of clusters less one.
        """
        parts = self.factor[np.repeat(self.of_cluster, np.diff(totals.indptr))] * totals.data**2
        whole, squares, clusters = (sums(totals.indices, v, totals.shape[1]) for v in (parts, parts**2, None))
        return np.minimum(whole**2 / np.where(squares > 0, squares, 1), clusters - 1)


def sums(group: Ints, values: Floats | None, count: int) -> Floats:
    """The sums of `values` (n,) by group; without values, the counts."""
    return np.bincount(group, values, minlength=count).astype(float, copy=False)


def group_sums(group: Ints, count: int, values: Floats) -> Floats:
    """The sums of the rows of `values` (n, k) by group, shape (count, k)."""
    return membership(group, count).T @ values


def membership(group: Ints, count: int, values: Floats | None = None) -> Sparse:
    """The sparse n × count matrix that has each row's value (default 1) in the column of its group."""
    data = np.ones(len(group)) if values is None else values
    return sparse.csr_array((data, group, np.arange(len(group) + 1)), shape=(len(group), count))


def scaled_rows(matrix: Sparse, factors: Floats) -> Sparse:
    """A matrix, dense or in compressed rows, with each row multiplied by its factor."""
    if not sparse.issparse(matrix):
        return matrix * factors[:, None]
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def inner(first: Sparse, second: Sparse) -> Floats:
    """A′B as a dense array. Two sparse matrices are taken by runs of rows that stay in the cache."""
    if not (sparse.issparse(first) and sparse.issparse(second)):
        return first.T @ second
    product = np.zeros((first.shape[1], second.shape[1]))
    step = max(_CACHED_ROWS, product.size // 30)
    for start in range(0, first.shape[0], step):
        a, b = (m if m.shape[0] <= step else m[start : start + step] for m in (first, second))
        if b.nnz * 16 < b.shape[0] * b.shape[1]:
            product += (a.T.tocsr() @ b).toarray()
        else:
            dense = b.toarray()
            product += (dense if first is second else a).T @ dense
    return product


def distinct(keys: Ints, bound: int) -> Ints:
    """The ascending values of whole numbers below `bound`."""
    if bound > 8 * len(keys):
        ascending = keys.astype(np.int32 if bound < 2**31 else np.int64)
        ascending.sort()
        return ascending[np.append(True, ascending[1:] != ascending[:-1])[: len(keys)]].astype(np.intp)
    present = np.zeros(bound, dtype=bool)
    present[keys] = True
    return np.flatnonzero(present)


def compact(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Codes 0, 1, ... for whole numbers below `bound`, and the ascending numbers that they stand for."""
    if bound > 8 * len(keys):
        values, codes = np.unique(keys, return_inverse=True)
        return codes, values
    values = distinct(keys, bound)
    code_of = np.empty(bound, dtype=np.intp)
    code_of[values] = np.arange(len(values))
    return code_of[keys], values


class RaoWu:
    """The rescaled bootstrap (Rao, Wu and Yue 1992): n − 1 of a group's n clusters, with replacement.

    A cluster drawn r times has its weights multiplied by 1 + √c (rn/(n − 1) − 1), whose variance is the
    group's correction c. A group's only cluster gets 1 ± √c. The factors of a row's stages are multiplied,
    so a later stage's c is divided by the mean square of the factors above it: a total then has its
    linearised variance. `order` lists the clusters by group, and `clusters` has each row's at each stage.
    """

    def __init__(self, strata: Strata, order: Ints, clusters: Sequence[Ints]) -> None:
        draws = np.maximum(strata.count - 1, 1)
        self._order, self._clusters = order, clusters
        self._first = np.repeat(np.cumsum(strata.count) - strata.count, draws)
        self._choices = np.repeat(strata.count, draws)
        self._alone = self._choices == 1
        correction, above = strata.correction[strata.of_cluster], np.ones(len(clusters[0]))
        for cluster in clusters:
            own = correction[cluster]
            correction[cluster], above = own / above, above + own
        self._root = np.sqrt(correction)
        self._step = self._root * np.where(strata.count > 1, strata.count / draws, 2)[strata.of_cluster]

    def multipliers(self, stream: np.random.Generator) -> Floats:
        """One replicate's factor for each row."""
        uniform = stream.random(len(self._first))
        drawn = self._order[self._first + (uniform * self._choices).astype(np.intp)]
        times = np.bincount(drawn[~self._alone | (uniform < 0.5)], minlength=len(self._order))
        by_cluster = 1 - self._root + self._step * times
        factors = by_cluster[self._clusters[0]]
        for cluster in self._clusters[1:]:
            factors *= by_cluster[cluster]
        return factors
