"""How estimators do over repeated samples from a population whose true values are known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base import limits, notes
from smallarea.base.errors import InputError, counted
from smallarea.base.progress import progress_bar
from smallarea.base.types import ByArea, Table
from smallarea.base.work import working
from smallarea.inputs.columns import Rows, numbers
from smallarea.inputs.key import Key, expanded
from smallarea.inputs.labels import label_codes, labelled_series
from smallarea.inputs.options import check_replicates, whole_number
from smallarea.inputs.tables import load_table, snapshot
from smallarea.numerics.random import generator
from smallarea.results.summary import Section, Summary, figure
from smallarea.tools.repeated_samples import AreaSampler, Sampler, in_fixed_order, true_values
from smallarea.tools.shown import Shown, bullets, figures_by, percent
from smallarea.tools.simulate import Country
from smallarea.tools.tally import Tally


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Shown):
    """The errors of some estimators over repeated samples.

    Attributes:
        areas: By estimator and area: `truth`; `bias` with its simulation error `bias_se`; `rmse`; both
            relative to the truth; the `coverage` and `width` of the intervals; `mean_mse`, the mean of the
            MSE estimates; `mse_bias`, its relative bias; the share of samples in which the area was
            `sampled`; and the number of `replicates` that gave it an estimate.
        overall: By estimator: the means over its `areas` of `bias`, `absolute_bias`, `rmse`,
            `relative_rmse` and `width`; `coverage` and `mse_bias` of all estimates together, each with its
            simulation error (`_se`); and the number of samples on which it `failed`.
        by_sampling: The same by estimator and "sampled" or "unsampled", as the area was in most samples.
        replicates: The number of samples.
        notes: The warnings that were given.
    """

    areas: pd.DataFrame
    overall: pd.DataFrame
    by_sampling: pd.DataFrame
    replicates: int
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """The overall figures, as text that also displays in a notebook."""
        header = ["", "areas", "mean |bias|", "RMSE", "relative RMSE", "coverage", "bias of MSE"]
        sections = []
        for group in self.by_sampling.index.unique(1):
            rows = [
                [
                    str(row.Index),
                    figure(row.areas),
                    figure(row.absolute_bias),
                    figure(row.rmse),
                    percent(row.relative_rmse),
                    _with_error(percent(row.coverage), row.coverage_se),
                    _with_error(percent(row.mse_bias, "+"), row.mse_bias_se),
                ]
                for row in self.by_sampling.xs(group, level=1).itertuples()
            ]
            sections.append(Section(f"{group.capitalize()} areas", rows, header))
        said = bullets("Notes", ["± gives one standard error of the simulation.", *self.notes])
        return Summary(f"Evaluation over {counted(self.replicates, 'sample')}", [*sections, said])


def evaluate(
    population: Table,
    estimators: Mapping[str, Callable[[pd.DataFrame], object]],
    *,
    area: str | Key | None = None,
    y: str | None = None,
    indicator: str | Mapping[str, Callable[..., float]] = "mean",
    threshold: object = None,
    truth: ByArea = None,
    n: ByArea = None,
    sampler: Sampler | None = None,
    replicates: int = 200,
    seed: int = 0,
    progress: bool = True,
) -> Evaluation:
    """Draw repeated samples from a known population, run estimators on each, and measure their errors.

    The population stays fixed, so the figures are design-based. A model's MSE holds on average over
    areas: judge it by the overall figures, and expect single areas to be covered too often or too seldom.

    Args:
        population: A table with one row for each unit, or the country that `simulate` returns.
        estimators: Functions by name. Each takes a sample and returns a result; or a frame by area with the
            column `estimate`, and optionally `mse`, `lower` and `upper`. All get the same samples. One that
            raises `InputError` or `ConvergenceError` on some of them is scored on the rest, with a warning.
        area: The column of area labels.
        y: The column whose `indicator` by area is the truth.
        indicator: One indicator, as in `direct`. It is also the one taken from a result that has several.
        threshold: The poverty line, as in `direct`, but computed from the population.
        truth: In place of `y`, the true values as a Series that is indexed as the results are.
        n: The size of a simple random sample in each area: a whole number, a fraction, or a Series by area in
            which 0 leaves an area unsampled. A sample has the population's columns, `weight` and `area_size`.
        sampler: In place of `n`, any design, as a function `sampler(population, rng)` that returns a sample.
        replicates: The number of samples.
        seed: The seed of the samples.
        progress: Whether long work shows a progress bar.

    Returns:
        An evaluation, with bias, RMSE, coverage and the bias of the MSE, in `areas` and `overall`.
    """
    _check_arguments(estimators, y, truth, threshold, n, sampler)
    replicates, seed = check_replicates(replicates, least=2), whole_number(seed, "seed")
    if isinstance(population, Country):
        population, area = population.population, area or "district"
    with notes.collected() as said, working(progress):
        table = load_table(population, "population", labels=[area])
        codes, areas = label_codes(table, area, "the population")
        name: str | None
        if truth is None:
            values, name = true_values(table, codes, len(areas), y, indicator, threshold)
        else:
            given = labelled_series(truth, "truth", areas)
            values = numbers(given, "The value", Rows("truth=", given.index))
            name = indicator if isinstance(indicator, str) else next(iter(indicator))
            name = None if name == "mean" else name
        order = in_fixed_order(table, codes)
        table = table.iloc[order].reset_index(drop=True)
        draw = sampler or AreaSampler(table, codes[order], areas, n)
        known = pd.Series(values, index=areas if truth is None else given.index)
        kept = replicates * len(known) * len(estimators)
        limits.require_within(kept, limits.ARRAY_CELLS // 10, "estimates to keep", "Use fewer replicates.")
        tallies = {key: Tally(key, function, known, name, replicates) for key, function in estimators.items()}
        with progress_bar("Evaluating", replicates) as advance:
            for replicate in range(replicates):
                sample = draw(snapshot(table), generator(seed, replicate))
                for tally in tallies.values():
                    tally.add(replicate, snapshot(sample))
                advance(1)
        for tally in tallies.values():
            tally.report()
    return _evaluation(tallies, replicates, tuple(said))


def _check_arguments(
    estimators: object, y: object, truth: object, threshold: object, n: object, sampler: object
) -> None:
    if not isinstance(estimators, Mapping) or not estimators or not all(map(callable, estimators.values())):
        raise InputError(
            'estimators must be functions by name, as in {"direct": lambda sample: sa.direct(...)}.'
        )
    if (y is None) == (truth is None):
        raise InputError(
            "Give one of y= (the column that is estimated) and truth= (the true values by area)."
        )
    if truth is not None and threshold is not None:
        raise InputError("threshold= serves to compute the truth from y=. With truth=, leave it out.")
    if (n is None) == (sampler is None) or not (sampler is None or callable(sampler)):
        raise InputError(
            "Give one of n= (the sample size in each area) and sampler= (a function(population, rng))."
        )


def _evaluation(tallies: Mapping[str, Tally], replicates: int, said: tuple[str, ...]) -> Evaluation:
    areas = {name: tally.by_area() for name, tally in tallies.items()}
    overall, split = {}, {}
    for name, tally in tallies.items():
        share = areas[name]["sampled"].to_numpy()
        overall[name] = tally.overall(areas[name], areas[name]["replicates"].to_numpy() > 0)
        for group, chosen in (("sampled", share >= 0.5), ("unsampled", share < 0.5)):
            if chosen.any():
                split[name, group] = tally.overall(areas[name], chosen)
    return Evaluation(
        pd.concat({name: expanded(table) for name, table in areas.items()}, names=["estimator"]),
        figures_by(overall, "estimator"),
        figures_by(split, "estimator", "sampling"),
        replicates,
        said,
    )


def _with_error(text: str, error: float) -> str:
    return f"{text} ± {100 * error:.1f}" if np.isfinite(error) else text
