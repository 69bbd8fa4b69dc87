"""A latent Gaussian model, η = Xβ + Zu, and its Gaussian posterior under given sites.

Only P = Q + Z′WZ is factorised, on a pattern that never changes. The constraints on u and the coefficients
are a few dense columns beside it, so that Var(u, β) is P⁻¹ plus terms of low rank.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from smallarea.base.arrays import Floats, Ints
from smallarea.base.types import Sparse
from smallarea.models.multilevel.families import StudentEffects
from smallarea.models.multilevel.hyper import Values
from smallarea.models.multilevel.sites import Likelihood, Marginals, Sites
from smallarea.models.multilevel.terms import Term
from smallarea.numerics.arrow import Arrow, ArrowFactor
from smallarea.numerics.quadratic import LOG_2PI, Quadratic
from smallarea.numerics.sparse import SparseFactor, SparsePattern


@dataclass(frozen=True, eq=False)
class Model:
    """Rows with a `likelihood`, a well-scaled design `x` (rows, p) whose coefficients have a `prior`, and
    `terms`. `constant` is what the log likelihood leaves out.
    """

    likelihood: Likelihood
    x: Floats
    terms: Sequence[Term]
    prior: Quadratic
    constant: float = 0.0


class System:
    """The arrays of a model. The variables u are those of its terms in turn, from `starts`.

    After the data's rows come those of effects with heavy tails; `blocks` gives the rows of each likelihood.
    The pattern has room for the entries of `extra` too.
    """

    def __init__(self, model: Model, extra: Sparse | None = None) -> None:
        self.model, self.terms = model, model.terms
        self.starts = np.cumsum([0, *(term.structure.size for term in self.terms)])
        self.size, count = max(int(self.starts[-1]), 1), len(model.x)
        self.blocks: list[tuple[Likelihood, slice]] = [(model.likelihood, slice(0, count))]
        designs = [self.placed([term.design for term in self.terms], count)]
        for term, start in zip(self.terms, self.starts, strict=False):
            if term.df is not None:
                seen = abs(term.design).sum(axis=0) > 0
                tails = StudentEffects(seen, term.df, term.variance, model.likelihood.exact)
                self.blocks.append((tails, slice(count, count + len(seen))))
                designs.append(sparse.eye_array(len(seen), self.size, k=start))
                count += len(seen)
        self.z = sparse.csr_array(sparse.vstack(designs))
        self.zt = self.z.T
        self.x = np.asfortranarray(np.vstack([model.x, np.zeros((count - len(model.x), model.x.shape[1]))]))
        owners: list[Term | Likelihood] = [*self.terms, model.likelihood]
        self.hypers = list({hyper.name: hyper for owner in owners for hyper in owner.hypers}.values())
        held = [term.structure.constraints for term in self.terms]
        self.constraints = sparse.csr_array(sparse.block_diag(held) if held else (0, 1))
        self.exact = all(likelihood.exact for likelihood, _ in self.blocks)
        self._lay_out(extra)

    def placed(self, designs: Sequence[Sparse | None], count: int) -> Sparse:
        """The designs of the terms for `count` rows as one matrix over u. None leaves a term out."""
        parts = [sparse.csr_array((count, 0 if self.terms else 1))]
        for term, design in zip(self.terms, designs, strict=True):
            own = sparse.csr_array((count, 0) if design is None else design)
            parts.append(sparse.csr_array((own.data, own.indices, own.indptr), (count, term.structure.size)))
        return sparse.csr_array(sparse.hstack(parts, format="csr"))

    def values(self, z: Floats) -> dict[str, float]:
        return {hyper.name: hyper.value(each) for hyper, each in zip(self.hypers, z.tolist(), strict=True)}

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where entries of a symmetric matrix lie on the pattern."""
        return np.searchsorted(self._keys, self._key(rows, columns))

    def holds(self, rows: Ints, columns: Ints) -> bool:
        """Whether all of these entries lie on the pattern."""
        return bool((self._keys[self.places(rows, columns)] == self._key(rows, columns)).all())

    def prior_at(self, at: Values) -> "Prior":
        entries: list[Floats] = [np.ones(int(not self.terms))]
        logdet = 0.0
        for term in self.terms:
            variance, structure = at[term.variance.name], term.structure
            if term.df is None:
                entries.append(structure.entries(at) / variance)
                logdet += structure.logdet(at) - structure.rank * np.log(variance)
            else:
                entries.append(np.zeros(structure.size))
                logdet += structure.size * LOG_2PI
        flat = np.concatenate(entries)
        upper = np.zeros(len(self._keys))
        upper[self.prior_places] = flat
        matrix = sparse.coo_array((flat, (self.prior_rows, self.prior_columns)), shape=(self.size,) * 2)
        return Prior(upper, matrix, float(logdet))

    def term_entries(self) -> Iterator[tuple[Term, slice]]:
        """Each Gaussian term, with its entries among `prior_rows` and `prior_columns`."""
        start = 0
        for term in self.terms:
            end = start + len(term.structure.rows)
            if term.df is None:
                yield term, slice(start, end)
            start = end

    def total(self, eta: Floats, at: Values) -> float:
        return sum(likelihood.total(eta[rows], at) for likelihood, rows in self.blocks)

    def derivatives(self, eta: Floats, at: Values) -> tuple[Floats, Floats]:
        slope, curvature = np.hstack([own.derivatives(eta[rows], at) for own, rows in self.blocks])
        return slope, curvature

    def matched(self, q: Marginals, at: Values) -> tuple[Sites, float]:
        found = [likelihood.matched(q.take(rows), at) for likelihood, rows in self.blocks]
        sites = Sites(*np.hstack([(own.precision, own.linear) for own, _ in found]))
        return sites, sum(float(log_ratio.sum()) for _, log_ratio in found)

    def _key(self, rows: Ints, columns: Ints) -> Ints:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def _lay_out(self, extra: Sparse | None) -> None:
        """The pattern, and `products`, which takes the weights of the rows to the entries of Z′WZ on it."""
        lone, placed = (
            [np.zeros(int(not self.terms), np.intp)],
            list(zip(self.terms, self.starts, strict=False)),
        )
        self.prior_rows = np.concatenate(lone + [term.structure.rows + start for term, start in placed])
        self.prior_columns = np.concatenate(lone + [term.structure.columns + start for term, start in placed])
        entries = np.ones(len(self.prior_rows)), (self.prior_rows, self.prior_columns)
        z, present = self.z, abs(self.z.sign())
        wanted = [sparse.coo_array(entries, shape=(self.size,) * 2), present.T @ present]
        self.pattern = SparsePattern(*wanted, *([] if extra is None else [extra]))
        self._keys = self._key(self.pattern.rows, self.pattern.columns)
        self.prior_places = self.places(self.prior_rows, self.prior_columns)
        z.eliminate_zeros()
        lengths = np.diff(z.indptr)
        later = np.repeat(z.indptr[1:], lengths) - np.arange(z.nnz)
        first, second = spans(np.arange(z.nnz), later)
        starts = np.append(0, np.cumsum(lengths * (lengths + 1) // 2))
        pairs = z.data[first] * z.data[second], self.places(z.indices[first], z.indices[second]), starts
        self.products = sparse.csr_array(pairs, shape=(z.shape[0], len(self._keys)))
        largest = int(np.diff(self.starts).argmax()) if self.terms else 0
        shaft = np.searchsorted(self.starts[1:], np.arange(self.size), side="right") == largest
        self.solver = Arrow(self.pattern, shaft) if Arrow.suits(self.pattern, shaft) else self.pattern
        self.halves = 2.0 - (self.pattern.rows == self.pattern.columns)


def spans(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """For runs of whole numbers: the run that each member is of, and the members."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) + (starts - np.cumsum(lengths) + lengths)[run]


@dataclass(frozen=True, eq=False)
class Prior:
    """The precision Q of u: its `upper` entries on the pattern, as a `matrix`, and its log determinant."""

    upper: Floats
    matrix: Sparse
    logdet: float


class Constrained:
    """N(0, P⁻¹) given Cu = 0, whose covariance is P⁻¹ − `removed` `removed`′."""

    def __init__(self, factor: SparseFactor | ArrowFactor, constraints: Sparse) -> None:
        self.factor, self._constraints = factor, constraints
        solved = (
            factor.solve(constraints.T.toarray())
            if constraints.shape[0]
            else np.zeros((constraints.shape[1], 0))
        )
        self._root, logdet = _inverse_root(constraints @ solved)
        self.removed, self.logdet = solved @ self._root, factor.logdet + logdet

    def solve(self, columns: Floats) -> Floats:
        return self._projected(self.factor.solve(columns))

    def sample(self, normals: Floats) -> Floats:
        """Draws (n, k) from standard normals (k, n)."""
        return self._projected(self.factor.sample(normals).T)

    def _projected(self, u: Floats) -> Floats:
        return u - self.removed @ (self._root.T @ (self._constraints @ u)) if len(self._root) else u


class Normal:
    """The posterior covariance of (u, β) under sites of a given `precision`; or of u alone if β is `held`.

    With standard normal e, β deviates by `beta_root` e, the rows by `row_factor` e + Zv and u by
    `factor` e + v, where v is drawn from `given`.
    """

    def __init__(self, system: System, prior: Prior, precision: Floats, held: bool = False) -> None:
        self.system, self.prior = system, prior
        self.entries = prior.upper + precision @ system.products
        self.given = Constrained(system.solver.factorize(self.entries), system.constraints)
        x, root = (values[:, : 0 if held else None] for values in (system.x, system.model.prior.root))
        explained = self.given.solve(system.zt @ (precision[:, None] * x))
        rest = x - system.z @ explained
        # As sums of squares, which lose no digits where the effects explain nearly all of a covariate.
        gram = (rest.T * precision) @ rest + explained.T @ (prior.matrix @ explained).reshape(explained.shape)
        self.beta_root, logdet = _inverse_root(gram + root.T @ root)
        self.factor, self.row_factor = -explained @ self.beta_root, rest @ self.beta_root
        self.logdet = self.given.logdet + logdet

    def solve(self, on_u: Floats, on_beta: Floats) -> tuple[Floats, Floats]:
        """The covariance times a vector."""
        if not len(self.beta_root):
            return self.given.solve(on_u), np.zeros(len(on_beta))
        e = on_u @ self.factor + on_beta @ self.beta_root
        return self.given.solve(on_u) + self.factor @ e, self.beta_root @ e

    def mean(self, linear: Floats) -> tuple[Floats, Floats]:
        """The means of u and β for the sites' `linear` terms."""
        system, prior = self.system, self.system.model.prior
        return self.solve(system.zt @ linear, linear @ system.x + prior.target @ prior.root)

    @cached_property
    def row_variances(self) -> Floats:
        system, removed = self.system, self.system.z @ self.given.removed
        own = system.products @ (system.halves * self.given.factor.selected_inverse)
        return np.maximum(own - _squares(removed) + _squares(self.row_factor), 1e-100)

    def covariances(self, rows: Ints, columns: Ints, places: Ints, held: bool = False) -> Floats:
        """Entries of Var u, or of Var(u | β) if `held`, that lie at these `places` of the pattern."""
        found = self.given.factor.selected_inverse[places]
        for sign, factor in ((-1, self.given.removed), (1, self.factor[:, : 0 if held else None])):
            for column in factor.T:
                found += sign * column[rows] * column[columns]
        return found


def _squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", matrix, matrix)


def _inverse_root(gram: Floats) -> tuple[Floats, float]:
    """R with RR′ = gram⁻¹, and log det gram."""
    if not len(gram):
        return gram, 0.0
    lower = np.linalg.cholesky(gram)
    root = solve_triangular(lower, np.eye(len(gram)), lower=True, check_finite=False).T
    return root, 2 * float(np.log(np.diag(lower)).sum())
