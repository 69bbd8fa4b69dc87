"""A fitted model as the tools see it. It inherits the abilities that suit it, and the tools ask for those.

| ability      | serves                                                                     |
|--------------|----------------------------------------------------------------------------|
| `Scored`     | `criteria`, and `select` by a criterion                                    |
| `Predicting` | `cross_validate`, and `select` by "cv"                                     |
| `Refitting`  | `select`, and the variance inflation of `diagnose`                         |
| `Examined`   | `diagnose`, its charts, and `spatial_autocorrelation`                      |
| `Fitted`     | all of these for a linear model, with the lasso, influence and tests of form |
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError
from smallarea.inputs.columns import Rows
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.inputs.labels import label_ranks
from smallarea.numerics.deletion import Solve, beyond_reach
from smallarea.numerics.random import generator
from smallarea.results.contents import Contents
from smallarea.results.derived import before_benchmarking
from smallarea.results.protocols import NO_RECORDS, offered

LIKELIHOOD_CRITERIA = ("aic", "bic", "kic")
BAYESIAN_CRITERIA = ("dic", "waic")


@dataclass(frozen=True, eq=False)
class Predictions:
    """For the rows `index` of areas that were left out. `variance` is that of direct − predicted."""

    index: pd.Index
    direct: Floats
    predicted: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the diagnostics read. `standardized` values are N(0, 1) under the model; None where undefined.

    For counts, randomised quantile residuals have that distribution. `raw`, `standardized` and `regression`
    have a value for each observation, in the order of the model's `codes`.
    """

    raw: pd.Series | None  # conditional residuals over the error's standard deviation
    standardized: pd.Series | None
    standardized_effects: pd.Series | None
    by_area: pd.Series  # what the model leaves unexplained in each area or cell, for spatial autocorrelation
    regression: Floats  # x′β̂ of each observation
    sampling_variance: Floats | None = None  # ψ, at area level
    independent_count: float | None = None  # where `standardized` are correlated, how many they are worth


@dataclass(frozen=True, eq=False)
class Equation:
    """One formula of a model, with the `table` of its rows, and their `places` among the model's rows."""

    encoding: Encoding
    table: pd.DataFrame
    rows: Rows
    places: Ints
    sampled: Bools


class Model(ABC):
    """What every ability rests on. `result` is the fit as the user has it."""

    lack: ClassVar[str]  # of an ability: what a model without it lacks, in a refusal

    result: Contents
    areas: pd.Index  # the sampled areas
    cells: pd.Index  # the same, by period, response or category if there are any
    spatial: bool = False
    with_records: tuple[type, ...] = ()  # the abilities that it lost by being saved without unit records

    @classmethod
    def required(cls, model: "Model", tool: str) -> Self:
        """The `model` if it has this ability; or an error that says what it lacks, and what it can do."""
        if isinstance(model, cls):
            return model
        if cls in model.with_records:
            raise InputError(f"{tool} {NO_RECORDS.reason}")
        tools = {"sa.criteria": Scored, "sa.cross_validate": Predicting, "sa.diagnose": Examined}
        others = [name for name, ability in tools.items() if isinstance(model, ability)]
        raise InputError(
            f"{tool} does not suit this model ({model.result.title}), which {cls.lack}. "
            f"Judge it with {' or '.join([*others, 'sa.evaluate'])}."
        )

    @classmethod
    def behind(cls, result: Contents, tool: str) -> Self:
        """The model behind a result, also a benchmarked one, if it has this ability."""
        return cls.required(_model_of(before_benchmarking(result), tool), tool)

    @property
    def joint(self) -> bool:
        """Whether `cells` are by response or category first, each with an equation of its own."""
        return False

    @property
    def default_criterion(self) -> str:
        """What `select` goes by unless told."""
        return "aic" if isinstance(self, Scored) else "cv"

    @cached_property
    def area_ranks(self) -> Ints:
        return label_ranks(self.areas)

    def folds(self, count: int, seed: int) -> Ints:
        """The fold of each of `areas`, at random by label. The folds differ in size by one area at most."""
        return (generator(seed).permutation(len(self.areas)) % count)[self.area_ranks]


class Scored(Model):
    """A model with a likelihood, or other criteria to compare it by."""

    lack = "has no likelihood or other criterion"

    @abstractmethod
    def criteria(self, replicates: int = 0, seed: int = 0, only: str | None = None) -> dict[str, float]:
        """The criteria that are defined. With `only`, others may be left out. Refuse unused `replicates`."""


class Predicting(Model):
    """A model that can predict areas that it is fitted without."""

    lack = "cannot be fitted without some of its areas"

    @abstractmethod
    def predict(self, left_out: Bools) -> Predictions:
        """Fit again without some of `areas`, and predict their `cells`."""

    def indispensable(self, left_out: Bools) -> Bools:
        """Those of the `left_out` areas that must stay, as they alone determine a coefficient."""
        return np.zeros(len(left_out), dtype=bool)


