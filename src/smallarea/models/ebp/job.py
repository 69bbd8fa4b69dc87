"""The second pass: for each domain the estimates, and each replicate's prediction and true value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.models.ebp.domain import Domain, blocks, fewest, split_domains
from smallarea.models.ebp.expansion import Expansion
from smallarea.models.ebp.expectations import Expectations, has_closed_form
from smallarea.models.ebp.layout import Cells
from smallarea.models.ebp.measures import Measure
from smallarea.models.ebp.model import Parameters
from smallarea.models.ebp.predict import Nodes, Predictor
from smallarea.models.ebp.replicates import Replicates, Stream, World
from smallarea.models.ebp.transformations import UnitScale
from smallarea.numerics.indicators import ratio, unit_values
from smallarea.numerics.random import generator

# The mixture's error of order 1/N is below that of simulation once N is some multiple of the draws.
LARGE, LARGE_PER_DRAW = 1000, 10
EXPANDS = 100  # the expansion's, of order 1/N², once N is this and the number of draws
# In a replicate the mixture only has to follow the change from the estimate, which takes far fewer units.
FOLLOWS = 30
MOST_LINKED = 0.25  # share of the weight
_FINE_BINS, _ROUGH_BINS = 0.03, 0.4  # widths, in units of σₑ
_FINE_STEP, _ROUGH_STEP = 1 / 40, 1 / 4
_LEVERAGE = 0.3  # a row whose x′β moves this many σₑ against the others is not binned


@dataclass(frozen=True, eq=False)
class Outcome:
    """The K indicators of a domain's G `groups`. Those that average over units are held as weighted sums.

    `estimate` is (K, G). So are `noise`, the variance from simulation; `undefined`, which counts the drawn
    populations without a value; and `mixed`, which marks the estimates that needed no drawn units.
    `predicted` and `true` are (B, K, G). `masses` has Σw and Σw²k over the predicted units of `cells`.
    """

    groups: slice
    cells: slice
    estimate: Floats
    noise: Floats
    undefined: Floats
    mixed: Floats
    predicted: Floats
    true: Floats
    masses: Floats

    @classmethod
    def empty(cls, job: "Job", groups: slice, cells: slice) -> "Outcome":
        count = 0 if job.replicates is None else len(job.replicates.numbers)
        shape = (len(job.measures), groups.stop - groups.start)
        fields = [shape] * 4 + [(count, *shape)] * 2 + [(2, cells.stop - cells.start)]
        return cls(groups, cells, *(np.zeros(field) for field in fields))

    @property
    def by_group(self) -> list[Floats]:
        return [self.estimate, self.noise, self.undefined, self.mixed, self.predicted, self.true]

    def packed(self) -> Floats:
        """As one row of numbers, for `add`."""
        ends = [self.groups.start, self.groups.stop, self.cells.start, self.cells.stop]
        return np.concatenate([ends, *(own.ravel() for own in self.by_group), self.masses.ravel()])

    def add(self, packed: Floats) -> None:
        """Add the outcomes of some domains, `packed` one after the other, to this one, which is of all."""
        while len(packed):
            groups, cells = (slice(*ends) for ends in packed[:4].astype(int).reshape(2, 2))
            packed = packed[4:]
            for own in [*(whole[..., groups] for whole in self.by_group), self.masses[:, cells]]:
                own += packed[: own.size].reshape(own.shape)
                packed = packed[own.size :]


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs besides the records. `beta_root` R has RR′ = Var β̂."""

    measures: Sequence[Measure]
    draws: int
    seed: int
    cells: Cells
    fit: Parameters
    beta_root: Floats
    replicates: Replicates | None

    def __call__(
        self, borders: Ints, taken: Sequence[tuple[np.ndarray, Ints]], check: Callable[[], None]
    ) -> Floats:
        """The packed outcomes of the domains."""
        domains = split_domains(borders, taken, self.cells.group)
        return np.concatenate([[], *(_outcome(_Work(self, domain, check)).packed() for domain in domains)])

    @cached_property
    def sums(self) -> list[int]:
        """The places of the indicators that average over units."""
        return [k for k, indicator in enumerate(self.measures) if indicator.is_average]

    @cached_property
    def own(self) -> list[int]:
        """The places of the user's functions."""
        return [k for k, indicator in enumerate(self.measures) if indicator.function]

    @cached_property
    def ranked(self) -> list[int]:
        """The places of the others: Gini, quantiles and the quintile share."""
        return [k for k in range(len(self.measures)) if k not in self.sums + self.own]

    @cached_property
    def large(self) -> float:
        """The size from which the mixture gives the estimates.

        It misses a quantile by up to half a unit's rank, whose standard deviation is √(Np(1 − p)). So a far
        tail needs more units before that is below the error of simulation.
        """
        tails = [i.probability * (1 - i.probability) for i in self.measures if i.kind == "quantile"]
        return max(LARGE, self.draws * max(LARGE_PER_DRAW, 0.25 / min(tails, default=np.inf)))

    @cached_property
    def expectations(self) -> Expectations:
        return Expectations(self.at(self.sums), self.fit.scale, precise=True)

    @cached_property
    def rough_expectations(self) -> tuple[Expectations, Expectations]:
        """Under the fit, and under each replicate's."""
        assert self.replicates is not None
        fit, refits = (
            Expectations(self.at(self.sums), own.scale, False) for own in (self.fit, self.replicates.fits)
        )
        return fit, refits

    def at(self, places: list[int]) -> list[Measure]:
        return [self.measures[k] for k in places]


