"""What an estimator gave over repeated samples: its bias, RMSE, coverage and the bias of its MSE."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from smallarea.base import notes
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import ConvergenceError, InputError
from smallarea.inputs.labels import match_all
from smallarea.results.result import Result, contents


class Tally:
    """What one estimator gave on each sample: arrays (replicates, areas), NaN where it gave nothing."""

    def __init__(
        self, name: str, function: Callable[..., object], truth: pd.Series, part: str | None, replicates: int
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

    def add(self, replicate: int, sample: object) -> None:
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
            found = match_all(table.index, self.truth.index, repr(self.name), "the population")
            self._matched = table.index, found
        at = self._matched[1]
        truth = self.truth.to_numpy()[at]
        figures = table.reindex(columns=["estimate", "mse", "lower", "upper"])
        estimate, mse, lower, upper = figures.to_numpy(float).T
        self.error[replicate, at], self.mse[replicate, at] = estimate - truth, mse
        self.width[replicate, at] = upper - lower
        holds = (lower <= truth) & (truth <= upper)
        self.covered[replicate, at] = np.where(np.isnan(upper - lower + truth), np.nan, holds)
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

    def overall(self, by_area: pd.DataFrame, chosen: Bools) -> dict[str, float]:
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

    def _table(self, result: object) -> pd.DataFrame:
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


def _ratio(numerator: Floats | float, denominator: Floats | Ints | float) -> Floats:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _mean(values: Floats) -> Floats:
    """The mean over the replicates that gave a value."""
    return _ratio(np.nansum(values, axis=0, dtype=float), (~np.isnan(values)).sum(axis=0))


def _pooled(numerators: Floats, denominators: Floats | Ints) -> tuple[float, float]:
    """The ratio of two sums over replicates, and its standard error by linearization."""
    total, count = denominators.sum(), int(np.count_nonzero(denominators))
    ratio = _ratio(numerators.sum(), total)
    parts = _ratio(numerators - ratio * denominators, total)
    return float(ratio), float(np.sqrt((parts**2).sum() * _ratio(count, count - 1)))
