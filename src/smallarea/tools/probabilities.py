"""Statements of probability about the true values: draws, exceedance, comparisons and ranks.

A Bayesian fit answers from its posterior. Any other result answers from its predictive distribution, which
is normal around the estimates with the covariance of their errors, on the scale of the fit.
"""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, require_flag
from smallarea.base.notes import warn
from smallarea.base.progress import progress_bar
from smallarea.base.types import ByArea, Label
from smallarea.base.work import working
from smallarea.inputs.columns import Rows, numbers
from smallarea.inputs.key import expanded, flat_index, parts
from smallarea.inputs.labels import by_area, match_all, require_unique
from smallarea.inputs.options import check_level, check_replicates, number, whole_number
from smallarea.results.carried import Carried, draws_in_batches
from smallarea.results.contents import Contents
from smallarea.results.derived import with_joint_errors
from smallarea.results.result import Result, contents
from smallarea.results.uncertainty import ErrorCovariance, FactoredErrors, normal_exceedance
from smallarea.tools.matching import area_codes

_Answer = TypeVar("_Answer", pd.DataFrame, pd.Series)


def draws(fit: Result, n: int = 1000, *, seed: int = 0, progress: bool = True) -> pd.DataFrame:
    """Joint draws of the true values: `n` rows, and a column for each row of `fit.estimates`.

    They come from the posterior of a Bayesian fit, and otherwise from the predictive distribution, with a
    warning; `attrs["distribution"]` records which. Shares stay within [0, 1]. The same `seed` gives the same
    draws for any row order, and a larger `n` only adds rows.
    """
    result = contents(fit)
    _check_draws(n, seed)
    with working(progress):
        values = _drawn(result, n, seed, "sa.draws")
    np.clip(values, *result.row_bounds(), out=values)
    table = pd.DataFrame(values, pd.RangeIndex(n, name="draw"), result.estimates.index, copy=False)
    return _marked(table, result)


def exceedance(fit: Result, threshold: ByArea) -> pd.Series:
    """The probability that each true value is above `threshold`.

    `threshold` is a number on the scale of the estimates, a Series by area, or a column of the fit's area
    table. A fit that is not Bayesian uses its predictive distribution, with a warning. Where that is not
    normal, an aggregate, a change or a benchmarked result takes the share of up to 4,000 draws.
    """
    result = contents(fit)
    result.require_mse("sa.exceedance")
    table, cut = result.estimates, _thresholds(result, threshold)
    if result.predictive is not None:
        chances = result.predictive.exceedance(cut)
    else:
        chances = normal_exceedance(table["estimate"].to_numpy(), table["mse"].to_numpy(), cut)
    lowest, highest = result.row_bounds()
    chances = np.where(cut < lowest, 1.0, np.where(cut >= highest, 0.0, chances))
    chances = np.where(_known(result), chances, np.nan)
    return _marked(pd.Series(chances, index=table.index, name="exceedance"), result)


def pairwise(
    fit: Result, *, areas: Iterable[Label] | None = None, n: int = 4000, seed: int = 0, progress: bool = True
) -> pd.DataFrame:
    """The probability that the true value of the row's area is above that of the column's.

    `areas` lists the areas to compare (default: all). The diagonal is NaN, and a tie counts as a half. The
    probabilities are exact where the predictive distribution is normal. Otherwise they are shares of `n`
    joint draws from `seed`, with a standard error of at most 0.5/√n. A fit that is not Bayesian warns.
    """
    result = contents(fit)
    if result.layout == "stacked":
        raise InputError(
            f"sa.pairwise compares one quantity: pass a part, such as fit[{result.part_names[0]!r}]."
        )
    _check_draws(n, seed)
    rows = _chosen_rows(result, areas)
    limits.require_within(len(rows), limits.DENSE_AREAS, "areas to compare", "Choose some with areas=.")
    with working(progress):
        if result.predictive is None:
            chances = _normal_pairs(result, rows)
        else:
            chances = _drawn_pairs(_drawn(result, n, seed, "sa.pairwise", rows))
    unknown = ~_known(result)[rows]
    chances[unknown] = chances[:, unknown] = np.nan
    np.fill_diagonal(chances, np.nan)
    index = result.estimates.index[rows]
    return _marked(pd.DataFrame(chances, index=index, columns=index, copy=False), result)


