"""The nested error model (Battese, Harter and Fuller 1988) on arrays.

    y = x′β + u + e,    Var u = σ²ᵤ a for each area,    Var e = σ²ₑ k for each unit.

An area's mean is weighted by 1/k, or by w/k with survey weights w (You and Rao 2002). Its error has variance
σ²ₑ/n for an effective size n, which is the number of units when there are neither weights nor scales. Then
γ = σ²ᵤa/(σ²ᵤa + σ²ₑ/n) and û = γ(ȳ − x̄′β̂). An area without sample has n = γ = û = 0.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import ConvergenceError, InputError, counted
from smallarea.models.nested_error.ratio import Maxima, RatioSearch
from smallarea.numerics.within import SplitDesign, Summary, sum_of_squares

NO_MAXIMUM = (
    "The likelihood has no maximum: the covariates explain the response exactly within areas. "
    "Check whether the response is constant within areas, or is itself among the covariates."
)
_LIMIT = 1e20  # λan at which 1 − γ is lost to rounding, and β has reached its limit


@dataclass(frozen=True)
class NestedFit:
    """A fit to one response. The arrays have one value per area, except `beta`.

    `effect_variance` is Var(u | sample) = (1 − γ)σ²ᵤa. `loglik` is the full Gaussian log-likelihood.
    `alpha` holds the coefficients of a model for the units' variances, if there is one.
    """

    beta: Floats
    sigma2_u: float
    sigma2_e: float
    gamma: Floats
    effects: Floats
    effect_variance: Floats
    loglik: float
    evaluations: int
    alpha: Floats = field(default_factory=lambda: np.zeros(0), kw_only=True)


@dataclass(frozen=True)
class UnitScores:
    """For each unit ê²/k, for its residual ê given the effects; and E ê²/σ²ₑk, which is 1 − its leverage.

    `weights` are the survey weights, if the variances are estimated with them.
    """

    squares: Floats
    expected: Floats
    weights: Floats | None = None


class UnitKernel(Protocol):
    """A covariance structure for y = x′β + effects + e on fixed rows, fitted to any number of responses.

    `restricted` chooses REML over ML. `start` is the fit to a similar response, which may save work.
    """

    def fit(self, y: Floats, restricted: bool = True, start: NestedFit | None = None) -> NestedFit:
        """The fit to one response (n,)."""

    def profile(self, ys: Floats, restricted: bool = True, start: NestedFit | None = None) -> Floats:
        """The maximised log-likelihood of each response (B, n), with REML's taken for orthonormal columns."""

    def beta_covariance(self, fit: NestedFit) -> Floats:
        """Var β̂, shape (p, p)."""

    def effect_errors(self, fit: NestedFit) -> Floats:
        """Var(û − u) by area, with the error in β̂."""

    def unit_scores(self, y: Floats, restricted: bool = True, start: NestedFit | None = None) -> UnitScores:
        """What a model for the units' variances is fitted to."""


@dataclass(frozen=True)
class Statistics:
    """The sufficient statistics of B responses under a kernel's `model` and under its `design`."""

    model: Summary
    design: Summary


@dataclass(frozen=True)
class Variances:
    """The estimates for B responses, each of shape (B,)."""

    ratio: Floats
    sigma2_e: Floats
    converged: Bools
    evaluations: int


@dataclass(frozen=True)
class Shrunk:
    """β (B, p) in the basis of the kernel's `design`, and by area (B, m) γ, its complement 1 − γ and û."""

    beta: Floats
    gamma: Floats
    complement: Floats
    effects: Floats


