"""A census that may be larger than memory, as pieces that can be read apart from each other."""

import glob
import os
from collections.abc import Collection, Container, Hashable, Iterator, Mapping, Sequence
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
from smallarea.base.types import Table
from smallarea.inputs.columns import KeptRows, Rows, is_missing, whole_codes
from smallarea.inputs.files.cells import to_series
from smallarea.inputs.files.coded import missing_by_column, with_missing
from smallarea.inputs.files.dialect import sniff
from smallarea.inputs.files.encodings import check_encoding
from smallarea.inputs.files.layout import require_distinct
from smallarea.inputs.files.numbers import check_decimal
from smallarea.inputs.files.overrides import overrides
from smallarea.inputs.files.source import existing_file, explained, format_of, locate
from smallarea.inputs.files.stream import stream_text
from smallarea.inputs.key import Key, joined, parts, split
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.names import no_such_column, renamed, spellings, stored_name
from smallarea.inputs.tables import is_from, load_table, read_file

CHUNK_ROWS = 250_000
# A smaller text file is read whole, which forgives more: footnotes, padding, rows of unequal width.
WHOLE_TEXT_BYTES = 1 << 24
_BLOCK_BYTES = 1 << 22  # Arrow reads dozens of blocks ahead
_DATA_SUFFIXES = {
    ".parquet", ".parq", ".pq", ".csv", ".tsv", ".feather", ".arrow", ".dta", ".sav", ".sas7bdat", ".xlsx",
    ".rds", ".gz", ".bz2", ".xz", ".zip", ".part", "",
}  # fmt: skip
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TRUTHS = {"true": True, "false": False}
# Tables that keep superseded files beside the current ones, each known by something in its folder.
_VERSIONED = {
    "_delta_log": "a Delta Lake table",
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json*": "an Iceberg table",
    "snapshot/snapshot-*": "a Paimon table",
    "_spark_metadata": "the output of a Spark stream",
    "delta_[0-9]*_[0-9]*": "a transactional Hive table",
}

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
        name = found[0].name
        levels = [self._one_type(level) for level in zip(*map(split, found), strict=True)]
        codes, labels = pd.factorize(joined(levels, name) if isinstance(name, Key) else levels[0])
        ranks = label_ranks(labels)
        places = np.split(ranks[codes], np.cumsum([len(part) for part in found])[:-1])
        return places, labels[np.argsort(ranks)].rename(name)

    def _one_type(self, found: Sequence[pd.Index]) -> pd.Index:
        found = [labels for labels in found if len(labels)] or found
        kinds = {labels.dtype.kind for labels in found}
        if len(kinds) > 1 and not kinds <= set("iuf"):
            found = [labels.astype(str) for labels in found]
        labels = found[0].append(list(found[1:]))
        is_text = self.untyped and labels.inferred_type == "string"
        are_integers = is_text and labels.str.fullmatch("0|-?[1-9][0-9]{0,17}").all()
        return labels.astype("int64") if are_integers else labels


@dataclass(frozen=True, eq=False)
class CensusView:
    """A census whose columns are `stored` under other names, less the rows with a gap in the `complete` ones.

    `head` is its first chunk with all columns, if that is at hand.
    """

    census: object
    stored: Mapping[Hashable, Hashable] = field(default_factory=dict)
    complete: tuple[Hashable, ...] = ()
    head: tuple[pd.DataFrame, Rows] | None = None


class _Everything:
    def __contains__(self, name: object) -> bool:
        return True


EVERYTHING = _Everything()


def open_census(
    census: Table,
    columns: Mapping[Hashable, str],
    labels: Sequence[Hashable] = (),
    also: Container[Hashable] = (),
) -> Census:
    """Split a census into pieces, and check that it has the columns as far as that needs no reading.

    Args:
        census: A table; the path of a file or folder, a pattern such as "parts/*.csv" or a list of paths;
            or a Dask frame. Folders named `column=value` supply that column.
        columns: The columns to read, each with the argument that asked for it. The chunks spell them so.
        labels: Those among them that hold labels or categories, which text files keep as typed.
        also: Further columns, to read where the census has them.
    """
    view = census if isinstance(census, CensusView) else CensusView(census)
    census, roles = view.census, {part: role for name, role in columns.items() for part in parts(name)}
    roles = roles | {name: "part of the formula" for name in view.complete if name not in roles}
    wanted = _Wanted(roles, tuple(parts(*labels)), also, view.stored, view.complete)
    if isinstance(census, str | os.PathLike | list | tuple):
        pieces = [piece for path, keys in _files(census) for piece in _file_pieces(path, keys, wanted)]
        return Census(pieces, untyped=any(piece.untyped for piece in pieces))
    if is_from(census, "polars", "LazyFrame"):  # polars can then skip the other columns
        census = census.select(list(wanted.among(census.collect_schema().names(), "the census")))
    if is_from(census, "dask_expr", "DataFrame") or is_from(census, "dask", "DataFrame"):
        frame = census.reset_index() if census.index.name in set(roles) - set(census.columns) else census
        partitions = enumerate(frame[list(wanted.among(frame.columns, "the census"))].to_delayed())
        return Census([Partition(part, f"partition {i} of the census", 1, wanted) for i, part in partitions])
    frame = load_table(census, "census", labels=wanted.labels_among, kept=False)
    frame = frame[list(wanted.among(frame.columns, "the census"))]
    starts = range(0, len(frame), CHUNK_ROWS)
    return Census([Partition(frame.iloc[i : i + CHUNK_ROWS], "the census", i + 1, wanted) for i in starts])


