"""GeoPackage and GeoJSON: the estimates attached to their boundaries."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.errors import InputError
from smallarea.base.notes import warn
from smallarea.inputs.shapes import load_shapes, read_shapes
from smallarea.output.export.tables import with_one_type
from smallarea.output.geography import could_be_degrees, frame_attributes
from smallarea.output.linking import link_shapes
from smallarea.results.contents import Contents


def with_shapes(table: pd.DataFrame, result: Contents, shapes: Any, shape_area: Any, link: Any) -> Any:
    """The flat table as a GeoDataFrame. Shapes without an estimate follow it, so that a map has no holes."""
    import geopandas

    result.require_areas("A file with boundaries")
    frame = load_shapes(shapes)
    rows, areas = pd.factorize(result.area_labels)
    codes, labels = link_shapes(
        frame_attributes(frame), areas.rename(result.area_labels.name), shape_area, link
    )
    named = geopandas.GeoDataFrame({"area": labels[codes]}, geometry=frame.geometry.array, crs=frame.crs)
    geometry = read_shapes(named, "area").reindex(labels).array
    spare = np.arange(len(areas), len(labels))
    if len(spare):
        nullable = {name: "Int64" if column.dtype.kind == "i" else "boolean" for name, column in table.items()
                    if column.dtype.kind in "ib"}  # fmt: skip
        table = pd.concat([table.astype(nullable), pd.DataFrame({table.columns[0]: labels[spare]})])
    table = with_one_type(table.reset_index(drop=True)).rename(columns={"geometry": "geometry_label"})
    return geopandas.GeoDataFrame(table, geometry=geometry[np.concatenate([rows, spare])], crs=frame.crs)


def write_spatial(frame: Any, path: Path) -> None:
    """Write one layer. GeoJSON gets longitudes and latitudes, as its standard asks."""
    import pyogrio

    if path.suffix.lower() == ".gpkg":
        # The columns of the feature id and of the geometry must not take the name of the user's.
        taken = {str(name).lower() for name in frame.columns}
        names = {"FID": "fid", "GEOMETRY_NAME": "geom"}
        own = {key: name + "_" * (name in taken) for key, name in names.items()}
        options = {"driver": "GPKG", "layer_options": own, "promote_to_multi": True}
    else:
        options = {
            "driver": "GeoJSON",
            "layer_options": {"SIGNIFICANT_FIGURES": 17, "COORDINATE_PRECISION": 7},
        }
        if frame.crs is not None:
            frame = frame.to_crs(4326)
        elif not could_be_degrees(frame.total_bounds.reshape(2, 2)):
            warn("The shapes name no coordinate system, so the GeoJSON is not in longitude and latitude.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided|NaN o[rf] Infinity")
        try:
            pyogrio.write_dataframe(frame, path, layer="estimates", **options)
        except RuntimeError as error:
            raise InputError(f"Cannot write {path.name!r}: {error}") from error
