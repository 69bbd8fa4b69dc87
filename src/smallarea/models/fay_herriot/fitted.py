"""An area-level fit, as the tools that check and choose models see it."""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import ConvergenceError, InputError
from smallarea.base.notes import collected, silenced, warn
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.inputs.options import Bayes, Bootstrap
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.estimator import Estimator, Fit
from smallarea.models.fay_herriot.independent.diagonal import DiagonalKernel
from smallarea.models.fay_herriot.independent.estimator import IndependentEstimator
from smallarea.models.fay_herriot.methods import estimator_for
from smallarea.models.fay_herriot.multivariate.stacked import StackedData
from smallarea.models.fay_herriot.options import MeasurementError, Robust
from smallarea.models.fay_herriot.problem import AreaProblem
from smallarea.models.fay_herriot.structures import structures_of
from smallarea.numerics import divergence
from smallarea.numerics.deletion import Solve, block_distances, inverse_blocks
from smallarea.numerics.random import LabelledDraws, generator
from smallarea.numerics.resampling import Batch, batches, require_room, resample
from smallarea.results.contents import Contents
from smallarea.results.fitted import (
    Equation,
    Fitted,
    Predictions,
    Residuals,
    bayesian_criteria,
    likelihood_criteria,
)

_MOST_PROBES = 3000  # solves for the influence of areas in a space-time model


