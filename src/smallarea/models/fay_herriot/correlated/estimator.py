"""Area-level models with effects that are correlated over space, time or responses, by REML or ML."""

from smallarea.base.arrays import Floats
from smallarea.inputs.columns import Rows
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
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
        optimum = self.kernel.maximize(y, self.restricted, None if start is None else start.theta)
        at = self.kernel.condition(optimum.theta, y)
        return Fit(optimum.theta, at, self.kernel.x @ at.beta + at.effects, optimum.evaluations)

    def mse(self, fit: Fit, y: Floats, kind: str) -> Floats:
        terms = self.kernel.second_order(fit.theta, self.restricted)
        review_analytic_mse(self.kernel, fit.at.g1, terms.g3, terms.bias, self.rows)
        return analytic_mse(fit.at.g1, fit.at.g2, terms.g3, terms.bias)

    def statistics(self, fit: Fit) -> dict[str, float]:
        return likelihood_statistics(fit, len(self.kernel.psi))
