"""The second pass: for each domain the estimates, and each replicate's prediction and true value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.indicator import Indicator
from smallarea.numerics.indicators import ratio, unit_values
from smallarea.numerics.random import generator
from smallarea.numerics.unit.expectations import has_closed_form
from smallarea.unit.ebp.domain import Bins, Domain, DomainRows, blocks, fewest, split_domains
from smallarea.unit.ebp.layout import Cells
from smallarea.unit.ebp.model import Parameters
from smallarea.unit.ebp.predict import Nodes, Predictor
from smallarea.unit.ebp.replicates import Replicates, Stream

# The mixture's error of order 1/N is below that of simulation once N is some multiple of the draws.
LARGE, LARGE_PER_DRAW = 1000, 10
# In a replicate the mixture only has to follow the change from the estimate, which takes far fewer units.
FOLLOWS = 30
MOST_LINKED = 0.25  # share of the weight
_FINE_BINS, _ROUGH_BINS = 0.03, 0.4  # widths, in units of σₑ
_FINE_STEP, _ROUGH_STEP = 1 / 40, 1 / 4
_LEVERAGE = 0.3  # a row whose x′β moves this many σₑ against the others is not binned


@dataclass(frozen=True, eq=False)
class Outcome:
    """A domain's K indicators. Those that average over units are held as weighted sums.

    `noise` is the variance from simulation, and `undefined` counts the drawn populations without a value.
    `predicted` and `true` are (B, K), and `variance` (1 + B,) is `Predictor.relative_variance`
    under the fit and under each replicate's; only a bootstrap needs it, and without one it is 0.
    """

    group: int
    estimate: Floats
    noise: Floats
    undefined: Floats
    mixed: bool
    predicted: Floats
    true: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs besides the records. `beta_root` R has RR′ = Var β̂."""

    indicators: Sequence[Indicator]
    line: float | None
    draws: int
    seed: int
    cells: Cells
    fit: Parameters
    beta_root: Floats
    replicates: Replicates | None

    def __call__(
        self, borders: Ints, taken: Sequence[tuple[np.ndarray, Ints]], check: Callable[[], None]
    ) -> list[Outcome]:
        return [_Work(self, domain, check).outcome() for domain in split_domains(borders, taken, self.line)]


