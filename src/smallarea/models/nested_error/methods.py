"""The ways to fit the nested error model without a prior, for a stack of responses."""

from dataclasses import dataclass, replace

import numpy as np

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import ConvergenceError
from smallarea.models.nested_error.error_model import ErrorModelKernel
from smallarea.models.nested_error.kernel import (
    NestedFit,
    NestedKernel,
    Statistics,
    require_replication,
    varies_within,
)
from smallarea.models.nested_error.predictor import ErrorMoments, NestedPredictor, Target
from smallarea.numerics.within import Summary, sum_of_squares


@dataclass(frozen=True)
class Components:
    """The variances of B responses, and the `ratio` that their predictors use. Each has shape (B,)."""

    sigma2_u: Floats
    sigma2_e: Floats
    ratio: Floats
    converged: Bools
    evaluations: int


@dataclass(frozen=True)
class Method:
    """A method by `name`. Unless the sample is `separable`, σ²ᵤ cannot be estimated and counts as 0.

    "synthetic" and "survey_regression" fix the ratio, at 0 and at ∞, and need the variances for the MSE
    alone. They take them from REML; survey regression takes σ²ₑ from within areas, where no model for the
    effects can bias it.
    """

    name: str
    separable: bool

    @classmethod
    def on(cls, name: str, kernel: NestedKernel, summary: Summary) -> "Method":
        """The method for a sample. Raises an `InputError` if the sample cannot support it."""
        model = kernel.model
        if name in ("reml", "ml", "henderson") or (name == "survey_regression" and model.within_df < 1):
            require_replication(model, "area")
        # The effect of a lone area is no more than an intercept, whether or not the formula has one.
        spare = min(model.within_df, model.between_df, int(kernel.sampled.sum()) - 1)
        separable = spare >= 1 and varies_within(model, summary).all()
        return cls(name, bool(separable))

    @property
    def fixed(self) -> bool:
        """Whether the predictor does not depend on the variances."""
        return self.name in ("synthetic", "survey_regression")

    def estimate(self, kernel: NestedKernel, statistics: Statistics) -> Components:
        """The variances of each response."""
        model, summary, count = kernel.model, statistics.model, len(statistics.model.rss)
        if self.separable or not self.fixed:
            found = kernel.variances(statistics, restricted=self.name != "ml")
            ratio, sigma2_e, converged = found.ratio, found.sigma2_e, found.converged
            evaluations = found.evaluations
        else:
            squares = sum_of_squares(
                model.residuals(summary, model.least_squares(summary)), model.totals[None]
            )
            ratio, sigma2_e = np.zeros(count), squares / (model.rows - len(model.spread))
            converged, evaluations = np.ones(count, dtype=bool), 0
        sigma2_u = ratio * sigma2_e
        if self.name == "synthetic":
            ratio = np.zeros(count)
        elif self.name == "survey_regression":
            ratio, sigma2_e = np.full(count, kernel.limit_ratio), summary.rss / model.within_df
        return Components(sigma2_u, sigma2_e, ratio, converged, evaluations)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The fits by a `method` to B responses with these `statistics`, and what they predict for a `target`.

    `error_model` holds the model for the units' variances, if there is one, and its fit to the sample.
    """

    method: Method
    predictor: NestedPredictor
    target: Target
    statistics: Statistics
    found: Components
    error_model: tuple[ErrorModelKernel[NestedKernel], NestedFit] | None = None

    def again(self, statistics: Statistics) -> "LinearFit":
        """The fits to other responses, at the same error scale."""
        found = self.method.estimate(self.predictor.kernel, statistics)
        return replace(self, statistics=statistics, found=found)

    def with_new_alpha(self, y: Floats) -> "LinearFit":
        """The fit to another response (n,), with its own model for the units' variances."""
        assert self.error_model is not None
        model, first = self.error_model
        try:
            kernel = model.search(y, self.method.name != "ml", first)[1]
        except ConvergenceError:
            return replace(self, found=replace(self.found, converged=np.zeros(1, dtype=bool)))
        turn = np.linalg.solve(self.predictor.design.basis, kernel.design.basis)
        target = replace(self.target, outside=self.target.outside @ turn)
        return replace(self, predictor=NestedPredictor(kernel), target=target).again(
            kernel.summarize(y[None])
        )

    def predicted(self) -> Floats:
        return self.predictor.predict(self.target, self.statistics.design, self.found.ratio)

    def moments(self, target: Target | None = None) -> ErrorMoments:
        """The errors for the fit's own target or another, if the variances were known."""
        found = self.found
        ratio = found.ratio if self.method.fixed else None
        return self.predictor.moments(target or self.target, found.sigma2_u, found.sigma2_e, ratio)
