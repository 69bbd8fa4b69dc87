"""A random country: Voronoi cells inside an irregular coast."""

import numpy as np
from scipy.spatial import Voronoi

from smallarea.base.arrays import Floats, Ints


def tiling(count: int, rng: np.random.Generator) -> tuple[Floats, list[Floats], Ints]:
    """The centres (count, 2), the closed anticlockwise outlines, and the pairs that share a border (k, 2).

    The sites are a jittered hexagonal lattice. Those nearest the middle, by a distance that varies with the
    direction, are land; the rest are sea, and bound the cells of the coast.
    """
    reach = int(1.4 * np.sqrt(count)) + 4
    column, row = (axis.ravel() for axis in np.mgrid[-reach : reach + 1, -reach : reach + 1])
    sites = np.column_stack([column + row % 2 / 2, row * np.sqrt(0.75)])
    sites += rng.uniform(-0.36, 0.36, sites.shape)
    angle = np.arctan2(sites[:, 1], sites[:, 0])
    coast = 1 + sum(0.4 / (k + 1) * np.cos(k * angle + rng.uniform(0, 2 * np.pi)) for k in (2, 3, 5))
    distance = np.hypot(sites[:, 0] / 1.35, sites[:, 1]) / coast
    order = np.argsort(distance)
    sites = sites[order[distance[order] < distance[order[count - 1]] + 4]]
    cells = Voronoi(sites)
    outlines = []
    for centre, region in zip(sites[:count], cells.point_region, strict=False):
        corners = cells.vertices[cells.regions[region]]
        corners = corners[np.argsort(np.arctan2(*(corners - centre).T[::-1]))]
        outlines.append(np.concatenate([corners, corners[:1]]))
    pairs = cells.ridge_points[(cells.ridge_points < count).all(axis=1)]
    return sites[:count], outlines, pairs.astype(np.intp)