class _Work:
    """One domain of a job. `sums`, `ranked` and `own` are the places of the three kinds of indicator."""

    def __init__(self, job: Job, domain: Domain, check: Callable[[], None]) -> None:
        self.job, self.domain, self.check = job, domain, check
        self.sums = [k for k, indicator in enumerate(job.indicators) if indicator.is_average]
        self.own = [k for k, indicator in enumerate(job.indicators) if indicator.function]
        self.ranked = [k for k in range(len(job.indicators)) if k not in self.sums and k not in self.own]
        self.fitted = Predictor(domain, job.cells, job.fit, job.seed, check)
        self.sigma = float(job.fit.sigma_e[0])
        self.estimate, self.noise, self.undefined = np.zeros((3, len(job.indicators)))

    def outcome(self) -> Outcome:
        job = self.job
        if self.sums:
            indicators, free = self._at(self.sums), self.domain.free
            exact = all(has_closed_form(job.fit.scale, indicator) for indicator in indicators)
            nodes = Nodes(free if exact else fewest(free, _FINE_BINS * self.sigma), job.fit.delta)
            self.estimate[self.sums] = self.fitted.sums(indicators, nodes, precise=True)[0]
        mixed = self._can_mix(max(LARGE, LARGE_PER_DRAW * job.draws)) and self._mix_estimates()
        if drawn := self.own + ([] if mixed else self.ranked):
            values = np.concatenate(
                [part[0] for _, part in self.fitted.simulated(self._at(drawn), job.draws)]
            )
            self._record_draws(drawn, values)
        predicted: Floats = np.zeros((0, len(job.indicators)))
        true = predicted
        variance: Floats = np.zeros(1)
        if job.replicates is not None:
            refitted = Predictor(self.domain, job.cells, job.replicates.fits, job.seed, self.check)
            predicted, true = self._predicted(refitted), self._true(job.replicates, refitted)
            variance = np.append(self.fitted.relative_variance(), refitted.relative_variance())
        group = int(job.cells.group[self.domain.cells.start])
        return Outcome(group, self.estimate, self.noise, self.undefined, mixed, predicted, true, variance)

    def _at(self, places: list[int]) -> list[Indicator]:
        return [self.job.indicators[k] for k in places]

    def _can_mix(self, least: int) -> bool:
        if not self.ranked or self.domain.effective_size < least - 1e-6:
            return False
        linked = self.domain.linked.mass.sum()
        return bool(linked <= MOST_LINKED * (linked + self.domain.free.mass.sum()))

    def _mix_estimates(self) -> bool:
        first, second, weights = self.fitted.scenarios(15, self.job.draws)
        nodes = Nodes(fewest(self.domain.free, 3 * _FINE_BINS * self.sigma), self.job.fit.delta)
        values = self.fitted.mixed(self._at(self.ranked), nodes, first, second, _FINE_STEP)
        if values is None:
            return False
        if self.fitted.has_one_effect:
            self.estimate[self.ranked] = weights @ values[0]
        else:
            self._record_draws(self.ranked, values[0])
        return True

    def _record_draws(self, places: list[int], values: Floats) -> None:
        """The mean of values (draws, indicators) and its variance, leaving out those that are not defined."""
        defined = np.isfinite(values)
        count = defined.sum(axis=0)
        self.estimate[places] = mean = ratio(np.where(defined, values, 0).sum(axis=0), count)
        squares = (np.where(defined, values - mean, 0) ** 2).sum(axis=0)
        self.noise[places], self.undefined[places] = ratio(squares, count * (count - 1)), len(values) - count

    def _predicted(self, refitted: Predictor) -> Floats:
        job, free = self.job, self.domain.free
        values = np.zeros((len(refitted.fits), len(job.indicators)))
        assert free.x is not None
        moves = (free.x - free.x.sum(axis=0) / max(len(free), 1)) @ job.beta_root
        source = fewest(
            free, _ROUGH_BINS * self.sigma, (moves**2).sum(axis=1) > (_LEVERAGE * self.sigma) ** 2
        )
        nodes = Nodes(source, refitted.fits.delta)
        if self.sums:
            values[:, self.sums] = refitted.sums(self._at(self.sums), nodes, precise=False)
        followed = self._followed(refitted, source, nodes) if self._can_mix(FOLLOWS) else None
        if followed is not None:
            values[:, self.ranked] = followed
        if drawn := self.own + (self.ranked if followed is None else []):
            totals, counts = np.zeros((2, len(values), len(drawn)))
            for block, part in refitted.simulated(self._at(drawn), job.draws):
                defined = np.isfinite(part)
                totals[block] += np.where(defined, part, 0).sum(axis=1)
                counts[block] += defined.sum(axis=1)
            values[:, drawn] = ratio(totals, counts)
        return values

    def _followed(self, refitted: Predictor, source: DomainRows | Bins, nodes: Nodes) -> Floats | None:
        """Each replicate's prediction, as the estimate moved by the change in the mixture's value.

        This is a control variate: what the mixture misses in a small domain, on a rough grid and with few
        scenarios, is nearly the same under all fits. It takes the inner simulation out of the bootstrap.
        """
        indicators, estimate = self._at(self.ranked), self.estimate[self.ranked]
        first, second, weights = self.fitted.scenarios(5, 8)
        if not self.fitted.has_one_effect:
            first, second, weights = (
                np.vstack([first, -first]),
                np.vstack([second, -second]),
                np.full(16, 1 / 16),
            )
        before = self.fitted.mixed(indicators, Nodes(source, self.job.fit.delta), first, second, _ROUGH_STEP)
        after = None if before is None else refitted.mixed(indicators, nodes, first, second, _ROUGH_STEP)
        if before is None or after is None:
            return None
        base, moved, lowest = weights @ before[0], weights @ after, np.ravel(self.job.fit.scale.lowest)[0]
        origin = np.array([lowest if indicator.kind == "quantile" else 0.0 for indicator in indicators])
        # A positive quantity changes in proportion.
        scaled = np.isfinite(origin) & (base > origin)
        origin = np.where(scaled, origin, 0)
        slope = np.divide(estimate - origin, base - origin, out=np.ones(len(base)), where=scaled)
        return estimate + slope * (moved - base)

    def _true(self, replicates: Replicates, refitted: Predictor) -> Floats:
        """The indicators of each replicate's census, drawn unit by unit."""
        job, domain, world = self.job, self.domain, replicates.world
        units, linked, others = domain.free.units, domain.linked, self.own + self.ranked
        areas, parts = job.cells.area[domain.cells], job.cells.part[domain.cells]
        effects = world.effects(areas, job.cells.subarea[domain.cells])[replicates.numbers]
        firsts = np.flatnonzero(np.diff(areas, prepend=-1))
        streams = [generator(job.seed, Stream.CENSUS, int(areas[c]), int(parts[c])) for c in firsts]
        borders = np.searchsorted(units.cell, firsts[1:])
        values, scale = np.zeros((len(effects), len(job.indicators))), job.fit.scale.take(0, 0)
        for block in blocks(len(effects), len(units) + len(linked)):
            self.check()
            t = units.mu + (effects[block] if refitted.has_one_effect else effects[block][:, units.cell])
            for part, stream in zip(np.split(t, borders, axis=1), streams, strict=True):
                world.add_errors(part, stream)
            y, known = scale.inverse(t), refitted.known[block]
            for k in self.sums:
                values[block, k] = unit_values(job.indicators[k], y, units.line) @ units.weight
                if len(linked):
                    values[block, k] += unit_values(job.indicators[k], known, linked.line) @ linked.weight
            if others:
                values[block, others] = refitted.of_population(self._at(others), y, known)
        return values
