"""Timing and reporting, shared by the benchmarks."""

import sys
import time
import warnings
from collections.abc import Callable

import smallarea as sa

warnings.simplefilter("ignore", sa.SmallAreaWarning)


def seconds(job: Callable[[], object], budget: float = 2.0, most: int = 25) -> float:
    """The shortest wall time of `job`, repeated until `budget` seconds or `most` runs are spent.

    A first run also pays for imports and fresh memory, so one of under ten seconds is always repeated.
    """
    times: list[float] = []
    while len(times) < most and (sum(times) < budget or (len(times) == 1 and times[0] < 10)):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def report(job: str, measured: float, target: float | None = None, unit: str = "s") -> None:
    """Print one line: the job, its figure and, if it has an upper target, whether that is met."""
    verdict = ""
    if target is not None:
        met = "met" if measured <= target else f"missed by {measured / target - 1:.0%}"
        verdict = f"target {target:,g} {unit}: {met}"
    print(f"{job:<76} {measured:>10,.4g} {unit:<6} {verdict}".rstrip(), flush=True)
