"""A census that may be larger than memory, as pieces that can be read apart from each other."""

import glob
import os
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from smallarea.base import sources
from smallarea.base.arrays import Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows, no_such_column
from smallarea.inputs.files.cells import to_series
from smallarea.inputs.files.encodings import check_encoding
from smallarea.inputs.files.layout import require_distinct
from smallarea.inputs.files.overrides import override
from smallarea.inputs.files.source import existing_file, explained, format_of, locate
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.tables import load_table, read_file

CHUNK_ROWS = 250_000
# A smaller text file is read whole, which forgives more: footnotes, padding, rows of unequal width.
WHOLE_TEXT_BYTES = 1 << 24
_BLOCK_BYTES = 1 << 22  # Arrow reads dozens of blocks ahead
_DATA_SUFFIXES = {
    ".parquet", ".parq", ".pq", ".csv", ".tsv", ".feather", ".arrow", ".dta", ".sav", ".sas7bdat", ".xlsx",
    ".rds", ".gz", ".bz2", ".xz", ".zip", ".part", "",
}  # fmt: skip
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"

Chunks = Iterator[tuple[pd.DataFrame, Rows]]


class Piece(Protocol):
    """A part of a census that one worker reads. It pickles."""

    @property
    def size(self) -> float:
        """Its rows, or a guess at them: for progress bars only."""

    def chunks(self) -> Chunks:
        """Frames of bounded size with the wanted columns, each with how messages name its rows."""


@dataclass(frozen=True)
class Census:
    """The `pieces` of a census. `untyped` says that some labels come as text though they may be integers."""

    pieces: Sequence[Piece]
    untyped: bool = False

    def chunks(self) -> Chunks:
        """The chunks of all pieces, one after the other."""
        for piece in self.pieces:
            yield from piece.chunks()

    def unite(self, found: Sequence[pd.Index]) -> tuple[list[Ints], pd.Index]:
        """From the distinct labels of each chunk: their places among all labels, and those, sorted."""
        kinds = {labels.dtype.kind for labels in found}
        if len(kinds) > 1 and not kinds <= set("iuf"):
            found = [labels.astype(str) for labels in found]
        codes, labels = pd.factorize(found[0].append(list(found[1:])))
        is_text = labels.inferred_type == "string"
        if self.untyped and is_text and labels.str.fullmatch("0|-?[1-9][0-9]{0,17}").all():
            labels = labels.astype("int64")
        ranks = label_ranks(labels)
        places = np.split(ranks[codes], np.cumsum([len(part) for part in found])[:-1])
        return places, labels[np.argsort(ranks)].rename(found[0].name)


def open_census(
    census: Any, columns: Mapping[Any, str], labels: Sequence[Any] = (), also: Container[Any] = ()
) -> Census:
    """Split a census into pieces, and check that it has the columns as far as that needs no reading.

    Args:
        census: A table; the path of a file or folder, a pattern such as "parts/*.csv" or a list of paths;
            or a Dask frame. Folders named `column=value` supply that column.
        columns: The columns to read, each with the argument that asked for it.
        labels: Those among them that hold labels or categories, which text files keep as typed.
        also: Further columns, to read where the census has them.
    """
    wanted = _Wanted(dict(columns), tuple(name for name in labels if name in columns or name in also), also)
    if isinstance(census, str | os.PathLike | list | tuple):
        pieces = [piece for path, keys in _files(census) for piece in _file_pieces(path, keys, wanted)]
        return Census(pieces, untyped=any(piece.untyped for piece in pieces))
    if hasattr(census, "collect_schema") and hasattr(
        census, "collect"
    ):  # polars can then skip the other columns
        present = census.collect_schema().names()
        wanted.require(present, "the census")
        census = census.select(wanted.among(present))
    if hasattr(census, "to_delayed") and hasattr(census, "npartitions"):
        frame = census.reset_index() if census.index.name in set(columns) - set(census.columns) else census
        wanted.require(frame.columns, "the census")
        parts = frame[wanted.among(frame.columns)].to_delayed()
        return Census([Partition(part, f"partition {i} of the census") for i, part in enumerate(parts)])
    frame = load_table(census, "census", labels=labels)
    wanted.require(frame.columns, "the census")
    frame = frame[wanted.among(frame.columns)]
    starts = range(0, len(frame), CHUNK_ROWS)
    return Census([Partition(frame.iloc[at : at + CHUNK_ROWS], "the census", at + 1) for at in starts])


