"""A nested error model to be fitted: the sample, the population and the checked options."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.types import ByArea
from smallarea.inputs.columns import Rows, numbers, numeric_column, require_positive
from smallarea.inputs.labels import by_area
from smallarea.inputs.population.area_means import constant_within, first_rows
from smallarea.inputs.population.source import Population, PopulationSource, population_source
from smallarea.models.nested_error.options import Options, checked, reader_of
from smallarea.models.nested_error.review import review_inputs, without_weights
from smallarea.models.nested_error.sample import UnitSample, read_sample
from smallarea.models.nested_error.units import Call, Units


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitProblem:
    """The M areas of `population`, and the n rows of `sample` within them.

    `effect_scale` and `scale_means` (the area means of the error scale) have one value per area.
    """

    sample: UnitSample
    population: Population
    source: PopulationSource
    effect_scale: Floats | None
    scale_means: Floats | None
    options: Options
    call: Call

    @property
    def labels(self) -> pd.Index:
        return self.population.labels

    @property
    def sizes(self) -> Floats | None:
        return self.population.sizes

    @cached_property
    def codes(self) -> Ints:
        """Each row's position among the areas."""
        return self.population.sampled[self.sample.codes]

    @cached_property
    def counts(self) -> Ints:
        """The number of sampled rows in each area."""
        return np.bincount(self.codes, minlength=len(self.labels))

    @cached_property
    def x_means(self) -> Floats:
        """The population means of the design (M, p), in the basis of `sample.x`."""
        return self.population.means @ self.sample.encoding.to_basis

    def extended(self, labels: pd.Index) -> "UnitProblem":
        """The same model without covariates, for `labels`: its own areas, and then further ones."""
        if not len(extra := labels[len(self.labels) :]):
            return self
        if self.sizes is not None or self.effect_scale is not None:
            raise InputError(
                f"The graph has areas without sample ({listing(extra)}), whose size or effect scale is not "
                "known. Give means= with one row for each area to predict."
            )
        table = self.population.table.reindex(labels)
        population = replace(self.population, labels=labels, means=np.ones((len(labels), 1)), table=table)
        return replace(self, population=population)

    def with_error_model(self, alpha: Floats) -> "UnitProblem":
        """The problem whose error scale is exp(z′α), with its mean in each area if that has a size.

        A table gives only the means of z. The scale at those means is raised by one factor, so that it sums
        over the sampled units to their own scales.
        """
        sample, source, design = self.sample, self.source, self.sample.error_design
        assert design is not None
        scale, means = np.exp(design.z @ alpha), None
        if self.sizes is not None and source.kind == "census":
            means = np.zeros(len(self.sizes))
            for cells in source.cells(design.encoding):
                scales = np.exp((cells.x[:, 1:] - design.centre) @ alpha)
                means += np.bincount(cells.codes, cells.counts * scales, len(means)) / self.sizes
        elif self.sizes is not None:
            z = source.summarize(design.encoding, sample.table, sample.codes, sample.labels).means[:, 1:]
            means = np.exp((z - design.centre) @ alpha)
            means *= scale.sum() / means[self.codes].sum()
            # Being approximate, they stand for the unsampled units, whose total then cannot be negative.
            own = np.bincount(self.codes, scale, len(means))
            means = (means * (self.sizes - self.counts) + own) / self.sizes
        return replace(self, sample=replace(sample, error_scale=scale), scale_means=means)

    def units(self) -> Units:
        """The sample as criteria and diagnostics read it."""
        sample = self.sample
        return Units(
            table=sample.table,
            encoding=sample.encoding,
            x=sample.columns,
            y=sample.y,
            codes=self.codes,
            areas=self.labels,
            call=self.call,
            method=self.options.method_name,
            family=self.options.family,
            spatial=self.options.effects is not None,
            error_scale=sample.error_scale,
            effect_scale=self.effect_scale,
            weights=sample.weights,
        )


def pose(call: Call) -> UnitProblem:
    """Check the arguments of `nested_error`, and read its tables."""
    given = call.arguments
    options, reader = checked(given), reader_of(given)
    area, error_scale = given["area"], given["error_scale"]
    if area is None:
        raise InputError("area is missing: give the name of the column that holds each unit's area.")
    rows = read_sample(
        given["formula"],
        given["sample"],
        area,
        **{key: given[key] for key in ("weights", "error_scale", "error_model", "on_missing")},
        named=[given["size"], given["effect_scale"]],
    )
    source = population_source(
        area,
        **{key: given[key] for key in ("means", "totals", "census", "size", "on_missing")},
        reader=reader,
        sample=rows.table,
        covariates=rows.covariates,
    )
    sample = rows.designed(source)
    if options.method_name == "bayes":
        sample = without_weights(sample)
    if source.table is not None:
        call.read[str(source.kind)] = source.table
    if options.family == "binomial":
        _check_binary(sample, source)
    # The error scale's area means matter only for the part of a finite population that was not sampled.
    finite = source.kind == "census" or source.size is not None
    averaged = [error_scale] if error_scale is not None and finite else []
    population = source.summarize(
        sample.encoding, sample.table, sample.codes, sample.labels, averaged=averaged
    )
    review_inputs(sample, population, source)
    return UnitProblem(
        sample=sample,
        population=population,
        source=source,
        effect_scale=_effect_scale(given["effect_scale"], sample, population, source),
        scale_means=population.averages.get(error_scale),
        options=options,
        call=call,
    )


def _check_binary(sample: UnitSample, source: PopulationSource) -> None:
    formula = sample.formula
    sample.rows.refuse(
        (sample.y != 0) & (sample.y != 1),
        f"The response {formula.response_name}",
        "is neither 0 nor 1",
        'With family="binomial", code a case as 1 or True, and every other unit as 0 or False.',
    )
    first = first_rows(sample.codes, len(sample.labels))
    columns = formula.covariate_columns
    varying = [name for name in columns if not constant_within(sample.table[name], sample.codes, first)]
    if varying and source.kind != "census":
        raise InputError(
            f"An area's mean probability cannot be had from the means of {listing(varying)}. Give census=, "
            "with one row per unit, or one per cell and size= for its number of units."
        )


def _effect_scale(
    scale: ByArea, sample: UnitSample, population: Population, source: PopulationSource
) -> Floats | None:
    """The scale of each area's effect, from a Series by area, the population table or the sample."""
    if scale is None:
        return None
    labels, table = population.labels, population.table
    if isinstance(scale, Hashable) and scale not in table.columns and scale in sample.table.columns:
        first = first_rows(sample.codes, len(sample.labels))
        if not constant_within(sample.table[scale], sample.codes, first):
            raise InputError(f"Column {scale!r} (given as effect_scale) must be constant within areas.")
        if len(sample.labels) < len(labels):
            raise InputError(
                f"Column {scale!r} (given as effect_scale) is needed for unsampled areas too. "
                f"Add it to {source.name}, with one value for each area."
            )
        table = sample.table[[scale]].iloc[first[np.argsort(population.sampled)]]
    rows = Rows(source.name, labels)
    if isinstance(scale, Hashable):
        subject, values = f"Column {scale!r}", numeric_column(table, scale, rows, "effect_scale")
    else:
        subject = "effect_scale="
        values = numbers(by_area(scale, labels, None, "effect_scale"), subject, rows)
    require_positive(values, subject, rows)
    return values
