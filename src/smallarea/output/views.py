"""One quantity of a result, with its direct estimates beside it, as pictures and the report show it."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.base.errors import InputError, listing, quoted
from smallarea.base.notes import silenced, warn
from smallarea.base.types import Label
from smallarea.inputs.labels import match, mismatch
from smallarea.inputs.periods import period_times
from smallarea.output.columns import decimals, estimate_decimals, subject
from smallarea.results.contents import Contents
from smallarea.results.result import contents
from smallarea.tools.kinds import check_comparable, estimate_alike, kind_of
from smallarea.tools.matching import find_period

MISSING = "–"
_LONGEST_NAME = 32


@dataclass(frozen=True)
class Notation:
    """How a quantity's values are written: as percentages or not, and with how many decimal places."""

    percent: bool
    places: int

    def text(self, value: float) -> str:
        """One value."""
        if not math.isfinite(value):
            return MISSING if math.isnan(value) else "∞" if value > 0 else "−∞"
        if self.percent:
            return f"{100 * value:z,.{max(self.places - 2, 1)}f}%"
        return f"{value:z,.{self.places}f}" if self.places <= 8 and abs(value) < 1e15 else f"{value:.3e}"


CV_NOTATION = Notation(True, 3)


def notation_of(result: Contents) -> Notation:
    """Shares are shown as percentages, but for the Gini coefficient."""
    table, words = result.estimates, re.findall("[a-z]+", result.response.lower())
    is_gini = kind_of(result, result.indicator) == "gini" or "gini" in words
    is_share, places = tuple(result.bounds) == (0, 1) and not is_gini, estimate_decimals(table)
    if is_share:  # 4.7% is enough, unless the errors are smaller than its last digit.
        places = min(places, max(3, decimals(table["estimate"], 2), decimals(table["se"], 1)))
    return Notation(is_share, places)


def name_of(label: object) -> str:
    """A label as text. That of a panel's row is its area and its period."""
    if isinstance(label, tuple):
        return ", ".join(map(name_of, label))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else str(label)


def short_name(label: object, most: int = _LONGEST_NAME) -> str:
    """A label on one line, cut in the middle if it would crowd out a picture."""
    text = "".join(c if c.isprintable() else " " for c in name_of(label))
    return text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}"


def parts(result: Contents) -> list[Contents]:
    """Each indicator or response on its own."""
    return [result.part(name) for name in result.part_names] or [result]


def single(fit: object, argument: str = "fit") -> Contents:
    """The inside of a result that holds one indicator or response."""
    result = contents(fit, argument)
    names = result.part_names
    if len(names) > 1:
        raise InputError(f"This result holds {listing(names)}. Choose one, as in fit[{quoted(names[0])}].")
    return parts(result)[0]


def periods(result: Contents) -> pd.Index:
    """The periods of a panel, in order."""
    return timeline(result.estimates).index


def timeline(table: pd.DataFrame) -> pd.Series:
    """The time of each period of a panel's table, in order. Other periods count as evenly spaced."""
    known = table.index.unique(1)
    try:
        with silenced():
            return pd.Series(period_times(known, known.name), index=known).sort_values()
    except InputError:
        return pd.Series(np.arange(len(known), dtype=float), index=known)


def at_period(result: Contents, time: Label = None) -> tuple[pd.DataFrame, Label]:
    """The estimates by area and their period: for a panel `time`, or else the last. Others have none."""
    if result.layout != "panel":
        return result.estimates, None
    known = periods(result)
    time = known[-1 if time is None else find_period(time, known, "time")]
    return result.estimates.xs(time, level=1), time


def with_direct(result: Contents, direct: object) -> Contents:
    """One quantity with its columns `direct` and `direct_variance` from the result `direct`, if given."""
    if direct is None:
        return result
    given = contents(direct, "direct")
    if given.layout == "stacked":
        given = given.part(result.indicator or "mean")
    elif result.indicator and given.indicator and result.indicator != given.indicator:
        raise InputError(f"direct= estimates {given.indicator!r}, but the fit {result.indicator!r}.")
    if not {given.response, given.indicator} & {result.response}:
        warn(f"direct= estimates {given.response!r} and the fit {result.response!r}. Check that they agree.")
    elif given.response == result.response and not estimate_alike(result, given):
        raise InputError(f"direct= estimates {subject(given)!r}, but the fit {subject(result)!r}.")
    check_comparable({"the fit": result, "direct=": given})
    ours, theirs = result.estimates.index, given.estimates
    if ours.nlevels != theirs.index.nlevels:
        raise InputError(
            "Only one of the fit and direct= has periods. Give direct estimates for the same rows."
        )
    found = match(ours, theirs.index, "the fit", "direct=")
    if (found < 0).all():
        raise InputError(f"No area is in both. {mismatch(ours, theirs.index, found, 'the fit', 'direct=')}")
    columns = {"direct": theirs["estimate"], "direct_variance": theirs["mse"].where(theirs["mse"] > 0)}
    added = {name: np.where(found < 0, np.nan, values.to_numpy()[found]) for name, values in columns.items()}
    return replace(result, estimates=result.estimates.assign(**added))


def has_direct(table: pd.DataFrame, column: str = "direct") -> bool:
    """Whether a table holds direct estimates (or, by `column`, their variances) to compare with."""
    return "direct" in table and column in table and bool(table[column].notna().any())
