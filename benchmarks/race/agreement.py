"""How closely a peer's results agree with ours."""

from dataclasses import dataclass

import numpy as np

MSE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Agreement:
    """`estimate` is the largest difference, in standard deviations of our estimates between areas.

    `mse` is the largest relative difference or, for a bootstrap, that of the mean; NaN without an MSE.
    """

    areas: int
    estimate: float
    mse: float
    close: bool


def compare(job, peer, areas, ours, theirs):
    """Compare two tables with the columns `estimate` and `mse`. A missing value is a disagreement."""
    estimate = _largest((theirs["estimate"] - ours["estimate"]) / ours["estimate"].std())
    mse, tolerance = np.nan, MSE_TOLERANCE
    if ours["mse"].notna().any() and theirs["mse"].notna().any():
        if job.replicates:
            mse = _largest(theirs["mse"].to_numpy().mean() / ours["mse"].to_numpy().mean() - 1)
            # Five standard errors of a mean of squared normal errors, on both sides.
            tolerance += 5 * np.sqrt(2 / len(ours) * (1 / job.replicates_of(peer) + 1 / job.replicates))
        else:
            mse = _largest(theirs["mse"] / ours["mse"] - 1)
    return Agreement(areas, estimate, mse, close=estimate <= job.tolerance and not mse > tolerance)


def _largest(differences):
    return float(np.max(np.where(np.isnan(differences), np.inf, np.abs(differences))))
