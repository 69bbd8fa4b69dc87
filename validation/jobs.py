"""The work of the studies, as independent jobs that may be spread over processes."""

import math
from dataclasses import dataclass

import design_based
import measure
from cases import SIZES, STUDIES
from threadpoolctl import threadpool_limits

DESIGN_BASED = "design-based"
NAMES = (*STUDIES, DESIGN_BASED)


@dataclass(frozen=True)
class Job:
    """The `runs` of a case at one size, or the batches of one population and indicator.

    `key` names the job in the cache, and starts with its study.
    """

    key: tuple
    runs: int


def jobs_of(study, effort=1.0):
    """The jobs of a study, with `effort` times the usual runs."""
    if study == DESIGN_BASED:
        plans = [
            ((name, indicator), design_based.BATCHES)
            for name in design_based.POPULATIONS
            for indicator in design_based.INDICATORS
        ]
    else:
        plans = [
            ((case.model, case.mse, size), case.runs[at])
            for at, size in enumerate(SIZES)
            for case in STUDIES[study]
        ]
    return [Job((study, *key), max(2, math.ceil(effort * runs))) for key, runs in plans]


def work(job, cache, resume):
    """Do the job and store its records; with `resume`, only the runs that are not stored yet."""
    records = (cache.read(*job.key) or []) if resume else []
    runs, (study, *key) = range(len(records), job.runs), job.key
    if runs:
        with threadpool_limits(1):
            if study == DESIGN_BASED:
                records += design_based.simulate(*key, runs, cache.seed)
            else:
                case = next(case for case in STUDIES[study] if [case.model, case.mse] == key[:2])
                records += measure.simulate(case, key[2], runs, cache.seed)
        cache.write(records, *job.key)
    return job
