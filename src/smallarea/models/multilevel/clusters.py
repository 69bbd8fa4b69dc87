"""A correction of the likelihood of the variances, for rows that share a cluster but not their covariates.

Such rows cannot be summed, and matched one by one they make the clusters' variance too small where events
are rare. So the rows of each level of the finest term are integrated together.
"""

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.models.multilevel.evidence import State
from smallarea.models.multilevel.sites import Rowwise
from smallarea.models.multilevel.system import spans

TOGETHER = 0.75  # the correlation from which a row moves with its group
_LEAST = 0.1  # a linear predictor with less variance than this is as good as normal


class Clusters:
    """The `rows` that need the correction at one state, with their `groups`.

    A group's quantity has the effects that all its rows share, and their mean dependence on β.
    """

    def __init__(self, state: State, family: Rowwise, rows: Ints, groups: Ints) -> None:
        system, self._family = state.normal.system, family.take(rows)
        self.rows, self._groups = rows, np.unique(groups, return_inverse=True)[1]
        self._counts = np.bincount(self._groups)
        shares = 1 / self._counts[self._groups]
        self._means = sparse.csr_array((shares, (self._groups, np.arange(len(rows)))))
        z = system.z[rows]
        row = np.repeat(np.arange(len(rows)), np.diff(z.indptr))
        shared = (self._means @ abs(z.sign()))[self._groups[row], z.indices] > 1 - 1e-9
        mean = (self._means @ z)[self._groups[row], z.indices] * shared
        first, second = spans(z.indptr[row], np.diff(z.indptr)[row] * shared)
        self._row, self._products = row[first], mean[first] * np.array([z.data[second], mean[second]])
        self._entries = z.indices[first], z.indices[second]

    @classmethod
    def at(cls, state: State) -> "Clusters | None":
        """None where no row needs it."""
        model = state.normal.system.model
        plain = [sparse.csr_array(term.design) for term in model.terms]
        plain = [design for design in plain if design.nnz == len(model.x) and (design.data == 1).all()]
        if not plain or model.likelihood.exact or not isinstance(model.likelihood, Rowwise):
            return None
        groups = max(plain, key=lambda design: len(np.unique(design.indices))).indices
        chosen = state.marginals.variance[: len(groups)] > _LEAST
        for last in (False, True):
            chosen &= np.bincount(groups, chosen)[groups] > 1
            if not chosen.any():
                return None
            found = cls(state, model.likelihood, np.flatnonzero(chosen), groups[chosen])
            if not last:
                chosen[found.rows] = found._moments(state)[0] > TOGETHER
        return found

    def log_ratios(self, state: State) -> Floats:
        """The correction of the log marginal likelihood, spread over all the rows of the data."""
        q, found = state.marginals.take(self.rows), np.zeros(len(state.normal.system.model.x))
        ratios = self._family.together(q, state.at, self._groups, *self._moments(state))[3]
        found[self.rows] = (ratios / self._counts)[self._groups]
        return found

    def _moments(self, state: State) -> tuple[Floats, Floats]:
        """Each row's correlation with its group's quantity, and the variances of those."""
        normal = state.normal
        entries = normal.covariances(*self._entries, normal.system.places(*self._entries), held=True)
        with_row, own = (np.bincount(self._row, each * entries, len(self.rows)) for each in self._products)
        factor = self._means @ normal.row_factor[self.rows]
        variances = self._means @ own + (factor**2).sum(axis=1)
        covariances = with_row + np.einsum("ij,ij->i", normal.row_factor[self.rows], factor[self._groups])
        scales = np.sqrt(variances[self._groups] * normal.row_variances[self.rows])
        return np.maximum(covariances / scales, 0), variances
