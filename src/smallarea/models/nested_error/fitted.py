"""A unit-level fit, as the tools that check and choose models see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, fdtrc, logit

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import ConvergenceError, InputError
from smallarea.inputs.columns import Rows
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.models.nested_error.henderson import HendersonKernel
from smallarea.models.nested_error.kernel import NO_MAXIMUM, NestedKernel
from smallarea.models.nested_error.methods import Method
from smallarea.models.nested_error.twofold import TwoFoldKernel
from smallarea.models.nested_error.units import Units
from smallarea.numerics.deletion import NestedPrecision, Solve, independent_distances
from smallarea.numerics.within import SplitDesign
from smallarea.results.contents import Contents
from smallarea.results.fitted import (
    Equation,
    Fitted,
    Predictions,
    Residuals,
    bayesian_criteria,
    likelihood_criteria,
)

_FIXED = ("synthetic", "survey_regression")


@dataclass(frozen=True, eq=False)
class _Estimates:
    """β and its covariance for the design at hand, the three variances, and each unit's `fitted` value."""

    beta: Floats
    covariance: Floats
    sigma2_u: float
    sigma2_e: float
    sigma2_subarea: float
    fitted: Floats


class FittedUnits(Fitted):
    """The observations are the sampled units. A binomial model is seen through its working linear model."""

    def __init__(self, result: Contents, units: Units, x: Floats, at: _Estimates | None = None) -> None:
        self.result, self.units, self.x = result, units, x
        self._present = np.bincount(units.codes, minlength=len(units.areas)) > 0
        self.codes, self.areas = (np.cumsum(self._present) - 1)[units.codes], units.areas[self._present]
        self.bayesian, self.binary = units.method == "bayes", units.family == "binomial"
        self.spatial = units.spatial
        self.y, self.scale = units.y, np.ones(len(x)) if units.error_scale is None else units.error_scale
        self.effect_scale = (
            np.ones(len(self.areas)) if units.effect_scale is None else units.effect_scale[self._present]
        )
        self.cells = self.areas
        self.at = at or self._estimate(np.ones(len(x), dtype=bool))
        if self.binary:
            p = np.clip(self.at.fitted, 1e-9, 1 - 1e-9)
            self.scale = 1 / (p * (1 - p))
            self.y = logit(p) + (units.y - p) * self.scale
        departures = ["use the logistic model's linear approximation"] * self.binary
        departures += ["treat the spatial effects as independent ones of the same variance"] * self.spatial
        departures += ["leave out the survey weights"] * (units.weights is not None)
        self.approximate = " and ".join(departures) or None

    @classmethod
    def of(cls, result: Contents, units: Units) -> "FittedUnits":
        return cls(result, units, units.x @ units.encoding.to_basis, _estimates_of(result, units))

    @property
    def default_criterion(self) -> str:
        if self.bayesian:
            return "dic" if "dic" in self.result.statistics else "caic"
        return "caic" if self.units.method == "survey_regression" else "aic"

    @property
    def remedies(self) -> dict[str, str]:
        scale = 'sa.ebp with transform="box_cox" finds a scale that suits the model.'
        if self.binary:
            scale = "An interaction may be missing, too."
        elif "transform" in self.units.call.arguments:
            scale = 'Compare transform="box_cox", "log_shift" and "dual" by the aic of sa.criteria.'
        return {
            "scale": scale,
            "spread": f"Give error_model= the columns that the variance changes with. Or: {scale}",
            "outliers": 'mse=sa.Bootstrap(kind="wild") does not assume normal errors.',
            "area_outliers": "An area-level covariate may be missing; sa.fay_herriot has method=sa.Robust().",
            "spatial": "Add a term for the region."
            if self.spatial
            else "sa.nested_error has effects=sa.BYM2(graph).",
            "zero_variance": 'sa.nested_error with method="bayes" keeps it positive.',
        }

    def solver(self, kept: Bools | None = None) -> Solve:
        return (self._precision if kept is None else self._precision_of(kept[self.codes])).solve

    def criteria(self, replicates: int = 0, seed: int = 0, only: str | None = None) -> dict[str, float]:
        if replicates:
            raise InputError(
                "The bootstrap criteria are for area-level models. At unit level, leave out replicates= "
                "and use caic, loo, aic or bic."
            )
        found: dict[str, float] = {}
        if not (self.binary or self.spatial):
            if self.units.method != "survey_regression":
                found = self._marginal()
            if only not in found:
                found |= self._conditional()
        return found | (bayesian_criteria(self.result) if self.bayesian else {})

    def residuals(self) -> Residuals:
        assert self.result.residuals is not None
        regression, index = self.x @ self.at.beta, self.result.residuals.index
        totals = self._precision.solve(np.column_stack([self.y - regression, np.ones(len(self.y))]))
        pull, information = (np.bincount(self.codes, column) for column in totals.T)
        effects = pd.Series(pull / np.sqrt(information), index=self.areas)
        conditional = self.units.y - self.at.fitted
        by_area = effects
        if self.spatial:  # the conditional residuals are RV⁻¹r
            weighted = conditional if self.binary else conditional / (self.at.sigma2_e * self.scale)
            by_area = pd.Series(np.bincount(self.codes, weighted) / np.sqrt(information), index=self.areas)
        if self.binary:
            return Residuals(None, None, effects, by_area, regression)
        raw = conditional / np.sqrt(self._error_variance * self.scale)
        rest = 1 - self._leverage
        standardized = raw / np.sqrt(np.where(rest > 1e-9, rest, np.nan))
        return Residuals(
            pd.Series(raw, index=index), pd.Series(standardized, index=index), effects, by_area, regression
        )

    def unexplained(self) -> pd.Series:
        """The predicted effects; for the synthetic estimator, the areas' standardised mean residuals."""
        effects = self.result.random_effects
        return self.residuals().by_area if effects is None else effects["estimate"].reindex(self.areas)

    def influence(self) -> Floats:
        return independent_distances(self.x, self.y, self.solver(), self.codes)

    def area_effects(self) -> tuple[float, float, float]:
        """The F test of one fixed effect for each area, which is exact for a variance of zero."""
        design = SplitDesign(self.x, self.codes, len(self.areas), 1 / self.scale)
        summary = design.summarize(self.y[None])
        if min(design.between_df, design.within_df) < 1 or not summary.rss[0] > 0:
            return np.nan, design.between_df, np.nan
        left = design.residuals(summary, design.least_squares(summary))
        between = (left.scores**2).sum() + design.totals @ left.means[0] ** 2
        statistic = float(between / design.between_df / (summary.rss[0] / design.within_df))
        return statistic, design.between_df, float(fdtrc(design.between_df, design.within_df, statistic))

    def predict(self, left_out: Bools) -> Predictions:
        """The (weighted) mean response of the units sampled in each area, on the scale of the fit."""
        units, gone = self.units, left_out[self.codes]
        codes = (np.cumsum(left_out) - 1)[self.codes[gone]]
        weights = np.ones(len(codes)) if units.weights is None else units.weights[gone]
        shares = weights / np.bincount(codes, weights)[codes]
        x, effects, effect_variance = self.x[gone], np.zeros(left_out.sum()), None
        if self.bayesian:
            at, x, effects, effect_variance = self._bayesian_refit(gone, self.areas[left_out])
        else:
            at = self._estimate(~gone)
        means = np.array([np.bincount(codes, shares * column) for column in x.T]).T
        if effect_variance is None:
            effect_variance = at.sigma2_u * self.effect_scale[left_out]
        variance = effect_variance + np.vecdot(means @ at.covariance, means)
        values = x @ at.beta + effects[codes]
        if self.binary:  # E expit(T) is near expit(t/√(1 + c² Var T)), c = 16√3/15π (Zeger et al. 1988)
            values = expit(values / np.sqrt(1 + 0.3458 * variance[codes]))
            noise = values * (1 - values)
            variance = variance * np.bincount(codes, shares * noise) ** 2
        else:
            noise = at.sigma2_e * self.scale[gone]
        variance = variance + np.bincount(codes, shares**2 * noise)
        if units.subarea_codes is not None:
            subarea_shares = np.bincount(units.subarea_codes[gone], shares)[units.subarea_codes[gone]]
            variance += at.sigma2_subarea * np.bincount(codes, shares * subarea_shares)
        direct, predicted = (np.bincount(codes, shares * v).astype(float) for v in (units.y[gone], values))
        return Predictions(self.areas[left_out], direct, predicted, variance)

    def equations(self) -> list[Equation]:
        units, rows = self.units, np.arange(len(self.y))
        return [Equation(units.encoding, self._table, Rows("the sample"), rows, np.ones(len(rows), bool))]

    def with_design(self, x: Floats, to_predict: bool = False) -> "FittedUnits | None":
        return None if self.bayesian else FittedUnits(self.result, self.units, x)

    def refit(self, formulas: list[ModelFormula], quick: bool = False) -> Contents:
        units = self.units
        changes: dict[str, object] = {"mse": None} if quick else {}
        if self.bayesian and units.call.arguments.get("on_missing", "error") != "error":
            changes["sample"] = units.table  # criteria compare only on the same rows
        return units.call(formula=str(formulas[0]), **changes)

    @cached_property
    def _table(self) -> pd.DataFrame:
        """The sample, with the columns that `nested_error` would take from its table of area means."""
        units, known = self.units, self.result.area_table
        if known is None or units.call.arguments.get("means") is None:
            return units.table
        more = known.drop(columns=units.table.columns, errors="ignore").iloc[units.codes]
        return pd.concat([units.table, more.set_axis(units.table.index)], axis=1)

    @cached_property
    def _precision(self) -> NestedPrecision:
        return self._precision_of(np.ones(len(self.y), dtype=bool))

    def _precision_of(self, rows: Bools) -> NestedPrecision:
        levels: list[tuple[Ints, Floats]] = [(self.codes[rows], self.at.sigma2_u * self.effect_scale)]
        if (subareas := self.units.subarea_codes) is not None:
            levels.insert(0, (subareas[rows], np.full(subareas.max() + 1, self.at.sigma2_subarea)))
        return NestedPrecision(self.at.sigma2_e * self.scale[rows], levels)

    @cached_property
    def _error_variance(self) -> float:
        """σ²ₑ; for the synthetic estimator, all that its regression leaves."""
        if self.units.method != "synthetic":
            return self.at.sigma2_e
        return float(((self.y - self.at.fitted) ** 2 / self.scale).sum() / (len(self.y) - self.x.shape[1]))

    @cached_property
    def _leverage(self) -> Floats:
        """The diagonal of the hat matrix, which gives the fitted values, effects included."""
        method, at = self.units.method, self.at
        if method not in _FIXED and self.units.weights is None:
            solved = self._precision.solve(self.x)
            inner = self._precision.diagonal - np.vecdot(solved @ at.covariance, solved)
            return 1 - at.sigma2_e * self.scale * inner
        kernel = self._kernel(np.ones(len(self.y), dtype=bool))
        ratio = {"synthetic": 0.0, "survey_regression": kernel.limit_ratio}.get(
            method, at.sigma2_u / at.sigma2_e
        )
        gamma, design = kernel.shrinkage(np.array([ratio]))[0][0, self.codes], kernel.design
        means = design.group_means(self.x.T).T[self.codes]
        return np.vecdot(self.x - gamma[:, None] * means, kernel.influence(ratio)) + gamma * design.shares

    def _marginal(self) -> dict[str, float]:
        """The log-likelihood of the response as it was given, before any transformation."""
        at, n = self.at, len(self.y)
        residuals = self.y - self.x @ at.beta
        if self.units.method == "synthetic":
            variances, precision = 1, NestedPrecision(self._error_variance * self.scale, [])
        else:
            variances, precision = 2 + (self.units.subarea_codes is not None), self._precision
        squares = residuals @ precision.solve(residuals[:, None])[:, 0]
        loglik = (
            self.units.log_jacobian - float(n * np.log(2 * np.pi) + precision.log_determinant + squares) / 2
        )
        return likelihood_criteria(loglik, self.x.shape[1] + variances + self._further_parameters, n)

    def _conditional(self) -> dict[str, float]:
        """The conditional AIC (Vaida and Blanchard 2005), the leave-one-out error, and R²."""
        errors, variance, rest = (
            self.y - self.at.fitted,
            self._error_variance * self.scale,
            1 - self._leverage,
        )
        deviance = (np.log(2 * np.pi * variance) + errors**2 / variance).sum() - 2 * self.units.log_jacobian
        return {
            "caic": float(deviance + 2 * (self._leverage.sum() + self._further_parameters)),
            "loo": float(np.mean((errors / rest) ** 2)) if rest.min() > 1e-9 else np.nan,
            "r2": float(1 - errors.var() / self.y.var()),
        }

    @property
    def _further_parameters(self) -> int:
        """Those of the transformation, if it was estimated, and of the model for the units' variances."""
        tables = self.result.tables
        return ("lambda_profile" in tables) + len(tables.get("error_coefficients", ()))

    def _by_unit(self, rows: Bools) -> dict[str, Floats | None]:
        given = {"error_scale": self.units.error_scale, "weights": self.units.weights}
        return {name: None if values is None else values[rows] for name, values in given.items()}

    def _kernel(self, rows: Bools) -> NestedKernel:
        units = self.units
        return (HendersonKernel if units.method == "henderson" else NestedKernel)(
            self.x[rows],
            self.codes[rows],
            len(self.areas),
            effect_scale=self.effect_scale,
            **self._by_unit(rows),
        )

    def _estimate(self, rows: Bools) -> _Estimates:
        """Fit some rows by the model's own method, with any transformation and error scale held."""
        x, y, codes, subareas = self.x[rows], self.y[rows], self.codes[rows], self.units.subarea_codes
        if subareas is not None:
            parents = np.zeros(subareas.max() + 1, dtype=np.intp)
            parents[subareas] = self.codes
            twofold = TwoFoldKernel(x, subareas[rows], parents, len(self.areas), **self._by_unit(rows))
            fit = twofold.fit(y, self.units.method != "ml")
            fitted = x @ fit.beta + fit.effects[codes] + fit.subarea_effects[subareas[rows]]
            return _Estimates(
                fit.beta, twofold.beta_covariance(fit), fit.sigma2_u, fit.sigma2_e, fit.sigma2_subarea, fitted
            )
        kernel = self._kernel(rows)
        statistics = kernel.summarize(y[None])
        method = Method.on(self.units.method, kernel, statistics.model)
        found = method.estimate(kernel, statistics)
        if not found.converged[0]:
            raise ConvergenceError(NO_MAXIMUM)
        at = kernel.shrink(statistics.design, found.ratio)
        sigma2_u, sigma2_e = float(found.sigma2_u[0]), float(found.sigma2_e[0])
        covariance = kernel.covariance(sigma2_u, sigma2_e, float(found.ratio[0]) if method.fixed else None)
        beta = kernel.design.basis @ at.beta[0]
        return _Estimates(beta, covariance, sigma2_u, sigma2_e, 0.0, x @ beta + at.effects[0, codes])

    def _bayesian_refit(
        self, gone: Bools, areas: pd.Index
    ) -> tuple[_Estimates, Floats, Floats, Floats | None]:
        """The posterior without some units; their design, and their areas' effects with variances."""
        units = self.units
        again = units.call(sample=units.table[~gone], formula=str(units.encoding.formula))
        encoding, at = again.model.units.encoding, _estimates_of(again, again.model.units)
        x = encoding.encode(units.table[gone], Rows("the areas left out")) @ encoding.to_basis
        if not self.spatial:
            return at, x, np.zeros(len(areas)), None
        assert again.random_effects is not None
        effects = again.random_effects.loc[areas]
        return at, x, effects["estimate"].to_numpy(), effects["se"].to_numpy() ** 2


def _estimates_of(result: Contents, units: Units) -> _Estimates:
    assert result.coefficients is not None and result.coefficient_covariance is not None
    assert result.fitted is not None
    from_basis = np.linalg.inv(units.encoding.to_basis)
    with np.errstate(invalid="ignore"):  # With very few areas, a posterior variance is infinite.
        covariance = from_basis @ result.coefficient_covariance.to_numpy() @ from_basis.T
    variances = {
        name: float(np.nan_to_num(value, posinf=np.inf)) for name, value in result.parameters.items()
    }
    return _Estimates(
        from_basis @ result.coefficients["estimate"].to_numpy(),
        covariance,
        variances["sigma2_u"],
        variances.get("sigma2_e", 1.0),
        variances.get("sigma2_subarea", 0.0),
        result.fitted.to_numpy(),
    )
