"""`sa.ebp`: its arguments, and the order of the work."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.base.progress import progress_bar
from smallarea.inputs.census import Census, open_census
from smallarea.inputs.census_means import CensusRows
from smallarea.inputs.formula import parse_formula
from smallarea.inputs.indicators import (
    Threshold,
    check_line,
    parse_indicators,
    parse_threshold,
)
from smallarea.inputs.options import Bootstrap, check_level, whole_number
from smallarea.inputs.pools import check_workers
from smallarea.inputs.population import population_source
from smallarea.inputs.tables import load_table
from smallarea.models.ebp.assemble import estimate_fields, facts, model_fields
from smallarea.models.ebp.comparison import compare_covariates
from smallarea.models.ebp.job import Job, Outcome
from smallarea.models.ebp.layout import Layout
from smallarea.models.ebp.model import CAP, Model, resolve_transform
from smallarea.models.ebp.replicates import refit_replicates
from smallarea.models.ebp.scan import Columns, Gathered, Scanner
from smallarea.models.ebp.workers import Workers, working
from smallarea.models.nested_error.sample import UnitSample, poverty_line, prepare_sample
from smallarea.models.nested_error.twofold import TwoFoldFit
from smallarea.models.nested_error.units import Call
from smallarea.results.contents import Contents
from smallarea.results.result import Result, noted
from smallarea.results.uncertainty import coefficient_factor

_FAR = 5  # σₑ beyond the sample's x′β̂, and at least their range: such a census unit is reported
_OVERSTATED = 0.1  # an MSE that is too large by this share is reported
_HUGE = 1e50  # times the largest response: a prediction whose square would soon overflow


@noted
def ebp(
    formula: str,
    sample: Any,
    census: Any,
    *,
    area: Hashable,
    indicators: Any = ("mean", "head_count", "poverty_gap"),
    threshold: Any = None,
    transform: Any = "box_cox",
    weights: Hashable | None = None,
    census_weights: Hashable | None = None,
    census_counts: Hashable | None = None,
    subarea: Hashable | None = None,
    aggregate_to: Hashable | None = None,
    unit_id: Hashable | None = None,
    draws: int = 100,
    mse: Any = "auto",
    workers: int | None = None,
    executor: Any = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Empirical best prediction of poverty and inequality over a census (Molina and Rao 2010).

    Fits T(y) = x′β + u + e to the sample by REML, and gives each indicator's expected value over the census
    units, given the sample. Means, totals and poverty measures come from closed forms or quadrature. The rest
    come from the area's mixture distribution where it is large, and otherwise from drawn populations; the
    column `simulation_error` is the standard error that those add.

    Args:
        formula: Such as "income ~ age + C(education)". The census needs the covariates, not the response.
        sample: A table with one row per sampled unit.
        census: A table with one row per unit, in any order; a Parquet or CSV file, a folder, a pattern or a
            list of them, which may be larger than memory; or a Dask frame.
        area: The column of area labels, in both tables.
        indicators: A name, a list, or `{name: function(y, weights)}`. The names are mean, total, head_count,
            poverty_gap, poverty_severity, gini, quintile_share, median and quantile_NN.
        threshold: The poverty line: a number, a column of the census, or a function(y, weights) of the
            sample. By default 60% of the sample's weighted median. The MSE takes the line as given.
        transform: None, "log", "box_cox", "dual" or "log_shift"; the last three estimate λ, and
            `sa.BoxCox(λ)`, `sa.Dual(λ)` and `sa.LogShift(λ)` fix it.
        weights: The sample's column of survey weights (You and Rao 2002; Guadarrama, Molina and Rao 2018).
        census_weights: The census column that weights a row in the indicators, such as household size.
        census_counts: The census column that says how many like units a row stands for.
        subarea: The column of subareas within areas, in both tables. They get a second, nested effect.
        aggregate_to: The census column whose labels get estimates, in place of the areas.
        unit_id: The column that identifies units in both tables. Sampled units then keep their observed
            values; without it every census row is predicted.
        draws: The populations drawn for indicators that need simulation.
        mse: "auto" for a parametric bootstrap of 200 replicates, `sa.Bootstrap(replicates, kind)` with the
            kind "parametric" or "wild", or None.
        workers: The local threads. By default one for each core, up to 8.
        executor: A `dask.distributed.Client` whose workers read and predict the census. They must see its
            files under the same paths.
        level: The coverage of the intervals.
        seed: The seed of all random numbers. Row order, chunks and workers do not change them.
        progress: Whether long work shows a progress bar.

    Returns:
        A result indexed by area for one name, and by indicator and area for a list or dict. Its `tables`
        hold `covariate_comparison`, and `lambda_profile` when λ is estimated.
    """
    call = Call(ebp, dict(locals()))
    wanted, stacked = parse_indicators(indicators)
    rule, bootstrap = parse_threshold(threshold, wanted), _resolve_mse(mse)
    level, seed, draws = check_level(level), whole_number(seed, "seed"), whole_number(draws, "draws", least=2)
    limits.require_within(draws, limits.REPLICATES, "draws", "A few thousand are plenty.")
    columns = Columns(
        area, subarea, aggregate_to, census_weights, census_counts, unit_id, rule and rule.column
    )
    _check_columns(columns, weights)
    transformation, count = resolve_transform(transform), check_workers(workers, executor)
    head = CensusRows(census, columns.group, None, "area" if aggregate_to is None else "aggregate_to")
    with working(count, executor) as (threads, pool):
        model = Model(_sample(formula, sample, census, columns, weights), transformation, subarea, unit_id)
        line = _checked_line(rule, model, wanted)
        _review(model, wanted)
        x = model.sample.encoding.encode(model.sample.table, model.sample.rows)
        scanner = _scanner(columns, model, x, wanted, bootstrap is not None, tuple(head.candidates.index))
        pieces = _open(census, scanner)
        gathered = _scan(pool, scanner, pieces)
        layout = Layout(pieces, gathered, columns, model)
        comparison = compare_covariates(model, x[model.order], scanner.centre, layout)
        if bootstrap and unit_id is None:
            _review_overlap(model, layout)
        replicates = refit_replicates(model, layout, bootstrap, seed, threads) if bootstrap else None
        root = coefficient_factor(np.eye(x.shape[1]), model.beta_covariance)
        job = Job(wanted, line, draws, seed, layout.cells, model.parameters(), root, replicates)
        totals = _predict(pool, job, layout)
    fit = model_fields(model, x, call, level)
    fit["tables"]["covariate_comparison"] = comparison
    if line is not None:
        fit["statistics"]["threshold"] = line
    return Result(
        Contents(
            title="Empirical best prediction",
            response=model.sample.formula.response_name,
            level=level,
            mse_method=bootstrap.describe() if bootstrap else None,
            facts=facts(model, layout, job, totals, columns),
            **estimate_fields(
                job, totals, layout, model, columns, stacked, level, head.typed(gathered.constants.table)
            ),
            **fit,
        )
    )


