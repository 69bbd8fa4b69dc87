"""Which polygons border on each other, in boundary files as they are published.

Such files overlap and leave slivers, so shared vertices alone miss many neighbours. They are still the
quick way to settle most pairs; the rest of the pairs whose bounding boxes meet are measured.
"""

import numpy as np
import pandas as pd
import scipy  # It loads scipy.sparse when that is first used.
from numpy.typing import NDArray

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.types import Sparse

Geometries = NDArray[np.object_]

# A gap counts as a sliver up to this share of the smaller area's size, the square root of its surface.
SLIVER = 1e-3
# Two areas that meet at a corner stay within the gap of each other for a few gaps; a border is longer.
_BORDER_IN_GAPS = 20
# An overlap is a border if it is this many times as long as wide, or this share of the smaller size long.
_ELONGATION, _LONG_OVERLAP = 8, 0.25


def bordering(polygons: Geometries, *, rook: bool, snap: float | None) -> tuple[Ints, Ints]:
    """Positions i < j of the polygons that meet: anywhere, or along a border if `rook`.

    `snap` is the widest gap that is bridged, in the units of the coordinates; None takes `SLIVER`.
    """
    import shapely

    count = len(polygons)
    size = np.sqrt(shapely.area(polygons))
    reach = SLIVER * size if snap is None else np.full(count, snap)
    bounds = shapely.bounds(polygons)
    boxes = shapely.box(*(bounds + reach[:, None] * [-1, -1, 1, 1]).T)
    first, second = shapely.STRtree(polygons).query(boxes)
    first, second = first[first < second], second[first < second]

    shared = _sharing(polygons, segments=rook)
    meet = np.isin(first * count + second, shared.row.astype(np.int64) * count + shared.col)
    # In a tidy file few pairs are left, and most of those are apart, so measuring them is the quicker way.
    if rook and 2 * meet.sum() < len(meet):
        meet |= np.isin(first * count + second, _parallel(polygons, reach) @ [count, 1])
    i, j = first[~meet], second[~meet]
    small, large = np.where(size[i] <= size[j], [i, j], [j, i])
    near = _within(polygons[large], polygons[small], reach[small])
    if rook:
        lower, upper = np.maximum(bounds[i, :2], bounds[j, :2]), np.minimum(bounds[i, 2:], bounds[j, 2:])
        near &= (upper - lower).max(axis=1) > reach[small]
        small, large = small[near], large[near]
        near[near] = _along_a_border(polygons[small], polygons[large], size[small], reach[small])
    meet[~meet] = near
    return first[meet], second[meet]


def nearest_others(polygons: Geometries, chosen: Ints, *, degrees: bool) -> Ints:
    """For each chosen polygon the position of the nearest other one, from shore to shore.

    In `degrees` of longitude and latitude, east-west distances shrink by the cosine of the latitude.
    """
    import shapely

    tree = shapely.STRtree(polygons)
    (asked, _), distances = tree.query_nearest(
        polygons[chosen], exclusive=True, all_matches=False, return_distance=True
    )
    found = np.empty(len(chosen), dtype=np.intp)
    for position, distance in zip(asked, distances, strict=True):
        own = polygons[chosen[position]]
        shrink = max(np.cos(np.radians(own.centroid.y)), 0.01) if degrees else 1.0
        others = np.sort(tree.query(own, predicate="dwithin", distance=1.001 * distance / shrink))
        others = others[others != chosen[position]]
        flat = shapely.transform(np.append(polygons[others], own), np.array([shrink, 1.0]).__mul__)
        found[position] = others[np.argmin(shapely.distance(flat[:-1], flat[-1]))]
    return found


def _sharing(polygons: Geometries, *, segments: bool) -> Sparse:
    """A matrix with an entry for each two polygons that have a vertex, or a segment, in common."""
    import shapely

    if segments:
        lines, owner = shapely.get_parts(shapely.boundary(polygons), return_index=True)
    else:
        lines, owner = polygons, np.arange(len(polygons))
    points, line = shapely.get_coordinates(lines, return_index=True)
    keys = pd.factorize(points.view(np.complex128).ravel())[0]
    if segments:
        low, high = np.minimum(keys[:-1], keys[1:]), np.maximum(keys[:-1], keys[1:])
        real = (line[:-1] == line[1:]) & (low != high)
        keys, line = pd.factorize(low[real] * len(points) + high[real])[0], line[1:][real]
    shape = (len(polygons), len(points))
    incidence = scipy.sparse.csr_array((np.ones(len(keys), dtype=bool), (owner[line], keys)), shape=shape)
    return scipy.sparse.coo_array(incidence @ incidence.T)


def _parallel(polygons: Geometries, reach: Floats) -> Ints:
    """Pairs i < j, shape (n, 2), that have a long segment in common but for a shift within their reach."""
    import shapely
    from scipy.spatial import KDTree

    lines, owner = shapely.get_parts(shapely.boundary(polygons), return_index=True)
    points, line = shapely.get_coordinates(lines, return_index=True)
    points, owner = points.view(np.complex128).ravel(), owner[line]
    is_long = np.abs(np.diff(points)) > 2 * _BORDER_IN_GAPS * reach[owner[1:]]
    at = np.flatnonzero((np.diff(line) == 0) & is_long)
    if len(at) < 2:
        return np.empty((0, 2), dtype=np.intp)
    middles = ((points[at] + points[at + 1]) / 2).view(float).reshape(-1, 2)
    a, b = at[KDTree(middles).query(middles, k=2)[1].T]
    along = np.maximum(np.abs(points[a] - points[b]), np.abs(points[a + 1] - points[b + 1]))
    against = np.maximum(np.abs(points[a] - points[b + 1]), np.abs(points[a + 1] - points[b]))
    close = np.minimum(along, against) <= np.minimum(reach[owner[a]], reach[owner[b]])
    return np.sort(np.column_stack([owner[a], owner[b]])[close], axis=1)


def _within(large: Geometries, small: Geometries, gap: Floats) -> Bools:
    import shapely

    # Preparing marks the geometries themselves, which may be the user's, so it is undone.
    fresh = large[~shapely.is_prepared(large)]
    shapely.prepare(fresh)
    try:
        return shapely.dwithin(large, small, gap)
    finally:
        shapely.destroy_prepared(fresh)


def _along_a_border(small: Geometries, large: Geometries, size: Floats, gap: Floats) -> Bools:
    """Whether polygons that meet do so along a line, rather than at a corner."""
    import shapely

    common = shapely.intersection(small, large)
    surface, length = shapely.area(common), shapely.length(common)
    # For a thin strip, half the outline is its length, and the surface over that its width.
    strip = (length / 2) ** 2 > _ELONGATION * surface
    border = strip | (length / 2 > _LONG_OVERLAP * size)
    rest = np.flatnonzero(~border)
    box = shapely.bounds(small[rest]) + 2 * gap[rest, None] * [-1, -1, 1, 1]
    nearby = shapely.intersection(large[rest], shapely.box(*box.T))
    widened = shapely.buffer(nearby, gap[rest], quad_segs=2)
    contact = shapely.length(shapely.intersection(shapely.boundary(small[rest]), widened))
    border[rest] = contact > _BORDER_IN_GAPS * gap[rest] + length[rest]
    return border
