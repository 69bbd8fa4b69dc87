"""Simulated populations and samples for the tests of the design-based estimators."""

import numpy as np
import pandas as pd

import smallarea as sa

DESIGN = {"weights": "w", "strata": "stratum", "clusters": "psu"}


def records(seed=0, strata=4, clusters=8, rows=9):
    """A stratified cluster sample whose five areas cut across strata and clusters."""
    rng = np.random.default_rng(seed)
    n = strata * clusters * rows
    cluster = np.arange(n) // rows
    x = rng.gamma(4, 1, n)
    kind = rng.choice(["farm", "town", "city"], n)
    income = np.exp(
        6 + 0.2 * x + 0.3 * (kind == "city") + rng.normal(0, 0.2, n)[cluster] + rng.normal(0, 0.4, n)
    )
    table = pd.DataFrame(
        {
            "stratum": np.array([f"s{h}" for h in range(strata)])[cluster // clusters],
            "psu": cluster % clusters + 1,
            "area": np.array(list("ABCDE"))[(cluster + rng.integers(0, 2, n)) % 5],
            "year": 2020 + rng.integers(0, 2, n),
            "w": rng.uniform(10, 50, n).round(2),
            "psus": 20 + 5 * (cluster // clusters),
            "x": x.round(3),
            "kind": kind,
            "income": income.round(2),
        }
    )
    return table.assign(poor=(table.income < 700).astype(int))


def survey(table=None, **changes):
    return sa.Survey(records() if table is None else table, **{**DESIGN, **changes})


def with_jackknife(table):
    """The table with delete-one-cluster replicate weights, their names and their scales."""
    columns, scales = {}, []
    for (stratum, psu), _ in table.groupby(["stratum", "psu"]):
        inside = table.stratum == stratum
        count = table.psu[inside].nunique()
        columns[f"r_{stratum}_{psu}"] = table.w * np.where(
            inside, (table.psu != psu) * count / (count - 1), 1
        )
        scales.append((count - 1) / count)
    return pd.concat([table, pd.DataFrame(columns)], axis=1), list(columns), scales


def area_figures():
    """Population sizes and means of x for the areas of `records`."""
    return pd.DataFrame(
        {"area": list("ABCDE"), "N": [1900, 2000, 1700, 1500, 1600], "x": [4.1, 3.9, 4.0, 4.3, 3.8]}
    )


def staged_records(seed=0):
    """Pupils in classes in schools in strata. All schools of stratum 0 are drawn, and all classes of some."""
    rng = np.random.default_rng(seed)
    rows = []
    for stratum, (drawn, schools) in enumerate([(4, 4), (7, 12), (9, 30)]):
        for school in range(drawn):
            classes, level = rng.integers(1, 7), rng.normal(0, 4)
            for room in range(min(classes, rng.integers(2, 4))):
                pupils, shift = rng.integers(4, 12), level + rng.normal(0, 3)
                area = "ABCD"[(school + rng.integers(2)) % 4]
                rows += [
                    (stratum, school, room, pupil, schools, classes, pupils, area, shift)
                    for pupil in range(rng.integers(2, 5))
                ]
    names = ["stratum", "school", "room", "pupil", "schools", "rooms", "pupils", "area", "shift"]
    table = pd.DataFrame(rows, columns=names)
    n, shift = len(table), table.pop("shift")
    table = table.assign(sex=rng.choice(["f", "m"], n), home=rng.choice(["city", "farm", "town"], n))
    hours = rng.gamma(6, 1, n)
    score = 40 + shift + 2 * hours + 5 * (table.sex == "f") + rng.normal(0, 4, n)
    return table.assign(w=rng.uniform(5, 15, n).round(2), hours=hours.round(2), score=score.round(1))


STAGES = {
    "strata": "stratum",
    "clusters": ["school", "room", "pupil"],
    "population_size": ["schools", "rooms", "pupils"],
}
MARGINS = {"sex": {"f": 490, "m": 560}, "home": {"city": 360, "farm": 290, "town": 400}}
TARGETS = {**MARGINS, "hours": 6400}
