"""From a fit to the joint distribution of area means.

The link of an area's mean is a linear function t of the latent variables plus a remainder of the second
order. The moments of t are exact, its skew comes from that of the rows, and some draws measure the
remainder, where an area has several cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.progress import progress_bar
from smallarea.base.types import Sparse
from smallarea.models.multilevel.clusters import TOGETHER, Clusters
from smallarea.models.multilevel.engine import Fit
from smallarea.models.multilevel.evidence import State, state_at
from smallarea.models.multilevel.families import sums_by
from smallarea.models.multilevel.hyper import Values
from smallarea.models.multilevel.joint import Joint, SparseNormal
from smallarea.models.multilevel.links import LINKS
from smallarea.models.multilevel.multinomial import contrasts
from smallarea.models.multilevel.reduction import Reduction
from smallarea.models.multilevel.sites import Rowwise, normalized
from smallarea.models.multilevel.system import System, spans
from smallarea.numerics.mixture import Mixture, bends_for
from smallarea.numerics.random import generator

_STORED = 3e6  # numbers, for the correlations at the nodes
_EVALUATED = 3e7  # cells times pairs of draws


@dataclass(frozen=True, eq=False)
class Targets:
    """C cells of given `sizes` in the areas `codes`. A target is an area's mean of the inverse link.

    `x` and `designs`, one for each term, have a row for each of the `depth` predictors and each cell, the
    cells running fastest. A term whose design is None is integrated out: its variance times
    `hidden[term]` is noise for `Link.parts`. `members` gives the target of each row of the data, or −1.
    With several predictors, the targets are the log odds of each pair of categories in each area.
    With `together`, each target is corrected by the exact likelihood of the rows that move with it.
    The effects of `private` terms count in the targets, but the result must not hold them.
    """

    link: str
    codes: Ints
    sizes: Floats
    x: Floats
    designs: Sequence[Sparse | None]
    members: Ints
    hidden: dict[int, Floats] = field(default_factory=dict)
    depth: int = 1
    together: bool = False
    private: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Prediction:
    """The `joint` distribution of the targets on the scale of the link, and the latent variables' moments.

    `unseen` marks the targets that hold an effect without data.
    """

    joint: Joint
    unseen: Bools
    beta: Mixture
    beta_covariance: Floats
    effects: Floats
    effect_variances: Floats
    beta_roots: Floats  # (K, p, p), with RR′ = Var β at each node
    fit: Fit  # with the weights that the targets have corrected


def predict(
    fit: Fit, targets: Targets, seed: int = 0, each: Callable[[State], None] | None = None
) -> Prediction:
    """The posterior of the targets. After maximum likelihood it allows for the errors of the estimates.

    `each` is called with the state at each node in turn, for a caller that needs more of it.
    """
    linear = _Linear(fit.system, targets, fit.central)
    system, weights = linear.system, fit.weights
    chosen, nearest = _representatives(fit, len(system.halves) + linear.x.size)
    nodes, normals, latent = [], [], []
    reduction = Reduction(fit.system, system, linear.loadings, {*targets.hidden, *targets.private})
    own, pairs = np.arange(system.size), _pairs_needed(linear, fit, seed)
    with progress_bar("Predicting", len(weights)) as advance:
        for k, weight in enumerate(weights):
            same = system is fit.system and k == weights.argmax()
            state = fit.central if same else state_at(system, fit.z[k], fit.sites[k])
            node = _Node(linear, state, fit.drift, fit.clusters)
            nodes.append(node.moments(generator(seed, k), int(np.ceil(pairs * weight))))
            if k in chosen:
                normals.append(reduction.normal(state.normal.entries, node.factor, np.sqrt(node.variance)))
            root = state.normal.beta_root
            variances = state.normal.covariances(own, own, system.pattern.diagonal)
            latent.append((state.beta, root, state.u, variances))
            if each is not None:
                each(state)
            advance(1)
    weights, total = normalized(np.log(weights) + [node.log_ratio for node in nodes])
    if fit.beta is None and targets.together:
        fit = replace(fit, weights=weights, log_evidence=fit.log_evidence + float(total))
    betas, roots, effects, variances = map(np.array, zip(*latent, strict=True))
    covariances = roots @ roots.transpose(0, 2, 1)
    if fit.beta is not None and fit.drift is not None:
        betas, covariances = (
            fit.beta[None],
            covariances + fit.drift[system.size :] @ fit.drift[system.size :].T,
        )
    beta, u = Mixture(weights, betas, np.einsum("kii->ki", covariances)), Mixture(weights, effects, variances)
    covariance = np.tensordot(weights, covariances, 1) + ((betas - beta.mean).T * weights) @ (
        betas - beta.mean
    )
    joint = _joint(linear, reduction, weights, nodes, tuple(normals), nearest)
    return Prediction(joint, linear.unseen, beta, covariance, u.mean, u.variance, roots, fit)


def _pairs_needed(linear: "_Linear", fit: Fit, seed: int) -> float:
    """The pairs of opposite draws that fix the remainder's mean to 0.01 standard deviations, by a trial."""
    if not linear.curved:
        return 0.0
    k = int(fit.weights.argmax())
    state = fit.central if linear.system is fit.system else state_at(linear.system, fit.z[k], fit.sites[k])
    node = _Node(linear, state, None, None)
    shares = node.moments(generator(seed), 8).even.var(axis=0) / node.variance
    wanted = 2 ** np.ceil(np.log2(max(1e4 * np.quantile(shares, 0.9), 16)))
    afforded = min(_EVALUATED / len(linear.targets.x), _STORED / 3 / len(linear.x), 1024)
    return float(min(wanted, max(afforded, 16)))