class FittedAreas(Fitted):
    """The observations are the sampled cells. A Bayesian fit may lack the `estimator` and the `fit`."""

    def __init__(
        self,
        result: Contents,
        problem: AreaProblem,
        fit_problem: Callable[[AreaProblem], Contents],
        estimator: Estimator | None = None,
        fit: Fit | None = None,
    ) -> None:
        self.result, self.problem, self.estimator, self.fit = result, problem, estimator, fit
        self._fit_problem = fit_problem
        self.data = data = problem.data
        self.y, self.x = data.y, data.x if data.sampled.all() else data.x[data.sampled]
        present = np.bincount(data.area_codes[data.sampled], minlength=len(data.areas)) > 0
        self._present, self.codes = present, (np.cumsum(present) - 1)[data.area_codes[data.sampled]]
        self.areas = data.areas if present.all() else data.areas[present]
        self.bayesian = isinstance(problem.method, Bayes)
        self.spatial = any(structure.links_areas for structure in structures_of(problem.effects))
        self.cells = data.index if data.sampled.all() else data.index[data.sampled]
        self._diagonal = fit is None or (problem.effects is None and problem.time is None)
        if fit is None and self.spatial:
            self.approximate = "treat the spatial effects as independent ones of the same variance"

    @property
    def default_criterion(self) -> str:
        return "dic" if self.bayesian else "aic" if isinstance(self.problem.method, str) else "cv"

    @property
    def remedies(self) -> dict[str, str]:
        direct, robust = self.data.direct[self.data.sampled], isinstance(self.problem.method, Robust)
        if self.problem.transformation:
            scale = "Compare other values of transform=, and None, with sa.cross_validate."
        elif direct.min() >= 0 and direct.max() <= 1:
            scale = 'For shares, try transform="arcsin".'
        else:
            scale = 'Try transform="log".' if direct.min() > 0 else "A covariate may be missing."
        outliers = "method=sa.Robust() limits the pull of outlying areas."
        if robust:
            outliers = "The robust fit limits their pull; sa.Robust(correction=1) also limits their bias."
        effects = "sa.BYM2(graph)" if self.bayesian and self.problem.time is None else "sa.SAR(graph)"
        can_be_spatial = self.problem.effects is None and not isinstance(
            self.problem.method, MeasurementError
        )
        return {
            "scale": scale,
            "spread": f"{scale} Also check the sampling variances (sa.smooth_variances).",
            "outliers": outliers,
            "area_outliers": outliers,
            "spatial": f"Use effects={effects}." if can_be_spatial else "Add a term for the region.",
            "zero_variance": 'method="amrl" and method="bayes" keep it positive.'
            if self._diagonal
            else "Check that the sampling variances are not overstated, or use a simpler model.",
        }

    @property
    def bounded_y(self) -> Floats:
        if not isinstance(self.problem.method, Robust):
            return self.y
        reach = self.problem.method.k * np.sqrt(self.variance)
        return self.regression + np.clip(self.y - self.regression, -reach, reach)

    @property
    def variance(self) -> Floats:
        """diag V; for a Bayesian fit, at the posterior mean of the variance."""
        if self.fit is None:
            return self.data.psi + self.result.parameters["sigma2_u"]
        return self.fit.at.marginal_variance

    @property
    def regression(self) -> Floats:
        if self.fit is not None:
            return self.x @ self.fit.at.beta
        assert self.result.coefficients is not None
        return self.x @ np.linalg.solve(self.data.design.to_basis, self.result.coefficients["estimate"])

    def solver(self, kept: Bools | None = None) -> Solve:
        if self._diagonal:
            variance = self.variance if kept is None else self.variance[kept[self.codes]]
            return lambda columns: columns / variance[:, None]
        assert self.estimator is not None and self.fit is not None
        kernel, theta = self.estimator.kernel, self.fit.theta
        if kept is not None:
            fewer = self._without(~kept).with_design(self.data.design)
            kernel = estimator_for(replace(self.problem, data=fewer)).kernel
        return lambda columns: kernel.solve(theta, columns)

    def criteria(self, replicates: int = 0, seed: int = 0, only: str | None = None) -> dict[str, float]:
        if isinstance(self.problem.method, Robust | MeasurementError):
            raise InputError(
                f"A fit by sa.{type(self.problem.method).__name__} solves estimating equations and has no "
                "likelihood, so it has no AIC or R². Compare such fits with sa.cross_validate, and choose "
                "their terms with sa.select(fit, criterion='cv')."
            )
        found: dict[str, float] = {}
        if self.fit is not None:
            found = likelihood_criteria(
                self.fit.at.loglik, len(self.fit.theta) + self.x.shape[1], len(self.y)
            )
        elif not self.spatial and np.isfinite(self.variance).all():
            terms = np.log(2 * np.pi * self.variance) + (self.y - self.regression) ** 2 / self.variance
            found = likelihood_criteria(-float(terms.sum()) / 2, 1 + self.x.shape[1], len(self.y))
        if only not in found and self.data.layout != "stacked":
            found |= self._explained()
        if replicates:
            found |= self._bootstrap(replicates, seed)
        return found | (bayesian_criteria(self.result) if self.bayesian else {})

    def residuals(self) -> Residuals:
        index, deviation = self.cells, np.sqrt(self.variance)
        marginal, psi = self.y - self.regression, self.data.psi
        if np.abs(marginal).max() < 1e-12 * np.abs(self.y).max():  # an exact fit leaves only rounding
            marginal = np.zeros(len(marginal))
        assert self.result.residuals is not None
        conditional = (
            self.y - self.fit.prediction[self.data.sampled] if self.fit else self.result.residuals.to_numpy()
        )
        raw = conditional / np.sqrt(np.where(psi > 0, psi, np.nan))
        if self.fit is None and self.spatial:  # the conditional residuals are ΨV⁻¹r
            left = np.nan_to_num(raw / np.sqrt(np.where(psi > 0, psi, np.nan))) * deviation
        else:
            left = self.solver()(marginal[:, None])[:, 0] * deviation
        return Residuals(
            raw=pd.Series(raw, index=index),
            standardized=pd.Series(marginal / deviation, index=index),
            standardized_effects=None,
            by_area=pd.Series(
                np.bincount(self.codes, left) / np.sqrt(np.bincount(self.codes)), index=self.areas
            ),
            regression=self.regression,
            sampling_variance=psi,
            independent_count=None if self._diagonal else self._independent_count(),
        )

    def unexplained(self) -> pd.Series:
        return pd.Series((self.y - self.regression) / np.sqrt(self.variance), index=self.cells)

    def influence(self) -> Floats:
        solve = self.solver()
        return block_distances(self.x, self.bounded_y, solve, self.codes, self._blocks(solve))

    def area_effects(self) -> tuple[float, float, float]:
        """Σ(y − x′β̂₀)²/ψ against χ² (Datta, Hall and Mandal 2011); with Ψ⁻¹ where errors are correlated."""
        columns, psi = np.column_stack([self.x, self.y - self.regression]), self.data.psi
        if isinstance(self.data, StackedData):
            columns = self.data.whitened(columns)
        else:
            if isinstance(self.problem.method, MeasurementError):
                psi = self.variance - self.result.parameters["sigma2_u"]
            columns = columns[psi > 0] / np.sqrt(psi[psi > 0, None])
        beta, _, rank, _ = np.linalg.lstsq(columns[:, :-1], columns[:, -1])
        statistic, df = (
            float(((columns[:, -1] - columns[:, :-1] @ beta) ** 2).sum()),
            len(columns) - int(rank),
        )
        return statistic, df, float(chdtrc(df, statistic)) if df else np.nan

    def predict(self, left_out: Bools) -> Predictions:
        fewer = self._without(left_out)
        cells = self.data.sampled & ~fewer.sampled
        table = self._fit_problem(replace(self.problem, data=fewer, mse=self._plain_mse())).estimates[cells]
        variance = self.data.direct_variance[cells] + table["mse"].to_numpy()
        return Predictions(table.index, self.data.direct[cells], table["estimate"].to_numpy(), variance)

    def equations(self) -> list[Equation]:
        data = self.data
        if data.layout != "stacked":
            return [Equation(data.encoding, data.table, data.rows, np.arange(len(data.index)), data.sampled)]
        names = data.index.get_level_values(0)
        places = [np.flatnonzero(names == name) for name in names.unique()]
        return [
            Equation(
                encoding, data.table.iloc[at], replace(data.rows, labels=data.index[at]), at, data.sampled[at]
            )
            for encoding, at in zip(data.design.encodings, places, strict=True)
        ]

    def with_design(self, x: Floats, to_predict: bool = False) -> "FittedAreas | None":
        if to_predict or not isinstance(self.problem.method, str):
            return None
        problem = replace(self.problem, data=self.data.with_design(replace(self.data.design, x=x)))
        estimator = estimator_for(problem)
        return FittedAreas(self.result, problem, self._fit_problem, estimator, estimator.fit(self.y))

    def refit(self, formulas: list[ModelFormula], quick: bool = False) -> Contents:
        mse = self._plain_mse() if quick else self.problem.mse
        return self._fit_problem(replace(self.problem, data=self.data.with_formulas(formulas), mse=mse))

    def notes_on_data(self) -> tuple[str, ...]:
        if not self.result.notes:
            return ()
        with silenced(), collected() as said:
            self.refit([equation.encoding.formula for equation in self.equations()])
        return tuple(note for note in self.result.notes if not any(note.endswith(own) for own in said))

    def _independent_count(self) -> float:
        """The n for which the skewness of independent residuals, of variance 6/n, varies as these do."""
        assert self.estimator is not None and self.fit is not None
        skewness = []
        for run in batches(200, len(self.data.index)):
            draws = LabelledDraws(0, run, *self.data.ranks)
            z = (self.estimator.simulate(self.fit, draws, draws).y - self.regression) / np.sqrt(self.variance)
            z -= z.mean(axis=1, keepdims=True)
            skewness.append(np.vecdot(z * z, z) * np.sqrt(len(self.y)) / np.vecdot(z, z) ** 1.5)
        return float(6 / np.mean(np.concatenate(skewness) ** 2))

    def _plain_mse(self) -> str | Bootstrap:
        """The model's own MSE that needs no bootstrap."""
        return "posterior" if self.bayesian or self.estimator is None else self.estimator.default_mse

    def _without(self, areas: Bools) -> AreaData:
        gone = np.zeros(len(self._present), dtype=bool)
        gone[self._present] = areas
        return self.data.without(gone[self.data.area_codes])

    def _blocks(self, solve: Solve) -> Floats:
        """Each area's diagonal block of V⁻¹."""
        colours = np.zeros(len(self.areas), dtype=np.intp)
        if self.spatial and not self._diagonal:
            assert self.estimator is not None and self.fit is not None
            psi = self.data.psi
            if self.data.layout == "area" and psi.min() > 1e-6 * self.variance.max():
                g1 = self.estimator.kernel.condition(self.fit.theta, self.y).g1[self.data.sampled]
                return ((1 - g1 / psi) / psi)[:, None, None]
            count = max(_MOST_PROBES // np.bincount(self.codes).max(), 100)
            colours = (generator(0).permutation(len(colours)) % count)[self.area_ranks]
            if count < len(colours):
                warn("With this many areas, the influence of each is approximate.")
        return inverse_blocks(solve, self.codes, colours)

    def _explained(self) -> dict[str, float]:
        """The adjusted R² of least squares, and Lahiri and Suntornchost's (2015), which discounts ψ."""
        y, x, psi = self.y, self.x, self.data.psi
        df = len(y) - x.shape[1]
        unexplained, total = ((y - x @ (x.T @ y)) ** 2).sum() / df, y.var(ddof=1)
        if not total > 0:
            return {"r2_adjusted": np.nan, "r2_fh": np.nan}
        noise = (1 - np.vecdot(x, x)) @ psi / df
        with np.errstate(divide="ignore", invalid="ignore"):
            signal = unexplained * expit(-2 * noise / unexplained) / (total * expit(-2 * psi.mean() / total))
        return {"r2_adjusted": float(1 - unexplained / total), "r2_fh": float(1 - signal)}

    def _bootstrap(self, replicates: int, seed: int) -> dict[str, float]:
        estimator, fit, residuals = self.estimator, self.fit, self.y - self.regression
        if self.bayesian or estimator is None or fit is None:
            raise InputError(
                "The bootstrap criteria are not for a Bayesian fit. Leave out replicates=, and use dic or "
                "waic."
            )
        require_room(replicates * len(self.y))

        def work(run: range) -> Batch:
            draws = LabelledDraws(seed, run, *self.data.ranks)
            ys = estimator.simulate(fit, draws, draws).y
            if not isinstance(estimator, IndependentEstimator):
                return self._one_replicate(estimator, fit, ys[0], seed, run.start)
            kernel: DiagonalKernel = estimator.kernel
            again = kernel.shrink(kernel.estimate(ys, estimator.name)[0], ys)
            delta = (fit.at.beta - again.beta) @ self.x.T
            return Batch(
                asdict(
                    divergence.diagonal_terms(
                        residuals, 1 / self.variance, again.residuals, again.weights, delta
                    )
                )
            )

        most = None if isinstance(estimator, IndependentEstimator) else 1
        means = resample(work, batches(replicates, len(self.data.index), most), "Bootstrap criteria").means
        squares = float(residuals @ self.solver()(residuals[:, None])[:, 0])
        return divergence.bootstrap_criteria(means, fit.at.loglik, squares)

    def _one_replicate(self, estimator: Estimator, fit: Fit, y: Floats, seed: int, number: int) -> Batch:
        try:
            again = estimator.fit(y, fit)
        except ConvergenceError:
            return Batch({}, ok=np.array([False]))
        numbers = range(number * divergence.PROBES, (number + 1) * divergence.PROBES)
        probes = LabelledDraws(seed, numbers, *self.data.ranks, stream=1)
        terms = divergence.kernel_terms(
            estimator.kernel, self.y, (fit.theta, fit.at), y, (again.theta, again.at), probes
        )
        return Batch(asdict(divergence.Terms(*np.array(terms)[:, None])))
