"""Single entries of the error covariance: one pair of rows for each area."""

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.progress import progress_bar
from smallarea.numerics.resampling import batches
from smallarea.results.uncertainty import ErrorCovariance


def paired_covariances(errors: ErrorCovariance, size: int, first: Ints, second: Ints) -> Floats:
    """Ω[first[i], second[i]] for each i, where Ω has `size` rows. It takes one product with Ω for each."""
    found = np.empty(len(first))
    with progress_bar("Finding covariances", len(first)) as advance:
        for run in batches(len(first), size // 8):
            each = np.arange(len(run))
            columns = np.zeros((size, len(run)))
            columns[second[run], each] = 1
            found[run] = errors.times(columns)[first[run], each]
            advance(len(run))
    return found
