"""One BLAS thread while the library works.

Its matrices are tall and thin, or small and many. On those, waking BLAS's threads costs more than they gain.
"""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_restored: list[tuple[Any, int]] = []  # each library that was limited, with the user's setting
_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS inside the block. The last block to end, in any thread, restores the user's setting."""
    global _users
    with _lock:
        if not _users:
            _restored[:] = [(blas, count) for blas in _libraries() if (count := blas.get_num_threads()) != 1]
            for blas, _ in _restored:
                blas.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for blas, count in _restored:
                    blas.set_num_threads(count)


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # SciPy has a BLAS of its own, which must be loaded to be found
    return ThreadpoolController().select(user_api="blas").lib_controllers
