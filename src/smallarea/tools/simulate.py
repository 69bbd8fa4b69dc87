"""A synthetic country with a known truth, for examples, tests and trials of a method."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import smallarea as sa
from smallarea.base import limits, notes
from smallarea.base.arrays import Floats, Ints
from smallarea.inputs.options import is_zero, number, whole_number
from smallarea.numerics.random import generator
from smallarea.tools.arrays.tiling import tiling

_BLOCK = 3  # households in a cluster
_BEGINNINGS = (
    "Al", "Bra", "Cor", "Dun", "Es", "Fal", "Gri", "Hol", "Is", "Jor", "Kel", "Lin", "Mar",
    "Nor", "Ost", "Pel", "Ros", "Sel", "Tor", "Vel",
)  # fmt: skip
_ENDINGS = (
    "vik", "mont", "dale", "ford", "haven", "mere", "stad", "wick", "berg", "holm",
    "field", "moor", "gate", "burn", "ness",
)  # fmt: skip
_REGIONS = ("South-West", "North-West", "South", "North", "South-East", "North-East")


@dataclass(frozen=True, eq=False, repr=False)
class Country:
    """What `simulate` makes. Every table names the area in its column `district`.

    Attributes:
        population: Every household: `household, district, region, members, education, urban, employed`,
            its `income` per head and whether it is `poor`.
        census: The same without `income` and `poor`.
        sample: The sampled households, with `weight`, `stratum` and `cluster`.
        direct: For each sampled district, the direct estimates `income` and `poor` with `income_variance`
            and `poor_variance`, the sample size `n`, and the effective sample size `n_eff` of `poor`.
        covariates: For each district: `region`, `population` (households), `night_lights`, `benefits` (a
            share), and the means of `members`, `education`, `urban` and `employed`.
        truth: The mean `income` and the share `poor`, indexed by district.
        neighbors: The pairs of districts that share a border.
        shapes: The boundaries, as GeoJSON in a dict.
        poverty_line: The income below which a household is poor.
    """

    population: pd.DataFrame
    census: pd.DataFrame
    sample: pd.DataFrame
    direct: pd.DataFrame
    covariates: pd.DataFrame
    truth: pd.DataFrame
    neighbors: pd.DataFrame
    shapes: dict[str, Any]
    poverty_line: float

    def __repr__(self) -> str:
        return (
            f"<Country: {len(self.truth):,} districts ({len(self.direct):,} sampled), "
            f"{len(self.population):,} households ({len(self.sample):,} sampled)>"
        )


def simulate(
    areas: int = 150, *, households: int = 400, sample_size: int = 36, unsampled: float = 0.1, seed: int = 0
) -> Country:
    """Simulate a country, and a survey of it that is too thin for its districts.

    The logarithm of income is linear in the household's covariates, with a spatially correlated district
    effect and a normal error. The survey is stratified by district, and draws clusters of three households.

    Args:
        areas: The number of districts.
        households: The mean number of households in a district.
        sample_size: The mean number of sampled households in a sampled district.
        unsampled: The share of the districts that the survey misses.
        seed: The seed of all random numbers.
    """
    areas = whole_number(areas, "areas", least=6)
    households = whole_number(households, "households", least=12)
    sample_size = whole_number(sample_size, "sample_size", least=2 * _BLOCK)
    missed = int(areas * (0 if is_zero(unsampled) else number(unsampled, "unsampled", above=0, below=1)))
    limits.require_within(areas, limits.SIMULATED_AREAS, "areas", "Simulate fewer.")
    limits.require_within(areas * households, limits.ARRAY_CELLS // 20, "households", "Simulate fewer.")
    rng = generator(whole_number(seed, "seed"))
    centres, outlines, pairs = tiling(areas, rng)
    names = _names(areas, rng)
    wealth, effects = _smooth_field(pairs, areas, rng, 12), _smooth_field(pairs, areas, rng, 3)
    blocks = np.maximum(households / _BLOCK * rng.lognormal(-0.08, 0.4, areas), 4).astype(np.intp)
    codes = np.repeat(np.arange(areas), _BLOCK * blocks)
    regions = _regions(centres)
    labels = {"household": np.arange(len(codes)) + 1, "district": names[codes], "region": regions[codes]}
    population = pd.DataFrame({**labels, **_households(wealth[codes], 0.12 * effects[codes], rng)})
    line = float(round(0.6 * population["income"].median(), -1))
    population["poor"] = (population["income"] < line).astype("int64")
    sample = _survey(population, blocks, sample_size, missed, rng)
    means = population.drop(columns=["household", "region"]).groupby("district").mean().loc[names]
    register = {
        "district": names,
        "region": regions,
        "population": _BLOCK * blocks,
        "night_lights": np.exp(2 + 0.6 * wealth + rng.normal(0, 0.25, areas)).round(2),
        "benefits": expit(-1.8 - 0.35 * wealth - 0.15 * effects + rng.normal(0, 0.2, areas)).round(4),
        **{name: means[name].to_numpy() for name in ("members", "education", "urban", "employed")},
    }
    return Country(
        population=population,
        census=population.drop(columns=["income", "poor"]),
        sample=sample,
        direct=_direct_table(sample),
        covariates=pd.DataFrame(register).sort_values("district", ignore_index=True),
        truth=means[["income", "poor"]].rename_axis("district").sort_index(),
        neighbors=pd.DataFrame({"district": names[pairs[:, 0]], "neighbor": names[pairs[:, 1]]}),
        shapes=_geojson(names, outlines),
        poverty_line=line,
    )


def _names(count: int, rng: np.random.Generator) -> pd.Index:
    stems = rng.permutation(["".join(parts) for parts in product(_BEGINNINGS, _ENDINGS)]).tolist()
    if count <= len(stems):
        return pd.Index(stems[:count])
    return pd.Index([f"{stems[i % len(stems)]} {i // len(stems) + 1}" for i in range(count)])


def _regions(centres: Floats) -> pd.Index:
    """Thirds from west to east, each halved from south to north."""
    column = 3 * centres[:, 0].argsort().argsort() // len(centres)
    middle = np.array([np.median(centres[column == k, 1]) for k in range(3)])
    return pd.Index(_REGIONS)[2 * column + (centres[:, 1] > middle[column])]


def _smooth_field(pairs: Ints, count: int, rng: np.random.Generator, passes: int) -> Floats:
    """A standardised moving average over the graph."""
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    links = (links + links.T).tocsr()
    field = noise = rng.standard_normal(count)
    for _ in range(passes):
        field = noise + 0.95 * (links @ field) / np.maximum(links.sum(axis=1), 1)
    return (field - field.mean()) / field.std()


def _households(wealth: Floats, effect: Floats, rng: np.random.Generator) -> dict[str, Ints | Floats]:
    count = len(wealth)
    urban = (rng.random(count) < expit(-0.3 + 0.8 * wealth)).astype("int64")
    years = 8 + 0.9 * wealth + 1.5 * urban + rng.normal(0, 3, count)
    education = np.clip(np.rint(years), 0, 20).astype("int64")
    employed = (rng.random(count) < expit(0.1 * education + 0.2 * wealth)).astype("int64")
    members = 1 + rng.poisson(np.exp(1 - 0.25 * urban))
    mean = 6.6 + 0.06 * education + 0.2 * urban + 0.3 * employed - 0.06 * members + effect
    income = np.exp(mean + rng.normal(0, 0.5, count)).round(2)
    return {
        "members": members,
        "education": education,
        "urban": urban,
        "employed": employed,
        "income": income,
    }


def _survey(
    population: pd.DataFrame, blocks: Ints, size: int, missed: int, rng: np.random.Generator
) -> pd.DataFrame:
    """A simple random sample of the blocks of each district that is not missed."""
    wanted = size / _BLOCK * np.sqrt(blocks / blocks.mean()) * rng.lognormal(-0.03, 0.3, len(blocks))
    taken = np.clip(np.rint(wanted), 2, blocks).astype(np.intp)
    weights = blocks / taken
    taken[rng.permutation(len(blocks))[:missed]] = 0
    district = np.repeat(np.arange(len(blocks)), blocks)
    shuffled = np.lexsort((rng.random(len(district)), district)).argsort()
    place = shuffled - (np.cumsum(blocks) - blocks)[district]
    rows = np.flatnonzero(np.repeat(place < taken[district], _BLOCK))
    stratum = district[rows // _BLOCK]
    design = {"weight": weights[stratum], "stratum": stratum + 1, "cluster": rows // _BLOCK + 1}
    return population.iloc[rows].reset_index(drop=True).assign(**design)


def _direct_table(sample: pd.DataFrame) -> pd.DataFrame:
    with notes.silenced():
        survey = sa.Survey(sample, weights="weight", strata="stratum", clusters="cluster")
        income, poor = (sa.direct(name, survey, area="district").estimates for name in ("income", "poor"))
    columns = {
        "income": income["estimate"],
        "income_variance": income["model_variance"],
        "poor": poor["estimate"],
        "poor_variance": poor["model_variance"],
    }
    return pd.DataFrame({**columns, "n": poor["n"], "n_eff": poor["n_eff"]}).reset_index()


def _geojson(names: pd.Index, outlines: list[Floats]) -> dict[str, object]:
    """The country lies in the open sea, and is some six degrees wide."""
    scale, middle = 4 / np.sqrt(len(names)), np.array([-140.0, -5.0])
    features = [
        {
            "type": "Feature",
            "properties": {"district": name},
            "geometry": {"type": "Polygon", "coordinates": [(middle + scale * outline).round(6).tolist()]},
        }
        for name, outline in zip(names, outlines, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}
