"""What a file says about its columns, and the codes that stand for no value.

A frame keeps its codebook in `attrs`, which pandas hands on to the frame's columns and to selections of rows.
"""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn

# What the US Census Bureau sends in place of a number; and in place of the margin of a controlled estimate.
SENTINELS = (-999999999, -888888888, -666666666, -333333333, -222222222)
CONTROLLED = -555555555
HIGHEST_SENTINEL = -222222000  # also in single precision

# The codes that mean "no value": for all columns, or by column.
Missing = Iterable[float | str] | Mapping[str, Iterable[float | str] | float | str] | float | str | None

_ATTRIBUTE = "codebook"
_NO_ANSWER = (
    r"(?i)missing|refus|flagged|know|\bdk\b|n/a|inconsistent|not (present|stated|applicable|measured|asked)"
    r"|no (answer|response|sabe|responde)|non.?response|sait pas|manquant|keine angabe|weiß nicht"
)
_OPEN_END = r"(?i)\d *\+|[<>≤≥]|\b(or|and) (more|older|over|above|less|under|younger)|top.?cod"
_known_codes: ContextVar[list[Mapping[str, float]] | None] = ContextVar("known_codes", default=None)


class Entry(TypedDict, total=False):
    """One column: its `label`, and the `names` of its codes, of which some may be `flagged` as no values.

    `codes` leads back from the names, where each value has its own. `settled` says that the user has
    called all its codes values, and `controlled` that a zero may be the margin of a controlled estimate.
    """

    label: str
    names: list[tuple[float, str]]
    codes: dict[str, float]
    flagged: list[tuple[float, str]]
    settled: bool
    controlled: bool


class _Book(dict[Hashable, Entry]):
    """Never changed once made. pandas would otherwise copy it with every column that is taken."""

    def __deepcopy__(self, memo: object) -> "_Book":
        return self

    def __reduce__(self) -> tuple[type, tuple[dict[Hashable, Entry]]]:
        return dict, (dict(self),)


def entry(table: pd.DataFrame | pd.Series, name: Hashable) -> Entry:
    """What is known of a column, from the column itself or from its table."""
    book = table.attrs.get(_ATTRIBUTE)
    found: Entry = book.get(name, {}) if isinstance(book, dict) else {}
    return found


def annotate(table: pd.DataFrame, entries: Mapping[Hashable, Entry]) -> None:
    """Add to the codebook of a frame that has just been made."""
    if changed := {name: entry(table, name) | new for name, new in entries.items() if new}:
        table.attrs = {**table.attrs, _ATTRIBUTE: _Book({**table.attrs.get(_ATTRIBUTE, {}), **changed})}


def annotated(table: pd.DataFrame, entries: Mapping[Hashable, Entry]) -> pd.DataFrame:
    """A copy with more in its codebook. pandas 2 keeps the columns that were taken, with the old one."""
    table = table.copy(deep=False)
    annotate(table, entries)
    return table


def variable_label(table: pd.DataFrame, name: Hashable) -> str | None:
    """The description that a Stata, SPSS, SAS or R file, or a second header row, gives a column."""
    return entry(table, name).get("label")


@contextmanager
def value_labels_known(
    tables: Iterable[pd.DataFrame | None] = (), codes: Iterable[Mapping[str, float] | None] = ()
) -> Iterator[None]:
    """Inside the block, `match` knows the codes of the labelled columns that were taken as labels.

    `tables` are those of earlier results, indexed by area. `codes` are further sets, by label.
    """
    token = _known_codes.set([*known_codes(), *filter(None, codes)])
    try:
        for table in tables:
            if table is not None:
                learn_codes(table, table.index.names)
        yield
    finally:
        _known_codes.reset(token)


