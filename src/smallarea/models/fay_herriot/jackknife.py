"""What the jackknife MSEs share (Jiang, Lahiri and Wan 2002; Chen and Lahiri 2002)."""

import numpy as np

from smallarea.base.arrays import Bools, Floats
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows

NO_SPARE = 1e-8  # of 1 − leverage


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
        sampled & (1 - np.vecdot(x, x) <= NO_SPARE),
        "The jackknife",
        "cannot leave out the only estimate that determines a coefficient, as with a category of its own,",
        "Merge that category with another, or use mse='bootstrap'.",
    )
