"""The setting in which a public function does its work."""

from collections.abc import Iterator
from contextlib import contextmanager

from smallarea.base.progress import progress_shown
from smallarea.base.threads import one_blas_thread


@contextmanager
def working(progress: bool) -> Iterator[None]:
    """Apply the user's `progress=`, and the limit of one BLAS thread, to all work inside the block."""
    with progress_shown(progress), one_blas_thread():
        yield