class _Linear:
    """The targets' linear parts, t = `x` β + `loadings` u, from the slopes at one state."""

    def __init__(self, system: System, targets: Targets, state: State) -> None:
        self.targets, self.system, self.link = targets, system, LINKS[targets.link]
        self.z = system.placed(targets.designs, len(targets.x))
        cells = len(targets.codes)
        self.sums = sparse.csr_array((targets.sizes, (targets.codes, np.arange(cells))))
        self.curved = targets.link != "identity" and (cells > self.sums.shape[0] or bool(targets.hidden))
        self._contrasts = contrasts(targets.depth + 1)
        self.slopes = self._slopes(self.z @ state.u + targets.x @ state.beta, state.at)
        if targets.depth > 1:
            pairs = sparse.kron(self._contrasts, sparse.eye_array(self.sums.shape[0]), format="csr")
            self.slopes = sparse.csr_array(pairs @ self.slopes)
        self.x, self.loadings = self.slopes @ targets.x, sparse.csr_array(self.slopes @ self.z)
        self.unseen_levels = abs(system.z[: len(system.model.x)]).sum(axis=0) == 0
        self.unseen = abs(self.loadings) @ self.unseen_levels > 0
        self._plan_covariances()

    def exact(self, eta: Floats, at: Values) -> Floats:
        """The link of each area's mean."""
        if not self.curved:
            return self.slopes @ eta
        logs = np.log(self.sums @ self._parts(eta, at).T).T
        return (self._contrasts @ (logs[1:] - logs[0])).ravel()

    def covariances(self, state: State) -> tuple[Floats, Floats]:
        """Given β: the variances of t, and the covariance of each row in `inside` with its own target."""
        if self._pairs is None:
            found: Floats = np.empty(len(self._needed.row))
            step = max(24, 4_000_000 // self.system.size)
            for start in range(0, len(self.x), step):
                solved = state.normal.given.solve(self.loadings[start : start + step].T.toarray())
                own = slice(*np.searchsorted(self._needed.row, [start, start + step]))
                found[own] = solved[self._needed.col[own], self._needed.row[own] - start]
        else:
            which, rows, columns, places, values = self._pairs
            products = values * state.normal.covariances(rows, columns, places, held=True)
            found = sums_by(which, products, len(self._needed.row))
        return self._on_targets @ found, self._on_rows @ found

    def _parts(self, eta: Floats, at: Values) -> Floats:
        shape, terms = (self.targets.depth, -1), self.system.terms
        added = [at[terms[term].variance.name] * squares for term, squares in self.targets.hidden.items()]
        return self.link.parts(eta.reshape(shape), np.sum(added, axis=0) if added else None)

    def _slopes(self, eta: Floats, at: Values) -> Sparse:
        """The derivatives of the targets in the cells' predictors."""
        depth = self.targets.depth
        if not self.curved:
            return sparse.csr_array(sparse.block_diag([self.sums / self.sums.sum(axis=1)[:, None]] * depth))
        totals = (self.sums @ self._parts(eta, at).T).T[:, self.targets.codes]
        columns = []
        for step in np.repeat(1e-4 * np.eye(depth), len(self.targets.codes), axis=1):
            relative = (self._parts(eta + step, at) - self._parts(eta - step, at)) / (2e-4 * totals)
            columns.append(sparse.vstack([self.sums * each for each in relative[1:] - relative[0]]))
        return sparse.csr_array(sparse.hstack(columns))

    def _plan_covariances(self) -> None:
        """Cov(t, u) is needed where t or one of its rows has a loading. Take the cheaper of two ways there:
        the selected inverse on a pattern with room for it, or a solve for each target.
        """
        system, loadings, members = self.system, self.loadings, self.targets.members
        for _, rows in system.blocks[1:]:  # a t effect goes with the target that it weighs most in
            members = np.append(members, abs(loadings @ system.z[rows].T).argmax(axis=0).ravel())
        self.inside = np.flatnonzero(members >= 0)
        self.members = members[self.inside]
        own, mine = system.z[self.inside].tocoo(), loadings.tocoo()
        keys = [self.members[own.row], mine.row]
        keys = [
            key.astype(np.int64) * system.size + part.col for key, part in zip(keys, (own, mine), strict=True)
        ]
        needed, places = np.unique(np.concatenate(keys), return_inverse=True)
        self._needed = sparse.coo_array(
            (np.ones(len(needed)), np.divmod(needed, system.size)), loadings.shape
        )
        self._on_rows = sparse.csr_array(
            (own.data, (own.row, places[: own.nnz])), (len(self.inside), len(needed))
        )
        self._on_targets = sparse.csr_array(
            (mine.data, (mine.row, places[own.nnz :])), (len(self.x), len(needed))
        )
        lengths = np.diff(loadings.indptr)[self._needed.row]
        self._pairs = None
        if lengths.sum() < 0.3 * system.size * len(self.x):
            which, entries = spans(loadings.indptr[self._needed.row], lengths)
            rows, columns = self._needed.col[which], loadings.indices[entries]
            if not system.holds(rows, columns):
                extra = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(system.size,) * 2)
                self.system = System(system.model, extra)
            self._pairs = which, rows, columns, self.system.places(rows, columns), loadings.data[entries]