@dataclass(frozen=True)
class _Wanted:
    """The arguments of `open_census`, and of its `CensusView`."""

    columns: Mapping[Hashable, str]
    labels: tuple[Hashable, ...] = ()
    also: Container[Hashable] = EVERYTHING
    stored: Mapping[Hashable, Hashable] = field(default_factory=dict)
    complete: tuple[Hashable, ...] = ()

    def among(self, present: Collection[Hashable], source: str) -> dict[Hashable, Hashable]:
        """The columns to read, each with the name that it is to have."""
        names: dict[Hashable, Hashable] = {}
        free = [own for own in present if own not in self.columns]
        for name, argument in self.columns.items():
            own = name if name in present else stored_name(self.stored.get(name, name), free, "the census")
            if own is None:
                raise no_such_column(name, present, source, argument)
            names[own] = name
        asked = {own: name for name, own in self.stored.items()}
        rest = {own: asked.get(own, own) for own in free if own not in names}
        return names | {own: name for own, name in rest.items() if name in self.also}

    def labels_among(self, present: Collection[Hashable]) -> list[Hashable]:
        return [own for name in self.labels for own in spellings(self.stored.get(name, name), present)]

    def chunks(self, frame: pd.DataFrame, source: str, first: int) -> Chunks:
        names = self.among(frame.columns, source)
        frame = renamed(frame, {own: name for own, name in names.items() if own != name})
        for start in range(0, len(frame), CHUNK_ROWS):
            chunk, rows = frame.iloc[start : start + CHUNK_ROWS], Rows(source, first=first + start)
            if (lost := np.any([is_missing(chunk[name]) for name in self.complete], axis=0)).any():
                chunk, rows = chunk[~lost], KeptRows(source, first=rows.first, kept=~lost)
                labels = (name for name in self.complete if name in self.labels)
                chunk = chunk.assign(**{str(name): whole_codes(chunk[name]) for name in labels})
            if len(chunk):
                yield chunk.reset_index(drop=True), rows


@dataclass(frozen=True, eq=False)
class Partition:
    """Some rows in memory, or Dask's promise of them. `first` is the number of the first."""

    frame: Table
    source: str
    first: int = 1
    wanted: _Wanted = field(default_factory=lambda: _Wanted({}))

    @property
    def size(self) -> float:
        return len(self.frame) if isinstance(self.frame, pd.DataFrame) else CHUNK_ROWS

    def chunks(self) -> Chunks:
        frame = self.frame if isinstance(self.frame, pd.DataFrame) else self.frame.compute()
        return self.wanted.chunks(frame, self.source, self.first)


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
            present = [*frame.columns, *self.keys]
            names, labels = self.wanted.among(present, self.source), self.wanted.labels_among(present)
            if self.kind != "whole" and (missing := self.options.get("missing")) is not None:
                frame = with_missing(frame, missing, labels, self.source, partial=True)
            for name, value in self.keys.items():
                if name in names and name not in frame.columns:
                    truth = None if name in labels else _TRUTHS.get(str(value).lower())
                    frame[name] = pd.Series(value, index=frame.index, dtype="str") if truth is None else truth
            yield from self.wanted.chunks(frame, self.source, first)
            first += len(frame)

    def stored(self, present: Sequence[str]) -> list[str]:
        """The wanted columns that the file itself holds. At least one, so that its rows can be counted."""
        names = self.wanted.among([*present, *self.keys], self.source)
        missing_by_column(self.options.get("missing"), present, (), self.source)
        return [name for name in present if name in names] or list(present[:1])

    def _parquet(self) -> Iterator[pd.DataFrame]:
        from pyarrow import parquet

        # Without a buffer, Arrow would hold a whole row group, and that may be the whole file.
        with (
            explained(locate(self.path)),
            pa.OSFile(str(self.path)) as raw,
            parquet.ParquetFile(raw, buffer_size=1 << 20, pre_buffer=False) as file,
        ):
            names = self.stored(file.schema_arrow.names)
            labels = self.wanted.labels_among(names)
            for batch in file.iter_batches(CHUNK_ROWS, self.row_groups, names, use_threads=False):
                columns = {name: to_series(batch[name], is_label=name in labels) for name in names}
                yield pd.DataFrame(columns, copy=False)

    def _stream(self) -> Iterator[pd.DataFrame]:
        encoding, decimal = map(self.options.get, ("encoding", "decimal"))
        dialect = sniff(self.path, encoding=encoding and check_encoding(encoding))
        check_decimal(decimal)
        dialect = replace(dialect, decimal=decimal or dialect.decimal)
        held: list[pd.DataFrame] = []
        columns, labels = self.stored(dialect.names), self.wanted.labels_among(dialect.names)
        for block in stream_text(self.path, columns, text=labels, dialect=dialect, block_bytes=_BLOCK_BYTES):
            if held and sum(map(len, held)) + len(block) > CHUNK_ROWS:
                yield pd.concat(held, ignore_index=True)
                held = []
            held.append(block)
        if held:
            yield pd.concat(held, ignore_index=True)

    def _whole(self) -> Iterator[pd.DataFrame]:
        frame = read_file(self.path, self.wanted.labels_among, **self.options, limited=False)
        yield frame[self.stored(list(frame.columns))]


