"""The temporary folder that holds the copies of the user's files, the analysis file and its outputs."""

import io
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import smallarea as sa
from smallarea.app.tables import Given
from smallarea.base.errors import InputError
from smallarea.cli.demo import country_files

ANALYSIS = "analysis.toml"
OUTPUTS = {
    "workbook": "smallarea-estimates.xlsx",
    "report": "smallarea-report.html",
    "result": "smallarea-report.sae",
}
_DEVICES = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\.|$)")  # no file has these names on Windows
_SHAPEFILE = (".shp", ".dbf", ".shx", ".prj", ".cpg")
_EXAMPLE = {"survey": "survey.csv", "covariates": "districts.csv", "shapes": "districts.geojson"}


class Workspace:
    """Files keep their names, so that the analysis file runs again beside the user's own copies."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.tables: dict[str, Given] = {}
        self._files: dict[str, list[Path]] = {}

    def receive(self, role: str, name: str, stream: IO[bytes], another: bool) -> None:
        """Keep an uploaded file. It joins the earlier ones as `another`, or as a part that they lack."""
        draft = self.folder / ".upload"
        try:
            with draft.open("wb") as file:
                shutil.copyfileobj(stream, file)
            path, held = self.folder / _safe(name), self._files.get(role, [])
            is_part = all(own.stem == path.stem and own.suffix.lower() in _SHAPEFILE for own in [path, *held])
            self.tables.pop(role, None)
            if not another and (path in held or not is_part):
                self.remove(role)
            elif path in held:
                held.remove(path)
                path.unlink()
            while path.exists() or path.name.lower() in (ANALYSIS, *OUTPUTS.values()):
                path = path.with_name(f"{role}-{path.name}")
            os.replace(draft, path)
        except OSError as error:
            raise InputError(f"Cannot keep a copy of {name!r}: {error.strerror}.") from error
        finally:
            draft.unlink(missing_ok=True)
        self._files.setdefault(role, []).append(path)

    def read(self, role: str, reading: Mapping[str, str], path: str | None = None) -> None:
        """Read the role's file, or a census that stays where it is, at `path`."""
        if path is not None:
            self.remove(role)
            whole = os.path.abspath(os.path.expanduser(path.strip().strip('"')))
            self.tables[role] = Given(role, Path(whole), whole)
        elif role not in self.tables:
            if not (files := self._files.get(role)):
                raise InputError("Choose a file first.")
            main = next((file for file in files if file.suffix.lower() == ".shp"), files[0])
            self.tables[role] = Given(role, main, main.name)
        self.tables[role].reading = reading
        self.tables[role].read()
        held = {file.suffix.lower() for file in self._files.get(role, ())}
        if role == "shapes" and held & set(_SHAPEFILE) and (lacking := sorted(set(_SHAPEFILE[:3]) - held)):
            self.tables[role].error = f"A shapefile is several files. Give its {' and '.join(lacking)} too."
            self.tables[role].frame = None

    def remove(self, role: str) -> None:
        self.tables.pop(role, None)
        for path in self._files.pop(role, ()):
            path.unlink(missing_ok=True)

    def take_example(self) -> None:
        """The simulated country of `smallarea demo`."""
        for role in {*self.tables, *self._files}:
            self.remove(role)
        files = country_files(sa.simulate(150), truth=False)
        for role, name in _EXAMPLE.items():
            self.receive(role, name, io.BytesIO(files[name]), another=False)
            self.read(role, {})


def _safe(name: str) -> str:
    """A name that stays in the folder, on any system."""
    plain = re.sub(r'[\x00-\x1f<>:"|?*\[\]]', "_", re.split(r"[/\\]", name)[-1])[-120:].strip(". ~")
    return f"file-{plain}" if not plain or _DEVICES.match(plain) else plain
