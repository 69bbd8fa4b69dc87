"""A nested error model to be fitted: the sample, the population and the checked options."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.inputs.area_means import constant_within, first_rows
from smallarea.inputs.census_pass import Reader
from smallarea.inputs.columns import Rows, numbers, numeric_column, require_positive
from smallarea.inputs.formula import ModelFormula
from smallarea.inputs.labels import by_area
from smallarea.inputs.options import BYM2, SAR, Bayes, Bootstrap, check_level, one_of, resolve, whole_number
from smallarea.inputs.pools import check_workers, spread
from smallarea.inputs.population import Population, PopulationSource, population_source
from smallarea.models.nested_error.review import review_inputs
from smallarea.models.nested_error.sample import UnitSample, prepare_sample
from smallarea.models.nested_error.units import Call, Units

_METHODS: dict[str, str | Bayes] = {
    **{name: name for name in ("reml", "ml", "synthetic", "survey_regression")},
    "bayes": Bayes(),
}
_MSES: dict[str, str | Bootstrap] = {"auto": "analytic", "analytic": "analytic", "bootstrap": Bootstrap()}


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitProblem:
    """The M areas of `population`, and the n rows of `sample` within them.

    `effect_scale` and `scale_means` (the area means of the error scale) have one value per area. `mse` is
    "analytic", which for a Bayesian fit is the posterior variance, a `Bootstrap` or None.
    """

    sample: UnitSample
    population: Population
    source: PopulationSource
    effect_scale: Floats | None
    scale_means: Floats | None
    method: str | Bayes
    effects: BYM2 | None
    family: str
    mse: str | Bootstrap | None
    level: float
    seed: int
    call: Call

    @property
    def labels(self) -> pd.Index:
        return self.population.labels

    @property
    def sizes(self) -> Floats | None:
        return self.population.sizes

    @property
    def codes(self) -> Ints:
        """Each row's position among the areas."""
        return self.population.sampled[self.sample.codes]

    @property
    def counts(self) -> Ints:
        """The number of sampled rows in each area."""
        return np.bincount(self.codes, minlength=len(self.labels))

    @property
    def x_means(self) -> Floats:
        """The population means of the design (M, p), in the basis of `sample.x`."""
        return self.population.means @ self.sample.encoding.to_basis

    def extended(self, labels: pd.Index) -> "UnitProblem":
        """The same model without covariates, for `labels`: its own areas, and then further ones."""
        extra = labels[len(self.labels) :]
        if len(extra) and (self.sizes is not None or self.effect_scale is not None):
            raise InputError(
                f"The graph has areas without sample ({listing(extra)}), whose size or effect scale is not "
                "known. Give means= with one row for each area to predict."
            )
        table = self.population.table.reindex(labels)
        population = replace(self.population, labels=labels, means=np.ones((len(labels), 1)), table=table)
        return replace(self, population=population)

    def units(self) -> Units:
        """The sample as criteria and diagnostics read it."""
        sample = self.sample
        return Units(
            table=sample.table,
            encoding=sample.encoding,
            x=sample.x @ np.linalg.inv(sample.encoding.to_basis),
            y=sample.y,
            codes=self.codes,
            areas=self.labels,
            call=self.call,
            method=self.method if isinstance(self.method, str) else "bayes",
            family=self.family,
            spatial=self.effects is not None,
            error_scale=sample.error_scale,
            effect_scale=self.effect_scale,
            weights=sample.weights,
        )


def pose(call: Call) -> UnitProblem:
    """Check the arguments of `nested_error`, and read its tables."""
    given = call.arguments
    options = _options(given)
    area, error_scale = given["area"], given["error_scale"]
    if area is None:
        raise InputError("area is missing: give the name of the column that holds each unit's area.")
    tables = {key: given[key] for key in ("means", "totals", "census", "size")}
    source = population_source(area, **tables, reader=_reader(given))
    sample = prepare_sample(
        given["formula"],
        given["sample"],
        area,
        weights=given["weights"],
        error_scale=error_scale,
        population=source,
    )
    if options["family"] == "binomial":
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
        level=check_level(given["level"]),
        seed=whole_number(given["seed"], "seed"),
        call=call,
        **options,
    )


def _options(given: dict[str, Any]) -> dict[str, Any]:
    family, effects = one_of(given["family"], ("gaussian", "binomial"), "family"), _effects(given["effects"])
    latent = 'family="binomial"' if family == "binomial" else effects and "effects=sa.BYM2(...)"
    asked = given["method"] if given["method"] is not None else "bayes" if latent else "reml"
    method = resolve(asked, _METHODS, (Bayes,), "method")
    mse = None if given["mse"] is None else resolve(given["mse"], _MSES, (Bootstrap,), "mse")
    if isinstance(mse, Bootstrap) and mse.kind == "residual":
        raise InputError('At unit level the bootstrap is "parametric" or "wild", not "residual".')
    if isinstance(method, Bayes):
        _check_bayes(method, mse, latent, given)
    elif latent:
        raise InputError(f'{latent} is fitted by method="bayes" or sa.Bayes(...), not by {method!r}.')
    for scale in ("error_scale", "effect_scale"):
        if family == "binomial" and given[scale] is not None:
            raise InputError(f'{scale}= belongs to family="gaussian". Leave it out of a binomial model.')
    return {"family": family, "effects": effects, "method": method, "mse": mse}


def _reader(given: dict[str, Any]) -> Reader:
    workers, executor = given["workers"], given.get("executor")
    count = check_workers(workers, executor)
    if given["census"] is None and (workers is not None or executor is not None):
        raise InputError(
            "Workers and a cluster serve only to read a census. Without census=, leave them out."
        )
    return spread(count, executor)


def _effects(effects: object) -> BYM2 | None:
    if effects is None or isinstance(effects, BYM2):
        return effects
    if isinstance(effects, str) and effects.lower() == "independent":
        return None
    hint = " sa.SAR belongs to sa.fay_herriot." if isinstance(effects, SAR) else ""
    raise InputError(f"At unit level, effects= is None (independent) or sa.BYM2(graph).{hint}")


def _check_bayes(method: Bayes, mse: object, latent: object, given: dict[str, Any]) -> None:
    if given["weights"] is not None:
        raise InputError(
            'A Bayesian fit takes no survey weights. Use weights= with method="reml", "ml", "synthetic" or '
            '"survey_regression"; or put the variables that the weights depend on into the formula.'
        )
    if isinstance(mse, Bootstrap):
        raise InputError('The MSE of a Bayesian fit is its posterior variance: use mse="auto" or None.')
    if isinstance(given["effects"], BYM2) and given["effect_scale"] is not None:
        raise InputError("effect_scale= is for independent effects. With sa.BYM2, leave it out.")
    if latent and method.ratio is not None:
        raise InputError(f"Bayes: ratio= is for Gaussian models with independent effects, not for {latent}.")


def _check_binary(sample: UnitSample, source: PopulationSource) -> None:
    formula: ModelFormula = sample.formula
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
    scale: Any, sample: UnitSample, population: Population, source: PopulationSource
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
