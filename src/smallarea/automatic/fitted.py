"""What a result of `estimate` offers the tools. They check the model of the areas, the one that shrinks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from smallarea.automatic.linking import Link, Shrunk, shrink
from smallarea.base.arrays import Bools
from smallarea.base.errors import InputError
from smallarea.base.kinds import kind
from smallarea.inputs.formula import ModelFormula
from smallarea.results.contents import Contents
from smallarea.results.fitted import Equation, Examined, Predicting, Predictions, Refitting, Residuals, Scored


@kind("linked-areas")
@dataclass(frozen=True, eq=False)
class LinkedAreas:
    """The record as it is stored: figures by area, and nothing of any unit."""

    link: Link
    index: pd.Index

    def fitted(self, result: Contents) -> "FittedLink":
        return FittedLink(result, self)

    def stored(self, records: bool) -> "LinkedAreas":
        return LinkedAreas(self.link, self.index)


@dataclass(frozen=True, eq=False)
class Refittable(LinkedAreas):
    """The record while the data are at hand. `again` estimates with another formula."""

    equation: Equation
    again: Callable[[ModelFormula], Contents]

    def fitted(self, result: Contents) -> "FittedLink":
        return _RefittableLink(result, self)


class FittedLink(Scored, Predicting, Examined):
    approximate = "the variances are taken at their posterior means"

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
        return self._record.again(formulas[0])
