"""The expected indicators of one domain given the sample, under one fit or under many at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.indicator import Indicator
from smallarea.models.ebp.domain import Bins, Domain, DomainRows, blocks, log_scales
from smallarea.models.ebp.expectations import Expectations
from smallarea.models.ebp.large_area import mix, overshoot
from smallarea.models.ebp.layout import Cells
from smallarea.models.ebp.measures import Measure
from smallarea.models.ebp.model import Parameters
from smallarea.models.ebp.replicates import Stream
from smallarea.numerics.hermite import normal_rule
from smallarea.numerics.indicators import Distribution, unit_values
from smallarea.numerics.random import generator

_HELD = 4_000_000


class Nodes:
    """Rows or bins, with their x′β under each of B fits."""

    def __init__(self, source: DomainRows | Bins, fits: Parameters) -> None:
        self.mass, self.cell, self.lines = source.mass, source.cell, source.lines
        self._source, self._delta, self._alpha_delta = source, fits.delta, fits.alpha_delta
        self._held: Floats = np.empty((0, len(source)))
        self._window = range(0)

    def __len__(self) -> int:
        return len(self.mass)

    def log_scales(self, fits: slice) -> Floats | None:
        """The log of each node's factor on σ²ₑ, if variances differ."""
        return log_scales(self._source, self._alpha_delta[fits])

    def __getitem__(self, fits: slice) -> Floats:
        if fits.start not in self._window or fits.stop > self._window.stop:
            # Bins cost a pass over the rows for each call, so they are placed for many fits at once.
            ahead = _HELD // len(self) if isinstance(self._source, Bins) else 0
            self._window = range(fits.start, max(fits.stop, fits.start + ahead))
            self._held = self._source.at(self._delta[self._window.start : self._window.stop])
        return self._held[fits.start - self._window.start : fits.stop - self._window.start]


