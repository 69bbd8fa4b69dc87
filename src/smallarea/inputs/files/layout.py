"""Where the table lies among the rows of a text file or a sheet: its header, footnotes and totals."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smallarea.base.arrays import Bools, Ints
from smallarea.base.errors import InputError, counted, listing, quoted
from smallarea.base.notes import silenced, warn
from smallarea.inputs.codebook import annotated, code_list
from smallarea.inputs.files import cells, numbers, published
from smallarea.inputs.files.numbers import Column
from smallarea.inputs.files.source import Reading
from smallarea.inputs.names import spellings

Row = Sequence[str]

_NUMBER = re.compile(f"{numbers.pattern('.')}|{numbers.pattern(',')}")
_NOTES = r"(footnotes?|symbol legend|how to cite|data from database|last updated):"
_FOOTNOTE = re.compile(
    rf"[#*©]|\(\d+ rows?\b|(sources?|notes?|quellen?|fuentes?|fonte|notas?)\b|{_NOTES}", re.I
)
_MOST_NOTES = 500  # rows
# Names that publishers repeat after each column of figures.
_ANNEX = re.compile(r"symbole?s?|flags?|conf ?%?", re.I)
_TOTAL = re.compile(
    r"((grand|sub|column) ?)?(totals?|totale|totaal|totalt|sum|summe|suma|gesamt|gesamtergebnis|insgesamt"
    r"|zusammen|ensemble|razem|celkem|итого|всего|合计|合計|总计|합계)( g[eé]n[eé]ral)?:?",
    re.I,
)


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark."""
    return _NUMBER.match(cell) is not None


def heading(rows: Sequence[Row], where: str) -> tuple[int, list[str], list[str]]:
    """The position of the last row of the header, the columns' names, and their descriptions if any."""
    header = _find_header(rows, where)
    names, described = column_names(rows, header, where), _descriptions(rows, header, where)
    return header + bool(described), names, described


def _find_header(rows: Sequence[Row], where: str) -> int:
    """The position of the column names among the first rows, below any title or names of groups."""
    sizes = [sum(map(bool, row)) for row in rows]
    widest = max(sizes, default=0)
    if not widest:
        raise InputError(f"{where} is empty. Save or copy it again.")
    wide = [i for i, size in enumerate(sizes) if 2 * size > widest or _lacks_only_first(rows[i], widest)]
    wide = [i for i in wide if not (sizes[i] <= 2 and rows[i][0].endswith(":"))] or wide
    has_numbers = {i: any(is_number(c) or c in numbers.MISSING_MARKS for c in rows[i]) for i in wide[:50]}
    header = wide[0]
    for i in wide[1:20] if any(has_numbers.values()) else ():
        if has_numbers[i] and sizes[i] >= min(3, widest):
            break
        if not has_numbers[i] and _is_fuller(rows[i], rows[header]):
            header = i
    _report_above(rows[:header], widest, where)
    return header


def _lacks_only_first(row: Row, widest: int) -> bool:
    return widest == 2 and len(row) >= 2 and not row[0] and bool(row[1])


def _is_fuller(row: Row, header: Row) -> bool:
    """Whether `row` names more columns. A header may leave out the first, for row names."""
    names, known = set(row) - {""}, set(header) - {""}
    gaps = [cell for cell, name in zip(row[1:], header[1:], strict=False) if not name]
    is_under_groups = len(gaps) > len(set(gaps)) and all(cell[:1].isalpha() and cell[1:] for cell in gaps)
    return is_under_groups or len(names) > len(known) + (not header[0] and bool(row[0]))


def _report_above(rows: Sequence[Row], widest: int, where: str) -> None:
    for row in rows:
        if sum(map(is_number, row)) >= 2 and 2 * sum(map(bool, row)) > widest:
            warn(f"In {where}, a row of numbers above the column names was left out: {listing(row)}.")