def _outcome(work: "_Work") -> Outcome:
    """Sums and expansions are taken for all groups of the domain at once, and the rest group by group."""
    job, domain, cells, free = work.job, work.domain, work.job.cells, work.domain.free
    group = cells.group[domain.cells]
    found = Outcome.empty(job, slice(int(group[0]), int(group[-1]) + 1), domain.cells)
    others, replicates = job.own + job.ranked, job.replicates
    if job.sums:
        found.estimate[job.sums] = work.estimated_sums()
    if job.ranked:
        work.expand(found)
    if replicates is not None:
        squares = free.mass * free.weight * (1.0 if free.eta is None else np.exp(free.eta))
        found.masses[:] = [np.bincount(free.cell, own, len(group)) for own in (free.mass, squares)]
        found.true[:, job.sums] = work.refitted.known_sums(job.at(job.sums))
        if job.sums:
            found.predicted[:, job.sums] = work.predicted_sums(found.estimate[job.sums])
        effects = replicates.world.effects(cells.area[domain.cells], cells.subarea[domain.cells])
        by_group = np.split(effects[replicates.numbers], domain.borders[1:-1], axis=1)
    left = found.mixed[others].sum(axis=0) < len(others)
    for g in range(len(left)) if replicates is not None else np.flatnonzero(left).tolist():
        member = work if len(left) == 1 else _Work(job, domain.member(g), work.check)
        if left[g]:
            member.estimate_others(found, g)
        if others and replicates is not None:
            member.predict_others(found.predicted[..., g], found.estimate[:, g])
        if replicates is not None:
            member.add_true(found.true[..., g], replicates.world, by_group[g])
    return found


