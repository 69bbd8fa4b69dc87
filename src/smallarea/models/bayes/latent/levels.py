"""A correction of a logistic fit by the exact likelihood of each area's level.

The engine matches each cell's likelihood alone. But the cells of an area rise and fall together, and in an
area without cases their joint likelihood has a steeper side than any one of them shows. So the level, the
weighted mean of the area's logits, is integrated under the product of their exact likelihoods.
"""

from functools import cached_property

import numpy as np
from scipy.special import log_expit

from smallarea.base.arrays import Floats, Ints
from smallarea.models.bayes.information import Pointwise
from smallarea.models.multilevel.evidence import State
from smallarea.models.multilevel.families import Binomial
from smallarea.models.multilevel.sites import normalized
from smallarea.numerics.hermite import normal_rule
from smallarea.numerics.mixture import skewness_for_tail
from smallarea.numerics.within import group_sums

_WIDEST = (0.02, 0.25, 1.5, 5.0, 20.0, 80.0)  # the variances of a logit that each rule resolves


class Levels:
    """The levels of M `areas` at one `state`, for cells with these `counts` in the areas `codes`."""

    def __init__(self, state: State, counts: Binomial, codes: Ints, areas: int) -> None:
        self._state, self._counts, self._codes, self._areas = state, counts, codes, areas
        normal, weights = state.normal, np.maximum(state.sites.precision, 1e-300)
        shares = weights / np.bincount(codes, weights)[codes]
        own = np.maximum(normal.row_variances - (normal.row_factor**2).sum(axis=1), 0)
        self._own, self._factor = self._sums(shares * own), self._sums(shares[:, None] * normal.row_factor)
        self._variance = self._own + (self._factor**2).sum(axis=1) + 1e-100
        self._shared = own + np.einsum("cp,cp->c", normal.row_factor, self._factor[codes])

    @property
    def excess(self) -> Floats:
        """What the slopes add to the variance of each cell's logit, beyond that of its area's level."""
        return self._state.normal.row_variances - self._variance[self._codes]

    @property
    def log_ratio(self) -> float:
        """The correction of the log marginal likelihood."""
        return self._tilted[3]

    def of_targets(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """For each area's x′β + b: the changes of its mean and its variance, and its third cumulant."""
        z, masses, *_ = self._tilted
        normal = self._state.normal
        along = ((x @ normal.beta_root + normal.factor[: self._areas]) * self._factor).sum(axis=1)
        slope, mean = (self._own + along) / np.sqrt(self._variance), z @ masses
        sd = np.sqrt(np.maximum(z**2 @ masses - mean**2, 1e-12))
        standard = (z[:, None] - mean) / sd
        skewness = (masses * standard**3).sum(axis=0)
        # Where the skew is marked, the short tail decides the mean and the variance of the probability.
        marked = np.flatnonzero(abs(skewness) > 0.15)
        power = -np.sign(skewness[marked]) * np.clip(1.2 * (sd * np.sqrt(self._variance))[marked], 1, 8)
        wanted = (masses[:, marked] * np.exp(np.minimum(power * standard[:, marked], 300))).sum(axis=0)
        skewness[marked] = skewness_for_tail(power, wanted)
        return slope * mean, slope**2 * (sd**2 - 1), skewness * (slope * sd) ** 3

    def points(self) -> Pointwise:
        """For a case in each cell, and then for a unit that is not one."""
        z, masses, case, _ = self._tilted
        masses = masses[:, self._codes]
        logs = np.array(
            [case, case - self._state.eta - np.outer(z, np.sqrt(self._state.normal.row_variances))]
        )
        first, second = (np.einsum("qc,oqc->oc", masses, values).ravel() for values in (logs, logs**2))
        chance = np.einsum("qc,qc->c", masses, np.exp(case))
        return Pointwise(first, second - first**2, np.concatenate([chance, 1 - chance]))

    @cached_property
    def _tilted(self) -> tuple[Floats, Floats, Floats, float]:
        """Standard scores z (Q,), the levels' masses (Q, M) and the cells' log p (Q, C) there; `log_ratio`.

        A cell's likelihood over its site is of the third order, so it counts by its correlation cubed.
        """
        q, counts = self._state.marginals, self._counts
        z, log_weights = _rule(int(np.searchsorted(_WIDEST, self._variance.max())))
        apart = np.outer(z, np.sqrt(q.variance))
        case = log_expit(q.mean + apart)
        logs = counts.size * case - (counts.size - counts.y) * (q.mean + apart)
        logs += (q.sites.precision / 2 * apart - q.sites.slope(q.mean)) * apart
        logs *= np.clip(self._shared / np.sqrt(q.variance * self._variance[self._codes]), 0, 1) ** 3
        masses, together = normalized(self._sums(logs.T).T + log_weights[:, None])
        return z, masses, case, float(together.sum() - normalized(logs + log_weights[:, None])[1].sum())

    def _sums(self, values: Floats) -> Floats:
        return group_sums(values, self._codes, self._areas)


def _rule(rank: int) -> tuple[Floats, Floats]:
    """Nodes and log weights for a standard normal. A cliff beside a wide side needs the trapezoid rule."""
    if rank < 3:
        nodes, weights = normal_rule((5, 9, 19)[rank])
    else:
        nodes = np.linspace(-9, 9, 1 + 40 * 2 ** (rank - 3))
        weights = np.exp(-(nodes**2) / 2)
    return nodes, np.log(weights / weights.sum())
