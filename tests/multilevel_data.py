"""Small made-up tables for the tests of the multilevel models."""

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa

AREAS = [f"a{j:02}" for j in range(12)]
YEARS = [2015, 2016, 2017, 2019, 2020]


def adjacency():
    """A ring of eight with a chord, a chain of three, and an island."""
    matrix = np.zeros((12, 12))
    for i, j in [*((k, (k + 1) % 8) for k in range(8)), (0, 4), (8, 9), (9, 10)]:
        matrix[i, j] = matrix[j, i] = 1
    return matrix


def graph():
    return sa.Graph.from_matrix(adjacency(), areas=AREAS)


def panel(seed=0):
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([AREAS, YEARS], names=["area", "year"]).to_frame(index=False)
    effect = np.repeat(np.sin(np.arange(12) * 0.8) + 0.5 * rng.normal(size=12), 5)
    series = 0.5 * rng.normal(size=(12, 5)).cumsum(axis=1).ravel() + np.tile([0, 0.9, 1.1, 0.2, -0.7], 12)
    x, v, n = rng.normal(size=60), rng.uniform(0.1, 0.5, 60), rng.integers(2, 40, 60)
    chance = expit(0.4 * (effect + series + x) - 1)
    return table.assign(
        x=x,
        v=v,
        n=n,
        y=5 + x + effect + series + np.sqrt(v) * rng.normal(size=60),
        cases=rng.binomial(n, chance),
        share=lambda own: own["cases"] / n,
        region=np.repeat(["north", "south", "west"], 20),
    )


def people(count=600, seed=0):
    """Units in ten of the areas, in clusters."""
    rng = np.random.default_rng(seed)
    cluster, age, x = rng.integers(60, size=count), rng.integers(4, size=count), rng.normal(size=count)
    eta = (
        0.7 * rng.normal(size=10)[cluster // 6] + 0.5 * rng.normal(size=60)[cluster] + 0.4 * age + 0.5 * x - 1
    )
    return pd.DataFrame(
        {
            "area": np.array(AREAS)[cluster // 6],
            "cluster": cluster,
            "age": age,
            "x": x,
            "y": eta + rng.normal(size=count),
            "case": (rng.random(count) < expit(eta)) * 1,
            "visits": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, count)),
            "status": np.where(rng.random(count) < expit(eta), "work", rng.choice(["home", "seek"], count)),
        }
    )


def cells():
    table = pd.MultiIndex.from_product([AREAS, range(5), [-1.0, 0.0, 1.5]], names=["area", "age", "x"])
    table = table.to_frame(index=False)
    return table.assign(
        units=np.random.default_rng(1).integers(1, 90, len(table)), region=np.repeat(["n", "s"], 90)
    )
