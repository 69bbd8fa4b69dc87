"""Spreading the two passes over local threads or over a Dask cluster.

The census may be in any order, so its records are shuffled between the passes: the first keeps them by chunk,
and the second takes from every chunk the runs that belong to one bucket of domains.
"""

import os
import tempfile
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import starmap
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Protocol, TypeVar

import numpy as np

from smallarea.base.arrays import Ints
from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.inputs.census import Partition, Piece
from smallarea.inputs.options import whole_number
from smallarea.unit.ebp.layout import Bucket
from smallarea.unit.ebp.scan import Findings, Scanner

MEMORY_BYTES = 400_000_000  # of records; the rest go to temporary files
# Threads wait for each other between NumPy's calls, so more than this gain little; a cluster does.
_MOST_THREADS = 8

T = TypeVar("T")
U = TypeVar("U")
Taken = tuple[np.ndarray, Ints]  # records, and the cell of each
Solve = Callable[[Ints, Sequence[Taken], Callable[[], None]], T]


class Workers(Protocol):
    """Runs both passes, and keeps the records between them. Results come in the order of the tasks."""

    @property
    def count(self) -> int:
        """How many tasks can run at once."""

    def scan(self, scanner: Scanner, pieces: Sequence[Piece]) -> Iterator[Iterable[Findings]]:
        """The findings of each piece."""

    def solve(self, function: Solve[T], buckets: Iterable[Bucket]) -> Iterator[tuple[float, T]]:
        """Each bucket's share of the work, and `function(borders, its records, check)`."""


