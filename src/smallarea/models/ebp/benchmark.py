"""Benchmarking to the survey's own estimates, as a step of the estimator that each replicate repeats.

A replicate's targets come from its own sample. So the MSE has their sampling error, and its covariance with
the model's error, which no formula applied afterwards knows.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.columns import positive_column
from smallarea.inputs.labels import match
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.job import Outcome
from smallarea.models.ebp.layout import Layout
from smallarea.models.ebp.measures import Measure
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.scan import Columns, area_codes, line_values
from smallarea.models.ebp.uncertainty import indicator_bounds
from smallarea.models.nested_error.sample import SOURCE
from smallarea.numerics.indicators import unit_values


class Benchmark:
    """The sample's weighted means of the measures that are averages, in each of its regions, `labels`."""

    def __init__(
        self, model: Model, measures: Sequence[Measure], columns: Columns, weights: Hashable | None
    ) -> None:
        sample, self.by, self._model = model.sample, columns.benchmark, model
        self._measures = [measure for measure in measures if measure.is_average]
        if not self._measures:
            raise InputError(
                "benchmark= adjusts means, totals and poverty measures. Ask for one, or leave it out."
            )
        if others := [measure.name for measure in measures if not measure.is_average]:
            warn(f"Benchmarking leaves {listing(others)} as estimated: only averages over units add up.")
        codes, self.labels = area_codes(sample.table, self.by, sample.rows, "benchmark")
        self._weights, self.weighted_by = _weights(model, columns.census_weights, weights)
        self._multiplied = weights is None and columns.census_weights is not None
        codes = codes[model.order]
        shares = self._weights / np.bincount(codes, self._weights)[codes]
        self._averager = sparse.csr_array((shares, (codes, np.arange(len(codes)))))
        self._lines = line_values(sample.table, columns.lines, sample.rows, False)[:, model.order]

    def targets(self, y: Floats) -> Floats:
        """For the response of the sample or of a replicate, shape (measures, regions)."""
        return np.array(
            [self._averager @ unit_values(m, y, m.line_among(self._lines)) for m in self._measures]
        )

    def regions(self, places: Geography) -> Ints:
        """The sample's region of each of the census's, or −1. Whatever has no counterpart is reported."""
        once, total = self._model.weights.sum(), places.weights.sum()
        if self._multiplied and abs(np.log(once / total)) < min(
            0.25, abs(np.log(self._weights.sum() / total))
        ):
            warn(
                f"The benchmarks are weighted by {self.weighted_by}, but the survey weights alone add up to "
                "about the census's total. If they count people already, name them in benchmark_weights=."
            )
        if self.by is None:
            return np.zeros(1, dtype=np.intp)
        labels = places.labels[self.by]
        found = match(labels, self.labels, "the census", SOURCE)
        if len(lost := self.labels.delete(found[found >= 0])):
            raise InputError(
                f"Column {self.by!r} (given as benchmark) has {listing(lost)} in the sample and not in the "
                f"census, which has {listing(labels)}. Give it the same labels in both."
            )
        if (found < 0).any():
            warn(f"The sample has no unit in {listing(labels[found < 0])}, so nothing is benchmarked there.")
        return found

    def apply(
        self, totals: Outcome, rows: list[int], layout: Layout, regions: Ints, observed: Floats | None
    ) -> pd.DataFrame:
        """Scale these `rows` of the estimates and the predictions in place, and tabulate the change."""
        region = np.full(len(layout.sizes), 0) if self.by is None else regions[layout.codes[self.by]]
        at = np.flatnonzero(region >= 0)
        region, sizes, targets = region[at], layout.sizes[at], self.targets(self._model.y)
        adder = sparse.csr_array(
            (np.ones(len(at)), (np.arange(len(at)), region)), (len(at), len(self.labels))
        )
        whole, tables = sizes @ adder, {}
        for j, (k, measure) in enumerate(zip(rows, self._measures, strict=True)):
            most = sizes if indicator_bounds(measure, self._model.scale)[1] == 1 else np.full(len(at), np.inf)
            before = totals.estimate[k, at] @ adder / whole
            self._review(measure, before, targets[j])
            totals.estimate[k, at] = _scaled(totals.estimate[k, at], targets[j] * whole, most, adder, region)
            if observed is not None:
                aims = observed.reshape(-1, *targets.shape)[:, j] * whole
                totals.predicted[:, k, at] = _scaled(totals.predicted[:, k, at], aims, most, adder, region)
            columns = {
                "target": targets[j],
                "before": before,
                "after": totals.estimate[k, at] @ adder / whole,
            }
            factor = whole[:, None] if measure.kind == "total" else 1
            tables[measure.name] = pd.DataFrame(columns, self.labels.rename("group")) * factor
        return pd.concat(tables, names=["indicator"])

    def _review(self, measure: Measure, before: Floats, targets: Floats) -> None:
        if (wrong := ~(np.sign(before) * np.sign(targets) > 0) & (targets != 0)).any():
            raise InputError(
                f"No positive factor takes {measure.name} to the survey's figure in "
                f"{listing(self.labels[wrong])}. Leave out benchmark=, and use sa.benchmark by differences."
            )
        if (zero := targets == 0).any():
            warn(
                f"The survey's {measure.name} is 0 in {listing(self.labels[zero])}, and so is every "
                "benchmarked estimate there. Benchmark to larger regions."
            )


def _weights(model: Model, census_weights: Hashable | None, given: Hashable | None) -> tuple[Floats, str]:
    """Each sampled unit's weight in the targets, and those weights in words."""
    sample, words = model.sample, "equal weights" if model.sample.weights is None else "the survey weights"
    if given is not None:
        return positive_column(sample.table, given, sample.rows, "benchmark_weights")[model.order], repr(
            given
        )
    if census_weights is None:
        return model.weights, words
    if census_weights not in sample.table.columns:
        raise InputError(
            f"The indicators are weighted by {census_weights!r}, so the survey's figures must be too, but "
            "the sample lacks that column. Add it, or name the sample's whole weight in benchmark_weights=."
        )
    own = positive_column(sample.table, census_weights, sample.rows, "census_weights")[model.order]
    return model.weights * own, f"{words} × {census_weights!r}"


def _scaled(sums: Floats, aims: Floats, most: Floats, adder: sparse.csr_array, region: Ints) -> Floats:
    """`sums` (..., groups) times one factor in each region, so that they meet `aims`; none passes `most`."""
    full = np.zeros(sums.shape, dtype=bool)
    while True:
        rest, left = np.where(full, 0, sums) @ adder, aims - np.where(full, most, 0) @ adder
        factor = np.divide(left, rest, out=np.ones(rest.shape), where=rest != 0)
        scaled = np.where(full, most, sums * factor[..., region])
        if not (over := scaled > most).any():
            return scaled
        full |= over
