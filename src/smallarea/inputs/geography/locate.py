"""Placing points, such as the coordinates of a survey's clusters, in areas."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from smallarea.base import extras
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted
from smallarea.base.notes import warn
from smallarea.base.types import Shapes, Table
from smallarea.inputs.columns import Rows, numeric_column
from smallarea.inputs.geography.contiguity import Geometries
from smallarea.inputs.geography.shapes import in_degrees, load_shapes, read_shapes
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.options import is_zero, number
from smallarea.inputs.tables import is_from, load_table

_KM_PER_DEGREE = 111.195  # on a sphere of the earth's mean radius
_ROWS = Rows("the points")
_POINT_FILES = (".shp", ".gpkg", ".geojson", ".fgb")


def locate(
    points: Table,
    shapes: Shapes,
    *,
    area: object = None,
    longitude: str | None = None,
    latitude: str | None = None,
    within_km: float = 10,
    layer: str | None = None,
) -> pd.Series:
    """The area that each point lies in.

    Surveys displace their coordinates on purpose, so a point outside every shape goes to the nearest one
    within reach, with a warning. A point out of reach, without coordinates or at (0, 0) has no area.

    Args:
        points: A table with a row for each point; or a GeoDataFrame or a shapefile of points.
        shapes: The boundaries, in any projection, as for `sa.Graph.from_shapes`.
        area: The column of the shapes that names the areas. With a `sa.Key` the areas are tuples.
        longitude: The column of longitudes, in degrees. Points with a geometry need none.
        latitude: The column of latitudes.
        within_km: The reach. DHS moves a cluster by up to 2 km in towns, and 5 or rarely 10 km elsewhere.
        layer: The layer of the shapes, in a file that has several.

    Returns:
        A Series of areas, on the index of the points.
    """
    reach = 0.0 if is_zero(within_km) else number(within_km, "within_km", above=0, below=1000)
    extras.require("shapely", "Locating points")
    index, x, y = _coordinates(points, longitude, latitude)
    areas = read_shapes(shapes, area, layer=layer)
    areas = areas.iloc[np.argsort(label_ranks(areas.index))]  # Ties then do not depend on the order of rows.
    known = ~(np.isnan(x) | np.isnan(y) | ((x == 0) & (y == 0)))
    if not known.all():
        warn(f"No area for {_some(~known)} without coordinates, or at (0, 0), which stands for none.")
    found = np.full(len(x), -1)
    found[known], shared = _containing(areas, x[known], y[known])
    outside = known & (found < 0)
    km = np.zeros(len(x))
    if outside.any() and reach:
        polygons = np.array(_with_projection(areas).to_crs(4326).array, dtype=object)
        found[outside], km[outside] = _nearest(polygons, x[outside], y[outside], reach)
    if shared.any():
        tied = np.zeros(len(x), dtype=bool)
        tied[known] = shared
        warn(f"On a border, or where shapes overlap, the first area by name was taken for {_some(tied)}.")
    if (moved := outside & (found >= 0)).any():
        warn(f"Outside every shape, the nearest area (up to {km.max():.2g} km off) took {_some(moved)}.")
    if (lost := known & (found < 0)).any():
        swapped = (np.abs(x[lost]) <= 90).all() and np.mean(
            _containing(areas, y[lost], x[lost])[0] >= 0
        ) > 0.5
        hint = " Longitude and latitude seem to have changed places." if swapped else ""
        warn(f"No area lies within {reach:g} km of {_some(lost)}.{hint}")
    labels = pd.Series(areas.index)
    labels = labels.astype("Int64") if labels.dtype.kind in "iu" and (found < 0).any() else labels
    return labels.reindex(found).set_axis(index).rename(areas.index.name)


def _some(mask: Bools) -> str:
    return f"{counted(int(mask.sum()), 'point')} ({_ROWS.name(mask)})"


def _coordinates(
    points: Table, longitude: str | None, latitude: str | None
) -> tuple[pd.Index, Floats, Floats]:
    """The points' index, longitudes and latitudes."""
    suffix = Path(points).suffix.lower() if isinstance(points, str | os.PathLike) else None
    if suffix in _POINT_FILES or (longitude is latitude is None and suffix == ".zip"):
        points = load_shapes(points)
    if longitude is None and latitude is None and is_from(points, "geopandas", "GeoDataFrame"):
        return points.index, *_from_geometry(points.geometry)
    table = load_table(points, "points")
    x, y = (
        numeric_column(table, name, _ROWS, argument, missing=True)
        for name, argument in ((longitude, "longitude"), (latitude, "latitude"))
    )
    remedy = "Give degrees, and check which column is which. For other units, give a GeoDataFrame of points."
    _ROWS.refuse(np.abs(x) > 360, f"Column {longitude!r}", "is no longitude", remedy)
    _ROWS.refuse(np.abs(y) > 90, f"Column {latitude!r}", "is no latitude", remedy)
    return points.index if isinstance(points, pd.DataFrame) else table.index, x, y


