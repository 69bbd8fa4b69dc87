"""The ways to fit the nested error model without a prior, for a stack of responses."""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Bools, Floats
from smallarea.models.nested_error.kernel import NestedKernel, Statistics, require_replication, varies_within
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
