"""Boundaries as users hold them, turned into one geometry per area."""

import codecs
import json
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from smallarea.base import extras, sources
from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, counted, did_you_mean, listing, quoted
from smallarea.base.notes import warn
from smallarea.base.types import PathLike, Shapes
from smallarea.inputs.columns import column
from smallarea.inputs.files.encodings import check_encoding, iconv_name
from smallarea.inputs.files.expansion import require_small_parquet
from smallarea.inputs.files.overrides import overrides, report_unused
from smallarea.inputs.files.source import Source, existing_file, explained, require_small_archive
from smallarea.inputs.geography.contiguity import SLIVER, Geometries
from smallarea.inputs.key import Key, regrouped
from smallarea.inputs.names import stored_name

_COMPANIONS = (".dbf", ".shx", ".prj", ".cpg")
_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".zip", ".fgb", ".parquet", ".geoparquet")


def read_shapes(shapes: Shapes, area: object, *, layer: str | None = None) -> Shapes:
    """A GeoSeries of valid polygons, indexed by the labels in column `area`, in order of appearance.

    `shapes` is a GeoDataFrame, a GeoSeries indexed by area, a GeoJSON dict, or the path of a shapefile (also
    zipped), a GeoPackage, GeoJSON, FlatGeobuf or GeoParquet. The rows of an area that has several are united.
    """
    geopandas = extras.require("geopandas", "Reading shapes")
    frame = load_shapes(shapes, layer=layer)
    labels = _labels(frame, area)
    polygons = _polygons(np.array(frame.geometry.array, dtype=object), labels)
    codes, areas = pd.factorize(labels)
    _note_namesakes(polygons, codes, areas)
    united = _united(polygons, codes, areas)
    return geopandas.GeoSeries(united, index=areas.rename(labels.name), crs=frame.crs, name="geometry")


def load_shapes(shapes: Shapes, *, layer: str | None = None) -> Shapes:
    """The shapes as a GeoDataFrame with all their rows and columns, unrepaired."""
    geopandas = extras.require("geopandas", "Reading shapes")
    if isinstance(shapes, str | os.PathLike):
        frame = _read_file(existing_file(shapes), layer)
    elif layer is not None:
        raise InputError("layer= chooses among the layers of a file, but the shapes are already a table.")
    elif isinstance(shapes, geopandas.GeoSeries):
        frame = geopandas.GeoDataFrame(geometry=shapes)
    elif isinstance(shapes, Mapping):
        frame = _from_geojson(shapes)
    elif isinstance(shapes, pd.DataFrame):
        frame = shapes
    else:
        raise InputError(f"shapes must be a GeoDataFrame, GeoJSON or a path, not {type(shapes).__name__}.")
    if not isinstance(frame, geopandas.GeoDataFrame) or frame.active_geometry_name not in frame.columns:
        raise InputError("The shapes have no geometry column. Give a GeoDataFrame or a file of boundaries.")
    if frame.empty:
        raise InputError("The shapes have no rows.")
    return frame


def in_degrees(coordinates: Floats) -> bool:
    """Whether points (n, 2), or the bounds of shapes, could be longitudes and latitudes."""
    return not (np.abs(coordinates.reshape(-1, 2)) > (360.1, 90.1)).any()


def _from_geojson(collection: Mapping[str, object]) -> Shapes:
    """Read as the same text in a file would be, so that both give the same columns and projection."""
    if collection.get("type") != "FeatureCollection":
        raise InputError("Shapes given as a dict must be GeoJSON, with the type 'FeatureCollection'.")
    with _reading("The dict"):
        return _parse_geojson(json.dumps({"type": None, **collection}, default=_listed).encode(), None)


