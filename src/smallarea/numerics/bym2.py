"""The scaled intrinsic structure S of BYM2 effects (Riebler et al. 2016), without forming S.

S is the generalised inverse of a graph's Laplacian R, each connected part scaled so that its variances have
geometric mean 1. An island has variance 1. A field u ~ N(0, S) sums to zero over each part.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtr

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError
from smallarea.base.kinds import Old, kind
from smallarea.base.types import Sparse
from smallarea.numerics.kernel import Normals
from smallarea.numerics.sparse import SparsePattern


@kind("bym2")
@dataclass(eq=False)
class Structure:
    """S for a symmetric sparse matrix of neighbour weights, M × M. `variances` is diag S.

    `ranks` gives each area's place in the order of the labels. The algebra is done in that order, so that
    draws do not depend on the order of the rows.
    """

    adjacency: Sparse
    ranks: Ints

    @classmethod
    def from_format_1(cls, old: Old) -> "Structure":
        """From the entries of the scaled Laplacian, in the order of the labels."""
        places = old.order[old.pattern.rows], old.order[old.pattern.columns]
        half = sparse.csr_array((-old.laplacian * (places[0] != places[1]), places), (old.size, old.size))
        return cls(half + half.T, old.ranks)

    def __post_init__(self) -> None:
        from scipy.sparse.csgraph import connected_components

        self.size: int = self.adjacency.shape[0]
        self.order = np.argsort(self.ranks)
        weights = sparse.csr_array(self.adjacency, dtype=float)[self.order][:, self.order]
        weights.eliminate_zeros()
        if weights.nnz == 0:
            raise InputError("BYM2 needs neighbours, and no two areas of this graph are neighbours.")
        if abs(weights - weights.T).max() > 1e-10 * weights.max():
            raise InputError(
                "BYM2 needs a symmetric graph: the weight from one area to another must equal the weight "
                "back. Build the graph from unweighted neighbours, or from weights that are not "
                "row-standardised."
            )
        degree = weights.sum(axis=1)
        self.part = connected_components(weights, directed=False)[1]
        self.pins = np.unique(self.part, return_index=True)[1]
        self.linked = degree > 0
        self.sums = sparse.csr_array((self.linked * 1.0, (self.part, np.arange(self.size))))
        self.pattern = SparsePattern(weights)
        self.laplacian = self.pattern.values(sparse.diags_array(degree + ~self.linked) - weights)
        unscaled = Field(self, np.zeros(self.size)).diagonal()[self.order]
        scale = np.exp(np.bincount(self.part, np.log(unscaled)) / np.bincount(self.part))[self.part]
        self.laplacian = self.laplacian * scale[self.pattern.rows]
        self.variances = (unscaled / scale)[self.ranks]
        self._logdet = Field(self, np.zeros(self.size)).logdet

    def logdet(self, field: "Field") -> float:
        """log det(I + SW) for the field's precisions W."""
        return field.logdet - self._logdet

    def distance(self, logit_phi: float) -> float:
        """d(φ), from d² = φ tr(S − I) − log det((1 − φ)I + φS): how far the effects are from independence."""
        odds = np.exp(logit_phi)
        logdet = self.logdet(Field(self, np.full(self.size, odds))) - self.size * np.log1p(odds)
        return float(np.sqrt(odds / (1 + odds) * (self.variances - 1).sum() - logdet))


class Field:
    """The covariance C of u ~ N(0, S) after observing each uᵢ with a precision wᵢ ≥ 0.

    R + W is singular in a part without data, and nearly so when W is small. So one area of each part is
    pinned, P = R + W + κee′, and two exact rank-one steps per part follow: conditioning on the zero sum, and
    taking the pin out. With g = P⁻¹1 and C₁ = P⁻¹ − gg′/1′g, C = C₁ + hh′ for h = C₁e/√(1/κ − e′C₁e).
    """

    def __init__(self, structure: Structure, precisions: Floats) -> None:
        self._structure = s = structure
        pinned = s.linked[s.pins]
        e = np.zeros(s.size)
        e[s.pins] = pinned
        kappa = s.laplacian[s.pattern.diagonal]
        self._factor = s.pattern.factorize(
            s.pattern.plus_diagonal(s.laplacian, precisions[s.order] + kappa * e)
        )
        self._g = self._factor.solve(s.linked * 1.0)
        self._total = np.where(pinned, s.sums @ self._g, 1.0)
        column = self._centred(self._factor.solve(e)[:, None])[:, 0]
        left = 1 - (kappa * column)[s.pins]
        self._h = column * np.sqrt(kappa[s.pins] / left)[s.part]
        self.logdet = self._factor.logdet + float(np.log(self._total * left).sum())

    def diagonal(self) -> Floats:
        """diag C, shape (M,)."""
        return self._diagonal

    def times(self, columns: Floats) -> Floats:
        """C @ columns, shape (M, k)."""
        s, h = self._structure, self._h[:, None]
        columns = columns[s.order]
        return (self._centred(self._factor.solve(columns)) + h * (s.sums @ (h * columns))[s.part])[s.ranks]

    def sample(self, normals: Normals) -> Floats:
        """Draws from N(0, C), shape (n, M)."""
        s = self._structure
        pinned = self._centred(self._factor.sample(normals.cells()[:, s.order]).T).T
        return (pinned + self._h * normals.cells()[:, s.order[s.pins[s.part]]])[:, s.ranks]

    @cached_property
    def _diagonal(self) -> Floats:
        s = self._structure
        return (self._factor.inverse_diagonal - self._g**2 / self._total[s.part] + self._h**2)[s.ranks]

    def _centred(self, columns: Floats) -> Floats:
        """Kriging: move each column along g until it sums to zero in each part."""
        s = self._structure
        return columns - self._g[:, None] * ((s.sums @ columns) / self._total[:, None])[s.part]


class Mixing:
    """The penalised-complexity prior of φ with P(φ < u) = α, as a map from a standard normal z to φ.

    The distance d(φ) is exponential, and the prior is cut at logit φ = 12. In logit φ its density ends on a
    long plateau with a cliff; in z it is a plain normal, which takes few nodes to integrate.
    """

    def __init__(self, structure: Structure, u: float, alpha: float) -> None:
        from scipy.interpolate import CubicSpline

        # log(d/φ) is smooth in logit φ and flat at both ends, so a few factorisations fix it.
        knots = np.concatenate([[-12.0, -10.5], np.arange(-9.0, 7.0), [7.5, 9.0, 10.5, 12.0]])
        spline = CubicSpline(knots, np.log([structure.distance(knot) / expit(knot) for knot in knots]))
        self._logits = np.linspace(-40, 12, 10_401)
        distance = np.maximum.accumulate(np.exp(spline(np.maximum(self._logits, -12))) * expit(self._logits))
        rate = -np.log1p(-alpha) / np.interp(np.log(u / (1 - u)), self._logits, distance)
        self._below = np.expm1(-rate * distance) / np.expm1(-rate * distance[-1])

    def phi(self, z: Floats) -> Floats:
        """The φ whose prior probability is Φ(z)."""
        return expit(np.interp(ndtr(z), self._below, self._logits))

    def distribution(self, phi: Floats) -> Floats:
        """The prior probability below φ."""
        return np.interp(phi, expit(self._logits), self._below)
