"""Names for the array types, and the padding that takes sampled values to all rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def among_all(sampled: Bools, values: Floats, fill: float = 0.0) -> Floats:
    """The `values` (m, ...) of the `sampled` rows among all M rows; the others hold `fill`."""
    whole = np.full((len(sampled), *values.shape[1:]), float(fill))
    whole[sampled] = values
    return whole