def _listed(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _parse_geojson(text: bytes, layer: str | None) -> Shapes:
    pyogrio = extras.require("pyogrio", "Reading shapes")
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16").encode()
    text = text.removeprefix(codecs.BOM_UTF8).lstrip()
    if not text.startswith(b"{"):
        raise ValueError("GeoJSON starts with '{'.")
    frame = pyogrio.read_dataframe(text, layer=layer, DATE_AS_STRING="YES")  # 11-01-01 is a code
    crs = getattr(frame, "crs", None)
    if crs is not None and crs.is_geographic and not in_degrees(frame.total_bounds):
        warn(
            "The GeoJSON's coordinates are not longitudes and latitudes, and it does not say what they are. "
            "The shapes were read without a projection."
        )
        frame = frame.set_crs(None, allow_override=True)
    # GDAL passes over a feature that it does not recognise. Counting first spares most files a second parse.
    if text.count(b'"geometry"') != len(frame):
        lost = len(json.loads(text).get("features", ())) - len(frame)
        if lost > 0:
            raise ValueError(f"it has {counted(lost, 'feature')} without the type 'Feature'.")
    return frame


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Turn the faults that the readers find into an `InputError`."""
    shapely = extras.require("shapely", "Reading shapes")
    try:
        with warnings.catch_warnings():
            # GDAL reports the rings and identifiers that it has repaired as runtime warnings.
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(
            f"{name} has text that is not UTF-8. Save it as UTF-8; for a shapefile, name the encoding in its "
            ".cpg file."
        ) from error
    except (RuntimeError, ValueError, OSError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{name} cannot be read as shapes: {error}") from error


def _read_file(path: Path, layer: str | None) -> Shapes:
    geopandas = extras.require("geopandas", "Reading shapes")
    pyogrio = extras.require("pyogrio", "Reading shapes")
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"{path.name!r} is not a file of shapes. These are read: {listing(_SUFFIXES)}.")
    record_shapes(path)
    options = overrides(path)
    encoding = options.pop("encoding") if suffix in (".shp", ".zip") else None
    report_unused(options, repr(str(path)))
    if suffix == ".zip":
        with explained(Source(path)):
            require_small_archive(Source(path))
    with _reading(repr(path.name)):
        if suffix.endswith("json"):
            return _parse_geojson(path.read_bytes(), layer)
        if suffix.endswith("parquet"):
            if layer is not None:
                raise InputError(f"{path.name!r} has no layers. Leave layer= out.")
            require_small_parquet(path.read_bytes(), Source(path))
            return geopandas.read_parquet(path)
        with _plainly_named(path.resolve()) as plain:
            layers = [name for name, kind in pyogrio.list_layers(plain) if kind is not None]
            chosen = _layer(path, layers, None if suffix == ".shp" and layer == path.stem else layer)
            encoding = encoding and iconv_name(check_encoding(encoding))
            return pyogrio.read_dataframe(plain, layer=chosen, encoding=encoding)


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """The file, or a copy if its path has signs that pyogrio takes for the syntax of an address."""
    if not re.search("[!;?#]", str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        companions = [own for suffix in _COMPANIONS for own in (suffix, suffix.upper())]
        others = companions if path.suffix.lower() == ".shp" else [f"{path.suffix}-wal"]
        for suffix in (path.suffix, *others):
            if (part := path.with_suffix(suffix)).is_file():
                shutil.copyfile(part, Path(folder, f"shapes{suffix}"))
        yield Path(folder, f"shapes{path.suffix}")


def record_shapes(path: PathLike) -> None:
    """Check that a file of boundaries is all there, and keep every part of it from being overwritten."""
    file = existing_file(path)
    sources.record(file)
    if file.suffix.lower() != ".shp":
        return
    for suffix in _COMPANIONS:
        present = [name for name in map(file.with_suffix, (suffix, suffix.upper())) if name.is_file()]
        if present:
            sources.record(present[0])
        elif suffix in (".dbf", ".shx"):
            raise InputError(
                f"A shapefile is several files, and {file.with_suffix(suffix).name!r} is missing. "
                f"Copy it to the folder of {file.name!r}."
            )


def _layer(path: Path, layers: list[str], layer: str | None) -> str:
    if not layers:
        raise InputError(f"{path.name!r} holds no shapes.")
    if layer is None and len(layers) == 1:
        return layers[0]
    if layer is not None and layer in layers:
        return layer
    raise InputError(
        f"{path.name!r} has {counted(len(layers), 'layer')}, {listing(layers)}. Choose one with layer=, "
        "or pass geopandas.read_file(path, layer=...) as the shapes."
    )


def _labels(frame: Shapes, area: object) -> pd.Index:
    columns = [name for name in frame.columns if name != frame.active_geometry_name]
    if not isinstance(area, Hashable):
        raise InputError(f"area= must name a column of the shapes, but is a {type(area).__name__}.")
    if isinstance(area, Key):
        levels = [name for name in frame.index.names if name in area.columns and name not in columns]
        labels = pd.Index(column(frame.reset_index(levels), area, "the shapes", "area"))
    elif area in columns:
        labels = pd.Index(frame[area])
    elif area is not None and area in frame.index.names:
        labels = frame.index.get_level_values(area)
    elif area is not None and (own := stored_name(area, columns, "the shapes")) is not None:
        labels = pd.Index(frame[own], name=area)
    elif area is None and frame.index.nlevels > 1 and None not in frame.index.names:
        labels = regrouped(frame.index, [Key(*frame.index.names)])
    elif area is None and (frame.index.name is not None or not columns):
        labels = frame.index
    else:
        problem = "Say with area= which column of the shapes names the areas."
        if area is not None:
            problem = f"The shapes have no column {quoted(area)}.{did_you_mean(area, columns)}"
        raise InputError(f"{problem} Their columns are {listing(columns, most=20) or 'none'}.")
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels), name=labels.name)
    blank = labels.isna() | (labels.astype(str).str.strip() == "")
    if blank.any():
        raise InputError(
            f"Column {quoted(labels.name)} of the shapes is empty in rows "
            f"{listing(np.flatnonzero(blank) + 1)}. Name these areas, or drop their rows."
        )
    return labels


def _polygons(geometries: Geometries, labels: pd.Index) -> Geometries:
    """The geometries made valid; None where a row has no surface."""
    import shapely

    broken = ~shapely.is_valid(geometries) & ~shapely.is_missing(geometries)
    geometries[broken] = shapely.make_valid(geometries[broken], method="structure", keep_collapsed=False)
    for row in np.flatnonzero(shapely.get_type_id(geometries) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(geometries[row])
        geometries[row] = shapely.union_all(parts[shapely.area(parts) > 0])
    flat = ~(shapely.area(geometries) > 0)
    without = labels[flat].unique().difference(labels[~flat], sort=False)
    if len(without):
        raise InputError(
            f"The shapes of {listing(without)} are missing, or are points or lines. Give them polygons."
        )
    if flat.any():
        warn(f"Rows of the shapes without a polygon were left out of {listing(labels[flat].unique())}.")
    geometries[flat] = None
    return geometries


def _note_namesakes(polygons: Geometries, codes: Ints, areas: pd.Index) -> None:
    """Report a label on rows that lie apart: they may be an area's islands, or two areas of one name."""
    import shapely
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    rows = np.flatnonzero((np.bincount(codes)[codes] > 1) & ~shapely.is_missing(polygons))
    if not len(rows):
        return
    own, reach = polygons[rows], SLIVER * np.sqrt(shapely.area(polygons[rows]))
    first, second = shapely.STRtree(own).query(own, predicate="dwithin", distance=reach)
    same = codes[rows[first]] == codes[rows[second]]
    links = sparse.coo_array((np.ones(same.sum()), (first[same], second[same])), shape=(len(rows),) * 2)
    _, firsts = np.unique(connected_components(links, directed=False)[1], return_index=True)
    if (apart := np.bincount(codes[rows[firsts]], minlength=len(areas)) > 1).any():
        warn(
            f"The shapes have {listing(areas[apart])} in rows that do not touch, and each name was made one "
            "area. If they are different places, give area=sa.Key(...) with the column of a larger area too."
        )


def _united(polygons: Geometries, codes: Ints, areas: pd.Index) -> Geometries:
    import shapely

    united = np.empty(len(areas), dtype=object)
    united[codes] = polygons
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    ends = np.cumsum(counts)
    for code in np.flatnonzero(counts > 1):
        united[code] = shapely.union_all(polygons[order[ends[code] - counts[code] : ends[code]]])
    return united
