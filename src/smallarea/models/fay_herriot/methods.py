"""The estimator for a problem's method and effects."""

from smallarea.models.fay_herriot.correlated.estimator import LikelihoodEstimator
from smallarea.models.fay_herriot.estimator import Estimator
from smallarea.models.fay_herriot.independent.diagonal import DiagonalKernel
from smallarea.models.fay_herriot.independent.estimator import IndependentEstimator
from smallarea.models.fay_herriot.measurement_error.estimator import MeasurementErrorEstimator
from smallarea.models.fay_herriot.options import MeasurementError, Robust
from smallarea.models.fay_herriot.problem import AreaProblem
from smallarea.models.fay_herriot.robust.estimator import RobustEstimator
from smallarea.models.fay_herriot.structures import structured_kernel, title_of


def estimator_for(problem: AreaProblem) -> Estimator:
    """The estimator of a problem. For a Bayesian one, only its kernel is of use."""
    data, method = problem.data, problem.method
    title = title_of(problem.effects, problem.time, "Robust" * isinstance(method, Robust))
    if isinstance(method, MeasurementError):
        return MeasurementErrorEstimator(data, method)
    if problem.effects is None and problem.time is None:
        if isinstance(method, Robust):
            return RobustEstimator(DiagonalKernel(data.x, data.sampled, data.psi), method, data, title)
        return IndependentEstimator(data, str(method))
    kernel = structured_kernel(data, problem.effects, problem.time)
    if isinstance(method, Robust):
        return RobustEstimator(kernel, method, data, title)
    return LikelihoodEstimator(kernel, method == "reml", data.rows, title)
