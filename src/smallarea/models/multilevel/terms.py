"""Random terms: effects u ~ N(0, σ²K⁻¹) whose structure K is sparse.

A structure gives the entries of K and its log determinant, and that is all that a new one needs.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.types import Sparse
from smallarea.models.multilevel.hyper import Hyper, Values
from smallarea.numerics import bym2
from smallarea.numerics.sparse import SparsePattern

# The variance in each effect of a direction that is constrained away, which makes K definite; and of one that
# K itself holds at zero.
_VAST, _TINY = 1e5, 3e-7


class Structure:
    """Independent effects, K = I. Other structures put their entries at (`rows`, `columns`), both halves.

    The first `levels` of the `size` variables are the effects. `constraints` has orthonormal rows c with
    c′u = 0, and `logdet` is that of K on what they leave.
    """

    hypers: tuple[Hyper, ...] = ()

    def __init__(self, levels: int) -> None:
        self.levels = self.size = levels
        self.rows: Ints = np.arange(levels)
        self.columns: Ints = self.rows
        self.constraints = sparse.csr_array((0, levels))

    @property
    def rank(self) -> int:
        return int(self.size - self.constraints.shape[0])

    def entries(self, at: Values) -> Floats:
        return np.ones(self.size)

    def logdet(self, at: Values) -> float:
        return 0.0


class Bym2(Structure):
    """b = √(1 − φ) v + √φ s for independent v and a scaled intrinsic field s. The variables are (b, s)."""

    def __init__(self, field: bym2.Structure, phi: Hyper) -> None:
        super().__init__(m := field.size)
        self.size, self.hypers = 2 * m, (phi,)
        counts = np.bincount(field.part)[field.part]
        definite = field.pattern.plus_diagonal(field.laplacian, field.linked / (_VAST * counts))
        graph, own = field.pattern.matrix(definite).tocoo(), np.arange(m)
        self._laplacian, self._diagonal = graph.data, graph.row == graph.col
        self.rows = np.concatenate([own, own, own + m, field.order[graph.row] + m])
        self.columns = np.concatenate([own, own + m, own, field.order[graph.col] + m])
        linked = np.flatnonzero(field.linked)
        _, first, part = np.unique(field.part[linked], return_index=True, return_inverse=True)
        places = (part, field.order[linked] + m)
        self.constraints = sparse.csr_array((counts[linked] ** -0.5, places), shape=(len(first), 2 * m))
        self._logdet = field.pattern.factorize(definite).logdet + np.log(_VAST * counts[linked[first]]).sum()

    def entries(self, at: Values) -> Floats:
        phi = at[self.hypers[0].name]
        pairs = np.repeat(np.array([1, -np.sqrt(phi), -np.sqrt(phi)]) / (1 - phi), self.levels)
        return np.concatenate([pairs, self._laplacian + self._diagonal * phi / (1 - phi)])

    def logdet(self, at: Values) -> float:
        return float(self._logdet - self.levels * np.log1p(-at[self.hypers[0].name]))


class Sar(Structure):
    """K = (I − ρW)′(I − ρW), for W the row-standardised `adjacency`. An island has a zero row."""

    def __init__(self, adjacency: Sparse, rho: Hyper) -> None:
        super().__init__(adjacency.shape[0])
        sums = np.asarray(adjacency.sum(axis=1), dtype=float).ravel()
        w = sparse.csr_array(sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ adjacency)
        self.hypers, self._pattern = (rho,), SparsePattern(w, w.T @ w)
        self._linear, self._square = self._pattern.values(w + w.T), self._pattern.values(w.T @ w)
        whole = self._pattern.matrix(np.arange(1.0, len(self._linear) + 1)).tocoo()
        self.rows, self.columns, self._places = whole.row, whole.col, whole.data.astype(np.intp) - 1
        self._logdet = lru_cache(16)(lambda rho: self._pattern.factorize(self._upper(rho)).logdet)

    def entries(self, at: Values) -> Floats:
        return self._upper(at[self.hypers[0].name])[self._places]

    def logdet(self, at: Values) -> float:
        return self._logdet(at[self.hypers[0].name])

    def _upper(self, rho: float) -> Floats:
        return self._pattern.plus_diagonal(rho * (rho * self._square - self._linear), 1.0)


class Ar1(Structure):
    """Variance 1 and correlation ρ^|s − t| at distinct `times`, given in any order."""

    def __init__(self, times: Floats, rho: Hyper) -> None:
        super().__init__(len(times))
        order = np.argsort(times)
        self.hypers, self._gaps = (rho,), np.diff(times[order])
        self.rows = np.concatenate([order, order[:-1], order[1:]])
        self.columns = np.concatenate([order, order[1:], order[:-1]])

    def entries(self, at: Values) -> Floats:
        step = at[self.hypers[0].name] ** self._gaps
        side, extra = -step / (1 - step**2), step**2 / (1 - step**2)
        return np.concatenate([1 + np.append(extra, 0) + np.append(0, extra), side, side])

    def logdet(self, at: Values) -> float:
        return -float(np.log1p(-(at[self.hypers[0].name] ** (2 * self._gaps))).sum())


class Walk(Structure):
    """A random walk of `order` 1 or 2 at distinct `times`, whose variances have geometric mean 1.

    It sums to zero, and one of order 2 has no linear trend either. Real gaps count, as in Lindgren and Rue
    (2008). K is dense and itself holds those sums at zero, so that many short series need no constraints.
    """

    def __init__(self, times: Floats, order: int) -> None:
        super().__init__(count := len(times))
        ranks = np.argsort(np.argsort(times))
        gaps = np.diff(np.sort(times))
        # The walk from zero as sums of its steps, less the polynomials that the steps do not see.
        if order == 1:
            paths: Floats = np.where(ranks[:, None] > np.arange(count - 1), np.sqrt(gaps), 0)
        else:
            since = np.maximum(times[:, None] - np.sort(times)[1:-1], 0)
            paths = since * np.sqrt((gaps[:-1] + gaps[1:]) / 2)
        null = np.linalg.qr(np.vander(times - times.mean(), order))[0]
        paths -= null @ (null.T @ paths)
        paths /= np.exp(np.log((paths**2).sum(axis=1)).mean() / 2)
        axes, spreads, _ = np.linalg.svd(paths, full_matrices=False)
        self._entries = ((axes / spreads**2) @ axes.T + null @ null.T / (_TINY * count)).ravel()
        self._logdet = float(-order * np.log(_TINY * count) - 2 * np.log(spreads).sum())
        self.rows, self.columns = np.divmod(np.arange(count**2), count)

    def entries(self, at: Values) -> Floats:
        return self._entries

    def logdet(self, at: Values) -> float:
        return self._logdet


class Product(Structure):
    """K = `outer` ⊗ `inner`: level (i, t) is at i × inner.levels + t. `inner` has only its effects."""

    def __init__(self, outer: Structure, inner: Structure) -> None:
        super().__init__(outer.levels * inner.size)
        self._outer, self._inner = outer, inner
        self.size, self.hypers = outer.size * inner.size, outer.hypers + inner.hypers
        self.rows = np.add.outer(outer.rows * inner.size, inner.rows).ravel()
        self.columns = np.add.outer(outer.columns * inner.size, inner.columns).ravel()
        self.constraints = sparse.csr_array(sparse.kron(outer.constraints, sparse.eye_array(inner.size)))

    def entries(self, at: Values) -> Floats:
        return np.outer(self._outer.entries(at), self._inner.entries(at)).ravel()

    def logdet(self, at: Values) -> float:
        return self._inner.size * self._outer.logdet(at) + self._outer.rank * self._inner.logdet(at)


@dataclass(frozen=True, eq=False)
class Term:
    """Effects with a `structure` and a `variance`, which enter the rows through `design` (rows, levels).

    With `df`, independent effects are the root of `variance` times Student's t.
    """

    design: Sparse
    structure: Structure
    variance: Hyper
    df: float | None = None

    @property
    def hypers(self) -> tuple[Hyper, ...]:
        return (self.variance, *self.structure.hypers)


def indicators(codes: Ints, levels: int, values: Floats | None = None) -> Sparse:
    """The design of a term: each row has 1, or its value of a covariate, at the level of its code."""
    entries = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((entries, codes, np.arange(len(codes) + 1)), shape=(len(codes), levels))
