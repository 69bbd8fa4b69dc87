"""The user's files as the page shows them: read as the analysis will read them, with what was said."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from smallarea.base.errors import InputError
from smallarea.base.notes import collected, silenced
from smallarea.inputs.files.overrides import overridden
from smallarea.inputs.geography.shapes import load_shapes
from smallarea.inputs.population.census import open_census
from smallarea.inputs.tables import read_table
from smallarea.output import geojson
from smallarea.output.geography import frame_attributes

ROLES = ("survey", "covariates", "census", "shapes")
_SHOWN_ROWS, _SHOWN_COLUMNS = 5, 300


class _Every:
    def __contains__(self, name: object) -> bool:
        return True


@dataclass
class Given:
    """A file in one of `ROLES`, with its `name` in the analysis file. Of a census, `frame` is the start."""

    role: str
    path: Path
    name: str
    reading: Mapping[str, str] = field(default_factory=dict)
    frame: pd.DataFrame | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    _labels: dict[str, pd.Index] = field(default_factory=dict)

    def read(self) -> None:
        """Read the file. If that fails it stays, so that it can be read again with other options."""
        self.frame, self.error, self._labels = None, None, {}
        with silenced(), collected() as said, overridden({str(self.path): self.reading}):
            try:
                self.frame = self._frame().rename(columns=str)
            except InputError as error:
                self.error = self._plain(str(error))
        self.warnings = list(map(self._plain, said))

    def labels(self, column: str) -> pd.Index:
        """The distinct labels of a column, as typed. Of a census this takes a pass over that column."""
        assert self.frame is not None
        if column not in self._labels:
            with silenced(), overridden({str(self.path): self.reading}):
                if self.role == "shapes":
                    labels = pd.Index(self.frame[column].dropna().unique())
                else:
                    table = open_census(self.path, {column: "area"}, [column])
                    found = [pd.Index(list(rows[column].dropna().unique())) for rows, _ in table.chunks()]
                    labels = table.unite(found)[1] if found else pd.Index([])
            self._labels[column] = labels
        return self._labels[column]

    def shown(self) -> dict[str, object]:
        """What the page needs, as JSON."""
        shown: dict[str, object] = {
            "name": self.name,
            "reading": self.reading,
            "warnings": self.warnings,
            "error": self.error,
        }
        if self.frame is None:
            return shown
        head = self.frame.iloc[:_SHOWN_ROWS, :_SHOWN_COLUMNS]
        return shown | {
            "rows": None if self.role == "census" else len(self.frame),
            "columns": list(self.frame.columns),
            "types": ["number" if is_numeric(values) else "text" for _, values in head.items()],
            "head": [list(map(_cell, row)) for row in head.itertuples(index=False)],
        }

    def _frame(self) -> pd.DataFrame:
        if self.role == "shapes":
            if geojson.is_geojson(self.path):
                return geojson.attributes(geojson.load_collection(self.path))
            return frame_attributes(load_shapes(self.path))
        if self.role != "census":
            return read_table(self.path)
        for frame, _ in open_census(self.path, {}, also=_Every()).chunks():
            return frame
        raise InputError(f"The census {self.name!r} has no rows.")

    def _plain(self, message: str) -> str:
        """A message without the temporary folder in it."""
        return message.replace(repr(str(self.path)), repr(self.name))


def is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "biuf"


def _cell(value: object) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    return f"{value:.7g}" if isinstance(value, float) else str(value)[:80]