def column_names(rows: Sequence[Row], header: int, where: str) -> list[str]:
    """The names in the header. One that is missing may stand in the row above, as in a header of two rows."""
    names = list(rows[header])
    above = rows[header - 1] if header else ()
    if sum(map(bool, above)) >= 2:
        names = _under_groups(names, above)
    counts = Counter(names)
    for j in (j for j, name in enumerate(names) if j and counts[name] > 1 and _ANNEX.fullmatch(name)):
        names[j] = f"{names[j - 1]} {names[j]}"
    fractions = [name for name in names if is_number(name) and not name.isdigit()]
    if fractions and 2 * sum(map(is_number, names)) >= sum(map(bool, names)):
        warn(
            f"The column names of {where} look like data: {listing(names)}. "
            "If they are, add a first row with the names."
        )
    return [re.sub(f"^'(?={cells.FORMULA_START})", "", name) for name in names]


def _under_groups(names: list[str], above: Row) -> list[str]:
    """The names with gaps filled from the row above. One that is repeated gets its group's in front."""
    counts, above = Counter(names), [*above, *[""] * len(names)]
    groups: Iterable[str] = accumulate(above, lambda group, cell: cell or group)
    return [
        f"{group} {name}".strip() if name and counts[name] > 1 else name or own
        for name, own, group in zip(names, above, groups, strict=False)
    ]


def _descriptions(rows: Sequence[Row], header: int, where: str) -> list[str]:
    """The second header row, if one describes the columns, as in downloads from data.census.gov."""
    names, (second, *body) = rows[header], [*rows[header + 1 : header + 200], ()]
    if not any(map(any, body)) or len(second) < len(names) - names[-1:].count("") or not second:
        return []
    are_tags = sum(map(bool, second)) > 1 and all(re.match("#[a-z]", cell) for cell in second if cell)  # HXL
    if not are_tags and any(name and not cell for name, cell in zip(names, second, strict=False)):
        return []
    if any(is_number(cell) or cell in numbers.MISSING_MARKS for cell in second):
        return []
    above_numbers = [
        cell
        for j, cell in enumerate(second)
        if 2 * sum(is_number(row[j]) for row in body[:20] if j < len(row)) >= sum(map(any, body[:20]))
    ]
    # An area whose values are all withheld would say so in one way, not in other words for each column.
    wordy = {cell for cell in above_numbers if re.search(r"[^\W\d_]{3}", cell)}
    is_sure = are_tags or "Geography" in second[:3] or any("!!" in cell for cell in second)
    if not is_sure and not (len(wordy) == len(above_numbers) >= 2 and any(" " in cell for cell in wordy)):
        return []
    warn(f"In {where}, the row below the column names describes them, and is not data: {listing(second, 3)}.")
    return list(second)


