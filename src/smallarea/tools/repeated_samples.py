"""A known population: its true values by area, and samples drawn from it again and again."""

from collections.abc import Callable
from numbers import Integral, Real

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.types import ByArea, Label
from smallarea.inputs.columns import Rows, numbers, numeric_column
from smallarea.inputs.indicators import call_threshold, check_line, parse_indicators, parse_threshold
from smallarea.inputs.labels import by_area
from smallarea.numerics import indicators as formulas

WEIGHT, AREA_SIZE = "weight", "area_size"
Sampler = Callable[[pd.DataFrame, np.random.Generator], object]


def in_fixed_order(population: pd.DataFrame, codes: Ints) -> Ints:
    """An order of the rows, by area and then by their values, that does not depend on the given one."""
    ranks = codes
    for _, values in population.items():
        try:
            places, distinct = pd.factorize(values, sort=True)
        except (TypeError, NotImplementedError):  # lists and shapes have no order
            continue
        pairs = ranks.astype(np.int64) * (len(distinct) + 1) + places + 1
        keys, ranks = np.unique(pairs, return_inverse=True)
        if len(keys) == len(population):
            break
    return np.argsort(ranks, kind="stable")


def true_values(
    population: pd.DataFrame, codes: Ints, count: int, y: Label, indicator: object, threshold: object
) -> tuple[Floats, str]:
    """The indicator of column `y` in each area, and the indicator's name."""
    indicators, _ = parse_indicators(indicator)
    if len(indicators) > 1:
        raise InputError(
            "sa.evaluate takes one indicator. With the same seed, a second call draws the same samples."
        )
    rows, (wanted,) = Rows("the population"), indicators
    values, ones = numeric_column(population, y, rows, "y"), np.ones(len(population))
    line: Floats | float | None = None
    if (given := parse_threshold(threshold, indicators)) is not None:
        if given.column is not None:
            line = numeric_column(population, given.column, rows, "threshold")
        elif given.function is not None:
            line = call_threshold(given.function, values, ones)
        else:
            line = formulas.default_threshold(values, ones) if given.value is None else given.value
        check_line(line, indicators)
    if not wanted.is_average:
        return formulas.ByArea(values, codes, count).evaluate(indicators, ones)[0], wanted.name
    sums = np.bincount(codes, formulas.unit_values(wanted, values, line), count).astype(float)
    return (sums if wanted.kind == "total" else sums / np.bincount(codes, minlength=count)), wanted.name


class AreaSampler:
    """Simple random samples without replacement within areas, from rows that are sorted by area."""

    def __init__(self, population: pd.DataFrame, codes: Ints, areas: pd.Index, n: ByArea) -> None:
        if taken := [name for name in (WEIGHT, AREA_SIZE) if name in population.columns]:
            raise InputError(
                f"Each sample gets the columns {WEIGHT!r} and {AREA_SIZE!r}, but the population has "
                f"{listing(taken)} already. Rename or drop it."
            )
        self.sizes = np.bincount(codes, minlength=len(areas))
        self.counts = _counts(n, self.sizes, areas)
        self._starts = np.cumsum(self.sizes) - self.sizes

    def __call__(self, population: pd.DataFrame, stream: np.random.Generator) -> pd.DataFrame:
        rows = [
            start + np.sort(stream.choice(size, count, replace=False, shuffle=False))
            for start, size, count in zip(self._starts, self.sizes, self.counts, strict=True)
        ]
        sizes = np.repeat(self.sizes, self.counts)
        columns = {WEIGHT: sizes / np.repeat(self.counts, self.counts), AREA_SIZE: sizes}
        return population.iloc[np.concatenate(rows)].assign(**columns)


def _counts(n: ByArea, sizes: Ints, areas: pd.Index) -> Ints:
    if isinstance(n, Real) and not isinstance(n, Integral) and 0 < float(n) < 1:
        return np.maximum(np.round(float(n) * sizes), 1).astype(int)
    if isinstance(n, Real) and not isinstance(n, bool):
        counts = np.full(len(areas), float(n))
    else:
        counts = numbers(by_area(n, areas, None, "n"), "The sample size", Rows("n=", areas))
    if not (np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))).all() or not counts.any():
        raise InputError(
            "n= must be a whole number of units for each area (0 leaves an area out, but not all of them), "
            "or a sampling fraction between 0 and 1."
        )
    if (counts > sizes).any():
        warn(
            f"There are fewer units than n= asks for in {listing(areas[counts > sizes])}: all of them are "
            "taken."
        )
    return np.minimum(counts, sizes).astype(int)
