"""How many columns a formula gives on a table, found without building them.

Categories and splines multiply in an interaction, so a short formula could otherwise fill the memory.
"""

import math
import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Floats
from smallarea.inputs.formulas.parse import Factor, ModelFormula, factors_of, functions

Columns = Mapping[str, Floats | pd.Categorical]

_WIDE_CALL = r"\b(C|factor|poly|bs|cr|cc|cs)\("
_CATEGORIES_OF = r"(?:C|factor)\(`?([^`]+?)`?\)"


def require_room(formula: ModelFormula, columns: Columns, rows: int) -> None:
    """Refuse a design past the limits. `columns` are the formula's, as arrays or categoricals."""
    factors = {name: values for name, values in columns.items() if isinstance(values, pd.Categorical)}
    for name, values in factors.items():
        _require_few(len(values.categories), f"column {name!r}")
    is_plain = not factors and "(" not in "".join(formula.terms)
    width = len(formula.terms) + formula.intercept if is_plain else _width(formula, columns)
    remedy = "Use fewer categories or interactions."
    limits.require_within(width, limits.DESIGN_COLUMNS, "columns in the design", remedy)
    limits.require_within(width * rows, limits.ARRAY_CELLS, "cells in the design", remedy)


def _width(formula: ModelFormula, columns: Columns) -> float:
    sizes = {factor.expr: _size(factor, columns) for factor in factors_of(formula.terms)}
    terms = {frozenset(factor.expr for factor in factors_of([term])) for term in formula.terms}
    terms |= {frozenset()} if formula.intercept else set()
    # A category is left out where the model has the term without that factor.
    return sum(
        math.prod(float(sizes[own][0] - (sizes[own][1] and term - {own} in terms)) for own in term)
        for term in terms
    )


def _size(factor: Factor, columns: Columns) -> tuple[int, bool]:
    """The columns of one factor, and whether they are those of categories."""
    plain = re.fullmatch(_CATEGORIES_OF, factor.expr)
    name = plain[1] if plain else factor.expr
    if isinstance(own := columns.get(name), pd.Categorical):
        return len(own.categories), True
    if factor.kind != "python" or not re.search(_WIDE_CALL, factor.expr):
        return 1, False
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            known = {**TRANSFORMS, **functions(), **dict(pd.DataFrame(columns, copy=False).items())}
            values = stateful_eval(factor.expr, known, {}, {}, None)
        if isinstance(values, dict):
            return len(values), False
        if np.ndim(values) != 1:
            return np.shape(values)[1], False
        if values.__formulaic_metadata__.kind.value != "categorical":
            return 1, False
        count = len(pd.unique(np.asarray(values)))
    except Exception:  # Building the design says what is wrong with the term.
        return 1, False
    _require_few(count, factor.expr[:80])
    return count, True


def _require_few(count: int, where: str) -> None:
    remedy = "Group them, or convert the column to numbers."
    limits.require_within(count, limits.CATEGORY_LEVELS, f"categories in {where}", remedy)
