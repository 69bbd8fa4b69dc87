"""How estimators do over repeated samples from a population whose true values are known."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base import limits, notes
from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import ConvergenceError, InputError, counted
from smallarea.base.progress import progress_bar, progress_shown
from smallarea.inputs.columns import Rows, numbers
from smallarea.inputs.labels import label_codes, labelled_series, match_all
from smallarea.inputs.options import whole_number
from smallarea.inputs.tables import load_table
from smallarea.numerics.random import generator
from smallarea.results.result import Result, contents
from smallarea.results.summary import Section, Summary, figure
from smallarea.tools.repeated_samples import AreaSampler, Sampler, in_fixed_order, true_values
from smallarea.tools.shown import Shown, percent
from smallarea.tools.simulate import Country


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
        said = [("-", note) for note in ("± gives one standard error of the simulation.", *self.notes)]
        return Summary(
            f"Evaluation over {counted(self.replicates, 'sample')}", [*sections, Section("Notes", said)]
        )


def evaluate(
    population: Any,
    estimators: Mapping[str, Callable[[pd.DataFrame], Any]],
    *,
    area: str | None = None,
    y: str | None = None,
    indicator: Any = "mean",
    threshold: Any = None,
    truth: Any = None,
    n: Any = None,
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
    replicates, seed = whole_number(replicates, "replicates", least=2), whole_number(seed, "seed")
    limits.require_within(replicates, limits.REPLICATES, "replicates", "A few thousand are plenty.")
    if isinstance(population, Country):
        population, area = population.population, area or "district"
    with notes.collected() as said, progress_shown(progress):
        table = load_table(population, "population", labels=[area])
        codes, areas = label_codes(table, area, "the population")
        name: str | None
        if truth is None:
            values, name = true_values(table, codes, len(areas), y, indicator, threshold)
        else:
            given = labelled_series(truth, "truth")
            values = numbers(given, "The value", Rows("truth=", given.index))
            name = None if indicator == "mean" else indicator
        order = in_fixed_order(table, codes)
        table = table.iloc[order].reset_index(drop=True)
        draw = sampler or AreaSampler(table, codes[order], areas, n)
        known = pd.Series(values, index=areas if truth is None else given.index)
        limits.require_within(
            replicates * len(known) * len(estimators),
            limits.ARRAY_CELLS // 10,
            "estimates to keep",
            "Use fewer replicates.",
        )
        tallies = {
            key: _Tally(key, function, known, name, replicates) for key, function in estimators.items()
        }
        with progress_bar("Evaluating", replicates) as advance:
            for replicate in range(replicates):
                sample = draw(table.copy(deep=False), generator(seed, replicate))
                for tally in tallies.values():
                    tally.add(
                        replicate, sample.copy(deep=False) if isinstance(sample, pd.DataFrame) else sample
                    )
                advance(1)
        for tally in tallies.values():
            tally.report()
    return _evaluation(tallies, replicates, tuple(said))


def _check_arguments(estimators: Any, y: Any, truth: Any, threshold: Any, n: Any, sampler: Any) -> None:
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


class _Tally:
    """What one estimator gave on each sample: arrays (replicates, areas), NaN where it gave nothing."""

    def __init__(
        self, name: str, function: Callable[..., Any], truth: pd.Series, part: Any, replicates: int
    ) -> None:
        self.name, self.function, self.truth, self.part = name, function, truth, part
        shape = (replicates, len(truth))
        self.error, self.mse = np.full(shape, np.nan), np.full(shape, np.nan)
        self.covered, self.width = np.full(shape, np.nan, np.float32), np.full(shape, np.nan)
        self.sampled = np.zeros(len(truth))
        self.failures: list[Exception] = []
        self.said: Counter[str] = Counter()
        self.warned = 0
        self._matched: tuple[pd.Index, Ints] = truth.index, np.arange(len(truth))

    def add(self, replicate: int, sample: Any) -> None:
        """Run the estimator on one sample."""
        try:
            with notes.silenced(), notes.collected() as said:
                result = self.function(sample)
        except (InputError, ConvergenceError) as error:
            self.failures.append(error.with_traceback(None))
            if len(self.failures) == replicate + 1 == min(len(self.error), 10):
                raise type(error)(
                    f"{self.name!r} failed on each of the first {replicate + 1} samples: {error}"
                ) from error
            return
        self.said.update(said)
        self.warned += bool(said)
        table = self._table(result)
        if not table.index.equals(self._matched[0]):
            self._matched = (
                table.index,
                match_all(table.index, self.truth.index, repr(self.name), "the population"),
            )
        at = self._matched[1]
        truth = self.truth.to_numpy()[at]
        estimate, mse, lower, upper = (
            table.reindex(columns=["estimate", "mse", "lower", "upper"]).to_numpy(float).T
        )
        self.error[replicate, at], self.mse[replicate, at] = estimate - truth, mse
        self.width[replicate, at] = upper - lower
        self.covered[replicate, at] = np.where(
            np.isnan(upper - lower + truth), np.nan, (lower <= truth) & (truth <= upper)
        )
        self.sampled[at] += np.isfinite(estimate) & np.asarray(table.get("in_sample", True), dtype=bool)

    def report(self) -> None:
        """Tell the user once what the estimator said and where it failed."""
        total = len(self.error)
        if self.failures:
            notes.warn(
                f"{self.name!r} failed on {len(self.failures):,} of {total:,} samples, which its figures "
                f"leave out. The first time: {self.failures[0]}"
            )
        if self.warned:
            notes.warn(
                f"{self.name!r} gave warnings on {self.warned:,} of {total:,} samples, such as: "
                f"{self.said.most_common(1)[0][0]}"
            )
        lacking = np.isfinite(self.error) & ~np.isfinite(self.mse)
        if lacking.any() and np.isfinite(self.mse).any():
            notes.warn(
                f"{self.name!r} gave no finite MSE for {lacking.sum() / np.isfinite(self.error).sum():.1%} "
                "of its estimates, which the bias of the MSE leaves out."
            )

    def by_area(self) -> pd.DataFrame:
        """The figures of each area."""
        truth, count = self.truth.to_numpy(), np.isfinite(self.error).sum(axis=0)
        bias, rmse = _mean(self.error), np.sqrt(_mean(self.error**2))
        mean_mse, squares = (_mean(values) for values in self._paired())
        columns = {
            "truth": truth,
            "bias": bias,
            "bias_se": np.sqrt(_ratio(_mean((self.error - bias) ** 2), count - 1.0)),
            "relative_bias": _ratio(bias, np.abs(truth)),
            "rmse": rmse,
            "relative_rmse": _ratio(rmse, np.abs(truth)),
            "coverage": _mean(self.covered),
            "width": _mean(self.width),
            "mean_mse": mean_mse,
            "mse_bias": _ratio(mean_mse, squares) - 1,
            "sampled": _ratio(self.sampled, count),
            "replicates": count,
        }
        return pd.DataFrame(columns, index=self.truth.index)

    def overall(self, by_area: pd.DataFrame, chosen: Any) -> dict[str, float]:
        """The figures of the `chosen` areas together."""
        areas, covered = by_area[chosen], self.covered[:, chosen]
        mse, squares = (np.nansum(values[:, chosen], axis=1) for values in self._paired())
        coverage = _pooled(np.nansum(covered, axis=1, dtype=float), np.isfinite(covered).sum(axis=1))
        mse_ratio = _pooled(mse, squares)
        return {
            "areas": len(areas),
            "bias": areas["bias"].mean(),
            "absolute_bias": areas["bias"].abs().mean(),
            **{name: areas[name].mean() for name in ("rmse", "relative_rmse", "width")},
            "coverage": coverage[0],
            "coverage_se": coverage[1],
            "mse_bias": mse_ratio[0] - 1,
            "mse_bias_se": mse_ratio[1],
            "failed": len(self.failures),
        }

    def _paired(self) -> tuple[Floats, Floats]:
        """The MSE estimates and the squared errors, where there are both."""
        both = np.isfinite(self.mse) & np.isfinite(self.error)
        return np.where(both, self.mse, np.nan), np.where(both, self.error**2, np.nan)

    def _table(self, result: Any) -> pd.DataFrame:
        if isinstance(result, Result):
            fit = contents(result)
            if fit.layout == "stacked" and self.truth.index.nlevels == 1:
                fit = fit.part(self.part or "mean")
            elif self.part and fit.indicator not in (None, "mean", fit.response, self.part):
                notes.warn(f"{self.name!r} estimates {fit.indicator!r}, but the truth is {self.part!r}.")
            return fit.estimates
        table = result.to_frame("estimate") if isinstance(result, pd.Series) else result
        if not isinstance(table, pd.DataFrame) or "estimate" not in table or not table.index.is_unique:
            raise InputError(
                f"The estimator {self.name!r} must return a result, or a frame with one row for each area "
                f"and the column 'estimate'; it returned {type(result).__name__}."
            )
        return table


def _evaluation(tallies: Mapping[str, _Tally], replicates: int, said: tuple[str, ...]) -> Evaluation:
    areas = {name: tally.by_area() for name, tally in tallies.items()}
    overall, split = {}, {}
    for name, tally in tallies.items():
        share = areas[name]["sampled"].to_numpy()
        overall[name] = tally.overall(areas[name], areas[name]["replicates"].to_numpy() > 0)
        for group, chosen in (("sampled", share >= 0.5), ("unsampled", share < 0.5)):
            if chosen.any():
                split[name, group] = tally.overall(areas[name], chosen)
    return Evaluation(
        pd.concat(areas, names=["estimator"]),
        pd.DataFrame(list(overall.values()), index=pd.Index(list(overall), name="estimator")),
        pd.DataFrame(
            list(split.values()), index=pd.MultiIndex.from_tuples(split, names=["estimator", "sampling"])
        ),
        replicates,
        said,
    )


def _ratio(numerator: Any, denominator: Any) -> Floats:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _mean(values: Floats) -> Floats:
    """The mean over the replicates that gave a value."""
    return _ratio(np.nansum(values, axis=0, dtype=float), (~np.isnan(values)).sum(axis=0))


def _pooled(numerators: Floats, denominators: Any) -> tuple[float, float]:
    """The ratio of two sums over replicates, and its standard error by linearization."""
    total, count = denominators.sum(), np.count_nonzero(denominators)
    ratio = _ratio(numerators.sum(), total)
    parts = _ratio(numerators - ratio * denominators, total)
    return float(ratio), float(np.sqrt((parts**2).sum() * _ratio(count, count - 1)))


def _with_error(text: str, error: float) -> str:
    return f"{text} ± {100 * error:.1f}" if np.isfinite(error) else text