class _Work:
    """One domain of a job. From `estimate_others` on, the methods take it to be of one group."""

    def __init__(self, job: Job, domain: Domain, check: Callable[[], None]) -> None:
        self.job, self.domain, self.check = job, domain, check
        self.sigma = float(job.fit.sigma_e[0])

    @cached_property
    def fitted(self) -> Predictor:
        return Predictor(self.domain, self.job.cells, self.job.fit, self.job.seed, self.check)

    @cached_property
    def refitted(self) -> Predictor:
        assert self.job.replicates is not None
        return Predictor(self.domain, self.job.cells, self.job.replicates.fits, self.job.seed, self.check)

    @cached_property
    def rough(self) -> tuple[Nodes, Nodes]:
        """The nodes that serve the replicates: under the fit, and under each replicate's."""
        domain, free = self.domain, self.domain.free
        assert free.x is not None
        moves, counts = free.x @ self.job.beta_root, np.diff(free.cell.searchsorted(domain.borders))
        centres = domain.sums(moves.T, np.ones(len(free)), free.cell) / np.maximum(counts, 1)
        moves -= np.repeat(centres.T, counts, axis=0)
        apart = np.einsum("ij,ij->i", moves, moves) > (_LEVERAGE * self.sigma) ** 2
        source = fewest(free, self.sigma, _ROUGH_BINS, apart)
        return Nodes(source, self.job.fit), Nodes(source, self.refitted.fits)

    def estimated_sums(self) -> Floats:
        """The indicators that average over units, shape (indicators, G)."""
        job, free = self.job, self.domain.free
        exact = all(has_closed_form(job.fit.scale, indicator) for indicator in job.at(job.sums))
        nodes = Nodes(free if exact else fewest(free, self.sigma, _FINE_BINS), job.fit)
        return self.fitted.sums(job.expectations, nodes)[0]

    def predicted_sums(self, estimate: Floats) -> Floats:
        """The same under each replicate's fit.

        Ranks and unequal variances make the short cuts coarser. What they miss is nearly the same under all
        fits, so it is taken from the `estimate`.
        """
        job = self.job
        sums = self.refitted.sums(job.rough_expectations[1], self.rough[1])
        if self.domain.free.eta is not None or not isinstance(job.fit.scale, UnitScale):
            sums += estimate - self.fitted.sums(job.rough_expectations[0], self.rough[0])
        return sums

    def expand(self, found: Outcome) -> None:
        """Enter what the expansion gives for the groups of one cell, without links, that are large enough."""
        job, domain, free, fitted = self.job, self.domain, self.domain.free, self.fitted
        if free.eta is not None or not isinstance(job.fit.scale, UnitScale):
            return
        sizes = ratio(
            domain.sums(free.mass, np.ones(len(free)), free.cell) ** 2,
            domain.sums(free.mass, free.weight, free.cell),
        )
        apt = (np.diff(domain.borders) == 1) & (sizes >= max(EXPANDS, job.draws) - 1e-6)
        apt &= np.diff(domain.linked.cell.searchsorted(domain.borders)) == 0
        if not apt.any():
            return
        cells, number = domain.borders[:-1][apt], np.full(domain.borders[-1], -1)
        number[cells] = np.arange(len(cells))
        rows = free.take(np.flatnonzero(number[free.cell] >= 0))
        expansion = Expansion(rows.mu, rows.weight, rows.mass / rows.weight, number[rows.cell], self.sigma)
        mean, sd = fitted.mean[0, cells], np.hypot(fitted.shared, fitted.own)[0, cells]
        values, at = (
            expansion.expected(job.at(job.ranked), job.fit.scale, mean, sd),
            np.ix_(job.ranked, apt.nonzero()[0]),
        )
        found.estimate[at], found.mixed[at] = values, np.isfinite(values)

    def estimate_others(self, found: Outcome, g: int) -> None:
        """Enter what is left of the indicators that do not add up, as group `g` of an outcome."""
        job, ranked = self.job, [k for k in self.job.ranked if not found.mixed[k, g]]

        def record(places: list[int], values: Floats) -> None:
            found.estimate[places, g], found.noise[places, g], found.undefined[places, g] = _averaged(values)

        if ranked and self._can_mix(job.large):
            first, second, weights = self.fitted.scenarios(15, job.draws)
            nodes = Nodes(fewest(self.domain.free, self.sigma, 3 * _FINE_BINS), job.fit)
            if (values := self.fitted.mixed(job.at(ranked), nodes, first, second, _FINE_STEP)) is not None:
                if self.fitted.has_one_effect:
                    found.estimate[ranked, g] = weights @ values[0]
                else:
                    record(ranked, values[0])
                found.mixed[ranked, g], ranked = True, []
        if drawn := job.own + ranked:
            parts = [part[0] for _, part in self.fitted.simulated(job.at(drawn), job.draws)]
            record(drawn, np.concatenate(parts))

    def predict_others(self, values: Floats, estimate: Floats) -> None:
        """Enter each replicate's prediction of the indicators that do not add up in `values` (B, K)."""
        job = self.job
        followed = self._followed(estimate[job.ranked]) if self._can_mix(FOLLOWS) else None
        if followed is not None:
            values[:, job.ranked] = followed
        if drawn := job.own + (job.ranked if followed is None else []):
            totals, counts = np.zeros((2, len(values), len(drawn)))
            for block, part in self.refitted.simulated(job.at(drawn), job.draws):
                defined = np.isfinite(part)
                totals[block] += np.where(defined, part, 0).sum(axis=1)
                counts[block] += defined.sum(axis=1)
            values[:, drawn] = ratio(totals, counts)

    def add_true(self, values: Floats, world: World, effects: Floats) -> None:
        """Draw each replicate's census, unit by unit, with the cells' `effects`; add to `values` (B, K)."""
        job, domain = self.job, self.domain
        units, others = domain.free.units, job.own + job.ranked
        areas, parts = job.cells.area[domain.cells], job.cells.part[domain.cells]
        firsts = [0, *((areas[1:] != areas[:-1]).nonzero()[0] + 1)]
        streams = [generator(job.seed, Stream.CENSUS, int(areas[c]), int(parts[c])) for c in firsts]
        ends = units.cell.searchsorted([*firsts, len(areas)])
        for block in blocks(len(effects), len(units) + len(domain.linked)):
            self.check()
            t = units.mu + (effects[block] if len(areas) == 1 else effects[block][:, units.cell])
            for (start, stop), stream in zip(pairwise(ends), streams, strict=True):
                world.add_errors(
                    t[:, start:stop], stream, None if units.eta is None else units.eta[start:stop]
                )
            y = world.scale.inverse(t)
            for k, measure in zip(job.sums, job.at(job.sums), strict=True):
                values[block, k] += unit_values(measure, y, measure.line_among(units.lines)) @ units.weight
            if others:
                known = self.refitted.known[block]
                values[block, others] = self.refitted.of_population(job.at(others), y, known)

    def _can_mix(self, least: float) -> bool:
        if not self.job.ranked or self.domain.effective_size < least - 1e-6:
            return False
        linked = self.domain.linked.mass.sum()
        return bool(linked <= MOST_LINKED * (linked + self.domain.free.mass.sum()))

    def _followed(self, estimate: Floats) -> Floats | None:
        """Each replicate's prediction, as the estimate moved by the change in the mixture's value.

        This is a control variate: what the mixture misses in a small domain, on a rough grid and with few
        scenarios, is nearly the same under all fits. It takes the inner simulation out of the bootstrap.
        """
        indicators = self.job.at(self.job.ranked)
        first, second, weights = self.fitted.scenarios(5, 8)
        if not self.fitted.has_one_effect:
            first, second = np.vstack([first, -first]), np.vstack([second, -second])
            weights = np.tile(weights / 2, 2)
        before, after = (
            predictor.mixed(indicators, nodes, first, second, _ROUGH_STEP)
            for predictor, nodes in zip((self.fitted, self.refitted), self.rough, strict=True)
        )
        if before is None or after is None:
            return None
        base, moved, lowest = weights @ before[0], weights @ after, np.ravel(self.job.fit.scale.lowest)[0]
        origin = np.array([lowest if indicator.kind == "quantile" else 0.0 for indicator in indicators])
        # A positive quantity changes in proportion.
        scaled = np.isfinite(origin) & (base > origin)
        origin = np.where(scaled, origin, 0)
        slope = np.divide(estimate - origin, base - origin, out=np.ones(len(base)), where=scaled)
        return estimate + slope * (moved - base)


def _averaged(values: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean of values (draws, indicators), its variance, and how many were left out as not defined."""
    defined = np.isfinite(values)
    count = defined.sum(axis=0)
    mean = ratio(np.where(defined, values, 0).sum(axis=0), count)
    squares = (np.where(defined, values - mean, 0) ** 2).sum(axis=0)
    return mean, ratio(squares, count * (count - 1)), len(values) - count
