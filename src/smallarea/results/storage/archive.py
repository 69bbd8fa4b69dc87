"""`sa.save` and `sa.load`: a result as a zip file of JSON, Parquet and `.npy` members."""

import json
import os
import zipfile
from functools import cache
from pathlib import Path

import smallarea as sa
from smallarea.base import sources
from smallarea.base.errors import ConvergenceError, InputError, listing, require_flag
from smallarea.base.notes import silenced, warn
from smallarea.base.types import PathLike
from smallarea.base.writing import whole_file
from smallarea.inputs.files.expansion import CELL_BYTES, require_room, require_small_parquet
from smallarea.inputs.files.source import Source, existing_file, require_small_archive
from smallarea.results.contents import Contents
from smallarea.results.protocols import Checked
from smallarea.results.result import Result, contents
from smallarea.results.storage.members import array_of, member_of, table_of
from smallarea.results.storage.tree import FORMAT, LaterReleaseError, Reader, UnstorableError, Writer

_ROOT = "result.json"


def save(fit: Result, path: PathLike, records: bool = False) -> Path:
    """Store a result in a file that can be passed on, and that every later release opens with `sa.load`.

    The file keeps the tables, the notes, the call, the covariance of the errors, the predictive distribution
    and an area-level model's data. It appears whole or not at all.

    Args:
        fit: Any result.
        path: The file, by convention with the suffix `.sae`.
        records: Whether to keep the unit records too, with their residuals and fitted values. Criteria,
            selection, diagnostics and cross-validation of a unit-level model need them.

    Returns:
        The path.
    """
    require_flag(records, "records")
    held, writer = contents(fit), Writer(records, checked=cache(lambda: _checked(fit)))
    try:
        tree = writer.node(held)
    except UnstorableError as error:
        raise InputError(f"This result cannot be saved, because it holds {error}. Pickle it.") from error
    if writer.left_out:
        warn(
            f"The model holds {writer.left_out[0]}, which a stored result cannot. The estimates and their "
            "uncertainty are saved; criteria, selection, diagnostics and cross-validation need a new fit."
        )
    if thin := [area for level in (held, *held.levels.values()) for area in level.thin_areas]:
        warn(
            f"The direct estimate of {listing(thin)} rests on one or two rows, so the file can reveal their "
            "responses. Check that you may pass it on."
        )
    with whole_file(path, held.sources) as draft, zipfile.ZipFile(draft, "w") as archive:
        members = []
        for number, leaf in enumerate(writer.leaves):
            suffix, data, form = member_of(leaf)
            members.append({"member": f"{number}{suffix}", **form})
            _write(archive, f"{number}{suffix}", data)
        root = {
            "format": FORMAT,
            "release": sa.__version__,
            "records": records,
            "result": tree,
            "leaves": members,
        }
        _write(archive, _ROOT, json.dumps(root, allow_nan=False).encode())
    return Path(os.path.expanduser(path))


def load(path: PathLike) -> Result:
    """Open a result that `sa.save` stored. No code in the file is run."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"sa.load takes the path of a stored result, not {type(path).__name__}.")
    source = Source(existing_file(path))
    sources.record(path)
    try:
        return Result(_read(source))
    except LaterReleaseError as error:
        raise InputError(
            f"{source} was stored by a later smallarea: it has {error}. Upgrade to open it."
        ) from error
    except InputError as error:
        raise InputError(str(error) if str(source) in str(error) else f"{source}: {error}") from error
    except PermissionError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from error
    except Exception as error:  # Damage may show in any of zipfile, json, NumPy, Arrow and pandas.
        raise InputError(f"{source} {_what_is_wrong(source)}") from error


def _checked(fit: Result) -> Checked | None:
    try:
        with silenced():
            return sa.diagnose(fit)._checked(name_units=False)
    except (InputError, ConvergenceError):
        return None


def _read(source: Source) -> Contents:
    with zipfile.ZipFile(source.path) as archive:
        require_small_archive(source)
        root = json.loads(archive.read(_ROOT))
        if root["format"] > FORMAT:
            raise LaterReleaseError(f"format {root['format']}")
        cells = 0

        @cache
        def leaf(number: int) -> object:
            nonlocal cells
            form = root["leaves"][number]
            data = archive.read(form["member"])
            if form["member"].endswith(".npy"):
                return array_of(data)
            require_small_parquet(data, source)
            table = table_of(data, form)
            cells += table.size
            require_room(CELL_BYTES * cells, source)
            return table

        return Reader(leaf).result(root["result"])


def _what_is_wrong(source: Source) -> str:
    with source.path.open("rb") as file:
        start = file.read(2)
    if start[:1] == b"\x80":
        return (
            "is a pickle, which can run code when it is opened. If you trust it, open it with "
            "pickle.load and store it with sa.save."
        )
    if start == b"PK":
        return "is damaged, or is not a stored result. Get a fresh copy, or save the result again."
    return "is not a stored result. Such a file comes from sa.save; a table is read by sa.read_table."


def _write(archive: zipfile.ZipFile, name: str, data: bytes) -> None:
    """A member without a date, so that the same result gives the same bytes."""
    method = zipfile.ZIP_STORED if name.endswith(".parquet") else zipfile.ZIP_DEFLATED
    archive.writestr(zipfile.ZipInfo(name), data, method, compresslevel=1)
