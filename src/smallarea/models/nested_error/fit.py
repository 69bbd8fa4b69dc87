"""The nested error model by REML or ML, and its synthetic and survey regression estimators."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError, InputError, counted
from smallarea.base.notes import warn
from smallarea.inputs.options import Bootstrap
from smallarea.models.nested_error.assemble import Prediction, assemble
from smallarea.models.nested_error.bootstrap import NestedBootstrap
from smallarea.models.nested_error.error_model import ErrorModelKernel
from smallarea.models.nested_error.kernel import NO_MAXIMUM, NestedKernel
from smallarea.models.nested_error.linear import (
    LinearForm,
    build_kernel,
    finite_population,
    require_variation,
)
from smallarea.models.nested_error.methods import Components, LinearFit, Method
from smallarea.models.nested_error.predictor import CrossedErrors, ErrorMoments, NestedPredictor
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.results.contents import Contents
from smallarea.results.tables import coefficient_tables, effects_table
from smallarea.results.uncertainty import FactoredErrors, coefficient_factor

_NAMES = {
    "reml": "REML",
    "ml": "ML",
    "henderson": "Henderson's method III",
    "synthetic": "synthetic",
    "survey_regression": "survey regression",
}
_FARTHEST = 200  # of z̄′α, whose exponential divides σ²ₑ


def fit_nested(problem: UnitProblem, name: str) -> Contents:
    """Estimate the variances by the method `name`, predict every area, and estimate the MSE if asked."""
    sample, options = problem.sample, problem.options
    kernel = build_kernel(problem, sample.error_scale)
    statistics = kernel.summarize(sample.y[None])
    method = Method.on(name, kernel, statistics.model)
    require_variation(problem, kernel, statistics.model, within=name != "synthetic")
    error_model, alpha_covariance = None, None
    if sample.error_design is not None:
        model = ErrorModelKernel(partial(build_kernel, problem), sample.error_design.z)
        error_model = model, (first := model.fit(sample.y, name != "ml"))
        alpha_covariance = model.alpha_covariance(sample.y, first, name != "ml")
        problem, kernel = problem.with_error_model(first.alpha), model.at(first.alpha)
        statistics = kernel.summarize(sample.y[None])
    population, predictor = finite_population(problem), NestedPredictor(kernel)
    target = predictor.target(population.outside, population.share, population.rest)
    fit = LinearFit(method, predictor, target, statistics, method.estimate(kernel, statistics), error_model)
    _review(method, fit.found, kernel)

    at, moments = kernel.shrink(statistics.design, fit.found.ratio), fit.moments()
    estimate = population.seen + target.outside @ at.beta[0] + target.share * at.effects[0]
    mse, interval, mse_method = None, None, None
    if isinstance(options.mse, Bootstrap):
        mse, interval = NestedBootstrap(problem, options.mse, fit).run(estimate)
        mse_method = options.mse.describe()
    elif options.mse is not None:
        mse, mse_method = moments.mse[0] + _second_order(fit, alpha_covariance), "analytic"

    beta = kernel.design.basis @ at.beta[0]
    problem, unit = _uncentred(problem, fit)
    linear = LinearForm(
        population.outside, population.share, problem.sizes, fit.found.ratio * unit, np.ones(1)
    )
    columns = {"synthetic": problem.x_means @ beta, "gamma": at.gamma[0]}
    fitted, facts = sample.x @ beta + at.effects[0][kernel.codes], {"Method": _NAMES[name]}
    if fit.found.evaluations and not method.fixed:
        facts["Convergence"] = f"reached in {counted(fit.found.evaluations, 'evaluation')}"
    fields = {
        **_parameters(fit, beta, unit),
        **_coefficients(problem, kernel, beta, moments.covariance[0]),
        "mse_method": mse_method,
        "errors": None if mse is None else _errors(mse, moments, kernel.design.basis),
        "tables": _error_coefficients(problem, fit, alpha_covariance),
    }
    if name != "synthetic":
        effect_errors = fit.moments(predictor.effects_target()).mse[0]
        fields["random_effects"] = partial(effects_table, problem.labels, at.effects[0], effect_errors)
    return assemble(problem, Prediction(estimate, mse, interval, fitted, columns, linear), facts, fields)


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


def _second_order(fit: LinearFit, alpha_covariance: Floats | None) -> Floats | float:
    """What estimating the variances adds to the MSE (Prasad and Rao 1990; Datta and Lahiri 2000)."""
    if fit.method.fixed:
        return 0.0
    found, kernel = fit.found, fit.predictor.kernel
    g3, bias = kernel.second_order(
        float(found.sigma2_u[0]), float(found.sigma2_e[0]), fit.method.name != "ml"
    )
    if fit.error_model is not None and alpha_covariance is not None:
        moves = fit.error_model[0].z @ np.linalg.cholesky(alpha_covariance)
        g3 = g3 + found.sigma2_e[0] * kernel.scale_errors(float(found.ratio[0]), moves)
    g1 = kernel.shrinkage(found.ratio)[1][0] * kernel.effect_scale * found.sigma2_u[0]
    return fit.target.share**2 * (np.maximum(g3 - bias, -g1) + g3)


def _errors(mse: Floats, moments: ErrorMoments, basis: Floats) -> FactoredErrors:
    # Draws are made in the sample's own basis, which unlike the kernel's does not depend on the row order.
    d, covariance = moments.d[0] @ np.linalg.inv(basis), basis @ moments.covariance[0] @ basis.T
    if moments.cross is None:
        return FactoredErrors(mse, coefficient_factor(d, covariance))
    crossed = CrossedErrors(d, covariance, moments.own[0], moments.cross[0] @ basis.T)
    return FactoredErrors(mse, correlated=crossed)


def _uncentred(problem: UnitProblem, fit: LinearFit) -> tuple[UnitProblem, float]:
    """The problem with the error scale of the columns z as the user has them, and its factor on the fit's."""
    sample = problem.sample
    if sample.error_design is None or sample.error_scale is None or fit.error_model is None:
        return problem, 1.0
    if abs(log_unit := float(sample.error_design.centre @ fit.error_model[1].alpha)) > _FARTHEST:
        raise InputError(
            "A term of error_model lies so far from 0 that sigma2_e, the variance there, is beyond the range "
            "of the computer's numbers. Write the term as center(x)."
        )
    unit = float(np.exp(log_unit))
    return replace(problem, sample=replace(sample, error_scale=sample.error_scale * unit)), unit


