"""Moran's I and Geary's C, with their moments over all permutations of the values (Cliff and Ord 1981)."""

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from smallarea.base.arrays import Floats
from smallarea.base.types import Sparse


def moran_and_geary(values: Floats, adjacency: Sparse) -> dict[str, Floats]:
    """The `statistic`, its `expected` value, its `se`, `z` and the one-sided `p`, each for I and for C.

    The rows of the sparse `adjacency` (n, n) are standardised here; an island keeps a row of zeros.
    z is positive where neighbours are alike. It is NaN if every permutation gives the same statistic.
    """
    sums = adjacency.sum(axis=1)
    w = sparse.coo_array(sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ adjacency)
    n, z = float(len(values)), values - values.mean()
    z = z / np.abs(z).max()
    z /= z.std()
    s0, s1, s2 = w.sum(), ((w + w.T) ** 2).sum() / 2, ((w.sum(axis=0) + w.sum(axis=1)) ** 2).sum()
    kurtosis = np.mean(z**4)

    moran = w.data @ (z[w.row] * z[w.col]) / s0
    square = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    square -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    moran_variance = square / ((n - 1) * (n - 2) * (n - 3) * s0**2) - 1 / (n - 1) ** 2

    geary = (n - 1) / n * (w.data @ (z[w.row] - z[w.col]) ** 2) / (2 * s0)
    geary_variance = (
        (n - 1) * s1 * (n**2 - 3 * n + 3 - (n - 1) * kurtosis)
        - (n - 1) * s2 * (n**2 + 3 * n - 6 - (n**2 - n + 2) * kurtosis) / 4
        + s0**2 * (n**2 - 3 - (n - 1) ** 2 * kurtosis)
    ) / (n * (n - 2) * (n - 3) * s0**2)

    statistic, expected = np.array([moran, geary]), np.array([-1 / (n - 1), 1])
    variance = np.array([moran_variance, geary_variance])
    se = np.sqrt(np.where(variance > 1e-12 / n, variance, np.nan))
    score = (statistic - expected) / se * [1, -1]
    return {"statistic": statistic, "p": ndtr(-score), "expected": expected, "se": se, "z": score}
