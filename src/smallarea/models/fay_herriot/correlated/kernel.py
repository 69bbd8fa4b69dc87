"""The kernel for effects that are correlated over space, over time or across responses.

Each area has a block of effects with a `BlockStructure`, and optionally an effect that follows a
simultaneous autoregression. The analytic MSE is that of Singh, Shukla and Kundu (2005), Survey
Methodology 31, 183-195.
"""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from smallarea.base.arrays import Bools, Floats
from smallarea.base.notes import warn
from smallarea.models.fay_herriot.correlated.blocks import BlockCovariance, Cells
from smallarea.models.fay_herriot.correlated.conditional import ConditionalCovariance, Covariance
from smallarea.models.fay_herriot.correlated.spatial import Autoregression, SpatialCovariance
from smallarea.models.fay_herriot.correlated.terms import CORRELATION_BOUND, BlockStructure
from smallarea.numerics.kernel import Conditional, Normals

# Spatial effects that give the data less weight than this say nothing about their correlation.
_FAINT = 1e-4
# Sampling variances as shares of the typical one: as good as zero, and the least that keeps slopes accurate.
_EXACT, BLURRED = 1e-12, 1e-5


class LeastSquares:
    """Generalised least squares with covariance `v` and design `x` on the grid, shape (A, T, p)."""

    def __init__(self, v: Covariance, x: Floats) -> None:
        self.v, self.x = v, x

    @cached_property
    def solved_x(self) -> Floats:
        """V⁻¹X."""
        return self.v.solve(self.x)

    @cached_property
    def _lower(self) -> Floats:
        lower, failed = dpotrf(inner(self.x, self.solved_x), lower=1)
        if failed:
            raise np.linalg.LinAlgError("X′V⁻¹X is not positive definite.")
        return lower

    @cached_property
    def q(self) -> Floats:
        """Q = (X′V⁻¹X)⁻¹."""
        half = dtrtri(self._lower, lower=1)[0]
        return half.T @ half

    def coefficients(self, data: Floats) -> Floats:
        """β̂ for each column, shape (p, c)."""
        return self.q @ inner(self.solved_x, data)

    def residuals(self, data: Floats) -> Floats:
        """data − Xβ̂."""
        return data - self.x @ self.coefficients(data)

    def log_likelihood(self, residuals: Floats, solved: Floats, count: int, restricted: bool) -> float:
        """From r = y − Xβ̂ and V⁻¹r, on `count` sampled cells."""
        deviance = self.v.logdet + np.vdot(residuals, solved) + count * np.log(2 * np.pi)
        if restricted:
            deviance += 2 * np.log(self._lower.diagonal()).sum() - len(self.q) * np.log(2 * np.pi)
        return -float(deviance) / 2


def inner(first: Floats, second: Floats) -> Floats:
    """first′ @ second for columns on the grid."""
    cells = first.shape[0] * first.shape[1]
    return first.reshape(cells, -1).T @ second.reshape(cells, -1)


