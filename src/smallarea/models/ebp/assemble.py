"""The result of `ebp`, from the outcomes of the domains and the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import counted, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.inputs.labels import label_codes, match
from smallarea.models.ebp.job import Job, Outcome
from smallarea.models.ebp.layout import Layout
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.options import LogShift
from smallarea.models.ebp.scan import Columns
from smallarea.models.ebp.uncertainty import error_covariance, indicator_bounds, interval
from smallarea.models.nested_error.assemble import UnitModel
from smallarea.models.nested_error.sample import SOURCE
from smallarea.models.nested_error.twofold import TwoFoldFit, TwoFoldKernel
from smallarea.models.nested_error.units import Call, Units
from smallarea.results.tables import coefficient_tables, effects_table, estimates_table
from smallarea.results.uncertainty import FactoredErrors


def estimate_fields(
    job: Job,
    totals: Outcome,
    layout: Layout,
    model: Model,
    columns: Columns,
    stacked: bool,
    level: float,
    constants: pd.DataFrame,
) -> dict[str, Any]:
    """The fields of `Contents` that describe the estimates. `constants` are the census's columns by group."""
    indicators, sizes, labels = job.indicators, layout.sizes, layout.labels
    # A total is a mean times the size, for its interval too.
    factor = np.where([[indicator.kind == "total"] for indicator in indicators], sizes, 1.0)
    estimate = totals.estimate / _divisor(job, layout)
    mse, ends, errors = _uncertainty(job, totals, layout, model, factor, level)
    _report_undefined(indicators, labels, totals.undefined > 0, "drawn populations")
    names = [indicator.name for indicator in indicators]
    index = labels
    if stacked:
        index = pd.MultiIndex.from_product([names, labels], names=["indicator", labels.name])
    by_group = {
        name: np.tile(values, len(names)) for name, values in _group_columns(layout, model, columns).items()
    }
    noise = None if all(i.is_average for i in indicators) else np.sqrt(totals.noise).ravel()
    table = estimates_table(
        index, (estimate * factor).ravel(), mse, level, interval=ends, **by_group, simulation_error=noise
    )
    bounds = {
        indicator.name: {"bounds": indicator_bounds(indicator, model.scale)} for indicator in indicators
    }
    own = (
        {"layout": "stacked", "part_fields": bounds}
        if stacked
        else {"indicator": names[0], **bounds[names[0]]}
    )
    repeated = constants.iloc[np.tile(np.arange(len(labels)), len(names))]
    kinds = {indicator.name: indicator.kind for indicator in indicators}
    return {
        "estimates": table,
        "kinds": kinds,
        "errors": errors,
        "area_table": repeated.set_axis(index),
        **own,
    }


def _uncertainty(
    job: Job, totals: Outcome, layout: Layout, model: Model, factor: Floats, level: float
) -> tuple[Floats | None, tuple[Floats, Floats] | None, FactoredErrors | None]:
    """The MSE, the interval and the error covariance of the estimates times `factor`, if there are any."""
    if job.replicates is None:
        return None, None, None
    estimate, predicted, true = (
        sums / _divisor(job, layout) for sums in (totals.estimate, totals.predicted, totals.true)
    )
    spreads = np.sqrt(totals.variance / layout.sizes**2 + 1 / len(model.y))
    found = [
        interval(indicator, model.scale, estimate[k], predicted[:, k], true[:, k], spreads, level)
        for k, indicator in enumerate(job.indicators)
    ]
    low, high = ((np.array(side) * factor).ravel() for side in zip(*found, strict=True))
    misses = (predicted - true) * factor
    _report_undefined(job.indicators, layout.labels, ~np.isfinite(misses).all(axis=0), "bootstrap replicates")
    errors = error_covariance(misses, job.replicates.fits, layout.cells)
    return errors.mse, (low, high), errors


