"""Everything that a result holds, as estimators fill it in and tools read it."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.kinds import kind
from smallarea.base.types import Label
from smallarea.inputs.key import label_text
from smallarea.inputs.labels import label_ranks
from smallarea.results.uncertainty import ErrorCovariance, Part, Predictive

COVERAGE = "Coverage"  # the fact that says how far a fit's own intervals fall short


class _Table:
    """A field that may be given a function in place of its table, to be called when that is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, owner: type | None = None) -> pd.DataFrame | pd.Series | None:
        table = None if result is None else vars(result)[self._name]
        if callable(table):
            table = vars(result)[self._name] = table()
        return table

    def __set__(self, result: object, table: pd.DataFrame | Callable[[], pd.DataFrame] | None) -> None:
        vars(result)[self._name] = table


@kind("description")
@dataclass(frozen=True)
class Description:
    """How a model makes its estimates, in sentences for a reader of the report who is no statistician."""

    sentences: tuple[str, ...] = ()
    model_based: bool = True  # whether the intervals take the model to be right


@kind("history")
@dataclass(frozen=True)
class History:
    """What the tools have done to the estimator's result."""

    benchmarked: bool = False
    aggregated: bool = False
    change: str | None = None  # "from 2020 to 2023", for differences between periods
    thin_areas: tuple[str, ...] = ()  # those of an earlier result, whose figures this one still holds


