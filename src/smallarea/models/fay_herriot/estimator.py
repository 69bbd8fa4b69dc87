"""What a way of fitting an area-level model gives to the bootstrap, the jackknife and the result.

Everything here is on the scale of the fit, and coefficients are in the basis of `Design`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints, among_all
from smallarea.base.errors import ConvergenceError
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows
from smallarea.numerics.kernel import Conditional, CovarianceOperator, Kernel, Normals


@dataclass(frozen=True, eq=False)
class Fit:
    """One fit: the variance parameters, what follows from them, and the `prediction` (M,).

    `gamma` is the weight of each direct estimate, where the model has one. `extra` is the estimator's own.
    """

    theta: Floats
    at: Conditional
    prediction: Floats
    evaluations: int
    gamma: Floats | None = None
    extra: Any = None


@dataclass(frozen=True, eq=False)
class Simulated:
    """Replicates of the true values (n, M) and of the data (n, m). `extra` is the estimator's own."""

    truth: Floats
    y: Floats
    extra: Any = None


@dataclass(frozen=True, eq=False)
class Refits:
    """Fits of replicates, a row each. `mse` is the default MSE, if asked for; `ok` marks convergence."""

    prediction: Floats
    g1: Floats
    g2: Floats
    mse: Floats | None = None
    ok: Bools | None = None


class Estimator(ABC):
    """A method with its kernel. A subclass needs `fit` and `mse`; the rest has defaults."""

    title = "Fay-Herriot model"
    method: str  # as the summary shows it
    sentences: tuple[str, ...] = ()  # what the report says of it
    default_mse = "analytic"  # the one that needs no bootstrap; the crude back-transformation uses it
    most_in_batch: int | None = 1  # replicates in one call of `refit`; None for as many as suit the cache

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    @abstractmethod
    def fit(self, y: Floats, start: Fit | None = None) -> Fit:
        """Fit the data (m,), or raise `ConvergenceError`. `start` is the fit they were drawn from."""

    @abstractmethod
    def mse(self, fit: Fit, y: Floats, kind: str) -> Floats:
        """The MSE of the prediction by any method other than the bootstrap, shape (M,)."""

    def simulate(self, fit: Fit, effects: Normals, errors: Normals) -> Simulated:
        """Replicates from the fitted model."""
        truth = self.kernel.x @ fit.at.beta + self.kernel.simulate_effects(fit.theta, effects)
        return Simulated(truth, truth[:, self.kernel.sampled] + self.kernel.simulate_errors(errors))

    def refit(self, fit: Fit, replicates: Simulated, with_mse: bool) -> Refits:
        """Fit each replicate."""
        parts, ok = np.zeros((4, *replicates.truth.shape)), np.ones(len(replicates.y), dtype=bool)
        for i, y in enumerate(replicates.y):
            try:
                again = self.fit(y, fit)
                parts[:3, i] = again.prediction, again.at.g1, again.at.g2
                if with_mse:
                    parts[3, i] = self.mse(again, y, self.default_mse)
            except ConvergenceError:
                ok[i] = False
        return Refits(parts[0], parts[1], parts[2], parts[3] if with_mse else None, ok)

    def parameters(self, fit: Fit) -> dict[str, float]:
        """The parameters by name, after the warnings that the fit calls for."""
        return self.kernel.review(fit.theta)

    def review_mse(self, fit: Fit, mse: Floats, level: float) -> dict[str, str]:
        """Warnings, and lines of the summary, on an `mse` with normal intervals that the result will show."""
        return {}

    def correlated(self, fit: Fit) -> CovarianceOperator | None:
        """The conditional covariance of the effects; None when it is diagonal."""
        return self.kernel.conditional_covariance(fit.theta)

    def slud_maiti_mse(self, fit: Fit, y: Floats, estimate: Floats) -> Floats | None:
        """The analytic MSE of Slud and Maiti's `estimate` on the original scale, where it has a formula."""
        return None

    def change_terms(self, fit: Fit, first: Ints, second: Ints) -> tuple[Floats, Floats] | None:
        """As `protocols.Changing` has them."""
        return None

    def statistics(self, fit: Fit) -> dict[str, float]:
        """Figures on the fit as a whole."""
        return {}

    def facts(self, fit: Fit) -> dict[str, str]:
        """Further lines of the summary."""
        return {}

    def columns(self, fit: Fit) -> dict[str, Floats]:
        """Further columns of the estimates, each of shape (M,)."""
        return {}

    def tables(self, fit: Fit) -> dict[str, pd.DataFrame]:
        """Further tables of the result."""
        return {}


def likelihood_statistics(fit: Fit, sampled: int) -> dict[str, float]:
    """The full log-likelihood, also after REML, with AIC and BIC."""
    loglik, k = fit.at.loglik, len(fit.theta) + len(fit.at.beta)
    return {"loglik": loglik, "aic": 2 * k - 2 * loglik, "bic": k * float(np.log(sampled)) - 2 * loglik}


def analytic_mse(g1: Floats, g2: Floats, g3: Floats, bias: Floats) -> Floats:
    """max(g₁ + g₃ − bias, 0) + g₂ + g₃."""
    return np.maximum(g1 + g3 - bias, 0) + g2 + g3


def review_analytic_mse(
    kernel: Kernel, g1: Floats, g3: Floats, bias: Floats, rows: Rows, other: str = ""
) -> None:
    """Name the cells in which the expansion behind `analytic_mse` has broken down. `other` is a remedy."""
    if (floored := g1 + g3 - bias < -1e-9 * g1).any():
        warn(
            f"In {rows.name(floored)} the bias correction of the analytic MSE exceeds its leading term, "
            "which was set to zero: that MSE may be too small. Compare mse='bootstrap'."
        )
    if (broken := np.maximum(g3, -bias) > among_all(kernel.sampled, kernel.psi, np.inf)).any():
        warn(
            f"The analytic MSE breaks down in {rows.name(broken)}: its term g3 or its bias correction "
            f"exceeds the sampling variance, so it is too large there. Use mse='bootstrap'{other}."
        )