class NestedKernel:
    """The model for the design `x` (n, p) of full rank, and area `codes` (n,) below `areas`.

    `error_scale` is k (n,), `effect_scale` is a (areas,) and `weights` is w (n,). The rows may be in any
    order. Build it once: a fit to a new response then takes one pass over that response.

    `model` is the design under the weights 1/k, which the likelihood uses, and `design` that under w/k, which
    β and û use. Without survey weights they are one object.
    """

    def __init__(
        self,
        x: Floats,
        codes: Ints,
        areas: int | None = None,
        *,
        error_scale: Floats | None = None,
        effect_scale: Floats | None = None,
        weights: Floats | None = None,
    ) -> None:
        self._areas = int(codes.max()) + 1 if areas is None else areas
        self._x, self.codes, self.weights, self._scaled = x, codes, weights, error_scale is not None
        self.error_scale = np.ones(len(codes)) if error_scale is None else error_scale
        self.effect_scale = np.ones(self._areas) if effect_scale is None else effect_scale
        self.sampled = np.bincount(codes, minlength=self._areas) > 0
        self._searches: dict[bool, RatioSearch] = {}

    @cached_property
    def model(self) -> SplitDesign:
        return SplitDesign(self._x, self.codes, self._areas, 1 / self.error_scale if self._scaled else None)

    @cached_property
    def design(self) -> SplitDesign:
        if self.weights is None:
            return self.model
        return SplitDesign(self._x, self.codes, self._areas, self.weights / self.error_scale)

    @cached_property
    def effective_size(self) -> Floats:
        if self.weights is None:
            return self.model.totals
        inverse = np.bincount(self.codes, self.design.shares**2 * self.error_scale, self._areas)
        return np.divide(1, inverse, out=np.zeros(self._areas), where=self.sampled)

    @property
    def weighted(self) -> bool:
        """Whether there are survey weights."""
        return self.weights is not None

    @property
    def limit_ratio(self) -> float:
        """A ratio so large that γ = 1 in every sampled area."""
        return _LIMIT / float((self.effect_scale * self.effective_size)[self.sampled].min())

    def summarize(self, ys: Floats) -> Statistics:
        """The statistics of responses (B, n)."""
        summary = self.model.summarize(ys)
        return Statistics(summary, self.design.summarize(ys) if self.weighted else summary)

    def fit(self, y: Floats, restricted: bool = True, start: object = None) -> NestedFit:
        """The search is global, so it has no use for a `start`."""
        statistics = self.summarize(y[None])
        found = self.variances(statistics, restricted)
        if not found.converged[0]:
            raise ConvergenceError(NO_MAXIMUM)
        ratio, sigma2_e = float(found.ratio[0]), float(found.sigma2_e[0])
        at = self.shrink(statistics.design, found.ratio)
        beta = self.design.basis @ at.beta[0]
        return NestedFit(
            beta=beta,
            sigma2_u=ratio * sigma2_e,
            sigma2_e=sigma2_e,
            gamma=at.gamma[0],
            effects=at.effects[0],
            effect_variance=at.complement[0] * self.effect_scale * ratio * sigma2_e,
            loglik=self.log_likelihood(statistics.model, beta, ratio, sigma2_e),
            evaluations=found.evaluations,
        )

    def profile(self, ys: Floats, restricted: bool = True, start: object = None) -> Floats:
        found = self._maximize(self.model.summarize(ys), restricted)
        df = self._searches[restricted].df
        if not found.converged.all():
            raise ConvergenceError(NO_MAXIMUM)
        return -(found.deviance + df * (1 + np.log(2 * np.pi / df)) + np.log(self.error_scale).sum()) / 2

    def variances(self, statistics: Statistics, restricted: bool) -> Variances:
        """REML or ML, which leave out the survey weights."""
        found = self._maximize(statistics.model, restricted)
        sigma2_e = self.residual_squares(statistics.model, found.ratio) / self._searches[restricted].df
        return Variances(found.ratio, sigma2_e, found.converged, found.evaluations)

    def unit_scores(self, y: Floats, restricted: bool = True, start: object = None) -> UnitScores:
        model, summary = self.model, self.model.summarize(y[None])
        found = self._maximize(summary, restricted)
        if not found.converged[0]:
            raise ConvergenceError(NO_MAXIMUM)
        omega, complement = self.omega(found.ratio), 1 / (1 + found.ratio * self.effect_scale * model.totals)
        inverse = np.linalg.inv(model.gram(omega))
        rows = model.deviations() + (model.means * complement[:, None])[self.codes]
        residuals = y - ((1 - complement) * summary.means[0])[self.codes]
        residuals -= rows @ model.coefficients(summary, omega, inverse)[0]
        leverage = (1 - complement)[self.codes] * model.shares
        if restricted:
            leverage += model.weights * np.einsum("np,np->n", rows @ inverse[0], rows)
        return UnitScores(residuals**2 * model.weights, 1 - leverage)

    def omega(self, ratio: Floats) -> Floats:
        """The weight of each area's mean in the likelihood, shape (B, m)."""
        return self.model.totals / (1 + ratio[:, None] * (self.effect_scale * self.model.totals))

    def residual_squares(self, summary: Summary, ratio: Floats) -> Floats:
        """σ²ₑ r′V⁻¹r at the generalised least squares β, shape (B,)."""
        omega = self.omega(ratio)
        beta = self.model.coefficients(summary, omega, np.linalg.inv(self.model.gram(omega)))
        return sum_of_squares(self.model.residuals(summary, beta), omega)

    def shrinkage(self, ratio: Floats) -> tuple[Floats, Floats]:
        """γ and 1 − γ, each to full precision, shape (B, m)."""
        odds = ratio[:, None] * (self.effect_scale * self.effective_size)
        return odds / (1 + odds), 1 / (1 + odds)

    def shrink(self, summary: Summary, ratio: Floats) -> Shrunk:
        """β̂ and û at given ratios (B,), from the statistics under `design`."""
        design = self.design
        gamma, complement = self.shrinkage(ratio)
        omega = design.totals * complement
        beta = design.coefficients(summary, omega, np.linalg.inv(design.gram(omega)))
        return Shrunk(beta, gamma, complement, gamma * (summary.means - beta @ design.means.T))

    def influence(self, ratio: float) -> Floats:
        """The matrix F (n, p) with β̂ = F′y."""
        design = self.design
        complement = self.shrinkage(np.array([ratio]))[1]
        inverse = np.linalg.inv(design.gram(design.totals * complement))[0]
        rows = design.deviations() + (design.means * complement.T)[self.codes]
        return (rows * design.weights[:, None]) @ (inverse @ design.basis.T)

    def effect_errors(self, fit: NestedFit) -> Floats:
        d = fit.gamma[:, None] * self.design.means @ np.linalg.inv(self.design.basis)
        return fit.effect_variance + np.vecdot(d @ self.beta_covariance(fit), d)

    def beta_covariance(self, fit: NestedFit) -> Floats:
        return self.covariance(fit.sigma2_u, fit.sigma2_e)

    def covariance(self, sigma2_u: float, sigma2_e: float, ratio: float | None = None) -> Floats:
        """Var β̂ under the given variances; the sandwich with survey weights, or if β̂ used another `ratio`."""
        if ratio is None and not self.weighted:
            gram = self.model.gram(self.omega(np.array([sigma2_u / sigma2_e])))[0]
            return sigma2_e * self.model.basis @ np.linalg.inv(gram) @ self.model.basis.T
        rows = self.influence(sigma2_u / sigma2_e if ratio is None else ratio)
        sums = self.design.group_sums(rows).T
        return sigma2_e * (rows.T * self.error_scale) @ rows + sigma2_u * (sums * self.effect_scale) @ sums.T

    def log_likelihood(self, summary: Summary, beta: Floats, ratio: float, sigma2_e: float) -> float:
        """The full Gaussian log-likelihood of one response, from its statistics under `model`."""
        model = self.model
        residuals = model.residuals(summary, np.linalg.solve(model.basis, beta)[None])
        squares = sum_of_squares(residuals, self.omega(np.array([ratio])))[0]
        logdet = np.log1p(ratio * self.effect_scale * model.totals).sum() + np.log(self.error_scale).sum()
        return -float(squares / sigma2_e + logdet + model.rows * np.log(2 * np.pi * sigma2_e)) / 2

    def second_order(self, sigma2_u: float, sigma2_e: float, restricted: bool) -> tuple[Floats, Floats]:
        """g₃, and the bias of g₁ that comes from the bias of ML (Datta and Lahiri 2000), by area.

        Both are worked out at σ²ₑ = 1 and scaled back, so that no power of a variance overflows.
        """
        model, a, n, ratio = self.model, self.effect_scale, self.effective_size, sigma2_u / sigma2_e
        inverse = self.variance_covariance(ratio)
        contrast = np.array([1, -ratio])
        gamma, complement = (values[0] for values in self.shrinkage(np.array([ratio])))
        g3 = sigma2_e * n * a**2 * complement**3 * (contrast @ inverse @ contrast)
        if restricted:
            return g3, np.zeros(len(g3))
        omega, slopes = self.omega(np.array([ratio]))[0], self._variance_slopes(ratio)
        q = np.linalg.inv(model.gram(omega[None])[0])
        leverage = omega * ((model.means @ q) * model.means).sum(axis=1)
        bias = -inverse @ (slopes @ leverage + [0, np.diag(q) @ model.spread**2]) / 2
        return g3, sigma2_e * a * complement * (complement * bias[0] + gamma * ratio * bias[1])

    def scale_errors(self, ratio: float, moves: Floats) -> Floats:
        """What independent errors in log k, the columns of `moves` (n, q), add to Var û at σ²ₑ = 1.

        The derivative of û in a unit's log k is −γ times its share of the area's mean times its residual.
        """
        design, gamma = self.design, self.shrinkage(np.array([ratio]))[0][0]
        loads = design.shares[:, None] * moves
        mean, k = design.group_sums(loads), self.error_scale[:, None]
        own = design.group_sums(loads**2 * k)
        crossed = design.group_sums(loads * design.shares[:, None] * k)
        rest = (1 - gamma) * ratio * self.effect_scale
        return gamma**2 * (own + mean * (rest[:, None] * mean - 2 * gamma[:, None] * crossed)).sum(axis=1)

    def variance_covariance(self, ratio: float) -> Floats:
        """The covariance (2, 2) of the estimates of σ²ᵤ and σ²ₑ, at σ²ₑ = 1: the inverse information."""
        slopes = self._variance_slopes(ratio)
        information = slopes @ slopes.T / 2
        information[1, 1] += (self.model.rows - self.sampled.sum()) / 2
        return np.linalg.inv(information)

    def _variance_slopes(self, ratio: float) -> Floats:
        """The derivatives (2, m) in σ²ᵤ and σ²ₑ of the log variance of each area's mean."""
        loads = self.effect_scale * self.model.totals
        return np.array([loads, self.sampled]) / (1 + ratio * loads)

    def _maximize(self, summary: Summary, restricted: bool) -> Maxima:
        if restricted not in self._searches:
            require_replication(self.model, "area")
            self._searches[restricted] = RatioSearch(self.model, self.effect_scale, restricted)
        if not varies_within(self.model, summary).all():
            raise ConvergenceError(NO_MAXIMUM)
        return self._searches[restricted].maximize(summary)


def varies_within(design: SplitDesign, summary: Summary) -> Bools:
    """Whether each response has more left within groups, after the regression there, than rounding."""
    return summary.rss > 1e-26 * sum_of_squares(summary, design.totals)


def require_replication(design: SplitDesign, group: str) -> None:
    """Refuse a design that cannot tell the variance between groups from that within them."""
    groups = counted(int(np.count_nonzero(design.totals)), group)
    if design.within_df < 1:
        raise InputError(
            f"The sample has {counted(design.rows, 'unit')} in {groups}: too few within the same {group} to "
            f"estimate the variance of the unit errors. Use larger {group}s or fewer covariates."
        )
    if np.count_nonzero(design.totals) < 2:
        raise InputError(
            f"The variance between {group}s cannot be estimated from {groups}. Sample more {group}s."
        )
    if design.between_df < 1:
        raise InputError(
            f"The variance between {group}s cannot be estimated from {groups}: the terms that are constant "
            f"within {group}s fit their means exactly. Drop such terms, or sample more {group}s."
        )
