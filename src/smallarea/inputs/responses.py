"""Responses and covariates as surveys code them, and the range in which predictions belong."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.inputs.codebook import entry, refuse_margin
from smallarea.inputs.columns import Rows, clean_floats, column, factorized, numbers

_ANSWERS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
# What questionnaires write for "don't know", "refused" and "not asked".
_LONG_CODES = {77, 88, 777, 888, 7777, 8888, *(10**k - j for k in range(2, 10) for j in (1, 2, 3, 4))}
_CODES = {7, 8, 9, -1, -2, -3, -7, -8, -9, *_LONG_CODES, *(-code for code in _LONG_CODES)}


def yes_or_no(values: pd.Series) -> Floats | None:
    """1, 0 and NaN for a column of yes and no, or true and false, in any case; None for any other column."""
    if values.dtype.kind != "O":
        return None
    codes, distinct = factorized(values)
    words = [str(word).strip().casefold() for word in distinct]
    if not any(words) or not all(word in _ANSWERS or not word for word in words):
        return None
    return np.array([*(_ANSWERS.get(word, np.nan) for word in words), np.nan])[codes]


def response_column(
    table: pd.DataFrame, name: Hashable, rows: Rows, *, missing: bool = False, counts: bool = False
) -> Floats:
    """The named column as a response: numbers, or the share of yes. With `missing`, NaN is allowed.

    Values that look like a questionnaire's codes are reported, unless they are known to be `counts`.
    """
    if (clean := clean_floats(table, name)) is not None:
        y = clean.copy()
    else:
        values = column(table, name, rows.source, "the response")
        answers, name = yes_or_no(values), values.name
        given = values if answers is None else pd.Series(answers)
        try:
            y = numbers(given, f"Column {name!r}", rows, missing=missing)
        except InputError:
            if answers is None:
                _refuse_categories(values, rows)
            raise
    refuse_margin(y, table, name, rows.source)
    if not counts and len(y):
        _note_answers(y, table, name, rows.source)
    return y


def _refuse_categories(values: pd.Series, rows: Rows) -> None:
    """Say how to get a share from a column of words."""
    if values.dtype.kind != "O":
        return
    words = pd.Index(values.dropna().astype(str).unique())
    if not len(words) or words.str.contains("[0-9]").any():
        return
    others = [word for word in words if word.strip().casefold() not in _ANSWERS]
    remedy = f"For the share of one, write the response as I({values.name} == {words[0]!r})."
    if len(others) < len(words):
        remedy = (
            f"If {listing(others)} means no answer, give missing={{{values.name!r}: {others[:8]}}} to "
            f"sa.read_table or sa.Survey. {remedy}"
        )
    raise InputError(
        f"Column {values.name!r} of {rows.source} should hold numbers, or yes and no, but has "
        f"{listing(words)}. {remedy}"
    ) from None


def check_covariate(
    values: Floats | pd.Categorical, table: pd.DataFrame, name: Hashable, source: str
) -> None:
    """Look for codes among the numbers of a covariate, such as the -9999 of a raster without data."""
    if isinstance(values, np.ndarray) and len(values):
        refuse_margin(values, table, name, source)
        if -values.min() in _LONG_CODES or values.max() in _LONG_CODES:
            note_codes(values, table, name, source)


def note_codes(
    values: Floats, table: pd.DataFrame | pd.Series, name: Hashable, source: str, condition: str = ""
) -> None:
    """Report numbers that look like codes for no answer, unless a `condition` on them names such a code."""
    if not len(values) or not (np.fmin.reduce(values) in _CODES or np.fmax.reduce(values) in _CODES):
        return
    shown, named = sorted(map(int, _stray_codes(values))), re.findall("[0-9]+", condition)
    if shown and "settled" not in entry(table, name) and not any(str(abs(code)) in named for code in shown):
        count = counted(int(np.isin(values, shown).sum()), "row")
        warn(
            f"Column {name!r} of {source} has {listing(shown)} in {count}, apart from its other values, and "
            "that counts as a number. If it is a code for no answer, "
            f"give missing={{{name!r}: {shown}}} to sa.read_table or sa.Survey."
        )


def _stray_codes(values: Floats) -> Floats:
    distinct: Floats = pd.unique(values[~np.isnan(values)])
    coded = np.isin(distinct, list(_CODES))
    if set(distinct[~coded].tolist()) in ({0, 1}, {1, 2}):
        return distinct[coded]
    is_long, negative = np.isin(np.abs(distinct), list(_LONG_CODES)), distinct < 0
    plain = np.abs(distinct[~is_long])
    is_far = is_long & (np.abs(distinct) > 2 * plain.max(initial=0))
    # On a short scale, -1 and -2 may be steps like the others.
    are_codes = coded[negative].all() and (len(plain) > 10 or (distinct[negative] <= -7).all())
    return distinct[(is_far | (negative & are_codes & (~negative).any())) & (len(plain) > 1)]


def _note_answers(y: Floats, table: pd.DataFrame, name: Hashable, source: str) -> None:
    """Report codes for no answer, and two answers whose mean is not the share of yes."""
    names = dict(entry(table, name).get("names", ()))
    if str(names.get(1)).casefold() == "no" and 0 in names and table[name].dtype.kind != "O":
        warn(f"In column {name!r} of {source}, 1 is labelled {names[1]!r}: its mean is the share of that.")
    note_codes(y, table, name, source)
    ends = {np.fmin.reduce(y), np.fmax.reduce(y)}
    if ends - _CODES <= {1, 2} and set(pd.unique(y[~np.isnan(y)]).tolist()) - _CODES == {1, 2}:
        warn(
            f"Column {name!r} of {source} is coded 1 and 2, and those are averaged as numbers. For the share "
            f'of one code, write the response as "{name} == 1" in sa.direct, or as I({name} == 1) '
            "in a formula."
        )


def note_outside_range(observed: Floats, estimates: Floats, labels: pd.Index, name: str) -> None:
    """Report `estimates`, one for each label, that leave the range which the `observed` response suggests.

    That is: below zero when no value is negative, above 1 for shares, and above 100 for percentages.
    """
    if not len(observed) or not np.fmin.reduce(observed) >= 0:
        return
    top = np.fmax.reduce(observed)
    ceiling = 1 if top <= 1 else 100 if top <= 100 else np.inf
    rounding = 1e-9 * top
    sides = {"below 0": estimates < -rounding, f"above {ceiling}": estimates > ceiling + rounding}
    for side, outside in sides.items():
        if outside.any():
            warn(
                f"The estimate is {side} in {Rows('', labels).name(outside)}, though no value of {name} is. "
                "If that cannot be, check the covariates there, or model on a scale that keeps to the range "
                "(transform= or family=)."
            )
