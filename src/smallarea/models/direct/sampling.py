"""Design-based covariances: between clusters within strata, and between replicates.

Both kinds are `CovarianceOperator`s over M estimates, and neither forms an M × M matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.numerics.kernel import Normals

_DRAWN_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Strata:
    """K first-stage clusters in H strata.

    `of_cluster` (K,) is each cluster's stratum. By stratum, `count` is the number of clusters and
    `correction` is 1 − f, or 0 for a stratum that adds no variance. The totals of a stratum with one cluster
    are not centred. `inflation` multiplies the whole variance.
    """

    of_cluster: Ints
    count: Ints
    correction: Floats
    inflation: float = 1.0

    @classmethod
    def independent(cls, correction: Floats) -> "Strata":
        """Units that were drawn independently, as in Poisson sampling, each with its 1 − π."""
        return cls(np.arange(len(correction)), np.ones(len(correction), dtype=np.intp), correction)

    @property
    def factor(self) -> Floats:
        """What each stratum's sum of squares is multiplied by: (1 − f) n/(n − 1)."""
        return self.inflation * self.correction * self.count / np.maximum(self.count - 1, 1)

    @property
    def averaging(self) -> Floats:
        """What turns a stratum's sum into the centre of its clusters: 1/n, or 0 for a single cluster."""
        return (self.count > 1) / self.count

    def weigh(self, totals: Floats) -> Floats:
        """Cluster totals (K, k), centred within their strata and multiplied by `factor`."""
        centres = group_sums(self.of_cluster, len(self.count), totals) * self.averaging[:, None]
        return (totals - centres[self.of_cluster]) * self.factor[self.of_cluster, None]


def group_sums(group: Ints, count: int, values: Floats) -> Floats:
    """The sums of the rows of `values` (n, k) by group, shape (count, k)."""
    return membership(group, count).T @ values


def membership(group: Ints, count: int, values: Floats | None = None) -> Any:
    """The sparse n × count matrix that has each row's value (default 1) in the column of its group."""
    data = np.ones(len(group)) if values is None else values
    return sparse.csr_array((data, group, np.arange(len(group) + 1)), shape=(len(group), count))


