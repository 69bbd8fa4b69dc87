"""Boundaries made ready to draw: matched to the areas, projected, and thinned to what a picture shows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.types import Label, Shapes
from smallarea.inputs.geography.shapes import in_degrees, load_shapes
from smallarea.output import geojson
from smallarea.output.linking import link_shapes

GRID = 8000
_FEWEST_CELLS = 500
_MOST_POINTS = 600_000


@dataclass(frozen=True)
class Rings:
    """Closed lines: their `points` (N, 2) end to end, with each one's size, owner and kind."""

    points: Floats
    sizes: Ints
    owners: Ints
    holes: Bools

    @property
    def starts(self) -> Ints:
        """The position of each ring's first point."""
        return np.cumsum(self.sizes) - self.sizes

    def neighbours(self, step: int) -> Ints:
        """The position of each point's successor (1) or predecessor (−1) on its ring."""
        starts, sizes = np.repeat(self.starts, self.sizes), np.repeat(self.sizes, self.sizes)
        positions: Ints = np.arange(len(starts))
        return starts + np.mod(positions - starts + step, sizes)

    def signed_areas(self) -> Floats:
        """The area within each ring by the shoelace formula; positive when it runs anticlockwise."""
        (x, y), after = self.points.T, self.neighbours(1)
        return np.add.reduceat(x * y[after] - x[after] * y, self.starts) / 2

    def keep(self, points: Bools) -> "Rings":
        """The rings with only these points, and without those that have none left."""
        sizes = np.add.reduceat(points.astype(np.intp), self.starts)
        return Rings(self.points[points], sizes[sizes > 0], self.owners[sizes > 0], self.holes[sizes > 0])


@dataclass(frozen=True)
class Outlines:
    """The boundaries of a map, in whole numbers from 0 to `size` (width, height), north up.

    `labels` are the result's areas and then the shapes without an estimate. `shapes` maps a position in
    `labels` to its rings, which run anticlockwise around land and clockwise around holes. The largest
    shapes come first, so that none hides an enclave.
    """

    labels: pd.Index
    shapes: dict[int, list[Ints]]
    size: tuple[int, int]


def outlines(shapes: Shapes, areas: pd.Index, shape_area: Label = None, link: object = None) -> Outlines:
    """Read boundaries and match them to `areas`. GeoJSON needs no extra; other formats need geopandas."""
    read = _from_geojson if geojson.is_geojson(shapes) else _from_frame
    attributes, rings, geographic = read(shapes)
    if not len(rings.sizes) or not np.isfinite(rings.points).all() or not np.ptp(rings.points, axis=0).all():
        raise InputError(
            "The shapes hold no polygons, or coordinates that are missing. A map needs boundaries."
        )
    codes, labels = link_shapes(attributes, areas, shape_area, link)
    owners = codes[rings.owners]
    if len(bare := np.setdiff1d(codes[codes < len(areas)], owners)):
        warn(
            f"The shapes of {listing(labels[bare])} are missing, or are points or lines: they are not drawn."
        )
    points = _projected(rings.points) if geographic and in_degrees(rings.points) else rings.points
    rings = _thinned(replace(rings, points=points, owners=owners))
    width, height = rings.points.max(axis=0)
    return Outlines(labels, _by_owner(rings), (int(width), int(height)))


def frame_attributes(frame: Shapes) -> pd.DataFrame:
    """A GeoDataFrame's columns without its geometry, and with its index if that may name the areas."""
    table = pd.DataFrame(frame.select_dtypes(exclude="geometry"))
    new = [name for name in table.index.names if name is not None and name not in table]
    if not new and (table.index.dtype.kind != "i" or not len(table.columns)) and "index" not in table:
        return table.reset_index()
    return (table.reset_index(new) if new else table).reset_index(drop=True)


def _from_geojson(shapes: Shapes) -> tuple[pd.DataFrame, Rings, bool]:
    collection = geojson.load_collection(shapes)
    found = list(geojson.rings(collection))
    rings = Rings(
        np.concatenate([np.empty((0, 2)), *(points for _, _, points in found)]),
        np.array([len(points) for _, _, points in found], dtype=np.intp),
        np.array([owner for owner, _, _ in found], dtype=np.intp),
        np.array([hole for _, hole, _ in found], dtype=bool),
    )
    return geojson.attributes(collection), rings, geojson.crs_name(collection) is None


def _from_frame(shapes: Shapes) -> tuple[pd.DataFrame, Rings, bool]:
    frame = load_shapes(shapes)
    import shapely

    parts, owners = shapely.get_parts(np.array(frame.geometry.array, dtype=object), return_index=True)
    polygons, inner = shapely.get_parts(parts, return_index=True)  # A collection may hold multipolygons.
    lines, polygon = shapely.get_rings(polygons, return_index=True)
    rings = Rings(
        shapely.get_coordinates(lines),
        shapely.get_num_coordinates(lines).astype(np.intp),
        owners[inner[polygon]],
        np.diff(polygon, prepend=-1) == 0,
    )
    return frame_attributes(frame), rings, frame.crs is None or frame.crs.is_geographic


def _projected(degrees: Floats) -> Floats:
    """Lambert's azimuthal equal-area projection about the middle (Snyder 1987, section 24).

    The middle is found on the circle, so a country may cross the date line. Beyond a hemisphere the
    degrees stay as they are.
    """
    longitude, latitude = np.radians(degrees).T
    offset = np.angle(np.exp(1j * longitude) / np.exp(1j * np.angle(np.exp(1j * longitude).mean())))
    if np.ptp(offset) > np.pi:
        return degrees
    middle = latitude.mean()
    across = np.cos(latitude) * np.cos(offset)
    scale = np.sqrt(2 / np.maximum(1 + np.sin(middle) * np.sin(latitude) + np.cos(middle) * across, 1e-6))
    north = np.cos(middle) * np.sin(latitude) - np.sin(middle) * across
    return np.column_stack([scale * np.cos(latitude) * np.sin(offset), scale * north])


def _thinned(rings: Rings) -> Rings:
    """Snap to the finest grid that leaves few enough points. Shared borders snap alike, so no gaps open."""
    unit = (rings.points - rings.points.min(axis=0)) / np.ptp(rings.points, axis=0).max()
    before = rings.neighbours(-1)
    cells = GRID
    while True:
        snapped = np.rint(unit * cells)
        moved = (snapped != snapped[before]).any(axis=1)
        if moved.sum() <= _MOST_POINTS or cells <= _FEWEST_CELLS:
            break
        cells //= 2
    moved[rings.starts] |= np.add.reduceat(moved.astype(np.intp), rings.starts) == 0
    return replace(rings, points=snapped * (GRID // cells)).keep(moved)


def _by_owner(rings: Rings) -> dict[int, list[Ints]]:
    signed = rings.signed_areas()
    extent = np.bincount(rings.owners, np.abs(signed))
    shapes: dict[int, list[Ints]] = {int(owner): [] for owner in np.argsort(-extent, kind="stable")}
    pieces = np.split(rings.points.astype(np.int64), rings.starts[1:])
    for points, owner, area, hole in zip(pieces, rings.owners.tolist(), signed, rings.holes, strict=True):
        if area:
            shapes[owner].append(points if (area > 0) != hole else points[::-1])
        elif not extent[owner] and not shapes[owner]:
            # An area smaller than a cell of the grid stays on the map as a speck.
            shapes[owner].append(points[0] + np.array([[0, 0], [2, 0], [2, 2], [0, 2]]))
    return {owner: found for owner, found in shapes.items() if found}
