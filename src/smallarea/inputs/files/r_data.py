"""R's RData and rds files.

Only the data frames are taken from the parsed file, so that models and functions saved beside them
do no harm.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.files import encodings, layout
from smallarea.inputs.files.coded import with_codebook
from smallarea.inputs.files.source import Reading, Source
from smallarea.inputs.files.workbooks import choose

RObject: TypeAlias = Any  # as rdata parses it

_VECTORS = ("LGL", "INT", "REAL", "STR")
_UTF8, _LATIN1 = 8, 4  # R's marks on a string


def read_r(source: Source, reading: Reading) -> pd.DataFrame:
    """The data frame in a file, or the one named `sheet`. Row names other than numbers become a column."""
    from rdata.parser import parse_data

    sheet = reading.sheet
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The parser remarks on file names, which it is not given.
        parsed = parse_data(source.read())
    reader = _Reader(source, reading.encoding, parsed.extra.encoding)
    objects = reader.objects(parsed.object)
    frames = {name: item for name, item in objects.items() if "data.frame" in reader.classes(item)}
    if not frames:
        raise InputError(f"{source} holds no data frame. In R, convert with as.data.frame() and save again.")
    if sheet is None and len(frames) > 1:
        raise InputError(
            f"{source} holds the data frames {listing(list(frames), 30)}. Choose one with sheet=."
        )
    return reader.frame(frames[choose(list(frames), 0 if sheet is None else sheet, "data frame", source)])


@dataclass
class _Reader:
    source: Source
    encoding: str | None
    declared: str | None
    described: dict[str, str | None] = field(default_factory=dict)
    named: dict[str, dict[float, str]] = field(default_factory=dict)

    def objects(self, root: RObject) -> dict[str, RObject]:
        """What the file holds, by name: a workspace's objects, a list's elements or one object."""
        if root.info.type.name == "LIST":
            return dict(self.pairs(root))
        if root.info.type.name == "VEC" and "data.frame" not in self.classes(root):
            names = self.strings(self.attributes(root).get("names")) or range(len(root.value))
            return dict(zip(map(str, names), root.value, strict=True))
        return {self.source.path.stem: root}

    def frame(self, item: RObject) -> pd.DataFrame:
        attributes = self.attributes(item)
        names = [name or f"column_{j + 1}" for j, name in enumerate(self.strings(attributes.get("names")))]
        layout.require_distinct(names, str(self.source))
        columns = {}
        rows = attributes.get("row.names")
        if rows is not None and rows.info.type.name == "STR" and "row_names" not in names:
            row_names = pd.Series(self.strings(rows), dtype="str")
            if row_names.tolist() != [str(i + 1) for i in range(len(row_names))]:
                columns["row_names"] = row_names
        for name, column in zip(names, item.value, strict=True):
            shape = self.attributes(column).get("dim")
            if column.info.type.name in _VECTORS and (shape is None or np.prod(shape.value[1:]) == 1):
                columns[name] = self.column(name, column)
            else:
                warn(f"Column {name!r} of {self.source} is a list or a matrix and was left out.")
        return with_codebook(pd.DataFrame(columns), self.described, self.named)

    def column(self, name: str, item: RObject) -> pd.Series:
        if (label := self.attributes(item).get("label")) is not None and label.info.type.name == "STR":
            self.described[name] = next(iter(self.strings(label)), None)
        if item.info.type.name == "STR":
            return pd.Series(self.strings(item), dtype="str")
        attributes, classes, values = self.attributes(item), self.classes(item), _numbers(item)
        if "factor" in classes:
            levels = np.array([None, *self.strings(attributes["levels"])], dtype=object)
            words = levels[np.nan_to_num(values).astype(int)]
            return pd.Series(pd.Categorical(words, pd.Series(levels).dropna().unique().tolist()))
        if "integer64" in classes:
            whole = np.array(item.value, dtype=float).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        if "Date" in classes or "POSIXct" in classes:
            return pd.Series(pd.to_datetime(values, unit="D" if "Date" in classes else "s"))
        return self.labelled(name, pd.Series(values), attributes)

    def labelled(self, name: str, values: pd.Series, attributes: dict[str, RObject]) -> pd.Series:
        """Apply the missing values and value labels that a column brought from SPSS or Stata."""
        if "na_values" in attributes:
            values = values.mask(values.isin(_numbers(attributes["na_values"])))
        if "na_range" in attributes:
            values = values.mask(values.between(*_numbers(attributes["na_range"])))
        labels = attributes.get("labels")
        if labels is not None and (words := self.strings(self.attributes(labels).get("names"))):
            self.named[name] = dict(zip(_numbers(labels).tolist(), map(str, words), strict=True))
        return values

    def pairs(self, item: RObject) -> Iterator[tuple[str, RObject]]:
        while item is not None and item.info.type.name == "LIST":
            symbol = item.tag.referenced_object or item.tag
            yield str(self.decode([symbol.value])[0]), item.value[0]
            item = item.value[1]

    def attributes(self, item: RObject) -> dict[str, RObject]:
        return dict(self.pairs(item.attributes))

    def classes(self, item: RObject) -> list[str | None]:
        return self.strings(self.attributes(item).get("class"))

    def strings(self, item: RObject) -> list[str | None]:
        return [] if item is None else self.decode(item.value)

    def decode(self, items: list[RObject]) -> list[str | None]:
        """R marks some strings with their encoding; the others are in that of the machine that saved them."""
        marked = _UTF8 | _LATIN1
        unmarked = [s.value for s in items if s.value and not s.value.isascii() and not s.info.gp & marked]
        native = self.encoding or "utf-8"
        if unmarked and not self.encoding:
            native = (self.declared or "").lower()
            if not native.startswith(("cp", "iso", "latin")):
                native = encodings.detect_encoding(b"\n".join(unmarked), str(self.source))
        by_flag = {0: native, _UTF8: "utf-8", _LATIN1: "cp1252"}
        return [None if s.value is None else s.value.decode(by_flag[s.info.gp & marked]) for s in items]


def _numbers(item: RObject) -> np.ndarray:
    """A vector in this machine's byte order, as floats with NaN if it has gaps."""
    values = item.value
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(float), np.nan)
    kind = {"LGL": bool, "INT": np.int64}.get(item.info.type.name, float)
    values = np.array(values, dtype=kind)
    if kind is float:
        values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, on which arithmetic warns.
    return values