def ranks(
    fit: Result,
    *,
    ascending: bool = False,
    level: float | None = None,
    n: int = 2000,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """The rank of each area with its uncertainty. Rank 1 is the highest value, or the lowest if `ascending`.

    `rank` is that of the estimate. `mean`, `median`, `lower` and `upper` describe the rank of the true value
    in `n` joint draws from `seed`; the interval has the fit's coverage unless `level` is given. Areas are
    ranked within each period, indicator or response. A fit that is not Bayesian gives a warning.
    """
    from scipy.stats import rankdata

    result = with_joint_errors(contents(fit))  # no rank depends on another indicator
    _check_draws(n, seed)
    require_flag(ascending, "ascending")
    tail = (1 - (result.level if level is None else check_level(level))) / 2
    with working(progress):
        values = _drawn(result, n, seed, "sa.ranks")
    sign, estimates = 1 if ascending else -1, result.estimates["estimate"].to_numpy()
    table = np.full((len(estimates), 5), np.nan)
    for rows in _rivals(result):
        drawn = np.array([rankdata(sign * draw[rows]) for draw in values], dtype=np.float32)
        spread = np.quantile(drawn, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf")
        table[rows] = np.column_stack([rankdata(sign * estimates[rows]), drawn.mean(0, dtype=float), *spread])
    columns = ["rank", "mean", "median", "lower", "upper"]
    return _marked(pd.DataFrame(table, index=result.estimates.index, columns=columns), result)


def _check_draws(n: int, seed: int) -> None:
    whole_number(seed, "seed")
    check_replicates(n, "n", least=1, noun="draws")


def _errors(result: Contents, purpose: str) -> ErrorCovariance:
    """The error covariance; where only its diagonal is known, that alone, with a warning."""
    if result.errors is not None or result.mse_method is None:
        return result.require_errors(purpose)
    warn(
        f"The covariance of this result's errors is not known, so {purpose} takes its rows as independent. "
        "Errors that areas share then count twice in a difference, and too little in a sum."
    )
    return FactoredErrors(result.estimates["mse"].to_numpy())


def _drawn(result: Contents, n: int, seed: int, purpose: str, rows: Ints | None = None) -> Floats:
    """Draws of some rows (default: all), shape (n, rows)."""
    estimate = result.estimates["estimate"].to_numpy()
    rows = np.arange(len(estimate)) if rows is None else rows
    limits.require_within(n * len(rows), limits.ARRAY_CELLS, "drawn values", "Lower n.")
    source = result.predictive if result.mse_method and result.predictive else _errors(result, purpose)
    centre = np.where(_known(result), 0.0 if source is result.predictive else estimate, np.nan)
    values, start = np.empty((n, len(rows))), 0
    size = source.size if isinstance(source, Carried) else len(estimate)
    for drawn in draws_in_batches(source, n, seed, result.ranks(), size):
        values[start : (start := start + len(drawn))] = (centre + drawn)[:, rows]
    return values


def _known(result: Contents) -> Bools:
    """Whether each row has an estimate and an MSE."""
    return result.estimates[["estimate", "mse"]].notna().all(axis=1).to_numpy()


def _marked(answer: _Answer, result: Contents) -> _Answer:
    """Say which distribution an answer came from."""
    posterior = result.bayesian and result.predictive is not None and not result.history.benchmarked
    answer = expanded(answer)
    answer.attrs["distribution"] = "posterior" if posterior else "predictive"
    if not posterior:
        shape = (
            "the posterior, moved as the estimates were"
            if result.bayesian
            else "normal on the scale of the fit"
        )
        if result.predictive is None:
            shape = "normal around the estimates"
        warn(
            f"This result has no posterior, so its predictive distribution was used: {shape}, with the "
            "estimated covariance of the errors."
        )
    if unknown := int((~_known(result)).sum()):
        warn(f"Rows without an estimate or an MSE ({unknown:,}) get NaN, and are compared with no other.")
    return answer


def _thresholds(result: Contents, threshold: ByArea) -> Floats:
    index = result.estimates.index
    if isinstance(threshold, Real):
        return np.full(len(index), number(threshold, "threshold"))
    codes, areas = area_codes(result)
    levels = threshold.index.nlevels if isinstance(threshold, pd.Series) else 1
    if isinstance(threshold, str) or levels > len(parts(areas.name or "area")):
        values = by_area(threshold, index, result.area_table, "threshold")
    else:
        values = by_area(threshold, areas, None, "threshold").iloc[codes]
    return numbers(values, "The threshold", Rows("the areas", index))


def _chosen_rows(result: Contents, areas: Iterable[Label] | None) -> Ints:
    if areas is None:
        return np.arange(len(result.estimates))
    if isinstance(areas, str) or not isinstance(areas, Iterable) or not len(wanted := flat_index(areas)):
        raise InputError(f"areas= must be a list of area labels, not {areas!r}.")
    require_unique(wanted, "areas=", "Name each area once.")
    codes, labels = area_codes(result)
    place = np.full(len(labels), -1)
    place[match_all(wanted, labels, "areas=", "the result")] = np.arange(len(wanted))
    return np.argsort(place[codes], kind="stable")[(place[codes] < 0).sum() :]


def _rivals(result: Contents) -> Iterator[Ints]:
    """The sets of rows that are ranked against each other."""
    index = result.estimates.index
    level = {"panel": 1, "stacked": 0}.get(result.layout)
    groups = np.zeros(len(index)) if level is None else pd.factorize(index.get_level_values(level))[0]
    if index.nlevels > 2:  # a panel of several indicators
        groups = pd.factorize(index.droplevel(1))[0]
    known = _known(result)
    for group in np.unique(groups[known]):
        yield np.flatnonzero((groups == group) & known)


def _normal_pairs(result: Contents, rows: Ints) -> Floats:
    errors = _errors(result, "sa.pairwise")
    estimate, mse = (result.estimates[name].to_numpy()[rows] for name in ("estimate", "mse"))
    chances = np.empty((len(rows), len(rows)))
    for start in range(0, len(rows), 500):
        part = slice(start, start + 500)
        picks = np.zeros((len(result.estimates), len(rows[part])))
        picks[rows[part], np.arange(picks.shape[1])] = 1
        variance = np.maximum(mse[part, None] + mse - 2 * errors.times(picks)[rows].T, 0)
        gap = estimate[part, None] - estimate
        chances[part] = np.where(gap == 0, 0.5, normal_exceedance(gap, variance, np.zeros(1)))
    return chances


def _drawn_pairs(values: Floats) -> Floats:
    from scipy.stats import rankdata

    # Ranks in 16 bits compare several times as fast as the values themselves.
    order = np.array([rankdata(draw, "min") for draw in np.nan_to_num(values)], dtype=np.int16).T.copy()
    wins = np.empty((len(order), len(order)))
    with progress_bar("Comparing", len(order)) as advance:
        for i, own in enumerate(order):
            wins[i] = np.bitwise_count(np.packbits(own > order, axis=1)).sum(axis=1)
            advance(1)
    return 0.5 + (wins - wins.T) / (2 * len(values))
