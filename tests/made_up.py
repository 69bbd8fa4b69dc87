"""A made-up country on a grid, with boundaries and fits, for the tests of the outputs."""

import numpy as np
import pandas as pd

import smallarea as sa


def squares(labels, *, column="name", origin=(10.0, 45.0), width=4.0, steps=1):
    """GeoJSON with a square for each label, row by row. A side of several `steps` is wavy."""
    across = int(np.ceil(np.sqrt(1.5 * len(labels))))
    t = np.arange(steps) / steps
    x = np.concatenate([t, np.ones(steps), 1 - t, np.zeros(steps), [0]])
    y = np.concatenate([np.zeros(steps), t, np.ones(steps), 1 - t, [0]])
    features = []
    for k, label in enumerate(labels):
        a, b = x + k % across, y + k // across
        if steps > 1:
            a, b = a + 0.12 * np.sin(5 * b + a), b + 0.12 * np.sin(4 * a + b)
        ring = np.column_stack([a, b]) * width / across + origin
        geometry = {"type": "Polygon", "coordinates": [ring.round(6).tolist()]}
        features.append({"type": "Feature", "properties": {column: label}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}


def area_table(labels=20, *, unsampled=2, seed=0):
    """One row for each area: a covariate, the truth, and a direct estimate but for the last `unsampled`."""
    labels = [f"Area {k + 1}" for k in range(labels)] if isinstance(labels, int) else labels
    m, rng = len(labels), np.random.default_rng(seed)
    x = np.sin(np.arange(m) * 7 / m) + rng.normal(0, 0.5, m)
    truth = 20 + 4 * x + rng.normal(0, 2, m)
    variance = rng.uniform(1, 6, m) ** 2
    variance[m - unsampled :] = np.nan
    y = truth + np.sqrt(variance) * rng.normal(size=m)
    return pd.DataFrame({"district": labels, "x": x, "y": y, "variance": variance, "truth": truth})


def area_fit(labels=20, *, unsampled=2, **options):
    """A Fay-Herriot fit to `area_table`."""
    table = area_table(labels, unsampled=unsampled)
    return sa.fay_herriot("y ~ x", table, area="district", variance="variance", **options)


def households(areas=12, size=30, seed=0):
    """A sample of incomes in three years."""
    rng, n = np.random.default_rng(seed), areas * size
    codes, x = np.arange(n) % areas, rng.normal(size=n)
    year = np.array([2018, 2019, 2022])[np.arange(n) // areas % 3]
    income = np.exp(
        9 + 0.3 * x + rng.normal(0, 0.2, areas)[codes] + rng.normal(0, 0.4, n) + 0.05 * (year - 2018)
    )
    district = np.array([f"Area {k + 1}" for k in range(areas)])[codes]
    return pd.DataFrame(
        {"district": district, "year": year, "x": x, "income": income, "w": rng.uniform(5, 15, n)}
    )


def direct(area="district", **options):
    """Direct estimates from `households`."""
    return sa.direct("income", sa.Survey(households(), weights="w"), area=area, **options)
