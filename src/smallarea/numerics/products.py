"""X′WX for one design and many sets of weights."""

from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats

# The products of the columns are stored up to this many values.
_MOST_STORED = 20_000_000


class WeightedProducts:
    """A design `x` (m, p). With the products of its columns stored, a whole stack takes one multiplication."""

    def __init__(self, x: Floats) -> None:
        self.x = x
        self._upper = np.triu_indices(x.shape[1])

    def cross(self, weights: Floats) -> Floats:
        """X′ diag(w) X for each row w of `weights` (n, m), shape (n, p, p)."""
        x, (rows, columns) = self.x, self._upper
        if len(weights) < 4 or len(x) * len(rows) > _MOST_STORED:
            return np.array([(x.T * row) @ x for row in weights])
        crossed = np.empty((len(weights), x.shape[1], x.shape[1]))
        crossed[:, rows, columns] = crossed[:, columns, rows] = weights @ self._pairs
        return crossed

    @cached_property
    def _pairs(self) -> Floats:
        return self.x[:, self._upper[0]] * self.x[:, self._upper[1]]