@kind("result")
@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """The inside of a `Result`. Derive a new result with `dataclasses.replace`.

    Stored results hold these fields by name: give a new field a default, and never rename one.
    """

    estimates: pd.DataFrame
    title: str  # "Fay-Herriot model"
    response: str  # the name of what is estimated
    level: float
    mse_method: str | None  # None when no MSE was computed
    layout: str = "area"  # or "none" (one row), "panel" (area, time), "stacked" (indicator or response, area)
    indicator: str | None = None  # for a table of one indicator, its name
    kinds: Mapping[str, str] = field(default_factory=dict)  # `Indicator.kind` by name; a mean if absent
    label: str | None = None  # the response in words, as a Stata or SPSS file has it
    facts: Mapping[str, str] = field(default_factory=dict)  # lines of the summary, to show and not to ask
    description: Description = Description()
    history: History = History()
    parameters: Mapping[str, float] = field(default_factory=dict)
    statistics: Mapping[str, float] = field(default_factory=dict)  # loglik, aic, dic, integration_error, ...
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # further tables, by a snake_case name
    coefficients: pd.DataFrame | None = _Table()
    coefficient_covariance: pd.DataFrame | None = _Table()
    random_effects: pd.DataFrame | None = _Table()
    residuals: pd.Series | None = _Table()  # response − fitted, on the scale of the fit
    fitted: pd.Series | None = _Table()
    bounds: tuple[float, float] = (-math.inf, math.inf)  # (0, 1) for a share
    area_table: pd.DataFrame | None = _Table()  # the user's columns, row for row with `estimates`
    errors: ErrorCovariance | None = None  # None: not known, and tools that need it refuse
    predictive: Predictive | None = None  # None: N(estimate, errors)
    bayesian: bool = False
    model: Any = None  # the estimator's record of the fit; tools ask it through `protocols.offered`
    levels: Mapping[str, "Contents"] = field(default_factory=dict)  # the same fit for other geographies
    part_fields: Mapping[Any, Mapping[str, Any]] = field(default_factory=dict)  # what differs in result[name]
    notes: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()  # the files that were read
    call: str = ""  # the call that made the result, with tables abbreviated

    def annotated(self, notes: tuple[str, ...], sources: tuple[str, ...], call: str) -> "Contents":
        """As `replace` with these fields, but without building the tables that nobody has asked for."""
        made = object.__new__(Contents)
        vars(made).update(vars(self), notes=notes, sources=sources, call=call)
        return made

    @property
    def part_names(self) -> list[str]:
        """The indicators or responses of a stacked result."""
        return list(self.estimates.index.unique(0)) if self.layout == "stacked" else []

    @property
    def area_labels(self) -> pd.Index:
        """The area of each row."""
        index = self.estimates.index
        return index.get_level_values(int(self.layout == "stacked" and index.nlevels > 1))

    @property
    def has_areas(self) -> bool:
        """Whether the rows are areas, and not the whole population."""
        return self.layout != "none" and (self.layout != "stacked" or self.estimates.index.nlevels > 1)

    @property
    def is_change(self) -> bool:
        """Whether the estimates are differences between periods. Near zero, their CV says nothing."""
        return self.history.change is not None

    @property
    def thin_areas(self) -> tuple[str, ...]:
        """The areas whose direct estimate rests on one or two rows, and so reveals their responses."""
        table, own = self.estimates, self.area_labels[:0]
        if "n" in table and ("direct" in table or not self.description.model_based):
            own = self.area_labels[table["n"].between(1, 2).to_numpy(dtype=bool, na_value=False)]
        return tuple(dict.fromkeys([*self.history.thin_areas, *map(label_text, own)]))

    @property
    def lasting_facts(self) -> dict[str, str]:
        """The facts that also hold for a result derived from this one."""
        return {name: text for name, text in self.facts.items() if name != COVERAGE}

    def ranks(self) -> tuple[Ints, Ints]:
        """The ranks of the rows, and of the areas in order of appearance, as `LabelledDraws` takes them."""
        return label_ranks(self.estimates.index), label_ranks(self.area_labels.unique())

    def part(self, name: Label) -> "Contents":
        """The contents for one indicator or response."""
        if not isinstance(name, Hashable):
            raise InputError("[...] takes the name of one indicator or response. For rows, use .estimates.")
        if name not in self.part_names and str(name) in self.part_names:  # a category, named by its code
            name = str(name)
        if self.layout != "stacked" and name in (self.indicator, self.response):
            return self
        if name not in self.part_names:
            names = self.part_names or [self.indicator or self.response]
            raise NoSuchPartError(
                f"This result has no {name!r}.{did_you_mean(name, names)} It has {listing(names, most=20)}; "
                "its table is result.estimates."
            )
        index = self.estimates.index
        rows = np.flatnonzero(index.get_level_values(0) == name)
        own = index[rows].droplevel(0) if index.nlevels > 1 else pd.Index(["all"], name="area")
        joint = {key: getattr(self, key) for key in ("errors", "predictive")}
        changes = {
            "estimates": self.estimates.iloc[rows].set_axis(own),
            "area_table": None if self.area_table is None else self.area_table.iloc[rows].set_axis(own),
            "layout": "area" if index.nlevels > 1 else "none",
            "indicator": name,
            "part_fields": {},
            "levels": {key: own.part(name) for key, own in self.levels.items()},
            **{key: whole and Part(whole, rows, *self.ranks()) for key, whole in joint.items()},
        }
        return replace(self, **{**changes, **self.part_fields.get(name, {})})

    def row_bounds(self, index: pd.Index | None = None) -> tuple[Floats, Floats]:
        """The least and the greatest possible value of each row, or of another `index` of this layout."""
        index = self.estimates.index if index is None else index
        bounds = np.tile(np.array(self.bounds, dtype=float), (len(index), 1))
        for name, fields in self.part_fields.items():
            bounds[index.get_level_values(0) == name] = fields.get("bounds", self.bounds)
        return bounds[:, 0], bounds[:, 1]

    def require_areas(self, purpose: str) -> None:
        """Refuse a result for the whole population. `purpose` ("sa.aggregate") starts the sentence."""
        if not self.has_areas:
            raise InputError(
                f"{purpose} needs estimates by area, and this result is for the whole population."
            )

    def require_mse(self, purpose: str) -> None:
        """Refuse a result without an MSE."""
        if self.mse_method is None:
            raise InputError(
                f"{purpose} needs the MSE, and this result has none. Fit again without mse=None."
            )

    def require_errors(self, purpose: str) -> ErrorCovariance:
        """The error covariance, or an error that says why `purpose` cannot have it."""
        self.require_mse(purpose)
        if self.errors is None and any(own.get("errors") for own in self.part_fields.values()):
            raise InputError(
                f"{purpose} takes this result's parts one at a time: fit[{self.part_names[0]!r}]."
            )
        if self.errors is None:
            raise InputError(
                f"{purpose} needs the covariance of the errors between areas, which is not defined for this "
                f"result ({self.title})."
            )
        return self.errors


class NoSuchPartError(InputError, KeyError):
    """A result was asked for an indicator or response that it lacks."""

    __str__ = InputError.__str__
