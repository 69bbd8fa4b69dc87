"""The two-fold nested error model (Marhuenda, Molina, Morales and Rao 2017) on arrays.

    y = x′β + u + v + e,    with an effect u for each area and an effect v for each subarea within it.

With λᵥ = σ²ᵥ/σ²ₑ, a subarea's mean has the weight ω = n/(1 + λᵥn). Those means then follow a one-fold model:
an area has the total weight t = Σω, and its mean under ω has the weight t/(1 + λᵤt).

With survey weights w the variances stay unweighted, and β̂ and the effects extend You and Rao (2002). A
subarea's mean is weighted by w, and shrunk by the γ that its variance gives. An area's mean weights its
subareas by (1 − γ)Σw, and is shrunk likewise. β̂ solves Σ w x (y − x′β − û − v̂) = 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import ConvergenceError, InputError
from smallarea.models.nested_error.kernel import (
    NO_MAXIMUM,
    NestedFit,
    UnitScores,
    require_replication,
    varies_within,
)
from smallarea.numerics.ascent import Summit, climb
from smallarea.numerics.within import SplitDesign, Summary

# Below this many degrees of freedom at either level the likelihood may well have several maxima.
_FEW = 30


@dataclass(frozen=True)
class TwoFoldFit(NestedFit):
    """A fit with its subarea effects. The further arrays have one value per subarea.

    Given the sample and u, v is normal with mean `subarea_effects` − `subarea_gamma` (u − û) and variance
    `subarea_variance`.
    """

    sigma2_subarea: float
    subarea_effects: Floats
    subarea_gamma: Floats
    subarea_variance: Floats


class TwoFoldKernel:
    """The model for the design `x` (n, p), subarea `codes` (n,) and each subarea's area code, `parents`.

    Areas and subareas without sample are allowed. `error_scale`, `weights`, `model` and `design` are as in
    `NestedKernel`, with subareas for areas.
    """

    def __init__(
        self,
        x: Floats,
        codes: Ints,
        parents: Ints,
        areas: int | None = None,
        *,
        error_scale: Floats | None = None,
        weights: Floats | None = None,
    ) -> None:
        self.parents, self.areas = parents, int(parents.max()) + 1 if areas is None else areas
        self.model = SplitDesign(x, codes, len(parents), None if error_scale is None else 1 / error_scale)
        self.design, self.effective_size = self.model, self.model.totals
        if weights is not None:
            self.design = SplitDesign(x, codes, len(parents), weights * self.model.weights)
            inverse = np.bincount(codes, self.design.shares**2 / self.model.weights, len(parents))
            self.effective_size = _over(1.0, inverse.astype(float))
        self.log_scales = -float(np.log(self.model.weights).sum())
        count = len(parents)
        self.adder = sparse.csr_array((np.ones(count), (parents, np.arange(count))), (self.areas, count))
        by_area = SplitDesign(x, parents[codes], self.areas)
        require_replication(self.model, "subarea")
        require_replication(by_area, "area")
        self._least_df = min(by_area.between_df, by_area.within_df - self.model.within_df)
        if self._least_df < 1:
            raise InputError(
                "The effects of areas and subareas cannot be told apart: too few areas have several sampled "
                "subareas, beyond what the covariates fit exactly. Leave out subarea=."
            )

    def fit(self, y: Floats, restricted: bool = True, start: NestedFit | None = None) -> TwoFoldFit:
        """REML or ML for one response (n,). A fit to a similar response, as `start`, saves work."""
        summary = self.model.summarize(y[None])
        surface = _Likelihood(self, summary, restricted)
        point = self._climb(surface, _ratios(start)).point
        at, (ratio_u, ratio_v) = surface.at(point), point
        sigma2_e, logdet, excess = at.rss / surface.df, at.logdet, 0.0
        beta = self.model.basis @ (at.beta + self.model.least_squares(summary)[0])
        if self.design is not self.model:
            plain, at = at, _Fit(self, self.design.summarize(y[None]), point, weighted=True)
            moved = np.linalg.solve(self.model.basis, self.design.basis @ at.beta - beta)
            beta, excess = self.design.basis @ at.beta, moved @ plain.gram @ moved / sigma2_e
        gamma, subarea_gamma = ratio_u * at.area_size * at.area_rest, ratio_v * at.size * at.rest
        effects = gamma * at.area_residuals
        return TwoFoldFit(
            beta=beta,
            sigma2_u=float(ratio_u * sigma2_e),
            sigma2_e=sigma2_e,
            gamma=gamma,
            effects=effects,
            effect_variance=sigma2_e * ratio_u * at.area_rest,
            loglik=-float(surface.df + excess + logdet + len(y) * np.log(2 * np.pi * sigma2_e)) / 2,
            evaluations=surface.evaluations,
            sigma2_subarea=float(ratio_v * sigma2_e),
            subarea_effects=subarea_gamma * (at.residuals - effects[self.parents]),
            subarea_gamma=subarea_gamma,
            subarea_variance=sigma2_e * ratio_v * at.rest,
        )

    def profile(self, ys: Floats, restricted: bool = True, start: NestedFit | None = None) -> Floats:
        """The maximised log-likelihood of each response (B, n), with REML's taken for orthonormal columns."""
        summary, point = self.model.summarize(ys), _ratios(start)
        values = np.empty(len(ys))
        for row in range(len(ys)):
            summit = self._climb(_Likelihood(self, summary.take(np.array([row])), restricted), point, 1e-10)
            values[row], point = summit.value, summit.point
        return values

    def unit_scores(self, y: Floats, restricted: bool = True, start: NestedFit | None = None) -> UnitScores:
        """What a model for the units' variances is fitted to."""
        model, summary = self.model, self.model.summarize(y[None])
        point = self._climb(_Likelihood(self, summary, restricted), _ratios(start)).point
        at = _Fit(self, summary, point)
        left = at.left()[model.codes]
        rows = model.deviations() + left[:, :-1]
        residuals = y - summary.means[0, model.codes] + left[:, -1] - rows @ at.beta
        leverage = (at.rest * (point[1] + point[0] * at.area_rest[self.parents] * at.rest))[model.codes]
        if restricted:
            leverage += np.vecdot(rows @ at.inverse, rows)
        return UnitScores(residuals**2 * model.weights, 1 - leverage * model.weights)

    def beta_covariance(self, fit: NestedFit) -> Floats:
        """Var β̂ of a `fit`, shape (p, p); the sandwich with survey weights."""
        assert isinstance(fit, TwoFoldFit)
        design, at = self.design, self._without_response(fit)
        if design is self.model:
            return fit.sigma2_e * design.basis @ at.inverse @ design.basis.T
        left, to_beta = at.left()[:, :-1], at.inverse @ design.basis.T
        rows = (design.deviations() + left[design.codes]) * design.weights[:, None]
        by_subarea = left * design.totals[:, None]
        by_area = self.adder @ by_subarea
        middle = fit.sigma2_e * (rows.T / self.model.weights) @ rows
        middle += fit.sigma2_subarea * by_subarea.T @ by_subarea + fit.sigma2_u * by_area.T @ by_area
        return to_beta.T @ middle @ to_beta

    def effect_errors(self, fit: NestedFit) -> Floats:
        """Var(û − u) of a `fit` by area, with the error in β̂."""
        d = self._effect_slopes(fit)[0]
        return fit.effect_variance + np.vecdot(d @ self.beta_covariance(fit), d)

    def subarea_errors(self, fit: TwoFoldFit) -> Floats:
        """Var(v̂ − v) by subarea, likewise."""
        d, through_area = (
            self._effect_slopes(fit)[1],
            fit.subarea_gamma**2 * fit.effect_variance[self.parents],
        )
        return fit.subarea_variance + through_area + np.vecdot(d @ self.beta_covariance(fit), d)

    def _effect_slopes(self, fit: NestedFit) -> tuple[Floats, Floats]:
        """−∂û/∂β and −∂v̂/∂β."""
        assert isinstance(fit, TwoFoldFit)
        to_columns = np.linalg.inv(self.design.basis)
        by_area = fit.gamma[:, None] * self._without_response(fit).area_means[:, :-1] @ to_columns
        return by_area, fit.subarea_gamma[:, None] * (self.design.means @ to_columns - by_area[self.parents])

    def _without_response(self, fit: TwoFoldFit) -> "_Fit":
        nothing = Summary(np.zeros((1, len(self.parents))), np.zeros((1, len(fit.beta))), np.zeros(1))
        point = np.array([fit.sigma2_u, fit.sigma2_subarea]) / fit.sigma2_e
        return _Fit(self, nothing, point, weighted=self.design is not self.model)

    def _climb(self, surface: "_Likelihood", start: Floats | None, tolerance: float = 1e-18) -> Summit:
        if not varies_within(self.model, surface.original)[0]:
            raise ConvergenceError(NO_MAXIMUM)
        guess = surface.first_guess()
        starts = [guess * 0.5 if start is None else start]
        if self._least_df < _FEW:
            starts += [guess * shares for shares in ([1, 0], [0, 1], [0, 0])]
        return max((climb(surface, at, tolerance, lambda _: None) for at in starts), key=lambda s: s.value)


