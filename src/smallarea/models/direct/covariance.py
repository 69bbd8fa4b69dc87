"""The covariance of M design-based estimates: from cluster totals, from replicates, and without either.

The first two are quick to make. Draws and stored results take the third, which shows no cluster.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse

from smallarea.base import limits
from smallarea.base.arrays import Floats
from smallarea.base.kinds import Old, kind
from smallarea.base.types import Sparse
from smallarea.models.direct.sampling import Strata, inner
from smallarea.numerics.kernel import Normals
from smallarea.numerics.random import generator

_ROUNDING = 1e-12  # of a sum of squares, from which another as large was subtracted
_WIDE = 200  # a stratum that reaches more estimates is not multiplied out


@kind("design-covariance")
@dataclass(frozen=True, eq=False)
class Reduced:
    """P − UU′ + VV′, of which P − UU′ is itself a covariance.

    `near` P (M, M) and `less` U (M, r) are sparse, and `plus` V (M, k) is dense.
    """

    near: Sparse
    less: Sparse
    plus: Floats

    @classmethod
    def from_format_1(cls, old: Old) -> "Reduced":
        if "deviations" in vars(old):
            return Replicated(old.deviations).stored(False)
        held, (clusters, size) = old.strata, old.own.shape
        strata = Strata(held.of_cluster, held.count, held.correction, len(held.count), held.inflation)
        if old.shared is None:
            return Linearized(strata, old.own, np.zeros((clusters, 0)), np.zeros((size, 0))).stored(False)
        return Linearized(strata, old.own, old.shared, old.loading).stored(False)

    def diagonal(self) -> Floats:
        own = self.near.diagonal() - self.less.power(2).sum(axis=1)
        return np.maximum(own, 0) + np.einsum("mk,mk->m", self.plus, self.plus)

    def times(self, columns: Floats) -> Floats:
        return self.near @ columns - self.less @ (self.less.T @ columns) + self.plus @ (self.plus.T @ columns)

    def sample(self, normals: Normals) -> Floats:
        errors = normals.plain(self.plus.shape[1]) @ self.plus.T
        if self.near.nnz:
            own, taken = np.vsplit(self._root @ normals.plain(self._root.shape[1]).T, [len(self.plus)])
            errors += (own - self.less @ taken).T
        return errors

    @cached_property
    def _root(self) -> Sparse:
        """A root of [[P, U], [U′, I]]. For a draw (a, c) from that, a − Uc has the covariance P − UU′."""
        identity = sparse.eye_array(self.less.shape[1])
        joint = sparse.block_array([[self.near, self.less], [self.less.T, identity]], format="csc")
        spread = np.sqrt(joint.diagonal())
        unit = sparse.diags_array(1 / np.where(spread > 0, spread, np.inf))
        return sparse.diags_array(spread) @ _semidefinite_root(unit @ joint @ unit)


def _is_dense(matrix: Sparse) -> bool:
    return bool(matrix.shape[0] <= 1000 or matrix.nnz > matrix.shape[0] ** 2 / 8)


def _semidefinite_root(correlations: Sparse) -> Sparse:
    """A Cholesky factor, sparse where that pays, with the least ridge that rounding errors allow."""
    identity = sparse.eye_array(correlations.shape[0])
    for ridge in np.logspace(-10, 0, 6):
        matrix = correlations + ridge * identity
        try:
            if _is_dense(matrix):
                return np.linalg.cholesky(matrix.toarray())
            lower, pivots, order = qdldl.Solver(sparse.csc_matrix(matrix)).factors()
        except (np.linalg.LinAlgError, RuntimeError):
            continue
        if (pivots > 0).all():
            root = (sparse.csr_array(lower) + identity) @ sparse.diags_array(np.sqrt(pivots))
            return sparse.csr_array(root)[np.argsort(order)]
    raise np.linalg.LinAlgError("The covariance of the direct estimates is not positive semidefinite.")


@dataclass(frozen=True, eq=False)
class Linearized:
    """Σₕ (1 − fₕ) nₕ/(nₕ − 1) Σₖ (zₕₖ − z̄ₕ)(zₕₖ − z̄ₕ)′ for cluster totals z = `own` + `shared` `loading`′.

    `own` (K, M) is sparse: a cluster reaches few areas. `shared` (K, p), dense or sparse, and `loading`
    (M, p) carry the errors that all areas have in common: of coefficients, or of calibration's totals.
    See Särndal, Swensson and Wretman (1992), sections 4.6 and 5.5.
    """

    strata: Strata
    own: Sparse
    shared: Sparse
    loading: Floats

    def diagonal(self) -> Floats:
        return self._variances

    def times(self, columns: Floats) -> Floats:
        step = max(1, 20_000_000 // self.own.shape[0])
        pieces = [columns[:, start : start + step] for start in range(0, max(columns.shape[1], 1), step)]
        product = np.hstack([self.own.T @ self.strata.weigh(self.own @ piece) for piece in pieces])
        if not self.loading.size:
            return product
        cross, among, _ = self._moments
        pulled = self.loading.T @ columns
        return product + cross @ pulled + self.loading @ (cross.T @ columns + among @ pulled)

    def sample(self, normals: Normals) -> Floats:
        return self._reduced.sample(normals)

    def stored(self, records: bool) -> Reduced:
        return self._reduced

    @property
    def shared_covariance(self) -> Floats:
        """The covariance of the shared totals, shape (p, p)."""
        return self._moments[1]

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """The covariances of the shared totals with the own (M, p) and with each other; their raw squares."""
        (own, own_centres), (shared, centres) = self.strata.roots(self.own), self.strata.roots(self.shared)
        raw = inner(shared, shared)
        return inner(own, shared) - inner(own_centres, centres), raw - inner(centres, centres), np.diag(raw)

    @cached_property
    def _variances(self) -> Floats:
        variances = self.strata.sums_of_squares(self.own)
        if not self.loading.size:
            return variances
        cross, among, raw = self._moments
        whole = variances + ((2 * cross + self.loading @ among) * self.loading).sum(axis=1)
        return np.where(whole > _ROUNDING * (variances + self.loading**2 @ raw), whole, 0)

    @cached_property
    def _reduced(self) -> Reduced:
        scaled, centres = self.strata.roots(self.own)
        raw = scaled.power(2).sum(axis=0)
        # A mean's totals sum to 0 in a stratum that holds its whole area, and a constant's do not vary.
        varies = self.strata.sums_of_squares(self.own) > _ROUNDING * raw
        centres.data[centres.data**2 < _ROUNDING**2 * raw[centres.indices]] = 0
        for part in (scaled, centres):
            part.data *= varies[part.indices]
            part.eliminate_zeros()
        wide = (np.diff(centres.indptr) > _WIDE) & (np.arange(centres.shape[0]) < self.strata.leading)
        narrow = centres[np.flatnonzero(~wide)]
        entries = sum(float(np.square(np.diff(part.indptr), dtype=float).sum()) for part in (scaled, narrow))
        remedy = "Their clusters each reach very many areas: take one indicator or response at a time."
        limits.require_within(
            min(entries, len(raw) ** 2), limits.DENSE_AREAS**2, "covariances between estimates", remedy
        )
        near = sparse.csr_array(scaled.T @ scaled - narrow.T @ narrow)
        less, plus = centres[np.flatnonzero(wide)].T, self.loading
        if self.loading.size:
            cross, among, squares = self._moments
            root, inverse = _roots(among, squares)
            explained = (cross * varies[:, None]) @ inverse
            less, plus = sparse.hstack([less, sparse.csr_array(explained)]), explained + self.loading @ root
        return Reduced(near, sparse.csr_array(less), plus)


def _roots(covariance: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """R with RR′ = `covariance`, and its pseudo-inverse's transpose. `squares` say what is rounding error."""
    unit = np.sqrt(np.where(squares > 0, squares, 1))[:, None]
    values, vectors = np.linalg.eigh(covariance / unit / unit.T)
    root, vectors = np.sqrt(values[values > _ROUNDING]), vectors[:, values > _ROUNDING]
    return unit * (vectors * root) @ vectors.T, (vectors / root) @ vectors.T / unit


@dataclass(frozen=True, eq=False)
class Replicated:
    """D′D, for the `deviations` D (R, M) of R replicates from the estimates, each times √scale."""

    deviations: Floats

    def diagonal(self) -> Floats:
        return np.einsum("rm,rm->m", self.deviations, self.deviations)

    def times(self, columns: Floats) -> Floats:
        return self.deviations.T @ (self.deviations @ columns)

    def sample(self, normals: Normals) -> Floats:
        return self._reduced.sample(normals)

    def stored(self, records: bool) -> Reduced:
        return self._reduced

    @cached_property
    def _reduced(self) -> Reduced:
        """A jackknife's deviations are cluster totals. They are rotated to a root that D′D alone fixes."""
        size, spread = self.deviations.shape[1], np.sqrt(self.diagonal())
        probes = generator(0).standard_normal((size, min(self.deviations.shape)))
        rotation, triangle = np.linalg.qr(self.deviations / np.where(spread > 0, spread, 1) @ probes)
        plus = self.deviations.T @ (rotation * np.copysign(1, np.diag(triangle)))
        return Reduced(sparse.csr_array((size, size)), sparse.csr_array((size, 0)), plus)
