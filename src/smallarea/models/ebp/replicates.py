"""The bootstrap's samples and refits (González-Manteiga et al. 2008; Molina and Rao 2010).

A replicate draws one effect per area, then a sample and a census that share it. Each area has its own stream
of effects, so the census side can be drawn later, one domain at a time.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import ConvergenceError
from smallarea.inputs.options import Bootstrap
from smallarea.inputs.population.pools import Threads
from smallarea.models.ebp.checkpoint import Checkpoint
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.model import Model, Parameters
from smallarea.models.ebp.ranks import Scale
from smallarea.models.nested_error.twofold import TwoFoldFit
from smallarea.models.nested_error.wild import WildErrors
from smallarea.numerics.random import generator
from smallarea.numerics.resampling import Batch, batches, require_room, resample


class Stream(IntEnum):
    """The first key of each kind of random numbers."""

    AREA = 0
    SUBAREA = 1
    SAMPLE = 2
    CENSUS = 3
    PREDICTED_EFFECTS = 4
    PREDICTED_UNITS = 5


@dataclass(frozen=True)
class World:
    """The fitted model as a source of the effects and errors of `size` replicates."""

    seed: int
    size: int
    scale: Scale
    sigma_u: float
    sigma_subarea: float
    sigma_e: float
    wild: WildErrors | None

    def effects(self, areas: Ints, subareas: Ints) -> Floats:
        """The effect u + v for pairs of an area's key and a subarea's, shape (size, pairs)."""
        values = self.sigma_u * self._normals(Stream.AREA, areas)
        if self.sigma_subarea:
            values += self.sigma_subarea * self._normals(Stream.SUBAREA, subareas)
        return values

    def add_errors(self, means: Floats, stream: np.random.Generator, eta: Floats | None) -> None:
        """Give each unit its error, in place. `eta` is the log of the factor on its variance, if any."""
        spread = 1.0 if eta is None else np.exp(eta / 2)
        if self.wild is not None:
            means += self.wild.draw(means, stream) * spread
        else:
            errors = stream.standard_normal(means.shape)
            errors *= self.sigma_e * spread
            means += errors

    def _normals(self, stream: Stream, keys: Ints) -> Floats:
        distinct, places = np.unique(keys, return_inverse=True)
        draws = [generator(self.seed, stream, key).standard_normal(self.size) for key in distinct.tolist()]
        return np.array(draws).T[:, places]


@dataclass(frozen=True, eq=False)
class Replicates:
    """The replicates that converged: their `numbers`, `fits`, and what was `observed` in their samples."""

    world: World
    numbers: Ints
    fits: Parameters
    observed: Floats


def refit_replicates(
    model: Model,
    places: Geography,
    option: Bootstrap,
    seed: int,
    observe: Callable[[Floats], Floats] | None,
    threads: Threads,
    checkpoint: Checkpoint,
) -> Replicates:
    """Draw each replicate's sample, fit it, and `observe` its response."""
    groups = max(len(places.labels[name]) for name in places.columns.reported)
    require_room(option.replicates * max(groups, len(places.sample_subarea_keys)))
    world = _world(model, option, seed)
    if model.subareas is None or model.subarea_codes is None:
        codes, areas = model.codes, places.sample_area_keys
    else:
        codes, areas = model.subarea_codes, places.sample_area_keys[model.subareas.parents]
    effects, synthetic = world.effects(areas, places.sample_subarea_keys), model.x @ model.fit.beta
    width = 1 + len(model.pack(model.scale, model.fit, model.y))
    more = 0 if observe is None else observe(model.y).size

    def work(run: range) -> Batch:
        name = f"fits-{run.start}-{run.stop}"
        if (rows := checkpoint.load(name)) is None:
            rows = np.full((len(run), width + more), -1.0)
            for row, number in zip(rows, run, strict=True):
                t = synthetic + effects[number, codes]
                world.add_errors(t, generator(seed, Stream.SAMPLE, number), model.eta)
                if observe is not None:
                    row[width:] = observe(model.scale.inverse(t)).ravel()
                with suppress(ConvergenceError):
                    row[:width] = np.append(number, model.refit(t))
            checkpoint.save(name, rows)
        return Batch({}, rows, rows[:, 0] >= 0)

    runs = batches(option.replicates, len(model.y), most=10)
    kept = resample(work, runs, "Bootstrap fits", threads.map).kept
    assert kept is not None
    return Replicates(
        world, kept[:, 0].astype(np.intp), model.unpack(kept[:, 1:width]), kept[:, width:].copy()
    )


def _world(model: Model, option: Bootstrap, seed: int) -> World:
    fit, wild = model.fit, None
    subarea = fit.sigma2_subarea if isinstance(fit, TwoFoldFit) else 0.0
    if option.kind == "wild":
        fitted, spread = model.fitted(), 1.0 if model.eta is None else np.exp(model.eta / 2)
        wild = WildErrors(fitted, (model.t - fitted) / spread, fit.sigma2_e**0.5)
    return World(
        seed, option.replicates, model.scale, fit.sigma2_u**0.5, subarea**0.5, fit.sigma2_e**0.5, wild
    )