def _files(census: object) -> list[tuple[Path, dict[str, str | None]]]:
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
            if matches or os.path.isdir(match):  # Files that are named one by one are the user's choice.
                _refuse_versioned(match)
            files += _in_folder(match) if os.path.isdir(match) else [(existing_file(match), {})]
    real = pd.Index([os.path.realpath(path) for path, _ in files], dtype=object)
    if not real.is_unique:
        raise InputError(f"The census has {listing(real[real.duplicated()])} twice. Give each file once.")
    return files


def _refuse_versioned(path: Path) -> None:
    """Look in the folder of a table too, if the path is one of its partitions or files."""
    for folder in path.parents:
        if not (path.is_file() or "=" in path.name or path.name.startswith(("data", "bucket-"))):
            return
        _refuse_log(folder)
        path = folder


def _refuse_log(folder: Path) -> None:
    for mark, what in _VERSIONED.items():
        if found := glob.glob(mark, root_dir=folder):
            raise InputError(
                f"The census folder {str(folder)!r} is {what}: it has {found[0]!r}. Its files include "
                "superseded ones, whose units would count twice. Give a list of the current files, or export "
                "the table as plain Parquet."
            )


def _in_folder(folder: Path) -> list[tuple[Path, dict[str, str | None]]]:
    """The data files below a folder. As in Spark and Arrow, names that start with . or _ do not count."""
    paths = []
    for parent, folders, names in os.walk(folder, onerror=_refuse_folder, followlinks=True):
        _refuse_log(Path(parent))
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
    options = overrides(path)
    with explained(file):
        kind = format_of(file)
        head = file.head(WHOLE_TEXT_BYTES + 1) if kind == "text" else b""
        size = path.stat().st_size * (head.count(b"\n") / len(head) if head else 0.01)
        if len(head) > WHOLE_TEXT_BYTES:
            return [_File(path, "stream", wanted, keys, options=options, size=size)]
        with path.open("rb") as raw:
            if kind != "parquet" or raw.read(4) != b"PAR1":
                return [_File(path, "whole", wanted, keys, options=options, size=size)]
        return _parquet_pieces(_File(path, "parquet", wanted, keys, options=options))


def _parquet_pieces(whole: _File) -> list[_File]:
    """Runs of row groups that hold about a chunk of rows each."""
    from pyarrow import parquet

    path, wanted = whole.path, whole.wanted
    with pa.OSFile(str(path)) as raw, parquet.ParquetFile(raw) as file:
        schema, metadata = file.schema_arrow, file.metadata
    require_distinct(schema.names, repr(str(path)))
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    if any(isinstance(index, dict) and spellings(index["name"], wanted.columns) for index in indexes):
        return [replace(whole, kind="whole")]  # pandas stores such a column as its two ends alone
    whole.stored(schema.names)
    sizes = np.array([metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)], dtype=int)
    before = np.cumsum(sizes) - sizes
    runs = np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(before // CHUNK_ROWS)) + 1)
    return [
        replace(whole, row_groups=tuple(run.tolist()), first=int(before[run[0]]) + 1, size=sizes[run].sum())
        for run in runs
        if len(run)
    ]
