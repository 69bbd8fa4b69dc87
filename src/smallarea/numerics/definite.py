"""Whether a symmetric matrix that is known only by its products has a negative eigenvalue."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from smallarea.base.arrays import Floats

_STEPS = 50
_ROUNDING = 1e-9


def is_semidefinite(times: Callable[[Floats], Floats], start: Floats) -> bool:
    """Lanczos's (1950) iteration from `start` (M,), for a matrix with a diagonal of order 1.

    False is certain. True is certain for up to 50 rows; with more, an eigenvalue that is only just below
    zero, compared with the spread of the others, can go unseen.
    """
    basis = np.empty((min(_STEPS, len(start)), len(start)))
    diagonal, beside = np.empty(len(basis)), np.empty(len(basis))
    vector = start / np.linalg.norm(start)
    for step in range(len(basis)):
        basis[step] = vector
        vector = times(vector[:, None])[:, 0]
        diagonal[step] = basis[step] @ vector
        if eigvalsh_tridiagonal(diagonal[: step + 1], beside[:step])[0] < -_ROUNDING:
            return False
        for _ in range(2):  # the second pass removes what rounding has left of the earlier vectors
            vector = vector - (basis[: step + 1] @ vector) @ basis[: step + 1]
        beside[step] = np.linalg.norm(vector)
        if beside[step] < _ROUNDING:
            break
        vector = vector / beside[step]
    return True
