"""The report, the map and the exports, for as many areas as the United States has counties and for 30,000."""

import io
import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import peak_megabytes, report, seconds

import smallarea as sa


def boundaries(count, steps):
    """GeoJSON of squares with ragged sides of `steps` segments, which neighbours share."""
    across, t = int(np.ceil(np.sqrt(1.6 * count))), np.arange(steps) / steps
    x = np.concatenate([t, np.ones(steps), 1 - t, np.zeros(steps), [0]])
    y = np.concatenate([np.zeros(steps), t, np.ones(steps), 1 - t, [0]])
    features = []
    for k in range(count):
        a, b = x + k % across, y + k // across
        ring = np.column_stack([a + 0.04 * np.sin(37 * b + a), b + 0.04 * np.sin(41 * a + b)])
        geometry = {"type": "Polygon", "coordinates": [(ring * 40 / across + (-115, 25)).round(6).tolist()]}
        features.append({"type": "Feature", "properties": {"county": f"{k:05}"}, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features})


def fitted(count):
    rng = np.random.default_rng(0)
    x, variance = rng.normal(size=count), rng.uniform(1, 25, count)
    y = np.where(rng.random(count) < 0.9, rng.normal(20 + 3 * x, np.sqrt(4 + variance)), np.nan)
    table = pd.DataFrame({"county": [f"{k:05}" for k in range(count)], "x": x, "y": y, "variance": variance})
    return sa.fay_herriot("y ~ x", table, area="county", variance="variance")


def draw_map(fit, shapes):
    import matplotlib.pyplot as plt

    sa.plot.map(fit, shapes).savefig(io.BytesIO(), format="png")
    plt.close()


def main(folder):
    page, shapes = folder / "report.html", folder / "shapes.geojson"
    for count, steps, targets in ((3143, 80, (10, 10)), (30_000, 5, (None, None))):
        fit = fitted(count)
        shapes.write_text(boundaries(count, steps))
        size = f"{count:,} areas, {4 * steps * count:,} boundary points"
        report(
            f"Report with a map, {size}", seconds(partial(sa.report, fit, page, shapes=shapes)), targets[0]
        )
        report("  its size", page.stat().st_size / 1e6, targets[1], "MB")
        report(f"Map as PNG, {size}", seconds(partial(draw_map, fit, shapes)))
    for kind in ("csv", "parquet", "dta", "xlsx", "ods"):
        report(f"Export to {kind}, {count:,} areas", seconds(partial(sa.export, fit, folder / f"a.{kind}")))
    report("Peak memory", peak_megabytes(), unit="MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
