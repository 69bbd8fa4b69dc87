"""The time to make a graph from 30,000 polygons, tidy and untidy, and to test autocorrelation on it."""

import tempfile
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from harness import report, seconds

import smallarea as sa

AREAS = 30_000


def maps():
    """Voronoi cells: as they are, with about 50 vertices each, and drawn apart as by separate surveyors."""
    rng = np.random.default_rng(0)
    size = AREAS**0.5
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, size, (AREAS, 2))))
    tidy = shapely.intersection(shapely.get_parts(cells), shapely.box(0, 0, size, size))
    shifts = np.repeat(rng.normal(0, 1e-4, (AREAS, 2)), shapely.get_num_coordinates(tidy), axis=0)
    untidy = shapely.transform(tidy, lambda points: points + shifts)
    kinds = {"tidy": tidy, "50 vertices each": shapely.segmentize(tidy, 0.085), "no vertex shared": untidy}
    return {
        name: geopandas.GeoDataFrame({"area": range(AREAS)}, geometry=g, crs=3035)
        for name, g in kinds.items()
    }


def main():
    frames = maps()
    for name, frame in frames.items():
        for contiguity in ("queen", "rook"):
            job = partial(sa.Graph.from_shapes, frame, "area", contiguity=contiguity)
            report(f"Graph from {AREAS:,} polygons, {name}, {contiguity}", seconds(job), 2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "areas.shp")
        frames["tidy"].to_file(path)
        report("The tidy polygons from a shapefile", seconds(lambda: sa.Graph.from_shapes(path, "area")), 2)
    graph = sa.Graph.from_shapes(frames["tidy"], "area")
    edges, values = graph.edges, pd.Series(np.random.default_rng(1).normal(size=AREAS))
    report(f"Graph from {len(edges):,} edges", seconds(lambda: sa.Graph.from_edges(edges)))
    report("Moran's I and Geary's C on it", seconds(lambda: sa.spatial_autocorrelation(values, graph)))


if __name__ == "__main__":
    main()