class CorrelatedKernel:
    """Implements `Kernel`. θ is (σ²ᵤ, ρ) if there is an `autoregression`, then the structure's parameters.

    The structure's parameters start at `offset`. `correlations` maps the position of each correlation in θ
    to those of the variances that it acts on.
    """

    _floor = _EXACT
    _blocks: BlockCovariance | None = None
    _latest: tuple[bytes, LeastSquares] | None = None
    _origin: tuple[bytes, LeastSquares] | None = None

    def __init__(
        self, x: Floats, cells: Cells, structure: BlockStructure, autoregression: Autoregression | None = None
    ) -> None:
        self.x, self.cells, self.structure, self.autoregression = x, cells, structure, autoregression
        self.sampled = cells.sampled
        self.psi = cells.of_sampled(cells.variances)
        self.offset = offset = 0 if autoregression is None else 2
        self.names = (*("sigma2_u", "rho")[:offset], *structure.names)
        self.lower = np.append([0, -CORRELATION_BOUND][:offset], structure.lower)
        self.upper = np.append([np.inf, CORRELATION_BOUND][:offset], structure.upper)
        self.correlations: dict[int, list[int]] = {1: [0]} if offset else {}
        if structure.correlation:
            self.correlations[len(self.names) - 1] = [offset + a for a in structure.correlated_terms]
        self._exact = cells.exact
        self._x = cells.pad(x[self.sampled])

    def at(self, theta: Floats) -> LeastSquares:
        """V and the least squares fit at θ. The latest is kept, and that which replicates start from."""
        theta = np.array(theta, dtype=float)
        for kept in (self._latest, self._origin):
            if kept is not None and kept[0] == theta.tobytes():
                return kept[1]
        fit = LeastSquares(self._covariance(theta, self._least(theta)), self._x)
        self._latest = theta.tobytes(), fit
        return fit

    def keep(self, theta: Floats) -> None:
        """Remember V at the θ that replicates start from."""
        self._origin = np.array(theta, dtype=float).tobytes(), self.at(theta)

    def freed(self, ys: Floats) -> Floats:
        """Data sets (n, m) on the grid, less their ordinary fit, which keeps the digits of a high mean."""
        x = self.x[self.sampled]
        return self.cells.pad(ys.T - x @ (x.T @ ys.T))

    def almost_exact(self) -> Bools:
        """The sampled cells with almost no sampling error, shape (A, T)."""
        return self.cells.observed & (self.cells.variances < BLURRED * self.cells.typical)

    def slot_variances(self, theta: Floats) -> Floats:
        """The variance of the effects in each slot, before any spatial spread, shape (T,)."""
        return np.diag(self.structure.matrix(theta[self.offset :])) + (theta[0] if self.offset else 0)

    def blurred(self) -> "CorrelatedKernel":
        """The same model with a small sampling error in the cells that have almost none."""
        other = copy(self)
        other._floor = BLURRED
        return other

    def solve(self, theta: Floats, columns: Floats) -> Floats:
        return self.cells.of_sampled(self.at(theta).v.solve(self.cells.pad(columns)))

    def marginal_variance(self, theta: Floats) -> Floats:
        """diag V, shape (m,)."""
        return self.cells.of_sampled(self.at(theta).v.effect_variances()) + self.psi

    def condition(self, theta: Floats, y: Floats) -> Conditional:
        fit, cells = self.at(theta), self.cells
        beta, effects = self._blup(fit, y[None])
        d = self.x - cells.of_all(fit.v.predict(self._x))
        g1 = cells.of_all(fit.v.g1(np.eye(cells.shape[1])))
        d[self._exact], g1[self._exact] = 0, 0
        residuals = fit.residuals(self.freed(y[None]))
        loglik = fit.log_likelihood(residuals, fit.v.solve(residuals), len(y), restricted=False)
        return Conditional(beta[:, 0], fit.q, effects[:, 0], g1, d, loglik, self.marginal_variance(theta))

    def predict(self, theta: Floats, ys: Floats) -> Floats:
        beta, effects = self._blup(self.at(theta), ys)
        return (self.x @ beta + effects).T

    def second_order(self, theta: Floats, restricted: bool) -> list[Floats]:
        """g₃ and the bias of g₁ (M,), which come from estimating θ."""
        terms = self.second_order_of(theta, restricted, np.eye(self.cells.shape[1]))
        return [np.where(self._exact, 0, self.cells.of_all(term)) for term in terms]

    def second_order_of(self, theta: Floats, restricted: bool, targets: Floats) -> tuple[Floats, Floats]:
        """g₃ and the bias of g₁, each (A, J), for the combinations `targets` (J, T) of each area's cells.

        The first T targets are the cells themselves.
        """
        fit = self.at(theta)
        steady = self._steady(theta)
        raised = self.cells.observed & (self.cells.variances < steady) & (steady > self._least(theta))
        if raised.any():
            fit = LeastSquares(self._covariance(theta, steady), self._x)
        directions, shift = self._errors_of_theta(fit, self._estimated(theta))
        own = slice(self.offset, None)
        bend = self.structure.curvature(theta[own], (directions.T @ directions)[own, own])
        g3, g4 = fit.v.second_order(directions, bend, targets)
        sampled = np.nonzero(self.cells.variances > 0)
        if _out_of_order(fit.v.g1(targets)[sampled], g3[sampled], g4[sampled]):
            g4 = np.zeros_like(g4)
        bias = g4 if restricted else g4 + fit.v.g1_slope(shift, targets)
        for term in (g3, bias):  # A precise cell stays near its direct estimate, whatever the error of θ.
            term[:, : len(steady)] *= np.divide(
                self.cells.variances, steady, out=np.ones(raised.shape), where=raised
            )
        return g3, bias

    def conditional_covariance(self, theta: Floats) -> ConditionalCovariance:
        return ConditionalCovariance.of(self.at(theta).v)

    def simulate_effects(self, theta: Floats, normals: Normals) -> Floats:
        return self.at(theta).v.simulate(normals)

    def simulate_errors(self, normals: Normals) -> Floats:
        return self.cells.simulate_errors(normals)

    def standardized_parts(self, theta: Floats, y: Floats) -> tuple[Floats, Floats]:
        """For a part Fz with standard z, the predictor of z is F′Py, with variance F′PF."""
        fit, cells = self.at(theta), self.cells
        residuals = fit.residuals(cells.pad(y[:, None]))
        solved = fit.v.solve(residuals)
        blocks = fit.v.inverse_blocks() - fit.solved_x @ fit.q @ fit.solved_x.mT

        def part(root: Floats) -> Floats:
            return _standardized((root.mT @ solved).ravel(), ((blocks @ root) * root).sum(axis=1).ravel())

        errors, effects = part(cells.error_root), part(cells.effect_root(fit.v.sigma))
        if isinstance(fit.v, SpatialCovariance) and fit.v.variance > 0:
            design = fit.v.innovations(self._x)
            variances = fit.v.innovation_variances() - ((design @ fit.q) * design).sum(axis=1)
            effects = np.append(effects, _standardized(fit.v.innovations(residuals)[:, 0], variances))
        # A part without variance is multiplied by 0 when it is simulated, so any values serve for it.
        return effects if len(effects) > 1 else errors, errors if len(errors) > 1 else effects

    def review(self, theta: Floats) -> dict[str, float]:
        values = dict(zip(self.names, map(float, theta), strict=True))
        for j, name in enumerate(self.names):
            if j in self.correlations and not theta[self.correlations[j]].any():
                values[name] = np.nan
            elif j in self.correlations and not self.lower[j] < theta[j] < self.upper[j]:
                warn(
                    f"The correlation {name} is at its bound of {theta[j]:g}, so the data say little about "
                    "it or the model does not suit them. An analytic MSE takes it as known: check it "
                    "with mse=sa.Bootstrap(), or use simpler effects."
                )
            elif theta[j] == self.lower[j]:
                warn(
                    f"The variance {name} is estimated at its bound of zero, so the estimates leave out "
                    "these effects and their MSE may be too small. Consider simpler effects."
                )
        if self.structure.has_covariances and _least_eigenvalue(self.structure.matrix(theta)) < 1e-8:
            warn(
                "The covariance matrix of the effects is at its bound: it is singular, as when two "
                "responses' effects have a correlation of ±1. Consider a simpler structure."
            )
        return values

    def _covariance(self, theta: Floats, least: Floats) -> Covariance:
        own, blocks = theta[self.offset :], self._blocks
        if blocks is None or len(own) or (blocks.least != least).any():
            sigma, derivatives = self.structure.matrix(own), self.structure.derivatives(own)
            self._blocks = blocks = BlockCovariance(self.cells, sigma, derivatives, least)
        if self.autoregression is None:
            return blocks
        return SpatialCovariance(blocks, self.autoregression, theta[0], theta[1])

    def _errors_of_theta(self, fit: LeastSquares, free: Bools) -> tuple[Floats, Floats]:
        """Rows whose outer products add up to the covariance of the estimate of θ, and its bias under ML."""
        products = fit.v.products(fit.solved_x)[free]
        seen = np.array([fit.q @ inner(fit.solved_x, product) for product in products])
        solved = np.array([fit.v.solve(product) @ fit.q for product in products])
        # The REML information is ½ tr(P∂ₐV P∂_bV), with P = V⁻¹ − V⁻¹XQX′V⁻¹.
        information = fit.v.information(free) + np.einsum("apq,bqp->ab", seen, seen) / 2
        information -= np.tensordot(products, solved, axes=([1, 2, 3], [1, 2, 3]))
        directions = _inverse_root(information) @ np.eye(len(free))[free]
        return directions, directions.T @ directions[:, free] @ np.einsum("app->a", seen) / -2

    def _steady(self, theta: Floats) -> Floats:
        """For each slot, the least sampling variance with which the second-order terms are found.

        They expand in a variance's error over V, which fails for an exact cell that has next to no effects.
        Such a cell counts as varying by that error, about √(2/m) of a typical sampling variance; by less as
        its effects' variance grows to a quarter of that. A block that is almost singular would leave no
        digits in the REML information.
        """
        cells, sigma = self.cells, self.structure.matrix(theta[self.offset :])
        own = np.diag(sigma) * _least_eigenvalue(sigma) if self.structure.names else theta[0]
        steady = np.maximum(_FAINT * cells.typical - own, self._least(theta))
        if not (exact := cells.observed & (cells.variances < _FAINT * cells.typical)).any():
            return steady
        blurred = self._covariance(theta, _FAINT * cells.typical + self._least(theta))
        precision = np.where(exact, np.einsum("itt->it", blurred.inverse_blocks()), 1e-300).max(axis=0)
        return np.maximum(
            steady, np.sqrt(2 / cells.observed.any(axis=1).sum()) * cells.typical - 4 / precision
        )

    def _least(self, theta: Floats) -> Floats:
        """For each slot, a sampling variance that is as good as zero, with which V can be inverted."""
        typical = self.cells.typical
        return self._floor * (
            typical if typical.all() else np.where(typical > 0, typical, self.slot_variances(theta))
        )

    def _estimated(self, theta: Floats) -> Bools:
        """The parameters whose error the MSE allows for: not a correlation at a bound, or without effects."""
        free = np.ones(len(theta), dtype=bool)
        for j, variances in self.correlations.items():
            free[j] = self.lower[j] < theta[j] < self.upper[j] and theta[variances].any()
        v = self.at(theta).v
        if isinstance(v, SpatialCovariance) and v.signal_share() < _FAINT:
            free[1] = False
        return free

    def _blup(self, fit: LeastSquares, ys: Floats) -> tuple[Floats, Floats]:
        """β̂ and the effects for data sets (n, m), shapes (p, n) and (M, n)."""
        ordinary, data = self.x[self.sampled].T @ ys.T, self.freed(ys)
        residuals = fit.residuals(data)
        effects = self.cells.of_all(fit.v.predict(residuals))
        effects[self._exact] = self.cells.of_all(residuals)[self._exact]
        return ordinary + fit.coefficients(data), effects


