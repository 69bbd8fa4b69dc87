"""The Bayesian area-level model with effects over space or time, through the multilevel engine.

The engine numbers its levels in the order of the labels, so that draws do not depend on that of the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError
from smallarea.inputs.options import AR1, Bayes
from smallarea.models.fay_herriot.assemble import BAYESIAN, shared_contents
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.problem import AreaProblem
from smallarea.models.fay_herriot.spacetime import period_slots
from smallarea.models.fay_herriot.structures import structured_kernel, title_of
from smallarea.models.multilevel import engine, hyper, priors, scores, summaries
from smallarea.models.multilevel.families import Gaussian
from smallarea.models.multilevel.predict import Targets, predict
from smallarea.models.multilevel.system import Model
from smallarea.models.multilevel.terms import Ar1, Product, Sar, Structure, Term, indicators
from smallarea.results.contents import Contents
from smallarea.results.tables import coefficient_tables, effects_table, estimates_table

_EXACT = 1e-6  # of the typical sampling variance: as good as zero
_SERIES = "sigma2_series"  # the variance of an AR(1) series, which has the prior


def fit_bayes(problem: AreaProblem, record: object) -> Contents:
    """The posterior of each cell, with all that its result holds."""
    data, scale, level = problem.data, problem.transformation.scale, problem.level
    model, designs, described = _model(problem)
    fit, cells = engine.fit_bayes(model), np.arange(len(data.index))
    targets = Targets("identity", cells, np.ones(len(cells)), data.x, designs, cells[data.sampled])
    found = predict(fit, targets)
    posterior = summaries.estimates_of(found.joint, scale.name or "identity", data.index, ~data.sampled)
    exact, known = np.isin(cells, cells[data.sampled][data.psi == 0]), problem.mse is not None
    estimate, lower, upper, median = (
        np.where(exact, data.direct, values)
        for values in (posterior.estimate, *posterior.interval(level), posterior.predictive.quantile(0.5))
    )
    mse, regression, basis = posterior.mse * ~exact, data.x @ found.beta.mean, data.design.to_basis
    estimates = estimates_table(
        data.index,
        estimate,
        mse if known else None,
        level,
        interval=(lower, upper) if known else None,
        in_sample=data.sampled,
        direct=data.direct,
        direct_variance=data.direct_variance,
        synthetic=scale.inverse(regression),
        median=median,
    )
    parameters, tables = _parameters(fit, level)
    facts = {"Method": "hierarchical Bayes", "Priors": described, **summaries.integration_facts(fit)}
    criteria = scores.information(fit, _likelihood(data), np.arange(len(data.y)), model.constant)
    return Contents(
        title=title_of(problem.effects, problem.time, "Bayesian"),
        mse_method="posterior variance" if known else None,
        parameters=parameters,
        statistics={
            "log_marginal_likelihood": fit.log_evidence,
            "integration_error": fit.error,
            **{name: criteria[name] for name in ("dic", "waic")},
        },
        tables=tables,
        random_effects=lambda: _effects(fit, targets, data.index),
        errors=replace(posterior.errors, mse=mse) if known and posterior.errors else None,
        predictive=posterior.predictive if known else None,
        bayesian=True,
        model=record,
        **coefficient_tables(
            data.design.terms, basis @ found.beta.mean, basis @ found.beta_covariance @ basis.T, level
        ),
        **shared_contents(problem, estimates, found.joint.marginals.mean, facts, (BAYESIAN,)),
    )


def _effects(fit: engine.Fit, targets: Targets, index: pd.Index) -> pd.DataFrame:
    effects = predict(fit, replace(targets, x=0 * targets.x)).joint.marginals
    return effects_table(index, effects.mean, effects.variance)


def _likelihood(data: AreaData) -> Gaussian:
    return Gaussian(data.y, 1 / np.maximum(data.psi, _EXACT * np.median(data.psi[data.psi > 0])))


def _model(problem: AreaProblem) -> tuple[Model, list[object], str]:
    """The model of the sampled cells, its terms' designs for all cells, and its priors in a line."""
    data, method = problem.data, problem.method
    assert isinstance(method, Bayes)
    if method.error is not None or method.ratio is not None:
        raise InputError(
            "Bayes: with SAR effects or time=, the sampling variances are known and the others are "
            "integrated over. Leave out error= and ratio=."
        )
    x, family = data.x[data.sampled], _likelihood(data)
    start = float(np.var(data.y - x @ (data.y @ x)) + np.median(1 / family.size)) / 4
    spread = float(np.std(data.y, ddof=1)) or start**0.5
    prior = priors.variance_prior(method.prior, "sigma2_u", start, spread)
    coefficients = priors.coefficient_prior(method.coefficients, data.encoding)
    priors.require_computable(method, coefficients, spread, relative=False)
    _require_proper(
        data, prior, flat=x.shape[1] - coefficients.rank, variances=1 + (problem.time is not None)
    )
    variance: Callable[[str], hyper.Hyper] = partial(
        hyper.log_variance, start=start**0.5, log_density=prior.log_density
    )
    if prior.rate is not None:
        variance = partial(hyper.pc_variance, rate=prior.rate, start=start**0.5)
    terms = _terms(problem, variance)
    seen = [replace(term, design=term.design[data.sampled]) for term in terms]
    described = prior.description.replace("sigma_u", "each sd").replace("sigma2_u", "each variance")
    described += f"; {'flat' if method.coefficients is None else 'normal'} on the coefficients"
    described += "; uniform on each correlation" * any(term.structure.hypers for term in terms)
    model = Model(family, x, seen, coefficients, float(family.constants().sum()))
    return model, [term.design for term in terms], described