def _ratios(fit: NestedFit | None) -> Floats | None:
    if not isinstance(fit, TwoFoldFit):
        return None
    return np.array([fit.sigma2_u, fit.sigma2_subarea]) / fit.sigma2_e


def _over(numerator: Floats | float, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(len(denominator)), where=denominator > 0)


class _Fit:
    """Generalised least squares for one response at the ratios (λᵤ, λᵥ), or its `weighted` form.

    A subarea's mean has the effective `size`, and `rest` is its 1 − γ; likewise `area_size` and `area_rest`.
    """

    def __init__(
        self, kernel: TwoFoldKernel, summary: Summary, point: Floats, weighted: bool = False
    ) -> None:
        model, parents = kernel.design if weighted else kernel.model, kernel.parents
        self._parents, self.size = parents, kernel.effective_size if weighted else model.totals
        self.rest = 1 / (1 + point[1] * self.size)
        self.omega = model.totals * self.rest
        self.area_size = self.totals = kernel.adder @ self.omega
        if weighted:
            self.area_size = _over(self.totals**2, kernel.adder @ _over(self.omega * model.totals, self.size))
        self.area_rest = 1 / (1 + point[0] * self.area_size)
        self.area_omega = self.totals * self.area_rest
        data = np.column_stack([model.means, summary.means[0]])
        self.area_means = kernel.adder @ (data * self.omega[:, None])
        self.area_means /= np.where(self.totals > 0, self.totals, 1.0)[:, None]
        self.deviations = data - self.area_means[parents]
        cross = (self.deviations.T * self.omega) @ self.deviations
        cross += (self.area_means.T * self.area_omega) @ self.area_means
        self.gram = cross[:-1, :-1] + np.diag(model.spread**2)
        self.inverse = np.linalg.inv(self.gram)
        self.beta = self.inverse @ (cross[:-1, -1] + summary.scores[0] * model.spread)
        self.contrast = np.append(-self.beta, 1.0)
        self.area_residuals, self.residuals = self.area_means @ self.contrast, data @ self.contrast
        self.rss = float(
            summary.rss[0]
            + ((summary.scores[0] - self.beta * model.spread) ** 2).sum()
            + self.omega @ (self.deviations @ self.contrast) ** 2
            + self.area_omega @ self.area_residuals**2
        )
        self.logdet = np.log1p(point[1] * model.totals).sum() + np.log1p(point[0] * self.totals).sum()
        self.logdet += kernel.log_scales

    def left(self) -> Floats:
        """What the two effects leave of each subarea's means of [x y]."""
        kept = (self.area_means * self.area_rest[:, None])[self._parents]
        return (self.deviations + kept) * self.rest[:, None]


