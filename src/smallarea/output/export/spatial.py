"""GeoPackage and GeoJSON: the estimates attached to their boundaries."""

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.base.types import Label, Shapes
from smallarea.inputs.geography.shapes import in_degrees, load_shapes, read_shapes
from smallarea.output.export.tables import with_one_type
from smallarea.output.geography import frame_attributes
from smallarea.output.linking import link_shapes
from smallarea.results.contents import Contents
from smallarea.tools.matching import area_codes

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def with_shapes(
    table: pd.DataFrame, result: Contents, shapes: Shapes, shape_area: Label, link: object
) -> "GeoDataFrame":
    """The flat table as a GeoDataFrame. Shapes without an estimate follow it, so that a map has no holes."""
    import geopandas

    result.require_areas("A file with boundaries")
    frame = load_shapes(shapes)
    rows, areas = area_codes(result)
    codes, labels = link_shapes(frame_attributes(frame), areas, shape_area, link)
    named = geopandas.GeoDataFrame({"area": labels[codes]}, geometry=frame.geometry.array, crs=frame.crs)
    geometry = read_shapes(named, "area").reindex(labels).array
    spare = np.arange(len(areas), len(labels))
    if len(spare):
        nullable = {name: "Int64" if column.dtype.kind == "i" else "boolean" for name, column in table.items()
                    if column.dtype.kind in "ib"}  # fmt: skip
        ids = pd.DataFrame([label if isinstance(label, tuple) else (label,) for label in labels[spare]])
        table = pd.concat([table.astype(nullable), ids.set_axis(table.columns[: ids.shape[1]], axis=1)])
    table = with_one_type(table.reset_index(drop=True)).rename(columns={"geometry": "geometry_label"})
    geometry = geometry[np.concatenate([rows, spare])]
    if frame.crs is not None and frame.crs.is_geographic and not in_degrees(frame.total_bounds):
        warn(
            "The shapes claim to be in degrees, and cannot be. They are written without a coordinate system."
        )
        geometry.crs = None
    return geopandas.GeoDataFrame(table, geometry=geometry)


def write_spatial(frame: "GeoDataFrame", path: Path) -> None:
    """Write one layer. GDAL reads `!` and `;` in a path as syntax, so it writes to memory and sees none."""
    import pyogrio

    frame, options = _for_geopackage(frame) if path.suffix.lower() == ".gpkg" else _for_geojson(frame)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided|NaN o[rf] Infinity")
        try:
            pyogrio.write_dataframe(frame, written := io.BytesIO(), layer="estimates", **options)
        except RuntimeError as error:
            raise InputError(f"Cannot write {path.name!r}: {error}") from error
    path.write_bytes(written.getbuffer())


def _for_geopackage(frame: "GeoDataFrame") -> tuple["GeoDataFrame", dict[str, object]]:
    """SQLite takes `SE` and `se` for one name. The labels come first, and give way to the estimates."""
    taken: list[str] = []
    for name in frame.columns[::-1]:
        own = name
        while own.lower() in map(str.lower, taken):
            own += "_label"
        if own != name:
            warn(f"A GeoPackage ignores the case of names, so the column {name!r} is written as {own!r}.")
        taken.append(own)
    names = {"FID": "fid", "GEOMETRY_NAME": "geom"}
    layer = {key: name + "_" * (name in map(str.lower, taken)) for key, name in names.items()}
    options = {"driver": "GPKG", "layer_options": layer, "promote_to_multi": True}
    return frame.set_axis(taken[::-1], axis=1), options


def _for_geojson(frame: "GeoDataFrame") -> tuple["GeoDataFrame", dict[str, object]]:
    """Longitudes and latitudes, as the standard asks, where the coordinate system leads to them."""
    from pyproj.exceptions import ProjError

    try:
        degrees = frame if frame.crs is None else frame.to_crs(4326)
    except ProjError:
        degrees = None
    if degrees is None or not in_degrees(degrees.total_bounds):
        reason = "name no coordinate system" if frame.crs is None else "cannot be placed on the globe"
        warn(
            f"The shapes {reason}, so the GeoJSON is not in longitude and latitude, although other programs "
            "will take it to be. A .gpkg file suits such shapes."
        )
        degrees = frame.set_crs(None, allow_override=True)
    layer = {"SIGNIFICANT_FIGURES": 17, "COORDINATE_PRECISION": 7, "AUTODETECT_JSON_STRINGS": "NO"}
    return degrees, {"driver": "GeoJSON", "layer_options": layer}
