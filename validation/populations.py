"""Repeated samples from awkward populations, to judge `sa.estimate` where no model of ours is true.

    python validation/populations.py                 every study of a mean or a share
    python validation/populations.py poverty         the studies whose name starts like this

A population is made once and stays fixed; only the sample is drawn again. `rmse` is in per cent of the direct
estimator's, over the sampled areas. `bias` and `score`, the interval score of Gneiting and Raftery (2007),
are in per cent of the mean true value. The run fails if a study's 95% intervals cover less than 89%.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa

LEAST_COVER = 89.0
LARGEST_POVERTY_BIAS = 5.0
FORMULA = "y ~ x + z"
WIDTH = 10


def country(rng, areas=80, size=300, cluster=25):
    """Areas of very unequal size, in clusters. `u`, `c` and `e` are standard effects."""
    sizes = np.maximum(rng.lognormal(np.log(size), 0.8, areas).astype(int), 8)
    area = np.repeat(np.arange(areas), sizes)
    starts = (rng.random(len(area)) < 1 / cluster) | (np.diff(area, prepend=-1) > 0)
    psu = np.cumsum(starts) - 1
    return pd.DataFrame(
        {
            "area": area,
            "cluster": psu,
            "x": rng.normal(0, 0.6, areas)[area] + rng.normal(size=len(area)),
            "z": (rng.random(len(area)) < rng.beta(2, 3, areas)[area]) * 1.0,
            "u": rng.normal(size=areas)[area],
            "c": rng.normal(size=psu[-1] + 1)[psu],
            "e": rng.normal(size=len(area)),
        }
    )


def normal(p, rng):
    return 10 + p.x + p.z + 0.5 * p.u + 0.4 * p.c + 1.5 * p.e


def skewed(p, rng):
    return np.exp(7 + 0.4 * p.x + 0.3 * p.z + 0.2 * p.u + 0.15 * p.c + 0.7 * p.e)


def zeros(p, rng):
    return skewed(p, rng) * (rng.random(len(p)) < expit(-1 + 0.7 * p.x + 0.4 * p.u))


def outliers(p, rng):
    return normal(p, rng) + (rng.random(len(p)) < 0.03) * rng.normal(12, 8, len(p))


def odd_areas(p, rng):
    return normal(p, rng) + 3.0 * (p.area % 20 == 0)


def curved(p, rng):
    return p.x**2 - 2 * p.z + 0.3 * p.u + p.e * np.exp(0.5 * rng.normal(size=p.area.max() + 1))[p.area]


def flat(p, rng):
    return 10 + p.x + 1.5 * p.e


def share(p, rng, centre=-1.0):
    return (rng.random(len(p)) < expit(centre + 0.7 * p.x + 0.5 * p.z + 0.4 * p.u + 0.5 * p.c)) * 1


def hills(p):
    """A smooth pattern on a map that is `WIDTH` areas wide."""
    return np.sin(p.area % WIDTH / 1.5) + np.cos(p.area // WIDTH / 2)


def neighbors(areas):
    pairs = [(i, i + 1) for i in range(areas - 1) if (i + 1) % WIDTH]
    return sa.Graph.from_edges(pd.DataFrame(pairs + [(i, i + WIDTH) for i in range(areas - WIDTH)]))


def income(p, rng, errors=None):
    e = p.e if errors is None else errors(p, rng)
    return np.exp(7 + 0.25 * p.x + 0.2 * p.z + 0.15 * p.u + 0.1 * p.c + 0.45 * e)


def contaminated(p, rng):
    return p.e * np.where(rng.random(len(p)) < 0.05, 6, 1)


def heavy(p, rng):
    return rng.standard_t(3, len(p)) / 1.3


def by_area(population, rng, take=10):
    """A simple random sample from each area."""
    order = population.assign(key=rng.random(len(population))).groupby("area").key.rank()
    size = population.groupby("area").area.transform("size")
    rows = population.assign(weight=size / np.minimum(size, take), stratum=population.area)
    return rows.assign(psu=rows.index)[order <= take]


def by_chance(population, rng, size=None, fraction=0.04):
    """Each unit on its own, with a chance proportional to a `size` that the analyst does not have."""
    measure = np.ones(len(population)) if size is None else np.asarray(size(population), float)
    chance = np.minimum(fraction * measure / measure.mean(), 1)
    rows = population.assign(weight=1 / chance, stratum=0, psu=population.index)
    return rows[rng.random(len(rows)) < chance]


def in_clusters(population, rng, fraction=0.15, take=8):
    """Clusters with chances proportional to their size, then up to `take` units in each."""
    sizes = np.bincount(population.cluster)
    chance = np.minimum(fraction * sizes / sizes.mean(), 1)
    rows = population[(rng.random(len(sizes)) < chance)[population.cluster]]
    rows = rows[rows.assign(key=rng.random(len(rows))).groupby("cluster").key.rank() <= take]
    weight = sizes / np.minimum(sizes, take) / chance
    return rows.assign(weight=weight[rows.cluster], stratum=0, psu=rows.cluster)


the_low = partial(by_chance, size=lambda p: 1 + 3 * (p.y < p.y.quantile(0.25)))
the_large = partial(by_chance, size=lambda p: np.sqrt(p.y))
the_cases = partial(by_chance, size=lambda p: 1 + 3 * p.y)


@dataclass(frozen=True)
class Study:
    response: Callable
    design: Callable
    areas: int = 80
    size: int = 300
    poverty: bool = False
    mapped: bool = False

    def population(self):
        rng = np.random.default_rng([self.areas, 1])
        units = country(rng, self.areas, self.size)
        return units.assign(y=self.response(units, rng))


STUDIES = {
    "normal": Study(normal, by_area),
    "normal, in clusters": Study(normal, in_clusters),
    "normal, 20 areas": Study(normal, by_chance, areas=20),
    "normal, 2,000 areas": Study(normal, by_chance, areas=2000, size=80),
    "normal, the low oversampled": Study(normal, the_low),
    "no area effects": Study(flat, by_area),
    "skewed": Study(skewed, by_area),
    "skewed, in clusters": Study(skewed, in_clusters),
    "skewed, the large oversampled": Study(skewed, the_large),
    "many zeros": Study(zeros, by_chance),
    "outlying units": Study(outliers, by_area),
    "outlying areas": Study(odd_areas, by_area),
    "curved, unequal spread": Study(curved, by_chance),
    "share, in clusters": Study(share, in_clusters),
    "share, 20 areas": Study(share, by_area, areas=20),
    "share, rare": Study(partial(share, centre=-4.0), partial(by_area, take=20)),
    "share, cases oversampled": Study(partial(share, centre=-2.0), the_cases),
    "map, no pattern": Study(normal, by_chance, mapped=True),
    "map, skewed": Study(lambda p, rng: skewed(p, rng) * np.exp(0.3 * hills(p)), by_chance, mapped=True),
    "map, share": Study(lambda p, rng: share(p, rng, hills(p) - 1.5), by_chance, mapped=True),
    "poverty, lognormal": Study(income, by_chance, poverty=True),
    "poverty, in clusters": Study(income, in_clusters, poverty=True),
    "poverty, outliers": Study(partial(income, errors=contaminated), by_chance, poverty=True),
    "poverty, heavy tails": Study(partial(income, errors=heavy), by_chance, poverty=True),
    "poverty, the poor oversampled": Study(income, the_low, poverty=True),
}


def judged(found, direct, truth):
    """`found` has the shape (samples, areas, 3): the estimate and its interval."""
    estimate, lower, upper = np.moveaxis(found, 2, 0)
    errors, scale, sampled = estimate - truth, np.abs(truth).mean(), np.isfinite(direct)
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "rmse": 100 * np.sqrt(np.mean(errors[sampled] ** 2) / np.mean((direct - truth)[sampled] ** 2)),
        "bias": 100 * errors.mean() / scale,
        "cover": 100 * np.mean(missed <= 1e-9 * scale),
        "score": 100 * np.mean(upper - lower + 40 * missed) / scale,
    }


def scores(study, samples):
    population = study.population()
    line = 0.6 * population.y.median()
    population["target"] = (population.y < line) * 1 if study.poverty else population.y
    truth = population.groupby("area").target.mean()
    census = population[["area", "x", "z"]]
    ways = {
        "census": {"census": census},
        "means": {"covariates": census.groupby("area").mean().reset_index()},
    }
    if study.poverty:
        ways = {"census": {"census": census, "indicators": "head_count", "threshold": line}}
    if study.mapped:
        ways["means and map"] = {**ways["means"], "graph": neighbors(study.areas)}
        del ways["census"]
    found, direct = {way: [] for way in ways}, []
    for seed in range(samples if study.areas < 1000 else max(samples // 10, 1)):
        sample = study.design(population, np.random.default_rng([seed, 2]))
        survey = sa.Survey(sample, weights="weight", strata="stratum", clusters="psu")
        sums = sample.assign(part=sample.weight * sample.target).groupby("area")[["part", "weight"]].sum()
        direct.append((sums.part / sums.weight).reindex(truth.index))
        for way, given in ways.items():
            table = sa.estimate(FORMULA, survey, area="area", **given).estimates
            found[way].append(table.loc[truth.index, ["estimate", "lower", "upper"]])
    return pd.DataFrame(
        {way: judged(np.array(tables), np.array(direct), truth.to_numpy()) for way, tables in found.items()}
    ).T


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("prefixes", nargs="*", default=[""])
    parser.add_argument("--samples", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sa.SmallAreaWarning)
    names = [name for name in STUDIES if name.startswith(tuple(options.prefixes))]
    table = pd.concat({name: scores(STUDIES[name], options.samples) for name in names})
    poverty = np.array([STUDIES[name].poverty for name, _ in table.index])
    short = (table.cover < LEAST_COVER) | (poverty & (table.bias.abs() > LARGEST_POVERTY_BIAS))
    print(table.round(1).to_string())
    print(f"{short.sum()} shortfalls, mean cover {table.cover.mean():.1f}")
    return int(short.any())


if __name__ == "__main__":
    sys.exit(main())
