"""A file's bytes, uncompressed, and its format as its content shows it."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from smallarea.base import limits
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.notes import warn
from smallarea.inputs.codebook import Missing

# From the names of a table's columns, those that hold labels.
LabelChoice = Callable[[Sequence[Hashable]], Collection[Hashable]]

_BLOCK = 1 << 24
_COMPRESSIONS: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}
_ZIP = b"PK\x03\x04"
_SIGNATURES = {
    "workbook": (_ZIP, b"\xd0\xcf\x11\xe0"),
    "parquet": (b"PAR1\x15", b"PAR1\x00"),
    "arrow": (b"ARROW1\x00",),
    "dta": (b"<stata_dta>", *(bytes([v, order, 1]) for v in range(104, 116) for order in (1, 2))),
    "sav": (b"$FL2", b"$FL3"),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "xport": (b"HEADER RECORD*******LIB",),
    "r": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00", b"A\n2\n", b"A\n3\n"),
}
_JSON = rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*((//|```).*\s+)*(\{\s*["}]|\[\s*[\[{\]])'
_NOT_TABLES = {
    "a PDF document": (b"%pdf-",),
    "a web page or XML": (b"<!doctype", b"<html", b"<?xml", b"<table"),
    "a database or GeoPackage": (b"sqlite format",),
    "a picture": (b"\x89png", b"\xff\xd8\xff"),
    "a pointer to a file in Git LFS": (b"version https://git-lfs",),
}
_SUFFIXES = {
    ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods", ".parquet", ".feather", ".dta", ".sav", ".zsav",
    ".por", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".json", ".jsonl",
}  # fmt: skip
# What the Census Bureau, Statistics Canada and the World Bank pack beside a table.
_ABOUT_DATA = re.compile(r"meta(data)?[._]|notes\.|readme|starting_row", re.I)


@dataclass(frozen=True)
class Reading:
    """How a file of the format `kind` is to be read. The rest is as in `read_file`."""

    kind: str
    labels: LabelChoice
    encoding: str | None = None
    decimal: str | None = None
    sheet: object = None
    value_labels: bool = True
    limited: bool = True
    missing: Missing = None


@dataclass(frozen=True)
class Source:
    """A file, or one `member` of a zip archive."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return repr(str(self.path)) if self.member is None else f"{self.member!r} in {str(self.path)!r}"

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """A binary stream of the uncompressed content."""
        with self.path.open("rb") as file:
            start = file.read(10)
            file.seek(0)
            if self.member is not None:
                with zipfile.ZipFile(file) as archive, archive.open(self.member) as stream:
                    yield stream
            elif openers := [opener for marks, opener in _COMPRESSIONS.items() if start.startswith(marks)]:
                with openers[0](file) as stream:
                    yield stream
            else:
                yield file

    def head(self, size: int) -> bytes:
        """The first bytes of the uncompressed content."""
        with self.open() as stream:
            return stream.read(size)

    def read(self) -> bytes:
        """All the uncompressed content, unless it expands past the limit."""
        with self.open() as stream:
            if isinstance(stream, io.BufferedReader):
                return stream.read()
            if self.member is not None:
                require_small_archive(self, self.member)
                return b"".join(iter(lambda: stream.read(_BLOCK), b""))
            # These formats declare no size. Large content is measured first, without being kept.
            last, size = b"", 0
            while block := stream.read(_BLOCK):
                last, size = block, size + len(block)
                require_expandable(size, self)
        return last if size == len(last) else self.head(size)


def existing_file(path: str | os.PathLike[str]) -> Path:
    """The path of an ordinary file; for anything else, an error that offers the nearest name."""
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise InputError(f"{str(file)!r} is a folder. Give the path of a file in it.")
    if not os.path.exists(file):
        raise no_such_file(file)
    if not file.is_file():
        raise InputError(f"{str(file)!r} is a pipe or a device. Save its content to a file, and give that.")
    return file


def no_such_file(path: str | os.PathLike[str], remedy: str = "") -> InputError:
    """The error for a file that is not there."""
    file = Path(path)
    try:
        others = os.listdir(file.parent)[:5000]
    except (OSError, ValueError):
        others = []
    return InputError(f"There is no file {str(file)[:300]!r}.{did_you_mean(file.name, others)}{remedy}")


def locate(path: str | os.PathLike[str], member: object = None) -> Source:
    """Check that a file exists. In a zip archive that is not a workbook, pick its data file or `member`."""
    file = existing_file(path)
    source = Source(file)
    with explained(source), file.open("rb") as stream:
        if stream.read(4) != _ZIP:
            return source
        with zipfile.ZipFile(stream) as archive:
            names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        return source
    return Source(file, _data_member(names, member, source))


def _data_member(names: list[str], wanted: object, archive: Source) -> str:
    files = [n for n in names if not n.endswith("/") and not PurePosixPath(n).name.startswith(".")]
    if isinstance(wanted, str) and wanted in files:
        return wanted
    tables = [name for name in files if PurePosixPath(name).suffix.lower() in _SUFFIXES]
    data = [name for name in tables if not _ABOUT_DATA.search(PurePosixPath(name).name)]
    if len(tables) > len(data) == 1:
        warn(f"Of the files in {archive}, {data[0]!r} was read. The others seem to describe it.")
        return data[0]
    if len(tables) != 1:
        raise InputError(
            f"The archive {archive} holds {listing(files) or 'no file'}. "
            "Unpack it, or name one data file with sheet=."
        )
    return tables[0]


def format_of(source: Source) -> str:
    """The format, whatever the file's name says: "text", "json", "por" or a key of `_SIGNATURES`."""
    start = source.head(512)
    if not start:
        raise InputError(f"The file {source} is empty. Save or copy it again.")
    for name, marks in _SIGNATURES.items():
        if start.startswith(marks):
            return name
    if b"SPSS PORT FILE" in start:
        return "por"
    if re.match(_JSON, start.replace(b"\0", b"")):
        return "json"
    for what, marks in _NOT_TABLES.items():
        if start.removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith(marks):
            raise InputError(f"{source} is {what}, not a table. Save the table as CSV, xlsx or Parquet.")
    return "text"


def require_expandable(size: int, source: Source) -> None:
    """Refuse compressed content of `size` bytes when that is past the limit."""
    remedy = f"{source} expands to that much or more. Save the table as plain CSV or Parquet."
    limits.require_within(size, limits.EXPANDED_BYTES, "bytes", remedy)


def require_small_archive(source: Source, member: str | None = None) -> None:
    """Refuse a zip archive, or its `member`, that declares a size past the limit."""
    with zipfile.ZipFile(source.path) as archive:
        parts = archive.infolist() if member is None else [archive.getinfo(member)]
    require_expandable(sum(part.file_size for part in parts), source)


@contextmanager
def explained(source: Source) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an `InputError` that names the file."""
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit, Warning):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {source}: permission denied. Close it in other programs.") from error
    except BaseException as error:  # A panic in the Rust workbook parser is not an Exception.
        detail = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"Cannot read {source} ({detail}). It may be cut short, damaged or protected by a password. "
            "Save or copy it again."
        ) from error
