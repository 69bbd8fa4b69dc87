"""Jackknife MSEs (Jiang, Lahiri and Wan 2002; Chen and Lahiri 2002), from fits that leave out an area."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows
from smallarea.numerics.resampling import Batch, batches, resample

_NO_SPARE = 1e-8  # of 1 − leverage


@dataclass(frozen=True, eq=False)
class Deleted:
    """For each area left out, a row of predictions and of the MSE's leading term. `ok` marks convergence."""

    prediction: Floats
    leading: Floats
    ok: Bools | None = None


def jackknife(
    without: Callable[[Ints], Deleted],
    prediction: Floats,
    leading: Floats,
    weights: Floats,
    rows: Rows,
    columns: int,
) -> Floats:
    """G − Σwᵤ(G₋ᵤ − G) + Σwᵤ(θ̂₋ᵤ − θ̂)², for G = `leading` and the `weights` (m,) of the sampled areas.

    `without` refits without each of some sampled areas. `columns` is the width of the design.
    """
    areas = np.flatnonzero(weights > _NO_SPARE)

    def work(run: range) -> Batch:
        left_out = areas[run.start : run.stop]
        again, w = without(left_out), len(areas) * weights[left_out, None]
        terms = {"bias": w * (again.leading - leading), "spread": w * (again.prediction - prediction) ** 2}
        return Batch(terms, ok=again.ok)

    sums = resample(work, batches(len(areas), len(prediction) + 20 * columns**2), "Jackknife").means
    return positive_mse(leading + sums["spread"], sums["bias"], "jackknife", rows)


def positive_mse(plain: Floats, bias: Floats, method: str, rows: Rows) -> Floats:
    """`plain` − `bias`; but `plain` alone, with a note, where that is not positive."""
    lost = (plain <= bias) & (bias > 0)
    if lost.any():
        warn(
            f"The {method} MSE is not positive in {rows.name(lost)}, so its bias correction was dropped "
            "there."
        )
    return np.where(lost, plain, plain - bias)


def require_spare_areas(x: Floats, sampled: Bools, rows: Rows) -> None:
    """Refuse a design (orthonormal on the sampled rows) that cannot be fitted without one of its areas."""
    rows.refuse(
        sampled & (1 - np.vecdot(x, x) <= _NO_SPARE),
        "The jackknife",
        "cannot leave out the only estimate that determines a coefficient, as with a category of its own,",
        "Merge that category with another, or use mse='bootstrap'.",
    )