def model_fields(model: Model, x: Floats, call: Call, level: float) -> dict[str, Any]:
    """The fields of `Contents` that describe the fit, on the scale of the transformation as published."""
    sample, fit, scale = model.sample, model.fit, model.scale
    slope, offset = scale.standard_form()
    constant, basis = model.constant, sample.encoding.to_basis
    beta = basis @ (slope * fit.beta + (0 if constant is None else offset * constant))
    covariance = slope**2 * basis @ model.beta_covariance @ basis.T
    inner, fitted = scale.forward(sample.y), np.empty(len(sample.y))
    fitted[model.order] = model.fitted()
    parameters = {"sigma2_u": slope**2 * fit.sigma2_u, "sigma2_e": slope**2 * fit.sigma2_e}
    tables = {}
    if isinstance(model.kernel, TwoFoldKernel):
        assert isinstance(fit, TwoFoldFit) and model.subareas is not None
        parameters["sigma2_subarea"] = slope**2 * fit.sigma2_subarea
        own = model.subareas
        index = pd.MultiIndex.from_arrays([sample.labels[own.parents], own.labels[own.places]])
        variance = model.kernel.subarea_errors(fit)
        tables["subarea_effects"] = effects_table(index, slope * fit.subarea_effects, slope**2 * variance)
    if not isinstance(model.transform, str):
        parameters["lambda"] = float(scale.shift if isinstance(model.transform, LogShift) else scale.lam)
    if scale.shift and not isinstance(model.transform, LogShift):
        parameters["shift"] = float(scale.shift)
    if model.profile is not None:
        tables["lambda_profile"] = pd.DataFrame(
            {"lambda": model.profile.lambdas, "loglik": model.profile.logliks}
        )
    units = Units(
        table=sample.table,
        encoding=sample.encoding,
        x=x,
        y=slope * inner + offset,
        codes=sample.codes,
        areas=sample.labels,
        call=call,
        method="reml",
        weights=sample.weights,
        subarea_codes=None if model.subareas is None else model.subareas.codes,
        log_jacobian=float(scale.log_slope(sample.y).sum() + len(inner) * np.log(slope)),
    )
    return {
        **coefficient_tables(sample.encoding.columns, beta, covariance, level),
        "parameters": parameters,
        "statistics": {"loglik": fit.loglik + float(scale.log_slope(sample.y).sum())},
        "tables": tables,
        "random_effects": effects_table(
            sample.labels, slope * fit.effects, slope**2 * model.kernel.effect_errors(fit)
        ),
        "fitted": sample.by_row(slope * fitted + offset, "fitted"),
        "residuals": sample.by_row(slope * (inner - fitted), "residual"),
        "model": UnitModel(units),
    }


def facts(model: Model, layout: Layout, job: Job, totals: Outcome, columns: Columns) -> dict[str, str]:
    """The lines at the head of the summary."""
    transform = model.transform
    name = transform if isinstance(transform, str) else type(transform).__name__
    name = {"BoxCox": "Box-Cox", "Dual": "dual", "LogShift": "log-shift"}.get(name, name)
    lines = {
        "Formula": str(model.sample.formula),
        "Method": "REML" + (", with survey weights" if model.weights is not None else ""),
        "Transformation": name + (", λ estimated" if model.estimated else ""),
        "Convergence": f"reached in {counted(model.fit.evaluations, 'evaluation')}",
        "Sample": model.sample.describe(),
        "Census": f"{counted(int(layout.units.sum()), 'unit')} in {counted(len(layout.areas), 'area')}",
    }
    if model.subareas is not None:
        lines["Sample"] += f" and {counted(len(model.subareas.parents), 'subarea')}"
    if model.ids is not None:
        lines["Census"] += ", linked to the sample"
    if columns.threshold is not None:
        lines["Threshold"] = f"column {columns.threshold!r}"
    if not all(indicator.is_average for indicator in job.indicators):
        large = int(totals.mixed.sum())
        mixed = f"; the mixture in {counted(large, 'large area')}" if large else ""
        lines["Simulation"] = f"{job.draws:,} draws{mixed}"
    return lines


def _divisor(job: Job, layout: Layout) -> Floats:
    """What turns an outcome's sums into means, shape (K, groups)."""
    return np.where([[indicator.is_average] for indicator in job.indicators], layout.sizes, 1.0)


def _group_columns(layout: Layout, model: Model, columns: Columns) -> dict[str, Any]:
    """`in_sample`, `gamma`, `n` and `size`, as far as the groups have them."""
    cells, sample = layout.cells, model.sample
    found: dict[str, Any] = {}
    if columns.aggregate_to in (None, columns.area):
        sampled = np.empty(len(layout.labels), dtype=np.intp)
        sampled[cells.group] = cells.sampled_area
        found = {"gamma": np.append(model.fit.gamma, 0)[sampled], "n": np.append(sample.counts, 0)[sampled]}
    elif not cells.part.any():
        first = np.unique(cells.area, return_index=True)[1]
        counts = np.append(sample.counts, 0)[cells.sampled_area[first]]
        found["n"] = np.bincount(cells.group[first], counts).astype(int)
    elif columns.aggregate_to in sample.table.columns and sample.table[columns.aggregate_to].notna().all():
        codes, labels = label_codes(sample.table, columns.aggregate_to, SOURCE, "aggregate_to")
        places = match(labels, layout.labels, SOURCE, "the census")[codes]
        found["n"] = np.bincount(places[places >= 0], minlength=len(layout.labels))
    in_sample = found["n"] > 0 if found else np.bincount(cells.group, cells.sampled_area >= 0) > 0
    return {"in_sample": in_sample, **found, "size": layout.sizes}


def _report_undefined(indicators: Sequence[Indicator], labels: pd.Index, where: Any, among: str) -> None:
    for indicator, own in zip(indicators, where, strict=True):
        if own.any():
            cause = (
                "its function gave no finite number"
                if indicator.function
                else "an income total was not positive"
            )
            warn(
                f"{indicator.name} was not defined in some {among} of {counted(int(own.sum()), 'area')}, "
                f"because {cause}: {listing(labels[own])}. Those were left out, so its figures there are "
                "unreliable."
            )
