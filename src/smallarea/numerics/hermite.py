"""Expectations under the standard normal."""

from functools import cache

import numpy as np

from smallarea.base.arrays import Floats


@cache
def normal_rule(count: int) -> tuple[Floats, Floats]:
    """The Gauss-Hermite nodes, and weights that sum to 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
