"""Arrays and pandas objects as the members of a file: `.npy` and Parquet, which any language can read.

Each member comes with a `form`, the JSON that says what those formats cannot: the names as they are, which
columns are the index, the categories, and which columns hold mixed values, written as JSON text.
"""

import io
import json
import math
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from smallarea.results.storage.tree import Node, Reader, Writer


def member_of(leaf: object) -> tuple[str, bytes, Node]:
    """The suffix, the bytes and the form of a leaf."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufcmM":
        stream = io.BytesIO()
        np.save(stream, leaf, allow_pickle=False)
        return ".npy", stream.getvalue(), {"is": "array"}
    form: dict[str, Node]
    if isinstance(leaf, np.ndarray):
        index, columns = None, [pd.Series(leaf.ravel(), dtype=object)]
        form = {"is": "array", "shape": list(leaf.shape)}
    elif isinstance(leaf, pd.Index):
        index, columns, form = leaf, [], {"is": "index"}
    elif isinstance(leaf, pd.Series):
        index, columns, form = leaf.index, [leaf], {"is": "series", "name": _plain(leaf.name)}
    else:
        assert isinstance(leaf, pd.DataFrame)
        index, columns = leaf.index, [leaf.iloc[:, j] for j in range(leaf.shape[1])]
        form = {
            "is": "table",
            "columns": _plain(list(leaf.columns)),
            "heading": _plain(list(leaf.columns.names)),
        }
        form["attributes"] = _plain(leaf.attrs)
    levels = []
    if index is not None:
        form["index"] = _plain(list(index.names))
        if isinstance(index, pd.RangeIndex):
            form["range"] = [index.start, index.stop, index.step]
        else:
            form["levelled"] = isinstance(index, pd.MultiIndex)
            levels = [index.get_level_values(k).to_series() for k in range(index.nlevels)]
    coded = [_coded(column.reset_index(drop=True)) for column in (*levels, *columns)]
    form["coding"] = [coding for _, coding in coded]
    names = [str(column.name) for column in (*levels, *columns)]
    names = names if len(set(names)) == len(names) else [f"{j} {name}" for j, name in enumerate(names)]
    frame = pd.DataFrame({name: values for name, (values, _) in zip(names, coded, strict=True)})
    sink = pa.BufferOutputStream()
    parquet.write_table(pa.Table.from_pandas(frame, preserve_index=False), sink, compression="zstd")
    return ".parquet", sink.getvalue().to_pybytes(), form


def array_of(data: bytes) -> np.ndarray:
    """The array of a `.npy` member, which must hold as many numbers as its header says."""
    stream = io.BytesIO(data)
    version = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
    shape, by_columns, dtype = header(stream)
    values = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if by_columns else "C").copy(order="K")


def table_of(data: bytes, form: Node) -> Any:
    """The leaf of a Parquet member."""
    frame = parquet.read_table(pa.BufferReader(data)).to_pandas()
    columns = [_decoded(frame.iloc[:, j], coding) for j, coding in enumerate(form["coding"])]
    if form["is"] == "array":
        return columns[0].to_numpy(dtype=object).reshape(form["shape"])
    names = _value(form["index"])
    if "range" in form:
        index = pd.RangeIndex(*form["range"], name=names[0])
    else:
        levels = [pd.Index(level, dtype=level.dtype, tupleize_cols=False) for level in columns[: len(names)]]
        index = (
            pd.MultiIndex.from_arrays(levels, names=names) if form["levelled"] else levels[0].rename(names[0])
        )
        columns = columns[len(names) :]
    if form["is"] == "index":
        return index
    if form["is"] == "series":
        return columns[0].set_axis(index).rename(_value(form["name"]))
    table = pd.concat(columns, axis=1).set_axis(index) if columns else pd.DataFrame(index=index)
    table.columns = pd.Index(_value(form["columns"]), tupleize_cols=len(form["heading"]) > 1).set_names(
        _value(form["heading"])
    )
    table.attrs = _value(form["attributes"])
    return table


def _coded(column: pd.Series) -> tuple[pd.Series, Node]:
    """A column as Parquet holds it without loss, and how to get it back."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes, {
            "categories": _plain(list(column.cat.categories)),
            "ordered": column.cat.ordered,
        }
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) == "string":
        return column, "text"
    if column.dtype == object or column.dtype.kind == "c" or column.dtype.name == "geometry":
        return pd.Series([json.dumps(_plain(cell)) for cell in column], dtype=object), "json"
    return column, None


def _decoded(column: pd.Series, coding: Node) -> pd.Series:
    if isinstance(coding, dict):
        return pd.Series(pd.Categorical.from_codes(column, _value(coding["categories"]), coding["ordered"]))
    if coding == "json":
        return pd.Series([_value(json.loads(cell)) for cell in column], dtype=object)
    return column.astype(object) if coding == "text" else column


def _plain(value: object) -> Node:
    """The node of a name or a cell. One that is no label, such as a polygon, is kept as its text."""
    writer = Writer(records=False, anything=True)
    node = writer.node(value)
    if not writer.leaves:
        return node
    if isinstance(value, dict):
        return {"pairs": [[_plain(key), _plain(item)] for key, item in value.items()]}
    return [_plain(item) for item in value] if isinstance(value, list) else str(value)


def _value(node: Node) -> Any:
    return Reader([].__getitem__).value(node)