def require_distinct(names: Sequence[Hashable], where: str) -> None:
    """Refuse a table in which two columns have one name."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{where} has more than one column named {listing(repeated)}. Rename or remove one.")


def opens_notes(cell: str) -> bool:
    """Whether a cell that stands alone in its row says that only notes follow."""
    return re.match(_NOTES, cell, re.I) is not None


def is_footnote(cell: str, *, set_apart: bool) -> bool:
    """Whether the only cell of a row below the data is a note, and not an area without values."""
    return _FOOTNOTE.match(cell) is not None or (set_apart and len(cell.split()) >= 4)


@dataclass(frozen=True)
class Grid:
    """The cells below a header, by column: trimmed text, and what a workbook holds as numbers or dates.

    `lines` has the line or row number of each row, and `stored` maps a column's position to its cells
    that are not text; `text` is null in those cells. `described` is a second header row, and `first_is_text`
    says that the file marks its first column as text.
    """

    names: Sequence[str]
    text: Sequence[Column]
    lines: Ints
    stored: dict[int, Column] = field(default_factory=dict)
    described: Sequence[str] = ()
    first_is_text: bool = False

    def keep(self, rows: Bools) -> "Grid":
        """The grid with only the rows where the mask `rows` is true."""
        if rows.all():
            return self
        stored = {j: column.filter(rows) for j, column in self.stored.items()}
        text = [column.filter(rows) for column in self.text]
        return replace(self, text=text, lines=self.lines[rows], stored=stored)

    def filled(self) -> Ints:
        """The number of cells in each row that hold something."""
        counts = np.zeros(len(self.lines), np.int32)
        for column in (*self.text, *self.stored.values()):
            counts += np.asarray(pc.is_valid(column)) if column.null_count else 1
        return counts

    def are_alike(self, one: int, other: int) -> bool:
        """Whether two columns hold the same text, and nothing else."""
        return not {one, other} & self.stored.keys() and bool(self.text[one].equals(self.text[other]))

    def words(self, row: int) -> list[str]:
        """The text in one row."""
        return [cell for column in self.text if (cell := column[row].as_py()) is not None]


def to_frame(grid: Grid, reading: Reading, context: cells.Context, unit: str) -> pd.DataFrame:
    """The table in a grid, without empty rows, footnotes and totals. `unit` is "line" or "row"."""

    def typed(part: Grid) -> pd.DataFrame:
        return _typed(part, labels, kept, replace(context, place=lambda row: f"{unit} {part.lines[row]}"))

    filled = grid.filled()
    grid = _without_footnotes(grid.keep(filled > 0), filled[filled > 0], context.where, unit)
    if not len(grid.lines):
        raise InputError(f"{context.where} has no rows below its column names, {listing(grid.names)}.")
    if keys := published.eurostat_keys(grid.names):
        text = published.from_eurostat(keys, grid.text, context.where)
        stored = {j + len(keys) - 1: column for j, column in grid.stored.items()}
        grid = Grid([*keys, *grid.names[1:]], text, grid.lines, stored)
        context = replace(context, decimal=context.decimal or ".")
    named = [name or f"column_{j + 1}" for j, name in enumerate(grid.names)]
    labels = {*reading.labels(named), *named[: int(grid.first_is_text)], *keys}
    settled = reading.missing if isinstance(reading.missing, Mapping) else {}
    kept = {own for name, codes in settled.items() if not code_list(codes) for own in spellings(name, named)}
    grid = _without_units(grid, context.where, unit)
    for end in (-1, 0):
        grid = _without_total(grid, end, typed, context.where, unit)
    frame = typed(grid)
    for end in (-1, 0):
        if len(frame) > 4 and _sums(frame, end) >= 2:
            warn(
                f"In {context.where}, {unit} {grid.lines[end]} holds the sums of the other rows. "
                "It was kept: remove it if it is a total and not an area."
            )
    described = zip(named, grid.described, strict=False)
    return annotated(frame, {name: {"label": text} for name, text in described if text})


def _typed(
    grid: Grid, labels: Collection[Hashable], kept: Collection[Hashable], context: cells.Context
) -> pd.DataFrame:
    names = {
        j: name or f"column_{j + 1}"
        for j, name in enumerate(grid.names)
        if name or j in grid.stored or grid.text[j].null_count < len(grid.lines)
    }
    # The Census Bureau's service repeats a column that was asked for twice.
    place = {name: j for j, name in reversed(names.items())}
    names = {j: name for j, name in names.items() if j == place[name] or not grid.are_alike(j, place[name])}
    require_distinct(list(names.values()), context.where)
    text = {name: grid.text[j] for j, name in names.items()}
    stored = {names[j]: column for j, column in grid.stored.items()}
    for name in stored.keys() & set(labels):
        text[name] = pc.coalesce(text[name], _spelled(stored.pop(name)))
    columns = cells.typed_columns(text, labels, context, kept, among_numbers=stored)
    for name, column in stored.items():
        columns[name] = _merged(column, columns[name], text[name])
    series = {name: cells.to_series(column, is_label=name in labels) for name, column in columns.items()}
    return pd.DataFrame(series, copy=False)


def _merged(stored: Column, typed: Column, text: Column) -> Column:
    """One column from a workbook's numbers or dates and from what its text cells turned out to be."""
    if typed.null_count == len(typed):
        whole = pa.types.is_floating(stored.type) and (pc.max(pc.abs(stored)).as_py() or 0) < 2**53
        return (whole and numbers.cast(stored, pa.int64())) or stored
    if pa.types.is_floating(stored.type) and not pa.types.is_string(typed.type):
        return pc.coalesce(stored, pc.cast(typed, pa.float64(), safe=False))
    return pc.coalesce(typed if pa.types.is_string(typed.type) else text, _spelled(stored))