def _require_proper(data: AreaData, prior: priors.VariancePrior, flat: int, variances: int) -> None:
    """The area effects rest on the areas, less the `flat` coefficients that are constant within them."""
    x, codes = data.x[data.sampled], np.unique(data.area_codes[data.sampled], return_inverse=True)[1]
    within = x - pd.DataFrame(x).groupby(codes).transform("mean").to_numpy()
    between = min(flat, int((np.linalg.svd(within, compute_uv=False) < 1e-8).sum()))
    areas = int(codes.max()) + 1
    prior.require_proper_posterior(min(areas - between, (len(x) - flat) // variances), areas)


def _terms(problem: AreaProblem, variance: Callable[[str], hyper.Hyper]) -> list[Term]:
    data, time = problem.data, problem.time
    kernel = structured_kernel(data, problem.effects, time)  # it refuses what the data cannot tell apart
    area, count, order = data.ranks[1][data.area_codes], len(data.areas), np.argsort(data.ranks[1])
    space = Structure(count)
    if problem.effects is not None:
        space = Sar(data.adjacency[order][:, order], hyper.correlation("rho"))
    terms = [Term(indicators(area, count), space, variance("sigma2_u"))]
    if time is not None:
        slot, times = period_slots(data, time)
        series, name = Structure(len(times)), "sigma2_t"
        if isinstance(time, AR1):
            series, name = Ar1(times, hyper.correlation("rho_t", positive=kernel.lower[-1] == 0)), _SERIES
        design = indicators(area * len(times) + slot, count * len(times))
        terms.append(Term(design, Product(Structure(count), series), variance(name)))
    return terms


def _parameters(fit: engine.Fit, level: float) -> tuple[dict[str, float], dict[str, pd.DataFrame]]:
    """The posterior means and their tables. sigma2_t is the variance of the innovations, as after REML."""
    parameters, tables = summaries.parameter_tables(fit, level)
    if _SERIES not in parameters:
        return parameters, tables
    values = fit.values()
    row = _summary(values[_SERIES] * (1 - values["rho_t"] ** 2), fit.weights, level)
    tables["parameter_posterior"].loc["sigma2_t"] = row
    return dict(
        ("sigma2_t", row[0]) if name == _SERIES else (name, mean) for name, mean in parameters.items()
    ), tables


def _summary(values: Floats, weights: Floats, level: float) -> list[float]:
    """The mean, the standard deviation, and the lower end, the median and the upper end, from the nodes."""
    mean, order = float(weights @ values), np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    quantiles = np.interp([(1 - level) / 2, 0.5, (1 + level) / 2], below, values[order])
    return [mean, float(weights @ (values - mean) ** 2) ** 0.5, *quantiles]
