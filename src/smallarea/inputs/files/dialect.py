"""How a text file is written, as far as its head shows."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest

from smallarea.base.errors import InputError
from smallarea.inputs.files import cells, encodings, layout, numbers
from smallarea.inputs.files.source import explained, locate

HEAD_BYTES = 1 << 20
_HEAD_ROWS = 200


@dataclass(frozen=True)
class Dialect:
    """The way of writing of a text file.

    `header_line` is the number, from 1, of the line on which the column names end, and so the number
    of lines to skip. `names` has a name, perhaps empty, for each field of a row. `decimal` is None
    when the head proves no mark. `padded` says that spaces stand between separators and quotes, or
    align the columns, which Arrow's parser does not expect. `quoted_first` says that the file puts
    its first column in quotes and its numbers not, and so marks that column as text. `described` is a second
    header row.
    """

    encoding: str
    separator: str
    decimal: str | None
    header_line: int
    names: tuple[str, ...]
    padded: bool = False
    quoted_first: bool = False
    described: tuple[str, ...] = ()


def sniff(path: str | os.PathLike[str], *, encoding: str | None = None) -> Dialect:
    """The dialect of a text file, which may be compressed, from its first megabyte."""
    source = locate(path)
    with explained(source):
        head = source.head(HEAD_BYTES)
    where, whole = str(source), len(head) < HEAD_BYTES
    encoding = encoding or encodings.detect_encoding(head, where, whole=whole)
    return dialect_of(encodings.decode(head, encoding, where, whole=whole), encoding, where, whole)


def dialect_of(head: str, encoding: str, where: str, whole: bool) -> Dialect:
    """The dialect of a text that starts with `head`, or is `head` if `whole`."""
    lines = list(islice(io.StringIO(head, newline=""), _HEAD_ROWS + 1))
    if len(lines) > 1 and (not whole or len(lines) > _HEAD_ROWS):
        lines.pop()
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0].strip("\r\n"), re.I) if lines else None
    lines = [
        "\n" if line.startswith("```") or (declared and i == 0) else line for i, line in enumerate(lines)
    ]
    try:
        separator = declared[1] if declared else _separator(lines)
        numbered = list(_rows(lines, separator))
    except csv.Error as error:
        raise InputError(f"{where} is not a table: {error}. Look for a quote that is not closed.") from error
    rows = [row for _, row in numbered]
    header, names, described = layout.heading(rows, where)
    header_line = numbered[header][0]
    body = [row for row in rows[header + 1 :] if any(row)]
    data = [line for line in lines[header_line:] if line.strip(separator + " \r\n")]
    starts_quoted = bool(data) and all(line.startswith('"') for line in data)
    if starts_quoted and separator != "," and all(len(row) == len(names) + 1 and row[-1] for row in body):
        names.insert(0, "")  # R writes no name above its row names.
    columns = map(cells.column_of, zip_longest(*body))
    mark = re.escape(separator)
    bare_number = re.compile(rf"{mark}-?\d+[.{',' * (separator != ',')}]\d[^\"{mark}]*({mark}|$)")
    return Dialect(
        encoding,
        separator,
        cells.usual_decimal([numbers.survey(column) for column in columns]),
        header_line,
        tuple(names),
        padded=separator == " " or any(f'{separator} "' in line for line in data),
        quoted_first=starts_quoted and any(map(bare_number.search, data)),
        described=tuple(described),
    )


def _rows(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's trimmed cells, and the number of the line on which it ends."""
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cells.trim(cell) for cell in row]


def _separator(lines: list[str]) -> str:
    """The separator that gives the most rows of one width. The comma loses ties: it also marks decimals."""
    blocks = {separator: _block(lines, separator) for separator in "\t;|,"}
    best = max(blocks, key=lambda separator: len(blocks[separator]))
    block, filled = blocks[best], sum(bool(line.strip()) for line in lines)
    has_names = bool(block) and not any(cell[-1:].isdigit() for cell in block[0][:-1])
    if (best != "," or has_names) and 4 * len(block) >= filled:
        return best
    spaced = _block(lines, " ")
    if len(spaced) > len(block) and _has_numbers(spaced):
        return " "
    if best == "," and len(block) < filled and all(layout.is_number(",".join(row)) for row in block):
        return "\t"  # One column of numbers with decimal commas.
    return best if block else "\t"


def _has_numbers(rows: list[list[str]]) -> bool:
    return len(rows) > 1 and all(any(map(layout.is_number, row)) for row in rows[1:3])


def _block(lines: list[str], separator: str) -> list[list[str]]:
    """The rows of the usual width, from where two of them first follow each other."""
    try:
        rows = [row for _, row in _rows(lines, separator) if any(row)]
    except csv.Error:
        return []
    widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
    if not widths:
        return []
    width = widths.most_common(1)[0][0]
    fits = [len(row) == width for row in rows] + [True]
    start = next((i for i in range(len(rows)) if fits[i] and fits[i + 1]), 0)
    block = [row for row in rows[start:] if len(row) == width]
    lacks_row_name = start > 0 and len(rows[start - 1]) == width - 1 > 1 and separator != ","
    return [rows[start - 1], *block] if lacks_row_name else block
