"""From the codes in a table to its values: missing values, value labels and the codes that are neither."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from smallarea.base.errors import listing
from smallarea.base.notes import collected, silenced, warn
from smallarea.inputs import codebook
from smallarea.inputs.codebook import Entry, Missing, annotated, entry
from smallarea.inputs.names import no_such_column, spellings, stored_name


def with_codebook(
    frame: pd.DataFrame, described: Mapping[str, str | None], named: Mapping[str, Mapping[float, str]]
) -> pd.DataFrame:
    """The frame, with its columns' descriptions and the labels of their codes."""
    entries: dict[Hashable, Entry] = {
        name: {"label": text} for name, text in described.items() if text and text != name
    }
    for name, labels in named.items():
        names = [(code, label) for code, label in labels.items() if not isinstance(code, str)]
        entries.setdefault(name, {})["names"] = names
    return annotated(frame, entries)


def missing_by_column(
    missing: Missing, names: Collection[Hashable], labels: Collection[Hashable], where: str
) -> dict[Hashable, list[float | str]]:
    """The codes that `missing=` gives each column."""
    if missing is None:
        return {}
    if not isinstance(missing, Mapping):
        return dict.fromkeys((name for name in names if name not in labels), codebook.code_list(missing))
    by_column = {}
    for name, codes in missing.items():
        if (own := stored_name(name, names, where)) is None:
            raise no_such_column(name, names, where, "part of missing=")
        by_column[own] = codebook.code_list(codes)
    return by_column


def with_missing(
    frame: pd.DataFrame, missing: Missing, labels: Collection[Hashable], where: str, *, partial: bool = False
) -> pd.DataFrame:
    """A copy in which the codes of `missing=` are missing. A list for all columns says where it struck.

    A `partial` frame holds only some columns of its file.
    """
    if partial and isinstance(missing, Mapping):
        missing = {name: codes for name, codes in missing.items() if spellings(name, frame.columns)}
    by_column = missing_by_column(missing, frame.columns, labels, where)
    frame, struck = frame.copy(deep=False), {}
    for name, codes in by_column.items():
        values = frame[name]
        if (changed := codebook.masked(values, codes)) is not values:
            struck[name] = values.count() - changed.count()
            known = entry(frame, name).get("codes", {})
            frame[name] = changed if name in labels else _retyped(changed, known)
    if isinstance(missing, Mapping):
        frame = annotated(frame, {name: {"settled": True} for name, codes in by_column.items() if not codes})
    elif struck:
        cells = ", ".join(f"{name!r} ({count:,})" for name, count in list(struck.items())[:12])
        warn(f"In {where}, missing= emptied cells of {cells}{', ...' if len(struck) > 12 else '.'}")
    return frame


def _retyped(values: pd.Series, codes: Mapping[str, float]) -> pd.Series:
    """What is left of a column may be numbers: text without its stray words, or the labels of 0 and 1."""
    if values.dtype.kind != "O":
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        left = {codes.get(name) for name in values.cat.categories}
        return values.map(codes).astype(float) if left <= {0, 1} else values
    numbers = pd.to_numeric(values, errors="coerce")
    is_code = values.astype(str).str.match("0[0-9]").any()
    return numbers if numbers.count() == values.count() and not is_code else values


def decoded(
    frame: pd.DataFrame, missing: Missing, labels: Collection[Hashable], where: str, *, value_labels: bool
) -> pd.DataFrame:
    """A file's table with its missing values, and with its value labels where every code has one."""
    if missing is not None:
        frame = with_missing(frame, missing, labels, where)
    numeric = [name for name, dtype in frame.dtypes.items() if dtype.kind in "if" and name not in labels]
    with silenced(), collected() as said:
        found = {
            name: _cleared(frame, name, where) for name in numeric if "settled" not in entry(frame, name)
        }
    frame = annotated(frame, found)
    for note in said[:3]:
        warn(note)
    if len(said) > 3:
        warn(f"Other columns of {where} have such codes too, and were read alike.")
    return _with_value_labels(frame, labels, where, value_labels)


def _with_value_labels(
    frame: pd.DataFrame, labels: Collection[Hashable], where: str, value_labels: bool
) -> pd.DataFrame:
    entries: dict[Hashable, Entry] = {}
    doubtful = []
    for name in frame.columns:
        known = entry(frame, name)
        if not (names := dict(known.get("names", ()))):
            continue
        values, present = frame[name], sorted(frame[name].dropna().unique())
        words = [names.get(code) for code in present]
        if present and all(words) and len(set(words)) == len(words):
            codes = {label: code for code, label in names.items()}
            entries[name] = {"codes": codes | dict(zip(map(str, words), map(float, present), strict=True))}
            # Zeros and ones stay numbers, so that an indicator can be averaged, unless they are areas.
            if value_labels and (name in labels or not set(present) <= {0, 1}):
                frame[name] = pd.Categorical(values, present).rename_categories(words)
                continue
        if "settled" not in known and name not in labels and present:
            flagged = codebook.flagged_codes(values, names)
            entries[name] = entries.get(name, {}) | {"flagged": flagged}
            odd = flagged or _extreme(present, names)
            doubtful += [f"{name}: {code:.15g} = {label}" for code, label in odd]
    if doubtful and value_labels:
        warn(
            f"In {where}, labelled codes stand among plain numbers and were read as numbers: "
            f"{listing(doubtful, most=5)}. If they mean that there is no answer, give them as missing=."
        )
    return annotated(frame, entries)


def _cleared(frame: pd.DataFrame, name: Hashable, where: str) -> Entry:
    """Replace the Census Bureau's codes in a column, and say whether that made zeros."""
    values, highest = frame[name], codebook.HIGHEST_SENTINEL
    if isinstance(values.dtype, np.dtype) and np.fmin.reduce(values.to_numpy(), initial=0) > highest:
        return {}
    numbers, single = values.to_numpy(dtype=float, na_value=np.nan), values.dtype == "float32"
    cleared = codebook.without_sentinels(numbers, f"Column {name!r} of {where}", margin=True, single=single)
    if not np.array_equal(cleared, numbers, equal_nan=True):
        frame[name] = cleared
    return {"controlled": True} if (numbers[cleared == 0] != 0).any() else {}


def _extreme(present: list[float], names: Mapping[float, str]) -> list[tuple[float, str]]:
    """A labelled code at either end of values that otherwise have no label. It may be a top code."""
    if 2 * sum(value in names for value in present) >= len(present):
        return []
    return [(code, names[code]) for code in (present[-1], present[0]) if code in names and code != 0][:1]
