"""Sampled areas that the census or the covariates lack. They serve the fit, and get no estimate."""

import re
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from smallarea.base.arrays import Ints
from smallarea.base.errors import InputError, counted
from smallarea.base.notes import warn
from smallarea.inputs.labels import match, mismatch, unmatched

_SURVEY = "the survey"
_ALIKE = 0.75  # the share of their letters that two spellings of one name have in common
_COMPARED = 100  # labels


def places_among(labels: pd.Index, listed: pd.Index, source: str, use: str) -> Ints:
    """Each sampled label's place among the `listed`. Those that are not there follow them, in order."""
    found = match(labels, listed, _SURVEY, source)
    if (lost := found < 0).any():
        details, spare = mismatch(labels, listed, found, _SURVEY, source), listed[unmatched(listed, found)]
        other_codes = lost.mean() > 0.5 and len(spare) > len(listed) / 2
        if other_codes or _has_slip(labels[lost], spare):
            raise InputError(
                f"{details} These look like the same areas under other labels. Correct the labels; or, if "
                "the areas do differ, add what is missing or take their rows out of the survey."
            )
        warn(
            f"No row of {source} is for {counted(int(lost.sum()), 'sampled area')}: such areas serve {use}, "
            f"and get no estimate. {details}"
        )
        found[lost] = len(listed) + np.arange(lost.sum())
    return found


def _has_slip(lost: pd.Index, spare: pd.Index) -> bool:
    """Whether a lost label is spelled nearly as a spare one. Labels with other numbers are other areas."""
    by_numbers: dict[tuple[int, ...], list[object]] = {}
    for label in spare:
        by_numbers.setdefault(_numbers(label), []).append(label)
    return any(_alike(one, other) for one in lost[:_COMPARED] for other in by_numbers.get(_numbers(one), ()))


def _numbers(label: object) -> tuple[int, ...]:
    if isinstance(label, tuple):
        return tuple(number for part in label for number in _numbers(part))
    return tuple(map(int, re.findall(r"\d+", str(label).removesuffix(".0"))))


def _alike(one: object, other: object) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return all(map(_alike, one, other))
    texts = SequenceMatcher(None, str(one).casefold(), str(other).casefold())
    return one == other or (texts.quick_ratio() >= _ALIKE and texts.ratio() >= _ALIKE)