def learn_codes(table: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Keep the value labels of these columns for the rest of the call."""
    if table.attrs and (known := _known_codes.get()) is not None:
        known += [
            codes for name in names if (codes := entry(table, name).get("codes")) and codes not in known
        ]


def known_codes() -> list[Mapping[str, float]]:
    """Each set of value labels that this call has met, as codes by label."""
    return _known_codes.get() or []


def with_known_codes(table: pd.DataFrame | None) -> pd.DataFrame | None:
    """A result's table by area, with the value labels of its areas if this call has met one such set."""
    if table is None or not known_codes():
        return table
    entries: dict[Hashable, Entry] = {}
    for level, name in enumerate(table.index.names):
        labels = set(table.index.unique(level))
        if len(fitting := [codes for codes in known_codes() if not labels.isdisjoint(codes)]) == 1:
            entries[name] = {"codes": dict(fitting[0])}
    return annotated(table, entries)


def flagged_codes(values: pd.Series, names: Mapping[float, str]) -> list[tuple[float, str]]:
    """The labelled codes that are no measurements: far from the plain values, or beyond them and so named."""
    present = np.asarray(values.dropna().unique(), dtype=float)
    labelled = np.isin(present, [code for code in names if isinstance(code, Real)])
    if labelled.all():
        return []
    low, high = present[~labelled].min(), present[~labelled].max()
    is_measurement = 2 * labelled.sum() < len(present)
    flagged = []
    for code in np.sort(present[labelled]).tolist():
        gap, name = max(code - high, low - code), names[code]
        is_far = is_measurement and code != 0 and (gap > max((high - low) / 2, 2) or code < 0 <= low)
        if gap > 0 and (re.search(_NO_ANSWER, name) or (is_far and not re.search(_OPEN_END, name))):
            flagged.append((code, name))
    return flagged


def refuse_flagged(values: pd.Series, numbers: Floats, source: str) -> None:
    """Refuse to take flagged codes as numbers."""
    known = entry(values, values.name)
    found = {code: name for code, name in known.get("flagged", ()) if (numbers == code).any()}
    if found and "settled" not in known:
        codes = ", ".join(f"{code:.15g}" for code in found)
        raise InputError(
            f"Column {values.name!r} of {source} holds labelled codes far from its other values: "
            f"{listing([f'{code:.15g} = {name}' for code, name in found.items()])}. Say what they are, in "
            f"sa.read_table or sa.Survey: missing={{{values.name!r}: [{codes}]}} if they mean that there is "
            f"no value, or missing={{{values.name!r}: []}} if they are values."
        )


def refuse_margin(values: Floats, table: pd.DataFrame, name: Hashable, source: str) -> None:
    """Refuse as a response or a covariate a column whose zeros were read from the code of a margin."""
    if "controlled" in entry(table, name) and (values == 0).any():
        raise InputError(
            f"Column {name!r} of {source} had {CONTROLLED}, which marks the margin of error of a "
            f"controlled estimate and is no value. Check that it is the right column, or give "
            f"missing={{{name!r}: [{CONTROLLED}]}} to sa.read_table."
        )


def sentinel_codes(*, single: bool) -> Floats:
    """The Census Bureau's codes, that of a controlled estimate last. `single` precision rounds them."""
    return np.array([*SENTINELS, CONTROLLED], dtype="float32" if single else float)


def without_sentinels(numbers: Floats, subject: str, *, margin: bool, single: bool = False) -> Floats:
    """The numbers with NaN for the `sentinel_codes`; in a `margin`, 0 for a controlled estimate."""
    codes = sentinel_codes(single=single)
    absent, controlled = np.isin(numbers, codes[:-1]), numbers == codes[-1]
    if not margin:
        absent |= controlled
    elif controlled.any():
        warn(
            f"{subject} has {CONTROLLED} in {counted(int(controlled.sum()), 'cell')}, the US Census Bureau's "
            "code for a controlled estimate. It was read as 0: no sampling error."
        )
    if absent.any():
        warn(
            f"{subject} has {listing(np.unique(numbers[absent]).astype(int))} in "
            f"{counted(int(absent.sum()), 'cell')}, the US Census Bureau's code for no value. "
            "Such cells count as missing."
        )
    return np.where(absent, np.nan, np.where(controlled, 0.0, numbers))


def code_list(codes: object) -> list[float | str]:
    """One code or several, as `missing=` gives them."""
    given: list[Any] = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if not all(isinstance(code, str | Real) and not isinstance(code, bool) for code in given):
        raise InputError(
            "missing= takes a list of codes, such as [-9, 999], or such lists by column, as in "
            f"{{'height': [9998]}}; not {repr(codes)[:80]}."
        )
    return [code if isinstance(code, str) else float(code) for code in given]


def masked(values: pd.Series, codes: Iterable[float | str]) -> pd.Series:
    """A column without these codes. A number also stands for its text and for its value label."""
    texts = {code.strip() if isinstance(code, str) else f"{code:.15g}" for code in codes}
    numbers = pd.to_numeric(pd.Series(list(texts), dtype=object), errors="coerce").dropna().tolist()
    names = entry(values, values.name).get("names", [])
    numbers += [code for code, name in names if name in texts]
    if values.dtype.kind in "iuf":
        hit = values.isin(np.array(numbers, dtype="float32" if values.dtype == "float32" else float))
        return values.mask(hit) if hit.any() else values
    texts |= {name for code, name in names if code in numbers}
    if values.dtype.kind != "O" or not (hit := values.isin([*texts, *numbers])).any():
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(values[hit].unique().tolist())
    return values.mask(hit)
