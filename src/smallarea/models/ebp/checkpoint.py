"""A folder in which a long run keeps its finished work, so that it can go on after it was stopped.

The work is the replicates' fits and the outcomes of buckets of domains, never a unit's record. So a run that
goes on reads the census again, which also shows that it is the same.
"""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.writing import check_output, whole_file

_MANIFEST = "smallarea-checkpoint.json"
_ODD = np.uint64(0x9E3779B97F4A7C15)


def digest(values: Iterable[object]) -> str:
    """A short text that stands for some arrays and plain values."""
    hashed = hashlib.sha256()
    for value in values:
        hashed.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return hashed.hexdigest()[:32]


def row_digests(arrays: list[np.ndarray]) -> np.ndarray:
    """A number for each row of some arrays (n,) or (n, k). Their sum does not depend on the rows' order."""
    mixed = np.full(len(arrays[0]), _ODD)
    for array in arrays:
        for column in np.atleast_2d(array.T):
            mixed += (column + 0.0).view(np.uint64)
            for _ in range(2):
                mixed ^= mixed >> np.uint64(32)
                mixed *= _ODD
    return mixed


class Checkpoint:
    """The `folder` of the run that `identity` describes, part by part. Without a folder, nothing is kept."""

    def __init__(self, folder: str | os.PathLike[str] | None, identity: Mapping[str, str]) -> None:
        self.folder = None if folder is None else Path(os.path.expanduser(folder))
        self._identity = dict(identity)
        self._found = None if self.folder is None else _manifest(self.folder)
        self._require_same()

    def start(self, census: str) -> None:
        """Go on, or begin, with the census that has this digest."""
        self._identity["census"] = census
        self._require_same()
        if self.folder is not None and self._found is None:
            with whole_file(self.folder / _MANIFEST) as draft:
                draft.write_text(json.dumps(self._identity, indent=1), encoding="utf-8")

    def load(self, name: str) -> Floats | None:
        """What was saved under this name. A file that fails its checksum counts as work not done."""
        if self.folder is None:
            return None
        try:
            with (
                zipfile.ZipFile(self.folder / f"{name}.zip") as archive,
                archive.open(f"{name}.npy") as member,
            ):
                return np.lib.format.read_array(member)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def has(self, name: str) -> bool:
        return self.load(name) is not None

    def again(self, name: str) -> Floats:
        """What the folder was seen to have."""
        if (values := self.load(name)) is None:
            raise InputError(
                f"The checkpoint {str(self.folder)!r} was changed during the run. Start it again."
            )
        return values

    def save(self, name: str, values: Floats) -> None:
        if self.folder is None:
            return
        with (
            whole_file(self.folder / f"{name}.zip") as draft,
            zipfile.ZipFile(draft, "w") as archive,
            archive.open(f"{name}.npy", "w", force_zip64=True) as member,
        ):
            np.lib.format.write_array(member, values)

    def _require_same(self) -> None:
        if self._found is None:
            return
        if other := [name for name, value in self._identity.items() if self._found.get(name) != value]:
            raise InputError(
                f"The checkpoint {str(self.folder)!r} is from a run that differs in {listing(other)}. Give "
                "the same data and options, or another folder; or delete this one to start anew."
            )


def _manifest(folder: Path) -> dict[str, str] | None:
    """What an earlier run left in the folder, which is made if it is not there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        names = [name for name in os.listdir(folder) if not name.startswith(".")]
    except (OSError, ValueError) as error:
        raise InputError(
            f"checkpoint= must be a folder, and {str(folder)!r} cannot be one: {error}."
        ) from error
    check_output(folder / _MANIFEST)
    if not names:
        return None
    try:
        return dict(json.loads((folder / _MANIFEST).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"The folder {str(folder)!r} holds {listing(sorted(names), most=3)}, and is no checkpoint or a "
            "damaged one. Give checkpoint= a new or empty folder."
        ) from None
