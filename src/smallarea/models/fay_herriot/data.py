"""The checked and aligned arrays of an area-level model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted
from smallarea.base.kinds import Old, kind
from smallarea.base.types import Sparse
from smallarea.inputs.columns import Rows
from smallarea.inputs.formulas.design import Encoding, build_design
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.inputs.labels import label_ranks


@dataclass(frozen=True, eq=False)
class Design:
    """The design `x` (M, p) in a basis in which its sampled rows are orthonormal.

    Coefficients b in that basis are β = `to_basis` @ b for the columns named by `terms`. A multivariate
    model has one `encodings` entry for each of its `responses`; every other model has one in all.
    """

    x: Floats
    to_basis: Floats
    encodings: tuple[Encoding, ...]
    responses: tuple[str, ...] = ()

    @classmethod
    def of(cls, formula: ModelFormula, table: pd.DataFrame, rows: Rows, sampled: Bools) -> "Design":
        count = int(sampled.sum())
        if count < 2:
            raise _too_few(count, 1)
        raw, encoding = build_design(formula, table, rows, sampled)
        if count <= raw.shape[1]:
            raise _too_few(count, max(raw.shape[1], len(formula.terms) + formula.intercept))
        x = (encoding.to_basis.T @ raw.T).T
        return cls(x, encoding.to_basis, (encoding,))

    @cached_property
    def terms(self) -> pd.Index:
        if not self.responses:
            return pd.Index(self.encodings[0].columns, name="term")
        parts = zip(self.responses, self.encodings, strict=True)
        terms = [(response, term) for response, encoding in parts for term in encoding.columns]
        return pd.MultiIndex.from_tuples(terms, names=["response", "term"])


@kind("area-data")
@dataclass(frozen=True, eq=False, kw_only=True)
class AreaData:
    """M cells, of which m are `sampled`. `table` has the user's columns, row for row with `index`.

    `direct` and `direct_variance` (M,) are on the original scale. `y`, `psi` and `variance_df` (m,) are on
    the scale of the fit. `adjacency` is a sparse matrix in the order of `areas`. `counts` are columns, such
    as `n`, that pass on to the estimates.
    """

    index: pd.Index
    table: pd.DataFrame
    response: str
    formula: ModelFormula
    sampled: Bools
    direct: Floats
    direct_variance: Floats
    y: Floats
    psi: Floats
    layout: str = "area"  # as in `Contents`
    variance_df: Floats | None = None
    adjacency: Sparse = None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    indicator: str | None = None
    kinds: Mapping[str, str] = field(default_factory=dict)
    label: str | None = None
    counts: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()  # of the direct estimates

    @classmethod
    def from_format_1(cls, old: Old) -> "AreaData":
        same = {each.name: vars(old)[each.name] for each in fields(cls) if each.name in vars(old)}
        return cls(formula=old.design.encodings[0].formula, **same)

    @cached_property
    def design(self) -> Design:
        return Design.of(self.formula, self.table, self.rows, self.sampled)

    @property
    def x(self) -> Floats:
        return self.design.x

    @property
    def encoding(self) -> Encoding:
        return self.design.encodings[0]

    @property
    def rows(self) -> Rows:
        return Rows("the data", self.index)

    @property
    def areas(self) -> pd.Index:
        """The distinct areas, in the order in which they first appear."""
        return self._factorized[1]

    @property
    def area_codes(self) -> Ints:
        """Each cell's position in `areas`."""
        return self._factorized[0]

    @cached_property
    def ranks(self) -> tuple[Ints, Ints]:
        """The ranks of the cells and of the areas, as `LabelledDraws` takes them."""
        return label_ranks(self.index), label_ranks(self.areas)

    def with_design(self, design: Design) -> Self:
        """The same data with a design that is not made anew from the formula."""
        other = replace(self)
        vars(other)["design"] = design
        return other

    def with_formulas(self, formulas: list[ModelFormula]) -> "AreaData":
        """The same data with other covariates: a formula for each response."""
        return replace(self, formula=formulas[0])

    def without(self, cells: Bools) -> "AreaData":
        """The same data with some `cells` (M,) unsampled."""
        kept = ~cells[self.sampled]
        df = None if self.variance_df is None else self.variance_df[kept]
        return replace(
            self, sampled=self.sampled & ~cells, y=self.y[kept], psi=self.psi[kept], variance_df=df
        )

    @cached_property
    def _factorized(self) -> tuple[Ints, pd.Index]:
        if self.index.nlevels == 1:
            return np.arange(len(self.index)), self.index
        labels = self.index.get_level_values(-1 if self.layout == "stacked" else 0)
        codes, areas = pd.factorize(labels)
        return codes, areas.rename(labels.name)


def _too_few(count: int, columns: int) -> InputError:
    return InputError(
        f"There are too few sampled areas: {count:,} with an estimate and a variance, for a model with "
        f"{counted(columns, 'coefficient')} and a variance. Use more areas or fewer covariates."
    )
