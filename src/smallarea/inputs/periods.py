"""Where the periods of a panel lie in time, whichever way they are written."""

import re

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn

# A year and its part, with the number of such parts in a year.
_PARTS_OF_A_YEAR = (
    (r"(?P<year>\d{4})[-_ ]?[QT](?P<part>[1-4])", 4),
    (r"[QT](?P<part>[1-4])[-_/ ]?(?P<year>\d{4})", 4),
    (r"(?P<year>\d{4})[-_ ]?[HS](?P<part>[12])", 2),
    (r"(?P<year>\d{4})(?:[-/]|[-_ ]?M)(?P<part>0?[1-9]|1[0-2])", 12),
)
_FAR = 8  # times the span of the other periods
_SPAN = r"(\d{4})[-–/](\d{2}|\d{4})"
_DATE = r"\d{4}-\d{2}-\d{2}(?:[ T][0-9:.]+)?"


def period_times(periods: pd.Index, column: object, ordered: pd.Index | None = None) -> Floats:
    """The time of each distinct period after the earliest, in multiples of the smallest gap.

    Numbers, dates, pandas periods and text such as 2021Q3, 2021-07 or 2021/22 have their real gaps. Other
    labels need the list of an `ordered` categorical, whose categories count as evenly spaced.
    """
    times = _on_a_line(periods, column)
    if times is None and ordered is not None:
        times = ordered.get_indexer(periods).astype(float)
    if times is None or not np.isfinite(times).all():
        raise InputError(
            f"Column {column!r} holds the periods {listing(periods)}, whose order and gaps are not known. "
            "Write them as numbers, dates (2021-07-01), 2021Q3 or 2021-07, or as an ordered categorical."
        )
    twice = pd.Index(times).duplicated(keep=False)
    if twice.any():
        raise InputError(
            f"In column {column!r}, {listing(periods[twice])} name the same time. Keep one spelling."
        )
    _note_far(periods, times, column)
    steps = (times - times.min()) / np.diff(np.sort(times)).min(initial=np.inf)
    return np.where(np.abs(steps - np.round(steps)) < 1e-6, np.round(steps), steps)


def note_far_periods(periods: pd.Index) -> None:
    """For distinct periods that need no order: report those far from the rest, if they are numbers."""
    times = np.asarray(pd.to_numeric(periods.astype(str), errors="coerce"), dtype=float)
    if np.isfinite(times).all():
        _note_far(periods, times, periods.name)


def _note_far(periods: pd.Index, times: Floats, column: object) -> None:
    """Report periods that lie far from the rest, as a year does that was typed as 20180."""
    near = order = np.argsort(times)
    while len(near) > 2:
        gaps = np.diff(times[near])
        rest = max(np.split(near, [gaps.argmax() + 1]), key=len)
        if len(rest) < 2 or gaps.max() <= _FAR * max(np.ptp(times[rest]), 2 * gaps.min()):
            break
        near = rest
    if len(near) < len(order):
        warn(
            f"Column {column!r} has {listing(periods[np.setdiff1d(order, near)])}, far from its other "
            f"periods ({periods[near[0]]} to {periods[near[-1]]}). If that is mistyped, correct it."
        )


def _on_a_line(periods: pd.Index, column: object) -> Floats | None:
    if isinstance(periods, pd.PeriodIndex):
        return np.array([period.ordinal for period in periods], dtype=float)
    if periods.inferred_type in ("datetime64", "datetime", "date"):
        return _from_dates(pd.DatetimeIndex(periods))
    if periods.dtype.kind == "m":
        return np.asarray(periods / pd.Timedelta(seconds=1), dtype=float)
    texts = [str(period).strip().upper() for period in periods]
    numbers = np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float)
    if np.isfinite(numbers).all():
        return _from_numbers(numbers, column)
    if all(re.fullmatch(_DATE, text) for text in texts):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        return None if dates.hasnans else _from_dates(dates)
    spans = _from_spans(texts)
    return _from_parts(texts) if spans is None else spans


def _from_dates(dates: pd.DatetimeIndex) -> Floats:
    """Months where the dates are whole months apart, since months and years differ in their days."""
    if dates.day.nunique() == 1 or dates.is_month_end.all():
        months = np.asarray(12 * dates.year + dates.month, dtype=float)
        if len(set(months)) == len(months):
            return months
    dates = dates.tz_localize(None)
    return np.asarray((dates - dates.min()) / pd.Timedelta(days=1), dtype=float)


def _from_numbers(numbers: Floats, column: object) -> Floats:
    """Taken as they stand, 202112 and 202201 would be 89 months apart."""
    texts = [f"{number:.12g}" for number in numbers]
    for digits, layout, meaning in ((6, "%Y%m", "year and month"), (8, "%Y%m%d", "year, month and day")):
        if all(len(text) == digits and text.startswith(("19", "20")) for text in texts):
            dates = pd.to_datetime(texts, format=layout, errors="coerce")
            if not dates.hasnans:
                warn(f"The periods in column {column!r}, such as {texts[0]}, were read as {meaning}.")
                return _from_dates(dates)
    quarters = [re.fullmatch(r"((?:19|20)\d\d)\.?([1-4])", text) for text in texts]
    if all(quarters) and all(len({found[part] for found in quarters if found}) > 1 for part in (1, 2)):
        raise InputError(
            f"The periods in column {column!r}, such as {texts[0]}, look like a year and a part of it, so "
            "their gaps are not known. Write them as 2021Q3 or 2021H1, or number them 1, 2, 3."
        )
    return numbers


def _from_spans(texts: list[str]) -> Floats | None:
    """The first years of spans of one length, such as 2021/22 or 2017-2021."""
    spans = [(int(found[1]), int(found[2])) for text in texts if (found := re.fullmatch(_SPAN, text))]
    lengths = {(last - first) % 100 for first, last in spans}
    if len(spans) < len(texts) or len(lengths) > 1 or not 1 <= min(lengths) <= 10:
        return None
    return np.array([first for first, _ in spans], dtype=float)


def _from_parts(texts: list[str]) -> Floats | None:
    for pattern, count in _PARTS_OF_A_YEAR:
        found = [match for text in texts if (match := re.fullmatch(pattern, text))]
        if len(found) == len(texts):
            return np.array([count * int(match["year"]) + int(match["part"]) for match in found], dtype=float)
    return None
