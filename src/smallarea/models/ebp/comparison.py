"""Whether the covariates mean the same in the sample and in the census."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from smallarea.base import types
from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError
from smallarea.base.notes import collected, warn
from smallarea.base.progress import progress_bar
from smallarea.base.work import working
from smallarea.inputs.census import Census, open_census
from smallarea.inputs.census_pass import ChunkNotes, encoded, reduced
from smallarea.inputs.codebook import value_labels_known
from smallarea.inputs.columns import KeptRows, Rows, numeric_column, require_positive
from smallarea.inputs.design import Encoding, build_design
from smallarea.inputs.formula import parse_formula
from smallarea.inputs.incomplete import complete_rows, prepared_census
from smallarea.inputs.labels import match, mismatch
from smallarea.inputs.pools import check_workers, spread
from smallarea.inputs.tables import load_table
from smallarea.models.direct.design import Survey
from smallarea.models.direct.sample import records_of, sample_and_weights
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.scan import Gathered, area_codes, moments
from smallarea.models.nested_error.sample import SOURCE
from smallarea.numerics.indicators import ratio

# A difference is reported when it is both too large for chance and large enough to matter.
STANDARD_ERRORS = 4.0
STANDARD_DEVIATIONS = 0.1
SPREAD_FACTOR = 5.0


@dataclass(frozen=True, eq=False)
class _Moments:
    """By area of the census, its `units` and the `sums` of x − `centre`; and the `squares` of that in all."""

    centre: Floats
    units: Floats
    sums: Floats
    squares: Floats


def compare_covariates(
    formula: str,
    sample: types.Table,
    census: types.Census,
    *,
    weights: Hashable | None = None,
    area: Hashable | None = None,
    census_counts: Hashable | None = None,
    on_missing: str = "error",
    workers: int | None = None,
    executor: types.Executor = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Check that the covariates mean the same in the sample and in the census, before any model is fitted.

    Args:
        formula: Such as "income ~ age + C(education)". The response is not used, and may be left out.
        sample: A table of sampled units, or a `sa.Survey`, whose weights and clusters then count.
        census: As for `sa.ebp`; it may be larger than memory.
        weights: The sample's column of survey weights.
        area: With it, each sampled unit is compared with the census mean of its own area. That suits a
            sample that leaves out areas, or favours some and has no weights.
        census_counts: The census column that says how many like units a row stands for.
        on_missing: "error", or "drop" to leave out the rows of either table that lack a covariate.
        workers: The local threads that read the census.
        executor: A `dask.distributed.Client` whose workers do that.
        progress: Whether long work shows a progress bar.

    Returns:
        By term: the means in the `sample` and the `census`, their `difference`, its `se`, the standard
        deviations `sample_sd` and `census_sd`, and whether the term is `flagged`. It is when the means differ
        by over 4 standard errors and 0.1 standard deviations, or the deviations by a factor of 5.
    """
    with collected(), working(progress), value_labels_known():
        reader, terms = (
            spread(check_workers(workers, executor), executor),
            parse_formula(formula, response=False),
        )
        clusters = records_of(sample, [area]).cluster if isinstance(sample, Survey) else None
        sample, weights = sample_and_weights(sample, weights, [area])
        table = load_table(sample, "sample", labels=[area], columns=[*terms.covariate_columns, weights])
        terms = terms.over(table.columns, without=[area, weights, census_counts])
        if not len(table) or not terms.covariate_columns:
            raise InputError(
                "There is nothing to compare: the sample has no rows, or the formula no covariate."
            )
        kept = complete_rows(table, terms.covariate_columns, area, Rows(SOURCE), on_missing)
        table, rows = table[kept], KeptRows(SOURCE, kept=kept)
        x, encoding = build_design(terms, table, rows)
        shares = _counts(table, weights, rows, "weights")
        codes, labels = area_codes(table, area, rows)
        census = prepared_census(census, area, table, terms.covariate_columns, on_missing, reader)
        needed = dict.fromkeys(terms.covariate_columns, "part of the formula") | {
            area: "area",
            census_counts: "census_counts",
        }
        text = [name for name, levels in encoding.levels.items() if levels.inferred_type == "string"]
        pieces = open_census(
            census, {name: role for name, role in needed.items() if name is not None}, [area, *text]
        )
        work = partial(reduced, partial(_reduce, encoding, x.mean(axis=0), area, census_counts))
        with closing(reader(work, pieces.pieces)) as read:
            areas, found = _gathered(pieces, read)
        matched = match(labels, areas, SOURCE, "the census")
        if (matched < 0).any():
            details = mismatch(labels, areas, matched, SOURCE, "the census")
            if not shares[matched[codes] >= 0].any():
                raise InputError(f"No area of the sample is in the census. {details}")
            warn(f"The sampled areas that the census lacks are left out. {details}")
        groups = [codes] * (area is not None) + ([] if clusters is None else [clusters[kept]])
        figures, se = _compared(encoding, x, shares, matched[codes], groups, found)
    figures = figures.rename(columns={"sample_mean": "sample", "census_mean": "census", "differs": "flagged"})
    figures = figures.assign(difference=figures["sample"] - figures["census"], se=se)
    return figures[["sample", "census", "difference", "se", "sample_sd", "census_sd", "flagged"]]


