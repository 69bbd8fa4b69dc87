"""What a result of `ebp` says of the fit, on the scale of the transformation as published."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import counted
from smallarea.inputs.codebook import variable_label
from smallarea.models.ebp.benchmark import Benchmark
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.measures import Measure
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.options import LogShift
from smallarea.models.ebp.request import Request
from smallarea.models.ebp.transformations import UnitScale
from smallarea.models.nested_error.assemble import UNIT_LEVEL
from smallarea.models.nested_error.error_model import ErrorModelKernel
from smallarea.models.nested_error.twofold import TwoFoldFit, TwoFoldKernel
from smallarea.models.nested_error.units import Call, Units
from smallarea.results.contents import Contents, Description, History
from smallarea.results.tables import coefficient_tables, effects_table


def fit_contents(
    request: Request,
    model: Model,
    places: Geography,
    measures: Sequence[Measure],
    comparison: pd.DataFrame,
    benchmark: Benchmark | None,
    benchmarks: pd.DataFrame | None,
) -> Contents:
    """What all levels share. The estimates are left empty."""
    sample, fit, (slope, offset) = model.sample, model.fit, _standard_form(model)
    constant, basis = model.constant, sample.encoding.to_basis
    beta = basis @ (slope * fit.beta + (0 if constant is None else offset * constant))
    covariance = slope**2 * basis @ model.beta_covariance @ basis.T
    coefficients = coefficient_tables(sample.encoding.columns, beta, covariance, request.level)
    inner, fitted = (model.as_given(values) for values in (model.t, model.fitted()))
    statistics = {}
    if isinstance(model.scale, UnitScale):  # ranks have no Jacobian
        statistics["loglik"] = fit.loglik + float(model.scale.log_slope(sample.y).sum())
    for measure in measures:
        if measure.needs_threshold and measure.column is None:
            statistics[f"threshold[{measure.line_name}]" if measure.line_name else "threshold"] = measure.line
    tables = {**_tables(model, slope, request.level), "covariate_comparison": comparison}
    sentences = {
        UNIT_LEVEL: True,
        "The parts of an area have effects of their own too.": model.subareas is not None,
        "Some kinds of unit scatter more than others, and the model allows for that.": model.z is not None,
    }
    return Contents(
        estimates=pd.DataFrame(),
        title="Empirical best prediction" + (", benchmarked" if request.benchmarked else ""),
        response=sample.formula.response_name,
        label=variable_label(sample.table, sample.formula.response_name),
        level=request.level,
        mse_method=request.bootstrap.describe() if request.bootstrap else None,
        kinds={measure.name: measure.kind for measure in measures},
        facts=_facts(request, model, places, benchmark),
        description=Description(tuple(sentence for sentence, holds in sentences.items() if holds)),
        history=History(benchmarked=request.benchmarked),
        parameters=_parameters(model, slope),
        statistics=statistics,
        tables=tables if benchmarks is None else {**tables, "benchmarks": benchmarks},
        coefficients=coefficients["coefficients"],
        coefficient_covariance=coefficients["coefficient_covariance"],
        random_effects=effects_table(
            sample.labels, slope * fit.effects, slope**2 * model.kernel.effect_errors(fit)
        ),
        fitted=sample.by_row(slope * fitted + offset, "fitted"),
        residuals=sample.by_row(slope * (inner - fitted), "residual"),
    )


def units_of(model: Model, x: Floats, call: Call) -> Units:
    """The sample, as the tools read it."""
    sample, (slope, offset), log_jacobian = model.sample, _standard_form(model), 0.0
    if isinstance(model.scale, UnitScale):
        log_jacobian = float(model.scale.log_slope(sample.y).sum() + len(sample.y) * np.log(slope))
    return Units(
        table=sample.table,
        encoding=sample.encoding,
        x=x,
        y=slope * model.as_given(model.t) + offset,
        codes=sample.codes,
        areas=sample.labels,
        call=call,
        method=model.method,
        error_scale=None if model.eta is None else np.exp(model.as_given(model.eta) + _centred_by(model)),
        weights=sample.weights,
        subarea_codes=None if model.subareas is None else model.subareas.codes,
        log_jacobian=log_jacobian,
    )


def _standard_form(model: Model) -> tuple[float, float]:
    return model.scale.standard_form() if isinstance(model.scale, UnitScale) else (1.0, 0.0)


def _centred_by(model: Model) -> float:
    """z̄′α̂, which the fit has in its σ²ₑ."""
    errors = model.sample.error_design
    return 0.0 if errors is None else float(errors.centre @ model.fit.alpha)


def _parameters(model: Model, slope: float) -> dict[str, float]:
    fit, scale, shifted = model.fit, model.scale, isinstance(model.transform, LogShift)
    parameters = {
        "sigma2_u": slope**2 * fit.sigma2_u,
        "sigma2_e": slope**2 * fit.sigma2_e * float(np.exp(-_centred_by(model))),
    }
    if isinstance(fit, TwoFoldFit):
        parameters["sigma2_subarea"] = slope**2 * fit.sigma2_subarea
    if isinstance(scale, UnitScale) and not isinstance(model.transform, str):
        parameters["lambda"] = float(scale.shift if shifted else scale.lam)
    if isinstance(scale, UnitScale) and scale.shift and not shifted:
        parameters["shift"] = float(scale.shift)
    return parameters


def _tables(model: Model, slope: float, level: float) -> dict[str, pd.DataFrame]:
    fit, kernel, own, errors, tables = model.fit, model.kernel, model.subareas, model.sample.error_design, {}
    if isinstance(kernel, ErrorModelKernel) and errors is not None:
        covariance, kernel = kernel.alpha_covariance(model.t, fit), kernel.at(fit.alpha)
        tables["error_coefficients"] = coefficient_tables(errors.names, fit.alpha, covariance, level)[
            "coefficients"
        ]
    if isinstance(kernel, TwoFoldKernel) and isinstance(fit, TwoFoldFit) and own is not None:
        index = pd.MultiIndex.from_arrays([model.sample.labels[own.parents], own.labels[own.places]])
        variance = kernel.subarea_errors(fit)
        tables["subarea_effects"] = effects_table(index, slope * fit.subarea_effects, slope**2 * variance)
    if model.profile is not None:
        tables["lambda_profile"] = pd.DataFrame(
            {"lambda": model.profile.lambdas, "loglik": model.profile.logliks}
        )
    return tables


def _facts(request: Request, model: Model, places: Geography, benchmark: Benchmark | None) -> dict[str, str]:
    """The lines at the head of the summary."""
    transform, sample = model.transform, model.sample
    name = transform if isinstance(transform, str) else type(transform).__name__
    name = {"BoxCox": "Box-Cox", "Dual": "dual", "LogShift": "log-shift"}.get(name, name)
    method = "REML" if model.method == "reml" else "Henderson's method III"
    lines = {
        "Formula": str(sample.formula),
        "Error model": ""
        if sample.error_design is None
        else " + ".join(sample.error_design.encoding.formula.terms),
        "Method": method + (", with survey weights" if sample.weights is not None else ""),
        "Transformation": name + (", λ estimated" if model.estimated else ""),
        "Convergence": f"reached in {counted(model.fit.evaluations, 'evaluation')}"
        if model.fit.evaluations
        else "",
        "Sample": sample.describe(),
        "Census": f"{counted(int(places.units.sum()), 'unit')} in {counted(len(places.areas), 'area')}",
        "Threshold": ", ".join(f"column {name!r}" for name in request.columns.lines),
        "Levels": ", ".join(map(str, request.columns.reported)) if request.columns.levels else "",
    }
    if model.subareas is not None:
        lines["Sample"] += f" and {counted(len(model.subareas.parents), 'subarea')}"
    if model.ids is not None:
        lines["Census"] += ", linked to the sample"
    if benchmark is not None:
        where = "" if benchmark.by is None else f" by {benchmark.by}"
        lines["Benchmarked"] = f"to the sample's estimates{where}, with {benchmark.weighted_by}"
    return {title: line for title, line in lines.items() if line}
