"""What the record of a fit, `Contents.model`, may offer. Tools ask with `offered`, and know no model.

`fitted.Checkable` is one more: it leads to what criteria, selection, diagnostics and cross-validation need.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar, runtime_checkable

import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError
from smallarea.base.kinds import kind
from smallarea.base.notes import silenced
from smallarea.results.contents import Contents

T = TypeVar("T")


class RowWeights(Protocol):
    """The sampled `rows`, each in one of `areas` by its `codes`. `sizes` are the areas', if known."""

    @property
    def rows(self) -> pd.Index: ...
    @property
    def areas(self) -> pd.Index: ...
    @property
    def codes(self) -> Ints: ...
    @property
    def sizes(self) -> Floats | None: ...

    def of(self, combination: Floats) -> Floats:
        """The weight of each row in Σ `combination` θ̂."""


@runtime_checkable
class Weighted(Protocol):
    """For `unit_weights`."""

    def row_weights(self) -> RowWeights | None:
        """None where the estimates are not linear in the sampled responses."""


@runtime_checkable
class Changing(Protocol):
    """For `change`, where a model knows more of a difference than the covariance of its errors says."""

    def change_terms(self, first: Ints, second: Ints) -> tuple[Floats, Floats] | None:
        """For pairs of rows: their errors' covariance at known variances, and their correlation in all."""


@runtime_checkable
class Reusable(Protocol):
    """For `Result.predict`."""

    def predict(self, result: Contents, census: object, changes: Mapping[str, object]) -> Contents:
        """The fit of `result` carried to another census (None keeps its own), with other arguments."""


@runtime_checkable
class Storable(Protocol):
    """For `sa.save` and for pickles. A part of `errors` that is no kind may offer it too."""

    def stored(self, records: bool) -> object | None:
        """A `kind` that offers what this record does: itself, or one that rebuilds it, such as a `Recipe`.

        None if that takes unit records and `records` is false.
        """


@kind("checks")
@dataclass(frozen=True)
class Checked:
    """What `diagnose` found, as text. Each of the `tables` is a heading, rows of cells, and a header."""

    findings: Sequence[str]
    notes: Sequence[str]
    tables: Sequence[tuple[str, Sequence[Sequence[str]], Sequence[str]]]


@kind("withheld")
@dataclass(frozen=True)
class Withheld:
    """In place of a record that a file does not hold. `reason` follows the name of the tool that asks."""

    reason: str
    checked: Checked | None = None  # made while the record was still there, for the report


NO_RECORDS = Withheld(
    "needs the unit records, and this result was saved without them. Fit again, or save it with records=True."
)


@kind("recipe")
@dataclass(frozen=True, eq=False)
class Recipe:
    """A record as the public call that makes it again, which happens when a tool first asks for it.

    `arguments` hold tables, not their paths. Public arguments stay, so a recipe outlives all that is behind
    them. Ask for the cheapest MSE that leaves the record the same.
    """

    estimator: str  # "fay_herriot"
    arguments: Mapping[str, object]
    holds_records: bool = False

    @cached_property
    def record(self) -> object:
        import smallarea as sa

        with silenced():
            return getattr(sa, self.estimator)(**self.arguments)._contents.model

    def stored(self, records: bool) -> "Recipe | None":
        return self if records or not self.holds_records else None


def offered(result: Contents, protocol: type[T], tool: str) -> T | None:
    """The record of `result`, if it follows `protocol`. One that was not stored is refused to `tool`."""
    record = result.model
    if isinstance(record, Withheld):
        raise InputError(f"{tool} {record.reason}")
    record = record.record if isinstance(record, Recipe) else record
    return record if isinstance(record, protocol) else None
