"""`sa.ebp`: its arguments, the fit, and the record that lets a fit be used again."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from inspect import signature

from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.kinds import kind
from smallarea.base.notes import collected, warn
from smallarea.base.threads import one_blas_thread
from smallarea.base.types import Census, Executor, PathLike, Table
from smallarea.inputs.options import one_of
from smallarea.models.ebp.assemble import units_of
from smallarea.models.ebp.census import census_for, predicted, read_inputs
from smallarea.models.ebp.model import Model, resolve_transform
from smallarea.models.ebp.request import Arguments, Request
from smallarea.models.nested_error.record import StoredUnits, UnitModel
from smallarea.models.nested_error.units import Call
from smallarea.results.contents import Contents
from smallarea.results.result import Result, noted

_OF_THE_FIT = ("formula", "sample", "area", "method", "error_model", "transform", "weights", "subarea")


@noted
def ebp(
    formula: str,
    sample: Table,
    census: Census,
    *,
    area: Hashable,
    indicators: object = ("mean", "head_count", "poverty_gap"),
    threshold: object = None,
    transform: object = "box_cox",
    method: str = "reml",
    error_model: str | None = None,
    weights: Hashable | None = None,
    census_weights: Hashable | None = None,
    census_counts: Hashable | None = None,
    subarea: Hashable | None = None,
    aggregate_to: Hashable | None = None,
    levels: Sequence[Hashable] | None = None,
    benchmark: Hashable | None = None,
    benchmark_weights: Hashable | None = None,
    unit_id: Hashable | None = None,
    on_missing: str = "error",
    draws: int = 100,
    mse: object = "auto",
    workers: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Empirical best prediction of poverty and inequality over a census (Molina and Rao 2010).

    Fits T(y) = x′β + u + e to the sample, and gives each indicator's expected value over the census units,
    given the sample. Means, totals and poverty measures come from closed forms or quadrature. The rest come
    from the area's distribution where it is large, and otherwise from drawn populations; the column
    `simulation_error` is the standard error that those add.

    Args:
        formula: Such as "income ~ age + C(education)". The census needs the covariates, not the response.
        sample: A table with one row per sampled unit, or a `sa.Survey`, whose weights are then used.
        census: A table with one row per unit, in any order; a Parquet or CSV file, a folder, a pattern or a
            list of them, which may be larger than memory; or a Dask frame.
        area: The column of area labels, or a `sa.Key`, in both tables.
        indicators: A name, a list, or `{name: function(y, weights)}`. The names are mean, total, head_count,
            poverty_gap, poverty_severity, gini, quintile_share, median and quantile_NN.
        threshold: The poverty line: a number, a column of the census, or a function(y, weights) of the
            sample. By default 60% of the sample's weighted median. The MSE takes the line as given.
            Several go in a dict by name, which gives the indicators `head_count[name]` and so on.
        transform: None, "log", "rank", "box_cox", "dual" or "log_shift"; the last three estimate λ, and
            `sa.BoxCox(λ)`, `sa.Dual(λ)` and `sa.LogShift(λ)` fix it.
        method: "reml", or "henderson" for Henderson's method III, whose variances use the weights too.
        error_model: The terms z, in both tables, of a model σ²ₑ exp(z′α) for the units' variances, such as
            "size + urban". The result's `error_coefficients` hold α.
        weights: The sample's column of survey weights (You and Rao 2002; Guadarrama, Molina and Rao 2018).
        census_weights: The census column that weights a row in the indicators, such as household size.
        census_counts: The census column that says how many like units a row stands for.
        subarea: The column of subareas within areas, in both tables. They get a second, nested effect.
        aggregate_to: The census column whose labels get estimates, in place of the areas.
        levels: Further census columns whose labels get estimates, as `fit.at(level)`.
        benchmark: A column of regions in both tables, or True for the whole population. Means, totals and
            poverty measures are scaled to the sample's own estimates there, in the bootstrap too.
        benchmark_weights: The sample's column that weights those estimates. By default `weights` times the
            sample's column of `census_weights`.
        unit_id: The column that identifies units in both tables. Sampled units then keep their observed
            values; without it every census row is predicted.
        on_missing: "error", or "drop" to leave out the rows of either table that lack a covariate.
        draws: The populations drawn for indicators that need simulation.
        mse: "auto" for a parametric bootstrap of 200 replicates, `sa.Bootstrap(replicates, kind)` with the
            kind "parametric" or "wild", or None.
        workers: The local threads. By default one for each core, up to 8.
        executor: A `dask.distributed.Client` whose workers read and predict the census. They must see its
            files under the same paths.
        checkpoint: A folder for finished work. The same call then goes on where an earlier one was stopped.
        level: The coverage of the intervals.
        seed: The seed of all random numbers. Row order, chunks and workers do not change them.
        progress: Whether long work shows a progress bar.

    Returns:
        A result indexed by area for one name, and by indicator and area for a list or dict. Its `tables`
        hold `covariate_comparison`, and `lambda_profile` when λ is estimated. `fit.predict` carries the fit
        to another census or other lines.
    """
    given = dict(locals())
    request, transformation = Request.of(given), resolve_transform(transform)
    method = one_of(method, ("reml", "henderson"), "method")
    if method == "henderson" and subarea is not None:
        raise InputError("Henderson's method is covered for one effect per area. With subarea=, use 'reml'.")
    units, opened = read_inputs(given, request)
    with one_blas_thread(), collected() as notes:
        model = Model(units, transformation, method, subarea, unit_id)
    return Result(_estimated(given, request, model, opened, tuple(notes)))


