"""Local threads and a Dask cluster, as they read a census piece by piece."""

import os
import sys
import threading
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.base.threads import one_blas_thread
from smallarea.base.types import Executor
from smallarea.inputs.options import whole_number
from smallarea.inputs.population.census import Partition, Piece
from smallarea.inputs.population.census_pass import Reader
from smallarea.inputs.tables import is_from

# Threads wait for each other between NumPy's calls, so more than this gain little; a cluster does.
_MOST_THREADS = 8

Promise: TypeAlias = Any  # a future of Dask
T = TypeVar("T")
U = TypeVar("U")


def check_workers(workers: object, executor: Executor) -> int:
    """The number of local threads."""
    if executor is not None:
        if not is_from(executor, "distributed", "Client"):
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
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@contextmanager
def started(count: int, executor: Executor) -> Iterator[tuple["Threads", "Remote | None"]]:
    """Local threads, and the cluster if there is one. Leaving the block ends the work that is left."""
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        remote = None if executor is None else stack.enter_context(closing(Remote(executor)))
        if remote is not None:
            stack.enter_context(_lost_workers_explained())
        yield stack.enter_context(closing(Threads(count))), remote


@contextmanager
def _lost_workers_explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise InputError(
            "Each worker of the cluster that took one part of the census died, most likely for lack of "
            "memory. Give the workers more memory or fewer threads, or split the census into smaller files "
            "or partitions. The workers' logs have the cause."
        ) from error


def spread(count: int, executor: Executor) -> Reader:
    """A way to read a census in `count` threads or on a cluster, which holds them only while it reads."""

    def read(
        function: Callable[[Piece], Iterator[U]], pieces: Sequence[Piece]
    ) -> Generator[Iterable[U], None, None]:
        with started(count, executor) as (threads, remote):
            if remote is None:
                yield from threads.streams(function, pieces)
            else:
                yield from (future.result() for future in remote.read(function, pieces))

    return read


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


class Remote:
    """A Dask client, and the tasks that are released when the work ends."""

    def __init__(self, client: Executor) -> None:
        self._client, self._futures = client, list[Promise]()
        self._alive: weakref.WeakSet[Promise] = weakref.WeakSet()
        self.count = max(sum(client.nthreads().values()), 1)
        if not client.nthreads():
            warn("The cluster has no worker yet. The work waits until one joins.")

    def read(self, function: Callable[[Piece], Iterator[U]], pieces: Sequence[Piece]) -> list[Promise]:
        """For each piece, the future of the list of what `function` gives."""
        shared = self.share(function)
        return [self.submit(_read, shared, *self._sent(piece)) for piece in pieces]

    def share(self, value: object) -> Promise:
        """The future of a `Packed` value that many tasks need."""
        return self.submit(_same, Packed(value))

    def submit(self, function: Callable[..., object], *arguments: object, keep: bool = True) -> Promise:
        """A task's future. Unless it is to `keep`, its result is freed as soon as nothing needs it."""
        # Scattered data would spare the scheduler, but could not be recovered from a lost worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"smallarea{function.__name__}-{uuid.uuid4().hex}"
            future = self._client.submit(function, *arguments, key=key)
        self._alive.add(future)
        if keep:
            self._futures.append(future)
        return future

    def close(self) -> None:
        # Cancelling a task whose dependents nobody holds makes the scheduler drop the client.
        for future in list(self._alive):
            future.release()

    def _sent(self, piece: Piece) -> tuple[object, ...]:
        """A partition of a Dask frame is computed on the cluster, and handed to the task that reads it."""
        if not isinstance(piece, Partition) or isinstance(piece.frame, pd.DataFrame):
            return (Packed(piece),)
        return Packed(replace(piece, frame=None)), self._client.compute(piece.frame)


class Packed:
    """A value that Dask must neither look into nor call."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _same(value: T) -> T:
    return value


def _read(function: Packed, piece: Packed, frame: pd.DataFrame | None = None) -> list[object]:
    return list(function.value(piece.value if frame is None else replace(piece.value, frame=frame)))
