"""The user's files as the page shows them: read as the analysis will read them, with what was said."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from smallarea.app.wording import in_page_words
from smallarea.base.errors import InputError
from smallarea.base.notes import collected, silenced
from smallarea.inputs.codebook import variable_label
from smallarea.inputs.columns import whole_codes
from smallarea.inputs.files.overrides import overridden
from smallarea.inputs.geography.shapes import load_shapes
from smallarea.inputs.key import parts
from smallarea.inputs.labels import label_codes
from smallarea.inputs.population.census import EVERYTHING, open_census
from smallarea.inputs.tables import read_table
from smallarea.output import geojson
from smallarea.output.geography import frame_attributes

ROLES = ("survey", "covariates", "census", "shapes")
_SHOWN_ROWS, _SHOWN_COLUMNS = 5, 300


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
    _labels: dict[Hashable, pd.Index] = field(default_factory=dict)

    def read(self) -> None:
        """Read the file. If that fails it stays, so that it can be read again with other options."""
        self.frame, self.error, self._labels = None, None, {}
        with silenced(), collected() as said, overridden({str(self.path): self.reading}):
            try:
                self.frame = self._frame().rename(columns=str)
            except InputError as error:
                self.error = self._plain(str(error))
        self.warnings = list(map(self._plain, said))

    def labels(self, area: Hashable) -> pd.Index:
        """The distinct labels of a column or a `Key`, as typed. Of a census this takes a pass over it."""
        assert self.frame is not None
        if area not in self._labels:
            with silenced(), overridden({str(self.path): self.reading}):
                table = open_census(self._typed(area), {area: "area"}, [area])
                distinct = (rows[parts(area)].dropna().drop_duplicates() for rows, _ in table.chunks())
                found = [label_codes(rows, area, repr(self.name), missing=True)[1] for rows in distinct]
            self._labels[area] = table.unite(found)[1] if found else pd.Index([])
        return self._labels[area]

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
            "described": [variable_label(self.frame, name) or "" for name in self.frame],
            "types": ["number" if is_numeric(values) else "text" for _, values in head.items()],
            "head": [list(map(_cell, row)) for row in head.itertuples(index=False)],
        }

    def _typed(self, area: Hashable) -> pd.DataFrame | Path:
        """Where the labels stand as typed. A large file is not read again if no NA or 1.10 can be lost."""
        assert self.frame is not None
        columns = self.frame[parts(area)].apply(whole_codes)
        are_plain = columns.notna().all(axis=None) and not any(own.kind == "f" for own in columns.dtypes)
        return columns if self.role == "shapes" or (are_plain and self.role != "census") else self.path

    def _frame(self) -> pd.DataFrame:
        if self.role == "shapes":
            if geojson.is_geojson(self.path):
                return geojson.attributes(geojson.load_collection(self.path))
            return frame_attributes(load_shapes(self.path))
        if self.role != "census":
            return read_table(self.path)
        for frame, _ in open_census(self.path, {}, also=EVERYTHING).chunks():
            return frame
        raise InputError(f"The census {self.name!r} has no rows.")

    def _plain(self, message: str) -> str:
        """A message for the page, without the temporary folder in it."""
        return in_page_words(message.replace(repr(str(self.path)), repr(self.name)))


def is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "biuf"


def _cell(value: object) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    return f"{value:.7g}" if isinstance(value, float) else str(value)[:80]