@dataclass(frozen=True, eq=False)
class Partition:
    """Some rows in memory, or Dask's promise of them. `first` is the number of the first."""

    frame: Any
    source: str
    first: int = 1

    @property
    def size(self) -> float:
        return len(self.frame) if isinstance(self.frame, pd.DataFrame) else CHUNK_ROWS

    def chunks(self) -> Chunks:
        frame = self.frame if isinstance(self.frame, pd.DataFrame) else self.frame.compute()
        return _sliced(frame, self.source, self.first)


@dataclass(frozen=True)
class _Wanted:
    columns: Mapping[Any, str]
    labels: tuple[Any, ...]
    also: Container[Any] = ()

    def among(self, present: Any) -> list[Any]:
        needed = [name for name in self.columns if name in present]
        return needed + [name for name in present if name in self.also and name not in self.columns]

    def require(self, present: Any, source: str) -> None:
        for name, argument in self.columns.items():
            if name not in present:
                raise no_such_column(name, present, source, argument)


@dataclass(frozen=True)
class _File:
    """A file, or some `row_groups` of one. `keys` are the columns that its folders' names give."""

    path: Path
    kind: str  # "parquet", "stream" or "whole"
    wanted: _Wanted
    keys: Mapping[str, str | None] = field(default_factory=dict)
    row_groups: tuple[int, ...] = ()
    first: int = 1
    options: Mapping[str, Any] = field(default_factory=dict)  # of `read_table`
    size: float = 1.0

    @property
    def source(self) -> str:
        return f"the census file {str(self.path)!r}"

    @property
    def untyped(self) -> bool:
        return self.kind == "stream" or bool(self.keys)

    def chunks(self) -> Chunks:
        first = self.first
        for frame in {"parquet": self._parquet, "stream": self._stream, "whole": self._whole}[self.kind]():
            for name, value in self.keys.items():
                if self.wanted.among([name]) and name not in frame.columns:
                    frame[name] = pd.Series(value, index=frame.index, dtype="str")
            yield from _sliced(frame, self.source, first)
            first += len(frame)

    def stored(self, present: Sequence[Any]) -> list[Any]:
        """The wanted columns that the file itself holds. At least one, so that its rows can be counted."""
        self.wanted.require([*present, *self.keys], self.source)
        return self.wanted.among(present) or list(present[:1])

    def _parquet(self) -> Iterator[pd.DataFrame]:
        from pyarrow import parquet

        # Without a buffer, Arrow would hold a whole row group, and that may be the whole file.
        with (
            explained(locate(self.path)),
            pa.OSFile(str(self.path)) as raw,
            parquet.ParquetFile(raw, buffer_size=1 << 20, pre_buffer=False) as file,
        ):
            names = self.stored(file.schema_arrow.names)
            for batch in file.iter_batches(CHUNK_ROWS, self.row_groups, names, use_threads=False):
                yield pd.DataFrame(
                    {name: to_series(batch[name], is_label=name in self.wanted.labels) for name in names},
                    copy=False,
                )

    def _stream(self) -> Iterator[pd.DataFrame]:
        from smallarea.inputs.files.dialect import sniff
        from smallarea.inputs.files.stream import stream_text

        encoding, decimal = map(self.options.get, ("encoding", "decimal"))
        dialect = sniff(self.path, encoding=encoding and check_encoding(encoding))
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        dialect = replace(dialect, decimal=decimal or dialect.decimal)
        held: list[pd.DataFrame] = []
        columns, labels = self.stored(dialect.names), self.wanted.labels
        for block in stream_text(self.path, columns, text=labels, dialect=dialect, block_bytes=_BLOCK_BYTES):
            if held and sum(map(len, held)) + len(block) > CHUNK_ROWS:
                yield pd.concat(held, ignore_index=True)
                held = []
            held.append(block)
        if held:
            yield pd.concat(held, ignore_index=True)

    def _whole(self) -> Iterator[pd.DataFrame]:
        frame = read_file(self.path, lambda _: self.wanted.labels, **self.options, limited=False)
        yield frame[self.stored(list(frame.columns))]


def _sliced(frame: pd.DataFrame, source: str, first: int) -> Chunks:
    for start in range(0, len(frame), CHUNK_ROWS):
        yield frame.iloc[start : start + CHUNK_ROWS].reset_index(drop=True), Rows(source, first=first + start)


