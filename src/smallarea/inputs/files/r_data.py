"""R's RData and rds files.

Only the data frames are taken from the parsed file, so that models and functions saved beside them
do no harm.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObjectType, parse_data

from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.files import encodings, layout, statistical
from smallarea.inputs.files.source import LabelChoice, Source
from smallarea.inputs.files.workbooks import choose

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)


def read_r(
    source: Source, sheet: object, encoding: str | None, choose_labels: LabelChoice, value_labels: bool
) -> pd.DataFrame:
    """The data frame in a file, or the one named `sheet`. Row names other than numbers become a column."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The parser remarks on file names, which it is not given.
        parsed = parse_data(source.read())
    reader = _Reader(source, encoding, parsed.extra.encoding, choose_labels, value_labels)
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
    choose_labels: LabelChoice
    value_labels: bool
    extremes: dict[str, str | None] = field(default_factory=dict)

    def objects(self, root: Any) -> dict[str, Any]:
        """What the file holds, by name: a workspace's objects, a list's elements or one object."""
        if root.info.type is RObjectType.LIST:
            return dict(self.pairs(root))
        if root.info.type is RObjectType.VEC and "data.frame" not in self.classes(root):
            names = self.strings(self.attributes(root).get("names")) or range(len(root.value))
            return dict(zip(map(str, names), root.value, strict=True))
        return {self.source.path.stem: root}

    def frame(self, item: Any) -> pd.DataFrame:
        attributes = self.attributes(item)
        names = [name or f"column_{j + 1}" for j, name in enumerate(self.strings(attributes.get("names")))]
        layout.require_distinct(names, str(self.source))
        columns = {}
        rows = attributes.get("row.names")
        if rows is not None and rows.info.type is RObjectType.STR and "row_names" not in names:
            row_names = pd.Series(self.strings(rows), dtype="str")
            if row_names.tolist() != [str(i + 1) for i in range(len(row_names))]:
                columns["row_names"] = row_names
        labels = self.choose_labels([*columns, *names])
        for name, column in zip(names, item.value, strict=True):
            shape = self.attributes(column).get("dim")
            if column.info.type in _VECTORS and (shape is None or np.prod(shape.value[1:]) == 1):
                columns[name] = self.column(name, column, name in labels)
            else:
                warn(f"Column {name!r} of {self.source} is a list or a matrix and was left out.")
        statistical.report_extremes(self.extremes, self.source)
        return pd.DataFrame(columns)

    def column(self, name: str, item: Any, is_label: bool) -> pd.Series:
        if item.info.type is RObjectType.STR:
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
        return self.labelled(name, pd.Series(values), attributes, is_label)

    def labelled(self, name: str, values: pd.Series, attributes: dict[str, Any], is_label: bool) -> pd.Series:
        """Apply the missing values and value labels that a column brought from SPSS or Stata."""
        if "na_values" in attributes:
            values = values.mask(values.isin(_numbers(attributes["na_values"])))
        if "na_range" in attributes:
            values = values.mask(values.between(*_numbers(attributes["na_range"])))
        if "labels" not in attributes or not self.value_labels:
            return values
        words = self.strings(self.attributes(attributes["labels"]).get("names"))
        names = dict(zip(_numbers(attributes["labels"]), words, strict=True)) if words else {}
        self.extremes[name] = statistical.labelled_extremes(values, names)
        return statistical.with_value_labels(values, names, is_label)

    def pairs(self, item: Any) -> Iterator[tuple[str, Any]]:
        while item is not None and item.info.type is RObjectType.LIST:
            symbol = item.tag.referenced_object or item.tag
            yield self.decode([symbol.value])[0], item.value[0]
            item = item.value[1]

    def attributes(self, item: Any) -> dict[str, Any]:
        return dict(self.pairs(item.attributes))

    def classes(self, item: Any) -> list[Any]:
        return self.strings(self.attributes(item).get("class"))

    def strings(self, item: Any) -> list[Any]:
        return [] if item is None else self.decode(item.value)

    def decode(self, items: list[Any]) -> list[Any]:
        """R marks some strings with their encoding; the others are in that of the machine that saved them."""
        marked = CharFlags.UTF8 | CharFlags.LATIN1
        unmarked = [s.value for s in items if s.value and not s.value.isascii() and not s.info.gp & marked]
        native = self.encoding or "utf-8"
        if unmarked and not self.encoding:
            declared = (self.declared or "").lower()
            is_code_page = declared.startswith(("cp", "iso", "latin"))
            native = (
                declared
                if is_code_page
                else encodings.detect_encoding(b"\n".join(unmarked), str(self.source))
            )
        by_flag = {0: native, int(CharFlags.UTF8): "utf-8", int(CharFlags.LATIN1): "cp1252"}
        mask = int(marked)
        return [None if s.value is None else s.value.decode(by_flag[s.info.gp & mask]) for s in items]


def _numbers(item: Any) -> Any:
    """A vector in this machine's byte order, as floats with NaN if it has gaps."""
    values = item.value
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(float), np.nan)
    kind = {RObjectType.LGL: bool, RObjectType.INT: np.int64}.get(item.info.type, float)
    values = np.array(values, dtype=kind)
    if kind is float:
        values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, on which arithmetic warns.
    return values