def _from_geometry(geometry: Shapes) -> tuple[Floats, Floats]:
    given = ~(geometry.isna() | geometry.is_empty).to_numpy()
    remedy = "Give points, or longitude= and latitude=."
    _ROWS.refuse(given & (geometry.geom_type != "Point").to_numpy(), "The geometry", "is no point", remedy)
    unset = ((geometry.x == 0) & (geometry.y == 0)).to_numpy()
    degrees = _with_projection(geometry, "points").to_crs(4326)
    return np.where(unset, 0.0, degrees.x), np.where(unset, 0.0, degrees.y)


def _with_projection(geometry: Shapes, noun: str = "shapes") -> Shapes:
    if geometry.crs is not None and (geometry.crs.is_geographic or geometry.crs.is_projected):
        return geometry
    if geometry.crs is not None or not in_degrees(geometry.total_bounds):
        raise InputError(
            f"The {noun} do not say where on the earth they lie. Give them their projection, with a .prj "
            "file or with GeoDataFrame.set_crs."
        )
    return geometry.set_crs(4326)


def _containing(areas: Shapes, x: Floats, y: Floats) -> tuple[Ints, Bools]:
    """The first area that holds each point, or −1; and the points that several hold."""
    import geopandas
    import shapely

    if areas.crs is None and in_degrees(areas.total_bounds):
        warn("The shapes do not name their projection, and were taken to be in longitude and latitude.")
    crs = _with_projection(areas).crs
    # Maps of the Pacific count longitudes past 180.
    turns = (0, -360, 360) if crs.is_geographic else (0,)
    spots = geopandas.GeoSeries.from_xy(x, y, crs=4326).to_crs(crs)
    tree = shapely.STRtree(np.concatenate([shapely.points(spots.x + turn, spots.y) for turn in turns]))
    polygon, spot = tree.query(np.array(areas.array, dtype=object), predicate="intersects")
    found = np.full(len(x), len(areas))
    np.minimum.at(found, spot % max(len(x), 1), polygon)
    return np.where(found < len(areas), found, -1), np.bincount(spot % max(len(x), 1), minlength=len(x)) > 1


def _nearest(polygons: Geometries, x: Floats, y: Floats, reach: float) -> tuple[Ints, Floats]:
    """For each point the nearest polygon within reach, or −1, and its distance in km. All are in degrees."""
    import shapely

    tree, height = shapely.STRtree(polygons), 1.01 * reach / _KM_PER_DEGREE
    shrink = np.maximum(np.cos(np.radians(y)), 0.01)
    found, km = np.full(len(x), -1), np.full(len(x), np.inf)
    for turn in (0, -360, 360):
        boxes = np.array([x + turn - height / shrink, y - height, x + turn + height / shrink, y + height])
        for spot, polygon in sorted(tree.query(shapely.box(*boxes)).T.tolist()):
            nearby = shapely.get_coordinates(part := shapely.clip_by_rect(polygons[polygon], *boxes[:, spot]))
            flat = shapely.set_coordinates(part, (nearby - [x[spot] + turn, y[spot]]) * [shrink[spot], 1])
            distance = _KM_PER_DEGREE * shapely.distance(flat, shapely.Point(0, 0))
            if distance <= reach and distance < km[spot]:
                found[spot], km[spot] = polygon, distance
    return found, np.where(found < 0, 0, km)