def _spelled(stored: Column) -> Column:
    return pa.array([None if cell is None else spell(cell) for cell in stored.to_pylist()], pa.string())


def spell(cell: object) -> str:
    """A cell of a workbook as text: 1001 and not 1001.0, TRUE, 2024-01-31."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return cells.trim(cell) if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")


def _without_footnotes(grid: Grid, filled: Ints, where: str, unit: str) -> Grid:
    full, count = np.flatnonzero(filled > 1), len(filled)
    if not len(full):
        return grid
    first = max(count - _MOST_NOTES, 1)
    apart = (first + np.flatnonzero(np.diff(grid.lines[first - 1 :]) > 1)).tolist()
    for row in sorted({*apart, *range(full[-1] + 1, count)}):
        if (words := grid.words(row)) and (
            is_footnote(words[0], set_apart=row in apart)
            if row > full[-1]
            else (filled[row] == 1 and opens_notes(words[0])) or _is_prose(grid, row)
        ):
            report_footnotes(words[0], count - row, f"{unit} {grid.lines[row]}", where)
            return grid.keep(np.arange(count) < row)
    return grid


def _is_prose(grid: Grid, start: int) -> bool:
    """Whether the numbers end before this row, and each row from here on has a sentence."""

    def has_number(row: int) -> bool:
        return any(own[row].is_valid for own in grid.stored.values()) or any(map(is_number, grid.words(row)))

    return has_number(start - 1) and all(
        not has_number(row) and len(grid.words(row)) <= 2 and any(w.count(" ") >= 4 for w in grid.words(row))
        for row in range(start, len(grid.lines))
    )


def report_footnotes(text: str, count: int, place: str, where: str) -> None:
    """Say that the last rows were not taken as data."""
    warn(f"In {where}, {counted(count, 'row')} of footnotes left out, from {place}: {quoted(text)}.")


def _without_units(grid: Grid, where: str, unit: str) -> Grid:
    """Drop a first row that has words, such as EUR or %, above numbers and nothing else, not even a label."""
    words = grid.words(0)
    if len(grid.lines) < 3 or any(column[0].is_valid for column in grid.stored.values()):
        return grid
    if any(re.match(r"[-+]?[.,]?\d", word) or word in numbers.MISSING_MARKS for word in words):
        return grid
    below = [text[1:200] for text in grid.text if text[0].is_valid]
    has_label = not all(numbers.survey(text).is_numeric for text in below)
    if has_label or len(words) == len(grid.text):
        return grid
    warn(f"In {where}, {unit} {grid.lines[0]} was taken for a row of units and left out: {listing(words)}.")
    return grid.keep(grid.lines != grid.lines[0])


def _without_total(
    grid: Grid, end: int, typed: Callable[[Grid], pd.DataFrame], where: str, unit: str
) -> Grid:
    """Drop the first or last row if it is called a total and is one; if it is only called so, say that."""
    words = [word for word in grid.words(end) if _TOTAL.fullmatch(word)] if len(grid.lines) > 2 else []
    if not words or sum(pc.sum(pc.equal(text, words[0]), min_count=0).as_py() for text in grid.text) > 1:
        return grid
    found = f"In {where}, {unit} {grid.lines[end]} ({quoted(words[0])})"
    with silenced():
        is_sum = _sums(typed(grid), end) > 0
    if not is_sum:
        warn(f"{found} looks like a total, but is not the sum of the others. Remove it if it is no area.")
        return grid
    warn(f"{found} holds the totals of the other rows and was left out.")
    return grid.keep(grid.lines != grid.lines[end])


def _sums(frame: pd.DataFrame, row: int) -> int:
    """In how many columns the first (0) or last (-1) `row` holds the sum of the others, up to rounding."""
    count = 0
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "iuf":
            continue
        values = frame[name].to_numpy(float, na_value=np.nan)
        own, others = values[row], values[:-1] if row else values[1:]
        with np.errstate(over="ignore", invalid="ignore"):
            total = others.sum()
            total = total if math.isfinite(total) else others[np.isfinite(others)].sum()
        if own != 0 and math.isclose(own, total, rel_tol=2e-3):
            count += int(np.count_nonzero(others[np.isfinite(others)]) > 1)
    return count