def _estimated(
    given: Arguments, request: Request, model: Model, census: Census, notes: tuple[str, ...]
) -> Contents:
    x = model.sample.encoding.encode(model.sample.table, model.sample.rows)
    main, *further = predicted(request, model, x, census).values()
    # A tool that calls again changes the options, which the checkpoint would refuse.
    record = KeptFit(units_of(model, x, Call(ebp, {**given, "checkpoint": None})), model=model, notes=notes)
    levels = {
        str(name): replace(own, model=record)
        for name, own in zip(request.columns.reported[1:], further, strict=True)
    }
    return replace(main, model=record, levels=levels)


@dataclass(frozen=True, eq=False, kw_only=True)
class KeptFit(UnitModel):
    """The record of `ebp`, with the `model` and the `notes` that fitting it gave."""

    model: Model
    notes: tuple[str, ...]

    @property
    def covariates(self) -> list[str]:
        sample = self.model.sample
        encodings = [
            sample.encoding,
            *([] if sample.error_design is None else [sample.error_design.encoding]),
        ]
        return [name for encoding in encodings for name in encoding.formula.covariate_columns]

    def predict(self, result: Contents, census: object, changes: Mapping[str, object]) -> Contents:
        given = {**self.units.call.arguments, **_changed(self.units.call, census, changes)}
        request = Request.of(given)
        for note in self.notes:
            warn(note)
        model = self.model.linked_by(request.columns.unit_id)
        opened = census_for(given, request, model.sample.table, self.covariates)
        return _estimated(given, request, model, opened, self.notes)

    def stored(self, records: bool) -> object | None:
        plain = super().stored(records)
        return StoredFit(*(getattr(plain, field.name) for field in fields(StoredUnits))) if records else None


@kind("predicting-units")
@dataclass(frozen=True, eq=False)
class StoredFit(StoredUnits):
    """A file holds the sample and not the fit, which is found again."""

    def predict(self, result: Contents, census: object, changes: Mapping[str, object]) -> Contents:
        call = self.model.units.call
        return call(**_changed(call, census, changes))

    def stored(self, records: bool) -> object | None:
        return self if records else None


def _changed(call: Call, census: object, changes: Mapping[str, object]) -> dict[str, object]:
    """The arguments that `predict` replaces. Where the work runs is not carried over."""
    allowed = [name for name in signature(ebp).parameters if name not in (*_OF_THE_FIT, "census")]
    for name in changes:
        if name in _OF_THE_FIT:
            raise InputError(f"predict() keeps the fit, and {name}= would change it. Call sa.ebp again.")
        if name not in allowed:
            raise InputError(
                f"predict() has no argument {name!r}.{did_you_mean(name, allowed)} It takes "
                f"{listing(allowed, most=20)}."
            )
    fresh: dict[str, object] = {"executor": None} if "executor" not in changes else {"workers": None}
    if "benchmark" in changes and changes["benchmark"] in (None, False):
        fresh["benchmark_weights"] = None
    return {**fresh, **changes, **({} if census is None else {"census": census})}
