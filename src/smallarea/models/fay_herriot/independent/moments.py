"""The sums over areas that the Fay-Herriot likelihood needs, at several values of A and for many data sets.

With w = 1/(A + ψ), Q = (X′WX)⁻¹ and P = W − WXQX′W, the residuals r = y − Xβ̂ give Py = wr.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from smallarea.base.arrays import Floats, Ints

_BLOCK_ROWS = 4096  # the weights of one block stay in the processor's cache


def weighted_grams(x: Floats, weights: Floats) -> Floats:
    """X′ diag(w) X for each row w of `weights` (k, m); shape (k, p, p)."""
    p = x.shape[1]
    if len(weights) < 2 * p:
        return np.array([(x.T * w) @ x for w in weights])
    i, j = _upper(p)
    grams = np.empty((len(weights), p, p))
    grams[:, i, j] = grams[:, j, i] = weights @ (x.T[i] * x.T[j]).T
    return grams


def quadratic_forms(x: Floats, matrices: Floats) -> Floats:
    """diag(XQX′) for each of the symmetric `matrices` (k, p, p); shape (k, m)."""
    p = x.shape[1]
    if len(matrices) < 2 * p:
        return np.array([np.einsum("pm,pm->m", q @ x.T, x.T) for q in matrices])
    i, j = _upper(p)
    return (matrices[:, i, j] * np.where(i == j, 1, 2)) @ (x.T[i] * x.T[j])


@lru_cache(maxsize=16)
def _upper(p: int) -> tuple[Ints, ...]:
    return np.triu_indices(p)


@dataclass(frozen=True, eq=False)
class Moments:
    """Each has a row for each value of A, and broadcasts over a column for each data set."""

    total: Floats  # Σw
    total_square: Floats  # Σw²
    fit: Floats  # y′Py
    spread: Floats  # y′PPy
    trace: Floats  # tr P


def moments(x: Floats, psi: Floats, ys: Floats, variances: Floats, left_out: Ints | None = None) -> Moments:
    """The moments of the data sets `ys` (n, m) at each of the `variances` (g,).

    With `left_out` (n,), `ys` has one row, and data set i is that row without area `left_out[i]`.
    """
    sums = _sums(x[:_BLOCK_ROWS], psi[:_BLOCK_ROWS], ys[:, :_BLOCK_ROWS], variances)
    for start in range(_BLOCK_ROWS, len(x), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        for whole, part in zip(sums, _sums(x[rows], psi[rows], ys[:, rows], variances), strict=True):
            whole += part
    total, gram, cross, square = sums
    q = np.linalg.inv(gram[0])
    beta = cross[0] @ q
    pull = cross - beta @ gram  # Σwᵏxr
    fit, spread = square - np.vecdot(beta, cross + pull)
    trace = total[0] - np.einsum("gpq,gpq->g", q, gram[1])[:, None]
    if left_out is None:
        return Moments(total[0], total[1], fit, spread, trace)
    # Leaving out area u takes Peᵤeᵤ′P/Pᵤᵤ from P.
    own, w = x[left_out], 1 / (variances[:, None] + psi[left_out])
    leverage, solved = w * quadratic_forms(own, q), w * (ys[0, left_out] - beta[:, 0] @ own.T)
    twice = w * (solved - (pull[1] @ q)[:, 0] @ own.T)  # (PPy)ᵤ
    diagonal = w * (1 - leverage)
    squared = w * w * (1 - 2 * leverage + quadratic_forms(own, q @ gram[1] @ q))  # (PP)ᵤᵤ
    miss = solved / diagonal
    spread = spread - miss * (2 * twice - miss * squared)
    return Moments(total[0] - w, total[1] - w * w, fit - miss * solved, spread, trace - squared / diagonal)


def _sums(x: Floats, psi: Floats, ys: Floats, variances: Floats) -> list[Floats]:
    """Σwᵏ, Σwᵏxx′, Σwᵏxy and Σwᵏy², with k = 1, 2 along the first axis and A along the second."""
    (m, p), shape = x.shape, (2, len(variances))
    w = np.empty((2 * len(variances), m))
    first, second = w[: len(variances)], w[len(variances) :]
    np.square(np.reciprocal(np.add(variances[:, None], psi, out=first), out=first), out=second)
    return [
        (w @ np.ones(m)).reshape(*shape, 1),
        weighted_grams(x, w).reshape(*shape, p, p),
        (w @ (ys[:, None, :] * x.T).reshape(-1, m).T).reshape(*shape, len(ys), p),
        (w @ (ys * ys).T).reshape(*shape, len(ys)),
    ]
