"""The jackknives of the model with independent effects, at a cost linear in the areas.

A prediction is linear in β and, on a piece, a polynomial in A. So the change in area i from leaving out area
u is fᵤ′gᵢ for short vectors f and g, and its weighted squares add up to gᵢ′(Σwᵤfᵤfᵤ′)gᵢ.
"""

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.models.fay_herriot.independent import pieces
from smallarea.models.fay_herriot.independent.diagonal import Shrinkage
from smallarea.numerics.resampling import batches


def jackknife_sums(
    fit: Shrinkage, y: Floats, areas: Ints, variances: Floats, weights: Floats, own_beta: bool
) -> tuple[Floats, Floats]:
    """Σwᵤ(θ̂₋ᵤ − θ̂)² and Σwᵤ(G₋ᵤ − G), where A is `variances` without each of the sampled `areas`.

    With `own_beta`, β leaves out the area too and G is g₁; otherwise G is g₁ + g₂.
    """
    kernel, origin = fit.kernel, float(fit.kernel.psi.min())
    spread, bias = np.zeros((2, len(kernel.x)))
    piece = np.floor(
        np.log(variances + origin, out=np.full(len(areas), -np.inf), where=variances > 0) / pieces.STEP
    )
    for number in np.unique(piece):
        own = piece == number
        points, features = pieces.weights_at(variances[own], origin)
        at = kernel.shrink(points, y[None])
        bias += weights[own] @ features @ (at.g1 - fit.g1 if own_beta else at.g1 + at.g2 - fit.g1 - fit.g2)
        moved = at.prediction - fit.prediction
        if own_beta:
            shifts = features[..., None] * _shifts(at, areas[own])
            features = np.hstack([features, shifts.reshape(len(shifts), -1)])
        gram = (features.T * weights[own]) @ features
        for run in batches(len(spread), len(gram)):
            rows = slice(run.start, run.stop)
            g = moved[:, rows]
            if own_beta:
                g = np.vstack([g, (at.b[:, None, rows] * kernel.x[rows].T).reshape(-1, len(run))])
            spread[rows] += np.einsum("km,km->m", gram @ g, g)
    return np.maximum(spread, 0), bias


def _shifts(at: Shrinkage, areas: Ints) -> Floats:
    """The change in β from leaving out each of the `areas`, at each point; shape (n, points, p)."""
    x, w = at.kernel.sampled_x[areas], at.weights[:, areas]
    pull = x @ at.q
    return (pull * (w * at.residuals[:, areas] / (w * np.vecdot(pull, x) - 1))[..., None]).swapaxes(0, 1)
