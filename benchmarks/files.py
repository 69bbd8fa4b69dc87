"""The time to read clean and published tables, and to place points in areas."""

import tempfile
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from harness import report, seconds

import smallarea as sa

ROWS = 300_000
POINTS = 100_000


def main():
    rng = np.random.default_rng(0)
    clean = pd.DataFrame({f"x{j}": rng.integers(1000, 99_999, ROWS) for j in range(8)})
    marked = clean.astype(str).mask(rng.random(clean.shape) < 0.01, "-")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table in (("clean", clean), ("with a publisher's marks", marked)):
            table.to_csv(path, index=False)
            report(f"Read {ROWS:,} rows of 8 columns, {name}", seconds(lambda: sa.read_table(path)))
    west, south = np.divmod(np.arange(3000), 60) / np.array(10)
    cells = shapely.segmentize(shapely.box(west, south, west + 0.1, south + 0.1), 0.005)
    shapes = geopandas.GeoDataFrame({"area": range(3000)}, geometry=cells, crs=4326)
    points = pd.DataFrame({"x": rng.uniform(-0.05, 5, POINTS), "y": rng.uniform(0, 6, POINTS)})
    took = seconds(lambda: sa.locate(points, shapes, area="area", longitude="x", latitude="y"))
    report(f"Locate {POINTS:,} points in 3,000 areas, 1% of them outside", took)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sa.SmallAreaWarning)
    main()