class Predictor:
    """A domain under B fits. Given the sample, the effect in a cell is `mean` + `shared` z₁ + `own` z₂.

    Each is (B, cells). The standard normal z₁ is common to the cells of an area. `sums` and
    `known_sums` serve a domain of G groups; the other methods take the domain as one population.
    """

    def __init__(
        self, domain: Domain, cells: Cells, fits: Parameters, seed: int, check: Callable[[], None]
    ) -> None:
        self.domain, self.fits, self._check = domain, fits, check
        area, subarea = cells.sampled_area[domain.cells], cells.sampled_subarea[domain.cells]
        self.mean = fits.effects[:, area] + fits.subarea_effects[:, subarea]
        self.shared = fits.effect_sd[:, area] * fits.subarea_rest[:, subarea]
        self.own = fits.subarea_sd[:, subarea]
        self.known = fits.known[:, domain.links]
        areas = cells.area[domain.cells]
        new = np.zeros(len(areas), dtype=bool)
        new[1:] = areas[1:] != areas[:-1]
        new[domain.borders[:-1]] = True
        self._area = new.cumsum() - 1
        self._seed, self._key = seed, (int(areas[0]), int(cells.part[domain.cells.start]))

    @property
    def has_one_effect(self) -> bool:
        return len(self._area) == 1

    def sums(self, expectations: Expectations, nodes: Nodes) -> Floats:
        """Σ w E(value) for measures that average over units, shape (B, measures, G)."""
        effects, errors = self.shared**2 + self.own**2, self.fits.sigma_e[:, None] ** 2
        cell = slice(None) if self.has_one_effect else nodes.cell
        sums = self.known_sums(expectations.measures)
        for block in blocks(len(self.fits), 4 * len(nodes)) if len(nodes) else ():
            self._check()
            if (eta := nodes.log_scales(block)) is None:
                s = np.sqrt(effects[block] + errors[block])[:, cell]
            else:
                s = np.sqrt(effects[block][:, cell] + errors[block] * np.exp(eta))
            for k, value in expectations(block, nodes[block] + self.mean[block][:, cell], s, nodes.lines):
                sums[block, k] += self.domain.sums(value, nodes.mass, nodes.cell)
        return sums

    def known_sums(self, measures: Sequence[Measure]) -> Floats:
        """What the linked units add to `sums`."""
        domain, linked = self.domain, self.domain.linked
        sums = np.zeros((len(self.fits), len(measures), len(domain.borders) - 1))
        for k, measure in enumerate(measures if len(linked) else ()):
            values = unit_values(measure, self.known, measure.line_among(linked.lines))
            sums[:, k] = domain.sums(values, linked.mass, linked.cell)
        return sums

    def scenarios(self, count: int, draws: int) -> tuple[Floats, Floats, Floats]:
        """z₁ and z₂ (S, cells) and their weights: `count` Gauss-Hermite nodes for one effect, else draws."""
        if self.has_one_effect:
            nodes, weights = normal_rule(count)
            return nodes[:, None], nodes[:, None], weights
        return *self._normals(draws), np.full(draws, 1 / draws)

    def mixed(
        self, indicators: Sequence[Indicator], nodes: Nodes, first: Floats, second: Floats, step: float
    ) -> Floats | None:
        """The mixture's indicators in each scenario, shape (B, S, indicators); None if it cannot serve."""
        fits, count = self.fits, len(first)
        values = np.empty((len(fits), count, len(indicators)))
        fifths = [p + overshoot(p, self.domain.effective_size, self.domain.equal_weights) for p in (0.2, 0.8)]
        width = len(nodes) + self.known.shape[1] + int(24 / step)
        for block in blocks(len(fits), count * width):
            self._check()
            means, known = nodes[block][:, None], fits.scale.take(block, 1).forward(self.known[block])
            eta = nodes.log_scales(block)
            for some in blocks(count, width):
                effects = self._effects(block, first[some], second[some], joint=self.has_one_effect)
                rows = np.repeat(np.arange(block.start, block.stop), effects.shape[1])
                mixture = mix(
                    (means + (effects if self.has_one_effect else effects[..., nodes.cell])).reshape(
                        len(rows), -1
                    ),
                    nodes.mass,
                    fits.sigma_e[rows, None],
                    known[rows - block.start],
                    self.domain.linked.mass,
                    step,
                    None if eta is None else eta[rows - block.start],
                )
                if mixture is None:
                    return None
                found = mixture.evaluate(indicators, fits.scale.take(rows, 1), fifths)
                values[block, some] = found.reshape(*effects.shape[:2], -1)
        return values if np.isfinite(values).all() else None

    def simulated(self, indicators: Sequence[Indicator], draws: int) -> Iterator[tuple[slice, Floats]]:
        """The indicators of drawn populations, for blocks of fits and of draws; shape (b, d, indicators).

        All fits share their random numbers.
        """
        fits, free, units = self.fits, self.domain.free, self.domain.free.units
        first, second = self._normals(draws)
        stream = generator(self._seed, Stream.PREDICTED_UNITS, *self._key)
        width = len(units) + self.known.shape[1]
        for some in blocks(draws, width):
            errors = stream.standard_normal((some.stop - some.start, len(units)))
            for block in blocks(len(fits), len(errors) * width):
                self._check()
                t = fits.sigma_e[block, None, None] * errors
                if (eta := log_scales(free, fits.alpha_delta[block])) is not None:
                    t *= free.repeated(np.exp(eta / 2))[:, None]
                t += free.repeated(free.at(fits.delta[block]))[:, None]
                effects = self._effects(block, first[some], second[some])
                t += effects if self.has_one_effect else effects[..., units.cell]
                y = fits.scale.take(block, 2).inverse(t)
                yield block, self.of_population(indicators, y, self.known[block, None])

    def of_population(self, indicators: Sequence[Indicator], y: Floats, known: Floats) -> Floats:
        """Indicators that do not add up, from the free units' values and the linked ones' (last axis)."""
        if known.size:
            y = np.concatenate([y, np.broadcast_to(known, (*y.shape[:-1], known.shape[-1]))], axis=-1)
        weights, equal = self._weights, self.domain.equal_weights
        unsorted = ranked = Distribution(y, weights)
        if any(indicator.function is None for indicator in indicators):
            ranked = Distribution.of(y, None if equal else weights)
        return np.stack([(unsorted if i.function else ranked).evaluate(i) for i in indicators], axis=-1)

    @cached_property
    def _weights(self) -> Floats:
        return np.append(self.domain.free.units.weight, self.domain.linked.weight)

    def _normals(self, draws: int) -> tuple[Floats, Floats]:
        areas = self._area[-1] + 1
        stream = generator(self._seed, Stream.PREDICTED_EFFECTS, *self._key)
        values = stream.standard_normal((draws, areas + len(self._area)))
        return values[:, self._area], values[:, areas:]

    def _effects(self, block: slice, first: Floats, second: Floats, joint: bool = False) -> Floats:
        """The cells' effects, shape (b, S, cells). With `joint`, z₁ stands for both parts."""
        mean, shared, own = (values[block, None] for values in (self.mean, self.shared, self.own))
        return mean + (np.hypot(shared, own) * first if joint else shared * first + own * second)