@dataclass(frozen=True, eq=False)
class Linearized:
    """Σₕ (1 − fₕ) nₕ/(nₕ − 1) Σₖ (zₕₖ − z̄ₕ)(zₕₖ − z̄ₕ)′ for cluster totals z = `own` + `shared` `loading`′.

    `own` (K, M) is sparse: a cluster reaches few areas. `shared` (K, p) and `loading` (M, p) carry the error
    of p coefficients that all areas use. See Särndal, Swensson and Wretman (1992), sections 4.6 and 5.5.
    """

    strata: Strata
    own: Any
    shared: Floats | None = None
    loading: Floats | None = None

    def diagonal(self) -> Floats:
        return self._variances

    @cached_property
    def _variances(self) -> Floats:
        variances = _sums_of_squares(self.strata, self.own)
        if self.shared is None or self.loading is None:
            return variances
        weighed = self.strata.weigh(self.shared)
        cross = 2 * (self.own.T @ weighed) + self.loading @ (self.shared.T @ weighed)
        return np.maximum(variances + (cross * self.loading).sum(axis=1), 0)

    def times(self, columns: Floats) -> Floats:
        step = max(1, 20_000_000 // self.own.shape[0])
        pieces = [columns[:, start : start + step] for start in range(0, max(columns.shape[1], 1), step)]
        return np.hstack([self._collect(self.strata.weigh(self._spread(piece))) for piece in pieces])

    def sample(self, normals: Normals) -> Floats:
        # Clusters take their draws in the order of their totals, which the order of the rows cannot change.
        spread = np.sqrt(self.diagonal())
        probe = np.sqrt(np.arange(2, len(spread) + 2)) / np.where(spread > 0, spread, np.inf)
        root = np.sqrt(self.strata.factor)[self.strata.of_cluster]
        order = np.lexsort((root, self._spread(probe[:, None])[:, 0]))
        if (self.strata.count > 1).any():
            order = order[np.argsort(self.strata.of_cluster[order], kind="stable")]
        centred = np.flatnonzero(self.strata.count > 1)
        members = membership(self.strata.of_cluster, len(self.strata.count))[:, centred]
        errors: Any = 0.0
        sums: Any = 0.0
        for start in range(0, len(order), _DRAWN_AT_ONCE):
            rows = order[start : start + _DRAWN_AT_ONCE]
            draws = (normals.plain(len(rows)) * root[rows]).T
            errors += self._collect(draws, rows)
            sums += members[rows].T @ draws
        by_stratum = Linearized(
            self.strata,
            members.T @ self.own,
            None if self.shared is None else members.T @ self.shared,
            self.loading,
        )
        return (errors - by_stratum._collect(sums * self.strata.averaging[centred, None])).T

    def _spread(self, columns: Floats) -> Floats:
        """z @ columns."""
        totals = self.own @ columns
        if self.shared is not None and self.loading is not None:
            totals += self.shared @ (self.loading.T @ columns)
        return totals

    def _collect(self, values: Floats, rows: Ints | None = None) -> Floats:
        """z[rows]′ @ values."""
        result = (self.own if rows is None else self.own[rows]).T @ values
        if self.shared is not None and self.loading is not None:
            result += self.loading @ ((self.shared if rows is None else self.shared[rows]).T @ values)
        return result


def _sums_of_squares(strata: Strata, totals: Any) -> Any:
    """The diagonal of `Linearized` for sparse totals, from deviations, so that nothing cancels."""
    width = totals.shape[1]
    stratum = np.repeat(strata.of_cluster, np.diff(totals.indptr))
    if (strata.count == 1).all():
        return np.bincount(totals.indices, strata.factor[stratum] * totals.data**2, minlength=width)
    cell, keys = compact(stratum * width + totals.indices, len(strata.count) * width)
    stratum, area = np.divmod(keys, width)
    centre = np.bincount(cell, totals.data) * strata.averaging[stratum]
    absent = strata.count[stratum] - np.bincount(cell)
    squares = np.bincount(cell, (totals.data - centre[cell]) ** 2) + absent * centre**2
    return np.bincount(area, strata.factor[stratum] * squares, minlength=width)


def degrees_of_freedom(strata: Strata, totals: Any) -> Floats:
    """(Σv)²/Σv² for each column of sparse cluster totals, v being a cluster's part in the variance.

    This is Satterthwaite's (1946) rule with one degree for each cluster, so it is small when a few clusters
    carry the variance. It is at most the number of clusters less one, and at least 1.
    """
    width = totals.shape[1]
    parts = strata.factor[np.repeat(strata.of_cluster, np.diff(totals.indptr))] * totals.data**2
    whole, squares, clusters = (np.bincount(totals.indices, v, width) for v in (parts, parts**2, None))
    return np.maximum(np.minimum(whole**2 / np.where(squares > 0, squares, 1), clusters - 1), 1)


def compact(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Codes 0, 1, ... for whole numbers below `bound`, and the ascending numbers that they stand for."""
    if bound > 8 * len(keys):
        distinct, codes = np.unique(keys, return_inverse=True)
        return codes, distinct
    present = np.zeros(bound, dtype=bool)
    present[keys] = True
    distinct = np.flatnonzero(present)
    code_of = np.empty(bound, dtype=np.intp)
    code_of[distinct] = np.arange(len(distinct))
    return code_of[keys], distinct


@dataclass(frozen=True, eq=False)
class Replicated:
    """D′D, for the `deviations` D (R, M) of R replicates from the estimates, each times √scale."""

    deviations: Floats

    def diagonal(self) -> Floats:
        return np.einsum("rm,rm->m", self.deviations, self.deviations)

    def times(self, columns: Floats) -> Floats:
        return self.deviations.T @ (self.deviations @ columns)

    def sample(self, normals: Normals) -> Floats:
        return normals.plain(len(self.deviations)) @ self.deviations


class RaoWu:
    """The rescaled bootstrap (Rao, Wu and Yue 1992): n − 1 of a stratum's n clusters, with replacement.

    A cluster drawn r times has its weights multiplied by 1 + √(1 − f) (rn/(n − 1) − 1). A stratum's only
    cluster gets 1 ± √(1 − f), whose variance is its squared total. `order` lists the clusters by stratum.
    """

    def __init__(self, strata: Strata, order: Ints) -> None:
        draws = np.maximum(strata.count - 1, 1)
        self._order = order
        self._first = np.repeat(np.cumsum(strata.count) - strata.count, draws)
        self._choices = np.repeat(strata.count, draws)
        self._alone = self._choices == 1
        self._root = np.sqrt(strata.correction)[strata.of_cluster]
        self._step = self._root * np.where(strata.count > 1, strata.count / draws, 2)[strata.of_cluster]

    def multipliers(self, stream: np.random.Generator) -> Floats:
        """One replicate's factor for each cluster."""
        uniform = stream.random(len(self._first))
        drawn = self._order[self._first + (uniform * self._choices).astype(np.intp)]
        times = np.bincount(drawn[~self._alone | (uniform < 0.5)], minlength=len(self._order))
        return 1 - self._root + self._step * times
