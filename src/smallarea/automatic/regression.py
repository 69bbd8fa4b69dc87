"""The weighted regression that takes out what the covariates explain. It need not be true."""

from dataclasses import dataclass, replace

import numpy as np

from smallarea.automatic.layout import Layout
from smallarea.automatic.scales import Scale
from smallarea.automatic.variances import fitted_power
from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError

_PRIOR_SD = 2.5  # of a logistic coefficient, for a standard deviation of its covariate; it ends separation


@dataclass(frozen=True, eq=False)
class Regression:
    """The coefficients `beta` of a design whose first column is 1, and their covariance between clusters."""

    scale: Scale
    beta: Floats
    covariance: Floats

    def predict(self, x: Floats) -> Floats:
        return np.maximum(self.scale.inverse(x @ self.beta), self.scale.bounds[0])


def regress(layout: Layout, y: Floats, x: Floats, scale: Scale) -> Regression:
    """Least squares, or logistic regression for a share. The scale comes back with its variance's power."""
    w = layout.weights / layout.weights.mean()
    centre, spread = np.average(x, axis=0, weights=w), x.std(axis=0)
    centre[0], spread[0] = 0, 1
    z = (x - centre) / spread
    if scale.is_share:
        beta, information = _logistic(z, y, w, scale)
    else:
        information = (z.T * w) @ z
        beta = np.linalg.solve(information, z.T @ (w * y))
    e = y - scale.inverse(z @ beta)
    scores = np.column_stack([np.bincount(layout.cluster, w * e * column) for column in z.T])
    back = np.diag(1 / spread)
    back[0, 1:] = -centre[1:] / spread[1:]
    influence = back @ np.linalg.solve(information, scores.T)
    if scale.family == "amount":
        relative = np.log(scale.relative(y - e))
        scale = replace(scale, power=fitted_power(relative, e**2, np.ones(len(e)), np.linspace(0, 2, 21)))
    return Regression(scale, back @ beta, influence @ influence.T)


def _logistic(z: Floats, y: Floats, w: Floats, scale: Scale) -> tuple[Floats, Floats]:
    prior = np.full(z.shape[1], _PRIOR_SD**-2)
    beta = np.zeros(z.shape[1])
    prior[0], beta[0] = 0, np.log(scale.mean / (1 - scale.mean))

    def loss(at: Floats) -> float:
        predictor = z @ at
        return float(w @ (np.logaddexp(0, predictor) - y * predictor) + prior @ at**2 / 2)

    for _ in range(100):
        p = scale.inverse(z @ beta)
        information = (z.T * (w * p * (1 - p))) @ z + np.diag(prior)
        gradient = z.T @ (w * (y - p)) - prior * beta
        step = np.linalg.solve(information, gradient)
        if step @ gradient < 1e-8:
            return beta + step, information
        now = loss(beta)
        while loss(beta + step) > now and np.abs(step).max() > 1e-12:
            step /= 2
        beta = beta + step
    raise ConvergenceError("The logistic regression did not converge. Use fewer covariates.")
