"""The contents of a result of `direct`, from the tables of what it estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from smallarea.inputs.labels import label_ranks
from smallarea.models.direct.errors import DesignErrors, predictive_of
from smallarea.models.direct.quantities import Group, Quantity
from smallarea.models.direct.variance import describe_method
from smallarea.results.contents import Contents
from smallarea.results.uncertainty import Part


def assemble(
    common: Contents, groups: Sequence[Group], quantities: Sequence[Quantity], by: str | None
) -> Contents:
    """Complete `common` with the one quantity, or with all of them stacked under a first level named `by`."""
    first, methods = groups[0], [describe_method(group.method) for group in groups]
    common = replace(
        common, kinds={quantity.name: quantity.kind for quantity in quantities}, mse_method=methods[0]
    )
    rows = [group.rows for group in groups]
    errors = [
        DesignErrors(own["mse"].to_numpy(), group.covariance) for own, group in zip(rows, groups, strict=True)
    ]
    predictive = [predictive_of(own, group.covariance) for own, group in zip(rows, groups, strict=True)]
    whole = replace(common, errors=errors[0], predictive=predictive[0])
    if by is None:
        name = quantities[0].name
        return replace(whole, estimates=first.tables[name], indicator=name, bounds=first.bounds[name])
    tables = {name: table for group in groups for name, table in group.tables.items()}
    level = f"{by}_name" if by in tables[quantities[0].name].index.names else by
    estimates = pd.concat({quantity.name: tables[quantity.name] for quantity in quantities}, names=[level])
    if common.layout == "none":
        estimates = estimates.droplevel(1)
    if len(groups) > 1:  # The covariance between a linearised and a bootstrapped indicator is not estimated.
        used = "; ".join(f"{m} ({', '.join(group.tables)})" for m, group in zip(methods, groups, strict=True))
        whole = replace(common, mse_method=used, predictive=predictive_of(estimates, None))
    fields: dict[str, dict[str, object]] = {}
    areas, responses = np.arange(len(estimates) // len(tables)), {q.name: q.response for q in quantities}
    for group, method, own, distribution in zip(groups, methods, errors, predictive, strict=True):
        ranks = label_ranks(pd.MultiIndex.from_product([list(group.tables), areas]))
        for place, name in enumerate(group.tables):
            at = place * len(areas) + areas
            fields[name] = {
                "layout": common.layout,
                "response": responses[name],
                "mse_method": method,
                "bounds": group.bounds[name],
                "errors": Part(own, at, ranks, areas),
                "predictive": distribution and Part(distribution, at, ranks, areas),
            }
    shared = quantities[0].indicator.name
    return replace(
        whole,
        estimates=estimates,
        layout="stacked",
        indicator=None if by == "indicator" or shared == "mean" else shared,
        bounds=first.bounds[quantities[0].name] if by == "category" else common.bounds,
        area_table=pd.concat([common.area_table] * len(tables)).set_axis(estimates.index),
        part_fields=fields,
    )
