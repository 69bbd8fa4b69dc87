"""A block-diagonal covariance plus area effects u ~ N(0, σ²K⁻¹) with a sparse precision K.

With N the inverse of the blocks, n = NZ, D = Z′NZ (diagonal) and M = K + σ²D, everything follows from one
sparse factor: V⁻¹ = N − σ² nM⁻¹n′, det V = det M/(det K det N), and Var(u | y) = σ²M⁻¹. The two spatial
parameters (σ², ρ) come before those of the blocks.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Bools, Floats
from smallarea.base.types import Sparse
from smallarea.models.fay_herriot.correlated.blocks import BlockCovariance
from smallarea.numerics.kernel import Normals
from smallarea.numerics.sparse import SparseFactor, SparsePattern

# Steps of the central differences, as bounds on the relative change in V. Second differences take the
# longer step because they lose twice as many digits to rounding.
_FIRST_STEP = 1e-5
_SECOND_STEP = 3e-3
# Up to this many areas W is multiplied as a dense matrix. Beyond, the steps, which are bounded for all areas
# together, are so short for each that a difference to one side is as good as a central one.
SMALL_MAP = 150


class Autoregression:
    """K(ρ) = (I − ρW)′(I − ρW), for W the row-standardised adjacency matrix. An island has a zero row."""

    def __init__(self, adjacency: Sparse) -> None:
        self.weights = weights = sparse.csr_array(adjacency, dtype=float, copy=True)
        sums = weights @ np.ones(weights.shape[0])
        weights.data /= np.repeat(np.where(sums > 0, sums, 1), np.diff(weights.indptr))
        transposed = weights.T
        square = transposed @ weights
        self.pattern = SparsePattern(weights, square, inverted=True)
        self._linear = -self.pattern.values(weights) - self.pattern.values(transposed)
        self.bend = 2 * self.pattern.values(square)
        self._lag = weights.toarray() if len(sums) <= SMALL_MAP else weights
        self._transposed = self._lag.T

    def precision(self, rho: float) -> Floats:
        """K, on the pattern."""
        return self.pattern.plus_diagonal(rho * self._linear + rho**2 / 2 * self.bend, 1.0)

    def slope(self, rho: float) -> Floats:
        """K′ = ∂K/∂ρ, on the pattern. K″ is `bend`."""
        return self._linear + rho * self.bend

    def whitener(self, rho: float) -> Sparse:
        """I − ρW."""
        return sparse.eye_array(self.pattern.size) - rho * self.weights

    def colour(self, rho: float, columns: Floats) -> Floats:
        """(I − ρW)′ @ columns."""
        return columns - rho * (self._transposed @ columns)

    def slope_times(self, rho: float, columns: Floats) -> Floats:
        """K′ @ columns."""
        lagged = self._lag @ columns
        return self._transposed @ (2 * rho * lagged - columns) - lagged

    def times(self, rho: float, columns: Floats) -> Floats:
        """K @ columns."""
        return self.colour(rho, columns - rho * (self._lag @ columns))


class SpatialCovariance:
    """V = blocks + σ² ZK⁻¹Z′, with the methods of `BlockCovariance`."""

    def __init__(self, blocks: BlockCovariance, sar: Autoregression, variance: float, rho: float) -> None:
        self.blocks, self.sar, self.variance, self.rho = blocks, sar, variance, rho
        self.sigma, self.cells = blocks.sigma, blocks.cells
        self._precision, self._slope = sar.precision(rho), sar.slope(rho)
        self._room = 1 - abs(rho)
        self._here = _Posterior(blocks, sar.pattern, self._precision, variance)
        self._cancels = variance * self._here.total.max() > 100 * self._room**2

    @cached_property
    def prior(self) -> SparseFactor:
        """The factor of K."""
        return self.sar.pattern.factorize(self._precision)

    @property
    def logdet(self) -> float:
        return self.blocks.logdet + self._here.factor.logdet - self.prior.logdet

    def solve(self, data: Floats) -> Floats:
        """V⁻¹ @ data."""
        scores = self._scores(data)
        solved = self.blocks.solve(data - self.variance * scores[:, None])
        if not self._cancels:
            return solved
        # Z′V⁻¹data = K scores. Imposing it restores the digits that a tiny sampling variance cancels.
        gap = self.sar.times(self.rho, scores) - solved.sum(axis=1)
        return solved + self.blocks.sums[2] * gap[:, None]

    def predict(self, data: Floats) -> Floats:
        """L @ data with L = GV⁻¹."""
        effects = self.variance * self._scores(data)[:, None]
        return effects + self.blocks.predict(data - effects)

    def products(self, data: Floats) -> Floats:
        """∂ₐG @ data, shape (k, A, T, c)."""
        spread = self.prior.solve(data.sum(axis=1))
        sloped = self.prior.solve(self.sar.slope_times(self.rho, spread))
        products = np.empty((2 + len(self.blocks.derivatives), *data.shape))
        products[0], products[1] = spread[:, None], -self.variance * sloped[:, None]
        products[2:] = self.blocks.products(data)
        return products

    def traces(self) -> Floats:
        """tr(V⁻¹∂ₐV), shape (k,)."""
        return self._own_traces

    def inverse_blocks(self) -> Floats:
        """The diagonal blocks of V⁻¹."""
        here = self._here
        outer = here.weights[:, :, None] * here.weights[:, None, :]
        return self.blocks.inverse - self.variance * here.factor.inverse_diagonal[:, None, None] * outer

    def effect_variances(self) -> Floats:
        """diag G, shape (A, T)."""
        return self.variance * self.prior.inverse_diagonal[:, None] + self.blocks.effect_variances()

    def conditional_times(self, data: Floats) -> Floats:
        """(G − LG) @ data, for data on all cells."""
        h = self.blocks.remainder.sum(axis=2, keepdims=True)
        shared = self._here.factor.solve((h * data).sum(axis=1))[:, None]
        return self.blocks.conditional_times(data) + self.variance * h * shared

    def g1(self, targets: Floats) -> Floats:
        """The conditional variances, shape (A, J)."""
        return self._here.g1(targets)

    def simulate(self, normals: Normals) -> Floats:
        """Effects, shape (n, M). Those of the areas are σ(I − ρW)⁻¹z for standard draws z."""
        spatial = np.sqrt(self.variance) * self.prior.solve(self.sar.colour(self.rho, normals.areas().T))
        effects = spatial[self.cells.area].T
        return effects + self.blocks.simulate(normals) if len(self.blocks.derivatives) else effects

    def innovations(self, data: Floats) -> Floats:
        """The predictor of (I − ρW)u/σ, shape (A, c)."""
        return np.sqrt(self.variance) * (self.sar.whitener(self.rho) @ self._scores(data))

    def innovation_variances(self) -> Floats:
        """The variances of `innovations` when the data have covariance V."""
        whitener = self.sar.whitener(self.rho)
        inverse = self.sar.pattern.matrix(self._here.factor.selected_inverse)
        return 1 - ((whitener @ inverse) * whitener).sum(axis=1)

    def signal_share(self) -> float:
        """The average weight that the area effects' predictor gives to the data, from 0 to 1."""
        return self.variance * float(np.mean(self._here.total * self._here.factor.inverse_diagonal))

    def information(self, free: Bools) -> Floats:
        """½ tr(V⁻¹∂ₐV V⁻¹∂_bV) among the `free` parameters.

        Row b is −½ the derivative of the traces as V alone moves along ∂_bV. The direction of ρ is not
        sparse, so its row comes from symmetry and from ½ tr(((K⁻¹ − M⁻¹)K′)²).
        """
        information = np.zeros((len(free), len(free)))
        for b in np.flatnonzero(free):
            if b != 1:
                information[b] = -self._traces_along(self._move(np.eye(len(free))[b])) / 2
        if free[1]:
            # The trace for ρ holds a factor σ², which must not move with V.
            information[0, 1] += self.traces()[1] / (2 * self.variance)
            information[1] = information[:, 1]
            squares = self._square_trace(self.prior) + self._square_trace(self._here.factor)
            information[1, 1] = squares / 2 - self._through_prior[1]
        return (information + information.T)[np.ix_(free, free)] / 2

    def g1_slope(self, shift: Floats, targets: Floats) -> Floats:
        """The derivative of g₁ as θ moves along `shift`, shape (A, J)."""
        return self._g1_along(self._move(shift), abs(shift[1]) / self._room, targets)

    def second_order(self, directions: Floats, bend: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """g₃ and g₄, from differences of g₁. The arguments are those of `BlockCovariance`.

        Along a path on which G is linear, ½∂²g₁ = −g₃, and g₄ is the derivative of g₁ along ½ΣC_ab∂²_abG.
        Sparse changes of K give both, but for one term with K′K⁻¹K′, which is added to each.
        """
        covariance = directions.T @ directions
        g3 = np.zeros_like(g1 := self.g1(targets))
        slope, curve = 0.0, 0.0
        if covariance[1, 1] > 0:
            scale = covariance[1, 1] * self.variance * self._through_prior[0]
            g3 += scale[:, None] * self._here.loadings(targets) ** 2
            slope, curve = covariance[0, 1] / self.variance, covariance[1, 1] / 2
        drift = (bend / 2, 0.0, slope * self._slope + curve * self.sar.bend)
        g4 = g3 + self._g1_along(drift, (abs(slope) + curve / self._room) / self._room, targets)
        for direction in directions:
            block, variance, precision = self._move(direction)
            strain = self.blocks.strain(block) + abs(variance) * self.traces()[0]
            step = _SECOND_STEP / max(1.0, 6 * abs(direction[1]) / self._room, strain / 30)
            for signed in (-step, step):
                damping = 1 - signed * variance / self.variance if direction[1] else 1.0
                g3 += (g1 - self._moved((block, variance, damping * precision), signed).g1(targets)) / (
                    2 * step**2
                )
        return np.maximum(g3, 0), g4

    def _g1_along(self, move: "_Move", in_precision: float, targets: Floats) -> Floats:
        """The derivative of g₁ along a move, whose relative change of K is at most `in_precision`."""
        size = self._size(move) + in_precision
        if size == 0:
            return np.zeros((self.sar.pattern.size, len(targets)))
        return self._derivative(
            lambda e: self._moved(move, e).g1(targets), self.g1(targets), _FIRST_STEP / size
        )

    def _traces_along(self, move: "_Move") -> Floats:
        step = _FIRST_STEP / self._size(move)
        return self._derivative(lambda e: self._traces(self._moved(move, e)), self.traces(), step)

    def _scores(self, data: Floats) -> Floats:
        """M⁻¹n′data, the predicted area effects over σ²."""
        return self._here.factor.solve(np.einsum("it,itc->ic", self._here.weights, data))

    @cached_property
    def _own_traces(self) -> Floats:
        return self._traces(self._here)

    @cached_property
    def _has_digits_to_spare(self) -> bool:
        """With faint effects, or a cell that is almost exact, the information is a small difference."""
        return self.signal_share() > 0.1 and self._here.total.max() < 100 * self._here.total.mean()

    def _derivative(self, along: Callable[[float], Floats], here: Floats, step: float) -> Floats:
        """Of a function that is `here` at zero."""
        if self.sar.pattern.size > SMALL_MAP and self._has_digits_to_spare:
            return (along(step / 10) - here) / (step / 10)
        return (along(step) - along(-step)) / (2 * step)

    def _traces(self, at: "_Posterior") -> Floats:
        inverse = at.factor.selected_inverse
        rho = self.sar.pattern.trace(inverse - self.prior.selected_inverse, self._slope)
        spatial = np.array([at.total @ at.factor.inverse_diagonal, rho])
        if not len(self.blocks.derivatives):
            return spatial
        return np.append(spatial, np.einsum("st,ast->a", at.summed_inverse(), self.blocks.derivatives))

    def _move(self, direction: Floats) -> "_Move":
        block = np.einsum("a,ast->st", direction[2:], self.blocks.derivatives)
        return block, float(direction[0]), direction[1] * self._slope

    def _size(self, move: "_Move") -> float:
        """A bound on the relative change in V from a move of Σ and σ²."""
        product = self._here.summed_inverse() @ move[0]
        size = np.sqrt(abs(np.sum(product * product.T))) + abs(move[1]) * self.traces()[0]
        return float(size)

    def _moved(self, move: "_Move", step: float) -> "_Posterior":
        blocks, precision = self.blocks.shifted(step * move[0]), self._precision + step * move[2]
        return _Posterior(blocks, self.sar.pattern, precision, self.variance + step * move[1])

    def _square_trace(self, factor: SparseFactor) -> float:
        """tr((Q⁻¹K′)²) = −∂ tr((Q + εK′)⁻¹K′)/∂ε."""
        pattern = self.sar.pattern

        def inverse(step: float) -> Floats:
            return pattern.factorize(factor.values + step * self._slope).selected_inverse

        return -pattern.trace(
            self._derivative(inverse, factor.selected_inverse, 1e-5 * self._room), self._slope
        )

    @cached_property
    def _through_prior(self) -> tuple[Floats, float]:
        """diag(M⁻¹K′K⁻¹K′M⁻¹) and tr(M⁻¹K′K⁻¹K′).

        They are the leading terms in ε of the blocks of the inverse of [[M, εK′], [εK′, K]], which is sparse.
        One small ε balances the next term against rounding; two larger ones cancel it, for more digits.
        """
        pattern, posterior = self.sar.pattern, self._here.factor
        steps = [(4 / 3, 1e-3 * self._room), (-1 / 3, 2e-3 * self._room)]
        diagonal, trace = np.zeros(pattern.size), 0.0
        for weight, step in [(1, 1e-4)] if self._has_digits_to_spare and self._room > 0.1 else steps:
            blocks = np.column_stack(
                [posterior.values, step * self._slope, step * self._slope, self._precision]
            )
            inverse = pattern.block_inverse(blocks.reshape(-1, 2, 2))
            diagonal += weight * (inverse[pattern.diagonal, 0, 0] - posterior.inverse_diagonal) / step**2
            trace -= weight * pattern.trace(inverse[:, 0, 1] + inverse[:, 1, 0], self._slope) / (2 * step)
        return diagonal, trace


# A change of Σ, of σ² and of K.
_Move = tuple[Floats, float, Floats]


class _Posterior:
    """The factor of M = K + σ²D, for any K on the pattern."""

    def __init__(
        self, blocks: BlockCovariance, pattern: SparsePattern, precision: Floats, variance: float
    ) -> None:
        self._blocks, self._variance = blocks, variance
        self.weights, self.total, _ = blocks.sums
        self.factor = pattern.factorize(pattern.plus_diagonal(precision, variance * self.total))

    def summed_inverse(self) -> Floats:
        """The sum of the diagonal blocks of V⁻¹."""
        shared = (self.weights.T * self.factor.inverse_diagonal) @ self.weights
        return self._blocks.inverse.sum(axis=0) - self._variance * shared

    def loadings(self, targets: Floats) -> Floats:
        """How much of an error in the area effect reaches each target, shape (A, J)."""
        return self._blocks.remainder.sum(axis=2) @ targets.T

    def g1(self, targets: Floats) -> Floats:
        shared = self._variance * self.factor.inverse_diagonal[:, None]
        return self._blocks.g1(targets) + shared * self.loadings(targets) ** 2