def _coefficients(
    problem: UnitProblem, kernel: NestedKernel, beta: Floats, covariance: Floats
) -> dict[str, object]:
    """Their two tables, built when first read. `covariance` is in the basis of the kernel's design."""
    encoding = problem.sample.encoding
    turn = encoding.to_basis @ kernel.design.basis
    moments = encoding.to_basis @ beta, turn @ covariance @ turn.T
    tables = partial(coefficient_tables, encoding.columns, *moments, problem.options.level)
    return {
        name: partial(lambda name: tables()[name], name)
        for name in ("coefficients", "coefficient_covariance")
    }


def _parameters(fit: LinearFit, beta: Floats, unit: float) -> dict[str, object]:
    sigma2_u, sigma2_e = float(fit.found.sigma2_u[0]), float(fit.found.sigma2_e[0])
    parameters = {"sigma2_u": sigma2_u if fit.method.separable else np.nan, "sigma2_e": sigma2_e / unit}
    if fit.method.fixed:
        return {"parameters": parameters}
    ratio = sigma2_u / sigma2_e
    loglik = fit.predictor.kernel.log_likelihood(fit.statistics.model, beta, ratio, sigma2_e)
    return {"parameters": {**parameters, "ratio": ratio * unit}, "statistics": {"loglik": loglik}}


def _error_coefficients(
    problem: UnitProblem, fit: LinearFit, covariance: Floats | None
) -> dict[str, pd.DataFrame]:
    design = problem.sample.error_design
    if design is None or fit.error_model is None or covariance is None:
        return {}
    tables = coefficient_tables(design.names, fit.error_model[1].alpha, covariance, problem.options.level)
    return {"error_coefficients": tables["coefficients"]}