class _Node:
    """The targets at one node of the hyperparameters."""

    def __init__(
        self, linear: _Linear, state: State, drift: Floats | None, clusters: Clusters | None
    ) -> None:
        self._linear, self._state, self._clusters = linear, state, clusters
        normal, size = state.normal, linear.system.size
        self._shared = self.factor = linear.x @ normal.beta_root + linear.loadings @ normal.factor
        if drift is not None:
            # Twice, as in Prasad and Rao (1990): the variance at the estimate falls short by as much.
            moved = linear.loadings @ drift[:size] + linear.x @ drift[size:]
            self.factor = np.hstack([self.factor, np.sqrt(2) * moved])
        given, self._with_rows = linear.covariances(state)
        self._conditional = np.maximum(given + (self._shared**2).sum(axis=1), 1e-100)
        self.variance = np.maximum(given + (self.factor**2).sum(axis=1), 1e-100)

    def moments(self, random: np.random.Generator, pairs: int) -> "_Moments":
        linear, state = self._linear, self._state
        eta = linear.z @ state.u + linear.targets.x @ state.beta
        mean = linear.exact(eta, state.at)
        t, up, down = np.zeros((3, max(pairs, 1), len(mean)))
        if linear.curved:
            e = random.standard_normal((pairs, len(state.beta))).T
            u = state.normal.given.sample(random.standard_normal((pairs, len(state.u))))
            u, beta = u + state.normal.factor @ e, state.normal.beta_root @ e
            t = (linear.loadings @ u + linear.x @ beta).T
            for draw in range(pairs):
                apart = linear.z @ u[:, draw] + linear.targets.x @ beta[:, draw]
                up[draw], down[draw] = (linear.exact(eta + sign * apart, state.at) - mean for sign in (1, -1))
        (shift, spread, third, log_ratio), heavy = self._cumulants(), self._heavy() / self.variance
        return _Moments(
            mean + shift, self.variance, spread, third, heavy, t, (up - down) / 2, (up + down) / 2, log_ratio
        )

    def _cumulants(self) -> tuple[Floats, Floats, Floats, float]:
        """The shift of t, the factor on its variance, its third cumulant, and the log factor on the weight.

        The third cumulant sums those of the rows, each times the cube of t's regression on it. A target's own
        rows are taken exactly, and the others through the coefficients' common direction.
        """
        linear, normal, at, count = self._linear, self._state.normal, self._state.at, len(self.variance)
        shift, spread, log_ratio = np.zeros(count), np.ones(count), 0.0
        if linear.system.exact:
            return shift, spread, np.zeros(count), log_ratio
        q, (family, data) = self._state.marginals, linear.system.blocks[0]
        own = [block.third_cumulants(q.take(rows), at) for block, rows in linear.system.blocks]
        weights = np.where(q.variance > 1e-50, np.concatenate(own) / q.variance**3, 0)
        common = abs(q.sites.precision[data]) @ normal.row_factor[data]
        common /= np.linalg.norm(common) + 1e-300
        on_rows, on_targets = normal.row_factor @ common, self._shared @ common
        rows, members = linear.inside, linear.members
        exact = self._with_rows + np.einsum("ij,ij->i", normal.row_factor[rows], self._shared[members])
        rough, third = on_rows[rows] * on_targets[members], on_targets**3 * (weights @ (on_rows**2 * on_rows))
        correlations = exact / np.sqrt(self._conditional[members] * q.variance[rows])
        joined = (rows < data.stop) & (correlations > TOGETHER)
        joined &= np.bincount(members[joined], minlength=count)[members] > 1
        if linear.targets.together and isinstance(family, Rowwise) and not family.exact and joined.any():
            (which, groups), among = np.unique(members[joined], return_inverse=True), rows[joined]
            variance = self._conditional[which]
            found = family.take(among).together(q.take(among), at, groups, correlations[joined], variance)
            shift[which], spread[which], log_ratio = found[0] * np.sqrt(variance), found[1], found[3].sum()
            if self._clusters is not None:  # These rows have had a part of the correction already.
                log_ratio -= self._clusters.log_ratios(self._state)[among].sum()
            third[which] += found[2] * variance**1.5
            exact[joined] = 0
        third += np.bincount(members, weights[rows] * (exact**2 * exact - rough**2 * rough), count)
        return shift, spread, third, log_ratio

    def _heavy(self) -> Floats:
        system, scales = self._linear.system, np.zeros(self._linear.system.size)
        for term, start in zip(system.terms, system.starts, strict=False):
            if term.df is not None:
                scales[start : start + term.structure.size] = self._state.at[term.variance.name]
        return self._linear.loadings.power(2) @ (scales * self._linear.unseen_levels)


