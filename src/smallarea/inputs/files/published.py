"""The marks that statistical offices put among their numbers, and Eurostat's columns of keys."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.files import numbers
from smallarea.inputs.files.numbers import Column, matches

# No value, as written by the US Census Bureau; by the ONS and Nomis; by Statistics Canada and Destatis.
_CENSUS_MARKS = r"\(X\)|\*\*\*?"
_NO_VALUE = rf"^(?:{_CENSUS_MARKS}|[-–—N*]|\[(?:[a-z]|low|high)\]|[!#~]|[xXF/]|: ?@?[a-zA-Z]{{1,3}})$"
_BARE = r"^-?\d[\d.,]*$"
_NUMBER = r"[-+−]?\d[\d.,\x{a0}\x{202f} ]*"
# For each kind of mark: its pattern, and what is left. A bound is long, as 4+ and 85+ name groups.
_MARKS = {
    "no value": (_NO_VALUE, ""),
    "controlled": (r"^(?:±|\+/-)? ?\*{5}$", "0"),
    "bound": (r"^(\d[\d.,]+\d)[-+]$", r"\1"),
    "margin": (rf"^(?:±|\+/-) ?({_NUMBER}%?)$", r"\1"),
    "flag": (rf"^({_NUMBER}%?)\[[a-z]\]$|^(-?\d+[.,]\d+) ?[Epr]$", r"\1\2"),
}
_PERCENT = rf"^({_NUMBER}|[.,]\d+)%$"
_SAID = {
    "no value": "were read as missing",
    "controlled": "mark controlled estimates, and were read as 0: no sampling error",
    "bound": "lie beyond a bound, and were read as the bound itself",
    "margin": "were read without their sign. If the estimates beside them have %, check that the units agree",
    "flag": "were read without their flags",
}
# Statistics Canada's grades of quality, "preliminary", "revised" and "terminated"; 0s is rounded to zero.
_CANADIAN_TITLE = re.compile(r'^"?Table: \d\d-\d\d-\d{4}', re.M)
_CANADIAN_FLAG = r"^(-?\d[\d.,]*)(?:r?[A-E]|[prst])$"
_EUROSTAT_KEYS = re.compile(r"(\w+(?:,\w+)*)\\\w+")
_EUROSTAT_FLAG = r"^(:|[-+]?[\d.]+(?:[eE][-+]?\d+)?) ?[a-z]* ?(?:@[A-Z])?$"


@dataclass
class Remarks:
    """What was read into the cells of a table: by kind of mark, the columns and their cells."""

    found: dict[str, dict[str, list[str]]] = field(default_factory=lambda: defaultdict(dict))

    def report(self, where: str) -> None:
        for kind, columns in self.found.items():
            cells = list(dict.fromkeys(cell for own in columns.values() for cell in own))
            warn(
                f"In {where}, cells such as {listing(cells[:4])} in column{'s' * (len(columns) > 1)} "
                f"{listing(list(columns), most=4)} {_SAID[kind]}. Columns in labels= stay as typed."
            )


def undressed(name: str, text: Column, remarks: Remarks, among_numbers: bool) -> tuple[Column, bool] | None:
    """A column of numbers without a publisher's marks, and whether they are percentages.

    None if it has no marks, or if something that is neither a mark nor a number is left.
    """
    first = text[0].as_py() if len(text) else None
    is_word = first and first[0].isalpha() and len(first) > 1 and first not in numbers.MISSING_MARKS
    if is_word or not _is_all_known(pc.unique(text[:200]).drop_null()):
        return None
    is_bare = matches(text, _BARE)
    distinct = pc.unique(text.filter(pc.invert(is_bare))).drop_null()
    if not len(distinct) or not _is_all_known(distinct):
        return None
    plain, found = _without_marks(distinct)
    among_numbers = among_numbers or plain.null_count < len(plain) or pc.any(is_bare).as_py()
    if not among_numbers and not pc.any(matches(distinct, f"^(?:{_CENSUS_MARKS})$")).as_py():
        return None
    is_percent = bool(pc.any(matches(plain, _PERCENT)).as_py())
    values = pc.if_else(is_bare, text, plain.take(pc.index_in(text, distinct)))
    if is_percent:
        if pc.any(matches(values, "^[^%]*[1-9][^%]*$")).as_py():  # Beside 12.5%, 7 could be 7% or 700%.
            return None
        values = pc.utf8_rtrim(values, "% \u00a0\u202f")
    for kind, cells in found.items():
        remarks.found[kind][name] = cells
    return (values, is_percent) if found or is_percent else None


def _without_marks(distinct: Column) -> tuple[Column, dict[str, list[str]]]:
    """The numbers in some cells, and a few of the cells for each kind of mark."""
    # The Census Bureau's 250,000+ has thousands, though the file may show no other number with a comma.
    is_grouped = matches(distinct, r"^\d{1,3}(,\d{3})+[-+]$")
    plain, found = pc.if_else(is_grouped, pc.replace_substring(distinct, ",", ""), distinct), {}
    for kind, (pattern, written) in _MARKS.items():
        if pc.any(hit := matches(plain, pattern)).as_py():
            found[kind] = distinct.filter(hit)[:4].to_pylist()
            plain = pc.utf8_trim_whitespace(pc.replace_substring_regex(plain, pattern, written))
    return numbers.blank(plain, pc.is_in(plain, pa.array(["", *numbers.MISSING_MARKS]))), found


def _is_all_known(distinct: Column) -> bool:
    patterns = (_PERCENT, *(pattern for pattern, _ in _MARKS.values()), *map(numbers.pattern, ".,"))
    known = pc.or_(matches(distinct, "|".join(patterns)), pc.is_in(distinct, pa.array(numbers.MISSING_MARKS)))
    return bool(pc.all(known, min_count=0).as_py())


def eurostat_keys(names: Sequence[str]) -> list[str]:
    r"""The keys in a first header such as `freq,unit,geo\TIME_PERIOD`; none for any other."""
    found = _EUROSTAT_KEYS.fullmatch(names[0]) if len(names) > 1 else None
    return found[1].split(",") if found and ("," in found[1] or "time" in names[0].lower()) else []


def from_eurostat(keys: list[str], text: Sequence[Column], where: str) -> list[Column]:
    """One column for each key, and then the numbers without their flags."""
    cells = pc.split_pattern(text[0], ",")
    if (wrong := numbers.first(pc.not_equal(pc.list_value_length(cells), len(keys)))) is not None:
        raise InputError(
            f"In {where}, {text[0][wrong].as_py()!r} does not give the keys {listing(keys)}. Correct that "
            "row."
        )
    legend = "b: a break in the series, c: confidential, e: estimated, p: provisional, u: of low reliability"
    values = _unflagged(text[1:], _EUROSTAT_FLAG, legend, where)
    return [*(pc.list_element(cells, j) for j in range(len(keys))), *values]


def is_from_statistics_canada(head: str) -> bool:
    """Whether a text is a table "as displayed", whose flags could be parts of codes in any other file."""
    return _CANADIAN_TITLE.search(head[:2000]) is not None


def from_statistics_canada(text: Sequence[Column], where: str) -> list[Column]:
    """The first column, and then the numbers without their flags."""
    legend = "A to D: grades of quality, E: use with caution, p: preliminary, r: revised"
    return [text[0], *_unflagged(text[1:], _CANADIAN_FLAG, legend, where)]


def _unflagged(text: Sequence[Column], pattern: str, legend: str, where: str) -> list[Column]:
    values = [pc.replace_substring_regex(column, pattern, r"\1") for column in text]
    changed = (own.filter(pc.not_equal(own, new)) for own, new in zip(text, values, strict=True))
    if flagged := [column[0].as_py() for column in changed if len(column)]:
        warn(f"In {where}, cells such as {listing(flagged[:4])} were read without their flags ({legend}).")
    return values
