"""The contents of a result of `estimate`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from smallarea.automatic.decisions import DESCRIPTION, Decision, decision_table
from smallarea.automatic.linking import log_prior
from smallarea.automatic.means import Solution, direct_variances, standardised
from smallarea.automatic.prepare import Data
from smallarea.automatic.scales import Matched
from smallarea.base.arrays import Floats
from smallarea.base.errors import counted
from smallarea.base.indicator import Indicator
from smallarea.inputs.codebook import variable_label
from smallarea.inputs.formulas.parse import plain_column
from smallarea.results.contents import Contents
from smallarea.results.protocols import Withheld
from smallarea.results.tables import (
    coefficient_tables,
    effects_table,
    estimates_table,
    normal_quantile,
    total_columns,
)
from smallarea.results.uncertainty import FactoredErrors

TITLE, POVERTY_LINE = "Small area estimates", "Poverty line"
_OWN_FIELDS = (
    "errors", "predictive", "model", "bounds", "parameters", "statistics", "coefficients", "facts",
    "coefficient_covariance", "random_effects", "tables", "description", "mse_method", "bayesian",
)  # fmt: skip


def assemble(
    data: Data, indicator: Indicator, values: Floats, found: Solution, decisions: list[Decision], level: float
) -> Contents:
    """For an `indicator` that is the mean, or the total, of the rows' `values`."""
    layout, shrunk, scale, formula = data.problem.layout, found.shrunk, found.link.scale, data.sample.formula
    index = data.areas.table.index
    own = slice(len(index))
    table, errors, predictive = _estimates(data, indicator, values, found, level)
    coefficients = _coefficients(data, found, level)
    effects = shrunk.gamma * (found.link.direct - shrunk.synthetic) + shrunk.spatial
    doubt = (1 - shrunk.gamma) * (shrunk.spread + (1 - shrunk.gamma) * shrunk.spatial_variance)
    return Contents(
        estimates=table,
        title=TITLE,
        response=formula.response_name,
        label=variable_label(data.sample.table, plain_column(formula.response or "")),
        level=level,
        mse_method="posterior variance",
        indicator=indicator.name,
        kinds={indicator.name: indicator.kind},
        facts={
            "Formula": str(formula),
            "Survey": data.sample.records.design,
            "Areas": f"{counted(len(index), 'area')}, {layout.sampled[own].sum():,} with a sample",
        },
        description=DESCRIPTION,
        parameters={
            "sigma2_u": float(shrunk.chances @ shrunk.variances),
            "sigma2_e": found.pooled.unit_variance,
            **({"sigma2_cluster": found.pooled.cluster_variance} if layout.clustered else {}),
        },
        statistics={"log_marginal_likelihood": shrunk.evidence},
        tables={"decisions": decision_table(decisions), "prior_posterior": _densities(found)},
        coefficients=coefficients["coefficients"],
        coefficient_covariance=coefficients["coefficient_covariance"],
        random_effects=effects_table(index, effects[own], doubt[own]),
        bounds=(scale.bounds[0], np.inf) if indicator.kind == "total" else scale.bounds,
        area_table=data.areas.table,
        errors=errors,
        predictive=predictive,
        bayesian=True,
    )


