"""The GAL format of neighbour lists: a header, then for each area its label and count, and its neighbours."""

import shlex
from pathlib import Path

from smallarea.base import sources
from smallarea.base.errors import InputError, counted, quoted
from smallarea.inputs.files.encodings import check_encoding, decode, detect_encoding
from smallarea.inputs.files.overrides import overrides, report_unused


def read_gal(path: Path, encoding: str | None = None) -> list[tuple[str, list[str]]]:
    """Each area with its neighbours, as typed. A label with spaces stands in double quotes."""
    sources.record(path)
    options, data, where = overrides(path), path.read_bytes(), repr(str(path))
    known = options.pop("encoding")
    report_unused(options, where)
    given = known if encoding is None else encoding
    text = decode(
        data, detect_encoding(data, where) if given is None else check_encoding(given), where
    ).rstrip("\x1a")
    lines = ((number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip())
    header = next(lines, (1, ""))[1].split()
    stated = header[:1] if len(header) == 1 else header[1:2]
    if not stated or not stated[0].isdecimal():
        raise InputError(f"{path.name!r} is not a GAL file: its first line must give the number of areas.")
    records = []
    for number, line in lines:
        fields = _fields(line, number, path)
        if len(fields) != 2 or not fields[1].isdecimal():
            raise InputError(
                f"Line {number} of {path.name!r} must give an area and its number of neighbours, but is "
                f"{quoted(line.strip())}. A label with spaces needs double quotes."
            )
        area, count = fields[0], int(fields[1])
        below, listed = next(lines, (number, "")) if count else (number, "")
        neighbors = _fields(listed, below, path)
        if len(neighbors) != count:
            raise InputError(
                f"Line {number} of {path.name!r} gives area {quoted(area)} {counted(count, 'neighbour')}, "
                f"but {len(neighbors)} follow."
            )
        records.append((area, neighbors))
    if len(records) != int(stated[0]):
        raise InputError(
            f"{path.name!r} announces {counted(int(stated[0]), 'area')} but lists {len(records):,}. "
            "The file may be cut short."
        )
    return records


def _fields(line: str, number: int, path: Path) -> list[str]:
    if '"' not in line:
        return line.split()
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.quotes, lexer.escape, lexer.commenters = True, '"', "", ""
    try:
        return list(lexer)
    except ValueError as error:
        raise InputError(
            f"Line {number} of {path.name!r} has a quotation mark that is not closed."
        ) from error
