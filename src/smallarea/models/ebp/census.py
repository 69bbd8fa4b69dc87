"""The order of the work on a census: read it, check it, refit the replicates, predict, assemble."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from smallarea.base import types
from smallarea.base.arrays import Floats
from smallarea.base.progress import progress_bar
from smallarea.inputs.columns import column
from smallarea.inputs.key import parts
from smallarea.inputs.population.census import Census, CensusView, open_census
from smallarea.inputs.population.census_means import CensusRows
from smallarea.inputs.population.incomplete import prepared_census
from smallarea.inputs.population.pools import spread
from smallarea.inputs.population.source import population_source
from smallarea.models.ebp.assemble import fit_contents
from smallarea.models.ebp.benchmark import Benchmark
from smallarea.models.ebp.checkpoint import Checkpoint
from smallarea.models.ebp.comparison import census_comparison
from smallarea.models.ebp.estimates import level_contents
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.job import Job
from smallarea.models.ebp.layout import Layout
from smallarea.models.ebp.measures import measures_of
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.replicates import refit_replicates
from smallarea.models.ebp.request import Arguments, Request
from smallarea.models.ebp.review import review_fit, review_overlap
from smallarea.models.ebp.rounds import Rounds
from smallarea.models.ebp.scan import Gathered, LogVariance, Scanner
from smallarea.models.ebp.transformations import UnitScale
from smallarea.models.ebp.workers import Workers, working
from smallarea.models.nested_error.review import review_clusters
from smallarea.models.nested_error.sample import UnitSample, read_sample
from smallarea.results.contents import Contents
from smallarea.results.uncertainty import coefficient_factor

_FAR = 5  # σₑ beyond the sample's x′β̂, and at least their range: such a census unit is reported
_AS_SUBAREAS = "Give the clusters as subarea= if the census has them, or add covariates by cluster."
_HUGE = 1e50  # times the largest response: a prediction whose square would soon overflow


def read_inputs(given: Arguments, request: Request) -> tuple[UnitSample, types.Census]:
    """The sample, and the census as it is to be read."""
    columns = request.columns
    rows = read_sample(
        given["formula"],
        given["sample"],
        columns.area,
        **{name: given[name] for name in ("weights", "error_model", "on_missing")},
        labels=[*columns.keys, columns.unit_id],
        named=[*columns.arguments, request.benchmark_weights],
    )
    census = census_for(given, request, rows.table, rows.covariates)
    # A covariate that only the census has is looked up there by area, which takes a pass of its own.
    lacking = any(name not in rows.table.columns for name in rows.covariates)
    return rows.designed(population_source(columns.area, census=census) if lacking else None), census


def census_for(
    given: Arguments, request: Request, sample: pd.DataFrame, covariates: Sequence[str]
) -> types.Census:
    """The census, with its column of areas found and, if that was asked for, its incomplete rows left out."""
    reader = spread(request.threads, request.executor)
    return prepared_census(
        given["census"], request.columns.area, sample, covariates, given["on_missing"], reader
    )


def predicted(request: Request, model: Model, x: Floats, census: types.Census) -> dict[Hashable, Contents]:
    """The contents for each level, the main one first, without a record. `x` is the sample's design."""
    columns, bootstrap, seed = request.columns, request.bootstrap, request.seed
    measures = measures_of(request.indicators, request.lines, model.y, model.weights)
    review_fit(model, measures)
    benchmark = (
        Benchmark(model, measures, columns, request.benchmark_weights) if request.benchmarked else None
    )
    observe = None if benchmark is None else benchmark.targets
    if isinstance(census, CensusView) and census.head is not None:
        column(census.head[0], columns.group, "the census", columns.keys[columns.group])
    head = CensusRows(census, columns.group, None, columns.keys[columns.group])
    scanner = _scanner(request, model, x, tuple(head.candidates.index))
    pieces, identity = _open(census, scanner), {}
    if request.checkpoint is not None:
        identity = request.identity(model, x[model.order], measures, observe and observe(model.y))
    checkpoint = Checkpoint(request.checkpoint, identity)
    with working(request.threads, request.executor) as (threads, pool):
        gathered = _scan(pool, scanner, pieces)
        places = Geography(pieces, gathered, columns, model)
        comparison = census_comparison(model, x[model.order], scanner.centre, gathered, pieces, places)
        regions, replicates = None if benchmark is None else benchmark.regions(places), None
        if request.checkpoint is not None:
            checkpoint.start(places.digest())
        if bootstrap is not None:
            if model.ids is None:
                review_overlap(model, places)
            review_clusters(model.sample, model.as_given(model.t - model.fitted()), _AS_SUBAREAS)
            replicates = refit_replicates(model, places, bootstrap, seed, observe, threads, checkpoint)
        root = coefficient_factor(np.eye(x.shape[1]), model.beta_covariance)
        cells = Layout(places, [columns.group]).cells
        job = Job(measures, request.draws, seed, cells, model.parameters(), root, replicates)
        rounds = Rounds(job, places, pool, checkpoint)
        levels = rounds.levels(benchmark, regions)
    fit = fit_contents(request, model, places, measures, comparison, benchmark, rounds.benchmarks)
    constants = head.typed(gathered.constants.table)
    return {own.name: level_contents(fit, own, request, job, model, places, constants) for own in levels}


def _scanner(request: Request, model: Model, x: Floats, constants: tuple[Hashable, ...]) -> Scanner:
    encoding, errors, scale, variance = model.sample.encoding, model.sample.error_design, model.scale, None
    synthetic, ceiling = model.x @ model.fit.beta, np.inf
    margin = max(np.ptp(synthetic), _FAR * model.fit.sigma2_e**0.5)
    if isinstance(scale, UnitScale) and scale.lam >= 0:
        ceiling = float(scale.forward(_HUGE * np.abs(model.y).max()))
    if errors is not None and model.eta is not None:
        usual = model.eta.min() - max(np.ptp(model.eta), 1), model.eta.max() + max(np.ptp(model.eta) / 2, 1)
        variance = LogVariance(errors.encoding, errors.centre, model.fit.alpha, usual)
    return Scanner(
        columns=request.columns,
        encoding=encoding,
        beta=encoding.to_basis @ model.fit.beta,
        centre=x[model.order].mean(axis=0),
        ids=model.ids,
        keep_design=request.bootstrap is not None,
        positive_line=any(indicator.needs_threshold and indicator.power for indicator in request.indicators),
        constants=constants,
        usual=(synthetic.min() - margin, synthetic.max() + margin),
        ceiling=ceiling,
        variance=variance,
        digest=request.checkpoint is not None,
    )


def _open(census: types.Census, scanner: Scanner) -> Census:
    columns, encodings = scanner.columns, [scanner.encoding]
    needed: dict[Hashable, str] = {}
    if scanner.variance is not None:
        encodings.append(scanner.variance.encoding)
        needed = dict.fromkeys(encodings[1].formula.covariate_columns, "part of error_model")
    needed |= (
        dict.fromkeys(scanner.encoding.formula.covariate_columns, "part of the formula") | columns.arguments
    )
    text = [
        name for own in encodings for name, levels in own.levels.items() if levels.inferred_type == "string"
    ]
    others = [name for name in scanner.constants if name not in parts(*needed)]
    return open_census(census, needed, [*columns.keys, columns.unit_id, *text, *others], others)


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
