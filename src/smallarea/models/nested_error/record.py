"""The record of a unit-level fit: what it offers the tools, and how it is stored."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import Old, kind
from smallarea.base.notes import silenced
from smallarea.inputs.columns import Rows
from smallarea.inputs.formulas.design import build_design
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.models.nested_error.fitted import FittedUnits
from smallarea.models.nested_error.linear import LinearForm
from smallarea.models.nested_error.sample import SOURCE
from smallarea.models.nested_error.units import Call, Units
from smallarea.results.contents import Contents
from smallarea.results.protocols import Recipe

_PLAIN = tuple(field.name for field in fields(Units) if field.name not in ("encoding", "x", "call"))
_WEIGHTS = "survey weight"


@dataclass(frozen=True, eq=False)
class UnitModel:
    """`Contents.model` of a fit. `linear` is None where the estimates are not linear in the response."""

    units: Units
    linear: LinearForm | None = None

    def fitted(self, result: Contents) -> FittedUnits:
        return FittedUnits.of(result, self.units)

    def row_weights(self) -> "_RowWeights | None":
        units, linear = self.units, self.linear
        if linear is None:
            return None
        return _RowWeights(units.table.index, units.areas, units.codes, linear.sizes, units, linear)

    def stored(self, records: bool) -> object | None:
        if not records:
            return None
        units, call = self.units, self.units.call.portable()
        plain = {name: getattr(units, name) for name in _PLAIN}
        arguments = {**call.arguments, "sample": None}
        if units.weights is not None and arguments["weights"] is None:  # they came with a survey
            plain["table"], arguments["weights"] = units.table.assign(**{_WEIGHTS: units.weights}), _WEIGHTS
        recipe = Recipe(call.function.__name__, arguments)
        return StoredUnits(units.encoding.formula, plain, recipe, call.census_lost, self.linear)


@kind("units")
@dataclass(frozen=True, eq=False)
class StoredUnits:
    """A `UnitModel` as plain data. The design is built again, and the call takes the table as its sample."""

    formula: ModelFormula
    units: Mapping[str, Any]
    call: Recipe
    census_lost: bool
    linear: LinearForm | None = None

    @classmethod
    def from_format_1(cls, old: Old) -> "StoredUnits":
        call, plain = old.units.call, {name: vars(old.units).get(name) for name in _PLAIN}
        recipe = Recipe(call.function.path.rpartition(".")[2], {**call.arguments, "sample": None})
        return cls(old.units.encoding.formula, plain, recipe, call.census_lost, old.linear)

    @cached_property
    def model(self) -> UnitModel:
        import smallarea as sa

        table = self.units["table"]
        with silenced():
            x, encoding = build_design(self.formula, table, Rows(SOURCE))
        arguments = {**self.call.arguments, "sample": table}
        call = Call(getattr(sa, self.call.estimator), arguments, self.census_lost)
        return UnitModel(Units(encoding=encoding, x=x, call=call, **self.units), self.linear)

    def fitted(self, result: Contents) -> FittedUnits:
        return self.model.fitted(result)

    def row_weights(self) -> "_RowWeights | None":
        return self.model.row_weights()

    def stored(self, records: bool) -> object | None:
        return self.model.stored(records) if records else None


@dataclass(frozen=True, eq=False)
class _RowWeights:
    rows: pd.Index
    areas: pd.Index
    codes: Ints
    sizes: Floats | None
    units: Units
    linear: LinearForm

    def of(self, combination: Floats) -> Floats:
        return self.linear.unit_weights(self.units, combination)
