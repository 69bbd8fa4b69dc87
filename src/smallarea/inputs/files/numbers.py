"""Numbers as people type them: decimal marks, thousands separators and marks for missing values."""

from dataclasses import dataclass
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from smallarea.base.errors import InputError

Column: TypeAlias = pa.Array | pa.ChunkedArray

SPREADSHEET_ERRORS = ("#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#WERT!", "#VALEUR!", "#¡VALOR!")
MISSING_MARKS = (
    *("NA", "N/A", "n/a", "N/a", "na", "n.a.", "N.A.", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "None"),
    *(".", "..", "...", "…", ":", "\\N", "#N/A", "#NA", "#NV", "#N/D", "#NULL!", *SPREADSHEET_ERRORS),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)
OTHER_MARK = {".": ",", ",": "."}

# "1.234" and "1,234" are numbers under either decimal mark, a factor of 1,000 apart.
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SPACES = " \u00a0\u202f\u2009'’"
_LOOKALIKES = str.maketrans("０１２３４５６７８９．，＋－−", "0123456789.,+--")
_HEAD = 200


def check_decimal(decimal: object) -> None:
    """Refuse a `decimal=` that is no decimal mark."""
    if not isinstance(decimal, str | None) or decimal not in (None, *OTHER_MARK):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")


def pattern(decimal: str) -> str:
    """A regular expression for a number with this decimal mark, with or without thousands separators."""
    other = OTHER_MARK[decimal]
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{other}]\d{{3}})+|(?:[{_SPACES}]\d{{3}})+)"
    lakh = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    digits = rf"(?:\d+|{grouped}{lakh})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^[+-]?(?:(?:{digits})(?:[eE][+-]?\d+)?|(?i:inf|infinity))$"


@dataclass(frozen=True)
class Survey:
    """What a column of text shows about its numbers.

    `values` is the text with missing marks as nulls. `decimal` is the mark that some value proves, if
    any does. `ambiguous` is the position of a value whose size depends on the mark, where nothing in
    the column shows how thousands are written. `plain` holds the numbers when the column has nothing
    but digits and one mark, `plain_mark`, read as the decimal mark.
    """

    values: Column
    is_numeric: bool
    decimal: str | None = None
    ambiguous: int | None = None
    plain: Column = None
    plain_mark: str = "."


def survey(text: Column) -> Survey:
    """Look at a column of trimmed text. It is numeric if at least half of its values are numbers."""
    return survey_plain(text) or survey_mixed(text)


def _unmarked(text: Column) -> Column:
    return blank(text, pc.is_in(text, pa.array(MISSING_MARKS)))


def survey_plain(text: Column) -> Survey | None:
    """As `survey`, for a column with nothing but digits, one decimal mark and missing values."""
    if (numbers := cast(text, pa.float64())) is not None and not pc.any(pc.is_nan(numbers)).as_py():
        return _with_one_mark(text, numbers, ".")
    values = _unmarked(text)
    if (numbers := cast(values, pa.float64())) is not None:
        return _with_one_mark(values, numbers, ".")
    if _comma_numbers(values[:_HEAD]) is not None and (numbers := _comma_numbers(values)) is not None:
        return _with_one_mark(values, numbers, ",")
    return None


def parse(values: Column, decimal: str) -> Column:
    """The values as Python spells numbers, and null where they are no number under this mark."""
    digits = pc.replace_substring_regex(values, f"[{OTHER_MARK[decimal]}{_SPACES}]", "")
    return pc.if_else(matches(values, pattern(decimal)), pc.replace_substring(digits, ",", "."), None)


def cast(text: Column, kind: pa.DataType) -> Column:
    """The text as numbers of this Arrow type, or None. Failing is slow, so the head is tried first."""
    try:
        pc.cast(text[:_HEAD], kind)
        return pc.cast(text, kind)
    except pa.ArrowInvalid:
        return None


def matches(text: Column, expression: str) -> Column:
    """Which values match a regular expression; a missing one does not."""
    return pc.fill_null(pc.match_substring_regex(text, expression), False)


def first(mask: Column) -> int | None:
    """The position of the first true value."""
    position = pc.index(mask, True).as_py()
    return None if position < 0 else position


def blank(text: Column, mask: Column) -> Column:
    """The text with nulls where `mask` is true."""
    return pc.if_else(mask, None, text) if pc.any(mask).as_py() else text


def _comma_numbers(values: Column) -> Column:
    if pc.any(pc.match_substring(values, ".")).as_py():
        return None
    return cast(pc.replace_substring(values, ",", "."), pa.float64())


def _with_one_mark(values: Column, numbers: Column, mark: str) -> Survey:
    for part in (values[:_HEAD], values):
        marked = pc.match_substring(part, mark)
        if not pc.all(matches(part.filter(marked), _AMBIGUOUS), min_count=0).as_py():
            return Survey(values, True, mark, None, numbers, mark)
    return Survey(values, True, None, first(marked), numbers, mark)


def survey_mixed(text: Column) -> Survey:
    """As `survey`, for any other column."""
    values = _unmarked(text)
    if not pc.all(pc.string_is_ascii(values), min_count=0).as_py():
        distinct = pc.unique(values.drop_null())
        if pc.any(matches(distinct, "[０-９−]")).as_py():
            spelled = pa.array([text.translate(_LOOKALIKES) for text in distinct.to_pylist()], values.type)
            values = spelled.take(pc.index_in(values, distinct))
    counts = pc.value_counts(values.drop_null())
    distinct, weights = counts.field("values"), counts.field("counts")
    point, comma = (matches(distinct, pattern(mark)) for mark in ".,")
    only_point, only_comma, either = (
        pc.sum(weights.filter(mask), min_count=0).as_py()
        for mask in (pc.and_not(point, comma), pc.and_not(comma, point), pc.or_(point, comma))
    )
    if 2 * either < len(values) - values.null_count:
        return Survey(values, False)
    if not only_point and not only_comma:
        return Survey(values, True, None, first(matches(values, _AMBIGUOUS)))
    decimal = "." if only_point >= only_comma else ","
    thousands = f"[{OTHER_MARK[decimal]}]"
    if pc.any(matches(distinct, rf"{thousands}\d{{3}}[.,]")).as_py():
        return Survey(values, True, decimal)
    return Survey(values, True, decimal, first(matches(values, _AMBIGUOUS.replace("[.,]", thousands))))