def _resolve_mse(mse: Any) -> Bootstrap | None:
    if isinstance(mse, str) and mse.lower() in ("auto", "bootstrap"):
        return Bootstrap()
    if mse is None or (isinstance(mse, Bootstrap) and mse.kind != "residual" and not mse.bias_corrected):
        return mse
    raise InputError(
        f"mse={mse!r} is not available for sa.ebp, whose MSE is a plain bootstrap's. Use mse='auto', "
        "sa.Bootstrap(replicates) with kind='parametric' or 'wild', or mse=None."
    )


def _check_columns(columns: Columns, weights: Any) -> None:
    for argument, name in {**vars(columns), "weights": weights}.items():
        if not isinstance(name, Hashable) or isinstance(name, tuple) or (name is None and argument == "area"):
            raise InputError(f"{argument}= must be the name of a column, not {type(name).__name__}.")
    if columns.subarea == columns.area:
        raise InputError(f"subarea= and area= both name {columns.area!r}. A subarea is a part of an area.")
    if columns.subarea is not None and weights is not None:
        raise InputError(
            "Survey weights are covered for one effect per area, with any transformation, but not for a "
            "second effect. Leave out weights= or subarea=; the design's variables can be covariates."
        )


def _sample(formula: str, sample: Any, census: Any, columns: Columns, weights: Any) -> UnitSample:
    labels = [*columns.keys, columns.unit_id]
    table = sample if isinstance(sample, pd.DataFrame) else load_table(sample, "sample", labels=labels)
    present = {*table.columns, *table.index.names}
    # A covariate that only the census has is looked up there by area, which takes a pass of its own.
    lacking = any(name not in present for name in parse_formula(formula).covariate_columns)
    population = population_source(columns.area, census=census) if lacking else None
    return prepare_sample(formula, table, columns.area, weights=weights, population=population)


def _open(census: Any, scanner: Scanner) -> Census:
    columns, encoding = scanner.columns, scanner.encoding
    needed: dict[Hashable, str] = dict.fromkeys(encoding.formula.covariate_columns, "part of the formula")
    needed |= {name: argument for argument, name in vars(columns).items() if name is not None}
    text = [name for name, levels in encoding.levels.items() if levels.inferred_type == "string"]
    others = [name for name in scanner.constants if name not in needed]
    return open_census(census, needed, [*columns.keys, columns.unit_id, *text, *others], others)


