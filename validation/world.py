"""What a simulated model gives to the study of an estimator."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from effects import random_map, sampled_areas

import smallarea as sa


@dataclass(frozen=True)
class Draw:
    """One data set, with `truths`: for each indicator, draws (K, M) of its true values given the data.

    `controls` have a mean of zero, and are pairs for the sampled and the unsampled areas; the most useful
    comes first. `tuned` gives, for a method that does not follow the likelihood, one to put before them.
    """

    data: pd.DataFrame
    truths: dict[str, np.ndarray]
    controls: list[np.ndarray]
    tuned: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)


class World(ABC):
    """A model with known parameters. Its design (covariates, sample sizes, map) is the same in all runs.

    `index` labels the cells to be estimated as a result does, and `sampled` marks those with data.
    """

    def __init__(self, size):
        self.rng = np.random.default_rng([zlib.crc32(b"design"), size])
        self.sampled = sampled_areas(size)
        self.count = len(self.sampled)
        self.index = pd.RangeIndex(self.count)
        self.adjacency = random_map(self.count, self.rng)
        self.graph = sa.Graph.from_matrix(self.adjacency, areas=self.index)

    @abstractmethod
    def draw(self, rng) -> Draw:
        """Simulate the data."""

    @abstractmethod
    def fit(self, data, **options) -> sa.Result:
        """Call the library as a user would."""