def _estimates(
    data: Data, indicator: Indicator, values: Floats, found: Solution, level: float
) -> tuple[pd.DataFrame, FactoredErrors, Matched]:
    """The table of the areas that were asked for, with its errors and its distribution."""
    layout, shrunk, scale = data.problem.layout, found.shrunk, found.link.scale
    estimate = scale.possible(found.estimate, found.mse)
    times: Floats = np.ones(layout.count)
    direct = np.where(layout.sampled, layout.means(values), np.nan)
    direct_variance = direct_variances(layout, values, scale, shrunk.synthetic)
    synthetic, sizes = np.clip(shrunk.synthetic - shrunk.spatial, *scale.bounds), layout.known_sizes
    if is_total := indicator.kind == "total":
        times = layout.sizes
    index = data.areas.table.index
    own = slice(len(index))  # The areas that follow have served the fit, and get no estimate.
    estimate, times, mse, factor = estimate[own], times[own], found.mse[own], found.factor[own]
    sizes = None if sizes is None else sizes[own]
    errors = FactoredErrors(mse * times**2, factor * times[:, None])
    predictive = Matched(estimate, FactoredErrors(mse, factor), scale, layout.sizes[own], is_total)
    z, estimate = normal_quantile(level), estimate * times
    lower, upper = predictive.quantile(-z), predictive.quantile(z)
    table = estimates_table(
        index,
        estimate,
        errors.mse,
        level,
        interval=(np.minimum(lower, estimate), np.maximum(upper, estimate)),
        in_sample=layout.sampled[own],
        direct=direct[own] * times,
        direct_variance=direct_variance[own] * times**2,
        synthetic=synthetic[own] * times,
        gamma=shrunk.gamma[own],
        n=layout.n[own],
        size=sizes,
    )
    if sizes is not None and indicator.kind == "mean":
        table = table.assign(**total_columns(sizes, estimate, table["se"]))
    return table, errors, predictive


def _coefficients(data: Data, found: Solution, level: float) -> dict[str, pd.DataFrame]:
    """Those of the units' regression; without a census, those of the areas'."""
    names = data.areas.equation.encoding.columns
    if data.problem.census is not None:
        return coefficient_tables(names, found.regression.beta, found.regression.covariance, level)
    _, centre, spread = standardised(data.problem.means[:, 1:], data.problem.linked)
    back = np.diag(np.append(1, 1 / spread))
    back[0, 1:] = -centre / spread
    beta = back @ found.shrunk.beta[: len(names)]
    beta[0] += found.link.offset[0]
    return coefficient_tables(
        names, beta, back @ found.shrunk.covariance[: len(names), : len(names)] @ back.T, level
    )


def _densities(found: Solution) -> pd.DataFrame:
    """The prior and the posterior density of the area variance, at the nodes of its grid."""
    values = found.shrunk.variances
    width = values * np.log(values[1] / values[0])
    prior = np.exp(log_prior(np.sqrt(values) / found.link.unit))
    columns = {"value": values, "prior": prior / width, "posterior": found.shrunk.chances / width}
    return pd.DataFrame({"parameter": "sigma2_u", **columns, "proper": True})


def stacked(parts: Mapping[str, Contents], lines: Mapping[str, float]) -> Contents:
    """Several indicators for the same areas. Each keeps its own errors and model. `lines` are statistics."""
    name, first = next(iter(parts.items()))
    table = pd.concat({name: part.estimates for name, part in parts.items()}, names=["indicator"])
    decisions = pd.concat(
        {name: part.tables["decisions"] for name, part in parts.items()}, names=["indicator"]
    )
    facts = {title: text for title, text in first.facts.items() if len(lines) < 2 or title != POVERTY_LINE}
    assert first.area_table is not None
    return replace(
        first,
        estimates=table,
        layout="stacked",
        indicator=None,
        kinds={name: kind for part in parts.values() for name, kind in part.kinds.items()},
        area_table=pd.concat([first.area_table] * len(parts)).set_axis(table.index),
        tables={"decisions": _merged(decisions.reset_index(level=0), len(parts))},
        parameters={},
        statistics=lines,
        facts=facts,
        bounds=(-np.inf, np.inf),
        coefficients=None,
        coefficient_covariance=None,
        random_effects=None,
        errors=None,
        predictive=None,
        model=Withheld(f"takes these indicators one at a time. Give it a part, such as fit[{name!r}]."),
        part_fields={name: {own: getattr(part, own) for own in _OWN_FIELDS} for name, part in parts.items()},
    )


def _merged(decisions: pd.DataFrame, parts: int) -> pd.DataFrame:
    """A decision that holds for several indicators stands once. One that is not for all names its own."""
    names = decisions.groupby(["step", "choice", "reason"], sort=False)["indicator"]
    table = names.agg(lambda own: "" if len(own) == parts else f" ({', '.join(own)})").reset_index()
    return table.assign(step=table["step"] + table["indicator"]).drop(columns="indicator")
