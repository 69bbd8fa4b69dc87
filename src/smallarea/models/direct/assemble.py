"""The contents of a result of `direct`, from its indicators' tables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.inputs.labels import label_ranks
from smallarea.models.direct.errors import DesignErrors, predictive_of
from smallarea.models.direct.variance import Method, describe_method
from smallarea.numerics.kernel import CovarianceOperator
from smallarea.results.contents import Contents
from smallarea.results.uncertainty import Part


@dataclass(frozen=True, eq=False)
class Group:
    """The indicators that share a variance method: their tables and bounds by name, and their covariance."""

    method: Method
    tables: dict[str, pd.DataFrame]
    bounds: dict[str, tuple[float, float]]
    covariance: CovarianceOperator

    def joint(self) -> dict[str, Any]:
        """`errors` and `predictive`, for the rows of all the tables."""
        rows = pd.concat(self.tables.values(), ignore_index=True)
        errors = DesignErrors(rows["mse"].to_numpy(), self.covariance)
        return {"errors": errors, "predictive": predictive_of(rows, self.covariance)}


def assemble(common: Contents, groups: list[Group], order: list[str], stacked: bool) -> Contents:
    """Complete `common` with the indicators in `order`: one of them, or all `stacked`."""
    first, name = groups[0], order[0]
    if not stacked:
        own = {
            "estimates": first.tables[name],
            "indicator": name,
            "bounds": first.bounds[name],
            **first.joint(),
        }
        return replace(common, mse_method=describe_method(first.method), **own)
    tables = {name: table for group in groups for name, table in group.tables.items()}
    estimates = pd.concat({name: tables[name] for name in order}, names=["indicator"])
    if common.layout == "none":
        estimates = estimates.droplevel(1)
    methods = [f"{describe_method(group.method)} ({', '.join(group.tables)})" for group in groups]
    # The covariance between a linearised and a bootstrapped indicator is not estimated.
    joint = first.joint() if len(groups) == 1 else {"predictive": predictive_of(estimates, None)}
    return replace(
        common,
        estimates=estimates,
        layout="stacked",
        mse_method=describe_method(first.method) if len(groups) == 1 else "; ".join(methods),
        area_table=pd.concat([common.area_table] * len(order)).set_axis(estimates.index),
        part_fields={name: own for group in groups for name, own in _parts(group, common.layout).items()},
        **joint,
    )


def _parts(group: Group, layout: str) -> dict[str, dict[str, Any]]:
    """What `result[name]` holds of its own, for each indicator of a group."""
    joint, areas = group.joint(), np.arange(len(next(iter(group.tables.values()))))
    ranks = label_ranks(pd.MultiIndex.from_product([list(group.tables), areas]))
    return {
        name: {
            "layout": layout,
            "mse_method": describe_method(group.method),
            "bounds": group.bounds[name],
            **{
                key: whole and Part(whole, place * len(areas) + areas, ranks, areas)
                for key, whole in joint.items()
            },
        }
        for place, name in enumerate(group.tables)
    }
