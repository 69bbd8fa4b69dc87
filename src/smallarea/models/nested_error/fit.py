"""The nested error model by REML or ML, and its synthetic and survey regression estimators."""

from typing import Any

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError, counted
from smallarea.base.notes import warn
from smallarea.inputs.options import Bootstrap
from smallarea.models.nested_error.assemble import assemble
from smallarea.models.nested_error.bootstrap import NestedBootstrap
from smallarea.models.nested_error.kernel import NO_MAXIMUM, NestedKernel
from smallarea.models.nested_error.linear import (
    LinearForm,
    build_predictor,
    finite_population,
    require_variation,
)
from smallarea.models.nested_error.methods import Components, Method
from smallarea.models.nested_error.predictor import CrossedErrors, ErrorMoments, Target
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.numerics.within import Summary
from smallarea.results.contents import Contents
from smallarea.results.tables import coefficient_tables, effects_table
from smallarea.results.uncertainty import FactoredErrors, coefficient_factor

_NAMES = {"reml": "REML", "ml": "ML", "synthetic": "synthetic", "survey_regression": "survey regression"}


def fit_nested(problem: UnitProblem) -> Contents:
    """Estimate the variances, predict every area, and estimate the MSE as the problem asks."""
    assert isinstance(problem.method, str)
    sample, population, predictor = problem.sample, finite_population(problem), build_predictor(problem)
    kernel, target = predictor.kernel, predictor.target(population.outside, population.share, population.rest)
    statistics = kernel.summarize(sample.y[None])
    summary = statistics.model
    method = Method.on(problem.method, kernel, summary)
    require_variation(problem, kernel, summary, within=problem.method != "synthetic")
    found = method.estimate(kernel, statistics)
    _review(method, found, kernel)

    at = kernel.shrink(statistics.design, found.ratio)
    beta, effects = at.beta, at.effects
    estimate = population.seen + target.outside @ beta[0] + target.share * effects[0]
    variances = found.sigma2_u, found.sigma2_e, found.ratio if method.fixed else None
    moments = predictor.moments(target, *variances)
    if isinstance(problem.mse, Bootstrap):
        mse, interval = NestedBootstrap(problem, predictor, target, method, found).run(estimate)
    else:
        mse, interval = moments.mse[0] + _second_order(method, found, kernel, target), None
    effect_errors = predictor.moments(predictor.effects_target(), *variances).mse[0]
    b, to_columns = kernel.design.basis @ beta[0], sample.encoding.to_basis @ kernel.design.basis
    return assemble(
        problem,
        estimate=estimate,
        mse=mse,
        mse_method=problem.mse.describe() if isinstance(problem.mse, Bootstrap) else "analytic",
        interval=interval,
        fitted=sample.x @ b + effects[0, kernel.codes],
        columns={"synthetic": problem.x_means @ b, "gamma": at.gamma[0]},
        linear=LinearForm(population, problem.sizes, found.ratio, np.ones(1)),
        errors=_errors(mse, moments, kernel.design.basis),
        random_effects=None
        if method.name == "synthetic"
        else effects_table(problem.labels, effects[0], effect_errors),
        **_description(method, found, kernel, summary, b),
        **coefficient_tables(
            sample.encoding.columns,
            to_columns @ beta[0],
            to_columns @ moments.covariance[0] @ to_columns.T,
            problem.level,
        ),
    )


def _review(method: Method, found: Components, kernel: NestedKernel) -> None:
    """Refuse a fit that did not converge, and say where the MSE rests on an area variance of zero."""
    if not found.converged[0]:
        raise ConvergenceError(NO_MAXIMUM)
    needed = len(kernel.sampled) > 1 and not (method.name == "survey_regression" and kernel.sampled.all())
    if found.sigma2_u[0] > 0 or (method.fixed and not needed):
        return
    where = "for unsampled areas " if method.name == "survey_regression" else ""
    if not method.separable:
        warn(
            f"The variance between areas cannot be estimated from this sample, so {where}the MSE leaves it "
            "out, and is too small if areas differ by more than the covariates explain."
        )
    else:
        result = "" if method.fixed else "the estimates are synthetic, and "
        warn(
            f"The variance between areas was estimated at zero: {result}{where}the MSE may be too small. "
            'method="bayes" averages over the variances that the data allow.'
        )


def _second_order(method: Method, found: Components, kernel: NestedKernel, target: Target) -> Floats | float:
    """What estimating the variances adds to the MSE (Prasad and Rao 1990; Datta and Lahiri 2000)."""
    if method.fixed:
        return 0.0
    g3, bias = kernel.second_order(float(found.sigma2_u[0]), float(found.sigma2_e[0]), method.name == "reml")
    g1 = kernel.shrinkage(found.ratio)[1][0] * kernel.effect_scale * found.sigma2_u[0]
    return target.share**2 * (np.maximum(g3 - bias, -g1) + g3)


def _errors(mse: Floats, moments: ErrorMoments, basis: Floats) -> FactoredErrors:
    # Draws are made in the sample's own basis, which unlike the kernel's does not depend on the row order.
    d, covariance = moments.d[0] @ np.linalg.inv(basis), basis @ moments.covariance[0] @ basis.T
    if moments.cross is None:
        return FactoredErrors(mse, coefficient_factor(d, covariance))
    crossed: Any = CrossedErrors(d, covariance, moments.own[0], moments.cross[0] @ basis.T)
    return FactoredErrors(mse, correlated=crossed)


def _description(
    method: Method, found: Components, kernel: NestedKernel, summary: Summary, beta: Floats
) -> dict[str, Any]:
    """The facts, parameters and statistics of the fit."""
    sigma2_u, sigma2_e = float(found.sigma2_u[0]), float(found.sigma2_e[0])
    facts, statistics = {"Method": _NAMES[method.name]}, {}
    parameters = {"sigma2_u": sigma2_u if method.separable else np.nan, "sigma2_e": sigma2_e}
    if not method.fixed:
        facts["Convergence"] = f"reached in {counted(found.evaluations, 'evaluation')}"
        parameters["ratio"] = sigma2_u / sigma2_e
        statistics["loglik"] = kernel.log_likelihood(summary, beta, sigma2_u / sigma2_e, sigma2_e)
    return {"facts": facts, "parameters": parameters, "statistics": statistics}
