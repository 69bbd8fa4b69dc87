"""Spreading the two passes over local threads or over a Dask cluster.

The census may be in any order, so its records are shuffled between the passes: the first keeps them by chunk,
and the second takes from every chunk the runs that belong to one bucket of domains.
"""

import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from itertools import starmap
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from smallarea.base.arrays import Ints
from smallarea.base.errors import InputError
from smallarea.base.types import Executor
from smallarea.inputs.population.census import Piece
from smallarea.inputs.population.pools import Packed, Remote, Threads, started
from smallarea.models.ebp.layout import Bucket
from smallarea.models.ebp.scan import Findings, Scanner

MEMORY_BYTES = 400_000_000  # of records; the rest go to temporary files

T = TypeVar("T")
Taken = tuple[np.ndarray, Ints]  # records, and the cell of each
Solve = Callable[[Ints, Sequence[Taken], Callable[[], None]], T]


class Workers(Protocol):
    """Runs both passes, and keeps the records between them. Results come in the order of the tasks."""

    @property
    def count(self) -> int:
        """How many tasks can run at once."""

    def scan(self, scanner: Scanner, pieces: Sequence[Piece]) -> Iterator[Iterable[Findings]]:
        """The findings of each piece."""

    def solve(self, function: Solve[T], buckets: Iterable[Bucket]) -> Iterator[T]:
        """For each bucket, `function(borders, its records, check)`."""


@contextmanager
def working(count: int, executor: Executor) -> Iterator[tuple[Threads, Workers]]:
    """Local threads, and the workers for the census. Leaving the block stops them and removes their files."""
    # The files go last, when no thread can write to them any more.
    with ExitStack() as files, started(count, executor) as (threads, remote):
        yield threads, files.enter_context(closing(Local(threads))) if remote is None else Cluster(remote)


class Local:
    """Threads that keep the records in memory up to a limit, and past it in a private temporary folder."""

    def __init__(self, threads: Threads) -> None:
        self._threads, self.count = threads, threads.count
        self._chunks: list[np.ndarray | Path] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._held, self._lock = 0, threading.Lock()

    def scan(self, scanner: Scanner, pieces: Sequence[Piece]) -> Iterator[Iterable[Findings]]:
        def read(piece: Piece) -> Iterator[tuple[Findings, np.ndarray | Path]]:
            return ((found, self._keep(records)) for found, records in scanner.scan(piece))

        def register(found: Findings, kept: np.ndarray | Path) -> Findings:
            self._chunks.append(kept)
            return found

        return (starmap(register, chunks) for chunks in self._threads.streams(read, pieces))

    def solve(self, function: Solve[T], buckets: Iterable[Bucket]) -> Iterator[T]:
        def run(bucket: Bucket) -> T:
            taken = [_take(self._open(chunk), runs) for chunk, runs in bucket.runs.items()]
            return function(bucket.borders, taken, self._threads.check)

        return self._threads.map(run, buckets)

    def close(self) -> None:
        self._chunks.clear()
        if self._folder is not None:
            self._folder.cleanup()

    def _keep(self, records: np.ndarray) -> np.ndarray | Path:
        self._threads.check()
        try:
            with self._lock:
                self._held += records.nbytes
                if self._held <= MEMORY_BYTES or not len(records):
                    return records
                self._folder = self._folder or tempfile.TemporaryDirectory(
                    prefix="smallarea-", ignore_cleanup_errors=True
                )
                self._kind, path = records.dtype, Path(self._folder.name, str(self._held))
            records.tofile(path)
        except OSError as error:
            raise InputError(
                f"A large census needs {records.itemsize} bytes a row in {tempfile.gettempdir()!r}, which "
                f"failed: {error}. Free some space, or set TMPDIR to another folder."
            ) from error
        return path

    def _open(self, chunk: int) -> np.ndarray:
        kept = self._chunks[chunk]
        return np.memmap(kept, self._kind, "r") if isinstance(kept, Path) else kept


class Cluster:
    """A Dask client. Records stay on the worker that read them, and are read again if that one is lost."""

    def __init__(self, remote: Remote) -> None:
        self._remote, self.count = remote, remote.count
        self._chunks: list[tuple[object, int]] = []

    def scan(self, scanner: Scanner, pieces: Sequence[Piece]) -> Iterator[Iterable[Findings]]:
        whole = self._remote.read(scanner.scan, pieces)
        waiting = deque(self._remote.submit(_findings, piece, keep=False) for piece in whole)
        for piece in whole:
            findings = waiting.popleft().result()
            self._chunks += [(piece, i) for i in range(len(findings))]
            yield findings

    def solve(self, function: Solve[T], buckets: Iterable[Bucket]) -> Iterator[T]:
        shared = self._remote.share(function)
        # Only a few buckets at a time, or the cluster would hold a second copy of all records.
        waiting: deque[Future[T]] = deque()
        for bucket in buckets:
            taken = [
                self._remote.submit(_take_kept, *self._chunks[c], runs, keep=False)
                for c, runs in bucket.runs.items()
            ]
            waiting.append(self._remote.submit(_solve, shared, bucket.borders, *taken, keep=False))
            if len(waiting) > 4 * self.count:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _findings(chunks: list[tuple[Findings, np.ndarray]]) -> list[Findings]:
    return [found for found, _ in chunks]


def _take_kept(chunks: list[tuple[Findings, np.ndarray]], place: int, runs: Ints) -> Taken:
    return _take(chunks[place][1], runs)


def _take(records: np.ndarray, runs: Ints) -> Taken:
    starts, lengths, cells = runs
    rows = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    return np.asarray(records).take(rows), np.repeat(cells, lengths)


def _solve(function: Packed, borders: Ints, *taken: Taken) -> object:
    return function.value(borders, taken, lambda: None)
