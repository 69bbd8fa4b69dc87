"""The argument `y` of `direct`: columns, conditions and categories, each as one number for each row."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.inputs.columns import column, is_missing
from smallarea.inputs.formulas.conditions import is_condition, row_condition
from smallarea.inputs.labels import label_codes, spelling
from smallarea.inputs.names import spellings
from smallarea.inputs.responses import check_covariate, response_column, yes_or_no
from smallarea.models.direct.stages import ROWS

_AS_CATEGORIES = re.compile(r"\s*(?:C|factor|as\.factor)\(\s*`?(.+?)`?\s*\)\s*")
_NUMBER = r"[-+−]?[0-9.,'\s]*[0-9][.,]?(?:[eE][-+]?[0-9]+)? ?%?"
_MOST_CELLS = 100_000_000


@dataclass(frozen=True, eq=False)
class Response:
    """The `values` (n,) of a column or condition, NaN where missing; for a `category`, 1 and 0."""

    name: str
    values: Floats
    category: str | None = None

    @property
    def full_name(self) -> str:
        return self.name if self.category is None else f"{self.name}={self.category}"


def read_responses(y: object, table: pd.DataFrame) -> list[Response]:
    """One response for each column or condition, and one for each category of a column that has them."""
    given = list(y) if is_list(y) else [y]
    if not given:
        raise InputError("y is an empty list. Name what to estimate: a column, a condition, or several.")
    responses = [response for item in given for response in _responses(item, table)]
    if twice := [name for name, count in Counter(one.full_name for one in responses).items() if count > 1]:
        raise InputError(f"y has {listing(twice)} more than once. Name each once.")
    return responses


def is_list(y: object) -> TypeGuard[Iterable[Hashable]]:
    return isinstance(y, list | tuple | pd.Index)


def row_values(text: Hashable, table: pd.DataFrame, argument: str) -> Floats:
    """A column or a condition, as numbers."""
    if is_condition(text, table.columns):
        return row_condition(text, table, ROWS, argument)
    column(table, text, ROWS.source, argument)
    values = response_column(table, text, ROWS, missing=True, counts=argument != "y")
    if argument != "y":
        check_covariate(values[~np.isnan(values)], table, text, ROWS.source)
    return values


def category_column(y: object, table: pd.DataFrame) -> str | None:
    """The column that `C(column)` names."""
    found = _AS_CATEGORIES.fullmatch(y) if isinstance(y, str) and not spellings(y, table.columns) else None
    return found[1] if found else None


def _responses(y: Hashable, table: pd.DataFrame) -> Iterator[Response]:
    name = category_column(y, table)
    if name is None and (
        is_condition(y, table.columns) or not _holds_words(column(table, y, ROWS.source, "y"))
    ):
        yield Response(str(y), row_values(y, table, "y"))
        return
    codes, categories = _categories(table, y if name is None else name)
    remedy = (
        f"Merge the categories of {name or y!r}, or ask for some with conditions. Is it the right column?"
    )
    limits.require_within(len(categories), limits.CATEGORY_LEVELS, "categories", remedy)
    limits.require_within(len(categories) * len(codes), _MOST_CELLS, "categories × rows", remedy)
    for code, category in enumerate(categories):
        yield Response(str(name or y), np.where(codes < 0, np.nan, codes == code), category)


def _holds_words(values: pd.Series) -> bool:
    """Whether there is text, and no value is a number."""
    if values.dtype.kind != "O":
        return False
    try:
        found = pd.Index(list(values.dropna().unique()))
    except TypeError:  # lists in the cells
        return False
    if found.inferred_type not in ("string", "interval"):
        return False
    words = found.astype(str).str.strip()
    return bool((words != "").any() and not words.str.fullmatch(_NUMBER).any())


def _categories(table: pd.DataFrame, name: Hashable) -> tuple[Ints, list[str]]:
    """Each row's code, −1 where missing, and the names. Yes and no count as one each, in whatever case."""
    values = column(table, name, ROWS.source, "y")
    if (answers := yes_or_no(values)) is not None:
        given = [answer for answer in (0, 1) if (answers == answer).any()]
        codes = np.where(np.isnan(answers), -1, np.searchsorted(given, answers))
        return codes, [str(values[answers == answer].astype(str).mode().iloc[0]).strip() for answer in given]
    if values.dtype.kind in "if" and (absent := is_missing(values)).any():  # also a publisher's codes
        table = values.mask(absent).to_frame()
    codes, labels = label_codes(table, values.name, ROWS.source, "y", missing=True)
    if not len(labels):
        raise InputError(f"No row of the survey has a value of {name!r}.")
    return codes, [str(spelling(label) if isinstance(label, float) else label) for label in labels]
