"""What a result of `estimate` offers the tools. They check the model of the areas, the one that shrinks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smallarea.automatic.linking import Link, Shrunk, shrink
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError
from smallarea.base.kinds import kind
from smallarea.base.notes import silenced
from smallarea.inputs.columns import KeptRows, Rows
from smallarea.inputs.formulas.design import build_design
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.numerics.deletion import Solve
from smallarea.results.contents import Contents
from smallarea.results.fitted import Equation, Examined, Predicting, Predictions, Refitting, Residuals, Scored
from smallarea.results.result import contents


@kind("linked-areas")
@dataclass(frozen=True, eq=False)
class LinkedAreas:
    """The record as it is stored without records: figures by area, and nothing of any unit."""

    link: Link
    index: pd.Index

    def fitted(self, result: Contents) -> "FittedLink":
        return FittedLink(result, self)

    def stored(self, records: bool) -> "LinkedAreas":
        return LinkedAreas(self.link, self.index)


@kind("refittable-areas")
@dataclass(frozen=True, eq=False)
class Refittable(LinkedAreas):
    """The record with its data. The `formula` is read in `table`, which is by area unless there was a census.

    It then has the rows that `kept` marks in the survey, and `units` are their values, weights and places in
    `index`. `arguments` are the other ones of `estimate`, or None if the census could not be stored.
    """

    formula: ModelFormula
    table: pd.DataFrame
    kept: Bools | None
    units: tuple[Floats, Floats, Ints] | None
    arguments: Mapping[str, Any] | None

    @cached_property
    def equation(self) -> Equation:
        count = len(self.table)
        if self.kept is None:
            rows, sampled = Rows("the covariates", self.table.index), self.link.sampled[:count]
        else:
            rows, sampled = KeptRows("the survey", kept=self.kept), np.ones(count, dtype=bool)
        with silenced():
            encoding = build_design(self.formula, self.table, rows, sampled)[1]
        return Equation(encoding, self.table, rows, np.arange(count), sampled)

    def fitted(self, result: Contents) -> "FittedLink":
        return _RefittableLink(result, self)

    def stored(self, records: bool) -> LinkedAreas:
        return self if records else super().stored(records)


@dataclass(frozen=True, eq=False)
class Live(Refittable):
    """The record of a fresh fit. `portable` gives what must replace some `arguments` to store them."""

    portable: Callable[[], Mapping[str, object] | None] = field(kw_only=True)

    def stored(self, records: bool) -> LinkedAreas:
        if not records:
            return super().stored(records)
        plain, own = self.portable(), {each.name: getattr(self, each.name) for each in fields(Refittable)}
        return Refittable(**{**own, "arguments": plain and {**own["arguments"], **plain}})


@dataclass(frozen=True, eq=False)
class _Working:
    """A linear model for the lasso, with each row's `precision` and each area's `effect` variance."""

    bounded_y: Floats
    codes: Ints
    precision: Floats
    effect: Floats
    folds: Callable[[int, int], Ints]

    def solver(self, kept: Bools | None = None) -> Solve:
        rows = slice(None) if kept is None else kept[self.codes]
        codes, precision, count = self.codes[rows], self.precision[rows], len(self.effect)
        pull = self.effect / (1 + self.effect * np.bincount(codes, precision, count))

        def solve(columns: Floats) -> Floats:
            sums = np.column_stack([np.bincount(codes, precision * column, count) for column in columns.T])
            return precision[:, None] * (columns - (pull[:, None] * sums)[codes])

        return solve


class FittedLink(Scored, Predicting, Examined):
    approximate = "the variances are taken at their posterior means"
    with_records = (Refitting,)

    def __init__(self, result: Contents, record: LinkedAreas) -> None:
        self.result, self._link = result, record.link
        self.areas = self.cells = record.index[record.link.sampled]
        self.codes = np.arange(len(self.areas))
        self.spatial = record.link.basis is not None and self._fit.is_spatial

    @cached_property
    def _fit(self) -> Shrunk:
        return shrink(self._link)

    @property
    def default_criterion(self) -> str:
        return "cv"

    def criteria(self, replicates: int = 0, seed: int = 0, only: str | None = None) -> dict[str, float]:
        if replicates:
            raise InputError("sa.estimate has no bootstrap criteria. Leave out replicates=.")
        return {"log_marginal_likelihood": self._fit.evidence}

    def predict(self, left_out: Bools) -> Predictions:
        rows, sampled = np.flatnonzero(self._link.sampled)[left_out], self._link.sampled.copy()
        sampled[rows] = False
        fit = shrink(replace(self._link, sampled=sampled))
        variance = fit.synthetic_variance + fit.spread + fit.noise.sample
        return Predictions(self.areas[left_out], self._link.direct[rows], fit.synthetic[rows], variance[rows])

    def residuals(self) -> Residuals:
        fit, rows = self._fit, self._link.sampled
        rest, total = (self._link.direct - fit.synthetic)[rows], (fit.spread + fit.noise.sample)[rows]
        variance = np.maximum(total - fit.synthetic_variance[rows], 0.05 * total)
        standardized = pd.Series(rest / np.sqrt(variance), index=self.areas)
        raw = pd.Series((1 - fit.gamma[rows]) * rest / np.sqrt(fit.noise.sample[rows]), index=self.areas)
        return Residuals(raw, standardized, None, standardized, fit.synthetic[rows], fit.noise.sample[rows])

    def unexplained(self) -> pd.Series:
        fit, rows = self._fit, self._link.sampled
        rest = (self._link.direct - fit.synthetic + fit.spatial) / np.sqrt(fit.spread + fit.noise.sample)
        return pd.Series(rest[rows], index=self.areas)

    @property
    def remedies(self) -> dict[str, str]:
        odd = "Check the survey's rows in those areas, and look for a covariate that sets them apart."
        return {
            "scale": "sa.estimate assumes no normal errors, but look for a covariate that explains the skew.",
            "spread": "Look for a covariate that the formula lacks.",
            "outliers": odd,
            "area_outliers": odd,
            "spatial": "Give sa.estimate the map, with shapes= or graph=.",
        }


class _RefittableLink(FittedLink, Refitting):
    def __init__(self, result: Contents, record: Refittable) -> None:
        super().__init__(result, record)
        self._record = record

    def equations(self) -> list[Equation]:
        return [self._record.equation]

    def refit(self, formulas: list[ModelFormula], quick: bool = False) -> Contents:
        import smallarea as sa

        if (arguments := self._record.arguments) is None:
            raise InputError(
                "This result was stored without its census, so it cannot be fitted again. "
                "Run sa.estimate once more, or give it the census as a file."
            )
        made = contents(sa.estimate(formulas[0], **arguments))  # type: ignore[arg-type]
        return made.part(made.part_names[0])

    def for_lasso(self) -> _Working:
        """The weighted regression of the units; without a census, that of the areas on the link's scale."""
        link, fit, rows = self._link, self._fit, self._link.sampled
        if self._record.units is not None:
            y, weights, area = self._record.units
            precision = weights / weights.mean() / link.unit**2
            return _Working(y, (np.cumsum(rows) - 1)[area], precision, fit.spread[rows], self.folds)
        slope = link.scale.slope(fit.synthetic)
        y = link.scale.link(fit.synthetic) + (link.direct - fit.synthetic) / slope
        precision = slope**2 / (fit.spread + fit.noise.sample)
        return _Working(y[rows], self.codes, precision[rows], np.zeros(rows.sum()), self.folds)