class Whitened(Protocol):
    """What the lasso reads of a linear model. See `Fitted`."""

    @property
    def codes(self) -> Ints: ...
    @property
    def bounded_y(self) -> Floats: ...
    @property
    def folds(self) -> Callable[[int, int], Ints]: ...
    def solver(self, kept: Bools | None = None) -> Solve: ...


class Refitting(Model):
    """A model that can be fitted again with other covariates."""

    lack = "cannot be fitted again with other terms"

    @abstractmethod
    def equations(self) -> list[Equation]:
        """The formulas of the fixed part: one, or one for each response."""

    @abstractmethod
    def refit(self, formulas: list[ModelFormula], quick: bool = False) -> Contents:
        """The result for other formulas and the same options. `quick` may leave out the MSE."""

    def with_design(self, x: Floats, to_predict: bool = False) -> Self | None:
        """A quick fit to another design, for all rows and orthonormal on the sampled; None if there is none.

        Its `result` describes the options and no more. Its `predict` works only if it was made `to_predict`.
        """
        return None

    def for_lasso(self) -> Whitened:
        """A linear model whose observations are the sampled rows of `equations`."""
        return Fitted.required(self, "The lasso")

    def notes_on_data(self) -> tuple[str, ...]:
        """The notes of the result that hold for any formula, and that `refit` does not give again."""
        return ()


class Examined(Model):
    """A model with residuals. `codes` gives each observation's position in `areas`."""

    lack = "has no residuals to check"

    codes: Ints
    approximate: str | None = None  # how the checks depart from the model, to end a sentence

    @abstractmethod
    def residuals(self) -> Residuals:
        """The residuals and effects."""

    @property
    def has_units(self) -> bool:
        """Whether the observations are units within the `cells`. No chart names a unit."""
        return len(self.codes) > len(self.cells)

    def unexplained(self) -> pd.Series:
        """What the covariates leave in each of `cells`, spatial effects included."""
        return self.residuals().by_area

    @property
    def remedies(self) -> dict[str, str]:
        """What to do for "scale", "spread", "outliers", "area_outliers", "spatial", "zero_variance".

        One that is left out gets general advice.
        """
        return {}


class Fitted(Scored, Predicting, Refitting, Examined):
    """A linear model of n observations `y` with an orthonormal design `x` (n, p), and a covariance V."""

    lack = "is not a linear model with a known covariance"

    y: Floats
    x: Floats
    bayesian: bool

    @abstractmethod
    def solver(self, kept: Bools | None = None) -> Solve:
        """A function for V⁻¹ @ columns at the fitted variances; for the `kept` areas' rows alone."""

    @abstractmethod
    def influence(self) -> Floats:
        """Cook's distance for each of `areas`."""

    @abstractmethod
    def area_effects(self) -> tuple[float, float, float]:
        """The statistic, degrees of freedom and p-value of the test for area effects."""

    @property
    def bounded_y(self) -> Floats:
        """`y`, with outliers pulled in as far as a robust fit lets them count."""
        return self.y

    @cached_property
    def joint(self) -> bool:
        return len(self.equations()) > 1

    def indispensable(self, left_out: Bools) -> Bools:
        rows = left_out[self.codes]
        return np.bincount(self.codes, rows & beyond_reach(self.x, ~rows)) > 0


@runtime_checkable
class Checkable(Protocol):
    """For criteria, selection, diagnostics and cross-validation."""

    def fitted(self, result: Contents) -> Model:
        """The model behind `result`, which holds this record."""


def _model_of(result: Contents, tool: str) -> Model:
    if record := offered(result, Checkable, tool):
        return record.fitted(result)
    if result.history.aggregated:
        raise InputError(f"{tool} works on a model's own areas. Give it the result from before sa.aggregate.")
    if result.random_effects is not None:
        raise InputError(
            f"{tool} works on all the responses together. Give it the whole result, not result[name]."
        )
    raise InputError(
        f"{tool} needs a fitted model, and this result ({result.title}) has none: it rests on the survey's "
        "design or on another result. Give it the result of a model, such as sa.fay_herriot."
    )


def likelihood_criteria(loglik: float, parameters: int, observations: int) -> dict[str, float]:
    """The log-likelihood with AIC, BIC and KIC."""
    prices = {name: price(name, observations) for name in LIKELIHOOD_CRITERIA}
    return {"loglik": loglik, **{name: each * parameters - 2 * loglik for name, each in prices.items()}}


def price(criterion: str, observations: int) -> float:
    """What one of `LIKELIHOOD_CRITERIA` charges for a parameter."""
    return {"aic": 2.0, "bic": float(np.log(observations)), "kic": 3.0}[criterion]


def bayesian_criteria(result: Contents) -> dict[str, float]:
    """The figures for comparing models that a Bayesian fit has worked out."""
    names = (*BAYESIAN_CRITERIA, "log_marginal_likelihood")
    return {name: result.statistics[name] for name in names if name in result.statistics}
