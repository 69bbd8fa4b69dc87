"""Area-level models with effects that are correlated over space, time or responses, by REML or ML."""

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.inputs.columns import Rows
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.correlated.search import maximize
from smallarea.models.fay_herriot.estimator import (
    Estimator,
    Fit,
    analytic_mse,
    likelihood_statistics,
    review_analytic_mse,
)


class LikelihoodEstimator(Estimator):
    """REML or ML, with the second-order MSE. `rows` names the cells in messages."""

    kernel: CorrelatedKernel

    def __init__(self, kernel: CorrelatedKernel, restricted: bool, rows: Rows, title: str) -> None:
        super().__init__(kernel)
        self.restricted, self.rows, self.title = restricted, rows, title
        self.method = "REML" if restricted else "ML"

    def fit(self, y: Floats, start: Fit | None = None) -> Fit:
        theta, evaluations = maximize(self.kernel, y, self.restricted, None if start is None else start.theta)
        at = self.kernel.condition(theta, y)
        return Fit(theta, at, self.kernel.x @ at.beta + at.effects, evaluations)

    def mse(self, fit: Fit, y: Floats, kind: str) -> Floats:
        g3, bias = self.kernel.second_order(fit.theta, self.restricted)
        review_analytic_mse(self.kernel, fit.at.g1, g3, bias, self.rows)
        return analytic_mse(fit.at.g1, fit.at.g2, g3, bias)

    def change_terms(self, fit: Fit, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        kernel, at = self.kernel, fit.at
        area, slots = kernel.cells.area[first], kernel.cells.slot[[first[0], second[0]]]
        unit = np.eye(kernel.cells.shape[1])
        targets = np.vstack([unit, unit[slots[1]] - unit[slots[0]]])
        terms = (
            kernel.at(fit.theta).v.g1(targets),
            *kernel.second_order_of(fit.theta, self.restricted, targets),
        )
        g1, g3, bias = (term[area][:, [*slots, -1]] for term in terms)
        d = np.stack([at.d[first], at.d[second], at.d[second] - at.d[first]], axis=1)
        g2 = ((d @ at.beta_covariance) * d).sum(axis=2)
        mse = analytic_mse(g1, g2, g3, bias)
        covariance = np.array([0.5, 0.5, -0.5])  # from the MSEs of two cells and of their difference
        spread = np.sqrt(mse[:, 0] * mse[:, 1])
        correlation = np.divide(mse @ covariance, spread, out=np.zeros(len(mse)), where=spread > 0)
        return (g1 + g2) @ covariance, np.clip(correlation, -1, 1)

    def statistics(self, fit: Fit) -> dict[str, float]:
        return likelihood_statistics(fit, len(self.kernel.psi))