def check_workers(workers: Any, executor: Any) -> int:
    """The number of local threads."""
    if executor is not None:
        if not all(hasattr(executor, name) for name in ("submit", "scheduler_info", "compute")):
            raise InputError(
                f"executor= must be a dask.distributed.Client, not {type(executor).__name__}. "
                "For the cores of this machine, give workers=."
            )
        if workers is not None:
            raise InputError("workers= counts local cores, and executor= names a cluster. Give one of them.")
        if getattr(executor, "status", None) != "running":
            raise InputError("The client given as executor= is closed. Connect a new one.")
    if workers is not None:
        return whole_number(workers, "workers", least=1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@contextmanager
def started(count: int, executor: Any) -> Iterator[tuple["Threads", Workers]]:
    """Local threads, and the workers for the census. Leaving the block stops them and removes their files."""
    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        threads = Threads(count)
        workers = Local(threads) if executor is None else Cluster(executor)
        stack.callback(workers.close)
        stack.callback(threads.close)
        yield threads, workers


class Threads:
    """A pool that runs only a little ahead of its reader. NumPy and Arrow work without Python's lock."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, "smallarea")
        self._stopped = threading.Event()

    def map(self, function: Callable[[T], U], tasks: Iterable[T]) -> Iterator[U]:
        if self.count == 1:
            yield from map(function, tasks)
            return
        waiting: deque[Future[U]] = deque()
        for task in tasks:
            waiting.append(self._pool.submit(function, task))
            if len(waiting) > 4 * self.count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def streams(self, function: Callable[[T], Iterator[U]], tasks: Iterable[T]) -> Iterable[Iterator[U]]:
        """For tasks that give their results bit by bit: those of each task, as soon as they are there."""
        if self.count == 1:
            return map(function, tasks)

        def start(task: T) -> Iterator[U]:
            queue: SimpleQueue[tuple[U] | None] = SimpleQueue()
            future = self._pool.submit(fill, task, queue)
            return drain(queue, future)

        def fill(task: T, queue: SimpleQueue[tuple[U] | None]) -> None:
            try:
                for item in function(task):
                    queue.put((item,))
            finally:
                queue.put(None)

        def drain(queue: SimpleQueue[tuple[U] | None], future: Future[None]) -> Iterator[U]:
            while (item := queue.get()) is not None:
                yield item[0]
            future.result()

        return [start(task) for task in tasks]

    def check(self) -> None:
        """End a task whose run has been interrupted, or has failed elsewhere."""
        if self._stopped.is_set():
            raise CancelledError

    def close(self) -> None:
        self._stopped.set()
        self._pool.shutdown(cancel_futures=True)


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

    def solve(self, function: Solve[T], buckets: Iterable[Bucket]) -> Iterator[tuple[float, T]]:
        def run(bucket: Bucket) -> tuple[float, T]:
            taken = [_take(self._open(chunk), runs) for chunk, runs in bucket.runs.items()]
            return bucket.work, function(bucket.borders, taken, self._threads.check)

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
                self._folder = self._folder or tempfile.TemporaryDirectory(prefix="smallarea-")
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

    def __init__(self, client: Any) -> None:
        self._client, self._futures = client, list[Any]()
        self._chunks: list[tuple[Any, int]] = []
        self.count = max(sum(client.nthreads().values()), 1)
        if not client.nthreads():
            warn("The cluster has no worker yet. The work waits until one joins.")

    def scan(self, scanner: Scanner, pieces: Sequence[Piece]) -> Iterator[Iterable[Findings]]:
        shared = self._submit(_same, _Packed(scanner))
        whole = [self._submit(_scan, shared, *self._sent(piece)) for piece in pieces]
        waiting = deque(self._submit(_findings, piece, keep=False) for piece in whole)
        for piece in whole:
            findings = waiting.popleft().result()
            self._chunks += [(piece, i) for i in range(len(findings))]
            yield findings

    def solve(self, function: Solve[T], buckets: Iterable[Bucket]) -> Iterator[tuple[float, T]]:
        shared = self._submit(_same, _Packed(function))
        # Only a few buckets at a time, or the cluster would hold a second copy of all records.
        waiting: deque[tuple[float, Any]] = deque()
        for bucket in buckets:
            taken = [
                self._submit(_take_kept, *self._chunks[c], runs, keep=False)
                for c, runs in bucket.runs.items()
            ]
            waiting.append((bucket.work, self._submit(_solve, shared, bucket.borders, *taken, keep=False)))
            if len(waiting) > 4 * self.count:
                work, future = waiting.popleft()
                yield work, future.result()
        yield from ((work, future.result()) for work, future in waiting)

    def close(self) -> None:
        if self._client.status == "running":
            self._client.cancel(self._futures)

    def _sent(self, piece: Piece) -> tuple[Any, ...]:
        """A partition of a Dask frame is computed on the cluster, and handed to the task that scans it."""
        if not (isinstance(piece, Partition) and hasattr(piece.frame, "dask")):
            return (_Packed(piece),)
        return _Packed(Partition(None, piece.source)), self._client.compute(piece.frame)

    def _submit(self, function: Callable[..., Any], *arguments: Any, keep: bool = True) -> Any:
        # Scattered data would spare the scheduler, but could not be recovered from a lost worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"smallarea{function.__name__}-{uuid.uuid4().hex}"
            future = self._client.submit(function, *arguments, key=key)
        if keep:
            self._futures.append(future)
        return future


class _Packed:
    """A value that Dask must neither look into nor call."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _same(value: T) -> T:
    return value


def _scan(scanner: _Packed, piece: _Packed, frame: Any = None) -> list[tuple[Findings, np.ndarray]]:
    return list(scanner.value.scan(piece.value if frame is None else Partition(frame, piece.value.source)))


def _findings(chunks: list[tuple[Findings, np.ndarray]]) -> list[Findings]:
    return [found for found, _ in chunks]


def _take_kept(chunks: list[tuple[Findings, np.ndarray]], place: int, runs: Ints) -> Taken:
    return _take(chunks[place][1], runs)


def _take(records: np.ndarray, runs: Ints) -> Taken:
    starts, lengths, cells = runs
    rows = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    return np.asarray(records).take(rows), np.repeat(cells, lengths)


def _solve(function: _Packed, borders: Ints, *taken: Taken) -> Any:
    return function.value(borders, taken, lambda: None)