def census_comparison(
    model: Model, x: Floats, centre: Floats, gathered: Gathered, census: Census, places: Geography
) -> pd.DataFrame:
    """The table that a result keeps, with a warning for terms that differ. `x` is in the model's order."""
    sums = gathered.sums[np.argsort(census.unite([gathered.areas])[0][0])]
    found = _Moments(centre, np.bincount(places.area, places.units).astype(float), sums, gathered.squares)
    clusters = [] if model.sample.clusters is None else [model.sample.clusters[model.order]]
    area = places.matched[model.codes]
    table, _ = _compared(model.sample.encoding, x, model.weights, area, [model.codes, *clusters], found)
    _report(table[table["differs"]])
    return table


def _counts(table: pd.DataFrame, name: Hashable | None, rows: Rows, argument: str) -> Floats:
    if name is None:
        return np.ones(len(table))
    values = numeric_column(table, name, rows, argument)
    require_positive(values, f"Column {name!r}", rows, zero=True)
    return values


def _reduce(
    encoding: Encoding, centre: Floats, area: Hashable, size: Hashable, table: pd.DataFrame, rows: Rows
) -> tuple[pd.Index, _Moments]:
    (codes, labels), counts = area_codes(table, area, rows), _counts(table, size, rows, "census_counts")
    _, sums, squares = moments(encoded(encoding, table, rows), centre, 0 * centre, codes, counts)
    return labels, _Moments(centre, np.bincount(codes, counts).astype(float), sums, squares)


def _gathered(
    census: Census, read: Iterator[Iterable[tuple[tuple[pd.Index, _Moments], tuple[str, ...]]]]
) -> tuple[pd.Index, _Moments]:
    chunks, notes = [], ChunkNotes()
    with progress_bar("Reading the census", len(census.pieces)) as advance:
        for piece in read:
            for chunk, said in piece:
                chunks.append(chunk)
                notes.pass_on(said)
            advance(1)
    if not any(own.units.any() for _, own in chunks):
        raise InputError("The census has no rows, or none that stands for a unit.")
    (places, areas), centre = census.unite([labels for labels, _ in chunks]), chunks[0][1].centre
    units, sums = np.zeros(len(areas)), np.zeros((len(areas), len(centre)))
    for at, (_, own) in zip(places, chunks, strict=True):
        units[at] += own.units
        sums[at] += own.sums
    return areas, _Moments(centre, units, sums, np.sum([own.squares for _, own in chunks], axis=0))


def _compared(
    encoding: Encoding, x: Floats, weights: Floats, area: Ints, groups: list[Ints], census: _Moments
) -> tuple[pd.DataFrame, Floats]:
    """Each column's mean and spread on both sides, and the standard error of the difference.

    Each sampled unit is compared with the census mean of its own `area` (−1: none), so a sample that favours
    some areas raises no alarm. The error is the largest that independent units or any of the `groups` give.
    """
    area_means, units = census.sums / np.where(census.units > 0, census.units, 1)[:, None], census.units.sum()
    census_sd = np.sqrt(np.maximum(census.squares / units - (census.sums.sum(axis=0) / units) ** 2, 0))
    shares = weights * (area >= 0)
    shares /= shares.sum()
    sample_mean, census_mean = shares @ x, shares @ area_means[area] + census.centre
    sample_sd = np.sqrt(shares @ (x - sample_mean) ** 2)
    gap, pooled = sample_mean - census_mean, np.sqrt((sample_sd**2 + census_sd**2) / 2)
    parts = (x - census.centre - area_means[area] - gap) * shares[:, None]
    between = [[(np.bincount(codes, column) ** 2).sum() for column in parts.T] for codes in groups]
    between = between or [(parts**2).sum(axis=0)]
    # A census in other units has a spread that says nothing of the sampling error.
    se = np.sqrt(np.max([*between, (pooled if groups else sample_sd) ** 2 * (shares @ shares)], axis=0))
    table = pd.DataFrame(
        {
            "sample_mean": sample_mean,
            "census_mean": census_mean,
            "sample_sd": sample_sd,
            "census_sd": census_sd,
            "difference": ratio(gap, pooled),
            "z": ratio(gap, se),
        },
        index=pd.Index(encoding.columns, name="term"),
    )[varies := np.ptp(x, axis=0) > 0]
    moved = (table["z"].abs() > STANDARD_ERRORS) & (table["difference"].abs() > STANDARD_DEVIATIONS)
    spreads = table[["sample_sd", "census_sd"]]
    comparable = (area >= 0).all() & (table["sample_sd"] > 0)
    table["differs"] = moved | (comparable & (spreads.max(axis=1) > SPREAD_FACTOR * spreads.min(axis=1)))
    return table, se[varies]


def _report(differing: pd.DataFrame) -> None:
    if not len(differing):
        return
    worst = differing.loc[differing["difference"].abs().sort_values(ascending=False).index[:6]]
    shown = "; ".join(
        f"{row.Index} has mean {row.sample_mean:.4g} (sd {row.sample_sd:.3g}) in the sample and "
        f"{row.census_mean:.4g} (sd {row.census_sd:.3g}) in the census"
        for row in worst.itertuples()
    )
    more = f"; and {len(differing) - len(worst)} more" if len(differing) > len(worst) else ""
    warn(
        f"The covariates differ between the sample and the census: {shown}{more}. Check that both use the "
        "same units, codes and definitions, and give weights= if the design explains it; otherwise the "
        "estimates are biased. See tables['covariate_comparison']."
    )
