"""The group lasso (Yuan and Lin 2006) on cross-products, tuned by cross-validation.

The columns come in groups, each orthonormal after the unpenalised columns are taken out, and the objective is

    ½(y − Xβ)′V⁻¹(y − Xβ) + λ Σ √(columns in the group) ‖β of the group‖.

The chosen groups are fitted again without the penalty, so cross-validation scores that refit, not the
shrunken coefficients (the relaxed lasso of Meinshausen 2007). It lets in far fewer useless terms.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, lstsq

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.progress import progress_bar

STEPS, SMALLEST = 100, 1e-4  # of λ, on a logarithmic grid down from where the first group enters
_PATIENCE = 12  # steps without a better score, once the best is clearly behind
_ITERATIONS, _TOLERANCE = 3000, 1e-5


@dataclass(frozen=True)
class LassoPath:
    """For each step: λ over its largest value, the `active` groups, and the held-out sum of squares."""

    penalty: Floats
    active: Bools
    score: Floats


def lasso_path(
    whole: Floats, trainings: Floats, groups: Ints, complete: Callable[[Bools], Bools], most_columns: int
) -> LassoPath:
    """The path for the cross-product `whole` of [X y], and those of each fold's training rows, `trainings`.

    `groups` numbers the columns of X: −1 for those without penalty, which come first, and then ascending.
    `complete` adds the groups that the chosen ones need. The path ends at `most_columns` columns.
    """
    fixed = int((groups < 0).sum())
    grams = np.concatenate([whole[None], trainings])
    problem = _Problem(np.array([_take_out(gram, fixed) for gram in grams]), groups[fixed:])
    penalties = np.geomspace(1, SMALLEST, STEPS)
    beta = np.zeros(problem.moments.shape)
    actives: list[Bools] = []
    scores: list[float] = []
    with progress_bar("Lasso", STEPS) as advance:
        for step, penalty in enumerate(penalties):
            beta = problem.minimize(beta, penalty) if step else beta
            chosen = np.array([complete(row) for row in problem.norms(beta) > 0])
            columns = np.column_stack([np.ones((len(chosen), fixed), bool), chosen[:, groups[fixed:]]])
            if step and columns.sum(axis=1).max() > most_columns:
                break
            actives.append(chosen[0])
            scores.append(sum(_held_out(whole, *fold) for fold in zip(trainings, columns[1:], strict=True)))
            best = int(np.argmin(scores))
            if chosen.all() or (step - best >= _PATIENCE and chosen[0].sum() >= actives[best].sum() + 10):
                break
            advance(1)
    return LassoPath(penalties[: len(scores)], np.array(actives), np.array(scores))


def _take_out(gram: Floats, fixed: int) -> Floats:
    """The cross-product of what the first `fixed` columns leave of the others."""
    if not fixed:
        return gram
    slopes = lstsq(gram[:fixed, :fixed], gram[:fixed, fixed:], cond=1e-10)[0]
    return gram[fixed:, fixed:] - gram[fixed:, :fixed] @ slopes


def _held_out(whole: Floats, training: Floats, columns: Bools) -> float:
    """What the rows left out add to the sum of squares, at least squares on the training rows."""
    at = np.flatnonzero(columns)
    contrast = np.array([1.0])
    if len(at):
        beta = lstsq(training[np.ix_(at, at)], training[at, -1], cond=1e-10, lapack_driver="gelsy")[0]
        contrast = np.append(-beta, 1.0)
    block = np.ix_(np.append(at, -1), np.append(at, -1))
    return float(contrast @ (whole[block] - training[block]) @ contrast)


class _Problem:
    """All the data and the training sets, solved at once by FISTA with restarts (Beck and Teboulle 2009)."""

    def __init__(self, grams: Floats, groups: Ints) -> None:
        self._groups, self._starts = groups, np.flatnonzero(np.diff(groups, prepend=-1))
        own = [np.ix_(*[np.flatnonzero(groups == g)] * 2) for g in range(len(self._starts))]
        basis = block_diag(*[np.linalg.inv(np.linalg.cholesky(grams[0][block])).T for block in own])
        self._grams = basis.T @ grams[:, :-1, :-1] @ basis
        self.moments = grams[:, :-1, -1] @ basis
        weights = np.sqrt(np.bincount(groups))
        # A training set has a share of the information, and gets that share of the penalty.
        shares = np.trace(self._grams, axis1=1, axis2=2) / len(groups)
        self._largest = shares[:, None] * weights * (self.norms(self.moments)[0] / weights).max()

    def norms(self, beta: Floats) -> Floats:
        """The length of each group's part of each row."""
        return np.sqrt(np.add.reduceat(beta**2, self._starts, axis=1))

    def minimize(self, beta: Floats, penalty: float) -> Floats:
        """The solutions at a `penalty` relative to the largest. Only groups that can be active take part."""
        limits, working = penalty * self._largest, (self.norms(beta) > 0).any(axis=0)
        solved = False
        while True:
            pull = self.norms(self.moments - (self._grams @ beta[..., None])[..., 0])
            entering = (pull > limits).any(axis=0) & ~working
            if not entering.any() and (solved or not working.any()):
                return beta
            working, solved = working | entering, True
            at, beta = np.flatnonzero(working[self._groups]), beta.copy()
            groups = np.unique(self._groups[at], return_inverse=True)[1]
            grams = self._grams[:, at[:, None], at]
            beta[:, at] = _descend(grams, self.moments[:, at], groups, limits[:, working], beta[:, at])


def _descend(grams: Floats, moments: Floats, groups: Ints, limits: Floats, beta: Floats) -> Floats:
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    rate = 1 / np.linalg.eigvalsh(grams[0])[-1]  # no training set has more curvature than the whole
    ahead, age = beta, np.zeros((len(beta), 1))
    for _ in range(_ITERATIONS):
        moved = ahead + rate * (moments - (grams @ ahead[..., None])[..., 0])
        lengths = np.sqrt(np.add.reduceat(moved**2, starts, axis=1))
        kept = np.maximum(lengths - rate * limits, 0) / np.where(lengths > 0, lengths, 1)
        new = moved * kept[:, groups]
        if np.abs(new - ahead).max() <= _TOLERANCE * rate * limits.min():
            return new
        age = np.where(np.vecdot(ahead - new, new - beta)[:, None] > 0, 0, age + 1)
        ahead, beta = new + age / (age + 3) * (new - beta), new
    return beta
