"""Run one case, and turn its runs into a bias and a coverage with their simulation errors."""

import time
import warnings
import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

import smallarea as sa

GROUPS = ("sampled", "unsampled")
RUNS_PER_CONTROL = 6


@dataclass(frozen=True)
class Figures:
    """The relative bias of the MSE and the coverage, as fractions, each with its standard error."""

    bias: float
    bias_se: float
    coverage: float
    coverage_se: float


def simulate(case, size, runs, seed):
    """For each of the `runs`, a record of plain lists. Cases of one world see the same data sets."""
    world, records = _world(case.world, size), []
    for run in runs:
        start = time.process_time()
        rng = np.random.default_rng([seed, zlib.crc32(case.world.__name__.encode()), size, run])
        draw = world.draw(rng)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sa.SmallAreaWarning)
                fit = world.fit(draw.data, seed=int(rng.integers(2**31)), progress=False, **case.options)
        except (sa.ConvergenceError, sa.InputError) as error:
            record = {"failure": str(error)}
        else:
            scores = {name: _score(world, draw.truths[name], _table(fit, case, name)) for name in case.parts}
            record = {"scores": scores, "controls": np.transpose(_controls(draw, case)).tolist()}
        records.append({**record, "seconds": time.process_time() - start})
    return records


def figures(records, part, group):
    """Mean MSE over mean squared error, less 1, and the coverage. Standard errors leave out one run."""
    fitted, at = [record for record in records if "scores" in record], GROUPS.index(group)
    if len(fitted) < 2:
        return Figures(*[np.nan] * 4)
    scores = np.array([record["scores"][part][at] for record in fitted])
    controls = np.array([record["controls"][at] for record in fitted])[:, : len(fitted) // RUNS_PER_CONTROL]
    design = np.column_stack([np.ones(len(fitted)), controls / controls.std(axis=0)])
    whole = _adjusted(scores, design)
    deleted = [_adjusted(np.delete(scores, i, 0), np.delete(design, i, 0)) for i in range(len(fitted))]
    errors = np.std(deleted, axis=0) * np.sqrt(len(fitted) - 1)
    return Figures(whole[0], errors[0], whole[1], errors[1])


def _adjusted(scores, design):
    """The intercept of a regression on the controls is the mean, less the noise that they explain."""
    mse, squared, covered = np.linalg.pinv(design)[0] @ np.where(np.isfinite(scores), scores, np.nan)
    return mse / squared - 1, covered


@lru_cache(maxsize=2)
def _world(kind, size):
    return kind(size)


def _controls(draw, case):
    method = case.options.get("method")
    tuned = draw.tuned.get("robust" if isinstance(method, sa.Robust) else method)
    return draw.controls if tuned is None else [tuned(), *draw.controls]


def _table(fit, case, part):
    return (fit[part] if "indicators" in case.options else fit).estimates


def _score(world, truths, table):
    """For sampled and unsampled areas: the means of the MSE, of the squared error and of being covered."""
    estimate, mse, lower, upper = table.loc[world.index, ["estimate", "mse", "lower", "upper"]].to_numpy().T
    covered = (lower <= truths) & (truths <= upper)
    each = np.array([mse, ((estimate - truths) ** 2).mean(axis=0), covered.mean(axis=0)])
    return [each[:, group].mean(axis=1).tolist() for group in (world.sampled, ~world.sampled)]