class _Likelihood:
    """The likelihood over the two ratios, with β and σ²ₑ profiled out."""

    def __init__(self, kernel: TwoFoldKernel, summary: Summary, restricted: bool) -> None:
        self._kernel, self._restricted, self.original = kernel, restricted, summary
        self._summary = kernel.model.residuals(summary, kernel.model.least_squares(summary))
        self.df = kernel.model.rows - restricted * len(kernel.model.spread)
        self.evaluations = 0

    def at(self, point: Floats) -> _Fit:
        return _Fit(self._kernel, self._summary, point)

    def first_guess(self) -> Floats:
        """For each ratio, what the spread of the subarea means would give it alone, and a little more."""
        model = self._kernel.model
        spread = model.totals @ self._summary.means[0] ** 2 / model.rows
        return np.full(2, spread * model.within_df / self._summary.rss[0] + 1 / model.rows)

    def value(self, point: Floats) -> float:
        self.evaluations += 1
        self._latest = fit = self.at(point)
        deviance = self.df * (1 + np.log(2 * np.pi * fit.rss / self.df)) + fit.logdet
        return -float(deviance + (np.linalg.slogdet(fit.gram)[1] if self._restricted else 0)) / 2

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """The score and the expected information of ML, at the point last given to `value`."""
        fit, adder, rest = self._latest, self._kernel.adder, self._latest.area_rest
        # Z′H⁻¹[X y] for the two kinds of effect, where H = V/σ²ₑ.
        loads = fit.area_means * fit.area_omega[:, None], fit.left() * fit.size[:, None]
        # Within an area, the subareas have Z′H⁻¹Z = diag ω − cωω′.
        c, second, third = point[0] * rest, adder @ fit.omega**2, adder @ fit.omega**3
        traces = np.array([fit.area_omega.sum(), (fit.totals - c * second).sum()])
        score = np.array([self.df * ((z @ fit.contrast) ** 2).sum() / fit.rss for z in loads]) - traces
        if self._restricted:
            score += [np.vdot(z[:, :-1] @ fit.inverse, z[:, :-1]) for z in loads]
        mixed = rest**2 @ second
        squares = [
            [fit.area_omega @ fit.area_omega, mixed],
            [mixed, (second - 2 * c * third + (c * second) ** 2).sum()],
        ]
        return score / 2, (np.array(squares) - np.outer(traces, traces) / self._kernel.model.rows) / 2

    def reach(self, point: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """A step takes a clearly positive ratio only part of the way to 0."""
        return np.where(point**2 * np.diag(curvature) > 1, point / 10, 0.0), np.full(2, np.inf)