class _Moments(NamedTuple):
    """Of each target at a node: its value at the mean, the variance of t with a factor on it, its third
    cumulant, and the share of the variance that is `heavy`.

    For pairs of opposite draws: `t`, and the `odd` and `even` parts of the change.
    """

    mean: Floats
    variance: Floats
    spread: Floats
    third: Floats
    heavy: Floats
    t: Floats
    odd: Floats
    even: Floats
    log_ratio: float


def _joint(
    linear: _Linear,
    reduction: Reduction,
    weights: Floats,
    nodes: list[_Moments],
    normals: tuple[SparseNormal, ...],
    nearest: Ints,
) -> Joint:
    """Put the nodes together. The part of the remainder that goes with t² bends the marginals. Each draw of
    the rest is a component of its own, which keeps its shape and what the areas share of it.
    """
    counts = np.array([len(node.t) for node in nodes])
    of = np.repeat(np.arange(len(nodes)), counts)
    means, variances, spreads, thirds, heavy = (np.array([node[j] for node in nodes])[of] for j in range(5))
    weights, skewness = (weights / counts)[of], thirds / (variances * spreads) ** 1.5
    if linear.curved:
        t, odd, even = (np.vstack([node[j] for node in nodes]) for j in range(5, 8))
        squares = t**2 - variances
        centred = squares - weights @ squares
        curve = weights @ (even * centred) / np.maximum(weights @ centred**2, 1e-300)
        ratio = weights @ odd**2 / np.maximum(weights @ t**2, 1e-300)
        straight, bent = ratio * variances, curve * variances
        means, variances = means + even - curve * squares, np.maximum(straight + 2 * bent**2, 1e-100)
        skewness = skewness + (6 * straight * bent + 8 * bent**3) / variances**1.5
    bends = bends_for(np.clip(skewness, -3, 3)) if skewness.any() else None
    df = min((term.df for term in linear.system.terms if term.df is not None), default=0.0)
    loadings, constraints = reduction.kept(linear.loadings), reduction.kept(linear.system.constraints)
    marginals, tails = Mixture(weights, means, variances * spreads, None, bends), np.minimum(heavy, 1)
    return Joint(marginals, loadings, constraints, normals, nearest[of], tails if tails.any() else None, df)


def _representatives(fit: Fit, numbers: int) -> tuple[Ints, Ints]:
    """The nodes whose correlations are kept, and the nearest of them for each node."""
    points = np.linalg.solve(fit.root, fit.z.T).T if len(fit.z) > 1 else fit.z
    chosen, gaps = [], np.full(len(points), 1e9)
    for _ in range(min(len(points), int(np.clip(_STORED / numbers, 5, 24)))):
        chosen.append(int((fit.weights * gaps).argmax()))
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    kept = np.unique(chosen)
    # Rounded, so that the ties of a lattice are not broken by the last digits.
    return kept, ((points[:, None] - points[kept]) ** 2).sum(axis=2).round(5).argmin(axis=1)
