"""What leaving out an area does to generalised least squares, at fixed variances.

Cook's distance is δ′Q⁻¹δ/p for the change δ in the p coefficients (Christensen, Pearson and Johnson 1992).
It is NaN for an area without which a coefficient cannot be estimated.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.progress import progress_bar
from smallarea.numerics.resampling import batches

Solve = Callable[[Floats], Floats]
_SINGULAR = 1e-9


def generalized_fit(x: Floats, y: Floats, solve: Solve) -> tuple[Floats, Floats, Floats]:
    """X in a basis in which X′V⁻¹X = I, V⁻¹X in that basis, and V⁻¹(y − Xβ̂)."""
    solved = solve(x)
    basis = np.linalg.inv(np.linalg.cholesky(x.T @ solved)).T
    x, solved = x @ basis, solved @ basis
    return x, solved, solve((y - x @ (solved.T @ y))[:, None])[:, 0]


def independent_distances(x: Floats, y: Floats, solve: Solve, codes: Ints) -> Floats:
    """Cook's distances of areas that are independent of each other, with any number of rows each."""
    x, solved, pulls = generalized_fit(x, y, solve)
    order, p = np.argsort(codes, kind="stable"), x.shape[1]
    distances = []
    for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
        values, vectors = np.linalg.eigh(np.eye(p) - x[rows].T @ solved[rows])
        score = pulls[rows] @ x[rows] @ vectors
        distances.append(((score / values) ** 2).sum() / p if values[0] > _SINGULAR else np.nan)
    return np.array(distances)


def block_distances(x: Floats, y: Floats, solve: Solve, codes: Ints, blocks: Floats) -> Floats:
    """Cook's distances of areas with a few rows each, from the `blocks` that `inverse_blocks` gives."""
    _, solved, pulls = generalized_fit(x, y, solve)
    slots, whiten = slots_within(codes), np.linalg.inv(np.linalg.cholesky(blocks))
    padded = np.zeros((*blocks.shape[:2], x.shape[1] + 1))
    padded[codes, slots] = np.column_stack([solved, pulls])
    padded = whiten @ padded
    u, s = padded[..., :-1], padded[..., -1:]
    values, vectors = np.linalg.eigh(np.eye(blocks.shape[1]) - u @ u.mT)
    values = np.where(values[:, :1] > _SINGULAR, values, np.nan)
    change = u.mT @ (vectors @ (vectors.mT @ s / values[..., None]))
    return (change**2).sum(axis=(1, 2)) / x.shape[1]


def inverse_blocks(solve: Solve, codes: Ints, colours: Ints) -> Floats:
    """Each area's diagonal block of V⁻¹, padded with the identity; shape (areas, T, T).

    Areas of one colour share a solve, which is exact if V⁻¹ does not link them.
    """
    slots = slots_within(codes)
    width, rows = int(slots.max()) + 1, np.arange(len(codes))
    blocks = np.tile(np.eye(width), (len(colours), 1, 1))
    with progress_bar("Influence", int(colours.max()) + 1) as advance:
        for run in batches(int(colours.max()) + 1, len(codes) * width // 8):
            mine = rows[(colours[codes] >= run.start) & (colours[codes] < run.stop)]
            first = (colours[codes[mine]] - run.start) * width
            probes = np.zeros((len(codes), len(run) * width))
            probes[mine, first + slots[mine]] = 1
            blocks[codes[mine], slots[mine]] = solve(probes)[mine[:, None], first[:, None] + np.arange(width)]
            advance(len(run))
    return (blocks + blocks.mT) / 2


def slots_within(codes: Ints) -> Ints:
    """Each row's place among the rows of its area."""
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    slots = np.empty(len(codes), dtype=np.intp)
    slots[order] = np.arange(len(codes)) - np.repeat(np.cumsum(counts) - counts, counts)
    return slots


def beyond_reach(x: Floats, kept: Bools) -> Bools:
    """The rows whose x′β cannot be estimated from the `kept` rows alone. `x` has orthonormal columns."""
    values, vectors = np.linalg.eigh(x[kept].T @ x[kept])
    return ((x @ vectors[:, values < _SINGULAR]) ** 2).sum(axis=1) > 100 * _SINGULAR


class NestedPrecision:
    """V⁻¹ for V = diag(`variance`) plus one effect for each group of each of the `levels`.

    A level is the group `codes` of the rows with the variance of each group's effect. The finest comes first.
    Each adds a term of rank one for each group, by the formula of Sherman and Morrison.
    """

    def __init__(self, variance: Floats, levels: list[tuple[Ints, Floats]]) -> None:
        self._variance, self.diagonal = variance, 1 / variance
        self.log_determinant = float(np.log(variance).sum())  # of V
        self._terms: list[tuple[sparse.csr_array, Floats]] = []
        rows = np.arange(len(variance))
        for codes, effect_variance in levels:
            z = self.solve(np.ones((len(rows), 1)))[:, 0]
            growth = effect_variance * np.bincount(codes, z, len(effect_variance))
            weight = effect_variance / (1 + growth)
            self.log_determinant += float(np.log1p(growth).sum())
            self._terms.append((sparse.csr_array((z, (rows, codes)), (len(rows), len(weight))), weight))
            self.diagonal = self.diagonal - weight[codes] * z**2

    def solve(self, columns: Floats) -> Floats:
        """V⁻¹ @ columns."""
        solved = columns / self._variance[:, None]
        for z, weight in self._terms:
            solved -= z @ (weight[:, None] * (z.T @ columns))
        return solved