def _files(census: Any) -> list[tuple[Path, dict[str, str | None]]]:
    """Each file, with the columns that the names of its folders give."""
    files: list[tuple[Path, dict[str, str | None]]] = []
    for given in census if isinstance(census, list | tuple) else [census]:
        if not isinstance(given, str | os.PathLike):
            raise InputError(
                f"A list given as census must hold paths, not a {type(given).__name__}. "
                "Join frames with pd.concat."
            )
        if not os.fspath(given):  # It would stand for the current folder.
            raise InputError("The path of the census is empty. Give a file or a folder.")
        path = os.path.abspath(os.path.expanduser(given))
        matches = [] if os.path.exists(path) else sorted(glob.glob(path))
        for match in map(Path, matches or [path]):
            sources.record(match)
            files += _in_folder(match) if os.path.isdir(match) else [(existing_file(match), {})]
    real = pd.Index([os.path.realpath(path) for path, _ in files], dtype=object)
    if not real.is_unique:
        raise InputError(f"The census has {listing(real[real.duplicated()])} twice. Give each file once.")
    return files


def _in_folder(folder: Path) -> list[tuple[Path, dict[str, str | None]]]:
    """The data files below a folder. As in Spark and Arrow, names that start with . or _ do not count."""
    paths = []
    for parent, folders, names in os.walk(folder, onerror=_refuse_folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        paths += [Path(parent, name) for name in names if not name.startswith((".", "_", "~$"))]
    paths.sort()
    data = [path for path in paths if path.suffix.lower() in _DATA_SUFFIXES]
    data = data or [path for path in paths if path.suffix.lower() in (".txt", ".dat")]
    if not data:
        raise InputError(f"The census folder {str(folder)!r} holds no Parquet or CSV file.")
    if others := [path.name for path in sorted(set(paths) - set(data))]:
        warn(f"In the census folder {str(folder)!r}, {listing(others)} did not count as data.")
    if (copies := pd.Index(map(_without_suffixes, data), dtype=object).duplicated(keep=False)).any():
        names = [data[i].name for i in np.flatnonzero(copies)]
        warn(
            f"In the census folder {str(folder)!r}, {listing(names)} all count as parts of the census. If "
            "one is a copy of another, its units count twice: remove it."
        )
    return [(path, _keys(path.relative_to(folder))) for path in data]


def _without_suffixes(path: Path) -> Path:
    while path.suffix and path.suffix.lower() in _DATA_SUFFIXES:
        path = path.with_suffix("")
    return path


def _refuse_folder(error: OSError) -> None:
    raise InputError(f"Cannot list the census folder {error.filename!r}: {error.strerror}.") from error


def _keys(relative: Path) -> dict[str, str | None]:
    pairs = [part.split("=", 1) for part in relative.parts[:-1] if "=" in part]
    return {unquote(name): None if value == _NULL_PARTITION else unquote(value) for name, value in pairs}


def _file_pieces(path: Path, keys: Mapping[str, str | None], wanted: _Wanted) -> list[_File]:
    file = locate(path)
    sources.record(file.path)
    # A command's reading options are looked up now, as the piece may be read in another thread or process.
    options = {name: override(path, name) for name in ("encoding", "decimal", "sheet")}
    with explained(file):
        kind = format_of(file)
        head = file.head(WHOLE_TEXT_BYTES + 1) if kind == "text" else b""
        size = path.stat().st_size * (head.count(b"\n") / len(head) if head else 0.01)
        if len(head) > WHOLE_TEXT_BYTES:
            return [_File(path, "stream", wanted, keys, options=options, size=size)]
        with path.open("rb") as raw:
            if kind != "parquet" or raw.read(4) != b"PAR1":
                return [_File(path, "whole", wanted, keys, options=options, size=size)]
        return _parquet_pieces(path, keys, wanted)


def _parquet_pieces(path: Path, keys: Mapping[str, str | None], wanted: _Wanted) -> list[_File]:
    """Runs of row groups that hold about a chunk of rows each."""
    from pyarrow import parquet

    with pa.OSFile(str(path)) as raw, parquet.ParquetFile(raw) as file:
        schema, metadata = file.schema_arrow, file.metadata
    require_distinct(schema.names, repr(str(path)))
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    if any(isinstance(index, dict) and index["name"] in wanted.columns for index in indexes):
        return [_File(path, "whole", wanted, keys)]  # pandas stores such a column as its two ends alone
    _File(path, "parquet", wanted, keys).stored(schema.names)
    sizes = np.array([metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)], dtype=int)
    before = np.cumsum(sizes) - sizes
    runs = np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(before // CHUNK_ROWS)) + 1)
    return [
        _File(
            path, "parquet", wanted, keys, tuple(run.tolist()), int(before[run[0]]) + 1, size=sizes[run].sum()
        )
        for run in runs
        if len(run)
    ]