def _out_of_order(g1: Floats, g3: Floats, g4: Floats) -> bool:
    """Whether g₄ has outgrown the expansion that it comes from, in which it is of the size of g₃.

    g₄ takes the estimate of θ as unbiased. When a correlation is poorly determined, as in a short panel, the
    bias of that estimate cancels most of g₄, and subtracting it can leave a small fraction of the true MSE.
    """
    informed = g1 > 0
    third, fourth = (np.sum(term[informed] / g1[informed]) for term in (g3, g4))
    if abs(fourth) <= max(1.5 * third, 0.01 * informed.sum()):
        return False
    warn(
        "A correlation of the effects is poorly determined, so the analytic MSE leaves out its curvature "
        "term g4, which is then unreliable. More areas or periods, or simpler effects, would help."
    )
    return True


def _inverse_root(information: Floats) -> Floats:
    """Rows whose outer products add up to the inverse. Combinations that have no information are left out."""
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh((information + information.T) / (2 * np.outer(scale, scale)))
    known = values > 1e-9
    if not known.all():
        warn(
            "The data cannot tell the variance parameters apart, so other values fit them as well and the "
            "MSE may be too small. Use simpler effects."
        )
    return (vectors[:, known] / np.sqrt(values[known])).T / scale


def _standardized(values: Floats, variances: Floats) -> Floats:
    """The values over their standard deviations, without those that the data say nothing about."""
    informed = variances > 1e-9
    return values[informed] / np.sqrt(variances[informed])


def _least_eigenvalue(sigma: Floats) -> float:
    """Of the correlation matrix among the slots that have effects at all."""
    kept = np.diag(sigma) > 0
    scale = np.sqrt(np.diag(sigma)[kept])
    return float(np.linalg.eigvalsh(sigma[kept][:, kept] / np.outer(scale, scale)).min(initial=1))