def _checked_line(rule: Threshold | None, model: Model, indicators: list[Indicator]) -> float | None:
    if rule is None or rule.column is not None:
        return None
    y, weights = model.y, np.ones(len(model.y)) if model.weights is None else model.weights
    line = poverty_line(rule, y, weights)
    check_line(line, indicators)
    if not y.min() < line <= y.max():
        warn(
            f"The threshold {line:g} lies outside the sample, where the response runs from "
            f"{y.min():g} to {y.max():g}. Check that both are in the same units."
        )
    return line


def _review(model: Model, indicators: Sequence[Indicator]) -> None:
    """Warn of estimates at a bound, and of expected values that exist only thanks to the cap."""
    fit, scale = model.fit, model.scale
    if fit.sigma2_u == 0:
        warn(
            "The variance of the area effects was estimated at zero, so areas get no effects of their own "
            "and the MSE may be too small."
        )
    if isinstance(fit, TwoFoldFit) and fit.sigma2_subarea == 0:
        warn("The variance of the subarea effects was estimated at zero, so the subareas add nothing.")
    if model.profile is not None and model.profile.at_end:
        warn(
            "λ was estimated at an end of the range that was searched: no transformation of this family fits "
            "well. See tables['lambda_profile'], and try another transformation or none."
        )
    unbounded = [i.name for i in indicators if not (i.needs_threshold or i.kind == "quantile")]
    if scale.family == "box_cox" and scale.lam < 0 and unbounded:
        warn(
            f"λ = {scale.lam:.3g} is negative, so the model's mean is infinite. For {listing(unbounded)} a "
            f"unit's value was capped at {scale.cap * scale.unit - scale.shift:.4g}, {CAP} times the largest "
            "in the sample. transform='log' needs no cap."
        )


def _review_overlap(model: Model, layout: Layout) -> None:
    """Warn where it matters that the bootstrap draws the sample apart from the census.

    For an area's mean, with a share f of its units in the sample, that MSE is proportional to γ + f. If the
    sampled units are among the census rows, their errors are shared, which takes off 2γf.
    """
    found = layout.matched >= 0
    counts, gamma = model.sample.counts[found], model.fit.gamma[found]
    units = np.maximum(np.bincount(layout.cells.area, layout.units)[layout.matched[found]], counts)
    shared = 2 * gamma * counts / units
    if (much := shared > _OVERSTATED * (gamma + counts / units - shared)).any():
        warn(
            f"The sample holds {counts[much].sum() / units[much].sum():.0%} of the units in "
            f"{counted(int(much.sum()), 'area')}: {listing(model.sample.labels[found][much], most=3)}. If "
            f"these units are among the census rows, the MSE there is over {_OVERSTATED:.0%} too large, "
            "because the bootstrap takes them as separate. Link them with unit_id= if you can."
        )


def _scanner(
    columns: Columns,
    model: Model,
    x: Floats,
    indicators: Sequence[Indicator],
    keep_design: bool,
    constants: tuple[Hashable, ...],
) -> Scanner:
    encoding = model.sample.encoding
    divides = any(indicator.needs_threshold and indicator.power for indicator in indicators)
    beta, centre = encoding.to_basis @ model.fit.beta, x[model.order].mean(axis=0)
    synthetic, scale = model.x @ model.fit.beta, model.scale
    margin = max(np.ptp(synthetic), _FAR * model.fit.sigma2_e**0.5)
    usual = synthetic.min() - margin, synthetic.max() + margin
    ceiling = np.inf if scale.lam < 0 else float(scale.forward(np.array(_HUGE * np.abs(model.y).max())))
    return Scanner(
        columns, encoding, beta, centre, model.ids, keep_design, divides, constants, usual, ceiling
    )


def _scan(pool: Workers, scanner: Scanner, census: Census) -> Gathered:
    gathered = Gathered(census)
    with progress_bar("Reading the census", sum(piece.size for piece in census.pieces)) as advance:
        for piece, chunks in zip(census.pieces, pool.scan(scanner, census.pieces), strict=True):
            left = piece.size
            for found in chunks:
                gathered.add(found)
                advance(step := min(float(found.tally.rows.sum()), left))
                left -= step
            advance(left)
    return gathered


def _predict(pool: Workers, job: Job, layout: Layout) -> Outcome:
    totals = Outcome.empty(job, slice(0, len(layout.sizes)))
    whole_groups = bool(job.own or job.ranked)
    # Drawing is slow enough to be worth spreading over the workers, even for a small census.
    least = 32 if whole_groups or job.replicates is not None else 1
    buckets = layout.buckets(layout.domains(whole_groups, least), max(4 * pool.count, least))
    with progress_bar("Predicting the census", 1.0) as advance:
        for work, outcomes in pool.solve(job, buckets):
            for outcome in outcomes:
                totals.add(outcome)
            advance(work)
    return totals
