"""Measure the bias of each MSE and the coverage of each interval, and print the tables."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from cache import Cache
from jobs import NAMES, jobs_of, work
from tables import study_tables

ROOT = Path(__file__).resolve().parent.parent


def main(arguments=None):
    options = _parse(arguments)
    cache = Cache(options.cache, options.seed)
    studies = options.studies or NAMES
    jobs = [job for study in studies for job in jobs_of(study, options.effort)]
    for done, job in enumerate(_finished(jobs, cache, options), 1):
        print(f"{done}/{len(jobs)}", *job.key, sep="  ", file=sys.stderr, flush=True)
    print(*(study_tables(study, cache) for study in studies), sep="\n\n")


def _finished(jobs, cache, options):
    task = partial(work, cache=cache, resume=options.resume)
    if options.workers == 1:
        yield from map(task, jobs)
    else:
        with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
            yield from pool.map(task, jobs)


def _parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(NAMES)} (default: all)")
    add("--workers", type=int, default=os.cpu_count() or 1, help="processes (default: one for each core)")
    add("--seed", type=int, default=0, help="the figures depend on it, but not on --workers")
    add("--effort", type=float, default=1.0, help="a factor on the number of runs; 4 halves the errors")
    add("--resume", action="store_true", help="keep the stored runs, and add those that are missing")
    add("--cache", type=Path, default=ROOT / ".cache" / "validation", help="the folder of the stored runs")
    options = parser.parse_args(arguments)
    if unknown := [study for study in options.studies if study not in NAMES]:
        parser.error(f"{', '.join(unknown)}: no such study. The studies are {', '.join(NAMES)}.")
    if options.workers < 1 or options.seed < 0 or not 0 < options.effort < float("inf"):
        parser.error("--workers and --effort must be positive, and --seed must not be negative.")
    return options


if __name__ == "__main__":
    main()
