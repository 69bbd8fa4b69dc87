"""Warnings of what the data cannot settle, and of estimates that the survey contradicts."""

import numpy as np
import pandas as pd

from smallarea.automatic.prepare import Data
from smallarea.base.arrays import Floats
from smallarea.base.errors import quoted
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows

_LARGE_FRACTION = 0.2
_FAR = 4  # standard errors


def review_design(data: Data) -> None:
    """Warn of what the data cannot settle."""
    layout = data.problem.layout
    total, rows = layout.weights.sum(), len(layout.weights)
    if layout.clustered and layout.cells.max() == 1:
        warn(
            "No area has more than one cluster, so a cluster's own effect cannot be told from its area's. "
            "Each was given half. If the areas are the clusters, name the same column for both."
        )
    if layout.known_sizes is None:
        if layout.weights_count_units and not layout.counting and rows > _LARGE_FRACTION * total:
            warn(
                f"By its weights the survey covers {rows / total:.0%} of the population, and the intervals "
                "rely on that. If the weights are only relative, give the areas' sizes with size=."
            )
    elif layout.weights_count_units and 0.05 * layout.sizes.sum() < rows and total > 2 * layout.sizes.sum():
        warn(
            f"The weights sum to {total:,.0f}, but the areas hold {layout.sizes.sum():,.0f} units, of "
            f"which the survey is then {rows / layout.sizes.sum():.0%}. The intervals rely on that. If the "
            "census is itself a sample, give the units that each of its rows stands for with size=."
        )
    if data.problem.census is not None:
        _compare_covariates(data)


def _compare_covariates(data: Data) -> None:
    """The survey's means against the census's for the same areas. Large samples may differ a little."""
    layout, x = data.problem.layout, data.problem.x
    shares = layout.weights / layout.weights.sum()
    seen, expected = shares @ x, layout.sums(shares) @ data.problem.means
    parts = shares[:, None] * (x - data.problem.means[layout.area] - (seen - expected))
    se = np.array([np.linalg.norm(np.bincount(layout.cluster, column)) for column in parts.T])
    apart = np.abs(seen - expected) > np.maximum(_FAR * se, 0.25 * x.std(axis=0)) + 1e-9 * np.abs(seen)
    if apart.any():
        names = data.areas.equation.encoding.columns
        shown = [f"{quoted(names[j])} {seen[j]:.4g} against {expected[j]:.4g}" for j in np.flatnonzero(apart)]
        warn(
            "Some covariates have very different means in the survey and in the census: "
            f"{'; '.join(shown[:5])}. That biases the estimates. Check their units and definitions."
        )


def review_estimates(data: Data, name: str, values: Floats, table: pd.DataFrame) -> None:
    """For the `table` of the areas' means of the rows' `values`."""
    layout, estimate = data.problem.layout, table["estimate"].to_numpy()
    weights = layout.weights * (layout.area < len(table))
    slack = 1e-9 * np.ptp(values)
    if (wild := (estimate < values.min() - slack) | (estimate > values.max() + slack)).any():
        warn(
            f"The estimate of {name} in {Rows('', table.index).name(wild)} lies beyond every value in "
            f"the survey ({values.min():,.6g} to {values.max():,.6g}). Check the covariates there."
        )
    shares = layout.sums(weights)[: len(table)] / weights.sum()
    ours, theirs = shares @ estimate, np.average(values, weights=weights)
    se = np.sqrt(shares**2 @ np.nan_to_num(table["direct_variance"].to_numpy()))
    if abs(ours - theirs) > max(_FAR * se, 0.01 * values.std()):
        warn(
            f"Over the sampled areas the estimates of {name} average {ours:,.4g}, but the survey gives "
            f"{theirs:,.4g} (standard error {se:,.2g}). Compare with a fit without covariates."
        )
